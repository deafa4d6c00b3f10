"""A mask's conditions, made ready for one model. None depends on how the grid is cut."""

from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Booleans, Floats
from rbfdask._base.crs import is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.units import Length, in_units
from rbfdask._diagnostics.coordinates import warn_of_degrees
from rbfdask._geometry import sphere
from rbfdask._geometry.centres import Centres, read_run
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.hull import hull_of
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._model.grid.conditions import Condition, Patch
from rbfdask._model.grid.in_polygon import InPolygon, polygon_conditions
from rbfdask._model.grid.mask import Mask, shore_of
from rbfdask._model.grid.nearness import to_space, within_distance
from rbfdask._model.grid.nodes import Bounds
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._runtime.sharing import each_run_of

_FACES_AT_ONCE = 16


def conditions_of(mask: Mask | None, surface: Surface, runtime: Runtime | None) -> list[Condition]:
    """List those of a mask, and that of any shore which the model is within."""
    record, each_run = surface.record, each_run_of(surface.centres, runtime)
    frame, conditions = record.frame, list[Condition]()
    if shore := shore_of(record.shore):
        conditions.append(InPolygon.of(shore, record.bounds, record.crs))
    if mask is None:
        return conditions
    # The points come back from the frame with its rounding.
    size = max(
        float(np.abs(record.bounds[: record.space]).max()), sphere.RADIUS * frame.is_spherical
    )
    slack = 64 * EPSILON * size
    conditions += polygon_conditions(mask, record.bounds, record.crs)
    if mask.hull:
        vertices = np.vstack(each_run(_hull_vertices, frame, space := to_space(record)))
        faces = _faces(vertices, frame)
        conditions.append(
            _InHull(np.column_stack([faces[:, :-1] @ space, faces[:, -1]]), 1e3 * slack)
        )
    if mask.distance:
        warn_of_distance(mask.distance, record.bounds[:2], record.crs)
        distance = in_units("mask_distance", mask.distance, record.crs)
        reach = sphere.chord(distance) if frame.is_spherical else distance
        conditions.append(within_distance(surface, runtime, reach + slack))
    return conditions


def warn_of_distance(distance: Length, bounds: Bounds, crs: str | None) -> None:
    if is_geographic(crs):
        warn_of_degrees("mask_distance", distance, min(np.ptp(bounds, axis=1).max(), 90))


def check_mask(mask: Any, dimension: int) -> None:
    if mask is not None and not isinstance(mask, Mask):
        raise InputError(f"mask must be an rbfdask.Mask, not {type(mask).__name__}.")
    if mask and (mask._outline or mask._excluded) and dimension < 2:
        raise InputError("A polygon cannot mask 1-D data. Use a distance, or the bounds.")
    if mask and mask.hull and dimension > LARGEST_TREE_DIMENSION:
        raise InputError("A convex hull masks data of up to three dimensions. Use a distance.")


class _InHull(NamedTuple):
    faces: Floats
    slack: float

    def may_hold(self, patch: Patch) -> bool:
        return bool(_heights(self.faces, patch.centre).max() <= patch.radius + self.slack)

    def holds(self, surface: Surface, patch: Patch, targets: Floats) -> Booleans:
        places, kept = surface.record.frame.in_space(targets), np.ones(len(targets), dtype=bool)
        cutting = self.faces[_heights(self.faces, patch.centre) > -patch.radius]
        for start in range(0, len(cutting), _FACES_AT_ONCE):
            kept &= _heights(cutting[start : start + _FACES_AT_ONCE], places).max(1) <= self.slack
        return kept


def _heights(faces: Floats, places: Floats) -> Floats:
    return places @ faces[:, :-1].T + faces[:, -1]


def _hull_vertices(centres: Centres, run: range, frame: Frame, space: Floats) -> Floats:
    points = frame.back_in_space(read_run(centres, run).points) @ space.T
    if frame.is_spherical:
        # Seen from the sphere's centre, great circles are straight.
        local = points @ _turning(frame).T
        if local[:, 2].min() < 0.01 * sphere.RADIUS:
            raise InputError(
                "The points reach 90 degrees from their centre, so they have no convex hull on "
                "the sphere. Mask by distance or by a polygon."
            )
        points = local[:, :2] / local[:, 2:]
    return hull_of(points)[0]


def _turning(frame: Frame) -> Floats:
    return sphere.turning(frame.tangent, 3) if frame.tangent else frame.matrix[:3, :3]


def _faces(vertices: Floats, frame: Frame) -> Floats:
    faces = hull_of(vertices)[1]
    if not frame.is_spherical:
        return faces
    # Each edge is a plane through the sphere's centre. The last keeps out the far side.
    normals = np.vstack([faces, [0, 0, -1]]) @ _turning(frame)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.column_stack([normals, np.zeros(len(normals))])
