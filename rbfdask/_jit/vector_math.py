"""The logarithm, the exponential and the cosine of a vector, each to nearly its last place."""

import math

from rbfdask._jit.compiler import inlined
from rbfdask._jit.simd import (
    Vector,
    exponent,
    mantissa,
    maximum,
    minimum,
    power_of_two,
    where_positive,
)

_LN2 = math.log(2.0)
# ln 2 in two parts, the first so short that its product with any exponent is exact.
_LN2_HEAD = 0.693145751953125
_LN2_TAIL = 1.4286068203094173e-06
# Adding this and taking it off again rounds a small float to a whole number.
_ROUNDER = 1.5 * 2.0**52

# log m is 2 atanh(s) for s = (m - 1) / (m + 1). These give 2 atanh(s) / s in powers of s^2,
# highest first: a Chebyshev fit over the mantissas, with the constant term kept exact.
_ATANH_SERIES = (
    0.14616449685043406,
    0.15331721600556042,
    0.18182889125261723,
    0.2222221113479508,
    0.28571428625975487,
    0.39999999999899505,
    0.666666666666667,
    2.0,
)
# Likewise, to single precision.
_SHORT_ATANH_SERIES = (0.29579949, 0.39988781, 0.66666685, 2.0)
# (exp(r) - 1 - r) / r^2 in powers of r, highest first: a Chebyshev fit within half of ln 2.
_EXP_SERIES = (
    2.510038549551032e-08,
    2.7620088445409746e-07,
    2.7557268459997064e-06,
    2.4801521295954376e-05,
    0.00019841269863053618,
    0.0013888888917213717,
    0.008333333333330062,
    0.04166666666662413,
    0.16666666666666669,
    0.5000000000000001,
)
# cos(2 pi t) in powers of t^2, highest first: Taylor's series, which suffices within half a turn.
_COS_SERIES = tuple((-4 * math.pi**2) ** k / math.factorial(2 * k) for k in range(13, -1, -1))


@inlined
def log(x: Vector) -> Vector:
    """Take the logarithm of positive floats. Zero gives about -709, so ``x * log(x)`` is zero."""
    whole, s = reduce_for_log(x)
    return whole + s * log_series(s * s)


@inlined
def reduce_for_log(x: Vector) -> tuple[Vector, Vector]:
    """Return ``whole`` and ``s``, such that the logarithm is ``whole + s * log_series(s * s)``."""
    m = mantissa(x)
    return exponent(x) * _LN2, (m - 1.0) / (m + 1.0)


@inlined
def log_series(square: Vector) -> Vector:
    series = _ATANH_SERIES[0] * square + _ATANH_SERIES[1]
    for k in range(2, len(_ATANH_SERIES)):
        series = series * square + _ATANH_SERIES[k]
    return series


@inlined
def short_log_series(square: Vector) -> Vector:
    a, b, c, d = _SHORT_ATANH_SERIES
    return ((a * square + b) * square + c) * square + d


@inlined
def exp(x: Vector) -> Vector:
    """Take the exponential. It is zero below -700, so that no subnormal number slows a sum."""
    return decay(minimum(maximum(0.0 - x, -709.0), 701.0))


@inlined
def decay(z: Vector) -> Vector:
    """Take ``exp(-z)``, for z between -709 and 701."""
    power = (z * (-1.0 / _LN2) + _ROUNDER) - _ROUNDER
    remainder = (power * -_LN2_HEAD - z) - power * _LN2_TAIL
    # The odd and the even terms are two short chains, which the processor overlaps.
    square = remainder * remainder
    odd, even = _EXP_SERIES[0] * square + _EXP_SERIES[2], _EXP_SERIES[1] * square + _EXP_SERIES[3]
    for k in range(4, len(_EXP_SERIES), 2):
        odd, even = odd * square + _EXP_SERIES[k], even * square + _EXP_SERIES[k + 1]
    series = ((odd * remainder + even) * square + remainder) + 1.0
    return where_positive(700.0 - z, series * power_of_two(power))


@inlined
def cos_of_turns(turns: Vector) -> Vector:
    part = turns - ((turns + _ROUNDER) - _ROUNDER)
    square = part * part
    series = _COS_SERIES[0] * square + _COS_SERIES[1]
    for k in range(2, len(_COS_SERIES)):
        series = series * square + _COS_SERIES[k]
    return series
