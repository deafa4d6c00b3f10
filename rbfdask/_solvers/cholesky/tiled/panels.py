"""Tables with a row for each point, kept on the workers in the direct solver's panels."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from rbfdask._base.arrays import Floats, Integers, column_dots
from rbfdask._runtime.runtime import Handle, Runtime, place_of


@dataclass(frozen=True)
class PanelTable:
    """Implements ``blocks.Tall``."""

    runtime: Runtime
    parts: Sequence[Handle]
    places: Sequence[float]

    def each(self, function: Callable[..., Any], *args: Any) -> Self:
        """Run ``function(part, *args)`` on every part. Tables in ``args`` give their own parts."""
        parts = [
            self.runtime.submit(
                function,
                *(a.parts[row] if isinstance(a, PanelTable) else a for a in (self, *args)),
                place=place,
            )
            for row, place in enumerate(self.places)
        ]
        return replace(self, parts=parts)

    def gathered(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return self.runtime.gather(self.each(function, *args).parts)

    def recut(self, edges: Integers, new_edges: Integers, places: Sequence[float]) -> Self:
        """Return the same rows, cut into parts at ``new_edges``."""
        parts = []
        for (start, stop), place in zip(pairwise(new_edges.tolist()), places, strict=True):
            met = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
            pieces = [
                self.runtime.submit(
                    _rows, self.parts[i], start - edges[i], stop - edges[i], place=self.places[i]
                )
                for i in met
            ]
            parts.append(self.runtime.submit(np.concatenate, pieces, place=place))
        return replace(self, parts=parts, places=places)

    def __add__(self, other: Self) -> Self:
        return self.each(operator.add, other)

    def __sub__(self, other: Self) -> Self:
        return self.each(operator.sub, other)

    def __matmul__(self, matrix: Floats) -> Self:
        return self.each(operator.matmul, matrix)

    def dots(self, other: Self) -> Floats:
        return np.sum(self.gathered(_dots, other), axis=0)

    def norms(self) -> Floats:
        return np.sqrt(np.sum(self.gathered(column_dots, self), axis=0))

    def beside(self, other: Self) -> Self:
        return self.each(_beside, other)

    def columns(self, which: slice) -> Self:
        return self.each(operator.getitem, np.s_[:, which])


def panel_places(runtime: Runtime, count: int) -> list[float]:
    """Assign panels to the threads in turn, since the first panels soon run out of work."""
    threads = runtime.resources.threads
    return [place_of(row % threads, threads) for row in range(count)]


def _rows(table: Floats, start: int, stop: int) -> Floats:
    return table[max(start, 0) : stop]


def _dots(left: Floats, right: Floats) -> Floats:
    return left.T @ right


def _beside(left: Floats, right: Floats) -> Floats:
    return np.hstack([left, right])
