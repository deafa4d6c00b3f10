"""The whole interpolant by LU, which like SciPy's takes any degree and any flat kernel."""

import numpy as np

from rbfdask._base.arrays import Floats, column_norms
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._fmm.p2p import direct_sum
from rbfdask._local.dense import DenseSystem
from rbfdask._scipy.problem import ScaledProblem, SingularError

# A relative residual above this is warned of.
TOLERATED = 1e-6


class DirectInterpolant:
    def __init__(self, problem: ScaledProblem) -> None:
        points, values, smoothing = problem.points, problem.values, problem.smoothing
        self._points, self._polynomials = points, problem.polynomials()
        self._profile = problem.kernel._profile(points.shape[1], 1.0)
        self.pairs_per_target = len(points)
        system = DenseSystem(self._profile, points, smoothing, self._polynomials)
        if system.is_singular:
            raise SingularError("Singular matrix. Raise `epsilon`, `degree` or `smoothing`.")
        self._coefficients, self._trend = system.solve(values)
        with np.errstate(all="ignore"):
            warn_if_missed(values, values - self(points) - smoothing[:, None] * self._coefficients)

    def __call__(self, targets: Floats) -> Floats:
        sums = direct_sum(self._profile, targets, self._points, self._coefficients)[:, :, 0]
        return sums + self._polynomials(targets) @ self._trend


def warn_if_missed(values: Floats, misfit: Floats) -> None:
    with np.errstate(all="ignore"):
        sizes = np.abs(values).max(axis=0)
        spreads = column_norms((values - values.mean(axis=0)) / sizes) + 1e-6 * len(values) ** 0.5
        residuals = column_norms(misfit / sizes) / spreads
    is_judged = np.isfinite(sizes) & (sizes > 0)
    if not (residual := residuals[is_judged].max(initial=0.0)) <= TOLERATED:
        warn_of_accuracy(
            f"The interpolant misses the data by {residual:.1e} of their spread, as the system "
            "is nearly singular. Raise `epsilon` or `smoothing`, or average close points."
        )
