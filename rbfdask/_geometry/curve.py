"""Morton's space-filling curve through the unit cube."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._jit.compiler import compiled, twin_of

KEY_BITS = 63
_FLOAT_BITS = 52
_DIGIT_BITS, _SHORT_RUN = 11, 16


def curve_depth(dimension: int) -> int:
    """Return how many times a key halves each axis."""
    return max(min(KEY_BITS // dimension, _FLOAT_BITS), 1)


def curve_keys(points: Floats, corner: float = 0.0) -> Integers:
    """Return each point's key, which is its place on the curve through the unit cube.

    The cube's lowest corner has the coordinate ``corner`` on every axis.

    In each digit, the first axis has the highest bit.
    """
    leading_axes = np.ascontiguousarray((points - corner if corner else points)[:, :KEY_BITS])
    return _interleave(leading_axes, curve_depth(points.shape[1]))


def even_cuts(sample: Integers, runs: int) -> Integers:
    """Return the keys that cut this sample into at most ``runs`` runs of equal size."""
    sample = np.sort(sample)
    cuts = np.unique(sample[np.arange(1, runs) * len(sample) // runs])
    return cuts[cuts > sample[0]]


def sort_along_curve(points: Floats) -> tuple[Integers, Integers]:
    """Return the order that sorts ``points`` along the curve, and the keys in that order."""
    keys = curve_keys(points)
    return sort_keys(keys), keys


def sort_keys(keys: Integers) -> Integers:
    """Sort the keys in place, and return the order that sorts them."""
    order = np.arange(len(keys))
    _sort(keys, order)
    return order


@compiled
def _sort(keys: Integers, rows: Integers) -> None:
    """Sort in place by a stable radix sort, splitting runs by leading bits until they are short."""
    spare_keys, spare_rows = np.empty_like(keys), np.empty_like(rows)
    places, runs = np.empty((1 << _DIGIT_BITS) + 1, dtype=np.int64), [(0, len(keys))]
    while len(runs) > 0:
        start, stop = runs.pop()
        if stop - start <= _SHORT_RUN:
            continue
        least, greatest = keys[start], keys[start]
        for i in range(start, stop):
            least, greatest = min(least, keys[i]), max(greatest, keys[i])
        shift, digits = 0, min(stop - start, 1 << _DIGIT_BITS)
        while (greatest - least) >> shift >= digits:
            shift += 1
        for digit in range(digits + 1):
            places[digit] = 0
        for i in range(start, stop):
            spare_keys[i], spare_rows[i] = keys[i], rows[i]
            places[((keys[i] - least) >> shift) + 1] += 1
        places[0] = start
        for digit in range(digits):
            if shift and places[digit + 1] > _SHORT_RUN:
                runs.append((places[digit], places[digit] + places[digit + 1]))
            places[digit + 1] += places[digit]
        for i in range(start, stop):
            digit = (spare_keys[i] - least) >> shift
            keys[places[digit]], rows[places[digit]] = spare_keys[i], spare_rows[i]
            places[digit] += 1
    for i in range(1, len(keys)):
        key, row, place = keys[i], rows[i], i
        while place > 0 and keys[place - 1] > key:
            keys[place], rows[place] = keys[place - 1], rows[place - 1]
            place -= 1
        keys[place], rows[place] = key, row


@twin_of(_sort)
def _sort_plainly(keys: Integers, rows: Integers) -> None:
    order = np.argsort(keys, kind="stable")
    keys[:], rows[:] = keys[order], rows[order]


@compiled
def _interleave(points: Floats, depth: int) -> Integers:
    count, dimension = points.shape
    spread_byte = np.zeros(256, dtype=np.int64)
    for byte in range(256):
        for bit in range(min(8, depth)):
            spread_byte[byte] |= ((byte >> bit) & 1) << (bit * dimension)
    cells = 1 << depth
    keys = np.zeros(count, dtype=np.int64)
    for axis in range(dimension):
        for i in range(count):
            cell, key = min(max(int(points[i, axis] * cells), 0), cells - 1), 0
            for byte in range(7):  # The count is fixed so that the compiler unrolls the loop.
                key |= spread_byte[np.uint8(cell >> 8 * byte)] << min(8 * byte * dimension, 63)
            keys[i] |= key << dimension - 1 - axis
    return keys


@twin_of(_interleave)
def _interleave_plainly(points: Floats, depth: int) -> Integers:
    dimension, keys = points.shape[1], np.zeros(len(points), dtype=np.int64)
    for axis, along in enumerate(points.T):
        cells = np.clip(along * 2.0**depth, 0, 2**depth - 1).astype(np.int64)
        for bit in range(depth):
            keys |= (cells >> bit & 1) << (bit + 1) * dimension - 1 - axis
    return keys
