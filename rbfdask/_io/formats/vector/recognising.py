"""Recognising the formats that hold geometries, by their content."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.formats.archives import tables_in, zip_in
from rbfdask._io.formats.ply import is_ply
from rbfdask._io.formats.text.decoding import (
    TextFile,
    as_utf8,
    first_block,
    is_packed,
    narrow_encoding,
    unmarked,
    unpacked_blocks,
)
from rbfdask._io.formats.unread import refuse_by_members, refuse_by_start, refuse_packed
from rbfdask._io.formats.vector.blanking import read_blanking
from rbfdask._io.formats.vector.dxf import LARGEST_DXF, is_dxf, read_dxf
from rbfdask._io.formats.vector.features import Features, Purpose, ReadFeatures
from rbfdask._io.formats.vector.geojson import is_json, read_geojson
from rbfdask._io.formats.vector.gpx import read_gpx
from rbfdask._io.formats.vector.kml import kml_members, read_kml, read_kmz
from rbfdask._io.formats.vector.landxml import read_landxml
from rbfdask._io.formats.vector.markup import LARGEST_XML, declared_code_page, parse_xml, root_name
from rbfdask._io.formats.vector.ogr import is_ogr_file, read_ogr
from rbfdask._io.formats.vector.wkt import has_wkt, read_wkt
from rbfdask._io.options import ReadOptions

LARGEST_TEXT = 500 * 10**6
# Every task of a grid carries its mask.
LARGEST_SIDE_TEXT = 100 * 10**6

# A KML may also begin with its Document or a Folder.
_XML_READERS = {"gpx": read_gpx, "LandXML": read_landxml} | dict.fromkeys(
    ("kml", "Document", "Folder"), read_kml
)
_SNIFFED_BYTES = 1 << 14


class Sniffer:
    """Finds the reader for a file. Each method returns None unless the file is of its formats."""

    def __init__(self, file: Location, options: ReadOptions, purpose: Purpose = "points") -> None:
        self._file, self._sheet, self._purpose = file, options.sheet, purpose
        self._text = TextFile(file, options.encoding, options.sheet)
        # In this encoding, bytes are unpacked and otherwise left as they are.
        self._binary = TextFile(file, "latin-1", options.sheet)

    def features_reader(self) -> ReadFeatures | None:
        """Also refuse a format that is known but not read."""
        file, text, sheet, purpose = self._file, self._text, self._sheet, self._purpose
        if is_ogr_file(file, archive := zip_in(file)):
            return partial(read_ogr, file, text.encoding, sheet, purpose)
        # A table that is zipped with a KML of its places is still a table.
        if archive and kml_members(archive) and (file.suffix == ".kmz" or not tables_in(archive)):
            return partial(read_kmz, file, text.encoding, sheet, purpose)
        refuse_by_members(file)
        if drawing := self._matching(is_dxf):
            return partial(_read_dxf, drawing, narrow_encoding(text.encoding), sheet, purpose)
        if root_name(start := self._text_start) in _XML_READERS:
            text = TextFile(file, text.encoding or declared_code_page(self._binary_start))
            return partial(_read_xml, text, sheet, purpose)
        refuse_by_start(file, self._binary_start, start)
        if is_packed(self._binary):
            refuse_packed(file, self._binary_start)
        if is_json(start):
            return partial(_parsed, read_geojson, text, purpose)
        return partial(_read_blanking, text) if file.suffix == ".bln" else None

    def wkt_reader(self) -> ReadFeatures | None:
        if not has_wkt(self._text_start):
            return None
        read = partial(read_wkt, source=str(self._file))
        return partial(_parsed, read, self._text, self._purpose)

    def ply_reader(self) -> Callable[[], bytes] | None:
        return partial(whole_bytes, cloud) if (cloud := self._matching(is_ply)) else None

    def _matching(self, is_format: Callable[[bytes], bool]) -> TextFile | None:
        """Return the way to read a format that may be binary or text."""
        if is_format(self._binary_start):
            return self._binary
        return self._text if is_format(self._text_start) else None

    @cached_property
    def _binary_start(self) -> bytes:
        return first_block(self._binary, _SNIFFED_BYTES)

    @cached_property
    def _text_start(self) -> bytes:
        """It differs only in a wide encoding, where ASCII's characters have zeros."""
        if b"\0" not in self._binary_start:
            return self._binary_start
        return first_block(self._text, _SNIFFED_BYTES)


def whole_bytes(text: TextFile, limit: int = LARGEST_TEXT) -> bytes:
    """Return all of the file, unpacked. One that is too large as it stands is not read at all."""
    blocks, size, packed = [], 0, text.file.stamp()[0]
    for block in unpacked_blocks(text, 1 << 20):
        blocks.append(block)
        if max(size := size + len(block), packed) > limit:
            raise InputError(
                f"{text} is over the limit of {limit // 10**6} MB for its format. Save it as "
                "GeoParquet, GeoPackage or LAZ."
            )
    return unmarked(b"".join(blocks))


def whole_text(text: TextFile, limit: int = LARGEST_TEXT) -> bytes:
    return as_utf8(whole_bytes(text, limit), text)


def _parsed(parse: Callable[[bytes], Features], text: TextFile, purpose: Purpose) -> Features:
    return parse(whole_text(text, LARGEST_TEXT if purpose == "points" else LARGEST_SIDE_TEXT))


def _read_xml(text: TextFile, sheet: str | int | None, purpose: Purpose) -> Features:
    root = parse_xml(whole_text(text, LARGEST_XML).decode(), str(text))
    with np.errstate(invalid="ignore"):
        return _XML_READERS[root.tag](root, text.file, sheet, purpose)


def _read_dxf(
    text: TextFile, encoding: str | None, sheet: str | int | None, purpose: Purpose
) -> Features:
    return read_dxf(whole_bytes(text, LARGEST_DXF), text.file, encoding, sheet, purpose)


def _read_blanking(text: TextFile) -> Features:
    return read_blanking(whole_text(text, LARGEST_SIDE_TEXT).decode(), text.file)
