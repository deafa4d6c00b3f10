"""``read_points``: users' files and frames as arrays."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.crs import are_alike, crs_of, describe_crs
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.groups import Grouping
from rbfdask._base.locations import PathLike
from rbfdask._base.options import checked, pick
from rbfdask._base.remarks import pass_on, with_remarks
from rbfdask._base.times import TIME_ATTRIBUTES
from rbfdask._io.column_units import agreed_units, units_of_columns
from rbfdask._io.columns.choosing import (
    choose_columns,
    choose_target_columns,
    columns_named,
    select,
)
from rbfdask._io.columns.names import names_lines, role_of
from rbfdask._io.covariates import Covariate, covariates_in, has_column
from rbfdask._io.formats.frames import with_integers_as_names
from rbfdask._io.in_memory import InMemory, Input, as_input
from rbfdask._io.opening import find_files, opened_table
from rbfdask._io.options import DataOptions, ReadOptions, Selection
from rbfdask._io.pieces import Piece, pieces_of
from rbfdask._io.placing import place
from rbfdask._io.table import Table

if TYPE_CHECKING:
    import pyproj


@dataclass(frozen=True, kw_only=True)
class PointFiles:
    """Files whose columns are chosen, but whose rows are not yet read."""

    pieces: list[Piece]
    dimension: int
    value_shape: tuple[int, ...]
    names: tuple[str, ...] | None
    coordinate_names: tuple[str, ...] | None
    crs: str | None = None
    is_geographic: bool = False
    # "weights" or "errors", if a column of them follows the values.
    weighing: str | None = None
    # Those of them that are columns follow the values, and precede any weights.
    covariates: tuple[Covariate, ...] = ()
    # In metres, if the values or the coordinates have heights whose unit is known.
    height_unit: float | None = None
    # The name of the column that groups the rows. It is the first label.
    group: str | None = None
    # Whether the last coordinate is time, in seconds since 1970.
    has_time: bool = False
    # If a column labels groups that each have an offset.
    grouping: Grouping | None = None
    # Whether the values are classes, and so are labels too, and not among the numbers.
    has_text_values: bool = False
    # The name of a column of times at which the same places are measured again.
    series: str | None = None
    # That of each value column and of each coordinate as they are read, where the input tells.
    units: tuple[str | None, ...] = ()
    coordinate_units: tuple[str | None, ...] = ()

    @property
    def holds_rows(self) -> bool:
        """Tell whether any piece carries its rows, and so is too large to go within a task."""
        return any(isinstance(piece.file, InMemory) for piece in self.pieces)

    def without_pieces(self) -> "PointFiles":
        """Return a copy that is light enough to go with every task."""
        return replace(self, pieces=[])


@dataclass(frozen=True, eq=False, kw_only=True)
class Points:
    """The rows of one or more files. Missing cells are NaN, which ``fit`` drops and counts.

    Attributes
    ----------
    points : (n, d) array
        The coordinates, x first.
    values : (n,) array, or (n, columns) for several
        The values.
    names, coordinate_names : tuple of str, or None
        The names of the value columns and of the coordinates, if the file has any.
    crs : pyproj.CRS, or None
        The CRS of the points, if the file or the caller gave one.
    units, coordinate_units : tuple of str or None
        The unit of each value column and of each coordinate, where the input states one.

    Examples
    --------
    >>> from pathlib import Path
    >>> import rbfdask
    >>> _ = Path("wells.csv").write_text("east,north,depth\\n0,0,12.5\\n30,10,-9999\\n")
    >>> data = rbfdask.read_points("wells.csv")
    >>> data.points.shape, data.coordinate_names, data.names
    ((2, 2), ('east', 'north'), ('depth',))
    """

    __module__ = "rbfdask"

    points: np.ndarray
    values: np.ndarray
    names: tuple[str, ...] | None
    coordinate_names: tuple[str, ...] | None
    crs: "pyproj.CRS | None" = None
    units: tuple[str | None, ...] = ()
    coordinate_units: tuple[str | None, ...] = ()


def read_points(
    path: PathLike | Sequence[PathLike] | Any,
    coords: Selection = None,
    values: Selection = None,
    *,
    nodata: float | Sequence[float] | None = None,
    classes: int | Sequence[int] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    crs: Any = None,
    to_crs: Any = None,
    nondetects: str | None = None,
) -> Points:
    """Read a table, a point cloud, a vector file's vertices or a raster's valid cells.

    Parameters
    ----------
    path : path, URL, DataFrame, GeoDataFrame, xarray object or array; or a list of them
        The inputs. Paths may have wildcards. An object is read as its file would be.
    coords, values : names or 1-based numbers, optional
        Without them, columns are recognised by their usual names, or taken in order if there are
        just two or three.
    nodata : number or numbers, optional
        Markers such as -9999, which become NaN.
    classes : number or numbers, optional
        The classes to keep of a LAS or LAZ file; 2 is the ground. By default all but noise.
    encoding : str, optional
        The encoding of text. By default it is found among UTF-8, UTF-16 and cp1252.
    sheet : name or 1-based number, optional
        A workbook's sheet, by default the first that has numbers; or a vector file's layer.
    crs, to_crs : anything that pyproj takes, optional
        The points' CRS, in place of the file's own; and one to convert them to.
    nondetects : {"half", "limit", "zero", "drop"}, optional
        What a cell such as ``<0.5`` counts as. Without a rule it is an error.

    Returns
    -------
    Points
        The rows of all the files, in order.

    Raises
    ------
    InputError
        Where the columns are ambiguous, and for a bad cell, naming its line.

    Examples
    --------
    >>> from pathlib import Path
    >>> import rbfdask
    >>> _ = Path("wells.csv").write_text("east,north,depth\\n0,0,12.5\\n30,10,-9999\\n")
    >>> rbfdask.read_points("wells.csv", nodata=-9999).values
    array([12.5,  nan])
    """
    options = ReadOptions.of(
        checked(DataOptions, pick(DataOptions, locals())), geographic=False, keeps_numbers=True
    )
    files = open_points(list(path) if isinstance(path, list | tuple) else [path], options)
    points, table = read_all(files)
    return Points(
        points=points,
        values=table.reshape(len(table), *files.value_shape),
        names=files.names,
        coordinate_names=files.coordinate_names,
        crs=crs_of(files.crs) if files.crs else None,
        units=files.units,
        coordinate_units=files.coordinate_units,
    )


def open_points(inputs: Sequence[object], options: ReadOptions) -> PointFiles:
    """Choose the columns of paths, data frames, xarray objects or arrays, which must agree."""
    if not inputs:
        raise InputError("No input was given. Name at least one file.")
    files = _inputs_in(inputs)
    opened = [_open_one(file, options, announce=not i) for i, file in enumerate(files)]
    named = next((i for i, each in enumerate(opened) if each.names), 0)
    placed = next((i for i, each in enumerate(opened) if each.crs), named)
    for file, each in zip(files, opened, strict=True):
        _check_columns(files[named], opened[named], file, each, by_name=options.values is None)
        _check_places(files[placed], opened[placed], file, each)
    _check_heights({file: each.height_unit for file, each in zip(files, opened, strict=True)})
    pieces, where = [piece for each in opened for piece in each.pieces], opened[placed]
    first = opened[named]
    return replace(
        first,
        pieces=pieces,
        grouping=first.grouping if all(each.grouping for each in opened) else None,
        crs=where.crs,
        is_geographic=where.is_geographic,
        units=agreed_units(files, [each.units for each in opened], first.names),
        coordinate_units=agreed_units(
            files, [each.coordinate_units for each in opened], first.coordinate_names
        ),
    )


def open_targets(
    path: object, options: ReadOptions, fitted: tuple[str, ...] | None, dimension: int
) -> PointFiles:
    """Open the targets for a model ``fitted`` to columns of these names. Its CRS is ``to_crs``."""
    pieces: list[Piece] = []
    names, covariates = None, list[Covariate]()
    for file in _inputs_in([path]):
        with opened_table(file, options) as table:
            explaining = _covariate_columns(table, options)
            levelling = _one_column(table, options.groups, "groups")
            taken = explaining + levelling
            chosen = choose_target_columns(table, options.coords, fitted, dimension, taken)
            own = covariates_in(table, options.covariates or {}, options.to_crs, dimension)
            if pieces and [c.raster is None for c in own] != [c.raster is None for c in covariates]:
                raise InputError(f"{file} does not have the same covariates as the files before.")
            covariates = own
            placing = place(table, chosen, options)
            if not (placing.conversion or options.coords) and columns_named(table, fitted):
                placing = placing._replace(positions=chosen)  # the model's own order
            if not pieces:
                emit(Notice(f"Targets at {', '.join(map(table.label, placing.positions))}"))
                if placing.conversion:
                    placing.conversion.announce()
            reading = placing.reading(explaining, nodata=options.nodata, groups=tuple(levelling))
            pieces += pieces_of(file, table, reading)
            names = names or table.distinct_names(placing.positions)
    return PointFiles(
        pieces=pieces,
        dimension=dimension,
        value_shape=(0,),
        names=None,
        coordinate_names=names,
        covariates=tuple(covariates),
    )


def read_rows(
    pieces: Sequence[Piece], dimension: int, converts: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Read the points, (n, d), and the values, (n, columns), with any weights or errors last."""
    parts = [piece.read(converts) for piece in pieces]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    points = np.column_stack(columns[:dimension])
    return points, np.column_stack(columns[dimension:] or [points[:, :0]])


