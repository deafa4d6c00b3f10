"""Delimited text. Arrow parses the bulk; a slow pass reads or explains what it refuses."""

import re
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow
import pyarrow.csv

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.locations import Location
from rbfdask._io.columns.names import is_height, unit_of
from rbfdask._io.formats.archives import is_workbook, zip_in
from rbfdask._io.formats.text.cells import MISSING
from rbfdask._io.formats.text.decoding import TextFile
from rbfdask._io.formats.text.layout import SPACES, TextLayout, sniff, split_line
from rbfdask._io.formats.text.rows import first_rows, parse_rows, rows_in
from rbfdask._io.formats.text.segments import Segments, segments_in
from rbfdask._io.formats.text.spans import Span, find_spans, first_lines, read_span
from rbfdask._io.formats.text.workbooks import describe_choice
from rbfdask._io.options import ReadOptions
from rbfdask._io.table import Part, Table
from rbfdask._io.units import with_units
from rbfdask.findings import HashedRows

_SUMMARY_LABEL = re.compile(r"(grand )?totals?|sum|mean|average", re.I)
_FORTRAN_EXPONENT = re.compile(rb"[dD](?<=[\d.,].)(?=[-+]?\d)")
_PADDING = re.compile(rb"(?<![^,;|\t\n]) +| +(?=[,;|\t\n])")
_PLAIN_BYTES = b"0123456789+-.eE\n"
_HASHED_ROW = re.compile(rb"^[ \t]*#[^\s#,;|]{1,40}(?:[ \t,;|]{1,20}[-+]?\d[\d.]{0,30}){2}", re.M)


class _Text(NamedTuple):
    """What a task needs to read any span."""

    file: TextFile
    layout: TextLayout
    segments: Segments | None
    nondetects: str | None


def read_text(file: Location, options: ReadOptions) -> Table:
    source, remark = TextFile(file, options.encoding, options.sheet), None
    layout, rows = sniff(lines := first_lines(source), str(file))
    if segments := segments_in(lines) if len(layout.numeric) == 2 else None:
        layout, rows = _with_segments(lines, layout, segments, str(file))
    if options.sheet is None and is_workbook(zip_in(file)):
        remark = describe_choice(file)
    text = _Text(source, layout, segments, options.nondetects)

    def split(_: list[int]) -> list[Part]:
        spans = find_spans(source)
        if segments:  # a span would not know the segment in which it begins
            spans = [Span(0, None, 0, sum(span.lines for span in spans))]
        return [Part(s.lines, partial(_load, text, s), partial(_labels, text, s)) for s in spans]

    stated = layout.units or [""] * len(layout.headings)
    units = [own or unit_of(name) for own, name in zip(stated, layout.headings, strict=True)]
    heights = [p for p, name in enumerate(layout.names) if is_height(name)]
    table = Table(
        str(file),
        layout.names,
        layout.numeric,
        split,
        roles=([0, 1], heights if len(heights) == 1 else []) if segments else None,
        crs=segments.crs if segments else None,
        remark=remark,
        meanings=layout.angles.meanings,
        attributes={p: {"units": unit} for p, unit in enumerate(units) if unit},
        auxiliary=layout.angles.completing,
        unreadable=layout.unreadable,
        head=first_rows(rows, layout),
    )
    return with_units(table, {})


def _with_segments(
    lines: list[str], own: TextLayout, segments: Segments, source: str
) -> tuple[TextLayout, list[list[str]]]:
    """Sniff the lines again, with the segments' fields and without any row of two names."""
    longer = segments.appended("\n".join(lines).encode(), own.delimiter).decode().split("\n")
    layout, rows = sniff([""] * own.skipped + longer[own.skipped :], source)
    names = [name or axis for name, axis in zip(own.headings, "xy", strict=True)]
    headings = [*names, *segments.names][: len(layout.numeric)]
    return layout._replace(headings=headings), rows


def _load(text: _Text, span: Span, positions: list[int]) -> list[np.ndarray]:
    content = read_span(text.file, span)
    _warn_of_hashed_rows(content, text.layout, str(text.file))
    body, layout = _body(content, text, span)
    if not body or body.isspace():
        if span.start == 0 and span.stop is None:
            raise InputError(
                f"{text.file} has a header but no rows. Check that it is the right file."
            )
        return [np.empty(0) for _ in positions]
    _refuse_summary_row(body, layout, str(text.file))
    columns = _parse_quickly(body, layout, positions)
    return columns or parse_rows(body, layout, positions, str(text.file), text.nondetects)


