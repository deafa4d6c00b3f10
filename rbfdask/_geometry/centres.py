"""The centres of a kernel sum, in the frame and sorted along the curve, with their coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers

# The most centres that are read for one step.
CENTRES_AT_ONCE = 1 << 19


class Centres(Protocol):
    """Access to a model's centres, which may be too many to hold in memory."""

    @property
    def count(self) -> int: ...

    def take(self, rows: Integers) -> "HeldCentres":
        """Read the centres in these rows, which must be in ascending order."""


class HeldCentres(NamedTuple):
    points: Floats
    coefficients: Floats
    # The kernel sum does not use the smoothing, but its error bound does.
    smoothing: Floats

    @property
    def count(self) -> int:  # type: ignore[override]  # a tuple's own count is of no use here
        return len(self.points)

    def take(self, rows: Integers) -> "HeldCentres":
        return HeldCentres(*(np.take(table, rows, axis=0) for table in self))


def runs_of(centres: Centres) -> list[range]:
    starts = range(0, centres.count, CENTRES_AT_ONCE)
    return [range(start, min(start + CENTRES_AT_ONCE, centres.count)) for start in starts]


def read_run(centres: Centres, run: range) -> HeldCentres:
    if isinstance(centres, HeldCentres):
        return HeldCentres(*(table[run.start : run.stop] for table in centres))
    return centres.take(np.arange(run.start, run.stop))


# Calls ``function(centres, run, *args)`` for every run of the centres, and lists the results.
EachRun = Callable[..., list[Any]]


# A cubic spline's coefficients are each knot's values, slopes and second derivatives.
DERIVATIVES = 3


def check_readable(centres: Centres) -> None:
    """Read every centre, so that a damaged chunk of the store raises an error now."""
    for run in runs_of(centres):
        read_run(centres, run)
