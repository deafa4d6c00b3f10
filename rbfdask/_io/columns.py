"""Choosing a table's coordinate and value columns. Where there is real doubt, the user is asked."""

import re
from collections.abc import Sequence

from rbfdask._base.errors import InputError
from rbfdask._io.options import Selection
from rbfdask._io.table import Table

_LONGITUDES, _LATITUDES = {"longitude", "lon", "long", "lng"}, {"latitude", "lat"}
_HORIZONTAL_PAIRS = (
    ({"x"}, {"y"}),
    ({"easting", "east", "e"}, {"northing", "north", "n"}),
    (_LONGITUDES, _LATITUDES),
)
_ROLES = {name: "xy"[i] for pair in _HORIZONTAL_PAIRS for i in (0, 1) for name in pair[i]}
_HORIZONTAL = set(_ROLES)
_VALUE_NAMES = {"z", "value", "values", "elevation", "height", "depth"}
# Columns that number or label the rows, and so are not chosen unless they are asked for.
_LABEL = re.compile(
    r"(id|index|fid|objectid|no|nr|num|number|pt|point|station|site|line|code|class|time|date)"
    r"([_ -]?(id|no|nr|num|number))?\.?"
)
_UNIT = re.compile(r"\s*[(\[].*[)\]]$|[_ ](m|km|ft|dd|deg|degrees|wgs84)$|°$")
# As in Xloc, x_coord, POINT_X and decimalLatitude.
_AFFIXED = re.compile(r"(?:point|utm|coord|pos|decimal)[-_ ]?(.+)|(.+?)[-_ ]?(?:loc|coord|pos|utm)")


def plain_name(name: str) -> str:
    """A name without its case or its unit."""
    plain = _UNIT.sub("", name.strip().casefold()[:200])
    core = (match := _AFFIXED.fullmatch(plain)) and (match[1] or match[2])
    return core if core and core in _HORIZONTAL | {"z"} else plain


def geographic_order(names: Sequence[str] | None) -> list[int] | None:
    """Where longitude and latitude are, if they are the first two of these."""
    first, second = [*map(plain_name, names or ()), "", ""][:2]
    if first in _LONGITUDES and second in _LATITUDES:
        return [0, 1]
    return [1, 0] if second in _LONGITUDES and first in _LATITUDES else None


def role_of(name: str) -> str:
    """East and north, by whatever name, are "x" and "y"."""
    return _ROLES.get(plain_name(name), name.casefold())


def choose_columns(
    table: Table, coords: Selection, values: Selection, taken: Sequence[int] = ()
) -> tuple[list[int], list[int]]:
    """The positions of the coordinates and of the values. Those ``taken`` have another use."""
    value_columns = select(table, values, "values")
    coordinates = select(table, coords, "coords")
    if table.roles:
        coordinates = coordinates or table.roles[0]
        value_columns = value_columns or [p for p in table.roles[1] if p not in coordinates]
    if shared := set(coordinates) & set(value_columns):
        raise InputError(
            f"{table.label(shared.pop())} is given as both a coordinate and a value. Choose one."
        )
    free = [p for p in _candidates(table) if p not in [*coordinates, *value_columns, *taken]]
    if not coordinates:
        coordinates = _recognise(table, free, has_values=bool(value_columns))
    rest = [position for position in free if position not in coordinates]
    if not value_columns and len(rest) != 1:
        problem = (
            "it is not clear which column holds the values"
            if rest
            else "no column is left for the values"
        )
        raise _ask(table, problem, "``values=``")
    return coordinates, value_columns or rest


def choose_target_columns(
    table: Table,
    coords: Selection,
    fitted: tuple[str, ...] | None,
    dimension: int,
    taken: Sequence[int] = (),
) -> list[int]:
    """The positions of the coordinates in a table of targets for a model."""
    folded = [name.casefold() for name in table.names]
    free = [position for position in _candidates(table) if position not in taken]
    if coords is not None:
        chosen = select(table, coords, "coords")
    elif fitted and all(folded.count(name.casefold()) == 1 for name in fitted):
        chosen = [folded.index(name.casefold()) for name in fitted]
    elif table.roles:
        chosen = [*table.roles[0], *table.roles[1]][:dimension]
    elif dimension in (2, 3) and (pair := _horizontal_pair(table, free)):
        rest = [position for position in free if position not in pair]
        chosen = pair + (_named(table, rest, {"z"}) or rest) if dimension == 3 else pair
        if len(chosen) == dimension:
            chosen = [chosen[axis] for axis in _axis_roles(fitted, dimension)]
    else:
        chosen = free if table.ordered or dimension == 1 else []
    if len(chosen) != dimension:
        raise InputError(
            f"{table.source}: the model is {dimension}-D, so the file needs {dimension} coordinate "
            f"columns. If it has them, name them with ``coords=``. {table.listing()}"
        )
    return chosen


