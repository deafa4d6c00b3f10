"""A variance that follows the local roughness: a smooth field of squared standardised errors."""

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._geometry.nearest import search_tree

_NEIGHBOURS = 32
# Each level has this share of the sites of the one before, and so looks farther.
_LEVELS, _THINNING = 3, 8
# What a level says is shrunk toward the next, which counts as so many sites.
_PRIOR_SITES = 4.0
_TARGETS_AT_ONCE = 1 << 15


class Roughness:
    """The factor by which the variance at a place differs from the survey's mean.

    ``squares`` are those of the standardised held-out errors at the ``sites``, with a mean of
    1. Any leading part of the sites must be spread as all are.
    """

    def __init__(self, sites: Floats, squares: Floats) -> None:
        self._levels = [(search_tree(sites), squares)]
        while len(self._levels) < _LEVELS and len(sites) > _THINNING * _NEIGHBOURS:
            sites = sites[: len(sites) // _THINNING]
            sums, weights = self._sums(-1, sites)
            self._levels.append((search_tree(sites), (sums + 1e-9) / (weights + 1e-9)))

    def __call__(self, targets: Floats) -> Floats:
        """Evaluate at finite targets."""
        factors = np.ones((len(targets), self._levels[0][1].shape[1]))
        for start in range(0, len(targets), _TARGETS_AT_ONCE):
            part = slice(start, start + _TARGETS_AT_ONCE)
            for level in reversed(range(len(self._levels))):
                sums, weights = self._sums(level, targets[part])
                factors[part] = (sums + _PRIOR_SITES * factors[part]) / (weights + _PRIOR_SITES)
        return factors

    def _sums(self, level: int, targets: Floats) -> tuple[Floats, Floats]:
        """Sum the nearest sites' weighted squares, and their weights.

        The weights fall to zero at the last neighbour, so the field is continuous. In a gap all the
        neighbours are about as far, so they count little and a sparser level counts more.
        """
        tree, squares = self._levels[level]
        distances, rows = tree.query(targets, range(1, min(_NEIGHBOURS, tree.n) + 1))
        weights = 1 - (distances / np.maximum(distances[:, -1:], 1e-300)) ** 2
        return np.einsum("mk,mkc->mc", weights, squares[rows]), weights.sum(axis=1)[:, None]
