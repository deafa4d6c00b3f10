"""Choosing a table's coordinate and value columns. Where there is real doubt, the user is asked."""

from collections.abc import Sequence, Set
from itertools import pairwise

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._io.columns.names import (
    USUAL_PAIRS,
    VALUE_NAMES,
    are_partners,
    axis_of,
    is_height,
    is_label,
    is_quality,
    is_usual,
    names_lines,
    plain_name,
    role_of,
    without_stated_unit,
    words_of,
)
from rbfdask._io.options import Selection
from rbfdask._io.table import Table
from rbfdask.findings import (
    AxesInFileOrder,
    ComponentsAsCoordinates,
    TakenAsVolume,
    UnreadableColumn,
)

# Beside a height, these number a surveyor's points.
_POINT_NUMBERS = {"p", "pn", "pnt", "pkt", "punkt", "punto", "name"}
_LEAST_EASTING = 1000
# After z, these may be the value in a volume, but more often only come with a surface's points.
_BY_PRODUCTS = {"intensity", "weight", "flag", "classification", "reflectance", "amplitude"}


def choose_columns(
    table: Table,
    coords: Selection,
    values: Selection,
    taken: Sequence[int] = (),
    takes_text: bool = False,
) -> tuple[list[int], list[int]]:
    """The positions of the coordinates and of the values. Those ``taken`` have another use."""
    value_columns = select(table, values, "values")
    coordinates = select(table, coords, "coords")
    if table.roles:
        coordinates = coordinates or [p for p in table.roles[0] if p not in taken]
        value_columns = value_columns or [p for p in table.roles[1] if p not in coordinates]
    if takes_text and not value_columns:
        value_columns = _only_column_of_classes(table, coordinates, taken)
    if shared := set(coordinates) & set(value_columns):
        raise InputError(
            f"{table.label(shared.pop())} is given as both a coordinate and a value. Choose one."
        )
    free = [p for p in _candidates(table) if p not in [*coordinates, *value_columns, *taken]]
    if not coordinates:
        coordinates = _recognise(table, free, has_values=bool(value_columns))
        _check_none_skipped(table, coordinates, [*value_columns, *taken])
    rest = _likeliest_values(table, [position for position in free if position not in coordinates])
    if not value_columns and len(rest) == 1 and not table.roles:
        _warn_of_other_values(table, coordinates, rest[0], taken, is_guessed=coords is None)
    if not value_columns and len(rest) != 1:
        problem = (
            "it is not clear which column holds the values"
            if rest
            else "no column is left for the values"
        )
        raise _ask(table, problem, "``values=``")
    return coordinates, value_columns or rest


def _only_column_of_classes(
    table: Table, coordinates: list[int], taken: Sequence[int]
) -> list[int]:
    """Codes may be text, or have a name such as class that is otherwise passed over."""
    places = coordinates or horizontal_pair(table, _candidates(table))
    rest = [
        position
        for position, name in enumerate(table.names)
        if position not in {*places, *taken, *table.auxiliary}
        and (not is_label(name) or plain_name(name) in ("class", "code"))
    ]
    return rest if places and len(rest) == 1 else []


def choose_target_columns(
    table: Table,
    coords: Selection,
    fitted: tuple[str, ...] | None,
    dimension: int,
    taken: Sequence[int] = (),
) -> list[int]:
    """The positions of the coordinates in a table of targets for a model."""
    free = [position for position in _candidates(table) if position not in taken]
    if coords is not None:
        chosen = select(table, coords, "coords")
    elif named := columns_named(table, fitted):
        chosen = named
    elif table.roles:
        chosen = [*table.roles[0], *table.roles[1]][:dimension]
    elif dimension in (2, 3) and (pair := horizontal_pair(table, free)):
        rest = [position for position in free if position not in pair]
        chosen = pair + (_named(table, rest, {"z"}) or rest) if dimension == 3 else pair
        if len(chosen) == dimension:
            chosen = [chosen[axis] for axis in _axis_roles(fitted, dimension)]
    else:
        chosen = free if table.ordered or dimension == 1 else []
        if len(chosen) == dimension:
            _check_none_skipped(table, chosen, taken)
    if len(chosen) != dimension:
        raise InputError(
            f"{table.source}: the model is {dimension}-D, so the file needs {dimension} coordinate "
            f"columns. If it has them, name them with ``coords=``. {table.listing()}"
        )
    return chosen


