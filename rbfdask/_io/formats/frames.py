"""Data frames and NumPy arrays as tables. Each part holds its own rows, and no others."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow

from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError
from rbfdask._io.columns.names import without_stated_unit
from rbfdask._io.formats.binary import as_labels, is_numeric
from rbfdask._io.formats.vector import features
from rbfdask._io.formats.vector.features import Features, has_numbers, numbers_in
from rbfdask._io.in_memory import is_frame
from rbfdask._io.options import ReadOptions
from rbfdask._io.table import ROWS_PER_PART, Part, Table, runs_of
from rbfdask._io.units import units_in_attrs, with_units

# Arrow's columns with their names, which may repeat.
_Columns = list[tuple[str, Any]]
# With numbers, these are the types of Arrow's that Parquet's reader also takes as they are.
_PLAIN_TYPES = ("timestamp", "date", "bool", "string", "large_string", "binary")


def as_pandas(frame: Any) -> Any:
    """Compute a frame of Dask's. Return any other as it is."""
    return frame.compute() if hasattr(frame, "compute") else frame


def read_frame(source: str, frame: Any, options: ReadOptions) -> Table:
    """Read a frame or a series. If it has geometries, each of their vertices is a row."""
    units = units_in_attrs(frame.attrs, getattr(frame, "name", None) if frame.ndim == 1 else None)
    shapes, columns = shapes_of_frame(frame), _columns_of_frame(frame)
    if shapes is None:
        table = _table_of(source, columns, options.nondetects)
    else:
        parts = _feature_parts(shapes._replace(fields=dict(columns)))
        table = features.table_of(source, parts, options)
    table = with_units(table, {name: {"units": unit} for name, unit in units.items()})
    return table._replace(names=list(map(without_stated_unit, table.names)))


def read_array(source: str, array: np.ndarray, nondetects: str | None) -> Table:
    """Read an (n, columns) array, or a structured one."""
    array = array if np.ma.isMaskedArray(array) else np.asarray(array)
    is_structured = bool(array.dtype.names) and array.ndim == 1
    fields = (
        {name: array[name] for name in array.dtype.names or ()} if is_structured else {"": array}
    )
    columns: _Columns = []
    for name, own in fields.items():
        if own.ndim == 1 and name:
            columns.append((name, _as_arrow(own)))
        elif own.ndim == 2 and own.shape[1] <= max(len(own), 1000):
            names = [f"{name}_{j + 1}" if name else "" for j in range(own.shape[1])]
            columns += zip(names, map(_as_arrow, own.T), strict=True)
        else:
            raise InputError(
                f"{source} has the shape {own.shape}. A table needs a row for each point and a "
                "column for each coordinate and value. Give a grid as an xarray DataArray."
            )
    return _table_of(source, columns, nondetects)


def shapes_of_frame(frame: Any) -> Features | None:
    """Return the geometries of a frame or a series, and its fields as text, or else None."""
    columns = [frame] if frame.ndim == 1 else [column for _, column in frame.items()]
    if not (found := list(filter(_holds_geometries, columns))):
        return None
    active = getattr(frame, "active_geometry_name", None)
    column = next((each for each in found if each.name == active), found[0])
    shapes = np.array(column, object)
    shapes[column.isna().to_numpy()] = None
    others = [each for each in columns if not _holds_geometries(each)]
    fields = {
        str(each.name): pyarrow.chunked_array([[*map(str, each)]], "string") for each in others
    }
    return Features(shapes, fields, as_wkt(getattr(column.array, "crs", None)))


def with_geometries_decoded(frame: Any) -> Any:
    """Return a copy with the first column of WKT or WKB as geometries, or else the frame itself."""
    import shapely

    for position, (_, column) in enumerate(frame.items() if frame.ndim == 2 else ()):
        first = next(iter(column.dropna()), None) if column.dtype.kind == "O" else None
        if not isinstance(first, str | bytes):
            continue
        is_text = isinstance(first, str)
        for decode in (shapely.from_wkt, shapely.from_wkb) if is_text else (shapely.from_wkb,):
            if decode(first, on_invalid="ignore") is not None:
                decoded = frame.copy(deep=False)
                decoded.isetitem(position, decode(column.to_numpy(object, na_value=None)))
                return decoded
    return frame


