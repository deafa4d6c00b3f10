"""Setting up a fit: from checked rows to the system that a solver takes."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, column_norms
from rbfdask._base.errors import AccuracyWarning, InputError
from rbfdask._base.events import Notice, emit
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.frame import Frame, bounding_box
from rbfdask._geometry.polynomials import OrthonormalPolynomials, determined_polynomials
from rbfdask._library import cleaning
from rbfdask._library.arguments import Rows
from rbfdask._solvers.system import Data, System
from rbfdask._summation.rounding import product_rounding, remote_rounding
from rbfdask.kernels import Kernel
from rbfdask.kernels._families import ScaledKernel
from rbfdask.kernels._names import describe_kernel, with_scale

_LARGEST_NUMBER = 1e150


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    kernel: Kernel
    frame: Frame
    system: System
    data: Data
    # The values are ``value_units * (data.values + polynomials @ trend)``.
    value_units: Floats
    trend: Floats
    bounds: tuple[tuple[float, float], ...]
    dropped: int
    warning: AccuracyWarning | None

    def fingerprint(self, *options: object) -> str:
        digest = hashlib.sha256(repr((self.kernel, self.bounds, self.dropped, options)).encode())
        for array in (*self.data, self.frame.matrix, self.value_units, self.trend):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def pose(rows: Rows, kernel: Kernel, degree: int, duplicates: str, matrix: Floats) -> Problem:
    given, dimension = rows.points.shape
    kept = np.flatnonzero(cleaning.finite_rows(rows.points, rows.values, rows.smoothing))
    if len(kept) < given:
        rows = cleaning.select_rows(rows, kept)
    _check_count(len(kept), given, dimension, degree)

    low, high = bounding_box(rows.points)
    _check_size("coordinates", float(np.maximum(-low, high).max()) * float(np.abs(matrix).max()))
    _check_size("values", float(np.abs(rows.values).max()))
    frame = Frame.around(rows.points, matrix)
    rows = rows._replace(points=frame(rows.points))
    extent = float(rows.points.max())
    kernel = _resolve_scale(kernel, rows.points, extent, frame.unit)
    radius = cleaning.merge_radius(kernel, extent, frame.unit)
    rows, warning = cleaning.merge_repeats(rows, radius, duplicates, kept)
    _check_count(len(rows.points), given, dimension, degree)
    order, keys = sort_along_curve(rows.points)
    rows = cleaning.select_rows(rows, order)

    rounding = 2 * rows.precision * (np.abs(frame.jacobian) @ np.maximum(-low, high))
    polynomials = _polynomials(rows.points, degree, rounding)
    value_units = np.ldexp(1.0, np.frexp(np.abs(rows.values).max(axis=0))[1])
    values, trend = _detrend(rows.values / value_units, polynomials(rows.points))
    profile = kernel._profile(dimension, frame.unit)
    return Problem(
        kernel=kernel,
        frame=frame,
        system=System(
            profile,
            polynomials,
            kernel.min_degree,
            is_analytic=kernel._cusp == math.inf,
            rounding=product_rounding(profile, rows.points),
            remote_rounding=remote_rounding(profile, rows.points),
        ),
        data=Data(rows.points, keys, values, _smoothing_in_frame(rows.smoothing, kernel, frame)),
        value_units=value_units,
        trend=trend,
        bounds=tuple(zip(low.tolist(), high.tolist(), strict=True)),
        dropped=given - len(kept),
        warning=warning,
    )


def _check_count(usable: int, given: int, dimension: int, degree: int) -> None:
    if usable == 0:
        raise InputError(
            f"All {given:,} rows have a NaN, infinite or masked entry, so none is left."
        )
    needed = _term_count(dimension, degree)
    if usable < needed:
        left = f" of {given:,} are distinct and finite" if usable < given else " were given"
        raise InputError(
            f"A polynomial of degree {degree} in {dimension}-D needs at least {needed:,} points, "
            f"and only {usable:,}{left}. Give more points, or a lower degree and a kernel that "
            "allows it."
        )


def _check_size(name: str, largest: float) -> None:
    if largest > _LARGEST_NUMBER:
        raise InputError(
            f"The {name} reach {largest:.3g}, too large to compute with. "
            "If that marks missing data, replace it with NaN."
        )


def _term_count(dimension: int, degree: int) -> int:
    return math.comb(dimension + degree, dimension) if degree >= 0 else 0


def _resolve_scale(kernel: Kernel, points: Floats, extent: float, unit: float) -> Kernel:
    if not (isinstance(kernel, ScaledKernel) and kernel.scale == "auto"):
        return kernel
    spacing = cleaning.distinct_spacing(points, cleaning.merge_radius(kernel, extent, unit))
    # Three digits, so that rounding in the coordinates does not change the kernel.
    chosen = with_scale(kernel, float(f"{kernel._spacings_per_scale * spacing * unit:.3g}"))
    emit(Notice(f"Scale chosen from the spacing of the points: {describe_kernel(chosen)}"))
    return chosen


def _polynomials(points: Floats, degree: int, rounding: Floats) -> OrthonormalPolynomials:
    polynomials = determined_polynomials(points, degree, rounding)
    kept, full = len(polynomials.terms), _term_count(points.shape[1], degree)
    if kept < full:
        emit(Notice(f"The points determine only {kept} of the polynomial's {full} terms"))
    return polynomials


def _detrend(values: Floats, polynomials: Floats) -> tuple[Floats, Floats]:
    """The values less their least-squares polynomial, and that polynomial."""
    trend = np.zeros((polynomials.shape[1], values.shape[1]))
    rounding = 4 * EPSILON * column_norms(values)
    for _ in range(2):  # the second pass takes off what a large offset left behind
        part = polynomials.T @ values
        values, trend = values - polynomials @ part, trend + part
    values[:, (column_norms(values) <= rounding) | (len(values) == len(trend))] = 0.0
    return np.ascontiguousarray(values), trend


def _smoothing_in_frame(smoothing: Floats, kernel: Kernel, frame: Frame) -> Floats:
    if not smoothing.any():
        return smoothing
    amplitude = kernel._amplitude(frame.unit)
    if not float(smoothing.max()) < _LARGEST_NUMBER * amplitude:
        raise InputError(
            f"A smoothing of {smoothing.max():g} is out of all proportion to the kernel, whose "
            f"values here are about {amplitude:g}. Use less."
        )
    return smoothing / amplitude
