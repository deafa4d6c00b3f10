"""Exponential kernels between near boxes as polynomials in the distance, which sum more quickly."""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._profile import COMPACT, EXPONENTIAL, Profile

# A series serves out to so many scales, for which so many of Taylor's terms suffice.
_SERIES_REACH, _TAYLORS_TERMS = 8.0, 56
# An exponential takes about as long as so many terms of a polynomial.
_TERMS_FOR_AN_EXPONENTIAL = 14
# Taylor's terms are kept as they are up to this power, or the cusp's if that is higher.
_LEAST_KEPT = 2


def taylor_series(profile: Profile, reach: float) -> Floats | None:
    """Return an exponential kernel's series in powers of r / reach, if it serves so far."""
    terms = profile, *profile.shorter
    if reach > _SERIES_REACH * terms[-1].scale or any(each.pole for each in terms):
        return None
    orders, series = np.arange(_TAYLORS_TERMS), np.zeros(_TAYLORS_TERMS)
    exponential = np.array([(-1) ** k / math.factorial(k) for k in range(_TAYLORS_TERMS)])
    for each in terms:
        with np.errstate(under="ignore"):
            powers = (reach / each.scale) ** orders
            series += np.convolve(exponential, each.coefficients)[orders] * powers
    return series


def is_long_for_series(profile: AnyProfile, reach: float) -> bool:
    """Tell whether an exponential kernel's series to this reach has many terms, or fails."""
    if not (isinstance(profile, Profile) and profile.form == EXPONENTIAL):
        return False
    return reach > _SERIES_REACH / 2 * (profile, *profile.shorter)[-1].scale


def economised(series: Polynomial, degree: int) -> Polynomial:
    """Return nearly the best polynomial of this degree from 0 to 1."""
    terms = _to_chebyshev(len(series)) @ series.coef.astype(float)
    return Polynomial(_to_powers(degree) @ terms[: degree + 1])


@lru_cache(maxsize=256)
def near_profile(profile: AnyProfile, reach: float, tolerance: float) -> AnyProfile:
    """Return what is quickest to sum, and is the kernel within the tolerance up to ``reach``.

    Close points have large weights, which cancel. So the error also falls with the distance, as
    fast as the kernel's cusp does.
    """
    if not (isinstance(profile, Profile) and profile.form == EXPONENTIAL and reach):
        return profile
    reach *= 1.001  # The polynomial's form ends at its scale.
    if (taylor := taylor_series(profile, reach)) is None:
        return profile
    kept = int(np.clip(profile.cusp, _LEAST_KEPT, _TERMS_FOR_AN_EXPONENTIAL)) + 1
    most = _TERMS_FOR_AN_EXPONENTIAL * (1 + len(profile.shorter)) - kept
    sizes = np.abs(_to_chebyshev(len(taylor) - kept) @ taylor[kept:])
    length = max(int((np.cumsum(sizes[::-1]) > tolerance / 2).sum()), 1)
    if length > min(most, len(sizes)):
        return profile
    series = np.append(taylor[:kept], economised(Polynomial(taylor[kept:]), length - 1).coef)
    # The constant rounds as it does in the kernel's own formula.
    if EPSILON * np.abs(series[1:]).sum() > max(tolerance / 2, EPSILON * abs(series[0])):
        return profile
    return Profile(COMPACT, tuple(series.astype(float).tolist()), scale=reach)


@lru_cache(maxsize=16)
def _to_chebyshev(length: int) -> Floats:
    """Return the matrix from powers to Chebyshev's terms on 0 to 1. No entry is negative."""
    matrix = np.zeros((length, length))
    for power in range(length):
        for term in range(power + 1):
            matrix[term, power] = math.comb(2 * power, power - term) * (1 + (term > 0)) / 4**power
    return matrix


@lru_cache(maxsize=64)
def _to_powers(degree: int) -> Floats:
    matrix = np.eye(degree + 1)
    for term in range(1, degree + 1):
        for power in range(term + 1):
            size = term * 4**power * math.comb(term + power, 2 * power) // (term + power)
            matrix[power, term] = (-1) ** (term - power) * size
    return matrix
