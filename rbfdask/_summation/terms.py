"""The terms of a kernel sum: points in the frame, sorted along the curve, and coefficients."""

from typing import NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers

# The most terms that are read for one step.
TERMS_AT_ONCE = 1 << 19


class Terms(Protocol):
    """They may be too many for memory."""

    @property
    def count(self) -> int: ...

    def take(self, rows: Integers) -> "HeldTerms":
        """The terms in these ascending rows."""


class HeldTerms(NamedTuple):
    points: Floats
    coefficients: Floats
    # The sum has no use for it, but its error bound has.
    smoothing: Floats

    @property
    def count(self) -> int:  # type: ignore[override]  # a tuple's own count is of no use here
        return len(self.points)

    def take(self, rows: Integers) -> "HeldTerms":
        return HeldTerms(*(np.take(table, rows, axis=0) for table in self))


def runs_of(terms: Terms) -> list[range]:
    starts = range(0, terms.count, TERMS_AT_ONCE)
    return [range(start, min(start + TERMS_AT_ONCE, terms.count)) for start in starts]


def read_run(terms: Terms, run: range) -> HeldTerms:
    if isinstance(terms, HeldTerms):
        return HeldTerms(*(table[run.start : run.stop] for table in terms))
    return terms.take(np.arange(run.start, run.stop))
