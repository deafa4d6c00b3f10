"""A table with a row for each node of a regular grid, as a raster."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.names import axis_names
from rbfdask._geometry.sphere import wrapped
from rbfdask._io.columns.choosing import choose_columns, columns_named
from rbfdask._io.columns.markers import are_usual_markers
from rbfdask._io.columns.names import geographic_order
from rbfdask._io.in_memory import InMemory, Input
from rbfdask._io.lattices import lattice_of
from rbfdask._io.opening import opened_table
from rbfdask._io.options import ReadOptions
from rbfdask._io.pieces import pieces_of
from rbfdask._io.placing import place
from rbfdask._io.raster import Raster, Window
from rbfdask._io.table import Table

# The largest markers are written to various numbers of digits.
_LARGEST_VALUE = 1e30
# Rasters of whole numbers have their markers at the ends of their types.
_LIMITS_OF_INTEGERS = (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 1 - 2**31, -(2**31))


@dataclass(frozen=True, eq=False)
class _Nodes:
    # Both in the order (..., y, x).
    axes: list[Floats]
    cells: Floats
    crs: str | None

    def read(self, variable: int, window: Window) -> Floats:
        return self.cells[window]


# A run opens its covariates for each input, and again for its grid.
_IN_USE: WeakValueDictionary[Any, _Nodes] = WeakValueDictionary()


def open_node_table(file: Input, name: str, crs: str | None, dimension: int) -> Raster:
    """Read the column of this name, or else the only value, for a model in this CRS."""
    key = _version_of(file), name, crs, dimension
    if (nodes := _IN_USE.get(key)) is None:
        with opened_table(file, ReadOptions()) as table:
            _IN_USE[key] = nodes = _nodes_of(file, table, name, crs, dimension)
    return Raster(
        source=str(file),
        variables=[name],
        axes=dict(zip(axis_names(len(nodes.axes))[::-1], nodes.axes, strict=True)),
        chunks=(*[1] * (len(nodes.axes) - 1), len(nodes.axes[-1])),
        dtype="float64",
        read=nodes.read,
        crs=nodes.crs,
        registration="node",
        bounds=None,
        spacing=None,
    )


def _version_of(file: Input) -> object:
    """Return a key that changes when the table does."""
    if isinstance(file, InMemory):
        from dask.tokenize import tokenize

        return tokenize(file.data)
    return (file, file.stamp()) if file.is_file() else object()


def _nodes_of(file: Input, table: Table, name: str, crs: str | None, dimension: int) -> _Nodes:
    points, values, own = _rows_of(file, table, name, crs, dimension)
    for start in (0, -180) if is_geographic(own) else ():
        if np.ptp(turned := wrapped(points[:, 0], start)) < np.ptp(points[:, 0]) / 2:
            points[:, 0] = turned  # the grid lies across the seam of its longitudes
    if (axes := lattice_of(points, values)) is None:
        raise InputError(
            f"The rows of {table.source} are not the nodes of a regular grid with one value for "
            f"each, as the covariate {name} needs. Grid them first, with rbfdask grid, and give "
            "that grid."
        )
    cells = np.full([len(axis.nodes) for axis in axes[::-1]], np.nan)
    cells[tuple(axis.indices for axis in axes[::-1])] = _without_markers(values, table.source)
    size = " x ".join(f"{count:,}" for count in cells.shape[::-1])
    missing = np.isnan(cells).sum()
    emit(Notice(f"Covariate {name}: {size} nodes in {table.source}, {missing:,} missing"))
    return _Nodes([axis.nodes for axis in axes[::-1]], cells, own)


def _rows_of(
    file: Input, table: Table, name: str, crs: str | None, dimension: int
) -> tuple[Floats, Floats, str | None]:
    """Return the points, the values and the CRS, which is the model's unless the table tells."""
    named = columns_named(table, (name,))
    try:
        chosen, [value] = choose_columns(table, None, named and table.names[named[0]])
    except ValueError:
        raise InputError(
            f"{table.source} is no grid, and it is not clear which of its columns hold the places "
            f"and the covariate. Name them x, y and {name}. {table.listing()}"
        ) from None
    chosen = chosen[:dimension]
    is_in_degrees = geographic_order([table.known_as(position) for position in chosen])
    is_own = table.crs or (is_in_degrees and not is_geographic(crs)) or len(chosen) < 2
    placing = place(table, chosen, ReadOptions(crs=None if is_own else crs))
    pieces = pieces_of(file, table, placing.reading([value]))
    rows = np.concatenate([np.column_stack(piece.read()) for piece in pieces], dtype=np.float64)
    rows = rows[np.isfinite(rows[:, :-1]).all(axis=1)]
    if not np.isfinite(rows[:, -1]).any():
        raise InputError(f"{table.source} has no values of {name}. Check the file.")
    return rows[:, :-1], rows[:, -1], placing.crs


def _without_markers(values: Floats, source: str) -> Floats:
    """Replace by NaN the marker that a raster has in its holes when it is saved as a table."""
    values = np.where(np.isfinite(values), values, np.nan)
    levels = np.unique(values[~np.isnan(values)])
    is_marker = np.isin(levels, _LIMITS_OF_INTEGERS) | are_usual_markers(levels)
    is_marker |= np.abs(levels) > _LARGEST_VALUE
    others = levels[~is_marker]
    for marker in levels[is_marker]:
        if not len(others) or max(others[0] - marker, marker - others[-1]) > 0.1 * np.ptp(others):
            emit(Notice(f"{marker:.8g} in {source} is taken to mark missing data"))
            values[values == marker] = np.nan
    return values
