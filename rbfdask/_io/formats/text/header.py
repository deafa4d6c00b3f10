"""The names of a text table's columns, from the lines above its data."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._base.units import metres_in
from rbfdask._io.columns.names import is_label, role_of
from rbfdask._io.formats.text.cells import MISSING, is_nondetect, is_number, is_reading
from rbfdask._io.formats.text.dialects import header_comments
from rbfdask._io.units import is_plain_unit

_MOST_HEADER_ROWS = 4
_INTRODUCTION = re.compile(r"(columns?|fields|format|header|variables|data)\b[^:=]{0,20}[:=]", re.I)
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_DEGREES = re.compile(r"deg(rees?)?([_ ]?([nsew]|east|north|west|south))?|° ?[nsew]?|dd", re.I)


class Header(NamedTuple):
    # How many lines come before the data.
    skipped: int
    names: list[str]
    # Empty, or a cell for each column.
    units: list[str]


def find_header(rows: dict[int, list[str]], numeric: list[bool], source: str) -> Header:
    """``rows`` are by their lines' numbers. A title may stand above the names."""
    width, above = len(numeric), None
    for line, row in rows.items():
        filled = [cell for cell in row if cell]
        is_title = not any(map(is_reading, row)) and (len(filled) < min(2, width))
        is_title |= not _fits(row, numeric) and not all(map(is_reading, filled))
        if is_title:
            above = line if len(filled) > 1 else above
            continue
        if _is_header(row, rows.get(line + 1, []), numeric) or _heads_names(rows, line, numeric):
            return _with_lower_rows(rows, line, numeric)
        if above is not None:
            raise InputError(
                f"{source}, line {above + 1}: {len(rows[above])} fields, but the rows below have "
                f"{width}. Correct it if it is the header, or else begin it with #."
            )
        return Header(line, [""] * width, [])
    raise InputError(f"{source} has no rows of numbers. Check that it is the right file.")


def commented_names(
    lines: list[str], delimiter: str, width: int, split: Callable[[str, str], list[str]]
) -> list[str] | None:
    """The names in a comment such as NumPy writes, ``# x,y,z``."""

    def names_in(comment: str) -> list[str] | None:
        comment = _INTRODUCTION.sub("", comment, 1) if _INTRODUCTION.match(comment) else comment
        for separator in dict.fromkeys(("\t", ";", ",", delimiter, " ")) if comment else ():
            names = split(comment, separator)
            for each in (names, with_units_joined(names)):
                is_prose = any(name.endswith(":") for name in each)
                if len(each) == width > 1 and not is_prose and not any(map(is_number, each)):
                    return each
        return None

    comments = [line.strip().lstrip("#/ \t") for line in reversed(lines[-20:])]
    # Further above the data, only a comment that begins with both coordinates is believed.
    placed = [
        names
        for names in map(names_in, comments)
        if names and _has_places([name for name in names if not is_label(name)][:2])
    ]
    return next(itertools.chain(placed, filter(None, map(names_in, header_comments(lines)))), None)


def with_units_joined(names: list[str]) -> list[str]:
    """Spaces part a name from its unit, as in "x (m)", just as they part the columns."""
    joined: list[str] = []
    for name in names:
        if joined and _BRACKETED.fullmatch(name):
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    return joined


def _fits(row: list[str], numeric: list[bool]) -> bool:
    """Whether a row has the table's width, give or take some text at the ends of lines."""
    if len(row) < len(numeric):
        return not any(numeric[len(row) :]) and (
            len(row) == len(numeric) - 1 or any(map(is_reading, row))
        )
    extra = row[len(numeric) :]
    has_readings = all(is_reading(c) for c, is_own in zip(row, numeric, strict=False) if is_own)
    return not any(extra) or (has_readings and not is_reading(extra[0]))


def _is_header(row: list[str], following: list[str], numeric: list[bool]) -> bool:
    pairs = zip(row, numeric, strict=False)
    cells = [cell for cell, is_numeric in pairs if is_numeric and cell not in MISSING]
    words = sum(not is_reading(cell) and not is_nondetect(cell) for cell in cells)
    # pandas heads unnamed columns 0, 1, 2, ...
    counted = len(cells) > 1 and cells == [str(i) for i in range(len(cells))]
    counted &= sum("." in cell for cell in following) >= len(cells)
    return words >= 2 or 0 < words == len(cells) or counted


def _heads_names(rows: dict[int, list[str]], line: int, numeric: list[bool]) -> bool:
    """A spreadsheet's merged cells can leave the upper row of a header empty over the numbers."""
    return not any(map(is_reading, rows[line])) and _is_header(rows.get(line + 1, []), [], numeric)


def _with_lower_rows(rows: dict[int, list[str]], line: int, numeric: list[bool]) -> Header:
    width = len(numeric)
    names, units = _padded(rows[line], width), list[str]()
    for _ in range(_MOST_HEADER_ROWS - 1):
        lower = _padded(rows.get(line + 1, []), width)
        # CF's unit of a pure number is 1.
        has_readings = any(is_reading(cell) and cell != "1" for cell in lower)
        if has_readings or not _is_header(lower, [], numeric):
            break
        line += 1
        has_symbols = any(map(is_plain_unit, lower)) and not _has_places(lower)
        if units or has_symbols or any(map(_is_unit, lower)):
            units = units or [cell.strip("()[]") for cell in lower]
        if not _has_places(names) and _has_places(lower):
            names = [
                a if a and (_is_unit(b) or not b) else b for a, b in zip(names, lower, strict=True)
            ]
        elif not units and len(set(names)) < width:  # such as Depth over both min and max
            names = [f"{a} {b}".strip() for a, b in zip(names, lower, strict=True)]
    return Header(line + 1, names, units)


def _padded(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def _is_unit(cell: str) -> bool:
    return bool(_BRACKETED.fullmatch(cell) or _DEGREES.fullmatch(cell) or metres_in(cell))


def _has_places(names: list[str]) -> bool:
    return {"x", "y"} <= {role_of(name) for name in names if not _is_unit(name)}
