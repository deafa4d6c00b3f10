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
from rbfdask._io.archives import is_workbook
from rbfdask._io.options import ReadOptions
from rbfdask._io.table import Part, Table
from rbfdask._io.text_bytes import TextFile, detached_stream
from rbfdask._io.text_layout import MISSING, SPACES, TextLayout, is_number, sniff, split_line
from rbfdask._io.text_spans import Span, find_spans, first_lines, read_span
from rbfdask._io.workbooks import describe_choice

_SUMMARY_LABEL = re.compile(r"(grand )?totals?|sum|mean|average", re.I)
_FORTRAN_EXPONENT = re.compile(rb"[dD](?<=[\d.,].)(?=[-+]?\d)")
_PADDING = re.compile(rb"(?<![^,;|\t\n]) +| +(?=[,;|\t\n])")
_PLAIN_BYTES = b"0123456789+-.eE\n"


def read_text(file: Location, options: ReadOptions) -> Table:
    text = TextFile(file, options.encoding, options.sheet)
    layout, remark = sniff(first_lines(text), str(file)), None
    if options.sheet is None and file.read_bytes(0, 2) == b"PK":
        stream = detached_stream(file)
        remark = describe_choice(stream, str(file)) if is_workbook(stream) else None

    def split(_: list[int]) -> list[Part]:
        return [Part(span.lines, partial(_load, text, span, layout)) for span in find_spans(text)]

    return Table(str(file), layout.names, layout.numeric, split, remark=remark)


def _load(file: TextFile, span: Span, layout: TextLayout, positions: list[int]) -> list[np.ndarray]:
    header = max(layout.skipped - span.lines_before, 0)
    body = b"".join(read_span(file, span).split(b"\n", header)[header:])
    body = _with_rows_alone(body, layout)
    layout = layout._replace(skipped=span.lines_before + header)
    if not body or body.isspace():
        if span.start == 0 and span.stop is None:
            raise InputError(f"{file} has a header but no rows. Check that it is the right file.")
        return [np.empty(0) for _ in positions]
    _refuse_summary_row(body, layout, str(file))
    return _parse(body, layout, positions, str(file))


def _with_rows_alone(body: bytes, layout: TextLayout) -> bytes:
    """Other lines are left empty, to keep the lines' numbers."""
    delimiter = layout.delimiter.encode()
    is_plain = not body.translate(None, _PLAIN_BYTES + delimiter)
    if not is_plain or delimiter + b"\n" in body:
        body = re.sub(rf"\n(?:{layout.passed_over})".encode(), b"\n", b"\n" + body)[1:]
    if layout.delimiter == SPACES:
        return b"\n".join(b" ".join(line.split()) for line in body.split(b"\n"))
    return body


def _parse(body: bytes, layout: TextLayout, positions: list[int], source: str) -> list[np.ndarray]:
    quoted = b'"' in body
    try:
        try:
            columns = _parse_with_arrow(body, layout, positions, quoted)
        except pyarrow.ArrowInvalid:  # what Arrow does not know is rare, and slow to mend
            mended = _PADDING.sub(b"", body) if layout.delimiter != SPACES else body
            mended = _FORTRAN_EXPONENT.sub(b"e", mended)
            columns = _parse_with_arrow(mended, layout, positions, quoted)
    except pyarrow.ArrowInvalid as error:
        fault = _explain(body, layout, positions, source)
        raise InputError(fault or f"{source}: {error}") from error
    # A quote that is never closed swallows the rest of the file without upsetting Arrow.
    is_doubtful = quoted and _may_have_lost_rows(body, len(columns[0]))
    if is_doubtful and (fault := _explain(body, layout, positions, source)):
        raise InputError(fault)
    return columns


def _may_have_lost_rows(body: bytes, rows: int) -> bool:
    return body.count(b'"') % 2 == 1 or rows < body.rstrip().count(b"\n") + 1


def _parse_with_arrow(
    body: bytes, layout: TextLayout, positions: list[int], quoted: bool
) -> list[np.ndarray]:
    names = [str(position) for position in range(len(layout.names))]
    wanted = list(dict.fromkeys(names[position] for position in positions))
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
