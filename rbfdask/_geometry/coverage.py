"""The area that points cover: all that no large empty ball can enter, and a margin around that.

This is a morphological closing. It keeps the gaps between survey lines, and drops the fringe.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._geometry import sphere
from rbfdask._geometry.nearest import search_tree

# Gives the point nearest to each place, or infinities where none is within the distance.
Nearest = Callable[[Floats, float], Floats]

# By dimension: the steps to a radius in the lattice on which empty balls are sought.
_STEPS = {1: 16, 2: 6, 3: 4}


class Coverage(NamedTuple):
    # The radius of the empty balls.
    reach: float
    margin: float
    # Whether the points and the places are on the sphere, in three dimensions.
    is_spherical: bool = False

    def holds(self, places: Floats, nearest: Nearest) -> Booleans:
        """Mark the places that are covered. No verdict depends on the other places."""
        farthest = max(self.reach, self.margin)
        gaps = np.linalg.norm(nearest(places, farthest * (1 + 1e-9)) - places, axis=1)
        is_covered = gaps <= farthest
        doubtful = np.flatnonzero(is_covered & (gaps > self.margin))
        if len(doubtful) and places.shape[1] in _STEPS:
            centres, radius = self._empty_balls(places[doubtful], nearest), self.reach - self.margin
            found = search_tree(centres).query(places[doubtful], distance_upper_bound=radius)
            is_covered[doubtful] = np.isinf(found[0])
        return is_covered

    def _empty_balls(self, places: Floats, nearest: Nearest) -> Floats:
        """Find the centres of empty balls near the places, each moved up to touch a point."""
        dimension = places.shape[1]
        step = self.reach / _STEPS[dimension]
        side = _STEPS[dimension] + math.ceil(math.sqrt(dimension))
        cells = np.unique(np.floor(places / (side * step)), axis=0)
        cells = np.unique(_offset(cells - 1, 3), axis=0)
        # The odd shift keeps this lattice off any lattice of the points.
        centres = (_offset(side * cells, side) + math.sqrt(0.5)) * step
        if self.is_spherical:
            radii = np.linalg.norm(centres, axis=1, keepdims=True)
            centres = (centres * sphere.RADIUS / radii)[np.abs(radii[:, 0] - sphere.RADIUS) < step]
        points = nearest(centres, side * step)
        gaps = np.linalg.norm(centres - points, axis=1)
        rows = np.isfinite(gaps) & (gaps >= self.reach)
        return points[rows] + (centres[rows] - points[rows]) * (self.reach / gaps[rows, None])


def nearest_of(points: Floats) -> Nearest:
    tree, padded = search_tree(points), np.vstack([points, np.full(points.shape[1], np.inf)])
    return lambda places, bound: padded[tree.query(places, distance_upper_bound=bound)[1]]


def _offset(corners: Floats, side: int) -> Floats:
    """List the nodes of a cube of the lattice from each of these corners."""
    dimension = corners.shape[1]
    steps = np.indices((side,) * dimension).reshape(dimension, -1).T
    return (corners[:, None] + steps).reshape(-1, dimension)
