"""The order of the points from coarse to fine, in groups that share a stencil.

A run of the curve is ordered in two steps, each of which needs a few points of the other runs. The
result is the same as if all the points were ordered together.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._geometry import top_tree
from rbfdask._geometry.boxes import end_of_prefix
from rbfdask._geometry.curve import KEY_BITS, curve_depth
from rbfdask._jit.compiler import compiled, inlined

ANCHOR_RANK = -1

# A group is the points that a stage adds to a box which then has at most this many chosen points.
_GROUP_BOX_POINTS = 24


class Ordering(NamedTuple):
    """Points of equal rank form a group. A ``coarse`` point may serve stencils far from it."""

    ranks: Integers
    coarse: Booleans


def order_coarse_to_fine(points: Floats, keys: Integers, anchors: Integers) -> Ordering:
    """Rank points that are sorted along the curve. The ``anchors`` come before all others."""
    stages = choose_stages(points, keys)
    stages[anchors] = ANCHOR_RANK
    return form_groups(keys, stages, np.arange(len(keys)), len(keys))


def choose_stages(points: Floats, keys: Integers) -> Integers:
    """Return each point's stage. The points of a run must include its ``rivals_of_runs``."""
    return _choose_stages(points, keys, *_stage_layout(points))


def contested_rows(points: Floats, keys: Integers) -> Integers:
    """Return a run's two ends, and its candidates for cells that other runs may share."""
    candidates = _candidates_at_ends(points, keys, *_stage_layout(points))
    return np.unique(np.append(candidates, [0, len(keys) - 1]))


def rivals_of_runs(points: Floats, keys: Integers, runs: Integers) -> list[Integers]:
    """Find which of all the ``contested_rows`` win the cells at each run's two ends.

    ``runs`` are the runs' edges among those rows.
    """
    _, key_bits, bits_per_stage = _stage_layout(points)
    stages, winners = choose_stages(points, keys), []
    ends = keys[np.column_stack([runs[:-1], runs[1:] - 1])]
    for stage, bits in enumerate(range(0, key_bits + 1, bits_per_stage)):
        chosen, shift = np.flatnonzero(stages <= stage), key_bits - bits
        winners.append(chosen[np.searchsorted(keys[chosen] >> shift, ends >> shift)])
    return [np.unique(rows) for rows in np.hstack(winners)]


def form_groups(keys: Integers, stages: Integers, rows: Integers, count: int) -> Ordering:
    """Rank these ``rows`` of ``count`` points. A run must include its ``rows_around_runs``."""
    coarse = stages == ANCHOR_RANK
    ranks = np.where(coarse, ANCHOR_RANK, 0)
    _form_groups(keys, stages, rows, count, _coarse_box_points(), ranks, coarse)
    return Ordering(ranks, coarse)


def border_rows(stages: Integers) -> Integers:
    """Return enough rows at a run's ends to tell whether a box that reaches into it is small."""
    ends = [np.append(rows[:n], rows[-n:]) for rows, n in _telling_rows(stages)]
    return np.unique(np.concatenate(ends))


def rows_around_runs(stages: Integers, runs: Integers) -> list[Integers]:
    """Find which of all the ``border_rows`` each run needs. ``runs`` are their edges."""
    around: list[list[Integers]] = [[] for _ in runs[1:]]
    for rows, n in _telling_rows(stages):
        for own, (first, last) in zip(around, pairwise(np.searchsorted(rows, runs)), strict=True):
            own += rows[max(first - n, 0) : first], rows[last : last + n]
    return [np.unique(np.concatenate(own)) for own in around]


def _telling_rows(stages: Integers) -> Iterator[tuple[Integers, int]]:
    """Yield sets of rows, each with how many of them prove that a box is large."""
    yield np.arange(len(stages)), _coarse_box_points() + 1
    for stage in np.unique(stages):
        yield np.flatnonzero(stages <= stage), _GROUP_BOX_POINTS + 1


def _coarse_box_points() -> int:
    # A group from a box well within a block has its stencil in the blocks that touch that one.
    return top_tree.BLOCK_CAPACITY // 4


def _stage_layout(points: Floats) -> tuple[int, int, int]:
    axes = min(points.shape[1], KEY_BITS)
    return axes, curve_depth(axes) * axes, min(axes, 2)


