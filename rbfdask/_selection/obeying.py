"""What the values plainly obey, and so a chosen model must: one sign, a sum, or a slope."""

import math

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._selection.sample import Sample
from rbfdask._selection.trend import without_trend

# Fewer rows could obey anything by chance.
_FEWEST_ROWS = 6
# A surface and its intervals stay within so many ranges of the values.
_REACH_IN_RANGES = 2
# Values rest on zero if the least is within this share of their range.
_ON_ZERO = 0.02
# They also do if their mean is so many times their median.
_SKEWED = 1.1
# Values that reach a whole, in so many rows, and never pass it, are shares of it.
_WHOLES, _FEWEST_AT_CEILING = (1.0, 100.0), 3
# Rounding may spread the sums of shares over this part of the whole.
_ROUNDED = 0.03
# Sums are constant if they vary by less than this share of any column's variation.
_CONSTANT = 0.2
# Values are nearly a plane if they leave it by less than this share of their spread.
_OFF_PLANE = 0.05
# A plane is plain to see only with so many places for each of its terms.
_PLACES_PER_TERM = 2


def plain_limits(
    values: Floats, ranges: Floats, extrapolates: bool, is_positive: bool = False
) -> tuple[float, float] | None:
    """Return the limits that all the columns plainly keep: one sign, and 1 or 100 for a share.

    ``values`` are a sample of the rows, and ``ranges`` are those of them all. A model that
    ``is_positive`` by itself needs no floor.
    """
    if len(values) < _FEWEST_ROWS:
        return None
    ceiling = float(ranges.max())
    is_full = np.isclose(values, ceiling, rtol=1e-12).any(axis=1).sum() >= _FEWEST_AT_CEILING
    if ranges.min() >= 0 and is_full and (whole := round(ceiling, 9)) in _WHOLES:
        return 0.0, whole
    if is_positive:
        return None
    if (floor := _floor(values, ranges, extrapolates)) is not None:
        return floor, math.inf
    floor = _floor(-values, -ranges[::-1], extrapolates)
    return None if floor is None else (-math.inf, -floor + 0.0)


def _floor(values: Floats, ranges: Floats, extrapolates: bool) -> float | None:
    """Return zero if it is a floor within reach, or the least value if noise takes a few below it.

    A model that ``extrapolates`` may rightly pass zero, as up a mountain, so it needs evidence.
    """
    least, widths = ranges[0], np.ptp(ranges, axis=0)
    if (least < -_ON_ZERO * widths).any() or not (least <= _REACH_IN_RANGES * widths).any():
        return None
    is_skewed = values.mean(axis=0) > _SKEWED * np.median(values, axis=0)
    if extrapolates and not (is_skewed | (least <= _ON_ZERO * widths)).all():
        return None
    return min(0.0, float(least.min()))


def total_of_shares(values: Floats) -> float | None:
    """Return the sum of each whole row, if the columns are shares of it."""
    values = values[np.isfinite(values).all(axis=1)]
    if values.shape[1] < 2 or len(values) < _FEWEST_ROWS or values.min() < 0:
        return None
    sums, spreads = values.sum(axis=1), values.std(axis=0)
    if np.count_nonzero(spreads) < 2 or sums.std() > _CONSTANT * np.sort(spreads)[-2]:
        return None
    return float(f"{np.median(sums):.12g}") if np.ptp(sums) <= _ROUNDED * sums.mean() else None


def is_nearly_plane(sample: Sample, columns: int) -> bool:
    """Tell whether the columns that vary are nearly linear in the coordinates, as in a rotation."""
    if sample.place_count < max(_PLACES_PER_TERM * (sample.points.shape[1] + 1), _FEWEST_ROWS):
        return False
    own, slopes = sample._replace(values=sample.values[:, :columns]), np.zeros((0, columns))
    spreads, left = (np.abs(without_trend(own, slopes, d).values).mean(axis=0) for d in (0, 1))
    return bool(spreads.any() and (left <= _OFF_PLANE * spreads).all())
