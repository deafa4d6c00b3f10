"""Tables in Parquet, .npy and zarr."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.dataset
import zarr

from rbfdask._base.codecs import refuse_pickles
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, Url
from rbfdask._base.npy import read_header
from rbfdask._io.table import ROWS_PER_PART, Part, Table

# A name, a type, and what reads a slice of the rows.
Column = tuple[str, np.dtype, Callable[[slice], np.ndarray]]


def read_parquet(file: Location) -> Table:
    filesystem, path = file.filesystem() if isinstance(file, Url) else (None, file.address)
    dataset = pyarrow.dataset.dataset(path, format="parquet", filesystem=filesystem)
    names = [name for name in dataset.schema.names if not name.startswith("__")]  # pandas' index
    kinds = [dataset.schema.field(name).type for name in names]
    tests = pyarrow.types.is_floating, pyarrow.types.is_integer, pyarrow.types.is_decimal
    numeric = [any(test(kind) for test in tests) for kind in kinds]

    def split(positions: list[int]) -> list[Part]:
        _check_numeric(table, positions)
        parts = []
        for fragment in dataset.get_fragments():
            if missing := {names[p] for p in positions} - set(fragment.physical_schema.names):
                raise InputError(
                    f"{fragment.path} lacks the column {min(missing)!r}, which other files of "
                    f"{file} have. Remove that file, or choose other columns."
                )
            groups, first, rows = fragment.row_groups, 0, 0
            for last, group in enumerate(groups, start=1):
                rows += group.num_rows
                if rows >= ROWS_PER_PART or last == len(groups):
                    subset = fragment.subset(row_group_ids=list(range(first, last)))
                    parts.append(Part(rows, partial(_load_fragment, subset, names)))
                    first, rows = last, 0
        return parts or [Part(0, _load_nothing)]

    table = Table(str(file), names, numeric, split)
    return table


def _load_fragment(fragment: Any, names: list[str], positions: list[int]) -> list[np.ndarray]:
    read = fragment.to_table(columns=list({names[p] for p in positions}), use_threads=False)
    columns = [read[names[position]] for position in positions]
    return [
        (c if c.type == pyarrow.float32() else c.cast(pyarrow.float64(), safe=False)).to_numpy()
        for c in columns
    ]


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
        raise InputError(f"{store} is an rbfdask {kind}, not a table of points. Check the path.")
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
    return _table(store, columns, lengths.pop())._replace(ordered=False)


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
        _check_numeric(table, positions)
        readers = {position: columns[position][2] for position in positions}
        runs = [
            slice(start, min(start + ROWS_PER_PART, count))
            for start in range(0, max(count, 1), ROWS_PER_PART)
        ]
        return [Part(run.stop - run.start, partial(_load_rows, readers, run)) for run in runs]

    numeric = [dtype.kind in "fiu" for _, dtype, _ in columns]
    table = Table(str(source), [name for name, _, _ in columns], numeric, split)
    return table


def _load_rows(readers: dict[int, Any], rows: slice, positions: list[int]) -> list[np.ndarray]:
    return [readers[position](rows) for position in positions]


def _check_numeric(table: Table, positions: list[int]) -> None:
    for position in positions:
        if not table.numeric[position]:
            raise InputError(
                f"{table.source}: {table.label(position)} does not hold real numbers. "
                f"Choose another column. {table.listing()}"
            )
