"""Points that are cut into runs of the curve, which no one process need hold."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers


class Runs(Protocol):
    @property
    def edges(self) -> Integers:
        """The row at which each run starts, and then the number of points. No run is empty."""

    def each(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """``function(points, *args)`` for the points of every run."""

    def take(self, rows: Integers) -> Floats:
        """The points in these ascending rows."""


class OneRun(NamedTuple):
    points: Floats

    @property
    def edges(self) -> Integers:
        return np.array([0, len(self.points)])

    def each(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [function(self.points, *args)]

    def take(self, rows: Integers) -> Floats:
        return self.points[rows]
