"""The range of values that a model's data support, and the range that an output has."""

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels import Sum

# A rough surface has its peaks at its samples, but for the noise that it smooths.
_EXTRAPOLATED = 0.04


def supported_range(record: ModelRecord) -> Floats | None:
    """Return the range that a rough model's data support, or None for a smooth model or a trend.

    Past this range it only continues a slope out of the survey, as from the sea floor up onto land.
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
    """Blank unsupported values and their layers, whose columns follow those of the values."""
    low, high = supported
    values = layers[:, : len(low)]
    is_beyond = np.tile((values < low) | (values > high), layers.shape[1] // len(low))
    return np.where(is_beyond, np.nan, layers)


def ranges_in(table: Floats) -> Floats:
    """Return the least and the greatest of each column, NaN aside: (2, columns)."""
    least = np.fmin.reduce(table, axis=0, initial=np.inf)
    return np.array([least, np.fmax.reduce(table, axis=0, initial=-np.inf)])