def _labels(text: _Text, span: Span, position: int) -> np.ndarray:
    body, layout = _body(read_span(text.file, span), text, span)
    cells = (row[position] for _, row in rows_in(body, layout, str(text.file)))
    return np.array(
        ["" if cell in MISSING and cell != "None" else cell for cell in cells], dtype=object
    )


def _body(content: bytes, text: _Text, span: Span) -> tuple[bytes, TextLayout]:
    """The span's rows, and the layout with the number of lines before them."""
    layout = text.layout
    if text.segments:
        content = text.segments.appended(content, layout.delimiter)
    header = max(layout.skipped - span.lines_before, 0)
    body = _with_rows_alone(b"".join(content.split(b"\n", header)[header:]), layout)
    return body, layout._replace(skipped=span.lines_before + header)


def _warn_of_hashed_rows(body: bytes, layout: TextLayout, source: str) -> None:
    if not layout.begins_with_names or b"#" not in body:
        return
    is_passed_over = re.compile(layout.passed_over.encode()).match
    if rows := [row for row in _HASHED_ROW.findall(body) if is_passed_over(row)]:
        warn_of_accuracy(HashedRows(files=(source,), count=len(rows)))


def _with_rows_alone(body: bytes, layout: TextLayout) -> bytes:
    """Other lines are left empty, to keep the lines' numbers."""
    delimiter = layout.delimiter.encode()
    is_plain = not body.translate(None, _PLAIN_BYTES + delimiter)
    if not is_plain or delimiter + b"\n" in body:
        body = re.sub(rf"\n(?:{layout.passed_over})".encode(), b"\n", b"\n" + body)[1:]
    if layout.delimiter == SPACES:
        return b"\n".join(b" ".join(line.split()) for line in body.split(b"\n"))
    return body


def _parse_quickly(
    body: bytes, layout: TextLayout, positions: list[int]
) -> list[np.ndarray] | None:
    if not layout.angles.parts.keys().isdisjoint(positions):
        return None
    quoted, columns = b'"' in body, None
    with suppress(pyarrow.ArrowInvalid):
        try:
            columns = _parse_with_arrow(body, layout, positions, quoted)
        except pyarrow.ArrowInvalid:  # what Arrow does not know is rare, and slow to mend
            mended = _PADDING.sub(b"", body) if layout.delimiter != SPACES else body
            mended = _FORTRAN_EXPONENT.sub(b"e", mended)
            columns = _parse_with_arrow(mended, layout, positions, quoted)
    # A quote that is never closed swallows the rest of the file without upsetting Arrow.
    return None if columns and quoted and _may_have_lost_rows(body, len(columns[0])) else columns


def _may_have_lost_rows(body: bytes, rows: int) -> bool:
    return body.count(b'"') % 2 == 1 or rows < sum(map(bool, body.split(b"\n")))


def _parse_with_arrow(
    body: bytes, layout: TextLayout, positions: list[int], quoted: bool
) -> list[np.ndarray]:
    names = [str(position) for position in range(len(layout.numeric))]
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
    # By way of tensors, since ``to_numpy`` would import pandas.
    parts = [np.asarray(each.to_tensor(True, row_major=False)) for each in table.to_batches()]
    places = [wanted.index(names[position]) for position in positions]
    return [np.concatenate([np.empty(0), *(part[:, at] for part in parts)]) for at in places]


def _refuse_summary_row(body: bytes, layout: TextLayout, source: str) -> None:
    """A spreadsheet's totals would pass for a point, far from all the others."""
    end = len(body.rstrip())
    start = body.rfind(b"\n", 0, end) + 1
    for cell in split_line(body[start:end].decode(), layout.delimiter):
        if _SUMMARY_LABEL.fullmatch(cell.rstrip(":")) and body.count(cell.encode()) == 1:
            line = layout.skipped + body.count(b"\n", 0, start) + 1
            raise InputError(f"{source}, line {line}: {cell!r} marks no point. Remove that line.")
