"""The interaction lists of one set of targets, and the sum over them.

This is both the solver's matrix product and the model's evaluator.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers, run_edges
from rbfdask._fmm import chebyshev
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.hermite import hermite_sum, of_order
from rbfdask._fmm.m2l import M2LPairs
from rbfdask._fmm.near_field import LevelBlocks, NearField, near_runs
from rbfdask._fmm.p2p import NearBlocks, add_double_sum, p2p_sum
from rbfdask._fmm.passes import FarLevel, downward_pass, upward_pass
from rbfdask._fmm.top_multipoles import TopMultipoles
from rbfdask._fmm.traversal import LevelPairs, Sources, Targets, criteria_of, traverse
from rbfdask._geometry.curve import curve_depth, curve_keys
from rbfdask._geometry.top_tree import TopTree


class SumPlan(NamedTuple):
    expansion: Expansion
    targets: Floats
    sources: Floats
    near: list[LevelBlocks] | NearField
    far: list[FarLevel]

    def apply(self, weights: Floats, top_multipoles: TopMultipoles, order: int = 0) -> Floats:
        """Evaluate the sum's derivatives of this order, as (targets, columns, components)."""
        if self.expansion.has_dipoles:
            return of_order(self.apply_dipoles(weights, top_multipoles, order > 0), order)
        out = self._near_sum(weights, order)
        m2l_levels = upward_pass(self.expansion, self.far, self.sources, weights, top_multipoles)
        downward_pass(self.expansion, self.far, m2l_levels, self.targets, {order: out})
        return out

    def _near_sum(self, weights: Floats, order: int) -> Floats:
        if isinstance(self.near, NearField):
            return self.near.apply(self.expansion, self.targets, self.sources, weights)
        given = self.targets, self.sources, weights
        if order:
            return p2p_sum(self.expansion.profile, self._all_blocks, *given, order)
        out = np.zeros((len(self.targets), weights.shape[1], 1))
        for level in self.near:
            add_double_sum(level.profile(self.expansion), level.blocks, *given, False, out)
        return out

    @property
    def _all_blocks(self) -> NearBlocks:
        assert isinstance(self.near, list)
        return NearBlocks.joined([level.blocks for level in self.near])

    def apply_dipoles(
        self, weights: Floats, top_multipoles: TopMultipoles, with_gradient: bool = True
    ) -> Floats:
        """Evaluate the sum and its gradient, as (targets, 1 + d)."""
        given = self._all_blocks, self.targets, self.sources, weights
        near = hermite_sum(self.expansion.profile, *given)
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
    loaded: Booleans,
    sources: Floats,
    offset: int | None = None,
) -> SumPlan:
    """Plan the sum at ``targets``, given the sources in the blocks marked as ``loaded``.

    The loaded blocks must include all that ``blocks_needed`` names. With an ``offset``, the targets
    are the sources from that row on. Such a plan uses the kernel's symmetry, and gives no
    derivatives.
    """
    offset = None if expansion.has_dipoles else offset
    items, positions = _mix_points_and_blocks(top, loaded, curve_keys(sources, expansion.corner))
    runs, far = [], []
    rows_above = np.full(1, -1)
    for pairs in traverse(criteria_of(expansion), targets, items):
        first_points = items.edges[pairs.sources.starts]
        in_loaded = pairs.sources._replace(
            starts=positions[pairs.sources.starts], stops=positions[pairs.sources.stops]
        )
        pairs = pairs._replace(sources=in_loaded)
        runs += near_runs(expansion.profile, pairs, offset)
        top_rows = top.find(in_loaded.level, first_points)
        level, rows_above = _far_level(pairs, top_rows, rows_above, expansion.profile.is_mirrored)
        if len(level.leaves):
            far.append(level)
    near: list[LevelBlocks] | NearField
    if offset is None:
        used = [each for each in runs if len(each.one_way)] or runs[:1]
        near = [LevelBlocks(NearBlocks.from_pairs(each.one_way), each.farthest) for each in used]
    else:
        near = NearField.of(expansion, runs, sources, offset, int(top.block_edges[-1]))
    return SumPlan(expansion, targets.points, sources, near, far)


def _mix_points_and_blocks(
    top: TopTree, loaded: Booleans, keys: Integers
) -> tuple[Sources, Integers]:
    """List the loaded points and the unloaded blocks together, in the order of the curve.

    Also return how many loaded points precede each item.
    """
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
    # Each axis gets a row, because NumPy is slow along a dimension of length two or three.
    offsets = pairs.targets.cells.T.take(targets, axis=1) - pairs.sources.cells.T.take(
        sources, axis=1
    )
    steps = np.abs(offsets) if is_mirrored else offsets
    codes = np.ravel_multi_index(tuple(steps - steps.min()), (np.ptp(steps) + 1,) * len(steps))
    # NumPy sorts short integers by radix, which is quicker.
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    reflections = chebyshev.reflection_of((offsets != steps).T)
    return [
        (tuple(steps[:, rows[0]].tolist()), pairs.far.take(rows, axis=0), reflections[rows])
        for rows in np.split(order, run_edges(codes[order])[1:-1])
    ]
