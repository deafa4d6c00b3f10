"""What a grid covers when no bounds are given."""

import math

import numpy as np

from rbfdask._base.events import Notice, emit
from rbfdask._base.remarks import recording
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
    bounds = _round_the_earth(data_bounds, point_count) if geographic else list(data_bounds)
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
    if max(*(own[0] - low), *(high - own[1])) > np.ptp(own, axis=0).max():
        emit(Notice("The mask's polygon goes far beyond the data, so the grid covers only them"))
        return bounds
    if geographic and high[0] - low[0] > 360:
        low[0], high[0] = bounds[0]
    return [*zip(low.tolist(), high.tolist(), strict=True), *bounds[2:]]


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
