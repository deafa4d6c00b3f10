"""A text file's bytes: unpacked, and in UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Callable, Iterator
from typing import IO, Any

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location

_PACKED_READ_BYTES = 1 << 20
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh9": bz2.open,
}
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class _Detached(io.RawIOBase):
    """A stream that keeps no file open between reads, and so can be put aside or dropped."""

    def __init__(self, file: Location) -> None:
        self._file, self._position, self._size = file, 0, file.stamp()[0]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        start, self._position = self._position, min(self._position + len(buffer), self._size)
        content = self._file.read_bytes(start, self._position) if start < self._size else b""
        buffer[: len(content)] = content
        return len(content)


def is_packed(file: Location) -> bool:
    """Whether ``unpacked_blocks`` differ from the file's own bytes."""
    return file.read_bytes(0, 8).startswith((*_DECOMPRESSORS, *_UTF16_MARKS))


def unpacked_blocks(file: Location, size: int) -> Iterator[bytes]:
    """The file decompressed and, if it is UTF-16, in UTF-8."""
    raw = io.BufferedReader(_Detached(file), _PACKED_READ_BYTES)
    magic = raw.peek(8)
    opener = next((f for mark, f in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
    stream = raw if opener is None else opener(raw)
    block = stream.read(size)
    decoder = codecs.getincrementaldecoder("utf-16")() if block.startswith(_UTF16_MARKS) else None
    while block:
        yield decoder.decode(block).encode() if decoder else block
        block = stream.read(size)
    if decoder:
        decoder.decode(b"", final=True)


def as_utf8(raw: bytes, file: Location) -> bytes:
    """Whole lines in UTF-8, each ended by one newline."""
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
