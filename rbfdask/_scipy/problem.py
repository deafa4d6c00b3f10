"""SciPy's arguments, checked as it checks them and put in this library's terms."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask._base.errors import InputError
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.polynomials import Polynomials, determined_polynomials, term_count
from rbfdask._geometry.runs import OneRun
from rbfdask.kernels import Gaussian, Kernel, Multiquadric, Polyharmonic

# Each as a function of epsilon times the distance.
KERNELS: dict[str, Kernel] = {
    "linear": Polyharmonic(1),
    "thin_plate_spline": Polyharmonic(2),
    "cubic": Polyharmonic(3),
    "quintic": Polyharmonic(5),
    "multiquadric": Multiquadric(1.0),
    "inverse_multiquadric": Multiquadric(1.0, -1),
    "inverse_quadratic": Multiquadric(1.0, -2),
    "gaussian": Gaussian(1.0),
}
# So many points nearly always determine the polynomials, if all do.
_SAMPLE = 4096
# What an interpolant adds to its problem, as its pickle holds it. docs/formats.md has the keys.
Solution = dict[str, Any]


class SingularError(InputError, np.linalg.LinAlgError):
    """Where SciPy raises ``LinAlgError``."""


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """The points are less their least corner and times epsilon. The values are (n, columns)."""

    points: Floats
    values: Floats
    smoothing: Floats
    kernel: Kernel
    degree: int

    @property
    def is_definite(self) -> bool:
        return self.degree >= self.kernel.min_degree and bool((self.smoothing >= 0).all())

    def polynomials(self, degree: int | None = None) -> Polynomials:
        """The polynomials that the points determine."""
        low, high = bounding_box(self.points)
        rounding = 2 * EPSILON * np.maximum(np.abs(low), np.abs(high))
        degree = self.degree if degree is None else degree
        return determined_polynomials(OneRun(self.points), degree, rounding).terms

    def check_rank(self) -> None:
        terms = term_count(self.points.shape[1], self.degree)
        sample = replace(self, points=self.points[:: 1 + len(self.points) // _SAMPLE])
        if len(sample.polynomials()) < terms and (rank := len(self.polynomials())) < terms:
            raise SingularError(
                "Singular matrix. The matrix of monomials at the points does not have full column "
                f"rank ({rank}/{terms}): they lie in a line, plane or curve. Lower `degree`, or "
                "use rbfdask.fit, which reduces the polynomial."
            )


def check_kernel(kernel: Any, epsilon: Any) -> tuple[str, float]:
    name = kernel.lower() if isinstance(kernel, str) else None
    if name not in KERNELS:
        raise InputError(f"`kernel` must be one of {', '.join(KERNELS)}, not {kernel!r}.")
    if epsilon is None and not isinstance(KERNELS[name], Polyharmonic):
        raise InputError(f"`epsilon` must be specified for the kernel {name!r}.")
    if not math.isfinite(number := 1.0 if epsilon is None else float(epsilon)):
        raise InputError(f"`epsilon` must be finite, not {epsilon!r}.")
    return name, number


def check_degree(degree: Any, kernel: str) -> int:
    least = KERNELS[kernel].min_degree
    if degree is None:
        return max(least, 0)
    if int(degree) < -1:
        raise InputError("`degree` must be at least -1.")
    if -1 < int(degree) < least:
        warnings.warn(
            f"`degree` should not be below {least} except -1 for the kernel {kernel!r}. The system "
            "may then be singular, and smoothing may act oddly.",
            UserWarning,
            stacklevel=3,
        )
    return int(degree)
