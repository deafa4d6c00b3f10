"""``read_points``: users' files as arrays."""

import csv
import lzma
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.events import Notice, Progress, emit
from rbfdask._base.paths import PathLike, existing_path, is_zarr
from rbfdask._files.binary import read_npy, read_parquet, read_zarr
from rbfdask._files.columns import (
    LONGITUDES,
    Selection,
    choose_columns,
    choose_target_columns,
    plain_name,
)
from rbfdask._files.table import Table
from rbfdask._files.text import read_text

_READ_ERRORS = (
    *(OSError, ValueError, TypeError, KeyError, EOFError, RuntimeError, SyntaxError),
    *(csv.Error, lzma.LZMAError, zlib.error, pyarrow.ArrowException),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Points:
    """The rows of one or more files. Missing cells are NaN, which ``fit`` drops and counts.

    Attributes
    ----------
    points : (n, d) array
    values : (n,) array, or (n, columns) for several
    names, coordinate_names : tuple of str, or None
        Those of the value columns and of the coordinates, if the file has any.
    crs : None
        The formats that are read carry no coordinate reference system.
    """

    points: np.ndarray
    values: np.ndarray
    names: tuple[str, ...] | None
    coordinate_names: tuple[str, ...] | None
    crs: None = None


def read_points(
    path: PathLike | Sequence[PathLike], coords: Selection = None, values: Selection = None
) -> Points:
    """Read points and values from CSV, Parquet, .npy or zarr: one path, or several to join.

    ``coords`` and ``values`` are column names or 1-based numbers. Without them, columns are
    recognised by their usual names, or taken in order if there are just two or three.
    Raises ``InputError`` where that is ambiguous, and for a bad cell, naming its line.
    """
    paths = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise InputError("No input was given. Name at least one file.")
    parts: list[Points] = []
    for each in paths:
        emit(Progress("Reading", len(parts), len(paths)))
        parts.append(_read_one(each, coords, values, announce=not parts))
        named = next((i for i, part in enumerate(parts) if part.names), 0)
        _check_alike(paths[named], parts[named], each, parts[-1], by_name=values is None)
    return Points(
        points=np.concatenate([part.points for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        names=parts[named].names,
        coordinate_names=parts[named].coordinate_names,
    )


def read_targets(
    path: PathLike, coords: Selection, fitted: tuple[str, ...] | None, dimension: int
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """The targets, and their names, for a model ``fitted`` to columns of these names."""
    with opened_table(path) as table:
        positions = choose_target_columns(table, coords, fitted, dimension)
        targets = np.column_stack(table.load(positions)).astype(np.float64, copy=False)
    missing = int((~np.isfinite(targets)).any(axis=1).sum())
    shown = ", ".join(map(table.label, positions))
    emit(
        Notice(f"Targets: {len(targets):,} at {shown}; {missing:,} lack a coordinate and give NaN")
    )
    return targets, _names(table, positions)


@contextmanager
def opened_table(path: object) -> Iterator[Table]:
    """The table in a file. Whatever a parser refuses within the block becomes an InputError."""
    found, source = existing_path(path), str(path)
    try:
        if found.is_dir():
            if not (is_zarr(found) or any(found.rglob("*.parquet"))):
                raise InputError(f"{source} is a folder, but not zarr or Parquet. Name the files.")
            reader = read_zarr if is_zarr(found) else read_parquet
        else:
            by_suffix = {".parquet": read_parquet, ".pq": read_parquet, ".npy": read_npy}
            reader = by_suffix.get(found.suffix.lower(), read_text)
        yield reader(found, source)
    except RBFDaskError:
        raise
    except _READ_ERRORS as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(
            f"{source} cannot be read ({reason}). Check that it is whole, and CSV, Parquet, "
            ".npy or zarr as its name says."
        ) from error


def _read_one(path: object, coords: Selection, values: Selection, announce: bool) -> Points:
    with opened_table(path) as table:
        coordinates, value_columns = choose_columns(table, coords, values)
        columns = table.load(coordinates + value_columns)
    if announce:
        shown = (", ".join(map(table.label, chosen)) for chosen in (coordinates, value_columns))
        emit(Notice("Coordinates: {}; values: {}".format(*shown)))
        if any(plain_name(table.names[position]) in LONGITUDES for position in coordinates):
            emit(Notice("Longitude and latitude are taken as planar coordinates"))
    stacked = np.column_stack(columns[len(coordinates) :])
    return Points(
        points=np.column_stack(columns[: len(coordinates)]),
        values=stacked[:, 0] if len(value_columns) == 1 else stacked,
        names=_names(table, value_columns),
        coordinate_names=_names(table, coordinates),
    )


def _names(table: Table, positions: list[int]) -> tuple[str, ...] | None:
    names = tuple(table.names[position] for position in positions)
    return names if all(names) and len(set(names)) == len(names) else None


def _check_alike(
    first_path: object, first: Points, path: object, part: Points, by_name: bool
) -> None:
    def labels(points: Points) -> list[str]:
        return [
            name.casefold() for name in (*(points.coordinate_names or ()), *(points.names or ()))
        ]

    sizes = {(each.points.shape[1], each.values.shape[1:]) for each in (first, part)}
    if len(sizes) > 1 or (by_name and first.names and part.names and labels(first) != labels(part)):
        raise InputError(
            f"{first_path} and {path} do not have the same columns. "
            "Give --coords and --values, by name or number, to say which to use."
        )
