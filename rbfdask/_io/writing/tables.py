"""Writing values at scattered targets as a table, a block of rows at a time."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import zarr

from rbfdask._base.locations import locate
from rbfdask._base.times import TIME_ATTRIBUTES, as_times
from rbfdask._io.formats.binary import PANDAS_ATTRS
from rbfdask._io.table import ROWS_PER_PART
from rbfdask._zarr import for_writing

# Each is (rows, columns).
Blocks = Iterable[np.ndarray]
# The type of each, by its name.
Columns = dict[str, str]


class Metadata(NamedTuple):
    """What a table says of itself, where its format has room."""

    # By column: ``units`` and any ``calendar``.
    columns: Mapping[str, Mapping[str, str]] = {}
    # The texts that say how it was made, such as ``history``.
    provenance: Mapping[str, str] = {}


_NONE = Metadata()
_STAMPS = "timestamp[us]"


class Writer(Protocol):
    def __call__(
        self, columns: Columns, count: int, blocks: Blocks, path: Path, metadata: Metadata = _NONE
    ) -> None:
        """Write ``count`` rows, which come in blocks in their order."""


def _write_csv(
    columns: Columns, count: int, blocks: Blocks, path: Path, metadata: Metadata = _NONE
) -> None:
    columns = {_as_text(name): kind for name, kind in _with_stamps(columns, metadata).items()}
    schema = pyarrow.schema(list(columns.items()))
    _write_arrow(pyarrow.csv.CSVWriter(str(path), schema), columns, blocks)


def _as_text(text: str) -> str:
    """A spreadsheet would run text that begins like a formula."""
    return "'" * text.lstrip(" ").startswith(tuple("=+-@\t\r")) + text


def _write_parquet(
    columns: Columns, count: int, blocks: Blocks, path: Path, metadata: Metadata = _NONE
) -> None:
    columns = _with_stamps(columns, metadata)
    schema = _described(columns, metadata)
    _write_arrow(pyarrow.parquet.ParquetWriter(str(path), schema), columns, blocks)


def _with_stamps(columns: Columns, metadata: Metadata) -> Columns:
    """Write a time coordinate as time stamps."""
    units = {name: own.get("units") for name, own in metadata.columns.items()}
    return {
        k: _STAMPS if units.get(k) == TIME_ATTRIBUTES["units"] else t for k, t in columns.items()
    }


def _described(columns: Columns, metadata: Metadata) -> Any:
    stated = {
        k: {} if t == _STAMPS else dict(metadata.columns.get(k, {})) for k, t in columns.items()
    }
    fields = [pyarrow.field(name, kind, metadata=stated[name]) for name, kind in columns.items()]
    units = {name: own["units"] for name, own in stated.items() if "units" in own}
    # pandas shows no other metadata than its own.
    attrs = json.dumps({**metadata.provenance, **({"units": units} if units else {})})
    return pyarrow.schema(fields, {**metadata.provenance, PANDAS_ATTRS: attrs})


def write_records(
    rows: Sequence[Mapping[str, Any]], suffix: str, path: Path, metadata: Metadata
) -> None:
    """Write a few rows of text and numbers, as CSV or Parquet. None is a missing number."""
    columns = {k: "string" if isinstance(cell, str) else "float64" for k, cell in rows[0].items()}
    if suffix == ".csv":
        rows = [
            {k: _as_text(c) if isinstance(c, str) else c for k, c in row.items()} for row in rows
        ]
    table = pyarrow.Table.from_pylist(rows, _described(columns, metadata))
    (pyarrow.csv.write_csv if suffix == ".csv" else pyarrow.parquet.write_table)(table, str(path))


def _write_arrow(writer: Any, columns: Columns, blocks: Blocks) -> None:
    with writer:
        for block in blocks:
            arrays = [
                as_times(column) if kind == _STAMPS else np.ascontiguousarray(column, kind)
                for column, kind in zip(block.T, columns.values(), strict=True)
            ]
            writer.write_table(pyarrow.table(arrays, list(columns)))


def _write_npy(
    columns: Columns, count: int, blocks: Blocks, path: Path, metadata: Metadata = _NONE
) -> None:
    """Write all the columns in double precision, which the coordinates need."""
    header = {"descr": "<f8", "fortran_order": False, "shape": (count, len(columns))}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for block in blocks:
            file.write(block.astype("<f8").tobytes())


def _write_zarr(
    columns: Columns, count: int, blocks: Blocks, path: Path, metadata: Metadata = _NONE
) -> None:
    group = zarr.create_group(
        **for_writing(locate(path)), zarr_format=2, attributes=dict(metadata.provenance)
    )
    arrays = [
        group.create_array(
            name,
            shape=(count,),
            chunks=(max(min(count, ROWS_PER_PART), 1),),
            dtype=dtype,
            fill_value=np.nan,
            attributes={"_ARRAY_DIMENSIONS": ["target"], **metadata.columns.get(name, {})},
        )
        for name, dtype in columns.items()
    ]
    start = 0
    for block in blocks:
        for array, column in zip(arrays, block.T, strict=True):
            array[start : start + len(block)] = column
        start += len(block)
    zarr.consolidate_metadata(group.store, zarr_format=2)


WRITERS: dict[str, Writer] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".npy": _write_npy,
    ".zarr": _write_zarr,
}
