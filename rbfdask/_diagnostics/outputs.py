"""Signs that a grid or a table of results is far from the data, in place or in value."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._store.model_record import ModelRecord
from rbfdask.findings import FarFromData, NoBetterThanMean, Overshoot, OvershootRemedy

Output = Literal["grid", "table"]
Bounds = Sequence[tuple[float, float]]

# An overshoot is this share of the data's range. A smooth surface passes them by a few percent.
_FAR = 0.3
# With one axis so many times as long as another, as in a section, an anisotropy may help.
_LONG = 10
# Values whose rms about a plane is within this share of their range are that plane.
_OFF_PLANE = 1e-3
# A map that explains less of the values' variance errs within 2% of what their mean does.
_LEAST_EXPLAINED = 0.04


def warn_if_apart(
    output: Output, bounds: Bounds, data_bounds: Bounds, geographic: bool, has_time: bool = False
) -> None:
    """Warn of targets far from the data, as swapped axes or other units would put them."""
    if geographic:
        turns = round((sum(data_bounds[0]) - sum(bounds[0])) / 720)
        bounds = [(bounds[0][0] + 360 * turns, bounds[0][1] + 360 * turns), *bounds[1:]]
    # Time, and a depth on the sphere, are measured against their own extents.
    sizes, space = np.ptp(data_bounds, axis=1), 2 if geographic else len(bounds) - has_time
    sizes[:space] = sizes[:space].max(initial=0.0)
    gaps = [max(a - d, c - b) for (a, b), (c, d) in zip(bounds, data_bounds, strict=True)]
    if (gaps > sizes).any():
        warn_of_accuracy(FarFromData(output=output, data_bounds=tuple(data_bounds)))


def ranges_in(table: Floats) -> Floats:
    """Return the least and the greatest of each column, NaN aside: (2, columns)."""
    least = np.fmin.reduce(table, axis=0, initial=np.inf)
    return np.array([least, np.fmax.reduce(table, axis=0, initial=-np.inf)])


def warn_of_overshoot(
    output: Output, record: ModelRecord, ranges: Sequence[Floats], is_masked: bool = False
) -> None:
    """Warn of each column whose ``ranges``, one for each part of the output, leave the data's.

    A model before format 4 does not know its data's range.
    """
    if record.value_ranges is None or not len(ranges):
        return
    found = np.min(ranges, axis=0)[0], np.max(ranges, axis=0)[1]
    data = np.clip(record.value_ranges, *(record.limits or (None, None)))
    # A plane rightly goes on beyond its data.
    is_plane = (record.spreads <= _OFF_PLANE * np.ptp(data, axis=0)) & (record.degree == 1)
    columns = zip(
        record.column_names, *found, *data, is_plane & (not record.fitted_as), strict=True
    )
    for name, least, most, low, high, goes_on in columns:
        rounding = 1e-6 * max(abs(low), abs(high))
        if not goes_on and max(low - least, most - high) > _FAR * (high - low) + rounding:
            ends = {"low": least, "high": most, "data_low": low, "data_high": high}
            remedy = _remedy(record, is_masked)
            warn_of_accuracy(Overshoot(output=output, column=name, remedy=remedy, **ends))


def warn_if_no_skill(record: ModelRecord) -> None:
    explained = (record.validation or {}).get("explained", ())
    for name, share in zip(
        record.column_names, () if record.transform else explained, strict=False
    ):
        if share < _LEAST_EXPLAINED:
            warn_of_accuracy(NoBetterThanMean(column=name))


def _remedy(record: ModelRecord, is_masked: bool) -> OvershootRemedy:
    if record.report.kernel is not None:  # it was chosen from the data already
        return "covariates" if record.report.covariates else "limits" if is_masked else "mask"
    extents = np.ptp(record.bounds, axis=1)
    is_long = extents.max() > _LONG * extents.min() and np.linalg.cond(record.frame.matrix) < 2
    return "kernel_or_anisotropy" if is_long else "kernel"
