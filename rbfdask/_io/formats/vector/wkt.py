"""Geometries as WKT or as WKB in hexadecimal: alone, or in a column of a table."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow
import pyarrow.csv

from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError
from rbfdask._io.formats.text.cells import MISSING
from rbfdask._io.formats.vector.features import Features

_KIND = r"(?:(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION) ?(?:ZM|Z|M)?"
_TEXT = rf"(?:{_KIND} ?\( ?){{1,3}}[ (]{{0,9}}[-+.\d][-+.\de]* +[-+.\d]|{_KIND} (?-i:EMPTY)"
# The byte order and the kind, with ISO's or PostGIS's marks for z, m and an SRID.
_BINARY = r"(?:01[0-9A-F]{2}0[037B]00[02468ACE]0|00[02468ACE]0000[037B][0-9A-F]{2})[0-9A-F]{32}"
_GEOMETRY = rf"(?:SRID=\d+;)?(?:{_TEXT}|{_BINARY})"
_ROW = re.compile(rf'^(?:[^#\n][^\n]*?[,;|\t]|[,;|\t])? ?"?{_GEOMETRY}'.encode(), re.I | re.M)
_NULLS = {*MISSING, "\\N"}  # as PostgreSQL writes one
# One geometry, which may run over several lines.
_ALONE = re.compile(rf"\s*(?:SRID=\d+;)?{_KIND}\s*\(".encode(), re.I)


def has_wkt(start: bytes) -> bool:
    return bool(_ROW.search(start) or _ALONE.match(start))


def read_wkt(content: bytes, source: str) -> Features:
    import shapely

    content, fields = content.lstrip(b"\n"), {}
    first = content[: content.index(b"\n")]
    if _ALONE.match(content) and not 0 < first.count(b"(") == first.count(b")"):
        cells = [content.decode().strip()]
    else:
        fields = _columns(content, first)
        name = next((name for name, field in fields.items() if _has_geometries(field)), None)
        if name is None:
            raise ValueError("its geometries do not have a column of their own")
        cells = list(_cells(fields.pop(name)))
    is_binary = np.array([cell.startswith("0") for cell in cells], bool)
    bare = np.array([cell.rpartition(";")[2] or None for cell in cells], object)
    geometries = np.full(len(cells), None, object)
    with np.errstate(invalid="ignore"):
        geometries[is_binary] = shapely.from_wkb(bare[is_binary])
        geometries[~is_binary] = shapely.from_wkt(bare[~is_binary])
    codes = {
        int(cell[5 : cell.index(";")]) if ";" in cell else int(shapely.get_srid(geometry))
        for cell, geometry in zip(cells, geometries, strict=True)
        if geometry
    }
    if len(codes) > 1:
        raise InputError(f"The geometries in {source} have different SRIDs. Convert them to one.")
    return Features(geometries, fields, as_wkt(max(codes, default=0) or None))


def _columns(content: bytes, first: bytes) -> dict[str, pyarrow.ChunkedArray]:
    outside = re.sub(rb"SRID=\d+;|\(.*\)", b"", first)
    delimiter = next((each for each in "\t;|," if each.encode() in outside), "\t")
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(content),
        pyarrow.csv.ReadOptions(
            use_threads=False,
            block_size=len(content),
            autogenerate_column_names=bool(_ROW.search(first)),
        ),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
    )
    return dict(zip(map(str.strip, table.column_names), table.columns, strict=True))


def _has_geometries(field: pyarrow.ChunkedArray) -> bool:
    first = next(filter(None, _cells(field)), "") if pyarrow.types.is_string(field.type) else ""
    return bool(re.match(_GEOMETRY, first, re.I))


def _cells(field: pyarrow.ChunkedArray) -> Iterator[str]:
    """Yield its cells, with nothing in place of a null."""
    cells = ((cell or "").strip() for cell in field.to_pylist())
    return ("" if cell in _NULLS else cell for cell in cells)
