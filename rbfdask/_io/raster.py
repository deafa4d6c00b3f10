"""What every reader of grids gives, and a grid's valid cells as a table."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._io.columns.labels import describe_labels
from rbfdask._io.table import ROWS_PER_PART, Part, Table

# Slices of the nodes, in the order (..., y, x).
Window = tuple[slice, ...]

# A raster goes to workers, and a read-only view of a mapping cannot be pickled.
_NOTHING: Mapping[str, Any] = {}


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
    # If it holds the cells itself, its ``cut_to`` gives a reader that holds only some of them.
    read: Callable[[int, Window], np.ndarray]
    crs: str | None
    registration: str
    # As a ``Grid`` takes them, x first. None if the nodes are not evenly spaced.
    bounds: list[tuple[float, float]] | None
    spacing: list[float] | None
    # By axis and by variable: ``units`` and any ``calendar``, as CF has them.
    attributes: Mapping[str, Mapping[str, str]] = _NOTHING
    # By axis: its usual name, where the file tells that by other means.
    meanings: Mapping[str, str] = _NOTHING
    # What was decided for the user in opening it.
    remark: str | None = None
    # The file says only that the axes are longitude and latitude, and so ``crs`` is WGS 84.
    assumes_crs: bool = False
    # Above two dimensions: the bounds and the spacing of x and y, whatever the other axes are.
    plane: tuple[list[tuple[float, float]] | None, list[float] | None] = (None, None)
    # The positions of the variables that only say where the others have data.
    masks: tuple[int, ...] = ()
    # The texts that say how it was made, such as ``history``.
    provenance: Mapping[str, str] = _NOTHING
    # If the variables are the bands of a stack: its axes' names, and the variables of each map.
    stack: tuple[str, list[str]] | None = None
    # Where the format is quicker at it: several variables at once, at every so many nodes.
    read_many: Callable[[Sequence[int], Window, int], np.ndarray] | None = None
    has_overviews: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def label(self, axis: str, node: int) -> str:
        return describe_labels(self.axes[axis], self.attributes.get(axis, {}))[node]

    def windows(self, nodes: int = ROWS_PER_PART) -> Iterator[Window]:
        """Cut the raster into windows of whole chunks, with about so many nodes in each."""
        sides = [min(chunk, size) for chunk, size in zip(self.chunks, self.shape, strict=True)]
        while math.prod(sides) > 8 * nodes:
            sides[next(axis for axis, side in enumerate(sides) if side > 1)] //= 2
        for axis in reversed(range(len(sides))):
            sides[axis] = min(sides[axis] * max(nodes // math.prod(sides), 1), self.shape[axis])
        return cut_into_windows(self.shape, tuple(sides))


def meaning_of_values(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Pick out, as text, the attributes that say a variable holds classes or directions."""
    keys = [
        key for key in ("flag_values", "flag_meanings", "rbfdask_transform") if key in attributes
    ]
    return {key: " ".join(map(str, np.ravel(attributes[key]).tolist())) for key in keys}


def cut_into_windows(shape: tuple[int, ...], sides: tuple[int, ...]) -> Iterator[Window]:
    cuts = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    ]
    return itertools.product(*cuts)


def flipped(part: slice, size: int) -> slice:
    """Return the same nodes, counted from the other end."""
    start, stop, _ = part.indices(size)
    return slice(size - stop, size - start)


def is_marker(cells: np.ndarray, nodata: float) -> np.ndarray:
    """Find the cells of no data. They or their marker may have been through single precision."""
    if abs(nodata) > 1e30:  # the largest markers are written to various numbers of digits
        return cells == nodata if np.isinf(nodata) else cells / nodata > 1 - 1e-5
    return np.isin(cells, [nodata, float(np.float32(nodata))])


def as_bands(raster: Raster) -> Raster:
    """Turn a stack of maps into one map, with a variable for each variable of each map."""
    while len(raster.shape) > 2:
        (name, nodes), *axes = raster.axes.items()
        labels = describe_labels(nodes, raster.attributes.get(name, {}))
        bands = [(f"{each}_{label}", each) for each in raster.variables for label in labels]
        stated, (outer, own) = raster.attributes, raster.stack or ("", raster.variables)
        raster = raster._replace(
            stack=(f"{outer}, {name}" if outer else name, own),
            variables=[band for band, _ in bands],
            attributes={**stated, **{band: stated[each] for band, each in bands if each in stated}},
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
    first = as_bands(raster._replace(axes=raster.axes | firsts))
    return first._replace(variables=raster.variables, stack=None)


def as_table(raster: Raster, keeps_gaps: bool = False) -> Table:
    """A row for each cell or, by default, for each in which a chosen variable has data."""
    names, count = [*reversed(raster.axes), *raster.variables], len(raster.axes)
    measured = [count + p for p in range(len(raster.variables)) if p not in raster.masks]

    def split(positions: list[int]) -> list[Part]:
        parts, chosen = [], [position - count for position in positions if position >= count]
        for window in raster.windows():
            axes = [nodes[part] for nodes, part in zip(raster.axes.values(), window, strict=True)]
            cut_to = getattr(raster.read, "cut_to", None)
            read, own = cut_to(chosen, window) if cut_to else (raster.read, window)
            load = partial(_load, read, own, axes, keeps_gaps)
            parts.append(Part(math.prod(map(len, axes)), load))
        return parts

    return Table(
        raster.source,
        names,
        [True] * len(names),
        split,
        roles=(list(range(count)), measured if len(measured) == 1 else []),
        crs=raster.crs,
        remark=raster.remark,
        meanings={names.index(name): meaning for name, meaning in raster.meanings.items()},
        attributes={p: raster.attributes[n] for p, n in enumerate(names) if n in raster.attributes},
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
    columns = [column.ravel() for column in columns]
    return columns if keeps_gaps else with_data(columns, [p < len(axes) for p in positions])


def with_data(columns: list[np.ndarray], are_places: list[bool]) -> list[np.ndarray]:
    """Keep the cells that have a place and a value. The fit counts those that lack other values."""
    is_known, is_place = ~np.isnan(columns), np.array(are_places)
    is_kept = is_known[is_place].all(axis=0) & (is_known[~is_place].any(axis=0) | is_place.all())
    return [column[is_kept] for column in columns]
