"""Sniffing delimited text: its delimiter, its decimal mark, and what its columns hold."""

import csv
import itertools
import re
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._io.columns.names import is_label, without_stated_unit
from rbfdask._io.formats.text.angles import Angles, Column, find_angles, is_mostly
from rbfdask._io.formats.text.cells import (
    MISSING,
    as_degrees,
    decimal_mark,
    is_marked_angle,
    is_nearly_a_number,
    is_nondetect,
    is_number,
    is_reading,
    proven_separators,
)
from rbfdask._io.formats.text.dialects import NUMBERED_NAME, geoeas_names, skipped_lines
from rbfdask._io.formats.text.header import commented_names, find_header, with_units_joined

MOST_COLUMNS = 5_000
SPACES = " "

# In order of preference: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_SNIFFED_ROWS = 200


class TextLayout(NamedTuple):
    delimiter: str
    decimal_mark: str
    # How many lines come before the data.
    skipped: int
    # As they are written, with any unit.
    headings: list[str]
    numeric: list[bool]
    # The pattern of lines that are no rows.
    passed_over: str
    # A row of the header, if it has one of these.
    units: list[str]
    angles: Angles
    unreadable: frozenset[int]
    # For each column, what is known to mark its thousands.
    separators: list[frozenset[str]]

    @property
    def names(self) -> list[str]:
        return list(map(without_stated_unit, self.headings))

    @property
    def begins_with_names(self) -> bool:
        return not self.numeric[0] or is_label(self.headings[0])


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def sniff(lines: list[str], source: str) -> tuple[TextLayout, list[list[str]]]:
    """The layout and some rows, from a file's first lines. What is in doubt is an error."""
    passed_over, listed = (
        skipped_lines(lines, _has_numbered_names(lines)),
        geoeas_names(lines) or [],
    )
    is_passed_over = re.compile(f"(?:{passed_over})?\n").match
    first = len(listed) + 2 if listed else 0
    wanted = (i for i in range(first, len(lines)) if not is_passed_over(lines[i] + "\n"))
    content = {i: lines[i] for i in itertools.islice(wanted, _SNIFFED_ROWS)}
    if not content:
        raise InputError(f"{source} has no rows of data. Check that it is the right file.")
    delimiter = _delimiter(list(content.values()))
    rows = {i: _split_row(line, delimiter) for i, line in content.items()}
    readings = [row for row in rows.values() if any(map(is_reading, row))]
    width = _width(readings, rows[min(rows)], source)
    columns = _columns([row for row in readings if len(row) == width] or readings, width)
    numeric = [is_mostly(c, lambda cell: is_reading(cell) or is_nondetect(cell)) for c in columns]
    skipped, names, units = find_header(rows, numeric, source)
    if len(listed) == width:
        names = listed
    elif not any(names):
        names = commented_names(lines[:skipped], delimiter, width, split_line) or names
    data = [row for i, row in rows.items() if i >= skipped]
    cells = [cell.lstrip("<>=≤≥ ") for row in data for cell in row]
    mark = decimal_mark(cells, delimiter)
    columns = _columns(data, width)
    angles = find_angles(columns, names, units)
    for position in angles.parts:
        numeric[position] = position in angles.meanings or is_mostly(
            columns[position], is_marked_angle
        )
    described = _description_from(numeric, data) if not any(names) else width
    for position in (*angles.completing, *range(described, width)):
        numeric[position] = False
    unreadable = frozenset(
        p
        for p in set(range(described)) - angles.completing
        if not numeric[p] and not is_label(names[p]) and _seems_numeric(columns[p])
    )
    separators = [proven_separators(column, delimiter) for column in columns]
    facts = names, numeric, passed_over, units, angles, unreadable, separators
    return TextLayout(delimiter, mark, skipped, *facts), data


def _has_numbered_names(lines: list[str]) -> bool:
    """Whether #3 is a name. It is if no row begins with a digit, as it would once uncommented."""
    filled = [line.lstrip(' \t"') for line in lines if line.strip()]
    if not any(re.match(NUMBERED_NAME, line) for line in filled):
        return False
    return not any(re.match(r"[-+]?\.?\d", line) for line in filled)


def _delimiter(lines: list[str]) -> str:
    found = next((each for each in _DELIMITERS if _splits_into_numbers(lines, each)), ",")
    return SPACES if found == "," and _has_commas_within_numbers(lines) else found


def _has_commas_within_numbers(lines: list[str]) -> bool:
    """Whether spaces part numbers such as 1,234.5 and 6,5, which commas would cut to pieces."""
    rows = [line for line in lines if "," in line]
    if not all(re.match(r'[\s"]*[-+]?\d', line) for line in rows):  # such as a header with commas
        return False
    spaced = [cell for line in rows for cell in split_line(line, SPACES) if re.search(r"\d", cell)]
    if not all(is_number(cell) and "," not in (cell[0], cell[-1]) for cell in spaced):
        return False
    pieces = (cell for line in rows for cell in split_line(line, ","))
    return any(re.search(r"\d\s+[-+]?\d", cell) and not _is_one_number(cell) for cell in pieces)


def _is_one_number(cell: str) -> bool:
    with suppress(ValueError):
        return is_number(cell) or abs(as_degrees(cell)) <= 360
    return False


def _splits_into_numbers(lines: list[str], delimiter: str) -> bool:
    """Whether this delimiter splits most of the lines, and so that they hold numbers."""
    rows = [split_line(line, delimiter) for line in lines[-50:]]
    rows = [row for row in rows if any(character.isdigit() for character in "".join(row))]
    readings = [list(filter(is_reading, row)) for row in rows if len(row) > 1]
    # Alone, 100 200 300 is three numbers.
    good = sum(len(own) > 1 or not all(is_number(c) and " " in c for c in own) for own in readings)
    return good > 0 and 2 * good >= len(rows)


def _split_row(line: str, delimiter: str) -> list[str]:
    row = split_line(line, delimiter)
    is_heading = delimiter == SPACES and not any(map(is_reading, row))
    return with_units_joined(row) if is_heading and row and row[0][:1] not in "([" else row


def _width(readings: list[list[str]], first: list[str], source: str) -> int:
    if not readings:
        raise InputError(f"{source} has no rows of numbers. Check that it is the right file.")
    width = Counter(map(len, readings)).most_common(1)[0][0]
    if width > MOST_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit is {MOST_COLUMNS:,}. A table needs a "
            "row for each point."
        )
    # A description at the end may be absent from most rows, or run to several cells.
    ends = [row[width] for row in readings if len(row) > width]
    if ends and len(first) == width + 1 and not any(map(is_reading, ends)):
        return width + 1
    is_heading = not any(map(is_reading, first))
    usual = next(row for row in readings if len(row) == width)
    tail = usual[len(first) - 1 :]
    if is_heading and 2 < len(first) < width and all(tail) and not is_reading(tail[0]):
        return len(first)
    return width


def _description_from(numeric: list[bool], rows: list[list[str]]) -> int:
    """In rows of uneven length, all from the first word after a point is its description."""
    if len(set(map(len, rows))) < 2:
        return len(numeric)
    words = (p for p, is_own in enumerate(numeric) if not is_own and sum(numeric[:p]) >= 3)
    return next(words, len(numeric))


def _columns(rows: list[list[str]], width: int) -> list[Column]:
    return [[row[p] if p < len(row) else "" for row in rows] for p in range(width)]


def _seems_numeric(column: Column) -> bool:
    filled = [cell for cell in column if cell not in MISSING]
    return 10 * sum(map(is_nearly_a_number, filled)) > len(filled)
