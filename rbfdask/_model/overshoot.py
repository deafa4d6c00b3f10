"""Noticing a surface that leaves its data's range by far. An exact solve can still do that."""

from collections.abc import Sequence

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels import Sum

# Of the data's range. A smooth surface passes its samples by a few percent.
_FAR = 0.3
# Of one axis to another, as in a section.
_LONG = 10
# A rough surface has its peaks at its samples, but for the noise that it smooths.
_EXTRAPOLATED = 0.04


def supported_range(record: ModelRecord) -> Floats | None:
    """The values that a rough model's data support, if nothing else can carry it beyond them.

    Past these it only continues a slope out of the survey, as from the sea floor up onto land.
    """
    if record.value_ranges is None or record.degree > 0 or record.report.covariates:
        return None
    terms = record.kernel.terms if isinstance(record.kernel, Sum) else [(1.0, record.kernel)]
    if record.report.kernel is None or any(kernel._cusp > 1 for _, kernel in terms):
        return None
    low, high = np.clip(record.value_ranges, *(record.limits or (None, None)))
    margin = _EXTRAPOLATED * (high - low) + 1e-6 * np.maximum(abs(low), abs(high))
    return np.array([low - margin, high + margin])


def blank_beyond(layers: Floats, supported: Floats) -> Floats:
    """``layers`` has the values' columns first, and then theirs for each layer."""
    low, high = supported
    values = layers[:, : len(low)]
    is_beyond = np.tile((values < low) | (values > high), layers.shape[1] // len(low))
    return np.where(is_beyond, np.nan, layers)


def ranges_in(table: Floats) -> Floats:
    """The least and the greatest of each column, NaN aside: (2, columns)."""
    least = np.fmin.reduce(table, axis=0, initial=np.inf)
    return np.array([least, np.fmax.reduce(table, axis=0, initial=-np.inf)])


def warn_of_overshoot(output: str, record: ModelRecord, ranges: Sequence[Floats]) -> None:
    """``ranges`` are those of the output's parts. A model before format 4 has none to go by."""
    if record.value_ranges is None or not len(ranges):
        return
    found = np.min(ranges, axis=0)[0], np.max(ranges, axis=0)[1]
    data = np.clip(record.value_ranges, *(record.limits or (None, None)))
    remedy = "Check the covariates there, or mask the nodes far from the data, as rbfdask map does."
    if record.report.kernel is None:
        remedy = (
            "An exact or smooth fit overshoots in gaps and at noise. Fit with ``kernel='auto'``."
        )
        extents = np.ptp(record.bounds, axis=1)
        if extents.max() > _LONG * extents.min() and np.linalg.cond(record.frame.matrix) < 2:
            remedy += " If the axes vary at different rates, ``anisotropy='auto'`` may be enough."
    elif not record.report.covariates:
        remedy = "Mask the nodes far from the data, as rbfdask map does, or give ``limits=``."
    for name, least, most, low, high in zip(record.column_names, *found, *data, strict=True):
        rounding = 1e-6 * max(abs(low), abs(high))
        if max(low - least, most - high) > _FAR * (high - low) + rounding:
            warn_of_accuracy(
                f"The {output}'s {name} runs from {least:.6g} to {most:.6g}, but the data's only "
                f"from {low:.6g} to {high:.6g}. {remedy}"
            )
