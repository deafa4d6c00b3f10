"""Writing values at scattered targets as a table."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import zarr

Columns = dict[str, np.ndarray]


def _write_csv(columns: Columns, path: Path) -> None:
    # A spreadsheet would run a name that begins like a formula.
    names = ["'" + name if name.startswith(tuple("=+-@\t\r")) else name for name in columns]
    pyarrow.csv.write_csv(pyarrow.table(list(columns.values()), names=names), path)


def _write_parquet(columns: Columns, path: Path) -> None:
    pyarrow.parquet.write_table(pyarrow.table(columns), path)


def _write_npy(columns: Columns, path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, np.column_stack(list(columns.values())))


def _write_zarr(columns: Columns, path: Path) -> None:
    group = zarr.create_group(path, zarr_format=2)
    for name, column in columns.items():
        group.create_array(
            name, data=column, fill_value=np.nan, attributes={"_ARRAY_DIMENSIONS": ["target"]}
        )
    zarr.consolidate_metadata(path, zarr_format=2)


WRITERS: dict[str, Callable[[Columns, Path], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".npy": _write_npy,
    ".zarr": _write_zarr,
}