@compiled
def _choose_stages(
    points: Floats, keys: Integers, axes: int, key_bits: int, bits_per_stage: int
) -> Integers:
    """At each stage, choose the point nearest the centre of each cell that has none chosen."""
    last_stage = key_bits // bits_per_stage + 1
    stages = np.full(len(points), last_stage, dtype=np.int8)
    centre = np.empty(axes)
    cells = [(0, len(points), 0)]
    while len(cells) > 0:
        start, stop, stage = cells.pop()
        bits = stage * bits_per_stage
        has_chosen = False
        for i in range(start, stop):
            has_chosen |= stages[i] < stage
        if not has_chosen:
            stages[_nearest_to_centre(points, start, stop, bits, centre)] = stage
        if stop - start > 1 and stage + 1 < last_stage:
            while start < stop:
                end = end_of_prefix(keys, start, stop, key_bits - bits - bits_per_stage)
                cells.append((start, end, stage + 1))
                start = end
    return stages


@compiled
def _candidates_at_ends(
    points: Floats, keys: Integers, axes: int, key_bits: int, bits_per_stage: int
) -> Integers:
    centre, rows, last_start = np.empty(axes), [], 0
    for bits in range(0, key_bits + 1, bits_per_stage):
        shift = key_bits - bits
        first_stop = end_of_prefix(keys, 0, len(keys), shift)
        rows.append(_nearest_to_centre(points, 0, first_stop, bits, centre))
        if first_stop < len(keys):
            while keys[last_start] >> shift < keys[-1] >> shift:
                last_start = end_of_prefix(keys, last_start, len(keys), shift)
            rows.append(_nearest_to_centre(points, last_start, len(keys), bits, centre))
    return np.array(rows)


@inlined
def _nearest_to_centre(points: Floats, start: int, stop: int, bits: int, centre: Floats) -> int:
    axes = len(centre)
    for axis in range(axes):
        divisions = float(1 << ((bits + axes - 1 - axis) // axes))
        centre[axis] = (np.floor(points[start, axis] * divisions) + 0.5) / divisions
    nearest, least = start, np.inf
    for i in range(start, stop):
        square = 0.0
        for axis in range(axes):
            square += (points[i, axis] - centre[axis]) ** 2
        if square < least:
            nearest, least = i, square
    return nearest


@compiled
def _form_groups(
    keys: Integers,
    stages: Integers,
    rows: Integers,
    count: int,
    coarse_box_points: int,
    ranks: Integers,
    coarse: Booleans,
) -> None:
    boxes = [(0, len(keys), 0)]
    while len(boxes) > 0:
        start, stop, stage = boxes.pop()
        resolved = 0
        for i in range(start, stop):
            resolved += stages[i] <= stage
        if resolved > _GROUP_BOX_POINTS:
            middle = _bisect(keys, start, stop)
            boxes.append((start, middle, stage))
            boxes.append((middle, stop, stage))
            continue
        # A small box takes its next stages too, which would otherwise make many tiny groups.
        finest = stage + 2 if stop - start <= _GROUP_BOX_POINTS else stage
        unranked, leader = 0, -1
        for i in range(start, stop):
            if stages[i] > finest:
                unranked += 1
            elif stages[i] >= stage:
                leader = rows[i] if leader < 0 else leader
                ranks[i] = stage * count + leader
                coarse[i] = stop - start > coarse_box_points
        if unranked > 0:
            boxes.append((start, stop, finest + 1))


@compiled
def compact_runs(keys: Integers, capacity: int) -> Integers:
    """Return the edges of the largest boxes that hold at most ``capacity`` points.

    Boxes are halved one axis at a time.
    """
    edges, stops = [0], [len(keys)]
    while len(stops) > 0:
        if stops[-1] - edges[-1] <= capacity:
            edges.append(stops.pop())
        else:
            stops.append(_bisect(keys, edges[-1], stops[-1]))
    return np.array(edges)


@inlined
def _bisect(keys: Integers, start: int, stop: int) -> int:
    differing = keys[start] ^ keys[stop - 1]
    if differing == 0:
        return (start + stop) // 2
    shift = 0
    while differing >> (shift + 1):
        shift += 1
    return end_of_prefix(keys, start, stop, shift)
