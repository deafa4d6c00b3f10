"""From the lines that users draw to the segments of a ``Lift``, and their potentials."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, ratio
from rbfdask._base.errors import InputError
from rbfdask._geometry.barriers import barriers_of
from rbfdask._geometry.frame import bounding_box, oblique_heights
from rbfdask._geometry.lift import Lift, segments_of
from rbfdask._geometry.outlines import as_area

# How far a line's potential reaches, in spacings of the points. A fault must span gaps too, so it
# uses their spacing over the whole box, but its reach is never more than its length.
_FAULT_REACH, _CREASE_REACH = 32.0, 3.0
# Overlapping potentials crumple the sheet (x, y, w), which slows the sums. So beyond _MANY_POINTS,
# the reach is cut to _SHARE_BETWEEN of the distance between faults, but not below _LEAST_REACH
# spacings.
_MANY_POINTS, _SHARE_BETWEEN, _LEAST_REACH = 50_000, 0.5, 11.0
# The range of a fault's jump in w, as a multiple of its reach. Each fault gets a different jump, so
# that fault blocks which touch at a crossing are apart in w too.
_JUMPS, _GOLDEN = (0.8, 2.0), (math.sqrt(5) - 1) / 2
# The slope of w on either side of a breakline.
_CREASE_SLOPE = 1.0
# A potential fades towards a line's free end over this fraction of its reach.
_TAPER = 0.4
# The lines are moved by this fraction of the spacing, so that a point on a line has a fixed side.
_NUDGE, _EAST_BY_NORTH = 1e-6, np.array([1.0, 0.0137])
# Between two close breaklines, w rises by at most _CLIFF_RISE spacings. The potentials that make
# the rise reach _CLIFF_REACH spacings.
_CLIFF_RISE, _CLIFF_REACH = 10.0, 10.0
# A closed line is taken as the two sides of one fault if it encloses less than this fraction of the
# area of a circle with the same perimeter.
_THIN = 0.25
_MOST_SEGMENTS = 2_000_000


class Lines(NamedTuple):
    """Faults as (vertices, 2) and breaklines as (vertices, 3), and any shore and centre line."""

    faults: Sequence[Floats] = ()
    breaklines: Sequence[Floats] = ()
    # As ``outlines.as_table`` gives it.
    shore: Floats | None = None
    centre_line: Floats | None = None

    def moved(self, move: Callable[[Floats], Floats]) -> "Lines":
        """Put every vertex's first two coordinates through a function."""

        def own(table: Any) -> Any:
            return None if table is None else np.column_stack([move(table[:, :2]), table[:, 2:]])

        return Lines([*map(own, self.faults)], [*map(own, self.breaklines)], *map(own, self[2:]))


