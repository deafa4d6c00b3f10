"""The whole interpolant by ``fit``."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._fit.fitting import fit_source
from rbfdask._fit.preparing import prepare_arrays
from rbfdask._fmm.field import Field
from rbfdask._fmm.p2p import direct_sum
from rbfdask._fmm.summary import Summary, summarise
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.frame import Frame, bounding_box
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._model.model import Model
from rbfdask._runtime.sharing import each_run_of, on_threads
from rbfdask._scipy.direct import TOLERATED, warn_if_missed
from rbfdask._scipy.problem import ScaledProblem, Solution
from rbfdask.kernels._profile import POWER_LOG, Profile

# Users of SciPy expect more digits than ``fit`` gives by default.
_TOL = 1e-9
_SUM_ACCURACY = 1e-13


class FittedInterpolant:
    def __init__(self, problem: ScaledProblem, solution: Solution) -> None:
        self.solution, self.pairs_per_target = solution, len(problem.points)
        self._model, self._is_finite = solution["model"], _finite_columns(problem)

    @classmethod
    def solve(cls, problem: ScaledProblem) -> "FittedInterpolant":
        values = np.where(_finite_columns(problem), problem.values, 0.0)
        model = _fit(replace(problem, values=values), "auto")
        # The fit's own residual is that of the merged rows.
        if model.report.merged and (exact := problem.smoothing == 0).any():
            warn_if_missed(values, values[exact] - model(problem.points[exact]))
        return cls(problem, {"method": "fitted", "model": model})

    def __call__(self, targets: Floats) -> Floats:
        return np.where(self._is_finite, self._model._surface.evaluate(targets), np.nan)


class LowDegreeInterpolant:
    """With fewer polynomials than the kernel needs, the system is not definite.

    Its solution is that of the full degree plus a few functions that are zero at the points: for
    each polynomial q that is left out, the kernel sum with coefficients q less its own interpolant.
    As much of each is added as takes the left-out polynomials away again.
    """

    def __init__(self, problem: ScaledProblem, solution: Solution) -> None:
        self.solution, self.pairs_per_target = solution, len(problem.points)
        self._model, self._shares = solution["model"], solution["shares"]
        self._sums = _KernelSums(problem, solution["centres"], solution["weights"])
        self._is_finite = _finite_columns(problem)

    @classmethod
    def solve(cls, problem: ScaledProblem) -> "LowDegreeInterpolant":
        points, columns, frame = problem.points, problem.values.shape[1], _frame_of(problem)
        full = problem.polynomials(problem.kernel.min_degree)
        basis, kept = np.linalg.qr(full(points))[0], len(problem.polynomials())
        order, _ = sort_along_curve(frame(points))
        centres = frame(points)[order]
        weights = np.ascontiguousarray(basis[order, kept:]) * problem.kernel._amplitude(frame.unit)
        images = on_threads(_KernelSums(problem, centres, weights), points, frame, len(points))
        images += problem.smoothing[:, None] * basis[:, kept:]
        values = np.hstack([np.where(_finite_columns(problem), problem.values, 0.0), images])
        solver = "cg" if points.shape[1] == 1 else "auto"  # a spline's pieces have no alpha
        model = _fit(replace(problem, values=values, degree=problem.kernel.min_degree), solver)

        anchors = points[scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: len(full)]]
        surface, fitted_frame = model._surface, model._record.frame
        places, alphas, _ = surface.centres.take(np.arange(surface.centres.count))
        profile = _true_profile(problem, fitted_frame)
        own = direct_sum(profile, fitted_frame(anchors), places, alphas)[:, :, 0]
        left_out = np.linalg.solve(full(anchors), surface.evaluate(anchors) - own)[kept:]
        shares = np.linalg.solve(left_out[:, columns:], left_out[:, :columns])
        solution = {"model": model, "shares": shares, "centres": centres, "weights": weights}
        return cls(problem, {"method": "low_degree"} | solution)

    def __call__(self, targets: Floats) -> Floats:
        fitted, images = np.hsplit(self._model._surface.evaluate(targets), [self._is_finite.size])
        return np.where(
            self._is_finite, fitted + (self._sums(targets) - images) @ self._shares, np.nan
        )


class _KernelSums:
    """A kernel sum over ``centres`` that are in the problem's frame, sorted along the curve."""

    def __init__(self, problem: ScaledProblem, centres: Floats, weights: Floats) -> None:
        self._frame = _frame_of(problem)
        self._profile = _true_profile(problem, self._frame)
        self._centres, self._summary = HeldCentres(centres, weights, np.zeros(len(centres))), None
        if centres.shape[1] <= LARGEST_TREE_DIMENSION:
            sizes = np.abs(weights).sum(axis=0) * self._profile.magnitude(1.0)
            each_run = each_run_of(self._centres, None)
            self._summary = summarise(each_run, self._profile, sizes, _SUM_ACCURACY)

    def __call__(self, targets: Floats) -> Floats:
        columns = self._centres.coefficients.shape[1]
        field = Field(self._profile, self._centres, columns, self._summarised)
        return field(self._frame(targets))[:, :, 0]

    def _summarised(self) -> Summary:
        assert self._summary
        return self._summary


def _finite_columns(problem: ScaledProblem) -> Booleans:
    """A column that is not finite stays NaN, as in SciPy, and takes no rows from the others."""
    return np.asarray(np.isfinite(problem.values).all(axis=0))


def _frame_of(problem: ScaledProblem) -> Frame:
    low, high = bounding_box(problem.points)
    return Frame.around(low, np.eye(len(low)), 0 * low, high - low)


def _true_profile(problem: ScaledProblem, frame: Frame) -> Profile:
    """Keep the polynomial that a change of unit adds to r^2 log r, as here it does not cancel."""
    profile = problem.kernel._profile(problem.points.shape[1], frame.unit)
    assert isinstance(profile, Profile)
    if profile.form != POWER_LOG:
        return profile
    factor = profile.coefficients[1]
    return replace(profile, coefficients=(2 * factor * np.log(frame.unit), factor))


def _fit(problem: ScaledProblem, solver: str) -> Model:
    source, settings = prepare_arrays(
        problem.points,
        problem.values,
        smoothing=problem.smoothing,
        kernel=problem.kernel,
        degree=problem.degree,
        tol=_TOL,
        solver=solver,
    )
    return fit_source(source, replace(settings, tolerated=TOLERATED), None, None)
