"""Logarithm and exponential from a float's bits, as Numba does not vectorise libm's.

Both are within two units in the last place.
"""

import math

import numpy as np

from rbfdask._base.compiler import inlined

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LN2 = math.log(2.0)
# ln 2 in two parts, the first so short that its product with any exponent is exact.
_LN2_HEAD = 0.693145751953125
_LN2_TAIL = 1.4286068203094173e-06
# Adding this leaves a small float's nearest integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS

_ATANH_SERIES = tuple(2.0 / (2 * k + 1) for k in range(9, -1, -1))
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))


@inlined
def log(x: float) -> float:
    """The logarithm of a positive float. Zero gives about -709, so ``x * log(x)`` is 0 there."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    series = _ATANH_SERIES[0]
    for k in range(1, len(_ATANH_SERIES)):
        series = series * square + _ATANH_SERIES[k]
    return np.int32(exponent) * _LN2 + s * series


@inlined
def exp(x: float) -> float:
    """The exponential, flushed to zero below -700 so that no subnormal slows a sum."""
    bounded = min(max(x, -700.0), 709.0)
    rounded = bounded * (1.0 / _LN2) + _ROUNDER
    exponent = rounded - _ROUNDER
    remainder = bounded - exponent * _LN2_HEAD - exponent * _LN2_TAIL
    series = _EXP_SERIES[0]
    for k in range(1, len(_EXP_SERIES)):
        series = series * remainder + _EXP_SERIES[k]
    power_bits = (np.float64(rounded).view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS
    result = series * np.int64(power_bits).view(np.float64)
    return result if x >= -700.0 else 0.0
