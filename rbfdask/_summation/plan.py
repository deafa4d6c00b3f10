"""The interaction lists of one set of targets, and the sum over them.

This is both the solver's matrix product and the model's evaluator.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, Mask, run_edges
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.curve import curve_depth, curve_keys
from rbfdask._geometry.top_tree import TopTree
from rbfdask._summation import chebyshev
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.near import NearBlocks, mutual_sum, near_sum
from rbfdask._summation.series import add_local_series, box_moments
from rbfdask._summation.shifts import shift
from rbfdask._summation.top_moments import TopMoments, moments_at
from rbfdask._summation.translation import Transfers, add_transfers
from rbfdask._summation.traversal import LevelPairs, Sources, Targets, criteria_of, traverse


class FarLevel(NamedTuple):
    """The far field at one level.

    Its moments are those of the ``top_rows`` of the top tree, then those of ``small_sources``.
    ``targets`` are the boxes with a local series; their parents are rows of the level above,
    or -1. The series of the ``leaves`` are evaluated, and the others are handed down.
    """

    top_rows: Integers
    small_sources: Boxes
    transfers: list[Transfers]
    targets: Boxes
    leaves: Mask


class SumPlan(NamedTuple):
    expansion: Expansion
    targets: Floats
    sources: Floats
    near: NearBlocks
    # If the targets are the sources from ``offset`` on: blocks that count both ways.
    mutual: NearBlocks
    offset: int | None
    far: list[FarLevel]

    def apply(self, weights: Floats, top_moments: TopMoments, order: int = 0) -> Floats:
        """The sum's derivatives of this order at the targets, (targets, columns, components)."""
        profile = self.expansion.profile
        out = near_sum(profile, self.near, self.targets, self.sources, weights, order)
        if self.offset is not None:
            own = weights[self.offset : self.offset + len(self.targets)]
            out += mutual_sum(profile, self.mutual, self.targets, own)
        series = np.empty((0, 0, 0))
        small_moments = self._small_moments(weights)
        for far in self.far:
            series = self._inherit(far.targets, series, weights.shape[1])
            self._add_transfers(far, small_moments.pop(), top_moments, series)
            if far.leaves.any():
                leaves, own = (
                    far.targets.select(far.leaves),
                    series if far.leaves.all() else series[far.leaves],
                )
                add_local_series(leaves, own, self.targets, order, out)
        return out

    def _small_moments(self, weights: Floats) -> list[Floats]:
        """For each level, the finest first. A box whose children have theirs adds them up."""
        found: list[Floats] = []
        below = None
        for far in reversed(self.far):
            boxes, length = far.small_sources, self.expansion.rule(far.targets.level).length
            children, parents = _whole_families(boxes, below)
            stops = boxes.stops.copy()
            stops[parents] = boxes.starts[parents]
            moments = box_moments(boxes._replace(stops=stops), self.sources, weights, length)
            if below is not None:
                shift(found[-1], children, moments, parents, below.cells[children], upward=True)
            found.append(moments)
            below = boxes
        return found

    def _inherit(self, boxes: Boxes, parent_series: Floats, columns: int) -> Floats:
        series = np.zeros((len(boxes.starts), columns, self.expansion.rule(boxes.level).length))
        rows = np.flatnonzero(boxes.parents >= 0)
        shift(parent_series, boxes.parents[rows], series, rows, boxes.cells[rows], upward=False)
        return series

    def _add_transfers(
        self, far: FarLevel, moments: Floats, top_moments: TopMoments, series: Floats
    ) -> None:
        level = far.targets.level
        if len(far.top_rows):
            shared = moments_at(self.expansion, top_moments, level)[far.top_rows]
            moments = np.concatenate([shared, moments])
        if far.transfers:
            add_transfers(self.expansion, level, far.transfers, moments, series)


def _whole_families(boxes: Boxes, below: Boxes | None) -> tuple[Integers, Integers]:
    """Those ``below`` that make up a whole one of the ``boxes`` together, and which one."""
    if below is None or below.level != boxes.level + 1 or not len(boxes.starts):
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    parents = np.searchsorted(boxes.starts, below.starts, side="right") - 1
    children = np.flatnonzero((parents >= 0) & (below.stops <= boxes.stops[parents]))
    parents, sizes = parents[children], (below.stops - below.starts)[children]
    is_whole = np.bincount(parents, sizes, len(boxes.starts)) == boxes.stops - boxes.starts
    return children[is_whole[parents]], parents[is_whole[parents]]


