"""Writing values at scattered targets as a table, a block of rows at a time."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import zarr

from rbfdask._base.locations import locate
from rbfdask._io.table import ROWS_PER_PART
from rbfdask._zarr import for_writing

# Each is (rows, columns).
Blocks = Iterable[np.ndarray]
# The type of each, by its name.
Columns = dict[str, str]


def _write_csv(columns: Columns, count: int, blocks: Blocks, path: Path) -> None:
    # A spreadsheet would run a name that begins like a formula.
    starts = tuple("=+-@\t\r")
    columns = {"'" * name.lstrip(" ").startswith(starts) + name: k for name, k in columns.items()}
    _write_arrow(pyarrow.csv.CSVWriter, columns, blocks, path)


def _write_parquet(columns: Columns, count: int, blocks: Blocks, path: Path) -> None:
    _write_arrow(pyarrow.parquet.ParquetWriter, columns, blocks, path)


def _write_arrow(writer_class: type, columns: Columns, blocks: Blocks, path: Path) -> None:
    schema = pyarrow.schema(list(columns.items()))
    with writer_class(str(path), schema) as writer:
        for block in blocks:
            arrays = map(np.ascontiguousarray, block.T, columns.values())
            writer.write_table(pyarrow.table(list(arrays), schema=schema))


def _write_npy(columns: Columns, count: int, blocks: Blocks, path: Path) -> None:
    """An array has one type, and the coordinates need the wider."""
    header = {"descr": "<f8", "fortran_order": False, "shape": (count, len(columns))}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for block in blocks:
            file.write(block.astype("<f8").tobytes())


def _write_zarr(columns: Columns, count: int, blocks: Blocks, path: Path) -> None:
    group = zarr.create_group(**for_writing(locate(path)), zarr_format=2)
    arrays = [
        group.create_array(
            name,
            shape=(count,),
            chunks=(max(min(count, ROWS_PER_PART), 1),),
            dtype=dtype,
            fill_value=np.nan,
            attributes={"_ARRAY_DIMENSIONS": ["target"]},
        )
        for name, dtype in columns.items()
    ]
    start = 0
    for block in blocks:
        for array, column in zip(arrays, block.T, strict=True):
            array[start : start + len(block)] = column
        start += len(block)
    zarr.consolidate_metadata(group.store, zarr_format=2)


# Each takes the columns, the number of rows, the blocks in their order, and a path.
WRITERS: dict[str, Callable[[Columns, int, Blocks, Path], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".npy": _write_npy,
    ".zarr": _write_zarr,
}