def _axis_roles(fitted: tuple[str, ...] | None, dimension: int) -> list[int]:
    """Whether each of a model's axes is east (0), north (1) or up (2), going by its name."""
    known = [{"x": 0, "y": 1}.get(role_of(name)) for name in fitted or [""] * dimension]
    known = [role if known.count(role) == 1 else None for role in known]
    spare = (role for role in range(dimension) if role not in known)
    return [next(spare) if role is None else role for role in known]


def select(table: Table, selection: Selection, option: str) -> list[int]:
    if selection is None:
        return []
    if isinstance(selection, str):
        selection = [selection] if selection in table.names else selection.split(",")
    keys = selection if isinstance(selection, Sequence) else [selection]
    positions = [_find(table, key) for key in keys]
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"{option} must name one or more columns, each once, not {keys}.")
    return positions


def _find(table: Table, key: str | int) -> int:
    text = str(key).strip()
    for fold in (str, str.casefold) if isinstance(key, str) and text else ():
        matches = [p for p, name in enumerate(table.names) if fold(name) == fold(text)]
        if len(matches) > 1:
            raise InputError(
                f"{table.source} has several columns {text!r}. Give a number. {table.listing()}"
            )
        if matches:
            return matches[0]
    if text.isdecimal() and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    raise InputError(f"{table.source} has no column {text!r}. {table.listing()}")


def _candidates(table: Table) -> list[int]:
    """The columns that could be data: not text, labels or the index that pandas writes."""
    usual = _HORIZONTAL | _VALUE_NAMES  # these count even if bad cells make them look like text
    return [
        position
        for position, name in enumerate(map(plain_name, table.names))
        if (table.numeric[position] or name in usual)
        and not _LABEL.fullmatch(name)
        and (name or position or not any(table.names))
    ]


def _recognise(table: Table, free: list[int], has_values: bool) -> list[int]:
    pair = _horizontal_pair(table, free)
    rest = [position for position in free if position not in pair]
    if pair and (rest or has_values):
        vertical = _named(table, rest, {"z"})
        # z is a third coordinate only if something else is the value. A column before it is
        # more often the point's number.
        value_follows = len(rest) > 1 and rest[:1] == vertical
        is_third = has_values or value_follows or _named(table, rest, {"value", "values"})
        return pair + vertical if len(vertical) == 1 and is_third else pair
    if len(free) == (1 if has_values else 2) and len(x := _named(table, free, {"x"})) == 1:
        return x
    leading = free if has_values else free[:-1]
    last = [] if has_values else free[-1:]
    misplaced = _named(table, leading, _VALUE_NAMES) + _named(table, last, _HORIZONTAL)
    in_doubt = bool(pair) or (bool(misplaced) and len(leading) > 1)
    # Two numbers and then text are more often a point with an unreadable value than a curve.
    in_doubt |= len(leading) == 1 and not all(table.numeric[leading[0] :])
    if in_doubt or not table.ordered or not 1 <= len(leading) <= 2 + has_values:
        raise _ask(
            table,
            "it is not clear which columns are the coordinates",
            "``coords=`` and ``values=``",
        )
    return leading


def _horizontal_pair(table: Table, free: list[int]) -> list[int]:
    for first, second in _HORIZONTAL_PAIRS:
        east, north = _named(table, free, first), _named(table, free, second)
        if len(east) == len(north) == 1:
            return east + north
    return []


def _named(table: Table, positions: list[int], names: set[str]) -> list[int]:
    return [position for position in positions if plain_name(table.names[position]) in names]


def _ask(table: Table, problem: str, options: str) -> InputError:
    return InputError(
        f"{table.source}: {problem}. Give {options}, by name or number. {table.listing()}"
    )
