"""Recognising vector files, and reading those that need no GDAL: GeoJSON, WKT and GeoParquet."""

import json
import re
from functools import partial
from typing import Any

import numpy as np
import pyarrow
import pyarrow.csv

from rbfdask._base.crs import WGS84, as_wkt
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.binary import parquet_dataset, row_groups
from rbfdask._io.features import Features, ReadFeatures
from rbfdask._io.ogr import is_ogr_file, read_ogr
from rbfdask._io.options import ReadOptions
from rbfdask._io.text_bytes import TextFile, as_utf8, unpacked_blocks

LARGEST_TEXT = 500 * 10**6

_JSON = re.compile(rb'(?:\xef\xbb\xbf)?[\s\x1e]*\{\s*"')
_SHAPE = r"(?:MULTI)?(?:POINT|LINESTRING|POLYGON) ?(?:ZM|Z|M)? ?\([ (]{0,9}[-+.\d]"
_WKT = re.compile(rf"(?:SRID=(\d+);)?(?={_SHAPE}|\w+ EMPTY)", re.I)
# In the first line or, below a header, in the second.
_WKT_ROW = re.compile(rf'([^\n]*\n)??(?:[^\n]*?[,;|\t])? ?"?(?:SRID=\d+;)?{_SHAPE}'.encode(), re.I)
_SNIFFED_BYTES = 1 << 12


def features_reader(
    file: Location, options: ReadOptions, wants_areas: bool = False
) -> ReadFeatures | None:
    """None unless the file's format is one of geometries."""
    if is_ogr_file(file, file.read_bytes(0, 16)):
        return partial(read_ogr, file, options.sheet, wants_areas)
    text = TextFile(file, options.encoding, options.sheet)
    return partial(_read_geojson, text) if _JSON.match(_start_of(text)) else None


def wkt_reader(file: Location, options: ReadOptions) -> ReadFeatures | None:
    text = TextFile(file, options.encoding, options.sheet)
    match = _WKT_ROW.match(_start_of(text))
    return partial(_read_wkt, text, bool(match[1])) if match else None


def geoparquet_parts(file: Location) -> list[tuple[int, ReadFeatures]]:
    """None if it is plain Parquet."""
    dataset = parquet_dataset(file)
    if not (stated := (dataset.schema.metadata or {}).get(b"geo")):
        return []
    described = json.loads(stated)
    column = described["primary_column"]
    crs = described["columns"][column].get("crs", WGS84)
    crs = as_wkt(json.dumps(crs) if isinstance(crs, dict) else crs)
    groups = row_groups(dataset, [column], file)
    return [(rows, partial(_read_row_groups, own, column, crs)) for rows, own in groups if rows]


def whole_text(text: TextFile, limit: int = LARGEST_TEXT) -> bytes:
    blocks, size = [], 0
    for block in unpacked_blocks(text, 1 << 20):
        blocks.append(block)
        if (size := size + len(block)) > limit:
            raise InputError(
                f"{text} is over the limit of {limit // 10**6} MB for geometries in text. Save it "
                "as GeoParquet or GeoPackage."
            )
    return as_utf8(b"".join(blocks), text)


def geojson_features(document: dict[str, Any]) -> list[dict[str, Any]]:
    if "features" not in document and "type" not in document:
        raise ValueError("it is JSON, but not GeoJSON")
    listed = document.get("features", [document])
    return [each if "geometry" in each else {"geometry": each} for each in listed]


def geojson_crs(document: dict[str, Any]) -> str | None:
    return as_wkt((document.get("crs") or {}).get("properties", {}).get("name"))


def _start_of(text: TextFile) -> bytes:
    return next(unpacked_blocks(text, _SNIFFED_BYTES), b"")


def _read_geojson(text: TextFile) -> Features:
    import shapely

    content = whole_text(text).replace(b"\x1e", b"")
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        document = {"features": [json.loads(line) for line in content.splitlines() if line.strip()]}
    features = geojson_features(document)
    shapes = [each.get("geometry") for each in features]
    geometries = np.array([shapely.geometry.shape(s) if s else None for s in shapes], object)
    properties = [each.get("properties") or {} for each in features]
    names = dict.fromkeys(name for own in properties for name in own)
    fields = {name: _as_field([own.get(name) for own in properties]) for name in names}
    crs, places = geojson_crs(document), np.abs(shapely.get_coordinates(geometries))
    # The standard allows nothing but WGS 84, though programs write whatever they have.
    if crs is None and (places <= [360, 90]).all():
        crs = as_wkt(WGS84)
    return Features(geometries, fields, crs)


def _as_field(cells: list[Any]) -> Any:
    return pyarrow.chunked_array([[None if c is None else str(c) for c in cells]], pyarrow.string())


def _read_wkt(text: TextFile, has_header: bool) -> Features:
    import shapely

    content = whole_text(text)
    first = re.sub(rb"SRID=\d+;|\(.*\)", b"", content[: content.index(b"\n")])
    delimiter = next((each for each in "\t;|," if each.encode() in first), "\t")
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(content),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(content), autogenerate_column_names=not has_header
        ),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
    )
    fields = dict(zip(map(str.strip, table.column_names), table.columns, strict=True))
    firsts = {name: str(field[0]).strip() for name, field in fields.items() if len(field)}
    if (name := next((name for name, cell in firsts.items() if _WKT.match(cell)), None)) is None:
        raise ValueError("its geometries do not have a column of their own")
    cells = [(cell or "").strip() for cell in fields.pop(name).to_pylist()]
    codes = {match[1] for cell in cells if (match := _WKT.match(cell))}
    if len(codes) > 1:
        raise InputError(f"The geometries in {text} have different SRIDs. Convert them to one.")
    geometries = shapely.from_wkt([cell.rpartition(";")[2] or None for cell in cells])
    return Features(
        geometries, fields, as_wkt(int(code) or None if (code := codes.pop()) else None)
    )


def _read_row_groups(fragment: Any, column: str, crs: str | None) -> Features:
    import shapely

    table = fragment.to_table(use_threads=False)
    shapes = table[column].combine_chunks()
    shapes = getattr(shapes, "storage", shapes)
    if pyarrow.types.is_struct(shapes.type):  # GeoArrow's points
        axes = [shapes.field(axis.name) for axis in shapes.type if axis.name in "xyz"]
        geometries = shapely.points(np.column_stack([a.to_numpy(False) for a in axes]))
    else:
        geometries = shapely.from_wkb(shapes.to_numpy(zero_copy_only=False))
    names = [name for name in table.column_names if name != column and not name.startswith("__")]
    return Features(geometries, {name: table[name] for name in names}, crs)
