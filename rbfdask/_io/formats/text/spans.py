"""A text file in spans of whole rows, which can be read apart."""

import re
import threading
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._io.formats.text.decoding import TextFile, as_utf8, is_packed, unpacked_blocks

SPAN_BYTES = 1 << 23
LONGEST_LINE = 100_000

_HEAD_BYTES, _MOST_HEAD_BYTES = 1 << 16, 1 << 20
# A quotation mark that is open for so many spans' bytes is a stray one.
_MOST_QUOTED = 8
_TYPICAL_LINE_BYTES = 16
_ROW_START = re.compile(rb"[\r\n][ \t]*[^\s#/>]")


class Span(NamedTuple):
    """A range of the unpacked bytes. ``stop`` is None at the end; ``lines`` may be an estimate."""

    start: int
    stop: int | None
    lines_before: int
    lines: int


class _Unpacking(NamedTuple):
    source: tuple[TextFile, tuple[int, str]]
    position: int
    spans: Iterator[bytes]


# A packed file can only be read from its start. A task leaves its stream here for a later span,
# so that a thread unpacks the file once, not once for each span.
_PUT_ASIDE: deque[_Unpacking] = deque(maxlen=16)
_LOCK = threading.Lock()


def first_lines(file: TextFile) -> list[str]:
    """Enough of them for a long header, and some hundreds of rows below it."""
    raw = bytearray()
    for block in unpacked_blocks(file, _HEAD_BYTES):
        if len(raw) >= _MOST_HEAD_BYTES or len(_ROW_START.findall(raw)) > 400:
            # Cut at a line's end, and so not within a character.
            del raw[_after_last_line_end(raw) or len(raw) :]
            break
        raw += block
    return _checked(as_utf8(bytes(raw), file), file, 0).decode().split("\n")


def find_spans(file: TextFile) -> list[Span]:
    size, _ = file.file.stamp()
    if size <= SPAN_BYTES and (not is_packed(file) or file.file.suffix in (".xlsx", ".xlsm")):
        return [Span(0, None, 0, size // _TYPICAL_LINE_BYTES)]
    spans: list[Span] = []
    start = lines_before = 0
    for text in _cut(file):
        spans.append(Span(start, start + len(text), lines_before, _line_ends(text)))
        start, lines_before = start + len(text), lines_before + spans[-1].lines
    return [*spans[:-1], spans[-1]._replace(stop=None)]


def read_span(file: TextFile, span: Span) -> bytes:
    """The text in UTF-8, with every line ended by one newline."""
    return _checked(
        as_utf8(_bytes_of(file, span), file, span.lines_before), file, span.lines_before
    )


def _bytes_of(file: TextFile, span: Span) -> bytes:
    if not is_packed(file):
        return file.file.read_bytes(span.start, span.stop)
    source, position, spans = _nearest_unpacking(file, span.start)
    while position < span.start and (skipped := next(spans, b"")):
        position += len(skipped)
    if span.stop is None:
        return b"".join(spans)
    text = next(spans, b"")
    with _LOCK:
        _PUT_ASIDE.append(_Unpacking(source, position + len(text), spans))
    return text


def _checked(text: bytes, file: TextFile, lines_before: int) -> bytes:
    start = 0
    while start < len(text):
        if (end := text.rfind(b"\n", start, start + LONGEST_LINE + 1)) < 0:
            raise _too_long(file, lines_before + text.count(b"\n", 0, start) + 1)
        start = end + 1
    return text


def _too_long(file: TextFile, line: int | None) -> InputError:
    where = f", line {line}," if line else " has a line that"
    return InputError(
        f"{file}{where} is longer than the limit of {LONGEST_LINE:,} bytes. A table needs a line "
        "for each point."
    )


def _nearest_unpacking(file: TextFile, start: int) -> _Unpacking:
    source = file, file.file.stamp()
    with _LOCK:
        usable = [each for each in _PUT_ASIDE if each.source == source and each.position <= start]
        if not usable:
            return _Unpacking(source, 0, _cut(file))
        _PUT_ASIDE.remove(nearest := max(usable, key=lambda each: each.position))
        return nearest


def _cut(file: TextFile) -> Iterator[bytes]:
    """The unpacked bytes, cut at line ends outside quotes."""
    pending: list[bytes] = []
    quotes = line_length = 0

    def taken(*last: bytes) -> bytes:  # a stream that is put aside must not hold on to its text
        text = b"".join([*pending, *last])
        pending.clear()
        return text

    for block in unpacked_blocks(file, SPAN_BYTES // 16 + 2):
        end = _after_last_line_end(block)
        is_outside = (quotes + block.count(b'"', 0, end)) % 2 == 0
        quotes += block.count(b'"')
        line_length = len(block) - end if end else line_length + len(block)
        if line_length > 2 * LONGEST_LINE:
            raise _too_long(file, None)
        size = sum(map(len, pending)) + end
        if end and not is_outside and size >= max(_MOST_QUOTED * SPAN_BYTES, LONGEST_LINE):
            quotes, is_outside = quotes + 1, True
        if end and is_outside and size >= SPAN_BYTES:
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
