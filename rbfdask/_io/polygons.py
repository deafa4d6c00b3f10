"""The outline of a mask: from a vector file, a list of vertices, or a geometry in Python."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from rbfdask._base.arrays import Integers, run_edges
from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import existing
from rbfdask._io.arrays import as_floats
from rbfdask._io.columns.choosing import choose_target_columns
from rbfdask._io.columns.names import words_of
from rbfdask._io.formats.frames import as_pandas, shapes_of_frame, with_geometries_decoded
from rbfdask._io.formats.text.decoding import TextFile
from rbfdask._io.formats.unread import refuse_by_members
from rbfdask._io.formats.vector.blanking import blanking_by_content
from rbfdask._io.formats.vector.features import Features, Purpose, text_fields
from rbfdask._io.formats.vector.geojson import features_in
from rbfdask._io.formats.vector.geoparquet import geoparquet_parts
from rbfdask._io.formats.vector.recognising import LARGEST_SIDE_TEXT, Sniffer, whole_text
from rbfdask._io.in_memory import InMemory, Input, is_frame, is_path, is_xarray, name_of
from rbfdask._io.opening import opened_table, reading_file
from rbfdask._io.options import ReadOptions
from rbfdask._io.placing import load_places
from rbfdask._io.raster import Raster
from rbfdask._io.reprojection import LONGEST_EDGE, could_be_degrees, unwrapped
from rbfdask._io.table import Table

# Words for a column that tells a table's outlines apart.
_OUTLINE_WORDS = ("polygon", "poly", "ring", "part", "piece", "group", "id", "fid")
# Regions have names. In a mask, such a column may name the vertices.
_REGION_WORDS = ("name", "region", "parcel", *_OUTLINE_WORDS)


class Outline(NamedTuple):
    # The area that is kept, as one of shapely's. It is empty if all is kept that is not blanked.
    geometry: Any
    crs: str | None
    # Whether ``crs`` is only what the format implies, where the file names none.
    assumes_crs: bool = False
    # Any area that is left out, together with its edge.
    blanked: Any = None
    # The same outline if its longitudes jump at the antimeridian, where it could be read so.
    short_way: "Outline | None" = None


def footprint_of(raster: Raster, variables: Sequence[int], nodata: Sequence[float]) -> Outline:
    """Outline the cells in which any of these variables has data, and the holes among them."""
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
    """Return all its areas as one geometry, with the CRS that it names."""
    if isinstance(given, Outline):
        return outline_from(Features(np.array([given.geometry]), {}, given.crs), may_jump=False)
    with reading_file(file := source_of_shapes(given)):
        found = areas_in(file)
    return outline_from(found)


def outline_from(found: Features, may_jump: bool = True) -> Outline:
    """Join the features' areas. ``may_jump`` says that they may cross the antimeridian."""
    import shapely

    if not np.isfinite(places := shapely.get_coordinates(found.geometries)).all():
        raise InputError("The polygon has a vertex that is not a finite number.")
    outline, short_way = _outline_of(found), None
    has_jumps = (np.abs(np.diff(places[:, 0])) > LONGEST_EDGE).any()
    if has_jumps and could_be_degrees(places) and may_jump:
        shapes = [the_short_way(shape) for shape in found.geometries]
        if any(own is not shape for own, shape in zip(shapes, found.geometries, strict=True)):
            short_way = _outline_of(found._replace(geometries=np.array(shapes, object)))
    # A ring along a parallel has an area only as a polar cap.
    if (outline := outline or short_way) is None:
        raise InputError("The polygon has no area. Give closed outlines, not open lines or points.")
    return outline._replace(short_way=short_way)


def source_of_shapes(given: object) -> Input:
    return existing(given) if is_path(given) else InMemory(name_of(given), given)


