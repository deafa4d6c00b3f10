"""The numbers that usually stand for missing data."""

import numpy as np
from numpy.typing import ArrayLike

from rbfdask._base.arrays import Booleans

_NINES = [-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9999999]
_HUGE = [1e20, 1e30, 1e32, 1e35, 9.96921e36, 1.70141e38, 3.4028235e38]
MARKERS = np.sort([*_NINES, 9999, 99999, 999999, -32768, -32767, *_HUGE, *np.negative(_HUGE)])
# Written with fewer digits or kept in single precision, a marker is a little off.
MARKER_SLACK = 1e-7


def are_usual_markers(numbers: ArrayLike) -> Booleans:
    places = np.searchsorted((MARKERS[:-1] + MARKERS[1:]) / 2, numbers)
    return np.abs(MARKERS[places] - numbers) <= MARKER_SLACK * np.abs(MARKERS[places])
