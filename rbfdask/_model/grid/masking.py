"""A mask's conditions, made ready for one model. None depends on how the grid is cut."""

from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask._base.arrays import Mask as Flags
from rbfdask._base.crs import WGS84, are_alike, as_wkt, convert, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.units import in_units, question_degrees
from rbfdask._geometry import sphere
from rbfdask._geometry.centres import Centres, read_run
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.hull import hull_of
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._model.grid.conditions import Condition, Patch
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.nearness import within_distance
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._runtime.sharing import each_run_of
from rbfdask._store.model_record import ModelRecord

_FACES_AT_ONCE = 16
_PIECES_PER_OUTLINE = 2_000


def conditions_of(mask: Mask | None, surface: Surface, runtime: Runtime | None) -> list[Condition]:
    if mask is None:
        return []
    record, each_run = surface.record, each_run_of(surface.centres, runtime)
    frame, conditions = record.frame, list[Condition]()
    # The points come back from the frame with its rounding.
    size = max(float(np.abs(record.bounds).max()), sphere.RADIUS * frame.is_spherical)
    slack = 64 * EPSILON * size
    if mask._outline:
        conditions.append(_InPolygon.of(mask._outline, mask._outline_crs, record))
    if mask.hull:
        vertices = np.vstack(each_run(_hull_vertices, frame))
        conditions.append(_InHull(_faces(vertices, frame), 1e3 * slack))
    if mask.distance:
        if is_geographic(record.crs):
            question_degrees(
                "mask_distance", mask.distance, min(np.ptp(record.bounds, axis=1).max(), 90)
            )
        distance = in_units("mask_distance", mask.distance, record.crs)
        reach = sphere.chord(distance) if frame.is_spherical else distance
        conditions.append(within_distance(surface, runtime, reach + slack))
    return conditions


def check_mask(mask: Any, dimension: int) -> None:
    if mask is not None and not isinstance(mask, Mask):
        raise InputError(f"mask must be an rbfdask.Mask, not {type(mask).__name__}.")
    if mask and mask._outline and dimension < 2:
        raise InputError("A polygon cannot mask 1-D data. Use a distance, or the bounds.")
    if mask and mask.hull and dimension > LARGEST_TREE_DIMENSION:
        raise InputError("A convex hull masks data of up to three dimensions. Use a distance.")


class _InHull(NamedTuple):
    faces: Floats
    slack: float

    def may_hold(self, patch: Patch) -> bool:
        return bool(_heights(self.faces, patch.centre).max() <= patch.radius + self.slack)

    def holds(self, surface: Surface, patch: Patch, targets: Floats) -> Flags:
        places, kept = surface.record.frame.in_space(targets), np.ones(len(targets), dtype=bool)
        cutting = self.faces[_heights(self.faces, patch.centre) > -patch.radius]
        for start in range(0, len(cutting), _FACES_AT_ONCE):
            kept &= _heights(cutting[start : start + _FACES_AT_ONCE], places).max(1) <= self.slack
        return kept


class _InPolygon(NamedTuple):
    # As WKB, since a prepared geometry may not be shared by threads.
    outline: bytes
    # What is added to a node's x, to try it against the outline.
    shifts: tuple[float, ...]

    @classmethod
    def of(cls, outline: bytes, crs: str | None, record: ModelRecord) -> "_InPolygon":
        import shapely

        geometry = shapely.from_wkb(outline)
        west, south, east, north = geometry.bounds
        (x0, x1), (y0, y1) = record.bounds[:2]
        is_apart = not geometry.intersects(shapely.box(x0, y0, x1, y1))
        in_degrees = max(-west, east) <= 360 and max(-south, north) <= 90
        if crs is None and record.crs and not is_geographic(record.crs) and is_apart and in_degrees:
            emit(Notice("The mask's polygon is taken to be in longitude and latitude (WGS 84)"))
            crs = as_wkt(WGS84)
        if crs and record.crs and not are_alike(source := crs, target := record.crs):
            # Straight edges curve in another CRS.
            finer = shapely.segmentize(geometry, geometry.length / _PIECES_PER_OUTLINE)
            moved = shapely.transform(finer, lambda p: np.transpose(convert(source, target, *p.T)))
            geometry = shapely.make_valid(moved)
        shifts = (0.0, -360.0, 360.0) if record.frame.is_spherical else (0.0,)
        return cls(geometry.wkb, shifts)

    def may_hold(self, patch: Patch) -> bool:
        import shapely

        (x0, y0), (x1, y1) = patch.low[:2], patch.high[:2]
        corners = [
            shapely.MultiPoint([(x0 + shift, y0), (x1 + shift, y1)]) for shift in self.shifts
        ]
        boxes = [pair if x0 == x1 and y0 == y1 else _spanned(pair) for pair in corners]
        return bool(shapely.intersects(shapely.from_wkb(self.outline), boxes).any())

    def holds(self, surface: Surface, patch: Patch, targets: Floats) -> Flags:
        import shapely

        shapely.prepare(geometry := shapely.from_wkb(self.outline))
        x, y = targets.T[:2]
        return np.any([shapely.intersects_xy(geometry, x + shift, y) for shift in self.shifts], 0)


def _spanned(pair: Any) -> Any:
    """The box between two corners, or the line if it has no width."""
    return pair.envelope if pair.envelope.area else pair.convex_hull


def _heights(faces: Floats, places: Floats) -> Floats:
    return places @ faces[:, :-1].T + faces[:, -1]


def _hull_vertices(centres: Centres, run: range, frame: Frame) -> Floats:
    points = frame.back_in_space(read_run(centres, run).points)
    if frame.is_spherical:
        # Seen from the sphere's centre, great circles are straight.
        local = points @ frame.matrix.T
        if local[:, 2].min() < 0.01 * sphere.RADIUS:
            raise InputError(
                "The points reach 90 degrees from their centre, so they have no convex hull on "
                "the sphere. Mask by distance or by a polygon."
            )
        points = local[:, :2] / local[:, 2:]
    return hull_of(points)[0]


def _faces(vertices: Floats, frame: Frame) -> Floats:
    faces = hull_of(vertices)[1]
    if not frame.is_spherical:
        return faces
    # Each edge is a plane through the sphere's centre. The last keeps out the far side.
    normals = np.vstack([faces, [0, 0, -1]]) @ frame.matrix
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.column_stack([normals, np.zeros(len(normals))])