def shapes_of(file: Input, purpose: Purpose) -> Features | list[np.ndarray] | str:
    """Return the features of a file or an object, or its arrays of vertices.

    A table, whose columns are still to be chosen, gives its text if it has any.
    """
    if isinstance(file, InMemory):
        return _shapes_given(file.data)
    if not file.is_file():
        refuse_by_members(file)
        raise InputError(f"{file} is a folder. Give the one file that has the shapes.")
    if file.read_bytes(0, 4) == b"PAR1":
        parts = [read() for _, read in geoparquet_parts(file)]
        if not parts:
            return ""
        shapes = np.concatenate([each.geometries for each in parts])
        chunks = {
            key: [c for each in parts for c in each.fields[key].chunks] for key in parts[0].fields
        }
        fields = {
            key: pyarrow.chunked_array(own, parts[0].fields[key].type)
            for key, own in chunks.items()
        }
        return Features(shapes, fields, parts[0].crs)
    sniffer = Sniffer(file, ReadOptions(), purpose)
    if read := sniffer.features_reader() or sniffer.wkt_reader():
        if (found := read()).remark:
            emit(Notice(found.remark))
        for finding in found.findings:
            warn_of_accuracy(finding)
        return found
    if sniffer.ply_reader():
        return ""
    text = whole_text(TextFile(file), LARGEST_SIDE_TEXT).decode().strip()
    return blanking_by_content(text, file) or text


def jumps_along_parallels(area: Any) -> bool:
    """Tell whether its longest edges in longitude are level, as those of a box that is drawn."""
    import shapely

    rings = shapely.get_rings(single_parts(area))
    steps = np.vstack([np.diff(shapely.get_coordinates(ring), axis=0) for ring in rings])
    rises = steps[np.abs(steps[:, 0]) > LONGEST_EDGE, 1]
    return bool(len(rises)) and not rises.any()


def single_parts(shapes: Any) -> np.ndarray:
    """Return the points, lines and polygons within geometries, but none that is empty."""
    import shapely

    parts = shapely.get_parts(shapes)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return parts[~shapely.is_empty(parts)]


def _shapes_given(given: Any) -> Features | list[np.ndarray] | str:
    import shapely

    if is_xarray(given) and hasattr(given, "data_vars"):
        return ""
    if isinstance(given, np.ndarray) and given.dtype.names:
        return ""
    try:
        if is_frame(given):
            return shapes_of_frame(with_geometries_decoded(as_pandas(given))) or ""
        if isinstance(given, shapely.Geometry):
            return Features(np.array([given]), {})
        if isinstance(interface := getattr(given, "__geo_interface__", given), dict):
            found = features_in(interface)
            return found._replace(crs=found.crs or as_wkt(getattr(given, "crs", None)))
        is_one_array = getattr(given, "ndim", 0) == 2 and given.dtype != object
        items = [given] if is_one_array else list(given)
        is_shape = [isinstance(item, dict) or hasattr(item, "__geo_interface__") for item in items]
        if any(is_shape):
            return Features(np.array(list(map(_as_shape, items, is_shape)), object), {})
        is_one = bool(items) and np.ndim(items[0]) < 2
        arrays = [as_floats("vertices", own) for own in ([items] if is_one else items)]
        if wrong := [own.shape for own in arrays if own.shape[1:] not in ((2,), (3,))]:
            raise ValueError(f"vertices need the shape (n, 2) or (n, 3), not {wrong[0]}")
    except (ValueError, TypeError, LookupError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"No shapes can be read from {name_of(given)}: {error}. Give a path, shapely's "
            "geometries, a GeoDataFrame, or arrays of vertices."
        ) from None
    return arrays


def _as_shape(item: Any, is_shape: bool) -> Any:
    """Convert one item of a list of geometries. Vertices among them are a line."""
    import shapely

    if item is None or isinstance(item, shapely.Geometry):
        return item
    if not is_shape:
        return shapely.LineString(as_floats("vertices", item))
    if getattr(item, "crs", None):
        raise ValueError("the CRSs within a list would be lost, so join its frames into one")
    return shapely.GeometryCollection(list(_shapes_given(item).geometries))  # type: ignore[union-attr]


