"""Morton's space-filling curve through the unit cube."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.compiler import compiled

KEY_BITS = 63
_FLOAT_BITS = 52


def curve_depth(dimension: int) -> int:
    """How many times a key halves each axis."""
    return max(min(KEY_BITS // dimension, _FLOAT_BITS), 1)


def curve_keys(points: Floats) -> Integers:
    """Each point's place on the curve. In each digit, the first axis has the highest bit."""
    leading_axes = np.ascontiguousarray(points[:, :KEY_BITS])
    return _interleave(leading_axes, curve_depth(points.shape[1]))


def sort_along_curve(points: Floats) -> tuple[Integers, Integers]:
    """The order that sorts ``points`` along the curve, and the keys in that order."""
    keys = curve_keys(points)
    # With each row's number in a key's last bits, a plain sort does, at several times the speed.
    last_bits = (1 << len(keys).bit_length()) - 1
    order = np.sort(keys & ~last_bits | np.arange(len(keys))) & last_bits
    keys = keys[order]
    if (keys[1:] < keys[:-1]).any():
        mending = np.argsort(keys, kind="stable")
        order, keys = order[mending], keys[mending]
    return order, keys


@compiled
def _interleave(points: Floats, depth: int) -> Integers:
    count, dimension = points.shape
    spread_byte = np.zeros(256, dtype=np.int64)
    for byte in range(256):
        for bit in range(min(8, depth)):
            spread_byte[byte] |= ((byte >> bit) & 1) << (bit * dimension)
    cells = 1 << depth
    keys = np.zeros(count, dtype=np.int64)
    for i in range(count):
        for axis in range(dimension):
            cell = min(max(int(points[i, axis] * cells), 0), cells - 1)
            for bit in range(0, depth, 8):
                shift = bit * dimension + dimension - 1 - axis
                keys[i] |= spread_byte[(cell >> bit) & 255] << shift
    return keys
