"""The centres of a kernel sum, in the frame and sorted along the curve, with their coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers

# The most centres that are read for one step.
CENTRES_AT_ONCE = 1 << 19
_SAMPLED_RUNS, _SAMPLED_STEPS = 16, 64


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


def spacing_of(centres: Centres, quantile: float) -> float:
    """Estimate a quantile of the spacing, from steps along the curve at a few places."""
    starts = np.linspace(0, centres.count, _SAMPLED_RUNS, endpoint=False).astype(np.int64)
    rows = np.unique(starts[:, None] + np.arange(_SAMPLED_STEPS + 1))
    rows = rows[rows < centres.count]
    steps = np.linalg.norm(np.diff(centres.take(rows).points, axis=0), axis=1)[np.diff(rows) == 1]
    return float(np.quantile(steps, quantile)) if len(steps) else 1.0


# Calls ``function(centres, run, *args)`` for every run of the centres, and lists the results.
EachRun = Callable[..., list[Any]]


# A cubic spline's coefficients are each knot's values, slopes and second derivatives.
DERIVATIVES = 3


def check_readable(centres: Centres) -> None:
    """Read every centre, so that a damaged chunk of the store raises an error now."""
    for run in runs_of(centres):
        read_run(centres, run)
