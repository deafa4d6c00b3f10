"""Reading the files of a job's constraints, into the coordinates of its fit."""

from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import are_alike, describe_crs
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._io.constraint_tables import read_bounds, read_gradients
from rbfdask._io.conversion import conversion_between
from rbfdask._io.lines import read_lines
from rbfdask._io.points import PointFiles


def read_constraints(keys: dict[str, Any], files: PointFiles) -> dict[str, Any]:
    """The arguments that ``fit`` takes for those of these keys that are given."""
    names, dimension = files.coordinate_names, files.dimension
    arguments = {key: keys[key] for key in ("gradient_smoothing", "start") if keys.get(key)}
    for key in ("faults", "breaklines"):
        if keys.get(key):
            lines, crs = read_lines(
                keys[key], names if dimension == 2 else None, key == "breaklines"
            )
            moved = _in_fits_crs(np.vstack(lines), crs, files, keys[key])
            arguments[key] = np.split(
                moved, np.cumsum([len(line) for line in lines[:-1]], dtype=int)
            )
            emit(Notice(f"Read {len(lines):,} {key} from {keys[key]}"))
    if name := keys.get("gradients"):
        places, slopes, crs = read_gradients(name, names, dimension)
        if _in_fits_crs(places, crs, files, name) is not places:
            raise InputError(
                "``gradients`` cannot be converted to another CRS, which would turn them. Convert "
                "the points and the gradients beforehand."
            )
        arguments["gradients"] = places, slopes
    if name := keys.get("inequalities"):
        places, lower, upper, crs = read_bounds(name, names, dimension)
        arguments["inequalities"] = _in_fits_crs(places, crs, files, name), lower, upper
    return arguments


def _in_fits_crs(table: Floats, crs: str | None, files: PointFiles, name: str) -> Floats:
    """A file that names no CRS is taken to be in that of the input."""
    conversion = files.pieces[0].reading.conversion
    if conversion and conversion.factor != 1:
        raise InputError(
            f"The points' heights are converted to another unit, and those of {name} would not "
            "be. Convert both beforehand."
        )
    source = crs or (conversion and conversion.source)
    if not (source and files.crs) or are_alike(source, files.crs):
        return table
    if not (own := conversion_between(source, files.crs, ())) or not own.moves:
        return table
    emit(Notice(f"Converting {name} from {describe_crs(source)}"))
    return np.column_stack(own.apply(list(table.T)))
