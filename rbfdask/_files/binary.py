"""Tables in Parquet, .npy and zarr."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import pyarrow.dataset
import zarr

from rbfdask._base.errors import InputError
from rbfdask._files.table import Table

Column = tuple[str, np.dtype, Callable[[], np.ndarray]]


def read_parquet(path: Path, source: str) -> Table:
    dataset = pyarrow.dataset.dataset(path, format="parquet")
    names = [name for name in dataset.schema.names if not name.startswith("__")]  # pandas' index
    kinds = [dataset.schema.field(name).type for name in names]
    tests = pyarrow.types.is_floating, pyarrow.types.is_integer, pyarrow.types.is_decimal
    numeric = [any(test(kind) for test in tests) for kind in kinds]

    def load(positions: list[int]) -> list[np.ndarray]:
        if not all(numeric[position] for position in positions):
            raise _not_numbers(table, positions)
        read = dataset.to_table(columns=list({names[position] for position in positions}))
        columns = [read[names[position]] for position in positions]
        return [
            (c if c.type == pyarrow.float32() else c.cast(pyarrow.float64(), safe=False)).to_numpy()
            for c in columns
        ]

    table = Table(source, names, numeric, load)
    return table


def read_npy(path: Path, source: str) -> Table:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        named = [c for name in array.dtype.names for c in _columns_of(array[name], name, source)]
        return _table(source, named)
    return _table(source, _columns_of(array, "", source))


def read_zarr(path: Path, source: str) -> Table:
    """One (n, columns) array; or a group of ``points`` and ``values``; or one of 1-D arrays."""
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return _table(source, _columns_of(node, "", source))
    if kind := node.attrs.get("rbfdask_format"):
        raise InputError(f"{source} is an rbfdask {kind}, not a table of points. Check the path.")
    arrays = {name: array for name, array in sorted(node.arrays()) if array.ndim}
    if len({array.shape[0] for array in arrays.values()}) != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "none"
        raise InputError(
            f"{source} is not a table: its arrays ({shapes}) need one row for each point."
        )
    columns = []
    for name, array in arrays.items():
        parts = _columns_of(array, name, source)
        if name == "points" and len(parts) <= 3:
            parts = [(axis, *part[1:]) for axis, part in zip("xyz", parts, strict=False)]
        columns += parts
    # A group has no order of its own, so its columns cannot be taken by position.
    return _table(source, columns)._replace(ordered=False)


def _columns_of(array: Any, name: str, source: str) -> list[Column]:
    if array.ndim == 1:
        return [(name, array.dtype, partial(_read, array, slice(None)))]
    if array.ndim != 2 or array.shape[1] > max(array.shape[0], 1000):
        raise InputError(
            f"{source} has an array of the shape {array.shape}. A table needs a row for each point "
            "and a column for each coordinate and value."
        )
    return [
        (f"{name}_{j + 1}" if name else "", array.dtype, partial(_read, array, np.s_[:, j]))
        for j in range(array.shape[1])
    ]


def _read(array: Any, index: Any) -> np.ndarray:
    """The column, decoded as xarray would: its no-data value as NaN, and packed values unpacked."""
    column = np.asarray(array[index])
    if not isinstance(array, zarr.Array):
        return column
    from xarray.backends.zarr import FillValueCoder

    attributes: dict[str, Any] = dict(array.attrs)
    no_data = [attributes.get("missing_value")]
    if "_FillValue" in attributes:
        no_data.append(FillValueCoder.decode(attributes["_FillValue"], array.dtype))
    if "_ARRAY_DIMENSIONS" in attributes:  # in format 2, xarray's no-data is the fill value
        no_data.append(array.fill_value)
    for marker in no_data:
        if marker is not None:
            column = np.where(np.isin(column, marker), np.nan, column)
    return column * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)


def _table(source: str, columns: list[Column]) -> Table:
    def load(positions: list[int]) -> list[np.ndarray]:
        if not all(table.numeric[position] for position in positions):
            raise _not_numbers(table, positions)
        return [columns[position][2]() for position in positions]

    numeric = [dtype.kind in "fiu" for _, dtype, _ in columns]
    table = Table(source, [name for name, _, _ in columns], numeric, load)
    return table


def _not_numbers(table: Table, positions: list[int]) -> InputError:
    position = next(position for position in positions if not table.numeric[position])
    return InputError(
        f"{table.source}: {table.label(position)} does not hold real numbers. "
        f"Choose another column. {table.listing()}"
    )
