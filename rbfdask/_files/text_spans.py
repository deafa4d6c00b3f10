"""A text file's bytes as UTF-8, in spans of whole rows that can be read apart."""

import bz2
import codecs
import gzip
import lzma
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location

SPAN_BYTES = 1 << 24

_HEAD_BYTES = 1 << 16
_TYPICAL_LINE_BYTES = 16
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh9": bz2.open,
}
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class Span(NamedTuple):
    """``stop`` is None at the end of the file. ``lines`` may be an estimate."""

    start: int
    stop: int | None
    lines_before: int
    lines: int


def first_lines(file: Location, count: int) -> list[str]:
    with _decompressed(file) as stream:
        raw = b""
        while (more := stream.read(len(raw) or _HEAD_BYTES)) and _line_ends(raw) <= 2 * count:
            raw += more
    if more:  # cut at a line's end, and so not within a character
        if raw.startswith(_UTF16_MARKS):
            raw = raw.decode("utf-16", errors="ignore").encode()
        raw = raw[: max(raw.rfind(b"\n"), raw.rfind(b"\r"))]
    return _as_utf8(raw, file).decode().split("\n")[:count]


def find_spans(file: Location) -> list[Span]:
    """A plain file is cut at line ends outside quotes. One that is packed cannot be cut."""
    size, _ = file.stamp()
    if size <= SPAN_BYTES or file.read_bytes(0, 8).startswith((*_DECOMPRESSORS, *_UTF16_MARKS)):
        return [Span(0, None, 0, size // _TYPICAL_LINE_BYTES)]
    spans: list[Span] = []
    start = position = lines_before = lines = quotes = 0
    with file.open() as stream:
        while block := stream.read(SPAN_BYTES) + stream.readline(_HEAD_BYTES):
            position, lines = position + len(block), lines + _line_ends(block)
            quotes += block.count(b'"')
            if quotes % 2 == 0 and block.endswith(b"\n") and position < size:
                spans.append(Span(start, position, lines_before, lines))
                start, lines_before, lines = position, lines_before + lines, 0
    return [*spans, Span(start, None, lines_before, lines)]


def read_span(file: Location, span: Span) -> bytes:
    """The text in UTF-8, with every line ended by one newline."""
    if span.start or span.stop:
        return _as_utf8(file.read_bytes(span.start, span.stop), file)
    with _decompressed(file) as stream:
        return _as_utf8(stream.read(), file)


@contextmanager
def _decompressed(file: Location) -> Iterator[IO[bytes]]:
    with file.open() as stream:
        magic = stream.read(8)
        stream.seek(0)
        opener = next((f for mark, f in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
        yield stream if opener is None else opener(stream)


def _line_ends(raw: bytes) -> int:
    returns = raw.count(b"\r") - raw.count(b"\r\n") if b"\r" in raw else 0
    return raw.count(b"\n") + returns


def _as_utf8(raw: bytes, file: Location) -> bytes:
    if raw.startswith(_UTF16_MARKS):
        raw = raw.decode("utf-16").encode()
    if b"\0" in raw:
        raise InputError(
            f"{file} is not text in UTF-8 or marked UTF-16. "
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
