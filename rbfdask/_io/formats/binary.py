"""Tables in Parquet, .npy and zarr."""

import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import zarr
from fsspec import AbstractFileSystem

from rbfdask._base.codecs import refuse_pickles
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, Url
from rbfdask._base.npy import read_header
from rbfdask._base.web import WebUrl
from rbfdask._io.formats.cf.metadata import units_of
from rbfdask._io.table import ROWS_PER_PART, Part, Table, batched, runs_of
from rbfdask._io.units import units_in_attrs, with_units

# The key of Parquet's metadata under which pandas keeps a frame's attrs, as JSON.
PANDAS_ATTRS = "PANDAS_ATTRS"

# A name, a type, and what reads a slice of the rows.
Column = tuple[str, np.dtype, Callable[[slice], np.ndarray]]


class _OneFile(AbstractFileSystem):
    """Lets Arrow read a web server's file through ``Location``, whatever that server lacks."""

    cachable = False

    def __init__(self, file: Location) -> None:
        super().__init__(file)
        self._file = file

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return {"name": path, "size": self._file.stamp()[0], "type": "file"}

    def open(self, path: str, *_: Any, **__: Any) -> Any:
        return self._file.open_detached()


def parquet_dataset(file: Location) -> Any:
    import pyarrow.dataset  # it imports pandas, which is slow

    if isinstance(file, WebUrl):
        return pyarrow.dataset.dataset(file.shown, format="parquet", filesystem=_OneFile(file))
    filesystem, path = file.filesystem() if isinstance(file, Url) else (None, file.address)
    return pyarrow.dataset.dataset(path, format="parquet", filesystem=filesystem)


def read_parquet(file: Location) -> Table:
    dataset = parquet_dataset(file)
    names = [name for name in dataset.schema.names if not name.startswith("__")]  # pandas' index

    def split(positions: list[int]) -> list[Part]:
        parts = [
            Part(rows, partial(_load_fragment, own, names), partial(_fragment_labels, own, names))
            for rows, own in row_groups(dataset, [names[p] for p in positions], file)
        ]
        return parts or [Part(0, _load_nothing)]

    numeric = [is_numeric(dataset.schema.field(name).type) for name in names]
    return with_units(Table(str(file), names, numeric, split), units_in_schema(dataset.schema))


def units_in_schema(schema: Any) -> dict[str, dict[str, str]]:
    """Return each column's ``units`` and ``calendar``, from its metadata or from pandas' attrs."""
    attrs = json.loads((schema.metadata or {}).get(PANDAS_ATTRS.encode(), "{}"))
    stated = {name: {"units": unit} for name, unit in units_in_attrs(attrs).items()}
    for field in schema:
        own = {
            k.decode(): text.decode(errors="replace") for k, text in (field.metadata or {}).items()
        }
        if unit := own.get("units") or own.get("unit"):
            stated[field.name] = {"units": unit} | {k: own[k] for k in {"calendar"} & set(own)}
    return stated


def row_groups(dataset: Any, needed: list[str], file: Location) -> Iterator[tuple[int, Any]]:
    """Fragments of whole row groups, with their counts of rows."""
    for fragment in dataset.get_fragments():
        if missing := set(needed) - set(fragment.physical_schema.names):
            raise InputError(
                f"{fragment.path} lacks the column {min(missing)!r}, which other files of "
                f"{file} have. Remove that file, or choose other columns."
            )
        for groups in batched(fragment.row_groups, lambda group: group.num_rows, ROWS_PER_PART):
            subset = fragment.subset(row_group_ids=[group.id for group in groups])
            yield sum(group.num_rows for group in groups), subset


def is_numeric(kind: Any) -> bool:
    tests = pyarrow.types.is_floating, pyarrow.types.is_integer, pyarrow.types.is_decimal
    return any(test(kind) for test in tests)


def as_numbers(column: Any) -> np.ndarray:
    """Single precision stays, as it tells how the coordinates were rounded."""
    is_single = column.type == pyarrow.float32()
    return (column if is_single else column.cast(pyarrow.float64(), safe=False)).to_numpy()


def as_labels(column: Any) -> np.ndarray:
    if pyarrow.types.is_timestamp(column.type) or pyarrow.types.is_date(column.type):
        return column.to_numpy()
    if is_numeric(column.type):
        return as_numbers(column)
    return column.cast(pyarrow.string()).fill_null("").to_numpy()


def _load_fragment(fragment: Any, names: list[str], positions: list[int]) -> list[np.ndarray]:
    read = fragment.to_table(columns=list({names[p] for p in positions}), use_threads=False)
    return [as_numbers(read[names[position]]) for position in positions]


def _fragment_labels(fragment: Any, names: list[str], position: int) -> np.ndarray:
    return as_labels(fragment.to_table(columns=[names[position]], use_threads=False)[0])


def _load_nothing(positions: list[int]) -> list[np.ndarray]:
    return [np.empty(0) for _ in positions]


