"""The points and lines of a DXF drawing's entities, in the coordinates of the world."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._io.formats.vector.features import Purpose

# Blocks within blocks can make a small file stand for any number of vertices.
MOST_VERTICES, MOST_PLACED = 20_000_000, 2_000_000
# The chords of an arc then stray by under a six-thousandth of its radius.
_ARC_STEP = math.radians(2)
_CHORDS_PER_CONTROL_POINT = 8
# A curve in the outline of a hatch turns by up to 90 degrees.
_CHORDS_PER_CURVE = 45
# A circle, or a block with no attributes, may mark points if it is drawn so often.
_LEAST_SYMBOLS = 3
# It must then be smaller than this fraction of the extent of its places.
_SYMBOL_SIZE = 0.1
# Within a block, this layer stands for that of the block's insert.
_INHERITED_LAYER = "0"


class Figure(NamedTuple):
    layer: str
    vertices: Floats
    # If not, it is some points, or the corners of faces.
    is_line: bool
    attributes: Mapping[str, str] | None = None


class Drawing:
    """Expands a document's blocks, each of them once."""

    def __init__(self, document: Any, source: str, purpose: Purpose) -> None:
        self._document, self._source, self._purpose = document, source, purpose
        self._inserts: dict[str, list[Any]] = {}
        for insert in document.entitydb.query("INSERT"):
            self._inserts.setdefault(insert.dxf.name.casefold(), []).append(insert)
        self._blocks: dict[str, list[Figure]] = {}
        self._sizes: dict[str, int | None] = {}
        self._symbols: dict[str, bool] = {}
        self._vertices = 0
        # The names of the blocks that stand for other drawings.
        self.references: list[str] = []
        # How many circles were taken as marks for points.
        self.circles = 0

    def figures(self) -> list[Figure]:
        """Return all that is in the model space."""
        entities = list(self._document.modelspace())
        if self._size(entities) > MOST_PLACED + len(entities):
            raise self._too_large()
        marks = _circles_that_mark(entities) if self._purpose == "points" else {}
        self.circles = len(marks)
        figures = list(self._figures(each for each in entities if each not in marks))
        # A mark may be drawn round a point that is there already.
        places = {tuple(each.vertices[0]) for each in figures if marks and len(each.vertices) == 1}
        figures += [each for each in marks.values() if tuple(each.vertices[0]) not in places]
        if self._purpose == "mask" and not any(each.is_line for each in figures):
            figures += _outlines_of_hatches(entities)
        return figures

    def symbols(self) -> list[str]:
        """List the blocks that were taken as marks for points."""
        return [name for name, is_symbol in self._symbols.items() if is_symbol]

    def _size(self, entities: Iterable[Any]) -> int:
        """Count what the entities stand for, before any block is expanded."""
        placed = 0
        for entity in entities:
            if entity.dxftype() != "INSERT":
                placed += 1
                continue
            if (name := entity.dxf.name) not in self._sizes:
                self._sizes[name] = None
                self._sizes[name] = self._size(entity.block() or ())
            if (size := self._sizes[name]) is None:
                raise ValueError(f"its block {name} holds itself")
            placed += max(entity.mcount, 1) * max(size, 1)
        return placed

    def _figures(self, entities: Iterable[Any]) -> Iterator[Figure]:
        for entity in entities:
            if entity.dxftype() == "INSERT":
                found: Iterable[Figure] = self._inserted(entity)
            elif own := _vertices_of(entity):
                found = [Figure(entity.dxf.layer, _as_array(own[0]), own[1])]
            else:
                continue
            for figure in found:
                self._vertices += len(figure.vertices)
                if self._vertices > MOST_VERTICES:
                    raise self._too_large()
                if len(figure.vertices):
                    yield figure

    def _inserted(self, insert: Any) -> Iterator[Figure]:
        if (block := insert.block()) is None:
            raise ValueError(f"it lacks the block {insert.dxf.name}")
        if block.block.is_xref:
            self.references.append(block.name)
            return
        if block.name not in self._blocks:
            self._blocks[block.name] = list(self._figures(block))
        figures, layer = self._blocks[block.name], insert.dxf.layer
        attributes = {each.dxf.tag: each.dxf.text for each in insert.attribs}
        if block.name not in self._symbols:
            inserts = self._inserts[block.name.casefold()]
            self._symbols[block.name] = _is_symbol(figures, block, inserts)
        for each in insert.multi_insert() if insert.mcount > 1 else [insert]:
            if self._symbols[block.name]:
                place = each.ocs().to_wcs(each.dxf.insert)
                yield Figure(layer, _as_array([place]), False, attributes)
                continue
            matrix = np.array(list(each.matrix44().rows()))
            for figure in figures:
                yield figure._replace(
                    layer=layer if figure.layer == _INHERITED_LAYER else figure.layer,
                    vertices=figure.vertices @ matrix[:3, :3] + matrix[3, :3],
                )

    def _too_large(self) -> InputError:
        return InputError(
            f"{self._source} is over the limit of {MOST_VERTICES:,} vertices, or of "
            f"{MOST_PLACED:,} entities in blocks. Save only the layers that are needed."
        )


def _circles_that_mark(entities: list[Any]) -> dict[Any, Figure]:
    """Return the centres of circles that are small and frequent, on one layer and of one radius."""
    alike: dict[tuple[str, float], list[Any]] = {}
    for entity in entities:
        if entity.dxftype() == "CIRCLE":
            alike.setdefault((entity.dxf.layer, entity.dxf.radius), []).append(entity)
    marks = {}
    for (layer, radius), circles in alike.items():
        centres = _as_array(each.ocs().to_wcs(each.dxf.center) for each in circles)
        if _are_small_and_frequent(2 * radius, centres):
            for circle, centre in zip(circles, centres, strict=True):
                marks[circle] = Figure(layer, centre[None], False)
    return marks


