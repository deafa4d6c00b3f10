"""Tables of gradients, and of bounds."""

from collections.abc import Iterable

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._io.arrays import as_floats
from rbfdask._io.columns.choosing import choose_target_columns
from rbfdask._io.columns.names import words_of
from rbfdask._io.opening import opened_table
from rbfdask._io.options import ReadOptions
from rbfdask._io.placing import load_places
from rbfdask._io.reprojection import NamedCrs
from rbfdask._io.table import Table

Names = tuple[str, ...] | None

_AZIMUTHS = {"azimuth", "azi", "direction", "dir", "dipdirection", "dipdir", "dipazimuth"}
_LOWER, _UPPER = {"lower", "low", "min", "minimum"}, {"upper", "high", "max", "maximum"}


def read_gradients(name: object, names: Names, dimension: int) -> tuple[Floats, Floats, NamedCrs]:
    """Read places, slopes and any CRS from a table, or from the tuple that ``fit`` takes.

    ``names`` are those of the points' coordinates.
    """
    if isinstance(name, tuple | list):
        at, slopes = parts_of("gradients", name, ("places", "slopes"), dimension)
        return at, slopes, NamedCrs(None)
    with opened_table(name, ReadOptions()) as table:
        name = table.source
        places, rest = _places_and_rest(table, names, dimension)
        azimuth = _named(table, rest, _AZIMUTHS)
        dip = _named(table, [column for column in rest if column not in azimuth], {"dip"})
        along = [_ending_in(table, rest, axis) for axis in "xyz"]
        if dip and azimuth and dimension > 1:
            used = [*dip, *azimuth, *_named(table, range(len(table.names)), {"polarity"})]
            if not table.numeric[used[-1]]:
                raise InputError(f"{name}: give {table.label(used[-1])} as numbers, 1 or -1.")
            slopes = _from_dips(table.load(used), dimension)
        elif dimension == 2 and all(len(own) == 1 for own in along):  # the normals of a height
            normals = table.load(used := [own[0] for own in along])
            if not normals[:, 2].all():
                raise InputError(f"{name} has a level normal, which no height has. Leave it out.")
            slopes = -normals[:, :2] / normals[:, 2:]
        else:
            is_named = all(len(own) == 1 for own in along[:dimension])
            used = [own[0] for own in along[:dimension]] if is_named else rest
            if len(used) != dimension or (any(table.names) and dimension > 1 and not is_named):
                raise InputError(
                    f"{name} needs {dimension} coordinates, and slopes whose names end in their "
                    f"axes, such as dx and dy; or else dip and azimuth. {table.listing()}"
                )
            slopes = table.load(used)
        emit(Notice(f"The gradients are from {', '.join(map(table.label, used))}"))
        return load_places(table, places), slopes, NamedCrs(table.crs, table.assumes_crs)


def read_bounds(
    name: object, names: Names, dimension: int
) -> tuple[Floats, Floats, Floats, NamedCrs]:
    """Read places, lower and upper ends, and any CRS. In a table, an empty end is open."""
    if isinstance(name, tuple | list):
        at, low, high = parts_of("inequalities", name, ("places", "lower", "upper"), dimension)
        low, high = (end if end.ndim else np.full(len(at), end) for end in (low, high))
        return at, low, high, NamedCrs(None)
    with opened_table(name, ReadOptions()) as table:
        name = table.source
        places, _ = _places_and_rest(table, names, dimension)
        rest = [column for column in range(len(table.names)) if column not in places]
        lower, upper = (_named(table, rest, words) for words in (_LOWER, _UPPER))
        if not (lower or upper):
            raise InputError(f"{name} needs a column lower or upper. {table.listing()}")
        if unread := [c for c in (*lower, *upper) if c in table.unreadable]:
            raise InputError(
                f"{name}: {table.label(unread[0])} has cells that are no numbers. Mend them."
            )
        emit(Notice(f"The bounds are {' and '.join(map(table.label, [*lower, *upper]))}"))
        found = load_places(table, places)
        ends = [table.load(c)[:, 0] if c else np.full(len(found), np.nan) for c in (lower, upper)]
        low, high = (
            np.where(np.isnan(e), o, e) for e, o in zip(ends, (-np.inf, np.inf), strict=True)
        )
        return found, low, high, NamedCrs(table.crs, table.assumes_crs)


def parts_of(name: str, given: object, parts: tuple[str, ...], dimension: int) -> list[Floats]:
    """Convert a constraint's tuple to arrays, of which the first has its places."""
    if not isinstance(given, tuple | list) or len(given) != len(parts):
        raise InputError(f"``{name}`` must be a tuple, ({', '.join(parts)}).")
    places, *others = (as_floats(name, part) for part in given)
    places = places[:, None] if places.ndim == 1 and dimension == 1 else places
    if places.size and places.shape[1:] != (dimension,):
        raise InputError(
            f"The places of ``{name}`` must have the shape (m, {dimension}), not {places.shape}."
        )
    return [places.reshape(-1, dimension), *others]


def _from_dips(angles: Floats, dimension: int) -> Floats:
    """Return a height's slopes in 2-D, and in 3-D unit normals, upward for a positive polarity."""
    if (angles[:, 0] < 0).any() or (angles[:, 0] > (90 if dimension == 3 else 89.9)).any():
        raise InputError("A dip must be from 0 to 90 degrees, and below 90 in 2-D. Check the file.")
    dips, azimuths = np.radians(angles[:, :2].T)
    downhill = np.column_stack([np.sin(azimuths), np.cos(azimuths)])
    if dimension == 2:
        return -np.tan(dips)[:, None] * downhill
    normals = np.column_stack([np.sin(dips)[:, None] * downhill, np.cos(dips)])
    return np.where(angles[:, 2:] <= 0, -normals, normals) if angles.shape[1] > 2 else normals


def _places_and_rest(table: Table, names: Names, dimension: int) -> tuple[list[int], list[int]]:
    numeric = [column for column, is_numeric in enumerate(table.numeric) if is_numeric]
    places = (
        choose_target_columns(table, None, names, dimension)
        if any(table.names)
        else numeric[:dimension]
    )
    return places, [column for column in numeric if column not in places]


def _named(table: Table, columns: Iterable[int], words: set[str]) -> list[int]:
    """Find the column, if any, with one of these words in its name."""
    found = [column for column in columns if words & set(words_of(table.names[column]))]
    if len(found) > 1:
        raise InputError(
            f"{table.source}: {' and '.join(map(table.label, found))} seem to be the same thing. "
            "Keep one."
        )
    return found


def _ending_in(table: Table, columns: list[int], axis: str) -> list[int]:
    """Find the components along an axis. A plain z is a height, and an index is no slope."""
    names = {column: "".join(words_of(table.names[column])) for column in columns}
    return [
        column
        for column, name in names.items()
        if name.endswith(axis) and name not in (axis, "index")
    ]
