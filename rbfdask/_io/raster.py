"""What every reader of grids gives, and a grid's valid cells as a table."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._io.table import ROWS_PER_PART, Part, Table

# Slices of the nodes, in the order (..., y, x).
Window = tuple[slice, ...]


class Raster(NamedTuple):
    source: str
    variables: list[str]
    # The nodes along each axis, ascending, in the order (..., y, x).
    axes: dict[str, Floats]
    # What is cheapest to read at once, in that order too.
    chunks: tuple[int, ...]
    # The narrowest of float32 and float64 that holds the variables.
    dtype: str
    # One variable, by its position, in a window. NaN is no data. Any process can call it.
    read: Callable[[int, Window], np.ndarray]
    crs: str | None
    registration: str
    # As a ``Grid`` takes them, x first. None if the nodes are not evenly spaced.
    bounds: list[tuple[float, float]] | None
    spacing: list[float] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def windows(self, nodes: int = ROWS_PER_PART) -> Iterator[Window]:
        """Whole chunks, about so many nodes at a time."""
        sides = [min(chunk, size) for chunk, size in zip(self.chunks, self.shape, strict=True)]
        while math.prod(sides) > 8 * nodes:
            sides[next(axis for axis, side in enumerate(sides) if side > 1)] //= 2
        for axis in reversed(range(len(sides))):
            sides[axis] = min(sides[axis] * max(nodes // math.prod(sides), 1), self.shape[axis])
        return cut_into_windows(self.shape, tuple(sides))


def cut_into_windows(shape: tuple[int, ...], sides: tuple[int, ...]) -> Iterator[Window]:
    cuts = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    ]
    return itertools.product(*cuts)


def flipped(part: slice, size: int) -> slice:
    """The same nodes, counted from the other end."""
    start, stop, _ = part.indices(size)
    return slice(size - stop, size - start)


def as_table(raster: Raster) -> Table:
    """A row for each cell in which all the chosen variables have data."""
    names, count = [*reversed(raster.axes), *raster.variables], len(raster.axes)

    def split(_: list[int]) -> list[Part]:
        parts = []
        for window in raster.windows():
            axes = [nodes[part] for nodes, part in zip(raster.axes.values(), window, strict=True)]
            parts.append(Part(math.prod(map(len, axes)), partial(_load, raster.read, window, axes)))
        return parts

    roles = list(range(count)), [count] if len(raster.variables) == 1 else []
    return Table(raster.source, names, [True] * len(names), split, roles=roles, crs=raster.crs)


def _load(
    read: Callable[[int, Window], np.ndarray],
    window: Window,
    axes: list[Floats],
    positions: list[int],
) -> list[np.ndarray]:
    places = np.meshgrid(*axes, indexing="ij", copy=False)[::-1]
    columns = [places[p] if p < len(axes) else read(p - len(axes), window) for p in positions]
    is_valid = ~np.isnan(columns).any(axis=0)
    return [column[is_valid] for column in columns]
