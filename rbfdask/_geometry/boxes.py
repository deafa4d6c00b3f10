"""Boxes of the adaptive tree, a level at a time.

A box at level l has side 2^-l, and its cell counts boxes from the origin. Levels below zero
are boxes larger than the unit cube, for targets that lie outside it.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Integers
from rbfdask._geometry.curve import KEY_BITS, curve_depth
from rbfdask._jit.compiler import compiled, inlined


class Boxes(NamedTuple):
    """The non-empty boxes at one level. Each holds a run of items sorted along the curve."""

    level: int
    cells: Integers
    starts: Integers
    stops: Integers
    parents: Integers

    @classmethod
    def root(cls, level: int, dimension: int, count: int) -> "Boxes":
        zero = np.zeros(1, dtype=np.int64)
        return cls(level, np.zeros((1, dimension), dtype=np.int64), zero, zero + count, zero)

    def select(self, which: Booleans | Integers | slice) -> "Boxes":
        return Boxes(self.level, *(array[which] for array in self[1:]))

    def split(self, opened: Booleans, keys: Integers, key_level: int = 0) -> "Boxes":
        """Return the children of the ``opened`` boxes.

        ``keys`` are the items' places on the curve through a box at ``key_level``.
        """
        dimension = self.cells.shape[1]
        levels_below = key_level + curve_depth(dimension) - (self.level + 1)
        shift = min(dimension * levels_below, KEY_BITS)
        parents, digits, starts, stops = _split_runs(
            keys, self.starts, self.stops, np.flatnonzero(opened), shift, 1 << dimension
        )
        halves = (digits[:, None] >> np.arange(dimension - 1, -1, -1)) & 1
        return Boxes(self.level + 1, 2 * self.cells[parents] + halves, starts, stops, parents)


@compiled
def _split_runs(
    keys: Integers, starts: Integers, stops: Integers, opened: Integers, shift: int, fan_out: int
) -> tuple[Integers, Integers, Integers, Integers]:
    children = np.empty((4, len(opened) * fan_out), dtype=np.int64)
    count = 0
    for box in opened:
        start = starts[box]
        while start < stops[box]:
            prefix = keys[start] >> shift
            stop = end_of_prefix(keys, start, stops[box], shift)
            children[0, count] = box
            children[1, count] = prefix & (fan_out - 1)
            children[2, count] = start
            children[3, count] = stop
            count += 1
            start = stop
    return children[0, :count], children[1, :count], children[2, :count], children[3, :count]


@inlined
def end_of_prefix(keys: Integers, start: int, stop: int, shift: int) -> int:
    """Find where the keys stop matching ``keys[start]``, ignoring the ``shift`` lowest bits."""
    prefix = keys[start] >> shift
    while start < stop:
        middle = (start + stop) // 2
        if keys[middle] >> shift == prefix:
            start = middle + 1
        else:
            stop = middle
    return start
