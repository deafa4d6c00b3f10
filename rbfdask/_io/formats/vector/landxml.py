"""LandXML: surfaces, with their breaklines and boundaries, and surveyed points. North is first."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import as_wkt, crs_of, horizontal_unit, is_geographic, with_unit
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._base.units import metres_in, unit_ratio
from rbfdask._io.formats.sidecars import unusable_crs
from rbfdask._io.formats.vector.drawings import (
    Shape,
    features_of,
    layers_of,
    listed,
    on_layers,
    suited_to,
)
from rbfdask._io.formats.vector.features import Features, Purpose
from rbfdask._io.formats.vector.markup import Element, numbers_in
from rbfdask._io.reprojection import could_be_degrees

_POINTS_LAYER = "CgPoints"
_CAPTIONS = ("name", "code", "desc")
# The kinds of boundary whose inside has no surface.
_HOLES = ("void", "hide")
_HINTS = {
    "points": "Export a surface, or survey points.",
    "mask": "Export the surface with its source data, which has its boundary.",
}


def read_landxml(
    root: Element, file: Location, sheet: str | int | None, purpose: Purpose
) -> Features:
    """The layers are the surfaces, and CgPoints."""
    import shapely

    shapes, remark = _shapes(root, str(file), purpose), None
    hint = _HINTS.get(purpose, "Export the surface with its source data, which has its breaklines.")
    shapes = suited_to(purpose, file, on_layers(file, shapes, sheet), hint)
    if sheet is None and len(layers := layers_of(shapes)) > 1:
        if len(surfaces := [name for name in layers if name != _POINTS_LAYER]) > 1:
            remedy = "Give one with ``sheet``" if purpose == "points" else "Export one alone"
            raise InputError(f"{file} has {len(surfaces)} surfaces. {remedy}: {listed(layers)}.")
        shapes = [shape for shape in shapes if shape.layer == surfaces[0]]
        remark = f"Reading the surface {surfaces[0]!r}; ``sheet={_POINTS_LAYER}`` picks the points"
    found = features_of(shapes, purpose)
    stated = root.find("Units/*[@linearUnit]")
    unit = None if stated is None else stated.attrib["linearUnit"].replace("Survey", " survey ")
    crs, trouble = _crs_of(root, file, unit, shapely.get_coordinates(found.geometries))
    holes = np.array([(shape.fields or {}).get("bndType") in _HOLES for shape in shapes])
    return found._replace(
        crs=crs,
        remark=". ".join(filter(None, [remark, trouble])) or None,
        auxiliary=frozenset(_CAPTIONS),
        unit=unit,
        blanks=holes if purpose == "mask" else None,
    )


def _crs_of(
    root: Element, file: Location, unit: str | None, places: Floats
) -> tuple[str | None, str | None]:
    """Return the CRS in the file's unit, or else a remark."""
    if (system := root.find("CoordinateSystem")) is None:
        return None, None
    code = system.get("epsgCode", "").strip().upper().removeprefix("EPSG:")
    try:
        crs = as_wkt(f"EPSG:{code}" if code.strip("0") else system.get("ogcWktCode") or None)
    except InputError:
        crs = None
    if crs is None or (is_geographic(crs) and not could_be_degrees(places)):
        return None, unusable_crs(file)
    metres = metres_in(unit)
    if metres and crs_of(crs).is_projected and unit_ratio(metres, horizontal_unit(crs)) != 1:
        return with_unit(crs, metres), None
    return crs, None


def _shapes(root: Element, source: str, purpose: Purpose) -> list[Shape]:
    import shapely

    shapes, surfaces = [], root.findall("Surfaces/Surface")
    surveyed = [each for each in root.iterfind("CgPoints//CgPoint") if (each.text or "").strip()]
    names = [each.get("name") or "surface" for each in surfaces]
    counts = Counter([*names, _POINTS_LAYER])
    for number, (name, surface) in enumerate(zip(names, surfaces, strict=True), start=1):
        layer = name if counts[name] == 1 else f"{name} ({number})"
        if purpose == "points":
            shapes += [Shape(layer, each) for each in _surface_points(surface, source)]
        elif purpose == "mask":
            for boundary in surface.iterfind("SourceData/Boundaries/Boundary"):
                kind = {"bndType": boundary.get("bndType", "").lower()}
                rings = _lists(boundary, source, least=3)
                shapes += [Shape(layer, shapely.polygons(ring[:, :2]), kind) for ring in rings]
        else:
            for line in surface.iterfind("SourceData/Breaklines/Breakline"):
                shapes += [Shape(layer, shapely.linestrings(v)) for v in _lists(line, source, 2)]
    if purpose == "points":
        points = shapely.points(_places(surveyed, source))
        for each, point in zip(surveyed, points, strict=True):
            captions = {key: each.attrib[key] for key in _CAPTIONS if key in each.attrib}
            shapes.append(Shape(_POINTS_LAYER, point, captions))
    return shapes


def _surface_points(surface: Element, source: str) -> Iterator[Any]:
    """Yield the vertices of its triangles or, if it has none, what it was to be built from."""
    import shapely

    if vertices := surface.findall("Definition/Pnts/P"):
        yield shapely.multipoints(_places(vertices, source))
        return
    for path in ("DataPoints", "Breaklines/Breakline", "Contours/Contour"):
        for holder in surface.iterfind(f"SourceData/{path}"):
            for places in _lists(holder, source, least=1):
                is_line = path != "DataPoints" and len(places) > 1
                yield shapely.linestrings(places) if is_line else shapely.multipoints(places)


def _places(points: list[Element], source: str) -> Floats:
    rows = [(each.text or "").split() for each in points]
    if wrong := [row for row in rows if len(row) not in (2, 3)]:
        raise InputError(
            f"{source}: the point {' '.join(wrong[0])[:60]!r} is not a northing, an easting and "
            "any height, with spaces between them. Mend it."
        )
    cells = [cell for row in rows for cell in [*row, "nan"][:3]]
    return numbers_in(cells, source, "a point").reshape(-1, 3)[:, [1, 0, 2]]


def _lists(holder: Element, source: str, least: int) -> Iterator[Floats]:
    """Yield its lists of ``least`` vertices or more. A contour's are at its height."""
    for each in holder:
        if width := {"PntList2D": 2, "PntList3D": 3}.get(each.tag):
            numbers = numbers_in((each.text or "").split(), source, f"a {each.tag}")
            if len(numbers) % width:
                raise InputError(f"{source}: a {each.tag} lacks a coordinate. Export it again.")
            height = numbers_in([holder.get("elev", "nan")], source, "a contour's elev")
            rows = numbers.reshape(-1, width)
            if len(rows) >= least:
                yield np.column_stack([rows, height.repeat(len(rows))])[:, [1, 0, 2]]
