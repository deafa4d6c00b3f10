"""The whole interpolant by LU, which like SciPy's takes any degree and any flat kernel."""

from dataclasses import asdict

import numpy as np

from rbfdask._base.arrays import Floats, column_norms
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._fmm.p2p import direct_sum
from rbfdask._geometry.polynomials import Polynomials
from rbfdask._local.dense import DenseSystem
from rbfdask._scipy.problem import ScaledProblem, SingularError, Solution
from rbfdask.findings import DataMissed

# A relative residual above this is warned of.
TOLERATED = 1e-6


class DirectInterpolant:
    def __init__(self, problem: ScaledProblem, solution: Solution) -> None:
        self.solution, self.pairs_per_target = solution, len(problem.points)
        self._points, self._polynomials = problem.points, Polynomials(**solution["polynomials"])
        self._profile = problem.kernel._profile(problem.points.shape[1], 1.0)

    @classmethod
    def solve(cls, problem: ScaledProblem) -> "DirectInterpolant":
        points, values, smoothing = problem.points, problem.values, problem.smoothing
        polynomials, profile = problem.polynomials(), problem.kernel._profile(points.shape[1], 1.0)
        system = DenseSystem(profile, points, smoothing, polynomials)
        if system.is_singular:
            raise SingularError("Singular matrix. Raise `epsilon`, `degree` or `smoothing`.")
        coefficients, trend = system.solve(values)
        solution = {
            "coefficients": coefficients,
            "trend": trend,
            "polynomials": asdict(polynomials),
        }
        interpolant = cls(problem, {"method": "direct"} | solution)
        with np.errstate(all="ignore"):
            warn_if_missed(values, values - interpolant(points) - smoothing[:, None] * coefficients)
        return interpolant

    def __call__(self, targets: Floats) -> Floats:
        coefficients, trend = self.solution["coefficients"], self.solution["trend"]
        sums = direct_sum(self._profile, targets, self._points, coefficients)[:, :, 0]
        return sums + self._polynomials(targets) @ trend


def warn_if_missed(values: Floats, misfit: Floats) -> None:
    with np.errstate(all="ignore"):
        sizes = np.abs(values).max(axis=0)
        spreads = column_norms((values - values.mean(axis=0)) / sizes) + 1e-6 * len(values) ** 0.5
        residuals = column_norms(misfit / sizes) / spreads
    is_judged = np.isfinite(sizes) & (sizes > 0)
    if not (residual := residuals[is_judged].max(initial=0.0)) <= TOLERATED:
        warn_of_accuracy(DataMissed(residual=residual))
