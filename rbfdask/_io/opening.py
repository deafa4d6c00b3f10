"""Opening a file as a table, and the pieces of it that tasks read."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from rbfdask._base.crs import convert
from rbfdask._base.errors import AccuracyWarning, InputError, RBFDaskError
from rbfdask._base.locations import Location, existing, locate
from rbfdask._io import cf, gdal
from rbfdask._io.binary import read_npy, read_parquet, read_zarr
from rbfdask._io.clouds import read_cloud
from rbfdask._io.options import ReadOptions
from rbfdask._io.raster import Raster, as_table
from rbfdask._io.table import ROWS_PER_PART, Part, Table
from rbfdask._io.text import read_text

# A marker smaller than this, such as 0, could well be a real coordinate.
_LEAST_MARKER_OF_A_PLACE = 999


@dataclass(frozen=True)
class Piece:
    """Some rows of some columns of a file, the coordinates first."""

    file: Location
    part: Part
    positions: list[int]
    # A lost piece is read again, and must not then come from a newer file.
    stamp: tuple[int, str] | None
    dimension: int
    nodata: tuple[float, ...]
    # From one CRS to another.
    conversion: tuple[str, str] | None

    def read(self) -> list[np.ndarray]:
        with reading_file(self.file):
            if not self.file.exists():
                raise InputError(
                    f"{self.file.address} is gone, or a worker cannot see it. Put the input in a "
                    "folder that all the workers share, or in an object store."
                )
            columns = self.part.load(self.positions)
            if self.stamp and self.file.stamp() != self.stamp:
                raise InputError(f"{self.file} changed while it was read. Run this again.")
        for marker in self.nodata:
            first = self.dimension * (abs(marker) < _LEAST_MARKER_OF_A_PLACE)
            columns[first:] = [_without(marker, column) for column in columns[first:]]
        if self.conversion:
            columns[:2] = convert(*self.conversion, *columns[:2])
        return columns


def _without(marker: float, column: np.ndarray) -> np.ndarray:
    """The marker may have been through single precision."""
    with np.errstate(over="ignore"):
        return np.where((column == marker) | (column == np.float32(marker)), np.nan, column)


def find_files(paths: Sequence[object]) -> list[Location]:
    """A name that is no file but has wildcards stands for its matches, in sorted order."""
    files: list[Location] = []
    for file in map(locate, paths):
        matches = []
        if glob.has_magic(file.shown) and not file.exists():
            matches = file.matches()
        files += [locate(match) for match in sorted(matches)] or [file]
    return files


@contextmanager
def opened_table(file: Location, options: ReadOptions) -> Iterator[Table]:
    """The table in a file. Whatever a parser refuses within the block becomes an InputError."""
    with reading_file(existing(file)):
        is_cloud = file.is_file() and file.read_bytes(0, 4) == b"LASF"
        if options.classes and not is_cloud:
            raise InputError(f"``classes`` is for LAS and LAZ files, which {file} is not.")
        if is_cloud:
            yield read_cloud(file, options.classes)
        elif raster := raster_in(file):
            yield as_table(raster)
        elif file.is_file():
            by_suffix = {".parquet": read_parquet, ".pq": read_parquet, ".npy": read_npy}
            reader = by_suffix.get(file.suffix)
            yield reader(file) if reader else read_text(file, options)
        elif file.is_zarr():
            yield read_zarr(file)
        elif any(name.endswith(".parquet") for name in file.files()):
            yield read_parquet(file)
        else:
            raise InputError(f"{file} is a folder, but not zarr or Parquet. Name the files.")


def raster_in(file: Location) -> Raster | None:
    """Open the file as a raster if its content is one, whatever its name."""
    with reading_file(existing(file)):
        if not file.is_file():
            return cf.open_zarr_raster(file) if file.is_zarr() else None
        start = file.read_bytes(0, 16)
        return gdal.open_raster(file, start) or cf.open_netcdf_raster(file, start)


def open_raster(path: object) -> Raster:
    if (raster := raster_in(locate(path))) is None:
        raise InputError(f"{path} is not a grid in GeoTIFF, NetCDF, zarr or Esri's ASCII format.")
    return raster


def pieces_of(
    file: Location,
    table: Table,
    positions: list[int],
    dimension: int,
    nodata: tuple[float, ...],
    conversion: tuple[str, str] | None,
) -> list[Piece]:
    facts = positions, file.stamp() if file.is_file() else None, dimension, nodata, conversion
    return [Piece(file, part, *facts) for part in table.split(positions)]


def in_batches(pieces: Sequence[Piece]) -> list[list[Piece]]:
    """Small pieces together, so that many files do not make as many tasks."""
    batches: list[list[Piece]] = []
    rows = ROWS_PER_PART
    for piece in pieces:
        if rows + piece.part.rows >= ROWS_PER_PART:
            batches.append([])
            rows = 0
        batches[-1].append(piece)
        rows += piece.part.rows
    return batches


@contextmanager
def reading_file(file: Location) -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and Rust's panics are no Exception."""
    try:
        yield
    except BaseException as error:
        is_damage = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if not is_damage or isinstance(error, RBFDaskError | MemoryError | AccuracyWarning):
            raise
        number = error.errno if isinstance(error, OSError) else None
        reason = os.strerror(number) if number else str(error)[:200]
        raise InputError(
            f"{file} cannot be read ({reason}). Check that it is whole, and in the format that its "
            "name says."
        ) from error