def areas_in(file: Input, are_apart: bool = False) -> Features:
    """Read the areas. Unless lists of vertices ``are_apart``, one within another is a hole."""
    import shapely

    if isinstance(found := shapes_of(file, "mask"), str):
        return _areas_in_table(file, found, are_apart)
    if isinstance(found, list):
        outlines = [own[:, :2] for own in found]
        return Features(
            np.array([*map(_ring, outlines)]) if are_apart else _area_within(outlines), {}
        )
    if found.blanks is None:
        return found
    rings = map(shapely.get_coordinates, found.geometries)
    areas = [_ring(own) if len(own) > 2 else None for own in rings]
    return found._replace(geometries=np.array(areas, object))


def _areas_in_table(file: Input, text: str, are_apart: bool) -> Features:
    with opened_table(file, ReadOptions()) as table:
        vertices = load_places(table, choose_target_columns(table, None, None, 2))
        columns = columns_named(table, _REGION_WORDS if are_apart else _OUTLINE_WORDS)
        labels = [_labels_in(table, column) for column in columns]
    for own in labels if are_apart else ():
        _refuse_stray_label(own, table.source)
    # A column that would leave an outline under three vertices numbers the vertices.
    labels = [own for own in labels if np.diff(_runs_of(own)).min() > 2]
    edges = np.unique([edge for own in labels for edge in _runs_of(own)[1:-1]]).astype(int)
    outlines = np.split(vertices, edges) if len(edges) else split_at_segments(vertices, text)
    if are_apart:
        is_named = labels and len(outlines) == len(edges) + 1
        names = labels[0][np.append(0, edges)].tolist() if is_named else []
        fields = text_fields([{"name": name.removesuffix(".0")} for name in names])
        return Features(np.array([*map(_ring, outlines)]), fields, table.crs)
    areas = _area_within(outlines)
    if len(outlines) == 1 and areas[0].is_valid:
        # A run's identity has the order of the vertices, and stored runs have this one.
        areas = np.array([_with_holes(areas)])
    return Features(areas, {}, table.crs)


def _refuse_stray_label(labels: np.ndarray, source: str) -> None:
    """A label that is misspelt once would otherwise join all the outlines into one."""
    sizes = np.diff(edges := _runs_of(labels))
    if sizes.min() <= 2 and 2 * len(sizes) <= len(labels):
        raise InputError(
            f"{source}: the outline {str(labels[edges[sizes.argmin()]])!r} has under three "
            "vertices. Spell each outline's name alike in all its rows."
        )


def columns_named(table: Table, words: Sequence[str]) -> list[int]:
    """List the columns whose names have one of these words, in the order of the words."""
    return [c for word in words for c, name in enumerate(table.names) if word in words_of(name)]


def runs_of_labels(table: Table, column: int) -> Integers:
    """Return the edges of the runs of rows that have one label in this column."""
    return _runs_of(_labels_in(table, column))


def _labels_in(table: Table, column: int) -> np.ndarray:
    return np.concatenate([part.labels(column) for part in table.split([column])]).astype(str)


def _runs_of(labels: np.ndarray) -> Integers:
    return run_edges(np.unique(labels, return_inverse=True)[1])


def _area_within(outlines: list[np.ndarray]) -> np.ndarray:
    """Return an array of the one geometry that these lists of vertices enclose."""
    import shapely

    rings = np.array(list(map(_ring, outlines)), object)
    return rings if len(rings) < 2 else np.array([_with_holes(shapely.make_valid(rings))])


def _with_holes(outlines: np.ndarray) -> Any:
    """Join outlines in any order. One within another is a hole, and one within that an island."""
    import shapely

    outer, inner = shapely.STRtree(outlines).query(outlines, "contains")
    areas, whole = shapely.area(outlines), shapely.Polygon()
    is_smaller = areas[inner] < areas[outer]
    is_left, is_hole = np.ones(len(outlines), bool), False
    while is_left.any():
        is_within = np.zeros_like(is_left)
        is_within[inner[is_smaller & is_left[outer]]] = True
        level = shapely.union_all(outlines[is_left & ~is_within])
        whole = whole.difference(level) if is_hole else whole.union(level)
        is_left, is_hole = is_within, not is_hole
    return whole


