"""How far apart points are."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.frame import bounding_box, enclosing_box, oblique_heights
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.runs import Runs

_SAMPLES, _STRIPES = 4096, 65_521
# On a line, in a plane and in space, the third neighbour is about one mean spacing away.
_NEIGHBOUR = 3


class Lottery(NamedTuple):
    """A reproducible pseudo-random number in [0, 1) for each point, called its lot.

    The lot is the point's position within fine oblique stripes across the data. It does not depend
    on the units or the tiling, so the points with the lowest lots are always the same sample.
    """

    low: Floats
    extent: float

    @classmethod
    def of(cls, runs: Runs) -> "Lottery":
        low, high = enclosing_box(runs.each(bounding_box))
        return cls(low, float((high - low).max()))

    def __call__(self, points: Floats) -> Floats:
        return (oblique_heights(points - self.low) / self.extent * _STRIPES + 0.5) % 1.0

    def draw(self, runs: Runs, count: int) -> Floats:
        """Sample the ``count`` points with the lowest lots, lowest first."""
        points = np.concatenate(runs.each(_lowest_lots, self, count))
        return _lowest_lots(points, self, count)


def typical_spacing(runs: Runs) -> float:
    """Return the median distance from a point to its third nearest neighbour."""
    if runs.edges[-1] < 2:
        return 1.0
    sample = Lottery.of(runs).draw(runs, _SAMPLES)
    distances = np.sort(np.hstack(runs.each(_nearest_distances, sample)))
    return median_spacing(distances[:, : _NEIGHBOUR + 1])


def median_spacing(distances: Floats, same_place: float = 0.0) -> float:
    """Take the median of each ascending row's third distance beyond ``same_place``, or else 0."""
    is_other = np.isfinite(distances) & (distances > same_place)
    third = np.where(is_other & (is_other.cumsum(axis=1) <= _NEIGHBOUR), distances, 0.0).max(axis=1)
    return float(np.median(third[third > 0])) if third.any() else 0.0


def least_distance(runs: Runs) -> float:
    """Return the least distance between two points in the unit cube, or 1 for a single point."""
    within = min(runs.each(_least_distance))
    return min(within, _least_distance(np.concatenate(runs.each(_near_other_runs, within))))


def _lowest_lots(points: Floats, lottery: Lottery, count: int) -> Floats:
    lots = lottery(points)
    rows = np.argpartition(lots, min(count, len(lots)) - 1)[:count]
    return points[rows[np.argsort(lots[rows])]]


def _nearest_distances(points: Floats, sample: Floats) -> Floats:
    return search_tree(points).query(sample, k=_NEIGHBOUR + 1)[0]


def _least_distance(points: Floats) -> float:
    return float(search_tree(points).query(points, [2])[0].min(initial=1.0))


def _near_other_runs(points: Floats, distance: float) -> Floats:
    # Keys grow with every coordinate, so a box's lowest and highest corners bound all its keys.
    first, last = curve_keys(points[[0, -1]])
    return points[
        (curve_keys(points - distance) <= first) | (curve_keys(points + distance) >= last)
    ]