def read_all(files: PointFiles) -> tuple[np.ndarray, np.ndarray]:
    def read(piece: Piece) -> Any:
        return with_remarks(read_rows, [piece], files.dimension)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts, remarks = zip(*pool.map(read, files.pieces), strict=True)
    pass_on(remarks)
    points, table = map(np.concatenate, zip(*parts, strict=True))
    return points, table


def _inputs_in(items: Sequence[object]) -> list[Input]:
    """Find the files, and number any objects among several inputs for the messages."""
    inputs = list(map(as_input, find_files(items)))
    for number, each in enumerate(inputs, start=1):
        if isinstance(each, InMemory) and len(inputs) > 1:
            inputs[number - 1] = InMemory(f"{each} (input {number})", each.data)
    return inputs


def _open_one(file: Input, options: ReadOptions, announce: bool) -> PointFiles:
    if isinstance(file, InMemory):
        options = with_integers_as_names(options, file.data)
    with opened_table(file, options) as table:
        weighing = _one_column(
            table, options.errors if options.weights is None else options.weights, "weights"
        )
        grouping = _one_column(table, options.by, "by")
        explaining = _covariate_columns(table, options)
        levelling = _one_column(table, options.groups, "groups")
        taken = explaining + weighing + grouping + levelling
        chosen, values = choose_columns(
            table, options.coords, options.values, taken, options.takes_text
        )
        if shared := {*grouping, *levelling} & {*chosen, *values}:
            raise InputError(
                f"{table.label(shared.pop())} groups the rows, so it can be no coordinate or value."
            )
        if options.seeks_groups:
            free = set(range(len(table.names))) - {*chosen, *values, *taken}
            levelling = [p for p in sorted(free) if names_lines(table.names[p])][:1]
        has_text = options.takes_text
        placing = place(table, chosen, options, [] if has_text else values)
        reading = placing.reading(
            ([] if has_text else values) + explaining + weighing,
            nodata=options.nodata,
            seeks_lost_fixes=len(chosen) > 1 and not (table.roles and table.ordered),
            group_attributes=dict(table.attributes.get(grouping[0], {})) if grouping else {},
            labelled=(*grouping, *(values if has_text else ())),
            groups=tuple(levelling),
        )
        pieces = pieces_of(file, table, reading)
    if table.remark:
        emit(Notice(table.remark))
    role = "errors" if options.weights is None else "weights"
    if announce:
        roles = {"Coordinates": placing.positions, "values": values}
        roles |= {"covariates": explaining, role: weighing, "a map for each": grouping}
        roles["an offset for each"] = [] if options.seeks_groups else levelling
        shown = [f"{k}: {', '.join(map(table.label, own))}" for k, own in roles.items() if own]
        emit(Notice("; ".join(shown)))
        placing.announce()
    is_series = table.series not in (None, *chosen) and table.auxiliary.isdisjoint(values)
    units = units_of_columns(table, placing, [] if has_text else values)
    if placing.clock:
        units = (*units[: len(chosen) - 1], TIME_ATTRIBUTES["units"], *units[len(chosen) :])
    return PointFiles(
        pieces=pieces,
        units=(None,) * len(values) if has_text else units[len(chosen) :],
        coordinate_units=units[: len(chosen)],
        dimension=len(chosen),
        value_shape=() if len(values) == 1 else (len(values),),
        names=table.distinct_names(values),
        coordinate_names=placing.names,
        crs=placing.crs,
        is_geographic=placing.is_geographic,
        weighing=role if weighing else None,
        covariates=tuple(covariates_in(table, options.covariates or {}, placing.crs, len(chosen))),
        height_unit=placing.height_unit,
        group=(table.names[grouping[0]] or "group") if grouping else None,
        grouping=Grouping(table.names[levelling[0]], True, options.seeks_groups)
        if levelling
        else None,
        has_time=bool(placing.clock),
        has_text_values=has_text,
        series=table.names[table.series or 0] if is_series else None,
    )


