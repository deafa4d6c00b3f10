"""Vectors of floats for compiled loops, with the usual arithmetic operators.

Left to itself, LLVM does not vectorise ``log`` or ``exp``, guards short loops with run-time
checks, and leaves scalar remainders. These vectors are LLVM's own, so it maps them to whatever
registers the processor has. Loads and stores are unchecked: callers pad their buffers, which
must be contiguous along the last axis.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._jit.compiler import compiled, inlined

NARROW = 8
# Several registers at once, which hides the latency of a long chain of arithmetic.
WIDE = 32
# The lanes of a vector in single precision, which fills as many registers as a narrow one.
SINGLES = 16

# Vectors exist only inside compiled code.
Vector = Any


@dataclass(frozen=True)
class _Operation:
    """Stands for its namesake in ``intrinsics.py``, which imports Numba."""

    name: str

    def __call__(self, *args: Any) -> Any:
        raise TypeError(f"Only compiled loops can call {self.name}.")

    @property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        from rbfdask._jit import intrinsics

        return cpu_target.typing_context.resolve_value_type(getattr(intrinsics, self.name))


# These take an array and an index: load_narrow(array, index), and store(array, index, vector).
load_narrow, load_wide, store = map(_Operation, ("load_narrow", "load_wide", "store"))
full_narrow, full_wide = map(_Operation, ("full_narrow", "full_wide"))
load_singles, full_singles = map(_Operation, ("load_singles", "full_singles"))
# prefetch(array, index) asks for an entry that will soon be read. It may lie beyond the array.
prefetch = _Operation("prefetch")
# This transposes, in place, the square of narrow vectors at a given row and column of a table.
transpose = _Operation("transpose")
sqrt = _Operation("sqrt")
# The square root of a finite wide vector, within a unit in the last place. The processor's own root
# is slow, so its other units take some of the lanes where they can.
quick_sqrt = _Operation("quick_sqrt")
round_to_single, total = map(_Operation, ("round_to_single", "total"))
# x is mantissa(x) * 2^exponent(x), with the mantissa between the root of a half and that of two.
mantissa, exponent, power_of_two = map(_Operation, ("mantissa", "exponent", "power_of_two"))
minimum, maximum = map(_Operation, ("minimum", "maximum"))
# where_positive(test, value) is the value where the test is above zero, and zero elsewhere.
where_positive = _Operation("where_positive")


@inlined
def padded(count: int, width: int) -> int:
    return (count + width - 1) // width * width


@compiled
def aligned_zeros(rows: int, columns: int) -> Floats:
    """Make a buffer that starts on a cache line, so that no vector straddles two."""
    spare = np.zeros(rows * columns + NARROW)
    skip = (NARROW - np.int64(spare.ctypes.data) // 8 % NARROW) % NARROW
    return spare[skip : skip + rows * columns].reshape(rows, columns)
