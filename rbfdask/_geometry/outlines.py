"""Areas as tables of vertices, and the triangles between the vertices of their outlines."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from rbfdask._base.arrays import Booleans, Floats, Integers

# An edge of the outline that no triangle has is halved, up to so many times.
_MOST_HALVINGS = 4
# Vertices are moved by this share of the extent, as those on one circle or line slow Qhull down.
_JITTER = 1e-9
# Vertices so many extents from the centre keep slivers from forming along a straight outer shore.
_FRAME = np.array([[-3.0, -3.0], [3.0, -3.0], [3.0, 3.0], [-3.0, 3.0]])


def as_table(area: Any) -> Floats:
    """List the vertices of one of shapely's areas, each with the numbers of its ring and part."""
    import shapely

    rings, parts = shapely.get_rings(shapely.get_parts(area), return_index=True)
    vertices, owners = shapely.get_coordinates(rings, return_index=True)
    return np.column_stack([vertices, owners, parts[owners]])


def as_area(table: Floats) -> Any:
    import shapely

    owners, parts = table[:, 2:].astype(np.int64).T
    rings = shapely.linearrings(table[:, :2], indices=owners)
    firsts = np.unique(owners, return_index=True)[1]
    return shapely.multipolygons(shapely.polygons(rings, indices=parts[firsts]))


def is_within(table: Floats, places: Floats, margin: float = 0.0) -> Booleans:
    """Mark the places within an area, or within the margin of it."""
    import shapely

    shapely.prepare(area := as_area(table))
    found = shapely.intersects_xy(area, places[:, :2])
    if margin:
        found[~found] = shapely.dwithin(area, shapely.points(places[~found, :2]), margin)
    return found


class Chords(NamedTuple):
    """The edges that cross an area, or its outside, from one vertex of its outline to another."""

    # Each chord's two ends, (chords, 2, 2), and the triangles on its two sides. A chord that
    # faces the open land around the area has -1 for the second.
    ends: Floats
    sides: Integers
    # Each triangle's corners: (triangles, 3, 2).
    corners: Floats

    @classmethod
    def of(cls, area: Any, step: float, are_inside: bool) -> "Chords":
        """Triangulate the outline, with vertices no farther apart than ``step``."""
        import shapely

        vertices, mesh, outline = _conforming(as_table(shapely.segmentize(area, step)))
        corners = vertices[mesh.simplices]
        shapely.prepare(area)
        is_wanted = shapely.contains_xy(area, corners.mean(axis=1)) == are_inside
        is_beyond = (mesh.simplices >= len(vertices) - len(_FRAME)).any(axis=1)
        is_wanted &= ~is_beyond
        others = np.where(is_beyond[mesh.neighbors], -1, mesh.neighbors)
        own = np.arange(len(corners))[:, None]
        is_chord = np.where(others < 0, not are_inside, is_wanted[others] & (others > own))
        # A sliver along a straight shore may seem to be on either side of it.
        is_chord &= ~np.isin(_keys(*(np.roll(mesh.simplices, -n, 1) for n in (1, 2))), outline)
        triangles, opposite = np.nonzero(is_chord & is_wanted[:, None])
        ends = corners[triangles[:, None], (opposite[:, None] + [1, 2]) % 3]
        return cls(ends, np.column_stack([triangles, others[triangles, opposite]]), corners)

    @property
    def middles(self) -> Floats:
        return self.ends.mean(axis=1)

    @property
    def lengths(self) -> Floats:
        return np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1)


def _conforming(table: Floats) -> tuple[Floats, Any, Integers]:
    """Return vertices, their Delaunay triangles, and the keys of an outline's edges among those."""
    centre, extent = table[:, :2].mean(axis=0), np.ptp(table[:, :2], axis=0).max()
    for halvings in range(_MOST_HALVINGS + 1):
        places, numbers = np.unique(table[:, 0] + 1j * table[:, 1], return_inverse=True)
        vertices = np.vstack(
            [np.column_stack([places.real, places.imag]), centre + extent * _FRAME]
        )
        jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, vertices.shape)
        mesh = scipy.spatial.Delaunay((vertices - centre) / extent + jitter)
        edges = _keys(mesh.simplices, np.roll(mesh.simplices, 1, axis=1))
        rows = np.flatnonzero((np.diff(table[:, 2]) == 0) & (np.diff(numbers) != 0))
        outline = _keys(numbers[rows], numbers[rows + 1])
        rows = rows[~np.isin(outline, edges)]
        if not len(rows) or halvings == _MOST_HALVINGS:
            break
        table = np.insert(table, rows + 1, (table[rows] + table[rows + 1]) / 2, axis=0)
    return vertices, mesh, outline


def _keys(first: Integers, second: Integers) -> Integers:
    return (np.minimum(first, second).astype(np.int64) << 32) + np.maximum(first, second)