def _covariate_columns(table: Table, options: ReadOptions) -> list[int]:
    given = (options.covariates or {}).items()
    names = [name for name, raster in given if raster is None or has_column(table, name)]
    return select(table, names or None, "covariates")


def _one_column(table: Table, given: Selection, option: str) -> list[int]:
    if len(positions := select(table, given, option)) > 1:
        subject = (
            "``weights`` and ``errors`` take" if option == "weights" else f"``{option}`` takes"
        )
        raise InputError(f"{subject} one column, which serves all the values.")
    return positions


def _check_heights(units: dict[Input, float | None]) -> None:
    known = [(file, unit) for file, unit in units.items() if unit]
    for file, unit in known[1:]:
        if not math.isclose(unit, known[0][1], rel_tol=1e-5):
            raise InputError(
                f"The heights in {known[0][0]} are in units of {known[0][1]:.4g} m, and those in "
                f"{file} of {unit:.4g} m. To convert both, give ``to_crs`` with a vertical part, "
                "as in EPSG:6342+5703."
            )


def _check_places(first_path: object, first: PointFiles, path: object, part: PointFiles) -> None:
    if first.crs and part.crs and not are_alike(first.crs, part.crs):
        raise InputError(
            f"{first_path} is in {describe_crs(first.crs)} and {path} in {describe_crs(part.crs)}. "
            "Give ``to_crs=`` to convert both."
        )
    if part.is_geographic != first.is_geographic and part.coordinate_names:
        raise InputError(
            f"Only one of {first_path} and {path} is in longitude and latitude. Convert one."
        )


def _check_columns(
    first_path: object, first: PointFiles, path: object, part: PointFiles, by_name: bool
) -> None:
    def labels(points: PointFiles) -> list[str]:
        return [
            *map(role_of, points.coordinate_names or ()),
            *map(str.casefold, points.names or ()),
        ]

    sizes = {
        (
            each.dimension,
            each.has_time,
            each.value_shape,
            *(c.raster is None for c in each.covariates),
        )
        for each in (first, part)
    }
    if len(sizes) > 1 or (by_name and first.names and part.names and labels(first) != labels(part)):
        raise InputError(
            f"{first_path} and {path} do not have the same columns. "
            "Give ``coords=`` and ``values=``, by name or number, to say which to use."
        )
