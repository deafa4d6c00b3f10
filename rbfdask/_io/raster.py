"""What every reader of grids gives, and a grid's valid cells as a table."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._io.labels import describe_label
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
    # By axis: ``units`` and any ``calendar``, as CF has them.
    attributes: Mapping[str, Mapping[str, str]] = MappingProxyType({})
    # By axis: its usual name, where the file tells that by other means.
    meanings: Mapping[str, str] = MappingProxyType({})
    # What was decided for the user in opening it.
    remark: str | None = None
    # The file says only that the axes are longitude and latitude, and so ``crs`` is WGS 84.
    assumes_crs: bool = False
    # Above two dimensions: the bounds and the spacing of x and y, whatever the other axes are.
    plane: tuple[list[tuple[float, float]] | None, list[float] | None] = (None, None)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def label(self, axis: str, node: int) -> str:
        return describe_label(self.axes[axis][node], self.attributes.get(axis, {}))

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


def as_bands(raster: Raster) -> Raster:
    """A stack of maps as one map, with a variable for each of theirs."""
    while len(raster.shape) > 2:
        (name, nodes), *axes = raster.axes.items()
        labels = [raster.label(name, node) for node in range(len(nodes))]
        raster = raster._replace(
            variables=[f"{variable}_{label}" for variable in raster.variables for label in labels],
            axes=dict(axes),
            chunks=raster.chunks[1:],
            read=partial(_read_band, raster.read, len(nodes)),
            bounds=raster.plane[0],
            spacing=raster.plane[1],
        )
    return raster


def plane_of(raster: Raster) -> Raster:
    """The first map of a stack."""
    if len(raster.shape) <= 2:
        return raster
    firsts = {name: nodes[:1] for name, nodes in list(raster.axes.items())[:-2]}
    return as_bands(raster._replace(axes=raster.axes | firsts))._replace(variables=raster.variables)


def as_table(raster: Raster, keeps_gaps: bool = False) -> Table:
    """A row for each cell or, by default, for each in which all the chosen variables have data."""
    names, count = [*reversed(raster.axes), *raster.variables], len(raster.axes)

    def split(_: list[int]) -> list[Part]:
        parts = []
        for window in raster.windows():
            axes = [nodes[part] for nodes, part in zip(raster.axes.values(), window, strict=True)]
            load = partial(_load, raster.read, window, axes, keeps_gaps)
            parts.append(Part(math.prod(map(len, axes)), load))
        return parts

    return Table(
        raster.source,
        names,
        [True] * len(names),
        split,
        roles=(list(range(count)), [count] if len(raster.variables) == 1 else []),
        crs=raster.crs,
        remark=raster.remark,
        meanings={names.index(name): meaning for name, meaning in raster.meanings.items()},
        attributes={names.index(name): own for name, own in raster.attributes.items()},
    )


def _read_band(
    read: Callable[[int, Window], np.ndarray], count: int, band: int, window: Window
) -> np.ndarray:
    variable, node = divmod(band, count)
    return read(variable, (slice(node, node + 1), *window))[0]


def _load(
    read: Callable[[int, Window], np.ndarray],
    window: Window,
    axes: list[Floats],
    keeps_gaps: bool,
    positions: list[int],
) -> list[np.ndarray]:
    places = np.meshgrid(*axes, indexing="ij", copy=False)[::-1]
    columns = [places[p] if p < len(axes) else read(p - len(axes), window) for p in positions]
    return [column.ravel() for column in columns] if keeps_gaps else without_gaps(columns)


def without_gaps(columns: list[np.ndarray]) -> list[np.ndarray]:
    is_valid = ~np.isnan(columns).any(axis=0)
    return [column[is_valid] for column in columns]