def plan_sum(
    expansion: Expansion,
    top: TopTree,
    targets: Targets,
    loaded: Mask,
    sources: Floats,
    offset: int | None = None,
) -> SumPlan:
    """Plan the sum at ``targets``, given the sources in the blocks marked as ``loaded``.

    Those must include all that ``blocks_needed`` names. ``offset`` says that the targets are
    the sources from there on; such a plan uses the kernel's symmetry, and gives no derivatives.
    """
    items, positions = _mix_points_and_blocks(top, loaded, curve_keys(sources))
    near, mutual, far = [], [], []
    rows_above = np.full(1, -1)
    for pairs in traverse(criteria_of(expansion), targets, items):
        first_points = items.edges[pairs.sources.starts]
        in_loaded = pairs.sources._replace(
            starts=positions[pairs.sources.starts], stops=positions[pairs.sources.stops]
        )
        pairs = pairs._replace(sources=in_loaded)
        one_way, both_ways = _near_runs(pairs, offset)
        near.append(one_way)
        mutual.append(both_ways)
        top_rows = top.find(in_loaded.level, first_points)
        level, rows_above = _far_level(pairs, top_rows, rows_above, expansion.profile.is_mirrored)
        if len(level.leaves):
            far.append(level)
    near_blocks, mutual_blocks = (NearBlocks.from_pairs(np.vstack(runs)) for runs in (near, mutual))
    return SumPlan(expansion, targets.points, sources, near_blocks, mutual_blocks, offset, far)


def _mix_points_and_blocks(top: TopTree, loaded: Mask, keys: Integers) -> tuple[Sources, Integers]:
    """The loaded points among the other blocks, and how many loaded points precede each item."""
    items_per_block = np.where(loaded, np.diff(top.block_edges), 1)
    is_point = np.repeat(loaded, items_per_block)
    item_keys = np.repeat(top.block_keys, items_per_block)
    item_keys[is_point] = keys
    sizes = np.repeat(np.where(loaded, 1, np.diff(top.block_edges)), items_per_block)
    block_levels = np.where(loaded, curve_depth(top.dimension), top.block_levels)
    items = Sources(
        item_keys, np.append(0, np.cumsum(sizes)), np.repeat(block_levels, items_per_block)
    )
    return items, np.append(0, np.cumsum(is_point))


def _near_runs(pairs: LevelPairs, offset: int | None) -> tuple[Integers, Integers]:
    """The runs of the near pairs: those to be summed one way, and those to be summed both ways."""
    targets, sources = pairs.targets, pairs.sources
    a, b = pairs.near.T.astype(np.int64)
    runs = np.column_stack(
        [targets.starts[a], targets.stops[a], sources.starts[b], sources.stops[b]]
    )
    if offset is None or not len(runs):
        return runs, runs[:0]
    # The target box with just the same points as each source box, where there is one.
    twins = np.searchsorted(targets.starts, sources.starts - offset).clip(
        max=len(targets.starts) - 1
    )
    same = (targets.starts[twins] + offset == sources.starts) & (
        targets.stops[twins] + offset == sources.stops
    )
    comparable, b = same[b] & (twins[b] != a), twins[b]
    codes = a * len(targets.starts) + b
    paired = comparable & np.isin(b * len(targets.starts) + a, codes[comparable])
    return runs[~paired], runs[paired & (a < b)] - [0, 0, offset, offset]


def _far_level(
    pairs: LevelPairs, top_rows: Integers, rows_above: Integers, is_mirrored: bool
) -> tuple[FarLevel, Integers]:
    """Keep the boxes that take part in the far field. Also returns each target box's row."""
    targets, sources = (
        pairs.targets._replace(parents=rows_above[pairs.targets.parents]),
        pairs.sources,
    )
    has_series = targets.parents >= 0
    has_series[pairs.far[:, 0]] = True
    target_rows = np.where(has_series, np.cumsum(has_series) - 1, -1)

    used = np.flatnonzero(np.bincount(pairs.far[:, 1]))
    shared, small = used[top_rows[used] >= 0], used[top_rows[used] < 0]
    source_rows = np.zeros(len(top_rows), dtype=np.uint32)
    source_rows[np.append(shared, small)] = np.arange(len(used))

    transfers = [
        Transfers(
            offset, source_rows[far[:, 1]], target_rows[far[:, 0]].astype(np.uint32), reflections
        )
        for offset, far, reflections in _group_by_offset(pairs, is_mirrored)
    ]
    leaves = ~pairs.split_targets[has_series]
    level = FarLevel(
        top_rows[shared], sources.select(small), transfers, targets.select(has_series), leaves
    )
    return level, target_rows


def _group_by_offset(
    pairs: LevelPairs, is_mirrored: bool
) -> list[tuple[tuple[int, ...], Integers, Integers]]:
    if not len(pairs.far):
        return []
    offsets = pairs.targets.cells[pairs.far[:, 0]] - pairs.sources.cells[pairs.far[:, 1]]
    steps = np.abs(offsets) if is_mirrored else offsets
    codes = np.ravel_multi_index(
        tuple(steps.T - steps.min()), (np.ptp(steps) + 1,) * steps.shape[1]
    )
    groups = np.split(np.argsort(codes, kind="stable"), run_edges(np.sort(codes))[1:-1])
    reflections = chebyshev.reflection_of(offsets != steps)
    return [(tuple(steps[rows[0]].tolist()), pairs.far[rows], reflections[rows]) for rows in groups]
