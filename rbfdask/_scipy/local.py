"""``neighbors=``: at each target, the interpolant of its nearest points."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import EPSILON, Floats, Integers, run_edges
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.polynomials import graded_exponents, term_count
from rbfdask._local.dense import DenseSystem
from rbfdask._local.kriging import Scheme, solve_at
from rbfdask._local.surroundings import Stencils
from rbfdask._scipy.problem import ScaledProblem, Solution
from rbfdask.findings import DegenerateNeighbours
from rbfdask.kernels._variation import variation

_ROWS_AT_ONCE = 1 << 18
_UNEVEN = 1e4


class LocalInterpolant:
    """Its results end in a column that says whether a neighbourhood was degenerate."""

    def __init__(self, problem: ScaledProblem, unscaled: Floats, neighbours: int) -> None:
        self.solution: Solution = {"method": "local"}
        # In the unit cube, where the local solve knows the rounding of the coordinates; and along
        # the curve, so that neighbours are close in memory.
        dimension, self._unit = unscaled.shape[1], 2.0 ** np.frexp(problem.points.max())[1]
        self._order, _ = sort_along_curve(problem.points / self._unit)
        self._problem, self._unscaled, self._neighbours = problem, unscaled, neighbours
        self.pairs_per_target = 16 * neighbours**2 + 4096
        profile = problem.kernel._profile(dimension, self._unit)
        self._scheme = Scheme(
            profile, np.eye(dimension), graded_exponents(dimension, problem.degree)
        )
        smoothing = problem.smoothing / problem.kernel._amplitude(self._unit)
        self._centres = HeldCentres(problem.points / self._unit, problem.values, smoothing).take(
            self._order
        )
        self._tree = search_tree(np.take(unscaled, self._order, axis=0))
        self._is_definite, self._has_many_smoothings = problem.is_definite, np.ptp(smoothing) > 0

    def __call__(self, targets: Floats, unscaled: Floats) -> Floats:
        out = np.empty((len(targets), self._centres.coefficients.shape[1] + 1))
        step = max(_ROWS_AT_ONCE // self._neighbours, 1)
        for start in range(0, len(targets), step):
            part = slice(start, start + step)
            out[part] = self._solve(targets[part], self._nearest(unscaled[part]))
        return out

    def _nearest(self, targets: Floats) -> Integers:
        distances, rows = self._tree.query(targets, self._neighbours + 1)
        if (is_tied := distances[:, -2] >= distances[:, -1] * (1 - 1e-12)).any():
            tree, positions = self._scipys_tree
            rows[is_tied, :-1] = positions[tree.query(targets[is_tied], range(1, rows.shape[1]))[1]]
        return np.sort(rows[:, :-1], axis=1)

    @cached_property
    def _scipys_tree(self) -> tuple[KDTree, Integers]:
        """Build SciPy's slower tree, as on a lattice ties must fall as they do in SciPy."""
        return KDTree(self._unscaled), np.argsort(self._order)

    def _solve(self, targets: Floats, rows: Integers) -> Floats:
        labels = np.append(0, np.cumsum((rows[1:] != rows[:-1]).any(axis=1)))
        edges, out = run_edges(labels), np.zeros((len(targets), self._problem.values.shape[1] + 1))
        rows, is_open = rows[edges[:-1]], np.ones(len(targets), dtype=bool)
        if self._is_definite:
            stencils = Stencils(
                np.arange(len(edges)) * self._neighbours, 0 * edges[1:], rows.ravel()
            )
            found = solve_at(self._scheme, self._centres, stencils, targets / self._unit, edges)
            out[:, :-1], is_open = found.values, found.is_degenerate
            is_open |= self._is_uneven(rows)[labels]
        for group in np.unique(labels[is_open]):
            part = slice(edges[group], edges[group + 1])
            out[part, :-1], out[part, -1] = self._solve_carefully(
                self._order[rows[group]], targets[part]
            )
        return out

    def _is_uneven(self, rows: Integers) -> np.ndarray:
        """A pivot of far more smoothing than the rest would swamp them in the fast solve."""
        if not self._has_many_smoothings:
            return np.zeros(len(rows), dtype=bool)
        smoothing, points = self._centres.smoothing[rows], self._centres.points[rows]
        squares = np.ptp(points, axis=1).max(axis=1) ** 2
        usual = smoothing.min(axis=1) + variation(self._scheme.profile, squares)
        return smoothing.max(axis=1) > _UNEVEN * usual

    def _solve_carefully(self, rows: Integers, targets: Floats) -> tuple[Floats, bool]:
        """Solve by LU, with repeats merged and only the polynomials that are determined."""
        problem = self._problem
        points, values, smoothing = (
            problem.points[rows],
            problem.values[rows],
            problem.smoothing[rows],
        )
        keys = np.column_stack([points, np.where(smoothing == 0, -1, np.arange(len(rows)))])
        _, first, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        means = np.zeros((len(first), values.shape[1]))
        np.add.at(means, labels, values / np.bincount(labels)[labels, None])
        points, smoothing = points[first], smoothing[first]
        polynomials = replace(problem, points=points).polynomials()
        is_reduced = len(polynomials) < term_count(points.shape[1], problem.degree)
        profile = problem.kernel._profile(points.shape[1], 1.0)
        system = DenseSystem(profile, points, smoothing, polynomials)
        if is_singular := system.is_singular:
            shift = len(rows) * EPSILON * (np.abs(profile.between(points, points)).max() or 1.0)
            system = DenseSystem(profile, points, smoothing + shift, polynomials)
        coefficients, trend = system.solve(means)
        found = profile.between(targets, points) @ coefficients + polynomials(targets) @ trend
        return found, is_reduced or is_singular or len(first) < len(rows)


def warn_of_degenerate(count: int, total: int) -> None:
    if count:
        warn_of_accuracy(DegenerateNeighbours(count=count, total=total))
