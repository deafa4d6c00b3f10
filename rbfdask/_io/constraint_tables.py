"""Tables of gradients, and of bounds."""

from collections.abc import Callable

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import existing
from rbfdask._io.column_names import words_of
from rbfdask._io.columns import choose_target_columns
from rbfdask._io.opening import opened_table
from rbfdask._io.options import ReadOptions
from rbfdask._io.table import Table

Names = tuple[str, ...] | None

_AZIMUTHS = {"azimuth", "dipdirection", "dipdir", "dipazimuth", "azi"}
_LOWER, _UPPER = {"lower", "low", "min", "minimum"}, {"upper", "high", "max", "maximum"}


def read_gradients(name: str, names: Names, dimension: int) -> tuple[Floats, Floats, str | None]:
    """Places, slopes and any CRS. ``names`` are those of the points' coordinates."""
    with opened_table(existing(name), ReadOptions()) as table:
        places, rest = _places_and_rest(table, names, dimension)
        dip, azimuth, polarity = (
            _named(table, rest, w) for w in ({"dip"}, _AZIMUTHS, {"polarity"})
        )
        if dip and azimuth and dimension > 1:
            slopes = _from_dips(_load(table, [*dip, *azimuth, *polarity]), dimension)
            emit(
                Notice(
                    f"The gradients are from {table.label(dip[0])} and {table.label(azimuth[0])}"
                )
            )
            return _load(table, places), slopes, table.crs
        along = [
            _matching(table, rest, lambda word, a=a: word.endswith(a)) for a in "xyz"[:dimension]
        ]
        if all(len(own) == 1 for own in along):
            rest = [own[0] for own in along]
        if len(rest) != dimension or dip or azimuth:
            raise InputError(
                f"{name} needs {dimension} coordinates and then as many slopes, such as dx and dy; "
                f"or else dip and azimuth. {table.listing()}"
            )
        emit(Notice(f"The gradients are {', '.join(map(table.label, rest))}"))
        return _load(table, places), _load(table, rest), table.crs


def read_bounds(
    name: str, names: Names, dimension: int
) -> tuple[Floats, Floats, Floats, str | None]:
    """Places, lower and upper ends, and any CRS. An empty end is open."""
    with opened_table(existing(name), ReadOptions()) as table:
        places, _ = _places_and_rest(table, names, dimension)
        rest = [column for column in range(len(table.names)) if column not in places]
        lower, upper = (_named(table, rest, words) for words in (_LOWER, _UPPER))
        if not (lower or upper):
            raise InputError(f"{name} needs a column lower or upper. {table.listing()}")
        if unread := [c for c in (*lower, *upper) if c in table.unreadable]:
            raise InputError(
                f"{name}: {table.label(unread[0])} has cells that are no numbers. Mend them."
            )
        found = _load(table, places)
        ends = [_load(table, c)[:, 0] if c else np.full(len(found), np.nan) for c in (lower, upper)]
        low, high = (
            np.where(np.isnan(e), o, e) for e, o in zip(ends, (-np.inf, np.inf), strict=True)
        )
        return found, low, high, table.crs


def _from_dips(angles: Floats, dimension: int) -> Floats:
    """In 2-D the slope of a height. In 3-D the unit normal: up, unless its polarity is not 1."""
    if (angles[:, 0] < 0).any() or (angles[:, 0] > (90 if dimension == 3 else 89.9)).any():
        raise InputError("A dip must be from 0 to 90 degrees, and below 90 in 2-D. Check the file.")
    dips, azimuths = np.radians(angles[:, :2].T)
    downhill = np.column_stack([np.sin(azimuths), np.cos(azimuths)])
    if dimension == 2:
        return -np.tan(dips)[:, None] * downhill
    normals = np.column_stack([np.sin(dips)[:, None] * downhill, np.cos(dips)])
    return np.where(angles[:, 2:] > 0, normals, -normals) if angles.shape[1] > 2 else normals


def _places_and_rest(table: Table, names: Names, dimension: int) -> tuple[list[int], list[int]]:
    numeric = [column for column, is_numeric in enumerate(table.numeric) if is_numeric]
    places = (
        choose_target_columns(table, None, names, dimension)
        if any(table.names)
        else numeric[:dimension]
    )
    return places, [column for column in numeric if column not in places]


def _named(table: Table, columns: list[int], words: set[str]) -> list[int]:
    return _matching(table, columns, words.__contains__)[:1]


def _matching(table: Table, columns: list[int], fits: Callable[..., bool]) -> list[int]:
    return [column for column in columns if fits("".join(words_of(table.names[column])))]


def _load(table: Table, positions: list[int]) -> Floats:
    parts = [np.column_stack(part.load(positions)) for part in table.split(positions)]
    return np.vstack(parts).astype(np.float64)
