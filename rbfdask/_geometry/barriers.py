"""The faults that keep values from crossing the land of a shore.

They run down the middle of each spit, island and isthmus, along the chords of the land's triangles.
A fault's jump is what the way round by water adds to the way across, up to a limit.
"""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._geometry.lift import Lift, segments_of
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.outlines import Chords

# A jump is at most so many spacings of the points or, if more, this share of the water's size.
_MOST_SPACINGS, _MOST_SHARE = 32.0, 0.25
# A fault jumps by this multiple of that, since its potential has faded at the shores.
_GAIN = 2.0
# The least jump in spacings, among few points and among many. Lower ones are lost between the
# points, and crumple the sheet (x, y, w), which slows CG.
_LEAST_JUMPS, _MANY_POINTS = (1.0, 8.0), 20_000
# The way round must be so many times the way across, which it is not for a bulge in the shore.
_LEAST_DETOUR = 1.5
# The shore is followed to this share of the spacing, with at most so many vertices added.
_DETAIL, _MOST_ADDED = 0.05, 30_000
# A fault keeps to its land's middle within this share of the distance to the shore.
_LEEWAY = 0.6
# Long reaches are cut until a place meets about so many segments, but not below so many spacings.
_SEGMENTS_PER_PLACE, _LEAST_SPACINGS = 40.0, 11.0
# A fault's sign is judged at up to so many pairs of places.
_PROBES = 8


class _Fault(NamedTuple):
    places: Floats
    jumps: Floats
    # The distance from each place to the shore.
    clearances: Floats

    @property
    def reach(self) -> float:
        """As far as its jump is high, beyond the land that it lies in."""
        return float(self.jumps.max() + 4 * np.median(self.clearances))


def barriers_of(water: Any, box: tuple[Floats, Floats], spacing: float) -> Floats:
    """Return the segments of a lift, for points of this spacing in this box."""
    import shapely

    size = math.sqrt(water.intersection(shapely.box(*box[0], *box[1]).buffer(spacing)).area)
    most = max(_MOST_SPACINGS * spacing, _MOST_SHARE * size)
    water = water.intersection(shapely.box(*box[0] - most, *box[1] + most))
    parts = shapely.get_parts(water.simplify(_DETAIL * spacing))
    water = shapely.multipolygons(parts[shapely.area(parts) > 0])
    if water.is_empty:
        return np.empty((0, 8))
    chords = Chords.of(water, max(spacing / 2, water.length / _MOST_ADDED), are_inside=False)
    jumps = np.minimum(_ways_round(chords), most) - _LEAST_DETOUR * chords.lengths
    least = _LEAST_JUMPS[int(size**2 > _MANY_POINTS * spacing**2)] * spacing
    faults = _faults_along(chords, jumps, water, least)
    if not faults:
        return np.empty((0, 8))
    return _agreeing(faults, _affordable_reaches(faults, size**2, spacing))


def _ways_round(chords: Chords) -> Floats:
    """Estimate how far it is by water between each chord's ends.

    Land is peeled from its tips inwards, and the way goes round the farthest tip behind a chord.
    Land that is never peeled parts two waters.
    """
    ways, ends, sides = (
        np.full(len(chords.ends), np.inf),
        chords.ends.tolist(),
        chords.sides.tolist(),
    )
    unpeeled: dict[int, set[int]] = {}
    for chord, pair in enumerate(sides):
        for triangle in pair:
            unpeeled.setdefault(triangle, set()).add(chord)
    unpeeled.pop(-1, None)
    tips: dict[int, list[list[float]]] = {}
    queue: list[tuple[float, int, int, list[float]]] = []

    def offer(triangle: int, least: float) -> None:
        [chord] = unpeeled[triangle]
        first, second = ends[chord]
        behind = tips.get(triangle, []) + chords.corners[triangle].tolist()
        way, tip = max((math.dist(first, own) + math.dist(own, second), own) for own in behind)
        heapq.heappush(queue, (max(way, least), triangle, chord, tip))

    for triangle, own in unpeeled.items():
        if len(own) == 1:
            offer(triangle, 0.0)
    while queue:
        way, triangle, chord, tip = heapq.heappop(queue)
        if ways[chord] < np.inf:  # An island's two ends have met.
            continue
        ways[chord], other = way, sum(sides[chord]) - triangle
        if other >= 0:
            unpeeled[other].discard(chord)
            tips.setdefault(other, []).append(tip)
            if len(unpeeled[other]) == 1:
                offer(other, way)
    return ways