def columns_named(table: Table, names: tuple[str, ...] | None) -> list[int] | None:
    """Their positions, if the table has each of them once."""
    folded = [name.casefold() for name in table.names]
    wanted = [without_stated_unit(name).casefold() for name in names or ()]
    has_all = wanted and all(folded.count(name) == 1 for name in wanted)
    return [folded.index(name) for name in wanted] if has_all else None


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
        is_one = selection in table.names or without_stated_unit(selection) in table.names
        selection = [selection] if is_one else selection.split(",")
    keys = selection if isinstance(selection, Sequence) else [selection]
    positions = [_find(table, key) for key in keys]
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"{option} must name one or more columns, each once, not {keys}.")
    return positions


def _find(table: Table, key: str | int) -> int:
    text = str(key).strip()
    folds = (str, str.casefold) if text.isdecimal() else (str, str.casefold, plain_name)
    for fold in folds if isinstance(key, str) and text else ():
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
    return [
        position
        for position, name in enumerate(table.names)
        # The usual names count even if bad cells make their columns look like text.
        if (table.numeric[position] or is_usual(name))
        and not is_label(name)
        and position not in table.auxiliary
        and (name or position or not any(table.names))
    ]


def _recognise(table: Table, free: list[int], has_values: bool) -> list[int]:
    pair = horizontal_pair(table, free)
    rest = [position for position in free if position not in pair]
    if pair and (rest or has_values):
        _warn_of_components(table, pair, rest)
        vertical, rest = _named(table, rest, {"z"}), _likeliest_values(table, rest)
        # z is a third coordinate only if something else is the value. A column before it is
        # more often the point's number.
        value_follows = len(rest) > 1 and rest[:1] == vertical
        is_third = has_values or value_follows or _named(table, rest, {"value", "values"})
        return pair + vertical if len(vertical) == 1 and is_third else pair
    if len(free) == (1 if has_values else 2) and len(x := _named(table, free, {"x"})) == 1:
        return x
    leading = free if has_values else free[:-1]
    ends_in_a_place = not has_values and any(
        role_of(table.known_as(p)) in ("x", "y") for p in free[-1:]
    )
    is_misplaced = bool(_named(table, leading, VALUE_NAMES)) or ends_in_a_place
    in_doubt = bool(pair) or (is_misplaced and len(leading) > 1)
    # Two numbers and then text are more often a point with an unreadable value than a curve.
    in_doubt |= len(leading) == 1 and not all(table.numeric[leading[0] :])
    if in_doubt or not table.ordered or not 1 <= len(leading) <= 2 + has_values:
        raise _ask(
            table,
            "it is not clear which columns are the coordinates",
            "``coords=`` and ``values=``",
        )
    first, second = [*(axis_of(table.known_as(p)) for p in leading), None][:2]
    if first and second and (first.direction, second.direction) == (1, 0):
        return [leading[1], leading[0], *leading[2:]]
    known = (axis for axis, wrong in ((first, 1), (second, 0)) if axis and axis.direction == wrong)
    if len(leading) > 1 and any(axis.pair and axis.is_sure for axis in known):
        columns = tuple(map(table.label, leading[:2]))
        warn_of_accuracy(AxesInFileOrder(files=(table.source,), columns=columns))
    return leading


