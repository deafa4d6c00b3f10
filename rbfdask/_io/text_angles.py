"""Finding a text table's degrees, minutes and seconds, in one column or in several."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from rbfdask._io.column_names import axis_of, words_of
from rbfdask._io.text_cells import MISSING, hemisphere_of, is_angle, is_marked_angle, is_number

Column = Sequence[str]

_AXES = {"longitude": {"E", "W"}, "latitude": {"N", "S"}}
_FINER = ({"min", "mins", "minute", "minutes", "m"}, {"sec", "secs", "second", "seconds", "s"})


class Angles(NamedTuple):
    # For each column of angles, the position after the last column that completes it.
    ends: dict[int, int]
    # Longitude or latitude, where a hemisphere or a name tells which.
    meanings: dict[int, str]


def find_angles(columns: Sequence[Column], names: list[str]) -> Angles:
    ends, meanings = {}, {}
    for position, (column, name) in enumerate(zip(columns, names, strict=True)):
        meaning = _meaning_of_name(name)
        if is_mostly(column, is_angle) or (meaning and any(map(is_angle, column))):
            ends[position] = position + 1
            if is_mostly(column, is_marked_angle):
                meaning = _meaning_of_letters(set(map(hemisphere_of, column))) or meaning
        elif meaning and (finer := _finer_columns(columns, names, position)):
            ends[position] = position + 1 + finer
        if meaning and position in ends:
            meanings[position] = meaning
    for first, letters, meaning in _lettered(columns, names):
        ends[first], meanings[first] = letters + 1, meaning
    return Angles(ends, meanings)


def is_mostly(column: Column, test: Callable[[str], bool]) -> bool:
    """A stray word does not count against a column, so that it is reported with its line."""
    filled = [cell for cell in column if cell not in MISSING]
    return 2 * sum(map(test, filled)) >= max(len(filled), 1)


def _meaning_of_name(name: str) -> str | None:
    axis = axis_of(name)
    return [*_AXES][axis.direction] if axis and axis.is_geographic else None


def _meaning_of_letters(letters: set[str]) -> str | None:
    letters = letters - {*MISSING}
    return next((name for name, own in _AXES.items() if letters and letters <= own), None)


def _finer_columns(columns: Sequence[Column], names: list[str], degrees: int) -> int:
    """How many of minutes and seconds follow a column of whole degrees."""
    count = 0
    while count < 2 and degrees + count + 1 < len(names) and _is_whole(columns[degrees + count]):
        position = degrees + count + 1
        words = set(words_of(names[position]))
        is_own = words <= _FINER[count] or _meaning_of_name(names[position])
        if not (words & _FINER[count] and is_own):
            break
        count += 1
    return count


def _lettered(columns: Sequence[Column], names: list[str]) -> list[tuple[int, int, str]]:
    """Angles whose hemisphere has a column of its own: where they begin, and that column."""
    letters = {p: meaning for p, c in enumerate(columns) if (meaning := _meaning_of_letters({*c}))}
    is_pair = sorted(letters.values()) == sorted(_AXES)
    found = []
    for position, meaning in letters.items():
        before = range(max(position - 3, 0), position)
        firsts = [p for p in before if _meaning_of_name(names[p]) == meaning]
        if not firsts and is_pair and max(letters) - min(letters) <= 4:
            firsts = [position - (max(letters) - min(letters) - 1)]
        for first in firsts:
            if first in before and _are_one_angle(columns[first:position]):
                found.append((first, position, meaning))
                break
    return found


def _are_one_angle(parts: Sequence[Column]) -> bool:
    is_last_sound = is_mostly(parts[-1], lambda cell: is_number(cell) or is_angle(cell))
    return is_last_sound and all(map(_is_whole, parts[:-1]))


def _is_whole(column: Column) -> bool:
    return all(cell in MISSING or cell.lstrip("+-").isdigit() for cell in column)
