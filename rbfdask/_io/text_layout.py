"""Sniffing delimited text: its delimiter, its header and its decimal mark."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._io.text_dialects import geoeas_names, header_comments, skipped_lines

MOST_COLUMNS = 5_000
SPACES = " "
MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "*")

# In order of preference: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|inf|infinity)", re.I | re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SNIFFED_ROWS = 200


class TextLayout(NamedTuple):
    delimiter: str
    decimal_mark: str
    # How many lines come before the data.
    skipped: int
    names: list[str]
    numeric: list[bool]
    # The pattern of lines that are no rows.
    passed_over: str


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def sniff(lines: list[str], source: str) -> TextLayout:
    """The layout, from a file's first lines. What it cannot be sure of is an error."""
    passed_over, listed = skipped_lines(lines), geoeas_names(lines) or []
    is_passed_over, first = (
        re.compile(f"(?:{passed_over})?\n").match,
        len(listed) and len(listed) + 2,
    )
    wanted = (i for i in range(first, len(lines)) if not is_passed_over(lines[i] + "\n"))
    content = {i: lines[i] for i in itertools.islice(wanted, _SNIFFED_ROWS)}
    if not content:
        raise InputError(f"{source} has no rows of data. Check that it is the right file.")
    delimiter = max(_DELIMITERS, key=lambda each: _rows_of_numbers(list(content.values()), each))
    if not _rows_of_numbers(list(content.values()), delimiter):
        delimiter = ","
    rows = {i: split_line(line, delimiter) for i, line in content.items()}
    with_numbers = [row for row in rows.values() if any(map(is_number, row))]
    if not with_numbers:
        raise InputError(f"{source} has no rows of numbers. Check that it is the right file.")
    width = Counter(map(len, with_numbers)).most_common(1)[0][0]
    if width > MOST_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit is {MOST_COLUMNS:,}. A table needs a "
            "row for each point."
        )
    numeric = _numeric_columns([row for row in with_numbers if len(row) == width])
    skipped, names = _find_header(rows, numeric, source)
    if len(listed) == width:
        names = listed
    elif not any(names):
        names = _commented_header(lines[:skipped], delimiter, width) or names
    cells = [cell for i, row in rows.items() if i >= skipped for cell in row if is_number(cell)]
    mark = _decimal_mark(cells, delimiter, source)
    return TextLayout(delimiter, mark, skipped, names, numeric, passed_over)


def _rows_of_numbers(lines: list[str], delimiter: str) -> bool:
    """Whether this delimiter splits most of the lines, and so that they hold numbers."""
    rows = [split_line(line, delimiter) for line in lines[-50:]]
    rows = [row for row in rows if any(character.isdigit() for character in "".join(row))]
    good = sum(len(row) > 1 and any(map(is_number, row)) for row in rows)
    return good > 0 and 2 * good >= len(rows)


def _numeric_columns(rows: list[list[str]]) -> list[bool]:
    """A column with a stray word still counts, so that the word is reported with its line."""
    return [
        2 * sum(map(is_number, column)) >= max(sum(cell not in MISSING for cell in column), 1)
        for column in zip(*rows, strict=True)
    ]


def _find_header(
    rows: dict[int, list[str]], numeric: list[bool], source: str
) -> tuple[int, list[str]]:
    """The number of lines before the data, and the names. A title may stand above them."""
    width, above = len(numeric), None
    for line, row in rows.items():
        filled = [cell for cell in row if cell]
        is_title = not any(map(is_number, row)) and (len(filled) < min(2, width))
        is_title |= not _fits(row, numeric) and not all(map(is_number, filled))
        if is_title:
            above = line if len(filled) > 1 else above
            continue
        if _is_header(row, rows.get(line + 1, []), numeric):
            return line + 1, (row + [""] * width)[:width]
        if above is not None:
            raise InputError(
                f"{source}, line {above + 1}: {len(rows[above])} fields, but the rows below have "
                f"{width}. Correct it if it is the header, or else begin it with #."
            )
        return line, [""] * width
    raise InputError(f"{source} has no rows of numbers. Check that it is the right file.")


def _fits(row: list[str], numeric: list[bool]) -> bool:
    """Whether a row has the table's width, give or take a delimiter at the ends of lines."""
    if len(row) < len(numeric):
        return len(row) == len(numeric) - 1 and not numeric[-1]
    return not any(row[len(numeric) :])


def _is_header(row: list[str], following: list[str], numeric: list[bool]) -> bool:
    pairs = zip(row, numeric, strict=False)
    cells = [cell for cell, is_numeric in pairs if is_numeric and cell not in MISSING]
    words = sum(not is_number(cell) for cell in cells)
    # pandas heads unnamed columns 0, 1, 2, ...
    counted = len(cells) > 1 and cells == [str(i) for i in range(len(cells))]
    counted &= sum("." in cell for cell in following) >= len(cells)
    return words >= 2 or 0 < words == len(cells) or counted


def _commented_header(lines: list[str], delimiter: str, width: int) -> list[str] | None:
    """The names in a comment such as NumPy writes, ``# x,y,z``."""
    for comment, separator in itertools.product(header_comments(lines), (delimiter, ",", SPACES)):
        names = split_line(comment, separator) if comment else []
        if len(names) == width and not any(map(is_number, names)):
            return names
    return None


def _decimal_mark(numbers: list[str], delimiter: str, source: str) -> str:
    with_comma = [cell for cell in numbers if "," in cell]
    if len(with_comma) <= sum("." in cell for cell in numbers):
        return "."
    if delimiter != ";" and all(_COULD_BE_THOUSANDS.fullmatch(cell) for cell in with_comma):
        raise InputError(
            f"{source}: the comma in {with_comma[0]!r} could mark decimals or thousands. "
            "Save the file with decimal points and no thousands separators."
        )
    return ","
