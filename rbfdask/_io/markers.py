"""The numbers that usually stand for missing data."""

import numpy as np

_NINES = [-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9999999]
_HUGE = [1e20, 1e30, 1e32, 1e35, 9.96921e36, 1.70141e38, 3.4028235e38]
MARKERS = np.sort([*_NINES, 9999, 99999, 999999, -32768, -32767, *_HUGE, *np.negative(_HUGE)])
# Written with fewer digits or kept in single precision, a marker is a little off.
MARKER_SLACK = 1e-7


def is_usual_marker(number: float) -> bool:
    return bool((np.abs(MARKERS - number) <= MARKER_SLACK * np.abs(MARKERS)).any())
