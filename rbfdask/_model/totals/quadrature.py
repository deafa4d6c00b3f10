"""Nodes and weights that integrate over a region, a block of cells at a time.

A whole cell has two of Gauss's nodes along each axis. One that an outline cuts has a node at the
centroid of each quarter's part, so a region's size and the total of a plane are exact.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import crs_of, is_geographic
from rbfdask._model.grid.conditions import Patch
from rbfdask._store.model_record import ModelRecord

# As shares of a cell's side.
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
# A cell's side in longitude is at most so many times that in latitude.
_WIDEST = 4.0


class Region(NamedTuple):
    name: str
    # The low and the high end of each axis: (d, 2).
    bounds: Floats
    # One of shapely's, which limits the first two axes.
    area: Any = None

    @property
    def extent(self) -> float:
        """Its size in the coordinates' own units."""
        sides = np.ptp(self.bounds, axis=1)
        return float(sides.prod() if self.area is None else self.area.area * sides[2:].prod())


class Block(NamedTuple):
    """Some cells of a region's lattice."""

    region: int
    # The cells' edges along each axis, x first.
    edges: Sequence[Floats]
    # As WKB, since a prepared geometry may not be shared by threads.
    area: bytes | None

    @property
    def most_nodes(self) -> int:
        return math.prod(2 * (len(own) - 1) for own in self.edges)

    def nodes(self, crs: str | None) -> tuple[Floats, Floats]:
        """Return the nodes and their weights. With longitude and latitude, those are in m²."""
        factors = list(map(gauss_nodes, self.edges))
        if self.area is not None:
            factors[:2] = [_nodes_within(self.area, *self.edges[:2])]
        nodes, weights = product_of(factors)
        if is_geographic(crs):
            weights = weights * square_metres_per_degree(nodes[:, 1], crs)
        return nodes, weights


def gauss_nodes(edges: Floats) -> tuple[Floats, Floats]:
    sides = np.diff(edges)[:, None]
    return (edges[:-1, None] + sides * _GAUSS).reshape(-1, 1), np.repeat(sides / 2, 2)


def product_of(factors: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Combine each node of each rule with every node of the others."""
    indices = np.indices([len(weights) for _, weights in factors]).reshape(len(factors), -1)
    pairs = [(nodes[i], weights[i]) for (nodes, weights), i in zip(factors, indices, strict=True)]
    return np.hstack([nodes for nodes, _ in pairs]), np.prod([own for _, own in pairs], axis=0)


def square_metres_per_degree(latitudes: Floats, crs: str | None) -> Floats:
    """Return the area of a square degree on the CRS's ellipsoid."""
    assert crs
    geod = crs_of(crs).get_geod()
    assert geod
    stretch = 1 - geod.es * sindg(latitudes) ** 2
    return math.radians(geod.b) ** 2 * cosdg(latitudes) / stretch**2


def axis_lengths(record: ModelRecord, bounds: Floats) -> Floats:
    """Return the length of a unit step along each axis, in the kernel's distances."""
    lengths = np.linalg.norm(record.frame.anisotropy, axis=0)
    if record.frame.is_spherical:
        lengths[0] *= max(float(cosdg(np.clip(0.0, *bounds[1]))), 1 / _WIDEST)
    return lengths


def blocks_of(
    number: int,
    region: Region,
    record: ModelRecord,
    nodes: float,
    per_block: int,
    may_keep: Callable[[Patch], bool],
) -> Iterator[Block]:
    """Cut a region into cells that are square to the kernel, with about so many nodes within it."""
    import shapely

    lengths, dimension = axis_lengths(record, region.bounds), len(region.bounds)
    side = 2 * (region.extent * lengths.prod() / nodes) ** (1 / dimension)
    if region.area is not None:  # A sliver has nearly all its nodes in the cells that are cut.
        side = max(side, 2 * region.area.length * lengths[:2].min() / nodes)
    step = max(int(per_block ** (1 / dimension) / 2), 1)
    for part in [None] if region.area is None else shapely.get_parts(region.area):
        bounds, area = region.bounds.copy(), None if part is None else part.wkb
        if part is not None:
            bounds[:2] = np.reshape(part.bounds, (2, 2)).T
        low, high = bounds.T
        counts = np.ceil((high - low) * lengths / side).astype(np.int64)
        # Halving finds a small mask, or a thin polygon, without a look at every cell of its box.
        pending = [np.array([0 * counts, counts])]
        while pending:
            ends = pending.pop()
            corners = np.where(ends == counts, high, low + (high - low) * (ends / counts))
            is_met = part is None or part.intersects(_box_of(*corners.T[:2]))
            if not (is_met and may_keep(Patch.of(list(corners.T[::-1]), record.frame))):
                continue
            if (sizes := ends[1] - ends[0]).max() <= step:
                yield Block(number, [*map(np.linspace, corners[0], corners[1], sizes + 1)], area)
                continue
            first, second, axis = ends.copy(), ends.copy(), sizes.argmax()
            first[1, axis] = second[0, axis] = ends[0, axis] + step * -(-sizes[axis] // (2 * step))
            pending += [second, first]


def _box_of(x: Floats, y: Floats) -> Any:
    import shapely

    return shapely.box(x[0], y[0], x[-1], y[-1])


def _nodes_within(outline: bytes, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    import shapely

    parts = shapely.get_parts(shapely.from_wkb(outline).intersection(_box_of(x, y)))
    shapely.prepare(area := shapely.MultiPolygon(list(parts[shapely.area(parts) > 0])))
    low = np.stack(np.meshgrid(x[:-1], y[:-1]), axis=-1).reshape(-1, 2)
    high = np.stack(np.meshgrid(x[1:], y[1:]), axis=-1).reshape(-1, 2)
    cells, sides = shapely.box(*low.T, *high.T), high - low
    is_met = shapely.intersects(area, cells)
    is_whole = np.zeros_like(is_met)
    is_whole[is_met] = shapely.covers(area, cells[is_met])

    corners = np.indices((2, 2)).reshape(2, -1).T
    inner = (low[is_whole, None] + sides[is_whole, None] * _GAUSS[corners]).reshape(-1, 2)
    is_cut = is_met & ~is_whole
    ends = [
        (low[is_cut, None] + sides[is_cut, None] * (corners + end) / 2).reshape(-1, 2).T
        for end in (0, 1)
    ]
    pieces = shapely.intersection(area, shapely.box(*ends[0], *ends[1]))
    pieces = pieces[shapely.area(pieces) > 0]
    return np.vstack([inner, shapely.get_coordinates(shapely.centroid(pieces))]), np.append(
        np.repeat(sides[is_whole].prod(axis=1) / 4, 4), shapely.area(pieces)
    )
