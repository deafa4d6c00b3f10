"""Parsing text row by row: slow, but it reads every form of cell and names a bad one's line."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._io.formats.text.cells import (
    MISSING,
    NondetectError,
    ThousandsError,
    as_degrees,
    as_number,
    is_nondetect,
    is_number,
    is_reading,
    proven_separators,
)
from rbfdask._io.formats.text.layout import TextLayout

_RULES = {
    "half": "half their limit",
    "limit": "their limit",
    "zero": "zero",
    "drop": "missing",
}


def parse_rows(
    body: bytes, layout: TextLayout, positions: list[int], source: str, nondetects: str | None
) -> list[np.ndarray]:
    table, replaced = [], 0
    for line, row in rows_in(body, layout, source):
        numbers = []
        for position in positions:
            try:
                try:
                    numbers.append(_number_at(row, position, layout, nondetects))
                except ThousandsError:  # a cell further down may settle it
                    layout = _with_separators(body, layout, position, source)
                    numbers.append(_number_at(row, position, layout, nondetects))
            except ValueError as error:
                cell = layout.angles.text_of(row, position)
                column = layout.names[position] or f"column {position + 1}"
                fault = _fault(error, position, layout, nondetects)
                raise InputError(
                    f"{source}, line {line}: {cell[:40]!r} in {column} {fault}"
                ) from None
            replaced += nondetects is not None and is_nondetect(row[position])
        table.append(numbers)
    if nondetects and replaced:
        emit(
            Notice(
                f"cells beyond a limit of detection count as {_RULES[nondetects]}", count=replaced
            )
        )
    return list(np.array(table, np.float64).reshape(-1, len(positions)).T.copy())


def _with_separators(body: bytes, layout: TextLayout, position: int, source: str) -> TextLayout:
    column = (row[position] for _, row in rows_in(body, layout, source))
    separators = list(layout.separators)
    separators[position] |= proven_separators(column, layout.delimiter)
    return layout._replace(separators=separators)


def first_rows(rows: list[list[str]], layout: TextLayout) -> np.ndarray:
    """The sniffed rows as numbers, with NaN for any other cell."""
    head = np.full((len(rows), len(layout.numeric)), np.nan)
    for position in np.flatnonzero(layout.numeric)[:50].tolist():
        for number, row in enumerate(rows):
            with suppress(ValueError, IndexError):
                head[number, position] = _number_at(row, position, layout, None)
    return head


def rows_in(body: bytes, layout: TextLayout, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line's number, at the table's width."""
    reader = csv.reader(
        io.StringIO(body.decode()), delimiter=layout.delimiter, strict=True, skipinitialspace=True
    )
    width, line = len(layout.numeric), layout.skipped + 1
    try:
        for row in reader:
            if row := [cell.strip() for cell in row]:
                if len(row) != width and not _differs_in_text_alone(row, layout):
                    raise InputError(
                        f"{source}, line {line}: {len(row)} fields where the other rows have "
                        f"{width}. Correct or remove that line."
                    )
                yield line, row + [""] * (width - len(row))
            line = layout.skipped + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: a quotation mark is not closed. Correct that line."
        ) from None


def _differs_in_text_alone(row: list[str], layout: TextLayout) -> bool:
    """A description at the end may be absent, or have delimiters within it."""
    numeric, width = layout.numeric, len(layout.numeric)
    if len(row) < width:
        needed = *np.flatnonzero(numeric), *layout.unreadable, *layout.angles.completing
        return len(row) > max([*needed, *layout.angles.parts], default=width)
    words = max(np.flatnonzero(numeric), default=width) + 1
    if words < width and row[words] and not is_reading(row[words]):
        return not any(layout.headings) or not is_reading(row[width - 1])
    return not any(layout.headings) and row[width] not in MISSING and not is_reading(row[width])


def _number_at(row: list[str], position: int, layout: TextLayout, nondetects: str | None) -> float:
    if position not in layout.angles.parts or row[position] in MISSING:
        separators = layout.separators[position]
        return as_number(
            row[position], layout.decimal_mark, nondetects, separators, layout.delimiter
        )
    text = layout.angles.text_of(row, position)
    return as_number(text, layout.decimal_mark) if is_number(text) else as_degrees(text)


def _fault(error: ValueError, position: int, layout: TextLayout, nondetects: str | None) -> str:
    if isinstance(error, NondetectError) and nondetects:
        return "states no limit. Write it as <LIMIT, or give ``nondetects`` as zero or drop."
    if isinstance(error, NondetectError):
        return (
            "is beyond a limit of detection. Say what such cells count as, with ``nondetects``: "
            "half, limit, zero or drop."
        )
    if isinstance(error, ThousandsError):
        doubt = "part two numbers or mark" if " " in str(error) else "mark decimals or"
        return (
            f"has a separator that could {doubt} thousands. Save the file with decimal points "
            "and no thousands separators."
        )
    form = f"a plain number such as 1234{layout.decimal_mark}5"
    if position in layout.angles.parts:
        form = "an angle such as 12°30'15\"W or -12:30:15"
    return f"is not {form}. Correct it, leave the cell empty, or begin the line with # and a space."
