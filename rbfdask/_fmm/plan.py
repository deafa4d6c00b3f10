"""The interaction lists of one set of targets, and the sum over them.

This is both the solver's matrix product and the model's evaluator.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, Mask, run_edges
from rbfdask._fmm import chebyshev
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.hermite import hermite_sum, of_order
from rbfdask._fmm.m2l import M2LPairs
from rbfdask._fmm.p2p import NearBlocks, mutual_p2p_sum, p2p_sum
from rbfdask._fmm.p2p_single import add_single_sum, has_single_sum, single_roundings
from rbfdask._fmm.passes import FarLevel, downward_pass, upward_pass
from rbfdask._fmm.top_multipoles import TopMultipoles
from rbfdask._fmm.traversal import LevelPairs, Sources, Targets, criteria_of, traverse
from rbfdask._geometry.curve import curve_depth, curve_keys
from rbfdask._geometry.top_tree import TopTree


class SumPlan(NamedTuple):
    expansion: Expansion
    targets: Floats
    sources: Floats
    near: NearBlocks
    # If the targets are the sources from ``offset`` on: blocks that count both ways.
    mutual: NearBlocks
    offset: int | None
    far: list[FarLevel]
    # For each of ``near`` and ``mutual``: the least tolerance at which a block and all later ones
    # may be summed in single precision.
    single_tolerances: tuple[Floats, Floats] | None = None

    def apply(self, weights: Floats, top_multipoles: TopMultipoles, order: int = 0) -> Floats:
        """The sum's derivatives of this order at the targets, (targets, columns, components)."""
        if self.expansion.has_dipoles:
            return of_order(self.apply_dipoles(weights, top_multipoles, order > 0), order)
        out = self._near_sum(weights, order)
        m2l_levels = upward_pass(self.expansion, self.far, self.sources, weights, top_multipoles)
        downward_pass(self.expansion, self.far, m2l_levels, self.targets, {order: out})
        return out

    def _near_sum(self, weights: Floats, order: int) -> Floats:
        profile, targets, sources = self.expansion.profile, self.targets, self.sources
        if self.offset is None:
            return p2p_sum(profile, self.near, targets, sources, weights, order)
        (near, rough_near), (mutual, rough_mutual) = self._by_precision(weights.shape[1])
        own = weights[self.offset : self.offset + len(targets)]
        out = p2p_sum(profile, near, targets, sources, weights)
        out += mutual_p2p_sum(profile, mutual, targets, own)
        add_single_sum(profile, rough_near, targets, sources, weights, False, out)
        add_single_sum(profile, rough_mutual, targets, targets, own, True, out)
        return out

    def _by_precision(self, columns: int) -> Iterator[tuple[NearBlocks, NearBlocks]]:
        """Several columns share each kernel value, and so would gain little."""
        for which, blocks in enumerate((self.near, self.mutual)):
            doubles = len(blocks.target_runs)
            if self.single_tolerances and self.expansion.slack > 1 and columns == 1:
                doubles = (self.single_tolerances[which] > self.expansion.tolerance_at(1.0)).sum()
            yield blocks.split_at(doubles)

    def apply_dipoles(
        self, weights: Floats, top_multipoles: TopMultipoles, with_gradient: bool = True
    ) -> Floats:
        """The sum and its gradient, (targets, 1 + d)."""
        near = hermite_sum(self.expansion.profile, self.near, self.targets, self.sources, weights)
        far = {order: np.zeros(of_order(near, order).shape) for order in range(1 + with_gradient)}
        m2l_levels = upward_pass(self.expansion, self.far, self.sources, weights, top_multipoles)
        downward_pass(self.expansion, self.far, m2l_levels, self.targets, far)
        for order, sums in far.items():
            of_order(near, order)[:] += sums
        return near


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
    offset = None if expansion.has_dipoles else offset
    items, positions = _mix_points_and_blocks(top, loaded, curve_keys(sources))
    near, mutual, far, levels = [], [], [], []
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
        levels.append(in_loaded.level)
        top_rows = top.find(in_loaded.level, first_points)
        level, rows_above = _far_level(pairs, top_rows, rows_above, expansion.profile.is_mirrored)
        if len(level.leaves):
            far.append(level)
    near_blocks, mutual_blocks = (NearBlocks.from_pairs(np.vstack(runs)) for runs in (near, mutual))
    plan = SumPlan(expansion, targets.points, sources, near_blocks, mutual_blocks, offset, far)
    if offset is None or not has_single_sum(expansion.profile, top.dimension):
        return plan
    # The far field errs at every point by a tenth or so of the tolerance.
    share = math.sqrt(top.block_edges[-1]) / 10
    for_near, for_mutual = (
        single_roundings(expansion.profile, blocks, np.repeat(levels, list(map(len, runs)))) / share
        for blocks, runs in ((near_blocks, near), (mutual_blocks, mutual))
    )
    return plan._replace(single_tolerances=(for_near, for_mutual))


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
    """Keep the boxes that take part in the far field. Also returns their rows as parents."""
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

    m2l_pairs = [
        M2LPairs(
            offset, source_rows[far[:, 1]], target_rows[far[:, 0]].astype(np.uint32), reflections
        )
        for offset, far, reflections in _group_by_offset(pairs, is_mirrored)
    ]
    leaves = ~pairs.split_targets[has_series]
    level = FarLevel(
        top_rows[shared], sources.select(small), m2l_pairs, targets.select(has_series), leaves
    )
    is_handed_down = has_series & pairs.split_targets
    return level, np.where(is_handed_down, np.cumsum(is_handed_down) - 1, -1)


def _group_by_offset(
    pairs: LevelPairs, is_mirrored: bool
) -> list[tuple[tuple[int, ...], Integers, Integers]]:
    if not len(pairs.far):
        return []
    targets, sources = pairs.far.T
    # A row for each axis, as NumPy is slow along an axis of two or three.
    offsets = pairs.targets.cells.T.take(targets, axis=1) - pairs.sources.cells.T.take(
        sources, axis=1
    )
    steps = np.abs(offsets) if is_mirrored else offsets
    codes = np.ravel_multi_index(tuple(steps - steps.min()), (np.ptp(steps) + 1,) * len(steps))
    # Short integers are sorted by radix.
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    reflections = chebyshev.reflection_of((offsets != steps).T)
    return [
        (tuple(steps[:, rows[0]].tolist()), pairs.far.take(rows, axis=0), reflections[rows])
        for rows in np.split(order, run_edges(codes[order])[1:-1])
    ]
