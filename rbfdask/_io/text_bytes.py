"""A text file's bytes: unpacked, and in UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.archives import check_unpacked_size, open_zipped

_PACKED_READ_BYTES = 1 << 20
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_ZIP_MARK = b"PK\x03\x04"
# A dash is a minus only before a number, and not within a name.
_TYPESET_MINUS = re.compile(r"[\u2010-\u2015\u2212\ufe63\uff0d](?:(?<=\u2212)|(?<!\w.)(?=[\d.,]))")
# By their marks or, without one, by the zeros in ASCII's characters.
_WIDE_ENCODINGS = {
    re.compile(rb"\xff\xfe\0\0|\0\0\xfe\xff"): "utf-32",
    re.compile(rb"\xff\xfe|\xfe\xff"): "utf-16",
    re.compile(rb"([\t-~]\0){4}"): "utf-16-le",
    re.compile(rb"(\0[\t-~]){4}"): "utf-16-be",
}


class TextFile(NamedTuple):
    file: Location
    # Of text that is not in Unicode.
    encoding: str | None = None
    # Of a workbook, which is read as lines of cells.
    sheet: str | int | None = None

    def __str__(self) -> str:
        return str(self.file)


class _Detached(io.RawIOBase):
    """A stream that keeps no file open between reads, and so can be put aside or dropped."""

    def __init__(self, file: Location) -> None:
        self._file, self._position, self._size = file, 0, file.stamp()[0]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError("it is truncated")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        content = self._file.read_bytes(start, stop) if start < stop else b""
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def detached_stream(file: Location) -> io.BufferedReader:
    return io.BufferedReader(_Detached(file), _PACKED_READ_BYTES)


def is_packed(text: TextFile) -> bool:
    """Whether ``unpacked_blocks`` differ from the file's own bytes."""
    start = text.file.read_bytes(0, 8)
    return start.startswith((*_DECOMPRESSORS, _ZIP_MARK)) or bool(_wide_encoding(start, text))


def unpacked_blocks(text: TextFile, size: int) -> Iterator[bytes]:
    """The file decompressed and, if its characters are wider than bytes, in UTF-8."""
    raw, packed, unpacked = detached_stream(text.file), text.file.stamp()[0], 0
    magic = raw.peek(8)
    opener = next((f for mark, f in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
    stream: Any = raw if opener is None else opener(raw)
    if magic.startswith(_ZIP_MARK):
        stream = open_zipped(raw, text.file, text.sheet)
    block = stream.read(max(size, 8))
    wide = _wide_encoding(block, text)
    decoder = codecs.getincrementaldecoder(wide)() if wide else None
    while block:
        check_unpacked_size(text.file, packed, unpacked := unpacked + len(block))
        yield decoder.decode(block).encode() if decoder else block
        block = stream.read(size)
    if decoder:
        decoder.decode(b"", final=True)


def as_utf8(raw: bytes, text: TextFile) -> bytes:
    """Whole lines in UTF-8, each ended by one newline."""
    if b"\0" in raw:
        raise InputError(
            f"{text} is not text, and its suffix is not that of a format that is read. "
            "Save it as CSV in UTF-8, or see docs/input.md."
        )
    if not raw.isascii():
        try:
            decoded = raw.decode("utf-8").replace("\ufeff", "")
        except UnicodeDecodeError:  # this hardly matters but to names, as numbers are ASCII
            decoded = raw.decode(text.encoding or "cp1252", errors="replace")
        raw = _TYPESET_MINUS.sub("-", decoded).encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a") + b"\n"


def _wide_encoding(start: bytes, text: TextFile) -> str | None:
    named = text.encoding if text.encoding and text.encoding.endswith(("-le", "-be")) else None
    return next((name for mark, name in _WIDE_ENCODINGS.items() if mark.match(start)), named)