def lift_of(
    lines: Lines,
    box: tuple[Floats, Floats],
    spacings: tuple[float, float],
    matrix: Floats,
    relief: float,
) -> Lift:
    """Build the lift for points in this ``box``, whose values span ``relief``.

    ``spacings`` has the points' spacing over the whole box, and over the parts that they occupy.
    Any centre line is left out, as the slope across it is chosen with the model.
    """
    import shapely

    origin, extents, stretch = box[0], box[1] - box[0], math.sqrt(abs(np.linalg.det(matrix)))
    # The spacings are rounded to powers of sqrt(2), so that a few more rows seldom change them.
    wide, spacing = 2.0 ** (np.round(2 * np.log2(stretch * np.array(spacings))) / 2)
    moved = lines.moved(lambda vertices: (vertices - origin) @ matrix.T)
    faults, creases = ([line[:, :2] for line in own] for own in (moved.faults, moved.breaklines))
    if sum(lengths_along(line)[-1] for line in (*faults, *creases)) > _MOST_SEGMENTS * spacing:
        raise InputError("The lines are far longer than the data. Check their units and CRS.")
    corners = shapely.get_coordinates(shapely.box(0, 0, *extents)) @ matrix.T
    inside, parts = shapely.Polygon(corners).buffer(-spacing / 2), [np.empty((0, 8))]
    if moved.shore is not None:
        water = shapely.make_valid(as_area(moved.shore))
        parts.append(barriers_of(water, bounding_box(corners), spacing))

    farthest, area = _FAULT_REACH * wide, stretch**2 * extents.prod()
    if faults and area > _MANY_POINTS * wide**2:
        between = area / sum(lengths_along(line)[-1] for line in faults)
        farthest = np.clip(_SHARE_BETWEEN * between // wide, _LEAST_REACH, _FAULT_REACH) * wide
    for number, (line, is_free) in enumerate(_whole_lines(faults, inside, spacing)):
        reach = min(farthest, lengths_along(line)[-1])
        jump = reach * np.interp(number * _GOLDEN % 1, (0, 1), _JUMPS)
        places, shares = _tapered(line, reach, is_free)
        parts.append(segments_of(places, jump * shares, reach, is_crease=False))
    for line, is_free in _whole_lines(creases, inside, spacing):
        places, shares = _tapered(line, _CREASE_REACH * spacing, is_free)
        parts.append(segments_of(places, _CREASE_SLOPE * shares, _CREASE_REACH * spacing, True))
    if creases:
        heights = [line[:, 2] for line in lines.breaklines]
        usual_slope = (
            3 * max(relief, np.ptp(np.concatenate(heights))) / stretch / (extents.max() or 1)
        )
        parts += _cliffs(creases, heights, spacing, usual_slope)

    segments = np.vstack(parts)
    nudge = max(_NUDGE * spacing, 1e3 * EPSILON * np.abs(matrix).max() * np.abs(box).max())
    segments[:, :4] -= nudge * np.tile(matrix @ _EAST_BY_NORTH, 2) / stretch
    return Lift(origin, matrix, segments[(segments[:, :2] != segments[:, 2:4]).any(axis=1)])


def _whole_lines(
    lines: list[Floats], inside: Any, spacing: float
) -> Iterator[tuple[Floats, list[bool]]]:
    """Join pieces into whole lines, and yield each line with whether its two ends are free.

    A piece that was drawn twice counts once. Lines side by side get the same direction, so that
    their jumps add and do not cancel.
    """
    import shapely

    if not lines:
        return
    pairs = np.vstack(list(map(edges_of, lines)))
    pieces = shapely.get_coordinates(shapely.normalize(shapely.linestrings(pairs))).reshape(-1, 4)
    distinct = shapely.multilinestrings(np.unique(pieces, axis=0).reshape(-1, 2, 2))
    merged = shapely.get_parts(shapely.normalize(shapely.line_merge(distinct)))
    others = shapely.STRtree(merged)
    for line in merged:
        sides = [vertices := shapely.get_coordinates(line)]
        if line.is_closed and len(vertices) > 3:
            if 4 * math.pi * shapely.Polygon(vertices).area > _THIN * line.length**2:
                yield vertices, [False, False]
                continue
            first = np.linalg.norm(vertices - vertices[0], axis=1).argmax()
            ring = np.vstack([vertices[first:-1], vertices[: first + 1]])
            second = np.linalg.norm(ring - ring[0], axis=1).argmax()
            sides = [ring[: second + 1], ring[second:]]
        for side in sides:
            side = side[:: 1 if np.diff(oblique_heights(side[[0, -1]]))[0] > 0 else -1]
            yield (
                side,
                [
                    inside.contains(end)
                    and len(others.query(end, "dwithin", distance=spacing / 8)) == 1
                    for end in shapely.points(side[[0, -1]])
                ],
            )


def _cliffs(
    lines: list[Floats], heights: list[Floats], spacing: float, usual_slope: float
) -> list[Floats]:
    """Add opposite creases at the foot and top of each kerb or wall, so that w climbs it too.

    In (x, y, w) the wall is then a gentle slope, which the surface does not continue past the
    lines.
    """
    import shapely

    shapes, parts = np.array([shapely.LineString(line) for line in lines]), []
    lengths, reach = list(map(lengths_along, lines)), _CLIFF_REACH * spacing
    edges = [shapely.STRtree(shapely.linestrings(edges_of(line))) for line in lines]
    for low, high in shapely.STRtree(shapes).query(shapes, "dwithin", distance=spacing).T:
        if low == high:
            continue
        facing = _located(
            edges[low], lengths[low], lines[high][_near_box(lines[high], lines[low], reach)]
        )
        on_low = subdivided(np.unique([*lengths[low], *facing]), spacing)
        feet = points_along(lines[low], lengths[low], on_low)
        # A long line meets a short one along only a part of its length.
        near = np.flatnonzero(_near_box(feet, lines[high], 3 * spacing))
        feet, on_low = feet[near[0] : near[-1] + 1], on_low[near[0] : near[-1] + 1]
        on_high = _located(edges[high], lengths[high], feet)
        tops = points_along(lines[high], lengths[high], on_high)
        steps = np.interp(on_high, lengths[high], heights[high]) - np.interp(
            on_low, lengths[low], heights[low]
        )
        gaps = np.maximum(np.linalg.norm(tops - feet, axis=1), 1e-4 * spacing)
        rises = np.clip(steps / (usual_slope or np.inf) - 2 * gaps, 0, _CLIFF_RISE * spacing)
        slopes = rises * np.maximum(1 - gaps / spacing, 0) / (2 * gaps)
        foot, top = segments_of(feet, -slopes, reach, True), segments_of(tops, slopes, reach, True)
        ratios = ratio(*(np.linalg.norm(np.diff(each, axis=0), axis=1) for each in (feet, tops)))
        # Equal total densities make the two potentials cancel from afar.
        top[:, 4:6] *= ratios[:, None]
        is_alongside = (np.abs(ratios - 1) < 0.3) & foot[:, 4:6].any(axis=1)
        parts += [foot[is_alongside], top[is_alongside]]
    return parts


def _near_box(points: Floats, line: Floats, distance: float) -> np.ndarray:
    """Mark the points within this distance of the line's bounding box."""
    return np.abs(points - np.clip(points, *bounding_box(line))).max(axis=1) <= distance


def _located(edges: Any, lengths: Floats, points: Floats) -> Floats:
    """Return the position on a line that is nearest to each point. ``edges`` is its search tree."""
    import shapely

    nearest = edges.nearest(places := shapely.points(points))
    return lengths[nearest] + shapely.line_locate_point(edges.geometries[nearest], places)


def points_along(vertices: Floats, lengths: Floats, positions: Floats) -> Floats:
    """Return the points at these positions along a line whose vertices are at ``lengths``."""
    return np.column_stack([np.interp(positions, lengths, column) for column in vertices.T])


def edges_of(vertices: Floats) -> Floats:
    """Return the two ends of each of a line's edges: (edges, 2, coordinates)."""
    return np.stack([vertices[:-1], vertices[1:]], axis=1)


def lengths_along(vertices: Floats) -> Floats:
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(vertices, axis=0), axis=1)))


def subdivided(lengths: Floats, longest: float) -> Floats:
    """Cut each step between these positions into equal parts no longer than ``longest``."""
    parts = np.append(0, np.cumsum(np.ceil(np.diff(lengths) / longest)))
    return np.interp(np.arange(parts[-1] + 1), parts, lengths)


def _tapered(vertices: Floats, reach: float, is_free: list[bool]) -> tuple[Floats, Floats]:
    """Cut a line into segments no longer than ``reach``.

    Return their vertices, and the potential's strength at each, which falls to 0 at a free end.
    """
    lengths = lengths_along(vertices)
    total, steps = lengths[-1], np.linspace(0, min(_TAPER * reach, lengths[-1] / 2), 5)
    positions = subdivided(np.unique([*lengths, *steps, *(total - steps)]), reach)
    from_ends = np.where(is_free, np.column_stack([positions, total - positions]), np.inf)
    rise = np.minimum(from_ends.min(axis=1) / steps[-1], 1.0)
    return points_along(vertices, lengths, positions), rise * (2 - rise)
