"""The near blocks of a fit's product, summed in both directions at once and in mixed precision."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.p2p import NearBlocks, mutual_p2p_sum, p2p_sum
from rbfdask._fmm.p2p_single import add_single_sum
from rbfdask._fmm.single_forms import SingleForm, single_form
from rbfdask._fmm.traversal import LevelPairs


class LevelRuns(NamedTuple):
    """A level's near pairs, as rows of (target start, stop, source start, stop)."""

    level: int
    one_way: Integers
    # Pairs summed in both directions at once. Their sources are numbered as targets.
    both_ways: Integers
    # The greatest distance between two points of any pair.
    farthest: float


class _GradedBlocks(NamedTuple):
    blocks: NearBlocks
    # The least tolerance at which a block and all later ones may be summed in single precision.
    tolerances: Floats
    # Each level's form in single precision, with the blocks that it serves.
    forms: list[tuple[SingleForm, range]]

    def by_precision(
        self, tolerance: float
    ) -> tuple[NearBlocks, list[tuple[SingleForm, NearBlocks]]]:
        first = int((self.tolerances >= tolerance).sum())
        rough = [
            (form, self.blocks.part(max(own.start, first), own.stop)) for form, own in self.forms
        ]
        return self.blocks.part(0, first), rough


class NearField(NamedTuple):
    """The near blocks of a sum whose targets are its sources from row ``offset`` on."""

    offset: int
    one_way: _GradedBlocks
    both_ways: _GradedBlocks

    @classmethod
    def of(
        cls, expansion: Expansion, levels: list[LevelRuns], sources: Floats, offset: int, count: int
    ) -> "NearField":
        """Grade the blocks by precision. ``count`` is the number of points in the whole fit."""
        steps = np.diff(sources, axis=0)
        gap_squares = np.einsum("ij,ij->i", steps, steps)
        # The far field errs at every point by a tenth or so of the tolerance.
        given = expansion, levels, gap_squares, math.sqrt(count) / 10
        one_way = _graded([each.one_way for each in levels], (offset, 0), *given)
        both_ways = _graded([each.both_ways for each in levels], (offset, offset), *given)
        return cls(offset, one_way, both_ways)

    def apply(
        self, expansion: Expansion, targets: Floats, sources: Floats, weights: Floats
    ) -> Floats:
        profile, own = expansion.profile, weights[self.offset : self.offset + len(targets)]
        tolerance = expansion.tolerance_at(1.0) if expansion.slack > 1 else 0.0
        one_way, rough_one_way = self.one_way.by_precision(tolerance)
        both_ways, rough_both_ways = self.both_ways.by_precision(tolerance)
        out = p2p_sum(profile, one_way, targets, sources, weights)
        out += mutual_p2p_sum(profile, both_ways, targets, own)
        for form, blocks in rough_one_way:
            add_single_sum(form, blocks, targets, sources, weights, False, out)
        for form, blocks in rough_both_ways:
            add_single_sum(form, blocks, targets, targets, own, True, out)
        return out


def near_runs(pairs: LevelPairs, offset: int | None) -> LevelRuns:
    """Split a level's near pairs into those summed one way and those summed both ways.

    ``offset`` is the row of the sources at which the targets start. Without it, all go one way.
    """
    targets, sources = pairs.targets, pairs.sources
    a, b = pairs.near.T.astype(np.int64)
    runs = np.column_stack(
        [targets.starts[a], targets.stops[a], sources.starts[b], sources.stops[b]]
    )
    if offset is None or not len(runs):
        return LevelRuns(sources.level, runs, runs[:0], math.inf)
    spans = np.abs(targets.cells.T.take(a, axis=1) - sources.cells.T.take(b, axis=1)) + 1.0
    farthest = math.sqrt((spans**2).sum(axis=0).max()) * 2.0**-sources.level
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
    runs: list[Integers],
    offsets: tuple[int, int],
    expansion: Expansion,
    levels: list[LevelRuns],
    gap_squares: Floats,
    share: float,
) -> _GradedBlocks:
    """Order blocks so that those that tolerate single precision come last.

    ``offsets`` convert the runs' target and source rows to rows of ``gap_squares``.
    """
    roundings, forms = [], []
    for own, (level, _, _, farthest) in zip(runs, levels, strict=True):
        roundings.append(np.full(len(own), np.inf))
        if len(own) and (form := single_form(expansion.profile, expansion.dimension, farthest)):
            targets, sources = own[:, :2] + offsets[0], own[:, 2:] + offsets[1]
            is_safe = form.are_safe(level, gap_squares, np.vstack([targets, sources]))
            roundings[-1][is_safe.reshape(2, -1).all(axis=0)] = form.rounding(level)
            forms.append((form, np.isfinite(roundings[-1]).sum()))
    rounding = np.concatenate(roundings)
    order = np.argsort(np.isfinite(rounding), kind="stable")
    blocks = NearBlocks.from_pairs(np.vstack(runs)[order])
    if not len(order):
        return _GradedBlocks(blocks, rounding, [])
    firsts = blocks.edges[:-1]
    met = np.add.reduceat(np.diff(blocks.source_runs)[:, 0], firsts)
    # The 2-norm of the errors that a unit weight causes.
    errors = rounding[order][firsts] * np.sqrt(np.maximum(met, np.diff(blocks.target_runs)[:, 0]))
    counts = np.isinf(rounding).sum(), *(count for _, count in forms)
    edges = np.searchsorted(firsts, np.cumsum(counts)).tolist()
    served = [(form, range(*ends)) for (form, _), ends in zip(forms, pairwise(edges), strict=True)]
    return _GradedBlocks(blocks, np.maximum.accumulate(errors[::-1])[::-1] / share, served)
