"""The area that points cover: all that no large empty ball can enter, and a margin around that.

This is a morphological closing. It keeps the gaps between survey lines, and drops the fringe.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._geometry import sphere
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.nearest import search_tree


class Nearest(Protocol):
    def __call__(self, places: Floats, bound: float, enough: float = 0.0) -> Floats:
        """Give the point nearest to each place, or infinities where none is within ``bound``.

        Any point that is nearer than ``enough`` may stand for the nearest.
        """


# By dimension: the steps to a radius in the lattice on which empty balls are sought.
_STEPS = {1: 16, 2: 6, 3: 4}
# Many places are first judged in cells, which hold so many. Between so many cells span a cube.
_PLACES_PER_CELL, _FEWEST_CELLS, _MOST_CELLS = 32, 3, 64


class Coverage(NamedTuple):
    # The radius of the empty balls.
    reach: float
    margin: float
    # Whether the points and the places are on the sphere, in three dimensions.
    is_spherical: bool = False

    def holds(self, places: Floats, nearest: Nearest, cells: int = 0) -> Booleans:
        """Mark the places that are covered. No verdict depends on the other places.

        Judging so many ``cells`` costs less than a search among all the points does.
        """
        is_covered = self._is_well_within(
            places, nearest, max(len(places) // _PLACES_PER_CELL, cells)
        )
        if len(rest := np.flatnonzero(~is_covered)):
            is_covered[rest] = self._holds_at_each(places.take(rest, axis=0), nearest)
        return is_covered

    def _is_well_within(self, places: Floats, nearest: Nearest, most: int) -> Booleans:
        """Mark the places in cells that are covered from corner to corner."""
        dimension, nowhere = places.shape[1], np.zeros(len(places), dtype=bool)
        if dimension not in _STEPS or not len(places) or most < _FEWEST_CELLS**dimension:
            return nowhere
        (low, high), (step, side) = bounding_box(places), self._lattice(dimension)
        # Cells divide the lattice's cubes, so that a centre finds the same balls as its places.
        choices = np.arange(_FEWEST_CELLS, _MOST_CELLS)
        with np.errstate(over="ignore"):
            counts = (np.outer(choices / (side * step), high - low) + 1).prod(axis=1)
        if not (counts <= most).any():
            return nowhere
        width = side * step / choices[counts <= most][-1]
        first = np.floor(low / width)
        shape = tuple((np.floor(high / width) - first + 1).astype(int))
        along = (np.floor(each / width) - own for each, own in zip(places.T, first, strict=True))
        cells = np.ravel_multi_index([each.astype(int) for each in along], shape)
        used = np.flatnonzero(np.bincount(cells))
        centres = (first + np.column_stack(np.unravel_index(used, shape)) + 0.5) * width
        corner = width * math.sqrt(dimension) * 0.501
        within = max(self.reach, self.margin) - corner
        is_sure = np.linalg.norm(nearest(centres, within, within) - centres, axis=1) <= within
        if is_sure.any() and self.margin < self.reach:
            is_sure[is_sure] = self._is_clear_of_balls(centres[is_sure], nearest, corner)
        return np.isin(cells, used[is_sure], kind="table")

    def _holds_at_each(self, places: Floats, nearest: Nearest) -> Booleans:
        farthest = max(self.reach, self.margin)
        gaps = np.linalg.norm(nearest(places, farthest * (1 + 1e-9)) - places, axis=1)
        is_covered = gaps <= farthest
        doubtful = np.flatnonzero(is_covered & (gaps > self.margin))
        if len(doubtful) and places.shape[1] in _STEPS:
            is_covered[doubtful] = self._is_clear_of_balls(places[doubtful], nearest, 0.0)
        return is_covered

    def _is_clear_of_balls(self, places: Floats, nearest: Nearest, spare: float) -> Booleans:
        balls, radius = self._empty_balls(places, nearest), self.reach - self.margin + spare
        return np.isinf(search_tree(balls).query(places, distance_upper_bound=radius)[0])

    def _lattice(self, dimension: int) -> tuple[float, int]:
        """Return the step on which balls are sought, and the steps in a cube that holds a reach."""
        return self.reach / _STEPS[dimension], _STEPS[dimension] + math.ceil(math.sqrt(dimension))

    def _empty_balls(self, places: Floats, nearest: Nearest) -> Floats:
        """Find the centres of empty balls near the places, each moved up to touch a point."""
        step, side = self._lattice(places.shape[1])
        cells = np.floor(places / (side * step))
        cells = np.unique(cells[np.append(True, np.diff(cells, axis=0).any(axis=1))], axis=0)
        cells = np.unique(_offset(cells - 1, 3), axis=0)
        # The odd shift keeps this lattice off any lattice of the points.
        centres = (_offset(side * cells, side) + math.sqrt(0.5)) * step
        if self.is_spherical:
            radii = np.linalg.norm(centres, axis=1, keepdims=True)
            centres = (centres * sphere.RADIUS / radii)[np.abs(radii[:, 0] - sphere.RADIUS) < step]
        points = nearest(centres, side * step, self.reach)
        gaps = np.linalg.norm(centres - points, axis=1)
        rows = np.isfinite(gaps) & (gaps >= self.reach)
        return points[rows] + (centres[rows] - points[rows]) * (self.reach / gaps[rows, None])


def nearest_of(points: Floats) -> Nearest:
    tree, padded = search_tree(points), np.vstack([points, np.full(points.shape[1], np.inf)])

    def nearest(places: Floats, bound: float, enough: float = 0.0) -> Floats:
        return padded[tree.query(places, distance_upper_bound=bound)[1]]

    return nearest


def _offset(corners: Floats, side: int) -> Floats:
    """List the nodes of a cube of the lattice from each of these corners."""
    dimension = corners.shape[1]
    steps = np.indices((side,) * dimension).reshape(dimension, -1).T
    return (corners[:, None] + steps).reshape(-1, dimension)
