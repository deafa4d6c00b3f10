"""``read_points``: users' files as arrays."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Location, PathLike
from rbfdask._files.columns import (
    LONGITUDES,
    Selection,
    choose_columns,
    choose_target_columns,
    plain_name,
)
from rbfdask._files.opening import Piece, find_files, opened_table, pieces_of
from rbfdask._files.table import Table


@dataclass(frozen=True, kw_only=True)
class PointFiles:
    """Files whose columns are chosen, but whose rows are not yet read."""

    pieces: list[Piece]
    dimension: int
    value_shape: tuple[int, ...]
    names: tuple[str, ...] | None
    coordinate_names: tuple[str, ...] | None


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
    """Read points and values from CSV, Parquet, .npy or zarr: a path or URL, or several to join.

    ``coords`` and ``values`` are column names or 1-based numbers. Without them, columns are
    recognised by their usual names, or taken in order if there are just two or three.
    Raises ``InputError`` where that is ambiguous, and for a bad cell, naming its line.
    """
    files = open_points(list(path) if isinstance(path, list | tuple) else [path], coords, values)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts = list(pool.map(lambda piece: read_rows([piece], files.dimension), files.pieces))
    points, table = map(np.concatenate, zip(*parts, strict=True))
    return Points(
        points=points,
        values=table.reshape(len(table), *files.value_shape),
        names=files.names,
        coordinate_names=files.coordinate_names,
    )


def open_points(paths: Sequence[object], coords: Selection, values: Selection) -> PointFiles:
    if not paths:
        raise InputError("No input was given. Name at least one file.")
    files = find_files(paths)
    opened = [_open_one(file, coords, values, announce=not i) for i, file in enumerate(files)]
    named = next((i for i, each in enumerate(opened) if each.names), 0)
    for file, each in zip(files, opened, strict=True):
        _check_alike(files[named], opened[named], file, each, by_name=values is None)
    return replace(opened[named], pieces=[piece for each in opened for piece in each.pieces])


def open_targets(
    path: PathLike, coords: Selection, fitted: tuple[str, ...] | None, dimension: int
) -> PointFiles:
    """The targets for a model ``fitted`` to columns of these names."""
    pieces: list[Piece] = []
    names = None
    for file in find_files([path]):
        with opened_table(file) as table:
            positions = choose_target_columns(table, coords, fitted, dimension)
            if not pieces:
                emit(Notice(f"Targets at {', '.join(map(table.label, positions))}"))
            pieces += pieces_of(file, table, positions)
            names = names or _names(table, positions)
    return PointFiles(
        pieces=pieces, dimension=dimension, value_shape=(0,), names=None, coordinate_names=names
    )


def read_rows(pieces: Sequence[Piece], dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, (n, d), and the values, (n, columns)."""
    parts = [piece.read() for piece in pieces]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    points = np.column_stack(columns[:dimension])
    return points, np.column_stack(columns[dimension:] or [points[:, :0]])


def _open_one(file: Location, coords: Selection, values: Selection, announce: bool) -> PointFiles:
    with opened_table(file) as table:
        coordinates, value_columns = choose_columns(table, coords, values)
        pieces = pieces_of(file, table, coordinates + value_columns)
    if announce:
        shown = (", ".join(map(table.label, chosen)) for chosen in (coordinates, value_columns))
        emit(Notice("Coordinates: {}; values: {}".format(*shown)))
        if any(plain_name(table.names[position]) in LONGITUDES for position in coordinates):
            emit(Notice("Longitude and latitude are taken as planar coordinates"))
    return PointFiles(
        pieces=pieces,
        dimension=len(coordinates),
        value_shape=() if len(value_columns) == 1 else (len(value_columns),),
        names=_names(table, value_columns),
        coordinate_names=_names(table, coordinates),
    )


def _names(table: Table, positions: list[int]) -> tuple[str, ...] | None:
    names = tuple(table.names[position] for position in positions)
    return names if all(names) and len(set(names)) == len(names) else None


def _check_alike(
    first_path: object, first: PointFiles, path: object, part: PointFiles, by_name: bool
) -> None:
    def labels(points: PointFiles) -> list[str]:
        return [
            name.casefold() for name in (*(points.coordinate_names or ()), *(points.names or ()))
        ]

    sizes = {(each.dimension, each.value_shape) for each in (first, part)}
    if len(sizes) > 1 or (by_name and first.names and part.names and labels(first) != labels(part)):
        raise InputError(
            f"{first_path} and {path} do not have the same columns. "
            "Give --coords and --values, by name or number, to say which to use."
        )
