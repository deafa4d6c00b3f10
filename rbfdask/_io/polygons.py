"""The outline of a mask: from a vector file, a list of vertices, or a geometry in Python."""

import itertools
import json
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, existing
from rbfdask._io.columns import choose_target_columns
from rbfdask._io.ogr import is_ogr_file, read_ogr
from rbfdask._io.opening import opened_table, reading_file
from rbfdask._io.options import ReadOptions
from rbfdask._io.raster import Raster
from rbfdask._io.text_bytes import TextFile
from rbfdask._io.vectors import (
    geojson_crs,
    geojson_features,
    geoparquet_parts,
    whole_text,
    wkt_reader,
)

_LARGEST_TEXT = 100 * 10**6
_WKT = re.compile(r"(MULTI)?(POLYGON|LINESTRING)|GEOMETRYCOLLECTION", re.I)


class Outline(NamedTuple):
    # One of shapely's.
    geometry: Any
    crs: str | None


def footprint_of(raster: Raster, variables: Sequence[int], nodata: Sequence[float]) -> Outline:
    """The cells in which any of these has data, with the holes that those enclose."""
    import rasterio.features
    import shapely
    from scipy.ndimage import binary_fill_holes

    assert raster.spacing
    markers = np.append(nodata, np.array(nodata, np.float32))
    has_data = np.zeros(raster.shape, dtype=bool)
    for window, variable in itertools.product(raster.windows(), variables):
        cells = raster.read(variable, window)
        has_data[window] |= np.isfinite(cells) & ~np.isin(cells, markers)
    filled, (y, x), (across, up) = binary_fill_holes(has_data), raster.axes.values(), raster.spacing
    placing = rasterio.Affine(across, 0, x[0] - across / 2, 0, up, y[0] - up / 2)
    areas = rasterio.features.shapes(filled.view(np.uint8), filled, transform=placing)
    return Outline(shapely.union_all([shapely.geometry.shape(a) for a, _ in areas]), raster.crs)


def read_polygon(given: Any) -> Outline:
    """All its areas as one geometry, and the CRS that it names."""
    import shapely

    crs = None
    if isinstance(given, Outline):
        shapes, crs = [given.geometry], given.crs
    elif isinstance(given, str | os.PathLike | Location):
        with reading_file(file := existing(given)):
            shapes, crs = _areas_in(file)
    else:
        try:
            interface = getattr(given, "__geo_interface__", given)
            is_mapping = isinstance(interface, dict)
            shapes = _geojson_shapes(interface) if is_mapping else [_ring(np.asarray(given, float))]
        except (ValueError, TypeError, KeyError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"polygon must be a path, (n, 2) vertices or a geometry: {error}"
            ) from None
    shapes = [shape for shape in shapes if shape is not None]
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError("The mask's polygon has a vertex that is not a finite number.")
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.force_2d(shapes))))
    if not (shapely.area(parts) > 0).any():  # CAD draws a boundary as a closed line
        parts = shapely.get_parts(shapely.build_area(shapely.union_all(parts)))
    if not len(areas := parts[shapely.area(parts) > 0]):
        raise InputError(
            "The mask's polygon has no area. Give closed outlines, not open lines or points."
        )
    return Outline(shapely.union_all(areas), crs)


def shapes_in(file: Location, wants_areas: bool) -> tuple[list[Any], str | None] | str:
    """A vector file's geometries and CRS. Of any other file, its text if it has any."""
    import shapely

    if not file.is_file():
        raise InputError(f"{file} is a folder. Give the one file that has the shapes.")
    start = file.read_bytes(0, 16)
    if is_ogr_file(file, start):
        features = read_ogr(file, None, wants_areas)
        return list(features.geometries), features.crs
    if start.startswith(b"PAR1"):
        found = [read() for _, read in geoparquet_parts(file)]
        return ([s for each in found for s in each.geometries], found[0].crs) if found else ""
    text = whole_text(TextFile(file), _LARGEST_TEXT).decode().strip()
    if text.startswith("{"):
        document = json.loads(text)
        return _geojson_shapes(document), geojson_crs(document)
    if _WKT.match(text):
        return [shapely.from_wkt(text)], None
    if read_wkt := wkt_reader(file, ReadOptions()):
        return list((features := read_wkt()).geometries), features.crs
    return text


def _areas_in(file: Location) -> tuple[list[Any], str | None]:
    import shapely

    if not isinstance(text := shapes_in(file, wants_areas=True), str):
        return text
    options = ReadOptions()
    with opened_table(file, options) as table:
        positions = choose_target_columns(table, None, None, 2)
        vertices = np.vstack([np.column_stack(p.load(positions)) for p in table.split(positions)])
    rings = split_at_segments(vertices, text)
    # An outline within another is a hole.
    whole = shapely.Polygon()
    for ring in rings:
        outline = shapely.make_valid(_ring(ring))
        whole = whole.difference(outline) if whole.contains(outline) else whole.union(outline)
    return [whole], table.crs


def split_at_segments(vertices: np.ndarray, text: str) -> list[np.ndarray]:
    """GMT begins each line or outline with a line ">"."""
    segments = re.split(r"^\s*>.*$", text, flags=re.M)
    counts = [len(re.findall(r"^[ \t]*[-+.\d]", each, flags=re.M)) for each in segments]
    return [ring for ring in np.split(vertices, np.cumsum(counts)[:-1]) if len(ring)]


def _geojson_shapes(document: dict[str, Any]) -> list[Any]:
    from shapely.geometry import shape

    geometries = [each.get("geometry") for each in geojson_features(document)]
    return [shape(geometry) for geometry in geometries if geometry]


def _ring(vertices: np.ndarray) -> Any:
    import shapely

    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise ValueError("an outline needs three vertices or more, of two coordinates")
    if not np.isfinite(vertices).all():
        raise ValueError("a vertex is not a finite number")
    return shapely.Polygon(vertices)
