"""A sheet of an xlsx workbook as lines of text, so that it is read as any table is.

A line's number is its row's.
"""

import io
import itertools
import re
from collections.abc import Iterator
from typing import IO, Any

from rbfdask._base.errors import InputError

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


def sheet_as_text(stream: IO[bytes], source: str, sheet: str | int | None) -> io.RawIOBase:
    return _Lines(_lines(_chosen(_sheets(stream), source, sheet)))


def describe_choice(stream: IO[bytes], source: str) -> str | None:
    """Which sheet is read unasked, if there is more than one."""
    sheets = _sheets(stream)
    title = _chosen(sheets, source, None).title
    return f"Reading the sheet {title!r}; ``sheet=`` picks another" if len(sheets) > 1 else None


def _sheets(stream: IO[bytes]) -> list[Any]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some programs write them wrongly
    return list(reader.wb.worksheets)


def _chosen(sheets: list[Any], source: str, sheet: str | int | None) -> Any:
    if sheet is None:
        visible = [each for each in sheets if each.sheet_state == "visible"]
        found = next(filter(_has_numbers, visible), visible[0] if visible else None)
    else:
        by_key = {str(number): each for number, each in enumerate(sheets, start=1)}
        found = (by_key | {each.title.casefold(): each for each in sheets}).get(
            str(sheet).casefold()
        )
    if found is None:
        titles = ", ".join(each.title for each in sheets[:40])
        raise InputError(f"{source} has no sheet {sheet!r}. Give one with ``sheet``: {titles}.")
    return found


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
