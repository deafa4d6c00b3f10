"""The direct solve, for small problems.

With Q the orthonormal polynomials and S = I - QQ', the matrix S A S + c QQ' is positive definite
and takes the coefficients to S f.
"""

import math

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from rbfdask._base.arrays import EPSILON, Floats, column_norms, ratio
from rbfdask._base.events import Progress, emit
from rbfdask._solvers.system import Data, Solution, System
from rbfdask._summation.near import direct_sum

_ROWS_AT_ONCE = 256
_REFINEMENTS = 8


def solve_by_cholesky(system: System, data: Data, tol: float) -> Solution | None:
    """The solution, with its residual by direct sums; None if the matrix is singular."""
    emit(Progress("Factorising"))
    polynomials = system.polynomials(data.points)
    factor = _factorise(system, data, polynomials, shifted=False)
    if factor is None and not system.is_analytic:
        # A few close points can cost definiteness. Refinement undoes a shift of rounding's size.
        factor = _factorise(system, data, polynomials, shifted=True)
    if factor is None:
        return None

    best = _with_residual(system, data, polynomials, np.zeros_like(data.values))
    for attempt in range(_REFINEMENTS):
        solution, residual = best
        change = scipy.linalg.cho_solve((factor, True), residual, check_finite=False)
        change -= polynomials @ (polynomials.T @ change)
        refined = _with_residual(system, data, polynomials, solution.coefficients + change)
        if attempt and not refined[0].residuals.max() < solution.residuals.max():
            break
        best = refined
        if best[0].residuals.max() <= tol:
            break
    return best[0]


def _factorise(system: System, data: Data, polynomials: Floats, shifted: bool) -> Floats | None:
    count = len(data.points)
    matrix = np.empty((count, count))
    for start in range(0, count, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        matrix[rows] = system.profile(cdist(data.points[rows], data.points, "sqeuclidean"))
    size = system.profile.magnitude(math.sqrt(system.dimension))
    matrix.flat[:: count + 1] += data.smoothing + (count * size * EPSILON if shifted else 0.0)
    lower = matrix.T  # the same matrix in Fortran's order, which LAPACK can overwrite
    if polynomials.size:
        images = matrix @ polynomials
        size += float(np.median(data.smoothing))
        images -= polynomials @ (polynomials.T @ images + size * np.eye(images.shape[1])) / 2
        lower = scipy.linalg.blas.dsyr2k(
            -1.0, polynomials, images, beta=1.0, c=lower, lower=True, overwrite_c=True
        )
    factor, failed_at = scipy.linalg.lapack.dpotrf(lower, lower=True, overwrite_a=True, clean=False)
    return None if failed_at else factor


def _with_residual(
    system: System, data: Data, polynomials: Floats, coefficients: Floats
) -> tuple[Solution, Floats]:
    coefficients = np.ascontiguousarray(coefficients)
    residual = data.values - data.smoothing[:, None] * coefficients
    if coefficients.any():
        residual -= direct_sum(system.profile, data.points, data.points, coefficients)[:, :, 0]
    trend = polynomials.T @ residual
    residual -= polynomials @ trend
    residuals = np.nan_to_num(ratio(column_norms(residual), data.norms), nan=math.inf)
    return Solution(coefficients, trend, residuals, iterations=0, converged=True), residual
