"""The walk down two trees that decides how each pair of boxes interacts.

Pairs are always of one level. A pair is skipped where the kernel has decayed, expanded where
it is well separated, summed directly where that is cheap, and otherwise split. Boxes exist only
where a pair was split, so the trees adapt to the sources and to the targets alike.

A pair that straddles the edge of a compact kernel's support is never expanded, as the kernel is not
smooth there. The costs that decide on a split depend on the number of value columns.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._fmm.expansion import Expansion
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.curve import curve_depth, sort_along_curve
from rbfdask._geometry.top_tree import TopTree
from rbfdask._jit.compiler import compiled

_SKIP, _NEAR, _FAR, _SPLIT = range(4)
# A box with at most this many sources is not split. Tiny boxes would gain little, and would spoil
# derivatives.
_FEW_SOURCES = 8
# By dimension, the cost of one term of an M2L, measured in pairs of points.
_COST_OF_A_TERM = {1: 1.0, 2: 1.2, 3: 2.5}


class Targets(NamedTuple):
    """Targets sorted along the curve through a box at ``key_level``, and their topmost boxes."""

    points: Floats
    keys: Integers
    key_level: int
    roots: Boxes

    @classmethod
    def in_unit_cube(cls, points: Floats, keys: Integers) -> "Targets":
        return cls(points, keys, 0, Boxes.root(0, points.shape[1], len(points)))

    @classmethod
    def anywhere(cls, points: Floats) -> tuple["Targets", Integers]:
        """Sort targets in a box centred on the origin. Also returns the order that sorts them."""
        key_level = -1 - max(math.frexp(float(np.abs(points).max()))[1], 0)
        order, keys = sort_along_curve(points * 2.0**key_level + 0.5)
        whole = Boxes.root(key_level, points.shape[1], len(points))
        orthants = whole.split(np.ones(1, dtype=bool), keys, key_level)
        roots = orthants._replace(cells=orthants.cells - 1)
        return cls(np.take(points, order, axis=0), keys, key_level, roots), order


class Sources(NamedTuple):
    """Items along the curve: single points, and blocks whose points are not loaded.

    Item i stands for the points from ``edges[i]`` to ``edges[i + 1]``, and a box that holds
    only that item cannot be split beyond ``levels[i]``.
    """

    keys: Integers
    edges: Integers
    levels: Integers


class Criteria(NamedTuple):
    """How to treat the pairs of one level. Lengths are in box widths, costs in pairs of points."""

    least_gap: float
    reach: float
    support: float
    far_cost: float
    split_cost: float


class LevelPairs(NamedTuple):
    """One level's boxes and their pairs. A pair is a row (target, source), sorted by target."""

    targets: Boxes
    sources: Boxes
    near: Integers
    far: Integers
    split_targets: Booleans


def criteria_of(expansion: Expansion) -> Callable[[int], Criteria]:
    def at_level(level: int) -> Criteria:
        rule, divisions = expansion.rule(level), 2.0**level
        far_cost = expansion.far_weight * (60 + _COST_OF_A_TERM[expansion.dimension] * rule.length)
        return Criteria(
            least_gap=rule.least_gap,
            reach=expansion.reach * divisions,
            support=expansion.profile.support * divisions,
            far_cost=far_cost,
            split_cost=max(far_cost * 4 ** (expansion.dimension - expansion.is_sheet), 2048.0),
        )

    return at_level


def adjacency(level: int) -> Criteria:
    """Return criteria under which only boxes that touch interact."""
    return Criteria(math.inf, reach=0.5, support=math.inf, far_cost=0.0, split_cost=0.0)


def blocks_needed(criteria: Callable[[int], Criteria], top: TopTree, targets: Targets) -> Booleans:
    """Mark the blocks whose points the targets need. Multipoles stand for the others."""
    changes = np.zeros(len(top.block_edges), dtype=np.int64)
    blocks = Sources(top.block_keys, top.block_edges, top.block_levels)
    for pairs in traverse(criteria, targets, blocks):
        np.add.at(changes, pairs.sources.starts[pairs.near[:, 1]], 1)
        np.add.at(changes, pairs.sources.stops[pairs.near[:, 1]], -1)
    return np.cumsum(changes)[:-1] > 0


