"""A kernel sum with fixed weights, to be evaluated at any targets."""

import itertools
import threading

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION, TopTree
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.near import direct_sum
from rbfdask._summation.plan import plan_sum
from rbfdask._summation.top_moments import TopMoments, block_moments, combine_moments
from rbfdask._summation.traversal import Targets, blocks_needed, criteria_of

# Below this many pairs, planning costs more than it saves.
_DIRECT_PAIRS = 1 << 23
# Targets are planned in shells around the data, so that a stray one far away does not use up
# the depth of the tree. Beyond the last shell they are summed directly.
_SHELLS = (0.0, 2.0**3, 2.0**10, 2.0**20)


class Field:
    """The sum of ``weights`` times the kernel over ``sources``, sorted along the curve."""

    def __init__(self, expansion: Expansion, sources: Floats, weights: Floats) -> None:
        self.expansion, self.sources, self.weights = expansion, sources, weights
        self._lock = threading.Lock()
        self._summary: tuple[TopTree, TopMoments] | None = None

    def __call__(self, targets: Floats, gradient: bool = False) -> Floats:
        """The sum at finite targets, (targets, columns, 1 or the gradient's components)."""
        dimension = self.expansion.dimension
        out = np.empty((len(targets), self.weights.shape[1], dimension if gradient else 1))
        direct = np.ones(len(targets), dtype=bool)
        if dimension <= LARGEST_TREE_DIMENSION:
            distances = np.maximum.reduce(list(np.abs(targets).T))
            for inner, outer in itertools.pairwise(_SHELLS):
                rows = np.flatnonzero((distances >= inner) & (distances < outer))
                if len(rows) * len(self.sources) > _DIRECT_PAIRS:
                    shell, order = Targets.anywhere(targets[rows])
                    out[rows[order]], direct[rows] = self._tree_sum(shell, gradient), False
        profile = self.expansion.profile
        out[direct] = direct_sum(profile, targets[direct], self.sources, self.weights, gradient)
        return out

    def _summarise(self) -> tuple[TopTree, TopMoments]:
        with self._lock:
            if self._summary is None:
                top = TopTree.build(curve_keys(self.sources), self.expansion.dimension)
                share = block_moments(self.expansion, top, 0, self.sources, self.weights)
                self._summary = top, combine_moments(top, [share])
            return self._summary

    def _tree_sum(self, targets: Targets, gradient: bool) -> Floats:
        top, moments = self._summarise()
        loaded = blocks_needed(criteria_of(self.expansion), top, targets)
        rows = top.points_of(loaded)
        plan = plan_sum(self.expansion, top, targets, loaded, self.sources[rows])
        return plan.apply(self.weights[rows], moments, gradient)
