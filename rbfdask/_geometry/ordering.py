"""The order of the points from coarse to fine, in groups that share a stencil."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, Mask
from rbfdask._base.compiler import compiled, inlined
from rbfdask._geometry import top_tree
from rbfdask._geometry.boxes import end_of_prefix
from rbfdask._geometry.curve import KEY_BITS, curve_depth

ANCHOR_RANK = -1

# A group is the new points of a box that holds at most this many at the group's resolution.
_GROUP_BOX_POINTS = 24


class Ordering(NamedTuple):
    """Points of equal rank form a group. Every tile knows the ``coarse`` points."""

    ranks: Integers
    coarse: Mask


def order_coarse_to_fine(points: Floats, keys: Integers, anchors: Integers) -> Ordering:
    """Rank points that are sorted along the curve. The ``anchors`` come before all others."""
    axes = min(points.shape[1], KEY_BITS)
    bits_per_stage = min(axes, 2)
    stages = _choose_stages(points, keys, axes, curve_depth(axes) * axes, bits_per_stage)
    ranks = np.zeros(len(points), dtype=np.int64)
    coarse = np.zeros(len(points), dtype=np.bool_)
    ranks[anchors], coarse[anchors], stages[anchors] = ANCHOR_RANK, True, -1
    # A group from a box well within a block has its stencil in the blocks that touch that one.
    _form_groups(keys, stages, top_tree.BLOCK_CAPACITY // 4, ranks, coarse)
    return Ordering(ranks, coarse)


@compiled
def _choose_stages(
    points: Floats, keys: Integers, axes: int, key_bits: int, bits_per_stage: int
) -> Integers:
    """At each stage, each cell without a chosen point chooses the one nearest its centre."""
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
            stages[nearest] = stage
        if stop - start > 1 and stage + 1 < last_stage:
            while start < stop:
                end = end_of_prefix(keys, start, stop, key_bits - bits - bits_per_stage)
                cells.append((start, end, stage + 1))
                start = end
    return stages


@compiled
def _form_groups(
    keys: Integers, stages: Integers, coarse_box_points: int, ranks: Integers, coarse: Mask
) -> None:
    count = len(keys)
    boxes = [(0, count, 0)]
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
        # A small box takes its next stages too: alone they would make many tiny groups.
        finest = stage + 2 if stop - start <= _GROUP_BOX_POINTS else stage
        unranked = 0
        for i in range(start, stop):
            if stages[i] > finest:
                unranked += 1
            elif stages[i] >= stage:
                ranks[i] = stage * count + start
                coarse[i] = stop - start > coarse_box_points
        if unranked > 0:
            boxes.append((start, stop, finest + 1))


@compiled
def compact_runs(keys: Integers, capacity: int) -> Integers:
    """The edges of the largest boxes, halved an axis at a time, within ``capacity`` points."""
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
