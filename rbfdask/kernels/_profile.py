"""A kernel as compiled loops see it: a function of squared distance, packed in a few floats.

One compiled routine serves every kernel. It picks the form once and then runs a short loop over a
whole buffer, so no loop is specialised, or compiled again, for a kernel.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from rbfdask._base.arrays import Floats
from rbfdask._base.compiler import compiled, inlined
from rbfdask._base.simd import (
    WIDE,
    Vector,
    full_wide,
    load_wide,
    minimum,
    sqrt,
    store,
    where_positive,
)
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
        squares = np.asarray(squared_distances, dtype=np.float64)
        buffer = np.append(squares, np.zeros(WIDE))
        _evaluate(self.packed, buffer, squares.size)
        return buffer[: squares.size].reshape(squares.shape)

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
def _evaluate(profile: Floats, buffer: Floats, count: int) -> None:
    apply_profile(profile, buffer, count)


@inlined
def apply_profile(profile: Floats, buffer: Floats, count: int) -> None:
    """Replace ``count`` squared distances, and the rest of their last wide vector.

    A pole gives zero.
    """
    form, factor, exponent = profile[_FORM], profile[_COEFFICIENTS], profile[_EXPONENT]
    stretch, shift, whole = profile[_INVERSE_SQUARED_SCALE], profile[_SHIFT], int(exponent)
    vectors = range(0, count, WIDE)
    if stretch != 1.0 or shift != 0.0:
        for i in vectors:
            store(buffer, i, shift + stretch * load_wide(buffer, i))
    if form == POWER_LOG:
        log_factor = profile[_COEFFICIENTS + 1]
        for i in vectors:
            u = load_wide(buffer, i)
            store(buffer, i, _times_power(factor + log_factor * log(u), u, whole))
    elif form == POWER and exponent - whole == 0.5:
        for i in vectors:
            u = load_wide(buffer, i)
            store(buffer, i, _times_power(factor * sqrt(u), u, whole))
    elif form == POWER:
        for i in vectors:
            u = load_wide(buffer, i)
            store(buffer, i, where_positive(u, factor * _power(u, exponent)))
    elif form == GAUSSIAN:
        for i in vectors:
            store(buffer, i, factor * exp(0.0 - load_wide(buffer, i)))
    else:
        _apply_enveloped_polynomial(profile, buffer, count)


@inlined
def _apply_enveloped_polynomial(profile: Floats, buffer: Floats, count: int) -> None:
    compact, pole, exponent = profile[_FORM] == COMPACT, profile[_POLE], int(profile[_EXPONENT])
    # Beyond this limit the envelope is zero, and the polynomial must not overflow.
    limit = 1.0 if compact else 701.0
    for i in range(0, count, WIDE):
        store(buffer, i, minimum(sqrt(load_wide(buffer, i)), limit))
    for i in range(0, count, WIDE):
        z = load_wide(buffer, i)
        value = full_wide(profile[len(profile) - 1])
        for position in range(len(profile) - 2, _COEFFICIENTS - 1, -1):
            value = value * z + profile[position]
        if pole:
            value = where_positive(z, value / z)
        store(
            buffer, i, _times_power(value, 1.0 - z, exponent) if compact else value * exp(0.0 - z)
        )


@inlined
def _power(u: Vector, exponent: float) -> Vector:
    if exponent == -0.5:
        return 1.0 / sqrt(u)
    if exponent == -1.0:
        return 1.0 / u
    return exp(exponent * log(u))


@inlined
def _times_power(value: Vector, base: Vector, exponent: int) -> Vector:
    if exponent == 1:
        return value * base
    while exponent > 0:
        if exponent & 1:
            value *= base
        base *= base
        exponent >>= 1
    return value