class _NpyArray(NamedTuple):
    """A .npy array, or one field of it, that reads only the rows asked for."""

    file: Location
    offset: int
    stored_shape: tuple[int, ...]
    is_fortran: bool
    stored_dtype: np.dtype
    field: str | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.stored_dtype[self.field].base if self.field else self.stored_dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored_shape + (self.stored_dtype[self.field].shape if self.field else ())

    def read(self, rows: slice, column: int | None) -> np.ndarray:
        start, stop, _ = rows.indices(self.stored_shape[0])
        width = math.prod(self.stored_shape[1:])
        if self.is_fortran and column is not None and not self.field:
            return self._items(column * self.stored_shape[0] + start, stop - start)
        items = self._items(start * width, (stop - start) * width)
        block = items.reshape(stop - start, *self.stored_shape[1:])
        block = block[self.field] if self.field else block
        return block if column is None else block[:, column].copy()

    def _items(self, first: int, count: int) -> np.ndarray:
        start, size = self.offset + first * self.stored_dtype.itemsize, self.stored_dtype.itemsize
        content = self.file.read_bytes(start, start + count * size) if count else b""
        return np.frombuffer(content, self.stored_dtype, count)


def read_npy(file: Location) -> Table:
    with file.open() as stream:
        header = read_header(stream)
        array = _NpyArray(file, stream.tell(), *header)
    if array.dtype.names and len(array.shape) == 1:
        fields = [array._replace(field=name) for name in array.dtype.names]
        columns = [c for each in fields for c in _columns_of(each, str(each.field), file)]
        return _table(file, columns, array.shape[0])
    return _table(file, _columns_of(array, "", file), array.shape[0])


def read_zarr(store: Location) -> Table:
    """One (n, columns) array; or a group of ``points`` and ``values``; or one of 1-D arrays."""
    node = zarr.open(**store.for_zarr, mode="r")
    if isinstance(node, zarr.Array):
        return _table(store, _columns_of(node, "", store), node.shape[0])
    if kind := node.attrs.get("rbfdask_format"):
        raise InputError(f"{store} holds rbfdask's {kind}, not a table of points. Check the path.")
    arrays = {name: array for name, array in sorted(node.arrays()) if array.ndim}
    if len(lengths := {array.shape[0] for array in arrays.values()}) != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "none"
        raise InputError(
            f"{store} is not a table: its arrays ({shapes}) need one row for each point."
        )
    columns = []
    for name, array in arrays.items():
        parts = _columns_of(array, name, store)
        if name == "points" and len(parts) <= 3:
            parts = [(axis, *part[1:]) for axis, part in zip("xyz", parts, strict=False)]
        columns += parts
    # A group has no order of its own, so its columns cannot be taken by position.
    table = _table(store, columns, lengths.pop())._replace(ordered=False)
    return with_units(table, {name: units_of(array) for name, array in arrays.items()})


def _columns_of(array: Any, name: str, source: Location) -> list[Column]:
    if not isinstance(array, _NpyArray):
        refuse_pickles(array, source)
    read = array.read if isinstance(array, _NpyArray) else partial(_read_zarr, array)
    if len(array.shape) == 1:
        return [(name, array.dtype, partial(read, column=None))]
    if len(array.shape) != 2 or array.shape[1] > max(array.shape[0], 1000):
        raise InputError(
            f"{source} has an array of the shape {array.shape}. A table needs a row for each point "
            "and a column for each coordinate and value."
        )
    return [
        (f"{name}_{j + 1}" if name else "", array.dtype, partial(read, column=j))
        for j in range(array.shape[1])
    ]


def _read_zarr(array: Any, rows: slice, column: int | None) -> np.ndarray:
    """The column, decoded as xarray would: its no-data value as NaN, and packed values unpacked."""
    from xarray.backends.zarr import FillValueCoder

    cells = np.asarray(array[rows] if column is None else array[rows, column])
    if cells.dtype.kind not in "fiub":
        return cells
    attributes: dict[str, Any] = dict(array.attrs)
    no_data = [attributes.get("missing_value")]
    if "_FillValue" in attributes:
        no_data.append(FillValueCoder.decode(attributes["_FillValue"], array.dtype))
    if "_ARRAY_DIMENSIONS" in attributes:  # in format 2, xarray's no-data is the fill value
        no_data.append(array.fill_value)
    for marker in no_data:
        if marker is not None:
            cells = np.where(np.isin(cells, marker), np.nan, cells)
    return cells * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)


def _table(source: Location, columns: list[Column], count: int) -> Table:
    def split(positions: list[int]) -> list[Part]:
        readers = {position: columns[position][2] for position in positions}
        return [
            Part(r.stop - r.start, partial(_load_rows, readers, r), partial(_load_one, readers, r))
            for r in runs_of(count)
        ]

    numeric = [dtype.kind in "fiu" for _, dtype, _ in columns]
    return Table(str(source), [name for name, _, _ in columns], numeric, split)


def _load_rows(readers: dict[int, Any], rows: slice, positions: list[int]) -> list[np.ndarray]:
    return [readers[position](rows) for position in positions]


def _load_one(readers: dict[int, Any], rows: slice, position: int) -> np.ndarray:
    return readers[position](rows)