def _outline_of(found: Features) -> Outline | None:
    """Return None if it has no area."""
    import shapely

    shapes = shapely.make_valid(shapely.force_2d(found.geometries))
    if found.blanks is None or not found.blanks.any():
        kept, blanked = area_of(shapes), None
    else:
        # An outline that keeps its inside, within one that blanks, is as a pond on an island.
        blanked, keeping = area_of(shapes[found.blanks]), shapes[~found.blanks]
        is_pond = shapely.contains(blanked, keeping)
        kept, blanked = area_of(keeping[~is_pond]), blanked.difference(area_of(keeping[is_pond]))
    return Outline(kept, found.crs, found.assumes_crs, blanked) if kept or blanked else None


def area_of(shapes: np.ndarray) -> Any:
    import shapely

    if not (shapely.area(parts := single_parts(shapes)) > 0).any():
        # CAD draws a boundary as a closed line.
        parts = shapely.get_parts(shapely.build_area(shapely.union_all(parts)))
    return shapely.union_all(parts[shapely.area(parts) > 0])


def the_short_way(shape: Any) -> Any:
    """Redraw a geometry whose longitudes jump at the antimeridian. Return any other as it is."""
    import shapely

    parts, has_jumps = [], False
    for part in single_parts(shape):
        rings = [part] if shapely.is_closed(part) else shapely.get_rings(part)
        redrawn = [_area_the_short_way(shapely.get_coordinates(ring)) for ring in rings]
        if not redrawn or redrawn[0] is None:
            parts.append(part)
            continue
        whole, has_jumps = redrawn[0], True
        for ring, own in zip(rings[1:], redrawn[1:], strict=True):
            hole = own or shapely.make_valid(shapely.Polygon(ring))
            for turn in (-360, 0, 360):
                whole = whole.difference(shapely.affinity.translate(hole, turn))
        parts.append(whole)
    return shapely.GeometryCollection(parts) if has_jumps else shape


def _area_the_short_way(ring: np.ndarray) -> Any:
    """Return None unless it jumps, and all its edges are short without the jumps."""
    import shapely

    vertices = unwrapped(ring)
    if (vertices == ring).all() or np.abs(np.diff(vertices[:, 0])).max() >= 360 - LONGEST_EDGE:
        return None
    if vertices[0, 0] != vertices[-1, 0]:  # it goes round the nearer pole
        drawn = shapely.Polygon(ring)
        # A band between a coast and a parallel is closed by one long edge, and is meant so.
        if drawn.is_valid and drawn.area > 1e-6 and jumps_along_parallels(drawn):
            return None
        pole = np.copysign(90, vertices[:, 1].mean())
        vertices = np.vstack([vertices, [vertices[-1, 0], pole], [vertices[0, 0], pole]])
    return shapely.make_valid(shapely.Polygon(vertices))


def split_at_segments(vertices: np.ndarray, text: str) -> list[np.ndarray]:
    """Split vertices where their text has a line ">", with which GMT begins each segment."""
    segments = re.split(r"^[ \t]*>.*$", text, flags=re.M)
    counts = [len(re.findall(r"^[ \t]*[-+.\d]", each, flags=re.M)) for each in segments]
    return [ring for ring in np.split(vertices, np.cumsum(counts)[:-1]) if len(ring)]


def _ring(vertices: np.ndarray) -> Any:
    import shapely

    if len(vertices) < 3:
        raise InputError("The polygon cannot be used: an outline needs three vertices or more.")
    if not np.isfinite(vertices).all():
        raise InputError("The polygon cannot be used: a vertex is not a finite number.")
    return shapely.Polygon(vertices)
