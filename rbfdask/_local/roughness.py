"""A variance that follows the local roughness: a smooth field of squared standardised errors."""

import math

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.nearest import query, search_tree
from rbfdask._jit import twins
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import (
    NARROW,
    aligned_zeros,
    full_narrow,
    load_narrow,
    maximum,
    store,
    total,
    where_positive,
)

_NEIGHBOURS = 32
# Each level has this share of the sites of the one before, and so looks farther.
_LEVELS, _THINNING = 3, 8
# What a level says is shrunk toward the next, which counts as so many sites.
_PRIOR_SITES = 4.0
_TARGETS_AT_ONCE = 1 << 15
# Of many targets, runs of these lengths try in turn to share one search for so many candidates.
_MANY_TARGETS, _RUNS, _CANDIDATES = 1 << 14, (64, 8), 64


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
        factors = np.empty((len(targets), self._levels[0][1].shape[1]))
        shares = len(targets) >= _MANY_TARGETS and not twins.is_on()
        order = sort_along_curve(targets)[0] if shares else np.arange(len(targets))
        for rows in np.split(order, range(_TARGETS_AT_ONCE, len(order), _TARGETS_AT_ONCE)):
            own, found = np.take(targets, rows, axis=0), np.ones(1)
            for level in reversed(range(len(self._levels))):
                sums, weights = (self._shared_sums if shares else self._sums)(level, own)
                found = (sums + _PRIOR_SITES * found) / (weights + _PRIOR_SITES)
            factors[rows] = found
        return factors

    def _shared_sums(
        self, level: int, targets: Floats, runs: tuple[int, ...] = _RUNS
    ) -> tuple[Floats, Floats]:
        """Return the same as ``_sums``, sooner for targets that lie close together in turn."""
        if not runs:
            return self._sums(level, targets)
        (tree, squares), starts = self._levels[level], np.arange(0, len(targets), runs[0])
        centres = np.add.reduceat(targets, starts) / np.diff(starts, append=len(targets))[:, None]
        sums, weights = np.empty((len(targets), squares.shape[1])), np.empty((len(targets), 1))
        distances, rows = query(tree, centres, _CANDIDATES)
        around = centres, distances, rows, min(_NEIGHBOURS, tree.n)
        sites, squares = map(np.ascontiguousarray, (tree.data, squares))
        _sum_candidates(sites, squares, *around, targets, runs[0], sums, weights)
        if len(rest := np.flatnonzero(np.isnan(weights))):
            sums[rest], weights[rest] = self._shared_sums(level, targets[rest], runs[1:])
        return sums, weights

    def _sums(self, level: int, targets: Floats) -> tuple[Floats, Floats]:
        """Sum the nearest sites' weighted squares, and their weights.

        The weights fall to zero at the last neighbour, so the field is continuous. In a gap all the
        neighbours are about as far, so they count little and a sparser level counts more.
        """
        tree, squares = self._levels[level]
        distances, rows = query(tree, targets, min(_NEIGHBOURS, tree.n))
        weights = 1 - (distances / np.maximum(distances[:, -1:], 1e-300)) ** 2
        return np.einsum("mk,mkc->mc", weights, squares[rows]), weights.sum(axis=1)[:, None]


@compiled
def _sum_candidates(
    sites: Floats,
    squares: Floats,
    centres: Floats,
    distances: Floats,
    rows: Integers,
    neighbours: int,
    targets: Floats,
    run: int,
    sums: Floats,
    weights: Floats,
) -> None:
    """Sum over each target's neighbours. Where a run's candidates may lack one, weigh NaN."""
    dimension, columns = sites.shape[1], squares.shape[1]
    table, own = aligned_zeros(dimension + columns, _CANDIDATES), aligned_zeros(1, _CANDIDATES)[0]
    lanes, last = np.empty(NARROW), np.empty(dimension)
    for group in range(len(centres)):
        for j in range(_CANDIDATES):
            row = rows[group, j]
            for axis in range(dimension):
                table[axis, j] = sites[row, axis] if row < len(sites) else 1e150
            for column in range(columns):
                table[dimension + column, j] = squares[min(row, len(sites) - 1), column]
        for axis in range(dimension):
            last[axis] = centres[group, axis]
        radius = distances[group, neighbours - 1]
        for target in range(group * run, min((group + 1) * run, len(targets))):
            step = offset = 0.0
            for axis in range(dimension):
                step += (targets[target, axis] - last[axis]) ** 2
                offset += (targets[target, axis] - centres[group, axis]) ** 2
                last[axis] = targets[target, axis]
            for j in range(0, _CANDIDATES, NARROW):
                square = full_narrow(0.0)
                for axis in range(dimension):
                    across = last[axis] - load_narrow(table, (axis, j))
                    square += across * across
                store(own, j, square)
            # The last neighbour's distance changes by no more than the step from the last target.
            count, limit = _below(own, ((radius + math.sqrt(step)) * (1 + 1e-9)) ** 2, lanes)
            while count > neighbours:
                count, nearer = _below(own, limit, lanes)
                limit = nearer if count >= neighbours else limit
            radius = math.sqrt(limit)
            if not (limit > 0 and radius + math.sqrt(offset) < distances[group, -1] * (1 - 1e-9)):
                weights[target, 0] = math.nan
                continue
            summed = full_narrow(0.0)
            for j in range(0, _CANDIDATES, NARROW):
                weight = maximum(1.0 - load_narrow(own, j) * (1 / limit), 0.0)
                store(own, j, weight)
                summed += weight
            weights[target, 0] = total(summed)
            for column in range(columns):
                summed = full_narrow(0.0)
                for j in range(0, _CANDIDATES, NARROW):
                    summed += load_narrow(own, j) * load_narrow(table, (dimension + column, j))
                sums[target, column] = total(summed)


@inlined
def _below(squares: Floats, limit: float, lanes: Floats) -> tuple[float, float]:
    """Count the candidates' squares that are below the limit, and find the greatest of those."""
    counts = greatest = full_narrow(0.0)
    for j in range(0, _CANDIDATES, NARROW):
        own = load_narrow(squares, j)
        counts += where_positive(limit - own, 1.0)
        greatest = maximum(greatest, where_positive(limit - own, own))
    store(lanes, 0, greatest)
    most = 0.0
    for lane in range(NARROW):
        most = max(most, lanes[lane])
    return total(counts), most