def _faults_along(chords: Chords, jumps: Floats, water: Any, least: float) -> list[_Fault]:
    """Join the middles of the chords that have a jump into lines, the highest first.

    A line whose jump is nowhere above ``least`` is left out.
    """
    import shapely

    if jumps.max(initial=0.0) <= least:
        return []
    is_kept = jumps > 0
    middles, sides = np.column_stack([chords.middles, jumps])[is_kept], chords.sides[is_kept]
    rows, columns = np.nonzero(sides >= 0)
    triangles = sides[rows, columns]
    counts = np.bincount(triangles)[triangles, None]
    joints = np.column_stack([np.bincount(triangles, own) for own in middles[rows].T])
    # A line that ends within the land fades out in its last triangle.
    tips = np.pad(chords.corners[triangles].mean(axis=1), [(0, 0), (0, 1)])
    joints = np.where(counts > 1, joints[triangles] / counts, tips)
    # One that reaches the open land runs on and fades out, or values would pass its end.
    is_open = sides[:, 1] < 0
    (first, second), inner = np.moveaxis(chords.ends[is_kept][is_open], 1, 0), middles[is_open]
    outward = (second - first)[:, ::-1] * [1, -1]
    inward = chords.corners[sides[is_open, 0]].mean(axis=1) - inner[:, :2]
    outward *= (-np.sign((outward * inward).sum(axis=1)) / np.hypot(*outward.T))[:, None]
    beyond = np.pad(inner[:, :2] + outward * inner[:, 2:], [(0, 0), (0, 1)])
    pairs = np.stack([np.vstack([middles[rows], inner]), np.vstack([joints, beyond])], axis=1)
    halves = shapely.multilinestrings(shapely.linestrings(pairs))
    lines = shapely.get_parts(shapely.line_merge(halves))
    table, owners = shapely.get_coordinates(lines, include_z=True, return_index=True)
    lines = lines[np.unique(owners[table[:, 2] > least])]
    table, owners = shapely.get_coordinates(lines, include_z=True, return_index=True)
    outline, rings = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(water)), return_index=True
    )
    edges = np.stack([outline[:-1], outline[1:]], axis=1)[np.diff(rings) == 0]
    shore = shapely.STRtree(shapely.linestrings(edges))
    nearest = shore.query_nearest(shapely.points(table[:, :2]), None, True, all_matches=False)
    found = np.split(np.column_stack([table, nearest[1]]), np.flatnonzero(np.diff(owners)) + 1)
    kept = (own[_needed_vertices(own)] for own in found)
    faults = [_Fault(own[:, :2], own[:, 2], own[:, 3]) for own in kept]
    return sorted(faults, key=lambda fault: -fault.jumps.max())


