"""Whether a survey is plainly spoiled by spikes, so that a map leaves out its blunders unasked.

A high value is no evidence by itself. A hot spot lifts its neighbours too, and the highs of a
skewed field do not stand out among its logarithms.
"""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._selection.blunders import judge_column, neighbours_of

# In fewer rows, the usual error is too uncertain to judge by.
_FEWEST_ROWS = 200
# A spike's error is so many times that which nine rows in ten stay within: as it is, and among the
# logarithms.
_HIGH, _HIGH_IN_LOGARITHMS = 10.0, 5.0
# Spikes spoil a map if they make up this share of its squared errors.
_RULING = 0.6
# Zeros have a logarithm once this share of the mean is added.
_FLOOR = 0.1


def find_spikes(places: Floats, values: Floats) -> Integers:
    """List the rows that stand alone, and far beyond the error of the rest, in some column."""
    found = [np.empty(0, dtype=np.int64)]
    if len(places) < _FEWEST_ROWS:
        return found[0]
    neighbours, lengths = neighbours_of(places)
    for column in values.T:
        # Among a majority of equal values, such as a detection limit, any find stands alone.
        if 2 * np.count_nonzero(column == np.median(column)) >= len(column):
            continue
        is_blunder, errors = judge_column(places, column, neighbours, lengths, only_spikes=True)
        rows = np.flatnonzero(is_blunder & _stands_out(errors, _HIGH))
        if column.min() >= 0 or column.max() <= 0:
            floor = _FLOOR * np.abs(column).mean()
            logarithms = np.log((np.abs(column) + floor) / (np.abs(column - errors) + floor))
            rows = rows[_stands_out(logarithms, _HIGH_IN_LOGARITHMS)[rows]]
        if np.sum(errors[rows] ** 2) > _RULING * np.sum(errors**2):
            found.append(rows)
    return np.unique(np.concatenate(found))


def _stands_out(errors: Floats, factor: float) -> np.ndarray:
    return np.abs(errors) > factor * np.quantile(np.abs(errors), 0.9)
