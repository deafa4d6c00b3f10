"""Places without names, for a model that was fitted to a frame with latitude first.

Its user may follow that frame's order or our convention, so the data's bounds have to tell which.
"""

from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._model.grid.nodes import Bounds, Grid

_SAMPLED_PLACES = 1000
# Places within this share of the data's extent beyond them still count as near.
_MARGIN = 0.25
# One order must put so much more of the places near the data than the other does.
_CLEAR_LEAD = 0.2


def in_our_order(places: Any, bounds: Bounds) -> Any:
    """Return these (..., d) places with longitude first."""
    flat = places[..., :2].reshape(-1, 2)
    sample = np.asarray(flat[:: len(flat) // _SAMPLED_PLACES + 1])
    if not len(sample := sample[np.isfinite(sample).all(axis=1)]):
        return places
    if abs(lead := _lead_of_latitude_first(sample, bounds)) < _CLEAR_LEAD:
        raise InputError(
            "The model was fitted to columns with latitude first, and these places could be in "
            "either order. Give a data frame with named columns, or fit with longitude first."
        )
    return swapped(places) if lead > 0 else places


def swapped(places: Any) -> Any:
    return places[..., [1, 0, *range(2, places.shape[-1])]]


def check_grid_order(grid: Grid, bounds: Bounds) -> None:
    nodes = np.meshgrid(*(np.linspace(low, high, 9) for low, high in grid.bounds[:2]))
    if _lead_of_latitude_first(np.stack(nodes, axis=-1).reshape(-1, 2), bounds) > _CLEAR_LEAD:
        raise InputError(
            "The grid's bounds have latitude first. A grid on the sphere has longitude first, "
            "whatever the order of the columns that were fitted."
        )


def _lead_of_latitude_first(places: Floats, bounds: Bounds) -> float:
    bounds = bounds[:2]
    margins = _MARGIN * np.ptp(bounds, axis=1)[:, None] * [-1, 1]
    (west, east), (south, north) = np.add(bounds, margins)

    def share_near(longitudes: Floats, latitudes: Floats) -> float:
        if np.abs(latitudes).max() > 90:
            return -1.0
        is_near = (longitudes - west) % 360 <= east - west
        return float(np.mean(is_near & (south <= latitudes) & (latitudes <= north)))

    return share_near(*places.T[::-1]) - share_near(*places.T)
