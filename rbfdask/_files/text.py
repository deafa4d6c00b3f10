"""Delimited text. Arrow parses the bulk; a slow pass explains what it refuses."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv

from rbfdask._base.errors import InputError
from rbfdask._files.table import Table
from rbfdask._files.text_layout import MISSING, SPACES, TextLayout, is_number, sniff, split_line

_SNIFFED_LINES = 200
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"BZh9": bz2.decompress,
}
# The line after the match's own line end is a comment or has no cells.
_EMPTY_LINE = re.compile(rb"\n(?:[ \t]*#(?!N/A)[^\n]*|[ \t,;|]+(?=\n))")
_SUMMARY_LABEL = re.compile(r"(grand )?totals?|sum|mean|average", re.I)


def read_text(path: Path, source: str) -> Table:
    text = _as_utf8(path.read_bytes(), source)
    head = itertools.islice(io.BytesIO(text), _SNIFFED_LINES)
    lines = [line.decode().rstrip("\n") for line in head]
    layout = sniff(lines, source)
    start = sum(len(line.encode()) + 1 for line in lines[: layout.skipped])

    def load(positions: list[int]) -> list[np.ndarray]:
        return _parse(text[start:], layout, positions, source)

    return Table(source, layout.names, layout.numeric, load)


def _as_utf8(raw: bytes, source: str) -> bytes:
    """The text in UTF-8, with every line ended by one newline."""
    for magic, decompress in _DECOMPRESSORS.items():
        if raw.startswith(magic):
            raw = decompress(raw)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16").encode()
    if b"\0" in raw:
        raise InputError(
            f"{source} is not text in UTF-8 or marked UTF-16. "
            "Save it as CSV in UTF-8, or as Parquet, .npy or zarr."
        )
    if not raw.isascii():
        try:
            raw = raw.decode("utf-8-sig").encode()
        except UnicodeDecodeError:  # only names can be affected, as numbers are ASCII
            raw = raw.decode("cp1252", errors="replace").encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a") + b"\n"


def _parse(body: bytes, layout: TextLayout, positions: list[int], source: str) -> list[np.ndarray]:
    body = _EMPTY_LINE.sub(b"\n", b"\n" + body)[1:]  # the lines stay, to keep their numbers
    if layout.delimiter == SPACES:
        body = b"\n".join(b" ".join(line.split()) for line in body.split(b"\n"))
    if not body.strip():
        raise InputError(f"{source} has a header but no rows. Check that it is the right file.")
    _refuse_summary_row(body, layout, source)
    names = [str(position) for position in range(len(layout.names))]
    wanted = list(dict.fromkeys(names[position] for position in positions))
    quoted = b'"' in body
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(body),
            pyarrow.csv.ReadOptions(column_names=names),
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
