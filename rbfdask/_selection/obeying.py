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
# Rounding may spread the sums of shares over this part of the whole.
_ROUNDED = 0.03
# Sums are constant if they vary by less than this share of any column's variation.
_CONSTANT = 0.2
# Values are nearly a plane if they leave it by less than this share of their spread.
_OFF_PLANE = 0.05
# A plane is plain to see only with so many places for each of its terms.
_PLACES_PER_TERM = 2


def limits_of_sign(
    values: Floats, ranges: Floats, extrapolates: bool
) -> tuple[float, float] | None:
    """Return the limits that keep the one sign of all the columns, if zero is within reach.

    ``values`` are a sample of the rows, and ``ranges`` are those of them all. A model that
    ``extrapolates`` may rightly pass zero, as temperature does up a mountain, so it needs evidence.
    """
    is_positive, sizes = (ranges >= 0).all(), np.abs(values)
    if len(values) < _FEWEST_ROWS or not (is_positive or (ranges <= 0).all()):
        return None
    least, widths = np.abs(ranges).min(axis=0), np.ptp(ranges, axis=0)
    if not (least <= _REACH_IN_RANGES * widths).any():
        return None
    is_skewed = sizes.mean(axis=0) > _SKEWED * np.median(sizes, axis=0)
    if extrapolates and not (is_skewed | (least <= _ON_ZERO * widths)).all():
        return None
    return (0.0, math.inf) if is_positive else (-math.inf, 0.0)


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
