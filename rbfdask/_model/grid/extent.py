"""What a grid covers when no bounds are given."""

import math

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.events import Notice, emit
from rbfdask._base.remarks import recording
from rbfdask._io.polygons import Outline
from rbfdask._model.grid.in_polygon import InPolygon, polygon_conditions
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.nodes import Bounds

# Longitudes that span so many degrees go round the Earth.
_FULL_CIRCLE = 330
# Points surround a pole that is within so many of their spacings.
_SPACINGS_TO_A_POLE = 3


def default_bounds(
    mask: Mask | None, data_bounds: Bounds, point_count: int, geographic: bool, crs: str | None
) -> Bounds:
    """Widen the data's bounds to the mask's polygon, and to a circle or a pole that they ring."""
    bounds = list(data_bounds)
    if geographic:
        bounds[:2] = _round_the_earth(bounds[:2], point_count)
    if not (mask and mask._outline) or len(bounds) < 2:
        return bounds
    with recording():  # The mask says the same when it is used.
        polygon = polygon_conditions(mask, data_bounds, crs)[0]
        assert isinstance(polygon, InPolygon)
        box = polygon.box_of_parts_at(data_bounds)
    if box is None:
        return bounds
    own = np.transpose(bounds[:2])
    low, high = np.minimum(own[0], box[0]), np.maximum(own[1], box[1])
    if _is_far_beyond(box, own):
        emit(Notice("The mask's polygon goes far beyond the data, so the grid covers only them"))
        return bounds
    if geographic and high[0] - low[0] > 360:
        low[0], high[0] = bounds[0]
    return [*zip(low.tolist(), high.tolist(), strict=True), *bounds[2:]]


def goes_far_beyond(shore: Outline, data_bounds: Bounds, crs: str | None) -> bool:
    """Tell whether a survey covers too little of this water for its map to fill it."""
    box = InPolygon.of(shore, data_bounds, crs).box_of_parts_at(data_bounds)
    return box is None or _is_far_beyond(box, np.transpose(data_bounds[:2]))


def _is_far_beyond(box: Floats, own: Floats) -> bool:
    return bool(max(*(own[0] - box[0]), *(box[1] - own[1])) > np.ptp(own, axis=0).max())


def _round_the_earth(bounds: Bounds, point_count: int) -> list[tuple[float, float]]:
    (west, east), (south, north) = bounds
    if east - west < _FULL_CIRCLE:
        return list(bounds)
    area = 2 * math.pi * (math.sin(math.radians(north)) - math.sin(math.radians(south)))
    near = _SPACINGS_TO_A_POLE * math.degrees(math.sqrt(area / point_count))
    if south * north > 0:  # A ring in one hemisphere surrounds a cap as wide as itself.
        near = max(near, north - south)
    is_first_turn = west >= -180 and east <= 180
    circle = (-180.0, 180.0) if is_first_turn else (0.0, 360.0) if west >= 0 else (west, west + 360)
    has_south = 90 + south <= near and south < 0
    has_north = 90 - north <= near and north > 0
    return [circle, (-90.0 if has_south else south, 90.0 if has_north else north)]
