"""A text file's bytes: unpacked, and in UTF-8."""

import bz2
import codecs
import gzip
import itertools
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.formats.archives import (
    ZIP_MARK,
    check_unpacked_size,
    is_workbook,
    open_only_table,
    zip_in,
)
from rbfdask._io.formats.text.workbooks import sheet_as_text

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
# A dash is a minus only before a number, and not within a name.
_TYPESET_MINUS = re.compile(r"[\u2010-\u2015\u2212\ufe63\uff0d](?:(?<=\u2212)|(?<!\w.)(?=[\d.,]))")
# A few names among numbers cannot tell code pages apart, so only Excel's is tried.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Enough to tell the width of the characters, and less than the text that heads a binary format.
_OPENING_BYTES = 64


class TextFile(NamedTuple):
    file: Location
    # As the user states it.
    encoding: str | None = None
    # Of a workbook, which is read as lines of cells.
    sheet: str | int | None = None

    def __str__(self) -> str:
        return str(self.file)


def is_packed(text: TextFile) -> bool:
    """Whether ``unpacked_blocks`` differ from the file's own bytes."""
    start = text.file.read_bytes(0, _OPENING_BYTES)
    return start.startswith((*_DECOMPRESSORS, ZIP_MARK)) or _is_wide(_codec(start, text.encoding))


def unpacked_blocks(text: TextFile, size: int) -> Iterator[bytes]:
    """The file decompressed and, if its characters are wider than bytes, in UTF-8."""
    blocks = _decompressed(text, size)
    first = next(blocks, b"")
    blocks = itertools.chain([first], blocks)
    if not _is_wide(codec := _codec(first[:_OPENING_BYTES], _stated(text))):
        yield from filter(None, blocks)
        return
    lines = 0
    try:
        for characters in codecs.iterdecode(blocks, codec, _errors(text.encoding)):
            lines += characters.count("\n")
            yield characters.encode()
    except UnicodeError as error:
        raise _undecodable(text, error, lines) from None


def first_block(text: TextFile, size: int) -> bytes:
    """Return the first of the ``unpacked_blocks``, by which a format is recognised."""
    return unmarked(next(unpacked_blocks(text, size), b""))


def unmarked(raw: bytes) -> bytes:
    """Drop the mark that editors put first. It is no part of the text, whatever the encoding."""
    return raw.removeprefix(codecs.BOM_UTF8)


def decoded(raw: bytes, encoding: str | None = None) -> str:
    """Decode by the stated encoding, or else by the one that chardet finds."""
    return unmarked(raw).decode(_codec(raw, encoding), _errors(encoding)).replace("\ufeff", "")


def narrow_encoding(stated: str | None) -> str | None:
    """Return the encoding of the ``unpacked_blocks`` of a file that is in the stated one."""
    return "utf-8" if stated and _is_wide(stated) else stated


def as_utf8(raw: bytes, text: TextFile, lines_before: int = 0) -> bytes:
    """Whole lines of the ``unpacked_blocks`` in UTF-8, each ended by one newline."""
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raw = raw.rstrip(b"\x1a") + b"\n"
    if (stated := _stated(text)) or not raw.isascii():
        try:
            characters = decoded(raw, narrow_encoding(stated))
        except UnicodeError as error:
            raise _undecodable(text, error, lines_before) from None
        raw = (characters if characters.isascii() else _TYPESET_MINUS.sub("-", characters)).encode()
    if (zero := raw.find(b"\0")) >= 0:
        line = lines_before + raw.count(b"\n", 0, zero) + 1
        raise InputError(
            f"{text} is not text{f' in {stated}' if stated else ''}, as line {line} has a zero "
            "byte, and nor is it in a format that is read. Save it as CSV in UTF-8, give its own "
            "``encoding``, or see docs/input.md."
        )
    return raw


def _decompressed(text: TextFile, size: int) -> Iterator[bytes]:
    raw, packed, unpacked = text.file.open_detached(), text.file.stamp()[0], 0
    magic = raw.peek(8)
    opener = next((f for mark, f in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
    stream: Any = raw if opener is None else opener(raw)
    if magic.startswith(ZIP_MARK):
        archive = zipfile.ZipFile(raw)
        # No member is read beyond the size that it declares.
        check_unpacked_size(text.file, packed, sum(each.file_size for each in archive.infolist()))
        stream = (
            sheet_as_text(text.file, text.sheet)
            if is_workbook(archive)
            else open_only_table(archive, text.file)
        )
    while block := stream.read(size if unpacked else max(size, _OPENING_BYTES)):
        check_unpacked_size(text.file, packed, unpacked := unpacked + len(block))
        yield block


def _codec(raw: bytes, stated: str | None) -> str:
    if stated and stated != "utf-16":  # that name leaves the order of the bytes open
        return stated
    import chardet

    allowed = [name for name in _ENCODINGS if name.startswith(stated or "")]
    found = chardet.detect(
        raw,
        max_bytes=len(raw) + 1,
        include_encodings=allowed,
        no_match_encoding=stated or "cp1252",
        empty_input_encoding=stated or "utf-8",
    )
    # It names none for bytes that are no text, which the readers refuse in their own words.
    return found["encoding"] or stated or "ascii"


def _errors(stated: str | None) -> str:
    """In a code page that is not tried the names come out wrong, but the numbers are read."""
    return "strict" if stated else "replace"


def _stated(text: TextFile) -> str | None:
    """A workbook's cells are characters already, and come as UTF-8."""
    return "utf-8" if text.encoding and is_workbook(zip_in(text.file)) else text.encoding


def _is_wide(codec: str) -> bool:
    """Whether lines cannot be cut at the bytes that end them in ASCII."""
    return not "\r\n".encode(codec).endswith(b"\r\n")


def _undecodable(text: TextFile, error: UnicodeError, lines_before: int) -> InputError:
    sound = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
    line = lines_before + sound.decode(getattr(error, "encoding", "ascii"), "ignore").count("\n")
    return InputError(
        f"{text}, line {line + 1}: its bytes are not text in {text.encoding}. Give the file's own "
        "``encoding``, or leave that out if it is UTF-8, UTF-16 or cp1252."
    )
