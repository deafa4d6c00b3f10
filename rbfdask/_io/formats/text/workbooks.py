"""A sheet of an xlsx workbook as lines of text, so that it is read as any table is.

A line's number is its row's.
"""

import io
import itertools
import re
from collections.abc import Iterator
from typing import IO, Any

from rbfdask._base.locations import Location
from rbfdask._io.formats.archives import choose_named

_ROWS_FOR_WIDTH, _MOST_ROWS = 1_000, 1 << 20
_NOT_IN_A_CELL = re.compile(r'[\x00-\x1f"]')


class _Lines(io.RawIOBase):
    def __init__(self, lines: Iterator[bytes]) -> None:
        self._lines, self._rest = lines, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or next(self._lines, b"")
        taken, self._rest = self._rest[: len(buffer)], self._rest[len(buffer) :]
        buffer[: len(taken)] = taken
        return len(taken)


def sheet_as_text(file: Location, sheet: str | int | None) -> IO[bytes]:
    return io.BufferedReader(_Lines(_lines(_chosen(file, _sheets(file), sheet))))


def describe_choice(file: Location) -> str | None:
    """Say which sheet is read unasked, if there is more than one."""
    title = _chosen(file, sheets := _sheets(file), None).title
    return f"Reading the sheet {title!r}; ``sheet=`` picks another" if len(sheets) > 1 else None


def _sheets(file: Location) -> list[Any]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(file.open_detached(), read_only=True, data_only=True, keep_links=False)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some programs write them wrongly
    return list(reader.wb.worksheets)


def _chosen(file: Location, sheets: list[Any], sheet: str | int | None) -> Any:
    if sheet is None and (visible := [each for each in sheets if each.sheet_state == "visible"]):
        return next(filter(_has_numbers, visible), visible[0])
    return choose_named(file, {each.title: each for each in sheets}, sheet, "sheet")


def _has_numbers(sheet: Any) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), _ROWS_FOR_WIDTH)
    return any(sum(type(cell) in (int, float) for cell in row) > 1 for row in rows)


def _lines(sheet: Any) -> Iterator[bytes]:
    rows = sheet.iter_rows(values_only=True)
    first = list(itertools.islice(rows, _ROWS_FOR_WIDTH))
    filled = [i for row in first for i, cell in enumerate(row) if cell is not None]
    left, right = min(filled, default=0), max(filled, default=0) + 1
    for number, row in enumerate(itertools.chain(first, rows)):
        if number == _MOST_ROWS:
            raise ValueError("it has more rows than a sheet can")
        cells = [*row[left:right], *[None] * (right - max(len(row), left))]
        texts = ("" if cell is None else _NOT_IN_A_CELL.sub(" ", str(cell)) for cell in cells)
        yield "\t".join(texts).encode(errors="replace") + b"\n"
