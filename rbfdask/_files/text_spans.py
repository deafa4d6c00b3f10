"""A text file in spans of whole rows, which can be read apart."""

import threading
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from rbfdask._base.locations import Location
from rbfdask._files.text_bytes import as_utf8, is_packed, unpacked_blocks

SPAN_BYTES = 1 << 24

_HEAD_BYTES = 1 << 16
_TYPICAL_LINE_BYTES = 16


class Span(NamedTuple):
    """Of the unpacked bytes. ``stop`` is None at their end. ``lines`` may be an estimate."""

    start: int
    stop: int | None
    lines_before: int
    lines: int


class _Unpacking(NamedTuple):
    source: tuple[Location, tuple[int, str]]
    position: int
    spans: Iterator[bytes]


# A packed file can only be read from its start. A task leaves its stream here for a later span,
# so that a thread unpacks the file once, not once for each span.
_PUT_ASIDE: deque[_Unpacking] = deque(maxlen=16)
_LOCK = threading.Lock()


def first_lines(file: Location, count: int) -> list[str]:
    raw, line_ends = bytearray(), 0
    for block in unpacked_blocks(file, _HEAD_BYTES):
        if line_ends > 2 * count:  # cut at a line's end, and so not within a character
            del raw[_after_last_line_end(raw) :]
            break
        raw += block
        line_ends += _line_ends(block)
    return as_utf8(bytes(raw), file).decode().split("\n")[:count]


def find_spans(file: Location) -> list[Span]:
    size, _ = file.stamp()
    if size <= SPAN_BYTES:
        return [Span(0, None, 0, size // _TYPICAL_LINE_BYTES)]
    spans: list[Span] = []
    start = lines_before = 0
    for text in _cut(file):
        spans.append(Span(start, start + len(text), lines_before, _line_ends(text)))
        start, lines_before = start + len(text), lines_before + spans[-1].lines
    return [*spans[:-1], spans[-1]._replace(stop=None)]


def read_span(file: Location, span: Span) -> bytes:
    """The text in UTF-8, with every line ended by one newline."""
    if not is_packed(file):
        return as_utf8(file.read_bytes(span.start, span.stop), file)
    source, position, spans = _nearest_unpacking(file, span.start)
    while position < span.start and (skipped := next(spans, b"")):
        position += len(skipped)
    if span.stop is None:
        return as_utf8(b"".join(spans), file)
    text = next(spans, b"")
    with _LOCK:
        _PUT_ASIDE.append(_Unpacking(source, position + len(text), spans))
    return as_utf8(text, file)


def _nearest_unpacking(file: Location, start: int) -> _Unpacking:
    source = file, file.stamp()
    with _LOCK:
        usable = [each for each in _PUT_ASIDE if each.source == source and each.position <= start]
        if not usable:
            return _Unpacking(source, 0, _cut(file))
        _PUT_ASIDE.remove(nearest := max(usable, key=lambda each: each.position))
        return nearest


def _cut(file: Location) -> Iterator[bytes]:
    """The unpacked bytes, cut at line ends outside quotes."""
    pending: list[bytes] = []
    quotes = 0

    def taken(*last: bytes) -> bytes:  # a stream that is put aside must not hold on to its text
        text = b"".join([*pending, *last])
        pending.clear()
        return text

    for block in unpacked_blocks(file, SPAN_BYTES // 16 + 2):
        end = _after_last_line_end(block)
        is_outside = (quotes + block.count(b'"', 0, end)) % 2 == 0
        quotes += block.count(b'"')
        if end and is_outside and sum(map(len, pending)) + end >= SPAN_BYTES:
            yield taken(block[:end])
            block = block[end:]
        pending.append(block)
    yield taken()


def _after_last_line_end(raw: bytes | bytearray) -> int:
    """A carriage return at the very end may be half of a line end."""
    return max(raw.rfind(b"\n"), raw.rfind(b"\r", 0, -1)) + 1


def _line_ends(raw: bytes) -> int:
    returns = raw.count(b"\r") - raw.count(b"\r\n") if b"\r" in raw else 0
    return raw.count(b"\n") + returns
