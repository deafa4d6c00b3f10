"""Reading the constraints of a fit, into its coordinates."""

from functools import partial
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import are_alike, convert, describe_crs, is_geographic
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.options import pick
from rbfdask._base.remarks import recording
from rbfdask._base.units import unit_ratio
from rbfdask._fit.constraints.given import shore_table
from rbfdask._fit.options import ConstraintOptions
from rbfdask._geometry.outlines import as_area
from rbfdask._io.constraint_tables import read_bounds, read_gradients
from rbfdask._io.conversion import Conversion, conversion_between, height_unit
from rbfdask._io.in_memory import name_of
from rbfdask._io.lines import read_lines
from rbfdask._io.points import PointFiles, read_rows
from rbfdask._io.polygons import read_polygon
from rbfdask._io.reprojection import (
    NamedCrs,
    box_around,
    converted_lines,
    settled_crs,
    unwrapped,
)
from rbfdask.findings import BreaklinesInOtherUnit


def read_constraints(keys: dict[str, Any], files: PointFiles) -> dict[str, Any]:
    """Return the arguments that ``fit`` takes for those of these options that are given."""
    names, dimension = files.coordinate_names, files.dimension
    given = {key: own for key, own in pick(ConstraintOptions, keys).items() if own is not None}
    shown = {key: name_of(own) for key, own in given.items()}
    arguments: dict[str, Any] = {
        key: given[key] for key in ("gradient_smoothing", "start") if key in given
    }
    for key in ("faults", "breaklines", "along"):
        if key in given:
            lines, crs = read_lines(
                given[key], names if dimension == 2 else None, key == "breaklines"
            )
            arguments[key] = _lines_in_fits_crs(lines, crs, files, shown[key])
            what = "the channel" if key == "along" else f"{len(lines):,} {key}"
            emit(Notice(f"Read {what} from {shown[key]}"))
    if "within" in given:
        arguments["within"] = _shore_in_fits_crs(given["within"], files, shown["within"])
    if name := shown.get("gradients"):
        places, slopes, crs = read_gradients(given["gradients"], names, dimension)
        if (conversion := _conversion_for(places, crs, files, name)) and conversion.moves:
            raise InputError(
                "``gradients`` cannot be converted to another CRS, which would turn them. Convert "
                "the points and the gradients beforehand."
            )
        arguments["gradients"] = places, slopes
    if name := shown.get("inequalities"):
        places, lower, upper, crs = read_bounds(given["inequalities"], names, dimension)
        if (conversion := _conversion_for(places, crs, files, name)) and conversion.moves:
            places = np.column_stack(conversion.apply(list(places.T)))
        if (middle := _middle_longitude(files)) is not None:
            places = np.column_stack([_nearest_turn(places[:, 0], middle), places[:, 1:]])
        arguments["inequalities"] = places, lower, upper
    return arguments


def _shore_in_fits_crs(given: Any, files: PointFiles, name: str) -> Any:
    table = shore_table(outline := read_polygon(given))
    starts = np.flatnonzero(np.diff(table[:, 2])) + 1
    named = NamedCrs(outline.crs, outline.assumes_crs)
    rings = _lines_in_fits_crs(np.split(table[:, :2], starts), named, files, name)
    owners = np.repeat(table[[0, *starts], 2:], list(map(len, rings)), axis=0)
    return as_area(np.hstack([np.vstack(rings), owners]))


def _lines_in_fits_crs(
    lines: list[Floats], crs: NamedCrs, files: PointFiles, name: str
) -> list[Floats]:
    """An edge is straight in the CRS of its file, and so may curve in that of the fit."""
    conversion, middle = (
        _conversion_for(np.vstack(lines), crs, files, name),
        _middle_longitude(files),
    )
    if conversion and lines[0].shape[1] > 2:
        lines = [line * [1, 1, _height_factor(conversion, name)] for line in lines]
    moving = conversion if conversion and conversion.moves else None
    if not moving and middle is None:
        return lines
    if moving:  # this says how good any datum shift is
        moving.apply(list(np.vstack(lines).T))

    def moved(vertices: Floats) -> Floats:
        x, y = vertices[:, :2].T
        x, y = convert(moving.source, moving.target, x, y, is_quiet=True) if moving else (x, y)
        return np.column_stack([x if middle is None else _nearest_turn(x, middle), y])

    is_in_degrees = is_geographic(moving.source if moving else files.crs)
    return converted_lines(list(map(unwrapped, lines)) if is_in_degrees else lines, moved)


def _conversion_for(
    places: Floats, crs: NamedCrs, files: PointFiles, name: str
) -> Conversion | None:
    """A file that names no CRS is in that of the input, unless it is plainly in degrees."""
    of_points = files.pieces[0].reading.conversion
    if of_points and of_points.factor != 1:
        raise InputError(
            f"The points' heights are converted to another unit, and those of {name} would not "
            "be. Convert both beforehand."
        )
    own = of_points.source if of_points else files.crs
    source = settled_crs(name, places, crs, own, partial(_sampled_box, files, converts=False))
    if not (source and files.crs):
        return None
    if not are_alike(source, files.crs):
        emit(Notice(f"Converting {name} from {describe_crs(source)}"))
    return conversion_between(source, files.crs, ())


def _height_factor(conversion: Conversion, name: str) -> float:
    """Return what converts a breakline's heights, if both CRSs say what theirs are."""
    given, wanted = height_unit(conversion.source), height_unit(conversion.target)
    if conversion.factor == 1 and given and wanted and unit_ratio(given, wanted) != 1:
        warn_of_accuracy(
            BreaklinesInOtherUnit(files=(name,), unit=abs(given), unit_of_fit=abs(wanted))
        )
    return conversion.factor


def _middle_longitude(files: PointFiles) -> float | None:
    """Return that of points in degrees, unless they span half of the Earth."""
    if not is_geographic(files.crs):
        return None
    west, east = _sampled_box(files, converts=True)[:, 0]
    return (west + east) / 2 if east - west < 180 else None


def _nearest_turn(longitudes: Floats, middle: float) -> Floats:
    return longitudes - 360 * np.round((longitudes - middle) / 360)


def _sampled_box(files: PointFiles, converts: bool) -> Floats:
    """Bound the first, the middle and the last piece of the points that share the first's CRS."""
    conversion = files.pieces[0].reading.conversion
    pieces = [piece for piece in files.pieces if piece.reading.conversion == conversion]
    sample = [pieces[number] for number in sorted({0, len(pieces) // 2, len(pieces) - 1})]
    with recording():  # the fit reads them again, and says then what it finds
        return box_around(read_rows(sample, files.dimension, converts)[0])
