"""Functions of u >= 0 as piecewise polynomials, for kernels that have no quick formula.

Every octave of u has the same number of pieces, so a float's leading bits find its piece, and
powers of u are followed equally well at any size.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from rbfdask._base.arrays import Floats
from rbfdask._jit.compiler import inlined

# Stored kernels depend on these.
LOWEST_OCTAVE, PIECES, TERMS = -128, 16, 8
NODES = chebyshev.chebpts1(TERMS)

_SPARE_BITS = 48
_FIRST_PIECE = (1023 + LOWEST_OCTAVE) * PIECES


class Table(NamedTuple):
    """A row of coefficients for each piece, in powers of a variable from -1 to 1 across it."""

    rows: Floats
    below: float
    above: float

    @property
    def packed(self) -> Floats:
        return np.concatenate([[self.below, self.above], self.rows.ravel()])


class Tabulated(Protocol):
    """A small, hashable description of a function, from which any process can make its table."""

    def __hash__(self) -> int: ...

    def table(self) -> Table: ...

    def slope(self) -> "Tabulated":
        """Return twice the function's derivative in u."""


def half_widths(pieces: int) -> Floats:
    return 2.0 ** (LOWEST_OCTAVE + np.arange(pieces) // PIECES) / (2 * PIECES)


def places(octave: int, within: Floats = NODES) -> Floats:
    """Return u at these positions in every piece below 2^octave, as (pieces, positions)."""
    pieces = (octave - LOWEST_OCTAVE) * PIECES
    centres = 2 * (PIECES + np.arange(pieces) % PIECES) + 1
    return half_widths(pieces)[:, None] * (centres[:, None] + within)


def interpolate(samples: Floats) -> Floats:
    """Compute a table's rows from samples at its ``places``."""
    # Subtracting one sample makes the rounding relative to a piece's variation, not to its values.
    middle = samples[:, TERMS // 2]
    inverse = np.linalg.inv(polynomial.polyvander(NODES, TERMS - 1))
    rows = (samples - middle[:, None]) @ inverse.T
    rows[:, 0] += middle
    return rows


def tabulate(function: Callable[[Floats], Floats], octave: int, at_zero: float) -> Table:
    """Tabulate a function that is taken as zero from 2^octave on."""
    # A steep pole overflows, but only at distances far smaller than any that occur.
    with np.errstate(all="ignore"):
        samples = function(places(octave))
        return Table(interpolate(np.where(np.abs(samples) < 1e290, samples, 0.0)), at_zero, 0.0)


@inlined
def look_up(table: Floats, factor: float, buffer: Floats, count: int) -> None:
    """Replace each u by ``factor`` times the value of a packed table."""
    pieces = (len(table) - 2) // TERMS
    for i in range(count):
        bits = np.float64(buffer[i]).view(np.int64)
        piece = (bits >> _SPARE_BITS) - _FIRST_PIECE
        if 0 <= piece < pieces:
            t = float(bits & ((1 << _SPARE_BITS) - 1)) * 2.0 ** (1 - _SPARE_BITS) - 1.0
            first = np.uint64(2 + TERMS * piece)
            value = table[first + np.uint64(TERMS - 1)]
            for k in range(TERMS - 2, -1, -1):
                value = value * t + table[first + np.uint64(k)]
        else:
            value = table[0 if piece < 0 else 1]
        buffer[i] = factor * value


def look_up_plainly(table: Floats, squares: Floats) -> Floats:
    bits, rows = np.ascontiguousarray(squares).view(np.int64), table[2:].reshape(-1, TERMS)
    pieces = (bits >> _SPARE_BITS) - _FIRST_PIECE
    t = (bits & ((1 << _SPARE_BITS) - 1)) * 2.0 ** (1 - _SPARE_BITS) - 1.0
    own = rows.take(pieces, axis=0, mode="clip")
    values = own[..., -1].copy()
    for k in range(TERMS - 2, -1, -1):
        values *= t
        values += own[..., k]
    return np.where(pieces < 0, table[0], np.where(pieces < len(rows), values, table[1]))
