"""The outline of a mask: from GeoJSON, WKT, a list of vertices, or a geometry in Python."""

import json
import os
import re
from typing import Any

import numpy as np

from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, existing
from rbfdask._io.columns import choose_target_columns
from rbfdask._io.opening import opened_table, reading_file
from rbfdask._io.options import ReadOptions
from rbfdask._io.text_bytes import TextFile, as_utf8, unpacked_blocks

_LARGEST_FILE = 100 * 10**6
_WKT = re.compile(r"(MULTI)?POLYGON|GEOMETRYCOLLECTION", re.I)


def read_polygon(given: Any) -> tuple[Any, str | None]:
    """All its areas as one geometry of shapely's, and the CRS that it names."""
    import shapely

    crs = None
    if isinstance(given, str | os.PathLike | Location):
        with reading_file(file := existing(given)):
            shapes, crs = _shapes_in(file)
    else:
        try:
            interface = getattr(given, "__geo_interface__", given)
            is_mapping = isinstance(interface, dict)
            shapes = _geojson_shapes(interface) if is_mapping else [_ring(np.asarray(given, float))]
        except (ValueError, TypeError, KeyError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"polygon must be a path, (n, 2) vertices or a geometry: {error}"
            ) from None
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError("The mask's polygon has a vertex that is not a finite number.")
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.force_2d(shapes))))
    if not len(areas := parts[shapely.area(parts) > 0]):
        raise InputError(
            "The mask's polygon has no area. Give closed outlines, not lines or points."
        )
    return shapely.union_all(areas), crs


def _shapes_in(file: Location) -> tuple[list[Any], str | None]:
    import shapely

    if not file.is_file() or file.stamp()[0] > _LARGEST_FILE:
        raise InputError(f"{file} is not GeoJSON, WKT or a list of vertices of up to 100 MB.")
    text = (
        as_utf8(b"".join(unpacked_blocks(TextFile(file), 1 << 20)), TextFile(file)).decode().strip()
    )
    if text.startswith("{"):
        document = json.loads(text)
        crs = (document.get("crs") or {}).get("properties", {}).get("name")
        return _geojson_shapes(document), as_wkt(crs)
    if _WKT.match(text):
        return [shapely.from_wkt(text)], None
    with opened_table(file, ReadOptions()) as table:
        positions = choose_target_columns(table, None, None, 2)
        vertices = np.vstack([np.column_stack(p.load(positions)) for p in table.split(positions)])
    rings = _rings_of_segments(vertices, text)
    # An outline within another is a hole.
    whole = shapely.Polygon()
    for ring in rings:
        outline = shapely.make_valid(_ring(ring))
        whole = whole.difference(outline) if whole.contains(outline) else whole.union(outline)
    return [whole], None


def _rings_of_segments(vertices: np.ndarray, text: str) -> list[np.ndarray]:
    """GMT begins each outline with a line ">"."""
    segments = re.split(r"^\s*>.*$", text, flags=re.M)
    counts = [len(re.findall(r"^[ \t]*[-+.\d]", each, flags=re.M)) for each in segments]
    return [ring for ring in np.split(vertices, np.cumsum(counts)[:-1]) if len(ring)]


def _geojson_shapes(document: dict[str, Any]) -> list[Any]:
    from shapely.geometry import shape

    features = document.get("features", [document])
    geometries = [each.get("geometry") if each["type"] == "Feature" else each for each in features]
    return [shape(geometry) for geometry in geometries if geometry]


def _ring(vertices: np.ndarray) -> Any:
    import shapely

    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise ValueError("an outline needs three vertices or more, of two coordinates")
    if not np.isfinite(vertices).all():
        raise ValueError("a vertex is not a finite number")
    return shapely.Polygon(vertices)