def traverse(
    criteria: Callable[[int], Criteria], targets: Targets, sources: Sources
) -> Iterator[LevelPairs]:
    dimension = targets.points.shape[1]
    target_boxes = targets.roots
    source_boxes = Boxes.root(target_boxes.level, dimension, len(sources.keys))
    pairs: Integers = np.zeros((len(target_boxes.starts), 2), dtype=np.int32)
    pairs[:, 0] = np.arange(len(pairs))
    while len(pairs):
        level = target_boxes.level
        single = source_boxes.stops - source_boxes.starts == 1
        closed = single & (sources.levels[source_boxes.starts] <= level)
        closed |= level >= targets.key_level + curve_depth(dimension)
        kinds = _classify(
            pairs,
            target_boxes.cells,
            target_boxes.stops - target_boxes.starts,
            source_boxes.cells,
            sources.edges[source_boxes.stops] - sources.edges[source_boxes.starts],
            closed,
            *criteria(level),
        )
        split = pairs[kinds == _SPLIT]
        split_targets = np.bincount(split[:, 0], minlength=len(target_boxes.starts)) > 0
        split_sources = np.bincount(split[:, 1], minlength=len(source_boxes.starts)) > 0
        near, far = pairs[kinds == _NEAR], pairs[kinds == _FAR]
        yield LevelPairs(target_boxes, source_boxes, near, far, split_targets)
        if not len(split):
            return
        target_boxes = target_boxes.split(split_targets, targets.keys, targets.key_level)
        source_boxes = source_boxes.split(split_sources, sources.keys)
        pairs = _pair_children(
            np.searchsorted(split[:, 0], np.arange(len(split_targets) + 1)),
            np.ascontiguousarray(split[:, 1]),
            target_boxes.parents,
            np.searchsorted(source_boxes.parents, np.arange(len(split_sources) + 1)),
        )


@compiled
def _classify(
    pairs: Integers,
    target_cells: Integers,
    target_counts: Integers,
    source_cells: Integers,
    source_counts: Integers,
    closed: Booleans,
    least_gap: float,
    reach: float,
    support: float,
    far_cost: float,
    split_cost: float,
) -> Integers:
    kinds = np.empty(len(pairs), dtype=np.int8)
    for pair in range(len(pairs)):
        target, source = pairs[pair, 0], pairs[pair, 1]
        nearest = farthest = 0.0
        for axis in range(target_cells.shape[1]):
            step = float(abs(target_cells[target, axis] - source_cells[source, axis]))
            nearest += max(step - 1.0, 0.0) ** 2
            farthest += (step + 1.0) ** 2
        gap, work = math.sqrt(nearest), target_counts[target] * source_counts[source]
        if gap >= reach:
            kinds[pair] = _SKIP
        elif gap >= least_gap and math.sqrt(farthest) <= support:
            kinds[pair] = _FAR if work > far_cost else _NEAR
        else:
            is_whole = closed[source] or source_counts[source] <= _FEW_SOURCES
            kinds[pair] = _NEAR if work <= split_cost or is_whole else _SPLIT
    return kinds


@compiled
def _pair_children(
    partner_edges: Integers, partners: Integers, target_parents: Integers, child_edges: Integers
) -> Integers:
    """Pair each target box with the children of the sources that its parent was split against."""
    count = 0
    for parent in target_parents:
        for source in partners[partner_edges[parent] : partner_edges[parent + 1]]:
            count += child_edges[source + 1] - child_edges[source]
    pairs = np.empty((count, 2), dtype=np.int32)
    count = 0
    for target, parent in enumerate(target_parents):
        for source in partners[partner_edges[parent] : partner_edges[parent + 1]]:
            for child in range(child_edges[source], child_edges[source + 1]):
                pairs[count, 0], pairs[count, 1] = target, child
                count += 1
    return pairs