def _are_small_and_frequent(size: float, places: Floats) -> bool:
    spread = np.ptp(places[:, :2], axis=0).max()
    return len(places) >= _LEAST_SYMBOLS and size < _SYMBOL_SIZE * spread


def _outlines_of_hatches(entities: list[Any]) -> Iterator[Figure]:
    """GDAL writes a polygon as a hatch, with no line round it."""
    from ezdxf.path import from_hatch

    for entity in entities:
        for path in from_hatch(entity) if entity.dxftype() == "HATCH" else ():
            ring = _as_array(path.flattening(math.inf, _CHORDS_PER_CURVE))
            yield Figure(entity.dxf.layer, np.vstack([ring, ring[:1]]), True)


def _is_symbol(figures: list[Figure], block: Any, inserts: list[Any]) -> bool:
    """Tell whether a block is a mark, such as a cross or a circle, for the place of its insert.

    A mark is flat, and is drawn round its base point. It has attributes, or is small and frequent.
    """
    has_attributes = any(each.attribs for each in inserts)
    if not figures:
        return has_attributes
    offsets = np.vstack([figure.vertices for figure in figures]) - block.base_point.xyz
    low, high = offsets.min(axis=0), offsets.max(axis=0)
    points = sum(len(figure.vertices) for figure in figures if not figure.is_line)
    if offsets[:, 2].any() or points > 1 or np.abs(low + high).max() > (high - low).max() / 2:
        return False
    size = (high - low).max() * max(abs(each.dxf.xscale) for each in inserts)
    places = _as_array(each.dxf.insert for each in inserts)
    return has_attributes or _are_small_and_frequent(size, places)


def _as_array(vertices: Iterable[Any]) -> Floats:
    return np.array([tuple(each) for each in vertices], dtype=np.float64).reshape(-1, 3)


def _vertices_of(entity: Any) -> tuple[Iterable[Any], bool] | None:
    """Also say whether they are a line. Text, hatches and dimensions have none."""
    kind, own = entity.dxftype(), entity.dxf
    if kind == "POINT":
        return [own.location], False
    if kind == "LINE":
        return [own.start, own.end], True
    if kind == "3DFACE":
        return entity.wcs_vertices(), False
    if kind == "MESH":
        return entity.vertices, False
    if kind == "LWPOLYLINE":
        return _bulged(entity, list(entity.get_points("xyb")), own.elevation), True
    if kind == "POLYLINE":
        return _polyline(entity)
    if kind in ("ARC", "CIRCLE"):
        start, end = (own.start_angle, own.end_angle) if kind == "ARC" else (0, 360)
        angles = _steps(math.radians(start), math.radians((end - start) % 360 or 360))
        return _rejoined(list(entity.vertices(np.degrees(angles)))), True
    if kind == "ELLIPSE":
        span = entity.construction_tool().param_span
        return _rejoined(list(entity.vertices(_steps(own.start_param, span)))), True
    if kind == "SPLINE":
        curve = entity.construction_tool()
        return _rejoined(list(curve.approximate(_CHORDS_PER_CONTROL_POINT * curve.count))), True
    return None


def _polyline(entity: Any) -> tuple[Iterable[Any], bool]:
    if entity.is_poly_face_mesh or entity.is_polygon_mesh:
        return [v.dxf.location for v in entity.vertices if not _is_face_record(v)], False
    # A smoothed line also lists its frame, through which it does not pass.
    vertices = [v for v in entity.vertices if not v.dxf.flags & v.SPLINE_FRAME_CONTROL_POINT]
    places = [each.dxf.location for each in vertices]
    # Some programs leave out the flag of a line in 3-D.
    if entity.is_3d_polyline or len({place.z for place in places}) > 1:
        return [*places, *places[: entity.is_closed]], True
    height = entity.dxf.elevation.z or (places[0].z if places else 0.0)
    corners = [(v.dxf.location.x, v.dxf.location.y, v.dxf.bulge) for v in vertices]
    return _bulged(entity, corners, height), True


def _is_face_record(vertex: Any) -> bool:
    return bool(vertex.dxf.flags & vertex.POLYFACE_MESH_VERTEX) and not (
        vertex.dxf.flags & vertex.POLYGON_MESH_VERTEX
    )


def _bulged(entity: Any, corners: list[Any], height: float) -> Iterable[Any]:
    """Return a flat polyline's vertices. A bulge is the tangent of a quarter of its arc."""
    from ezdxf.math import Vec3

    corners = [*corners, *corners[: entity.is_closed]]
    places = [complex(x, y) for x, y, _ in corners]
    found = places[:1]
    for (*_, bulge), start, end in zip(corners, places, places[1:], strict=False):
        if abs(angle := 4 * math.atan(bulge)) > _ARC_STEP:
            turns = np.exp(1j * _steps(0, angle)) - 1
            found += (start + (end - start) * turns[1:-1] / turns[-1]).tolist()
        found.append(end)
    return entity.ocs().points_to_wcs(Vec3(each.real, each.imag, height) for each in found)


def _steps(start: float, span: float) -> Floats:
    return start + np.linspace(0, span, math.ceil(abs(span) / _ARC_STEP - 1e-9) + 1)


def _rejoined(vertices: list[Any]) -> list[Any]:
    """Close exactly a curve that rounding has left open."""
    is_closed = vertices[0].isclose(vertices[-1], rel_tol=1e-14, abs_tol=1e-9)
    return [*vertices[:-1], vertices[0]] if is_closed else vertices
