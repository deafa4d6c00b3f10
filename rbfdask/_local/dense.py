"""The whole system of a small problem, polynomials included, by LU with pivoting."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import lapack

from rbfdask._base.arrays import EPSILON, Booleans, Floats, column_dots
from rbfdask.kernels._composite import AnyProfile

_ROWS_AT_ONCE = 512
# A squared power function is clear of rounding if it is so many times that.
_CLEAR = 1e9


def needed_points(orthonormal_terms: Floats) -> Booleans:
    """Mark the points without which the polynomial would not be determined."""
    return (orthonormal_terms**2).sum(axis=1) > 1 - 1e-10


class DenseSystem:
    """An LU factorisation of the whole system, which need not be definite."""

    def __init__(
        self,
        profile: AnyProfile,
        points: Floats,
        smoothing: Floats,
        polynomials: Callable[[Floats], Floats],
    ) -> None:
        self._profile, self._points, self._smoothing = profile, points, smoothing
        self._polynomials = polynomials
        count, terms = len(points), polynomials(points)
        matrix = np.zeros((count + terms.shape[1],) * 2)
        for start in range(0, count, _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, count))
            matrix[rows, :count] = profile.between(points[rows], points)
        # Pivoting needs the polynomials to be about as large as the kernel.
        self._size = max(float(matrix.max()), -float(matrix.min())) or 1.0
        matrix[np.diag_indices(count)] += smoothing
        matrix[:count, count:], matrix[count:, :count] = self._size * terms, self._size * terms.T
        *self._factors, zero_pivot = lapack.dgetrf(matrix.T, overwrite_a=True)
        self.is_singular = zero_pivot != 0

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients of the kernel, and those of the polynomials."""
        count = len(values)
        solution = self._solve(np.pad(values, [(0, len(self._factors[1]) - count), (0, 0)]))
        return np.ascontiguousarray(solution[:count]), self._size * solution[count:]

    def power_squares(self, targets: Floats, space: AnyProfile) -> tuple[Floats, Floats]:
        """Return the squared power function on this space, and the size of its rounding."""
        points, at_zero = self._points, float(space(0.0))
        is_own, count = space == self._profile, len(points)
        matrix = cache(lambda: space.between(points, points))
        size = max(self._size if is_own else float(np.abs(matrix()).max()), abs(at_zero))
        squares, roundings = np.empty(len(targets)), np.empty(len(targets))
        for start in range(0, len(targets), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            own = self._profile.between(targets[part], points)
            right = np.hstack([own, self._size * self._polynomials(targets[part])]).T
            solution = self._solve(right)
            weights = solution[:count]
            across = (own if is_own else space.between(targets[part], points)).T
            largest = np.maximum(np.abs(across).max(axis=0), size)
            roundings[part] = EPSILON * largest * (1 + column_dots(weights, weights))
            # This takes half the work of the quadratic form, but the solve's rounding enters it.
            squares[part] = at_zero - column_dots(right, solution)
            rest = np.flatnonzero(~(is_own & (squares[part] > _CLEAR * roundings[part])))
            if len(rest):
                weights, across = weights[:, rest], across[:, rest]
                images = matrix() @ weights + self._smoothing[:, None] * weights
                squares[start + rest] = at_zero + column_dots(weights, images - 2 * across)
        return squares, roundings

    def variances_of_sums(self, nodes: Floats, weights: Floats) -> Floats:
        """Return the squared power function of each weighted sum of values: (sums, columns).

        The nodes are (sums, q, d), and the weights (sums, q, columns).
        """
        flat, (sums, size, columns) = nodes.reshape(-1, nodes.shape[2]), weights.shape
        tables = self._profile.between(flat, self._points), self._size * self._polynomials(flat)
        right = np.concatenate(
            [weights.mT @ table.reshape(sums, size, table.shape[1]) for table in tables], axis=2
        )
        right = right.reshape(sums * columns, -1).T
        own = (weights * (self._profile.at(nodes[:, :, None] - nodes[:, None]) @ weights)).sum(1)
        return own - column_dots(right, self._solve(right)).reshape(sums, columns)

    def left_out_errors(self, values: Floats) -> Floats | None:
        """Return the leave-one-out errors, or None if rounding would spoil them.

        They are zero at the ``needed_points``.
        """
        count, points = len(values), self._points
        inverse = self._solve(np.eye(len(self._factors[1]), count))
        matrix = self._profile.between(points, points) + np.diag(self._smoothing)
        rows = np.vstack([matrix, self._size * self._polynomials(points).T])
        # Where the polynomial depends on a point, this is zero but for rounding.
        is_needed = needed_points(np.linalg.qr(self._polynomials(points))[0])
        diagonal = np.where(is_needed, np.inf, inverse.diagonal())
        if not (np.abs(column_dots(rows, inverse) - 1).max() < 1e-4 and (diagonal > 0).all()):
            return None
        return self.solve(values)[0] / diagonal[:, None]

    def _solve(self, right: Floats) -> Floats:
        # SciPy shifts the pivots in place during a call, so threads cannot share them.
        return lapack.dgetrs(self._factors[0], self._factors[1].copy(), right)[0]
