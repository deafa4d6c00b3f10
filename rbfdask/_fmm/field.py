"""A kernel sum with fixed coefficients, to be evaluated at any targets in bounded memory."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._fmm.hermite import direct_hermite_sum, of_order
from rbfdask._fmm.p2p import direct_sum
from rbfdask._fmm.plan import plan_sum
from rbfdask._fmm.summary import Summary
from rbfdask._fmm.traversal import Targets, blocks_needed, criteria_of
from rbfdask._geometry.centres import CENTRES_AT_ONCE, Centres, read_run, runs_of
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._jit import twins
from rbfdask.kernels._composite import AnyProfile

# Below this many pairs, by dimension, planning costs more than it saves.
_DIRECT_PAIRS = {1: 1 << 23, 2: 1 << 25, 3: 1 << 27}
# Targets are planned in shells around the data, so that a stray one far away does not use up
# the depth of the tree. Beyond the last shell they are summed directly.
_SHELLS = (0.0, 2.0**3, 2.0**10, 2.0**20)
_PATIENCE = 3


class Field(NamedTuple):
    """A kernel sum to evaluate. It calls ``summary`` only if there are enough targets for FMM."""

    profile: AnyProfile
    centres: Centres
    columns: int
    summary: Callable[[], Summary]
    has_dipoles: bool = False

    def __call__(self, targets: Floats, order: int = 0) -> Floats:
        """Evaluate derivatives of this order at finite targets: (targets, columns, components)."""
        dimension = targets.shape[1]
        out = np.zeros((len(targets), self.columns, len(derivative_axes(dimension, order))))
        direct = np.ones(len(targets), dtype=bool)
        if dimension <= LARGEST_TREE_DIMENSION and not twins.is_on():
            distances = np.maximum.reduce(list(np.abs(targets).T))
            for inner, outer in itertools.pairwise(_SHELLS):
                rows = np.flatnonzero((distances >= inner) & (distances < outer))
                if len(rows) * self.centres.count > _DIRECT_PAIRS[dimension]:
                    if len(rows) == len(targets):
                        return self._tree_sum(targets, order)
                    out[rows], direct[rows] = self._tree_sum(targets[rows], order), False
        rest = targets.compress(direct, axis=0)
        own = slice(None) if len(rest) == len(targets) else direct
        for run in runs_of(self.centres) if len(rest) else ():
            points, coefficients, _ = read_run(self.centres, run)
            if self.has_dipoles:
                sums = direct_hermite_sum(self.profile, rest, points, coefficients)
                out[own] += of_order(sums, order)
            else:
                out[own] += direct_sum(self.profile, rest, points, coefficients, order)
        return out

    def _tree_sum(self, points: Floats, order: int, above: tuple[int, ...] = ()) -> Floats:
        """Sum by the FMM, splitting the targets if they need too many centres at once.

        ``above`` has the number of centres that were needed before each earlier split.
        """
        expansion, top, multipoles = self.summary()
        targets, sorting = Targets.anywhere(points)
        loaded = blocks_needed(criteria_of(expansion), top, targets)
        needed = int(np.diff(top.block_edges) @ loaded)
        # Splitting may not help: under a wide compact kernel, each target needs all the centres.
        is_futile = len(above) >= _PATIENCE and needed > 0.75 * above[-_PATIENCE]
        if needed > CENTRES_AT_ONCE and len(points) > 1 and not is_futile:
            # Runs of the curve are compact, and so each needs only its own part of the centres.
            parts = np.array_split(targets.points, min(needed // CENTRES_AT_ONCE + 1, len(points)))
            sums = np.concatenate([self._tree_sum(p, order, (*above, needed)) for p in parts])
        else:
            near = self.centres.take(top.points_of(loaded))
            plan = plan_sum(expansion, top, targets, loaded, near.points)
            sums = plan.apply(near.coefficients, multipoles, order)
        out = np.empty_like(sums)
        out[sorting] = sums
        return out
