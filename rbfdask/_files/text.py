"""Delimited text. Arrow parses the bulk; a slow pass explains what it refuses."""

import csv
import io
import re
from functools import partial

import numpy as np
import pyarrow
import pyarrow.csv

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._files.table import Part, Table
from rbfdask._files.text_layout import (
    COMMENT_MARK,
    MISSING,
    SPACES,
    TextLayout,
    is_number,
    sniff,
    split_line,
)
from rbfdask._files.text_spans import Span, find_spans, first_lines, read_span

_SNIFFED_LINES = 200
# The line after the match's own line end is a comment or has no cells.
_EMPTY_LINE = re.compile(rf"\n(?:[ \t]*{COMMENT_MARK}[^\n]*|[ \t,;|]+(?=\n))".encode())
_SUMMARY_LABEL = re.compile(r"(grand )?totals?|sum|mean|average", re.I)


def read_text(file: Location) -> Table:
    layout = sniff(first_lines(file, _SNIFFED_LINES), str(file))

    def split(_: list[int]) -> list[Part]:
        return [Part(span.lines, partial(_load, file, span, layout)) for span in find_spans(file)]

    return Table(str(file), layout.names, layout.numeric, split)


def _load(file: Location, span: Span, layout: TextLayout, positions: list[int]) -> list[np.ndarray]:
    header = max(layout.skipped - span.lines_before, 0)
    body = b"".join(read_span(file, span).split(b"\n", header)[header:])
    body = _EMPTY_LINE.sub(b"\n", b"\n" + body)[1:]  # the lines stay, to keep their numbers
    if layout.delimiter == SPACES:
        body = b"\n".join(b" ".join(line.split()) for line in body.split(b"\n"))
    layout = layout._replace(skipped=span.lines_before + header)
    if not body or body.isspace():
        if span.start == 0 and span.stop is None:
            raise InputError(f"{file} has a header but no rows. Check that it is the right file.")
        return [np.empty(0) for _ in positions]
    _refuse_summary_row(body, layout, str(file))
    return _parse(body, layout, positions, str(file))


def _parse(body: bytes, layout: TextLayout, positions: list[int], source: str) -> list[np.ndarray]:
    names = [str(position) for position in range(len(layout.names))]
    wanted = list(dict.fromkeys(names[position] for position in positions))
    quoted = b'"' in body
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pyarrow.float64()),
                include_columns=wanted,
                null_values=[pad + cell for cell in MISSING for pad in ("", " ")],
                decimal_point=layout.decimal_mark,
            ),
        )
    except pyarrow.ArrowInvalid as error:
        raise InputError(
            _explain(body, layout, positions, source) or f"{source}: {error}"
        ) from error
    # A quote that is never closed swallows the rest of the file without upsetting Arrow.
    if quoted and body.count(b'"') % 2 and (fault := _explain(body, layout, positions, source)):
        raise InputError(fault)
    return [table[names[position]].to_numpy() for position in positions]


def _refuse_summary_row(body: bytes, layout: TextLayout, source: str) -> None:
    """A spreadsheet's totals would pass for a point, far from all the others."""
    end = len(body.rstrip())
    start = body.rfind(b"\n", 0, end) + 1
    for cell in split_line(body[start:end].decode(), layout.delimiter):
        if _SUMMARY_LABEL.fullmatch(cell.rstrip(":")) and body.count(cell.encode()) == 1:
            line = layout.skipped + body.count(b"\n", 0, start) + 1
            raise InputError(f"{source}, line {line}: {cell!r} marks no point. Remove that line.")


def _explain(body: bytes, layout: TextLayout, positions: list[int], source: str) -> str | None:
    """What is wrong with the first bad line."""
    reader = csv.reader(io.StringIO(body.decode()), delimiter=layout.delimiter, strict=True)
    wrong_mark = "," if layout.decimal_mark == "." else "."
    line = layout.skipped + 1
    try:
        for row in reader:
            if row and len(row) != len(layout.names):
                return (
                    f"{source}, line {line}: {len(row)} fields where the other rows have "
                    f"{len(layout.names)}. Correct or remove that line."
                )
            for position in positions if row else ():
                cell = row[position].strip(" \t")
                if cell not in MISSING and (wrong_mark in cell or not is_number(cell)):
                    column = layout.names[position] or f"column {position + 1}"
                    return (
                        f"{source}, line {line}: {cell[:40]!r} in {column} is not a plain number "
                        f"such as 1234{layout.decimal_mark}5. Correct it, leave the cell empty, or "
                        "begin the line with #."
                    )
            line = layout.skipped + reader.line_num + 1
    except csv.Error:
        return f"{source}, line {line}: a quotation mark is not closed. Correct that line."
    return None
