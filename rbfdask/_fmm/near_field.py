"""The near blocks of a fit's product, summed in both directions at once and in mixed precision."""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.near_series import is_long_for_series, near_profile
from rbfdask._fmm.p2p import NearBlocks, add_double_sum
from rbfdask._fmm.p2p_single import add_single_sum
from rbfdask._fmm.single_forms import SingleForm, single_form
from rbfdask._fmm.traversal import LevelPairs
from rbfdask.kernels._composite import AnyProfile


class LevelRuns(NamedTuple):
    """A level's near pairs, as rows of (target start, stop, source start, stop)."""

    level: int
    one_way: Integers
    # Pairs summed in both directions at once. Their sources are numbered as targets.
    both_ways: Integers
    # The greatest distance between two points of any pair.
    farthest: float


class LevelBlocks(NamedTuple):
    """The near blocks of one level."""

    blocks: NearBlocks
    # The greatest distance between two points of any pair.
    farthest: float

    def profile(self, expansion: Expansion) -> AnyProfile:
        return near_profile(expansion.profile, self.farthest, expansion.tolerance_at(1.0))


class _GradedBlocks(NamedTuple):
    """A level's blocks, of which those that tolerate single precision come last."""

    level: LevelBlocks
    is_mutual: bool
    form: SingleForm | None
    # The least tolerance at which a block and all later ones may be summed in single precision.
    tolerances: Floats


class NearField(NamedTuple):
    """The near blocks of a sum whose targets are its sources from row ``offset`` on."""

    offset: int
    parts: list[_GradedBlocks]

    @classmethod
    def of(
        cls, expansion: Expansion, levels: list[LevelRuns], sources: Floats, offset: int, count: int
    ) -> "NearField":
        """Grade the blocks by precision. ``count`` is the number of points in the whole fit."""
        steps = np.diff(sources, axis=0)
        # The far field errs at every point by a tenth or so of the tolerance.
        given = expansion, offset, np.einsum("ij,ij->i", steps, steps), math.sqrt(count) / 10
        parts = [
            _graded(level, is_mutual, *given)
            for level in levels
            for is_mutual, runs in ((False, level.one_way), (True, level.both_ways))
            if len(runs)
        ]
        return cls(offset, parts)

    def apply(
        self, expansion: Expansion, targets: Floats, sources: Floats, weights: Floats
    ) -> Floats:
        tolerance = expansion.tolerance_at(1.0) if expansion.slack > 1 else 0.0
        out = np.zeros((len(targets), weights.shape[1], 1))
        own = targets, weights[self.offset : self.offset + len(targets)]
        for level, is_mutual, form, tolerances in self.parts:
            exact, rough = level.blocks.split_at(int((tolerances >= tolerance).sum()))
            given = targets, *(own if is_mutual else (sources, weights)), is_mutual, out
            if len(exact.target_runs):
                add_double_sum(level.profile(expansion), exact, *given)
            if form:
                add_single_sum(form, rough, *given)
        return out


def near_runs(profile: AnyProfile, pairs: LevelPairs, offset: int | None) -> list[LevelRuns]:
    """List a level's near pairs, in parts that are each summed alike.

    ``offset`` is the row of the sources at which the targets start. Without it, all go one way.
    """
    (a, b), dimension = pairs.near.T, pairs.targets.cells.shape[1]
    steps = pairs.targets.cells.T.take(a, axis=1) - pairs.sources.cells.T.take(b, axis=1)
    squares, width = ((np.abs(steps) + 1.0) ** 2).sum(axis=0), 2.0**-pairs.sources.level
    parts: list[slice | Booleans] = [slice(None)]
    # A few pairs of small boxes that do not touch must not cost all the others their short series.
    if is_long_for_series(profile, math.sqrt(squares.max(initial=0)) * width):
        parts = [squares <= 4 * dimension, squares > 4 * dimension]
    return [
        _runs_of(
            pairs._replace(near=pairs.near[part]),
            offset,
            math.sqrt(squares[part].max(initial=0)) * width,
        )
        for part in parts
    ]


def _runs_of(pairs: LevelPairs, offset: int | None, farthest: float) -> LevelRuns:
    """Split the pairs into those summed one way and those summed both ways."""
    targets, sources = pairs.targets, pairs.sources
    a, b = pairs.near.T.astype(np.int64)
    runs = np.column_stack(
        [targets.starts[a], targets.stops[a], sources.starts[b], sources.stops[b]]
    )
    if offset is None or not len(runs):
        return LevelRuns(sources.level, runs, runs[:0], farthest)
    # For each source box, find the target box with exactly the same points, if there is one.
    twins = np.searchsorted(targets.starts, sources.starts - offset).clip(
        max=len(targets.starts) - 1
    )
    same = (targets.starts[twins] + offset == sources.starts) & (
        targets.stops[twins] + offset == sources.stops
    )
    comparable, b = same[b] & (twins[b] != a), twins[b]
    codes = a * len(targets.starts) + b
    paired = comparable & np.isin(b * len(targets.starts) + a, codes[comparable])
    both_ways = runs[paired & (a < b)] - [0, 0, offset, offset]
    return LevelRuns(sources.level, runs[~paired], both_ways, farthest)


def _graded(
    level: LevelRuns,
    is_mutual: bool,
    expansion: Expansion,
    offset: int,
    gap_squares: Floats,
    share: float,
) -> _GradedBlocks:
    """``offset`` converts the targets' rows to those of ``gap_squares``."""
    runs = level.both_ways if is_mutual else level.one_way
    rounding = np.full(len(runs), np.inf)
    if form := single_form(expansion.profile, expansion.dimension, level.farthest):
        targets, sources = runs[:, :2] + offset, runs[:, 2:] + offset * is_mutual
        is_safe = form.are_safe(level.level, gap_squares, np.vstack([targets, sources]))
        rounding[is_safe.reshape(2, -1).all(axis=0)] = form.rounding(level.level)
    order = np.argsort(np.isfinite(rounding), kind="stable")
    blocks = NearBlocks.from_pairs(runs[order])
    firsts = blocks.edges[:-1]
    met = np.add.reduceat(np.diff(blocks.source_runs)[:, 0], firsts)
    # The 2-norm of the errors that a unit weight causes.
    errors = rounding[order][firsts] * np.sqrt(np.maximum(met, np.diff(blocks.target_runs)[:, 0]))
    tolerances = np.maximum.accumulate(errors[::-1])[::-1] / share
    return _GradedBlocks(LevelBlocks(blocks, level.farthest), is_mutual, form, tolerances)