def with_integers_as_names(options: ReadOptions, given: Any) -> ReadOptions:
    """Take the options' numbers for a frame's own labels of columns, if every one is such."""
    if not is_frame(given) or given.ndim == 1:
        return options
    selections = {
        name: list(keys) if np.ndim(keys) else [keys]
        for name in ("coords", "values", "weights", "errors", "by")
        if not isinstance(keys := getattr(options, name), str | None)
    }
    numbers = {key for keys in selections.values() for key in keys if not isinstance(key, str)}
    if not numbers <= set(given.columns):
        return options
    named: dict[str, Any] = {name: list(map(str, keys)) for name, keys in selections.items()}
    return replace(options, **named) if numbers else options


def _holds_geometries(column: Any) -> bool:
    if column.dtype != object:
        return column.dtype.name == "geometry"
    return hasattr(next(iter(column.dropna()), None), "geom_type")


def _columns_of_frame(frame: Any) -> _Columns:
    """List the named levels of the index, and then the columns that hold no geometries."""
    if frame.ndim == 1:
        frame = frame.to_frame("values" if frame.name is None else frame.name)
    levels = [
        (name, frame.index.get_level_values(level))
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    own = [(label, column) for label, column in frame.items() if not _holds_geometries(column)]
    return [(_as_name(label), _as_arrow(column)) for label, column in (*levels, *own)]


def _as_name(label: Any) -> str:
    name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    # pandas gives this name to a column that had none, such as the index in a CSV file.
    return "" if name.startswith("Unnamed: ") else name.strip()


def _as_arrow(column: Any) -> Any:
    """Convert a column to numbers, times or text, with nulls for what is missing."""
    import pandas

    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder("="))
    if isinstance(column.dtype, pandas.SparseDtype):
        column = np.asarray(column)
    try:
        cells = pyarrow.array(column, from_pandas=True)
        if pyarrow.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        if is_numeric(cells.type) or str(cells.type).startswith(_PLAIN_TYPES):
            return cells if hasattr(cells, "chunks") else pyarrow.chunked_array([cells])
    except (pyarrow.ArrowException, OverflowError):
        pass
    # What is left has cells of several types, as a spreadsheet's has, or periods and the like.
    texts = pyarrow.array(list(map(str, column)), pyarrow.string(), np.asarray(pandas.isna(column)))
    return pyarrow.chunked_array([texts])


def _table_of(source: str, columns: _Columns, nondetects: str | None) -> Table:
    if not columns or not (count := len(columns[0][1])):
        raise InputError(f"{source} has no rows of data. Check what was selected.")

    def split(positions: list[int]) -> list[Part]:
        whole = {position: as_labels(columns[position][1]) for position in positions}
        return [
            Part(run.stop - run.start, partial(_load, own, nondetects), own.__getitem__)
            for run in runs_of(count)
            for own in [{position: cells[run] for position, cells in whole.items()}]
        ]

    numeric = [has_numbers(cells) for _, cells in columns]
    return Table(source, [name for name, _ in columns], numeric, split)


def _load(
    cells: Mapping[int, np.ndarray], nondetects: str | None, positions: list[int]
) -> list[np.ndarray]:
    """Parse the columns that hold their numbers as text."""
    return [
        own if own.dtype != object else numbers_in(pyarrow.chunked_array([own]), nondetects)
        for own in map(cells.__getitem__, positions)
    ]


def _feature_parts(found: Features) -> list[tuple[int, features.ReadFeatures]]:
    """Cut features into parts, with their counts of vertices. WKB is the quickest to send."""
    import shapely

    counts = shapely.get_num_coordinates(found.geometries).clip(1)
    starts = np.unique((np.cumsum(counts) - counts) // ROWS_PER_PART, return_index=True)[1]
    parts: list[tuple[int, features.ReadFeatures]] = []
    for start, stop in pairwise([*starts, len(counts)]):
        # A slice of Arrow's would take its whole column to a worker.
        fields = {name: field.take(np.arange(start, stop)) for name, field in found.fields.items()}
        shapes = shapely.to_wkb(found.geometries[start:stop])
        parts.append((int(counts[start:stop].sum()), partial(_decoded, shapes, fields, found.crs)))
    return parts


def _decoded(shapes: np.ndarray, fields: dict[str, Any], crs: str | None) -> Features:
    import shapely

    with np.errstate(invalid="ignore"):
        return Features(shapely.from_wkb(shapes), fields, crs)