def _needed_vertices(table: Floats) -> Booleans:
    """Thin a line by Douglas and Peucker's rule, so that it stays on land and keeps its jumps."""
    is_needed, pending = np.zeros(len(table), dtype=bool), [(0, len(table) - 1)]
    is_needed[[0, -1]] = True
    places, jumps, leeway = table[:, 0] + 1j * table[:, 1], table[:, 2], _LEEWAY * table[:, 3]
    while pending:
        first, last = pending.pop()
        if last - first < 2:
            continue
        inner, chord = slice(first + 1, last), places[last] - places[first]
        steps = places[inner] - places[first]
        shares = np.clip((steps / chord).real, 0, 1) if chord else 0 * steps.real
        strays = np.abs(steps - shares * chord) / np.maximum(leeway[inner], 1e-300)
        even = jumps[first] + shares * (jumps[last] - jumps[first])
        errors = np.maximum(strays, 4 * np.abs(jumps[inner] - even) / jumps.max())
        if errors.max() > 1:
            is_needed[worst := first + 1 + int(errors.argmax())] = True
            pending += [(first, worst), (worst, last)]
    return is_needed


def _affordable_reaches(faults: list[_Fault], area: float, spacing: float) -> Floats:
    """Cut the reaches of the faults with the most segments, until evaluating them all is cheap."""
    reaches = np.array([fault.reach for fault in faults])
    counts = math.pi * np.array([len(fault.places) - 1 for fault in faults]) / area
    least = np.minimum(reaches, _LEAST_SPACINGS * spacing)
    allowed = float((counts * reaches**2).max())
    while counts @ reaches**2 > _SEGMENTS_PER_PLACE and (reaches > least).any():
        allowed /= 2
        reaches = np.clip(np.sqrt(allowed / counts), least, reaches)
    return reaches


def _agreeing(faults: list[_Fault], reaches: Floats) -> Floats:
    """Give each fault the sign that adds to the jump which the higher ones make across it."""
    pairs = [_probes_across(fault) for fault in faults]
    probes, edges = np.vstack(pairs), np.cumsum([0, *map(len, pairs)])
    heights, tree, parts = np.zeros(len(probes)), search_tree(probes), []
    for fault, reach, start, stop in zip(faults, reaches, edges, edges[1:], strict=False):
        left, right = np.split(heights[start:stop], 2)
        order = slice(None, None, 1 if (left - right).sum() >= 0 else -1)
        jumps = _GAIN * fault.jumps[order] * reach / fault.reach
        own = segments_of(fault.places[order], jumps, reach, is_crease=False)
        parts.append(own := _in_pieces(own[(own[:, :2] != own[:, 2:4]).any(axis=1)], reach))
        centre = fault.places.mean(axis=0)
        radius = reach + np.linalg.norm(fault.places - centre, axis=1).max()
        near = np.array(tree.query_ball_point(centre, radius), dtype=np.int64)
        heights[near] += Lift(np.zeros(2), np.eye(2), own)(probes[near])
    return np.vstack(parts)


def _probes_across(fault: _Fault) -> Floats:
    """Return some places on a fault's left shore, and then those that face them on its right."""
    rows = np.unique(np.linspace(0, len(fault.places) - 2, _PROBES).astype(np.int64))
    middles, steps = (
        (fault.places[rows] + fault.places[rows + 1]) / 2,
        np.diff(fault.places, axis=0),
    )
    normals = steps[rows, ::-1] * [-1, 1]
    normals *= (fault.clearances[rows] / np.maximum(np.hypot(*normals.T), 1e-300))[:, None]
    return np.vstack([middles + normals, middles - normals])


def _in_pieces(segments: Floats, reach: float) -> Floats:
    """Cut segments to no longer than their reach, so that each is listed in few cells."""
    counts = np.ceil(np.hypot(*(segments[:, 2:4] - segments[:, :2]).T) / reach).astype(np.int64)
    whole, parts = np.repeat(segments, counts, axis=0), np.repeat(counts, counts)[:, None]
    firsts = np.arange(len(whole))[:, None] - np.repeat(np.cumsum(counts) - counts, counts)[:, None]
    starts, stops = whole[:, [0, 1, 4]], whole[:, [2, 3, 5]]
    for columns, shares in (([0, 1, 4], firsts / parts), ([2, 3, 5], (firsts + 1) / parts)):
        whole[:, columns] = starts + shares * (stops - starts)
    return whole
