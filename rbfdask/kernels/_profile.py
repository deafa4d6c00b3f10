"""A kernel as compiled loops see it: a function of squared distance, packed in a few floats.

One compiled routine serves every kernel. It picks the form once and then runs a vectorised
loop over a whole buffer, so no loop is specialised, or compiled again, for a kernel.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from rbfdask._base.arrays import Floats
from rbfdask._base.compiler import compiled
from rbfdask.kernels._vector_math import exp, log

# With u = shift + (r / scale)^2, z = sqrt(u), e the exponent and c the coefficients:
POWER = 0  # c0 u^e
POWER_LOG = 1  # u^e (c0 + c1 log u), for a whole e
GAUSSIAN = 2  # c0 exp(-u)
EXPONENTIAL = 3  # exp(-z) c(z) / z^pole
COMPACT = 4  # max(1 - z, 0)^e c(z) / z^pole

_FORM, _INVERSE_SQUARED_SCALE, _SHIFT, _EXPONENT, _POLE, _COEFFICIENTS = range(6)


@dataclass(frozen=True)
class Profile:
    form: int
    coefficients: tuple[float, ...]
    exponent: float = 0.0
    scale: float = 1.0
    shift: float = 0.0
    pole: bool = False

    @property
    def packed(self) -> Floats:
        """The argument that ``apply_profile`` takes."""
        head = [self.form, self.scale**-2, self.shift, self.exponent, self.pole]
        return np.array([*head, *self.coefficients], dtype=np.float64)

    @property
    def support(self) -> float:
        """The distance from which on the kernel is zero. It is not analytic there."""
        return self.scale if self.form == COMPACT else math.inf

    def __call__(self, squared_distances: ArrayLike) -> Floats:
        squares = np.array(squared_distances, dtype=np.float64, order="C")
        result = np.empty_like(squares)
        apply_profile(self.packed, squares.reshape(-1), result.reshape(-1), squares.size)
        return result

    def magnitude(self, diameter: float) -> float:
        """The largest absolute value between points at most ``diameter`` apart."""
        return float(np.abs(self(np.linspace(0.0, diameter, 65) ** 2)).max())

    def slope(self) -> "Profile":
        """The profile of phi'(r) / r, which times the displacement is the gradient."""
        c, e = np.array(self.coefficients) / self.scale**2, self.exponent
        if self.form == POWER:
            return replace(self, coefficients=(2 * e * c[0],), exponent=e - 1)
        if self.form == POWER_LOG:
            terms = (2 * (e * c[0] + c[1]), 2 * e * c[1])
            return replace(self, coefficients=terms, exponent=e - 1)
        if self.form == GAUSSIAN:
            return replace(self, coefficients=(-2 * c[0],))
        if self.form == EXPONENTIAL:
            factor = polynomial.polysub(polynomial.polyder(c), c)
        else:
            factor = polynomial.polysub(polynomial.polymul([1, -1], polynomial.polyder(c)), e * c)
            e -= 1
        has_cusp = len(c) == 1  # any smoother kernel's derivative vanishes at zero
        terms = tuple(factor if has_cusp else factor[1:])
        return replace(self, coefficients=terms, exponent=e, pole=has_cusp)


@compiled
def apply_profile(profile: Floats, squares: Floats, out: Floats, count: int) -> None:
    """Fill ``out[:count]`` from squared distances, which are overwritten. A pole gives zero."""
    form, stretch, shift = profile[_FORM], profile[_INVERSE_SQUARED_SCALE], profile[_SHIFT]
    if stretch != 1.0 or shift != 0.0:
        for i in range(count):
            squares[i] = shift + stretch * squares[i]
    factor = profile[_COEFFICIENTS]
    if form == POWER:
        _power(factor, profile[_EXPONENT], squares, out, count)
    elif form == POWER_LOG:
        _power_log(factor, profile[_COEFFICIENTS + 1], int(profile[_EXPONENT]), squares, out, count)
    elif form == GAUSSIAN:
        for i in range(count):
            out[i] = factor * exp(-squares[i])
    else:
        _enveloped_polynomial(profile, squares, out, count)


@compiled
def _power(factor: float, exponent: float, u: Floats, out: Floats, count: int) -> None:
    if exponent > 0 and exponent % 1.0 == 0.5:
        for i in range(count):
            out[i] = factor * math.sqrt(u[i])
        _multiply_by_power(u, int(exponent), out, count)
    elif exponent == -0.5:
        for i in range(count):
            out[i] = factor / math.sqrt(u[i]) if u[i] > 0.0 else 0.0
    elif exponent == -1.0:
        for i in range(count):
            out[i] = factor / u[i] if u[i] > 0.0 else 0.0
    else:
        for i in range(count):
            out[i] = factor * exp(exponent * log(u[i])) if u[i] > 0.0 else 0.0


@compiled
def _power_log(
    constant: float, factor: float, exponent: int, u: Floats, out: Floats, count: int
) -> None:
    if exponent == 0:
        for i in range(count):
            out[i] = constant + factor * log(u[i])
    else:
        for i in range(count):
            out[i] = u[i] * (constant + factor * log(u[i]))
        if exponent > 1:
            _multiply_by_power(u, exponent - 1, out, count)


@compiled
def _enveloped_polynomial(profile: Floats, z: Floats, out: Floats, count: int) -> None:
    # Beyond this the envelope is zero, and the polynomial must not overflow.
    limit = 1.0 if profile[_FORM] == COMPACT else 701.0
    leading = profile[len(profile) - 1]
    for i in range(count):
        z[i] = min(math.sqrt(z[i]), limit)
        out[i] = leading
    for position in range(len(profile) - 2, _COEFFICIENTS - 1, -1):
        coefficient = profile[position]
        for i in range(count):
            out[i] = out[i] * z[i] + coefficient
    if profile[_POLE]:
        for i in range(count):
            out[i] = out[i] / z[i] if z[i] > 0.0 else 0.0
    if profile[_FORM] == COMPACT:
        for i in range(count):
            z[i] = 1.0 - z[i]
        _multiply_by_power(z, int(profile[_EXPONENT]), out, count)
    else:
        for i in range(count):
            out[i] *= exp(-z[i])


@compiled
def _multiply_by_power(base: Floats, exponent: int, out: Floats, count: int) -> None:
    for _ in range(exponent // 2):
        for i in range(count):
            out[i] *= base[i] * base[i]
    if exponent % 2:
        for i in range(count):
            out[i] *= base[i]
