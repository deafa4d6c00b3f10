"""Opening a file as a table, and the pieces of it that tasks read."""

import csv
import glob
import lzma
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.locations import Location, existing, locate
from rbfdask._files.binary import read_npy, read_parquet, read_zarr
from rbfdask._files.table import ROWS_PER_PART, Part, Table
from rbfdask._files.text import read_text

_READ_ERRORS = (
    *(OSError, ValueError, TypeError, KeyError, EOFError, RuntimeError, SyntaxError),
    *(csv.Error, lzma.LZMAError, zlib.error, pyarrow.ArrowException),
)


@dataclass(frozen=True)
class Piece:
    """Some rows of some columns of a file."""

    file: Location
    part: Part
    positions: list[int]
    # A lost piece is read again, and must not then come from a newer file.
    stamp: tuple[int, str] | None

    def read(self) -> list[np.ndarray]:
        with _reading(self.file):
            if not self.file.exists():
                raise InputError(
                    f"{self.file.address} is gone, or a worker cannot see it. Put the input in a "
                    "folder that all the workers share, or in an object store."
                )
            columns = self.part.load(self.positions)
            if self.stamp and self.file.stamp() != self.stamp:
                raise InputError(f"{self.file} changed while it was read. Run this again.")
            return columns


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
def opened_table(file: Location) -> Iterator[Table]:
    """The table in a file. Whatever a parser refuses within the block becomes an InputError."""
    with _reading(existing(file)):
        if file.is_file():
            by_suffix = {".parquet": read_parquet, ".pq": read_parquet, ".npy": read_npy}
            yield by_suffix.get(file.suffix, read_text)(file)
        elif file.is_zarr():
            yield read_zarr(file)
        elif any(name.endswith(".parquet") for name in file.files()):
            yield read_parquet(file)
        else:
            raise InputError(f"{file} is a folder, but not zarr or Parquet. Name the files.")


def pieces_of(file: Location, table: Table, positions: list[int]) -> list[Piece]:
    stamp = file.stamp() if file.is_file() else None
    return [Piece(file, part, positions, stamp) for part in table.split(positions)]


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
def _reading(file: Location) -> Iterator[None]:
    try:
        yield
    except RBFDaskError:
        raise
    except _READ_ERRORS as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(
            f"{file} cannot be read ({reason}). Check that it is whole, and CSV, Parquet, "
            ".npy or zarr as its name says."
        ) from error
