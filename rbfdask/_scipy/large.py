"""The whole interpolant by ``fit``."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from rbfdask._base.arrays import Floats
from rbfdask._fit.fitting import check_arguments, fit_source
from rbfdask._fmm.field import Field
from rbfdask._fmm.p2p import direct_sum
from rbfdask._fmm.summary import Summary, summarise
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.frame import Frame, bounding_box
from rbfdask._model.model import Model
from rbfdask._runtime.sharing import each_run_of, on_threads
from rbfdask._scipy.direct import TOLERATED, warn_if_missed
from rbfdask._scipy.problem import ScaledProblem
from rbfdask.kernels._profile import POWER_LOG, Profile

# Users of SciPy expect more digits than ``fit`` gives by default.
_TOL = 1e-9
_SUM_ACCURACY = 1e-13


class FittedInterpolant:
    def __init__(self, problem: ScaledProblem) -> None:
        # A column that is not finite stays NaN, as in SciPy, and takes no rows from the others.
        self._is_finite = np.isfinite(problem.values).all(axis=0)
        values = np.where(self._is_finite, problem.values, 0.0)
        self._model = _fit(replace(problem, values=values), "auto")
        self.pairs_per_target = len(values)
        # The fit's own residual is that of the merged rows.
        if self._model.report.merged and (exact := problem.smoothing == 0).any():
            warn_if_missed(values, values[exact] - self._model(problem.points[exact]))

    def __call__(self, targets: Floats) -> Floats:
        return np.where(self._is_finite, self._model._surface.evaluate(targets), np.nan)


class LowDegreeInterpolant:
    """With fewer polynomials than the kernel needs, the system is not definite.

    Its solution is that of the full degree plus a few functions that are zero at the points: for
    each polynomial q that is left out, the kernel sum with coefficients q less its own interpolant.
    As much of each is added as takes the left-out polynomials away again.
    """

    def __init__(self, problem: ScaledProblem) -> None:
        points, columns = problem.points, problem.values.shape[1]
        self._is_finite, self.pairs_per_target = (
            np.isfinite(problem.values).all(axis=0),
            len(points),
        )
        full = problem.polynomials(problem.kernel.min_degree)
        basis, kept = np.linalg.qr(full(points))[0], len(problem.polynomials())
        self._sums = _KernelSums(problem, np.ascontiguousarray(basis[:, kept:]))
        images = on_threads(self._sums, points, self._sums.frame, len(points))
        images += problem.smoothing[:, None] * basis[:, kept:]
        values = np.hstack([np.where(self._is_finite, problem.values, 0.0), images])
        solver = "cg" if points.shape[1] == 1 else "auto"  # a spline's pieces have no alpha
        self._model = _fit(
            replace(problem, values=values, degree=problem.kernel.min_degree), solver
        )

        anchors = points[scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: len(full)]]
        surface = self._model._surface
        frame, (places, alphas, _) = (
            surface.record.frame,
            surface.centres.take(np.arange(surface.centres.count)),
        )
        own = direct_sum(_true_profile(problem, frame), frame(anchors), places, alphas)[:, :, 0]
        left_out = np.linalg.solve(full(anchors), surface.evaluate(anchors) - own)[kept:]
        self._shares = np.linalg.solve(left_out[:, columns:], left_out[:, :columns])

    def __call__(self, targets: Floats) -> Floats:
        fitted, images = np.hsplit(self._model._surface.evaluate(targets), [self._is_finite.size])
        return np.where(
            self._is_finite, fitted + (self._sums(targets) - images) @ self._shares, np.nan
        )


class _KernelSums:
    def __init__(self, problem: ScaledProblem, coefficients: Floats) -> None:
        (low, high), dimension = bounding_box(problem.points), problem.points.shape[1]
        self.frame = Frame.around(low, np.eye(dimension), 0 * low, high - low)
        points, self._profile = self.frame(problem.points), _true_profile(problem, self.frame)
        order, _ = sort_along_curve(points)
        weights = coefficients[order] * problem.kernel._amplitude(self.frame.unit)
        self._centres, self._summary = (
            HeldCentres(points[order], weights, np.zeros(len(order))),
            None,
        )
        if dimension <= 3:
            sizes = np.abs(weights).sum(axis=0) * self._profile.magnitude(1.0)
            self._summary = summarise(
                each_run_of(self._centres, None), self._profile, sizes, _SUM_ACCURACY
            )

    def __call__(self, targets: Floats) -> Floats:
        field = Field(
            self._profile, self._centres, self._centres.coefficients.shape[1], self._summarised
        )
        return field(self.frame(targets))[:, :, 0]

    def _summarised(self) -> Summary:
        assert self._summary
        return self._summary


def _true_profile(problem: ScaledProblem, frame: Frame) -> Profile:
    """With the polynomial that a change of unit adds to r^2 log r, which now does not cancel."""
    profile = problem.kernel._profile(problem.points.shape[1], frame.unit)
    assert isinstance(profile, Profile)
    if profile.form != POWER_LOG:
        return profile
    factor = profile.coefficients[1]
    return replace(profile, coefficients=(2 * factor * np.log(frame.unit), factor))


def _fit(problem: ScaledProblem, solver: str) -> Model:
    source, settings = check_arguments(
        problem.points,
        problem.values,
        problem.smoothing,
        kernel=problem.kernel,
        degree=problem.degree,
        tol=_TOL,
        solver=solver,
    )
    return fit_source(source, replace(settings, tolerated=TOLERATED), None, None)
