"""The distance across a smooth centre line."""

import numpy as np
import scipy

from rbfdask._base.arrays import Floats
from rbfdask._geometry.nearest import search_tree

_NEWTON_STEPS = 3
# A smoothed line turns little within so many of its vertices.
_STRAIGHT_VERTICES = 8


class Channel:
    """The cubic spline through evenly spaced vertices. It runs on straight beyond its ends."""

    def __init__(self, vertices: Floats) -> None:
        self._origin, self._last = vertices[0], len(vertices) - 1
        self._tree = search_tree(vertices - self._origin)
        self._curve = scipy.interpolate.CubicSpline(np.arange(len(vertices)), self._tree.data)
        self.bend_length = _STRAIGHT_VERTICES * float(np.linalg.norm(self._tree.data[1]))

    def across(self, places: Floats) -> Floats:
        """Return the distance to the left of the line."""
        places = np.nan_to_num(places - self._origin, posinf=0.0, neginf=0.0)
        nearest = np.minimum(self._tree.query(places)[1], self._last)
        low, high = np.maximum(nearest - 1, 0), np.minimum(nearest + 1, self._last)
        feet = nearest.astype(np.float64)
        for _ in range(_NEWTON_STEPS):
            steps, tangents = places - self._curve(feet), self._curve(feet, 1)
            speeds, bends = _dots(tangents, tangents), _dots(steps, self._curve(feet, 2))
            slopes = np.maximum(speeds - bends, speeds / 16)
            feet = np.clip(feet + _dots(steps, tangents) / slopes, low, high)
        (x, y), (east, north) = (places - self._curve(feet)).T, self._curve(feet, 1).T
        return (east * y - north * x) / np.hypot(east, north)


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)
