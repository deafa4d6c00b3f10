"""The kernels whose near blocks can be summed in single precision, and the error of doing so.

Between close points, a kernel is mostly a constant plus a multiple of r^2. The contrasts cancel
those terms, but their rounding in single precision would swamp what is left. So they are summed
separately in double precision, and only the *rest* of the kernel is rounded.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._fmm.near_series import economised, taylor_series
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._profile import EXPONENTIAL, POWER, POWER_LOG, Profile

# The rest is c0 r, or c0 r^2 log(r^2), or r (c0 + c1 r + ...) with this many terms.
LINEAR, THIN_PLATE, SERIES = range(3)
TERMS = 10
# A pair's rms error, including its part of the summation's error, as a fraction of the rest's value
# at three box widths. The key is the rest's lowest power of r.
_ROUNDING = {1: 1.5e-7, 2: 5e-8, 3: 5e-8}
# Two points are too close if they are within this fraction of three box widths. Their contrast has
# such large weights that the rounding would spoil the eigenvalues of B'AB. The key is as above.
_CLOSEST = {1: 1e-6, 2: 2e-4, 3: 2e-3}


class SingleForm(NamedTuple):
    """The kernel is ``constant + of_squares * r^2`` and the rest."""

    kind: int
    # The rest's lowest power of r.
    power: int
    constant: float
    of_squares: float
    coefficients: Floats
    # How much worse a series' terms round than its first alone, and its rms error as a series.
    cancellation: float = 1.0
    truncation: float = 0.0

    def __call__(self, squares: Floats) -> Floats:
        if self.kind == THIN_PLATE:
            rest = self.coefficients[0] * squares * np.log(np.where(squares > 0, squares, 1.0))
        else:
            rest = np.sqrt(squares) * Polynomial(self.coefficients)(np.sqrt(squares))
        return self.constant + self.of_squares * squares + rest

    def rounding(self, level: int) -> float:
        """Estimate the rms error of one pair of points, between boxes of this level."""
        leading = self.coefficients[np.flatnonzero(self.coefficients)[0]]
        size = self.cancellation * abs(leading) * (3 * 2.0**-level) ** self.power
        return float(_ROUNDING[self.power] * size + self.truncation)

    def are_safe(self, level: int, gap_squares: Floats, runs: Integers) -> Booleans:
        """Tell which of these runs of a level's boxes have no points that are too close.

        ``gap_squares`` are the squared distances from each point to the next along the curve.
        """
        close = np.flatnonzero(gap_squares < (_CLOSEST[self.power] * 3 * 2.0**-level) ** 2)
        return np.searchsorted(close, runs[:, 0] - 1) == np.searchsorted(close, runs[:, 1])


@lru_cache(maxsize=256)
def single_form(profile: AnyProfile, dimension: int, reach: float) -> SingleForm | None:
    """Return the kernel's form for distances up to ``reach``, if it has one."""
    if not isinstance(profile, Profile) or profile.shift or profile.pole or dimension < 2:
        return None
    shape, (first, *others) = (profile.form, profile.exponent), profile.coefficients
    if profile.form == EXPONENTIAL:
        return _exponential_form(profile, reach)
    if profile.scale != 1 or not profile.coefficients[-1]:
        return None
    if shape == (POWER, 0.5):
        return SingleForm(LINEAR, 1, 0.0, 0.0, _padded([first]))
    if shape == (POWER_LOG, 1.0):
        return SingleForm(THIN_PLATE, 2, 0.0, first, _padded(others))
    return None


def _exponential_form(profile: Profile, reach: float) -> SingleForm | None:
    """Return the form of Sobolev kernels whose roughest is of order 1/2 or 3/2, or else None.

    A smoother kernel's rest would still have terms that cancel.
    """
    if profile.cusp not in (1, 3) or (taylor := taylor_series(profile, reach)) is None:
        return None
    power, (constant, _, of_squares) = int(profile.cusp), taylor[:3]
    taylor[2], shares = 0.0, np.linspace(0, 1, 4 * TERMS)
    rest = Polynomial(taylor[power:])
    short = economised(rest, TERMS - power)
    with np.errstate(all="ignore"):
        series = _padded(np.pad(short.coef, (power - 1, 0)))
        coefficients = series / reach ** np.arange(1.0, TERMS + 1)
        # Few of two boxes' pairs are nearly as far apart as their corners.
        frequencies = shares * (1 - shares) ** 4
        sizes, truncation, first = (
            np.sqrt(np.average((shares**power * each) ** 2, weights=frequencies))
            for each in (Polynomial(np.abs(short.coef))(shares), (short - rest)(shares), short(0))
        )
    if not (np.isfinite(coefficients).all() and coefficients[power - 1] and first):
        return None
    given = constant, of_squares / reach / reach, coefficients
    return SingleForm(SERIES, power, *given, float(sizes / first), float(truncation))


def _padded(coefficients: np.ndarray | list[float]) -> Floats:
    return np.pad(coefficients, (0, TERMS - len(coefficients)))
