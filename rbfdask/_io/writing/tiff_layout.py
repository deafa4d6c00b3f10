"""The bytes of a cloud-optimised TIFF: its directories first, and then its levels, coarsest first.

GDAL would pack all the tiles in one process. Here they come packed, from any number of tasks.
"""

import struct
import zlib
from collections.abc import Mapping
from typing import IO, NamedTuple

import numpy as np

from rbfdask._base.arrays import Integers

TILE = 256

_SUBFILE, _WIDTH, _HEIGHT, _OFFSETS, _SIZES = 254, 256, 257, 324, 325
_LONG, _LONG8 = 4, 16
# The bytes in a value of each of TIFF's types, by its number.
_TYPE_SIZES = {1: 1, 2: 1, 3: 2, _LONG: 4, 5: 8, 12: 8}
# An overview has the tags that say how cells are stored, and the marker of no data.
_LAST_PLAIN_TAG, _NO_DATA = 339, 42113
# By these lines GDAL knows the layout. Each tile follows its size, and repeats its last four bytes.
_PROMISES = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_AROUND_A_TILE = 4
_MOST_CLASSIC_BYTES = 2**32 - 1


class Tag(NamedTuple):
    kind: int
    items: int
    content: bytes


class Level(NamedTuple):
    shape: tuple[int, int]
    # Each tile's start in the spool, and its size: (bands, rows, columns, 2).
    spans: Integers


def packed_tile(cells: np.ndarray) -> bytes:
    """Deflate a tile of floats, after the predictor that TIFF has for those."""
    whole = np.full((TILE, TILE), np.nan, cells.dtype.newbyteorder(">"))
    whole[: cells.shape[0], : cells.shape[1]] = cells
    planes = whole.view(np.uint8).reshape(TILE, TILE, -1).swapaxes(1, 2).reshape(TILE, -1)
    # Searching for more than runs gains little on such bytes, and takes twice as long.
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return packer.compress(np.diff(planes, prepend=np.uint8(0)).data) + packer.flush()


def tags_in(template: bytes) -> dict[int, Tag]:
    """Read the first directory of a classic, little-endian TIFF."""
    [start] = struct.unpack_from("<I", template, 4)
    tags = {}
    for entry in range(struct.unpack_from("<H", template, start)[0]):
        place = start + 2 + 12 * entry
        number, kind, items, offset = struct.unpack_from("<HHII", template, place)
        size = items * _TYPE_SIZES[kind]
        offset = offset if size > 4 else place + 8
        tags[number] = Tag(kind, items, template[offset : offset + size])
    return tags


def write_tiff(
    tags: Mapping[int, Tag], levels: list[Level], spool: IO[bytes], file: IO[bytes]
) -> None:
    """Write the levels, of which the first is the finest, with their tiles from the spool."""
    tiles = sum(int((each.spans[..., 1] + 2 * _AROUND_A_TILE).sum()) for each in levels)
    is_big = len(_header(tags, levels, True, 0)) + tiles > _MOST_CLASSIC_BYTES
    file.write(_header(tags, levels, is_big, len(_header(tags, levels, is_big, 0))))
    for level in reversed(levels):
        for start, size in level.spans.reshape(-1, 2).tolist():
            spool.seek(start)
            tile = spool.read(size)
            file.writelines([struct.pack("<I", size), tile, tile[-_AROUND_A_TILE:]])


def _header(tags: Mapping[int, Tag], levels: list[Level], is_big: bool, length: int) -> bytes:
    """Return all that precedes the tiles, given its own ``length``."""
    word, counter = ("Q", "Q") if is_big else ("I", "H")
    width = struct.calcsize(word)
    directories, end = list[dict[int, Tag]](), length
    for number, (shape, spans) in reversed(list(enumerate(levels))):
        sizes = spans[..., 1].ravel()
        stops = end + np.cumsum(sizes + 2 * _AROUND_A_TILE)
        own = {
            k: tag for k, tag in tags.items() if not number or k <= _LAST_PLAIN_TAG or k == _NO_DATA
        }
        own |= {_WIDTH: _whole(shape[1]), _HEIGHT: _whole(shape[0]), _SIZES: _whole(sizes)}
        own[_OFFSETS], end = _whole(stops - sizes - _AROUND_A_TILE, is_big), int(stops[-1])
        directories.insert(0, own | ({_SUBFILE: _whole(1)} if number else {}))

    ghost = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%b" % (len(_PROMISES), _PROMISES)
    ghost += bytes(len(ghost) % 2)
    head = bytearray(b"II+\0\x08\0\0\0" if is_big else b"II*\0")
    head += struct.pack(f"<{word}", len(head) + width + len(ghost)) + ghost
    entry = struct.Struct(f"<HH{word}{width}s")
    lengths = [struct.calcsize(counter) + entry.size * len(own) + width for own in directories]
    values, values_start = bytearray(), len(head) + sum(lengths)
    for own in directories:
        head += struct.pack(f"<{counter}", len(own))
        for number, (kind, items, content) in sorted(own.items()):
            if len(content) > width:
                place = struct.pack(f"<{word}", values_start + len(values))
                values += content + bytes(len(content) % 2)
                content = place
            head += entry.pack(number, kind, items, content)
        head += struct.pack(f"<{word}", 0 if own is directories[-1] else len(head) + width)
    return bytes(head + values)


def _whole(numbers: Integers | int, is_long: bool = False) -> Tag:
    content = np.asarray(numbers).astype("<u8" if is_long else "<u4")
    return Tag(_LONG8 if is_long else _LONG, content.size, content.tobytes())
