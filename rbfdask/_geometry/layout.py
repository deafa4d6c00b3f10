"""Telling survey lines from scattered points in the plane, by counting occupied boxes."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.curve import curve_depth, curve_keys
from rbfdask._geometry.runs import Runs

# Halving boxes that hold a few points gives about twice as many along lines, and over three
# times as many where the points are spread out.
_GROWTH_ON_LINES = 2.75


def follows_lines(runs: Runs) -> bool:
    boxes = 1 + np.cumsum(np.sum(runs.each(_first_parted_at), axis=0))
    level = np.count_nonzero(2 * boxes <= runs.edges[-1]) - 1
    return bool(level > 0 and boxes[level] < _GROWTH_ON_LINES * boxes[level - 1])


def _first_parted_at(points: Floats) -> Integers:
    """Count, for each level, the consecutive pairs of points that its boxes first separate."""
    keys, depth = curve_keys(points), curve_depth(2)
    bits = np.frexp((keys[1:] ^ keys[:-1]).astype(np.float64))[1]
    return np.bincount(depth + 1 - (bits + 1) // 2, minlength=depth + 2)