def _warn_of_components(table: Table, pair: list[int], rest: list[int]) -> None:
    """Warn of a small east and north beside another pair, as they may be a velocity."""
    is_bare = plain_name(table.names[pair[0]]) in ("east", "e")
    if is_bare and (other := horizontal_pair(table, rest)):
        typical = table.typical(pair) if all(table.numeric[p] for p in pair) else None
        if typical and max(map(abs, typical)) < _LEAST_EASTING:
            taken, others = (tuple(map(table.label, own)) for own in (pair, other))
            warn_of_accuracy(
                ComponentsAsCoordinates(files=(table.source,), columns=taken, others=others)
            )


def _likeliest_values(table: Table, rest: list[int]) -> list[int]:
    """Leave out the columns that only number the points or say how good they are."""
    names = table.names
    rest = [p for p in rest if not names_lines(names[p])] or rest
    rest = [p for p in rest if not is_quality(names[p], names[:p] + names[p + 1 :])] or rest
    others = [p for p in rest if not _numbers_the_points(table, p)]
    return others if len(others) == 1 and is_height(table.names[others[0]]) else rest


def _numbers_the_points(table: Table, position: int) -> bool:
    """After the first column, P could as well be a pressure."""
    if plain_name(table.names[position]) not in _POINT_NUMBERS:
        return False
    cells = [] if table.head is None else table.head[:, position].tolist()
    return not position or (len(cells) > 2 and all(b - a == 1 for a, b in pairwise(cells)))


def _check_none_skipped(table: Table, coordinates: list[int], others: Sequence[int]) -> None:
    """Columns taken in order would be the wrong ones after one that could not be read."""
    if len(coordinates) > 1 and horizontal_pair(table, coordinates):
        return
    has_two = sum(table.numeric) - len(others) > len(coordinates)
    last = max(coordinates) + 1 if len(coordinates) > 1 and has_two else len(table.names)
    last = max(coordinates) if others and len(coordinates) > 1 else last
    if skipped := [p for p in sorted(table.unreadable) if p <= last and p not in others]:
        problem = f"{table.label(skipped[0])} has numbers in a form that cannot be read"
        raise _ask(table, problem, "``coords=`` and ``values=``")


def _warn_of_other_values(
    table: Table, coordinates: list[int], value: int, taken: Sequence[int], is_guessed: bool
) -> None:
    name, spare = table.label(value), set(range(len(table.names))) - {*coordinates, value, *taken}
    after = [p for p in sorted(spare) if p > value and not is_label(table.names[p])]
    after = [p for p in after if p not in table.auxiliary and not table.numeric[p]]
    is_curve = is_guessed and len(coordinates) == 1 and role_of(name) == "y"
    if unread := (after if is_curve else []) or sorted(spare & table.unreadable - {0}):
        warn_of_accuracy(
            UnreadableColumn(files=(table.source,), column=table.label(unread[0]), taken=name)
        )
    if is_guessed and len(coordinates) == 3 and _BY_PRODUCTS & set(words_of(name)):
        warn_of_accuracy(
            TakenAsVolume(files=(table.source,), column=name, heights=table.label(coordinates[2]))
        )


def horizontal_pair(table: Table, free: list[int]) -> list[int]:
    """East and north by their usual names or, failing those, by words within longer ones."""
    for first, second in USUAL_PAIRS:
        east, north = _named(table, free, first), _named(table, free, second)
        if len(east) == len(north) == 1:
            return east + north
    axes = {p: axis for p in free if (axis := axis_of(table.known_as(p)))}
    for kind in range(len(USUAL_PAIRS)):
        own = [p for p, axis in axes.items() if axis.pair == kind][:100]
        if len(pairs := [[e, n] for e in own for n in own if are_partners(axes[e], axes[n])]) == 1:
            return pairs[0]
    return []


def _named(table: Table, positions: list[int], names: Set[str]) -> list[int]:
    return [position for position in positions if plain_name(table.known_as(position)) in names]


def _ask(table: Table, problem: str, options: str) -> InputError:
    return InputError(
        f"{table.source}: {problem}. Give {options}, by name or number. {table.listing()}"
    )
