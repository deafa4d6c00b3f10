"""Finding a text table's degrees, minutes and seconds, in one column or in several."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rbfdask._io.columns.names import axis_of
from rbfdask._io.formats.text.cells import (
    MISSING,
    hemisphere_of,
    is_angle,
    is_marked_angle,
    is_number,
)

Column = Sequence[str]

_AXES = {"longitude": {"E", "W", "EAST", "WEST"}, "latitude": {"N", "S", "NORTH", "SOUTH"}}
# These match a name's letters alone.
_AXIS = r"(lat|latitude|lon|long|longitude|lng)"
_FINER = [re.compile(f"{_AXIS}?({n})") for n in ("m|mins?|minutes?", "s|secs?|seconds?")]
_HEMISPHERE = re.compile(rf"{_AXIS}?(ns|ew|hemi?|hemisphere)(ind\w*)?|{_AXIS}(h|dir\w*|ref)")
_WHOLE = re.compile(r"[-+]?\d+([.,]0*)?")


class Angles(NamedTuple):
    # For each column of angles: itself, any minutes and seconds, and then any hemisphere.
    parts: dict[int, tuple[int, ...]]
    # Longitude or latitude, where a hemisphere or a name tells which.
    meanings: dict[int, str]

    @property
    def completing(self) -> frozenset[int]:
        """The columns that are only parts of another."""
        return frozenset(position for own in self.parts.values() for position in own[1:])

    def text_of(self, row: Sequence[str], position: int) -> str:
        """The angle as it would stand in one cell."""
        cells = [row[part] for part in self.parts.get(position, (position,))]
        if len(cells) == 1:
            return cells[0]
        letter = cells.pop()[:1].upper() if not is_number(cells[-1]) else ""
        wholes = [re.sub(r"[.,]0*$", "", cell) for cell in cells[:-1]]
        return " ".join([*wholes, cells[-1], letter]).strip()


def find_angles(columns: Sequence[Column], names: list[str], units: list[str]) -> Angles:
    parts: dict[int, tuple[int, ...]] = {}
    meanings: dict[int, str] = {}
    stated = units or [""] * len(names)
    letters = [re.sub("[^a-z]", "", (n or u).lower()) for n, u in zip(names, stated, strict=True)]
    named = {p: meaning for p, name in enumerate(names) if (meaning := _meaning_of_name(name))}
    for position, column in enumerate(columns):
        meaning = named.get(position)
        if is_mostly(column, is_angle) or (meaning and any(map(is_angle, column))):
            parts[position] = (position,)
            if is_mostly(column, is_marked_angle):
                meaning = _meaning_of_letters(list(map(hemisphere_of, column))) or meaning
            meanings |= {position: meaning} if meaning else {}
    firsts = {meaning: p for p, meaning in reversed(named.items())}
    finer = {p: _with_finer(columns, letters, p) for p in firsts.values()}
    # One alone is more likely a minimum or a magnitude.
    if len(finer) == 2 and all(len(own) > 1 for own in finer.values()):
        parts, meanings = parts | finer, meanings | {p: named[p] for p in finer}
    sides = {p: meaning for p, c in enumerate(columns) if (meaning := _meaning_of_letters(c))}
    if len(firsts) == 2:
        found = _beside_named(sides, firsts, parts, letters)
    else:
        found = {} if any(names) else _beside_unnamed(sides, columns)
    for own in found.values():
        parts[own[0]], meanings[own[0]] = own, sides[own[-1]]
    return Angles(parts, meanings)


def is_mostly(column: Column, test: Callable[[str], bool]) -> bool:
    """A stray word does not count against a column, so that it is reported with its line."""
    filled = [cell for cell in column if cell not in MISSING]
    return 2 * sum(map(test, filled)) >= max(len(filled), 1)


def _meaning_of_name(name: str) -> str | None:
    axis, letters = axis_of(name), re.sub("[^a-z]", "", name.lower())
    is_own = axis and axis.is_geographic and not _HEMISPHERE.fullmatch(letters)
    return [*_AXES][axis.direction] if axis and is_own else None


def _meaning_of_letters(cells: Column) -> str | None:
    letters = {cell.upper() for cell in cells if cell not in MISSING}
    return next((name for name, own in _AXES.items() if letters and letters <= own), None)


def _with_finer(columns: Sequence[Column], letters: list[str], degrees: int) -> tuple[int, ...]:
    own = [degrees]
    for pattern, position in zip(_FINER, range(degrees + 1, len(columns)), strict=False):
        if not (pattern.fullmatch(letters[position]) and _is_whole(columns[own[-1]])):
            break
        own.append(position)
    return tuple(own)


def _beside_named(
    sides: dict[int, str],
    firsts: dict[str, int],
    parts: dict[int, tuple[int, ...]],
    letters: list[str],
) -> dict[str, tuple[int, ...]]:
    """Letters are a hemisphere if their name says so, or if they follow both coordinates."""
    angles = {meaning: parts.get(first, (first,)) for meaning, first in firsts.items()}
    following = {m: (*own, own[-1] + 1) for m, own in angles.items() if sides.get(own[-1] + 1) == m}
    said = {m: (*angles[m], p) for p, m in sides.items() if _HEMISPHERE.fullmatch(letters[p])}
    return said | {
        m: own for m, own in following.items() if len(following) == 2 or not letters[own[-1]]
    }


def _beside_unnamed(sides: dict[int, str], columns: Sequence[Column]) -> dict[str, tuple[int, ...]]:
    """Both have as many columns as lie between their letters, on the same side of those."""
    if (
        sorted(sides.values()) != sorted(_AXES)
        or not 1 <= (count := max(sides) - min(sides) - 1) <= 3
    ):
        return {}
    for start in (-count, 1):
        runs = {p: range(p + start, p + start + count) for p in sides}
        if all(_are_one_angle(columns, run) for run in runs.values()):
            return {sides[p]: (*run, p) for p, run in runs.items()}
    return {}


def _are_one_angle(columns: Sequence[Column], run: range) -> bool:
    if run.start < 0 or run.stop > len(columns):
        return False
    is_last_sound = is_mostly(columns[run[-1]], lambda cell: is_number(cell) or is_angle(cell))
    return is_last_sound and all(_is_whole(columns[position]) for position in run[:-1])


def _is_whole(column: Column) -> bool:
    return all(cell in MISSING or _WHOLE.fullmatch(cell) for cell in column)
