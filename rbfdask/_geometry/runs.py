"""Points cut into runs of the curve, so that no single process has to hold them all."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers


class Runs(Protocol):
    @property
    def edges(self) -> Integers:
        """The row at which each run starts, and then the number of points. No run is empty."""

    def each(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Call ``function(points, *args)`` on the points of every run, and list the results."""

    def take(self, rows: Integers) -> Floats:
        """Return the points in these rows, which must be in ascending order."""


class OneRun(NamedTuple):
    points: Floats

    @property
    def edges(self) -> Integers:
        return np.array([0, len(self.points)])

    def each(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [function(self.points, *args)]

    def take(self, rows: Integers) -> Floats:
        return self.points[rows]
