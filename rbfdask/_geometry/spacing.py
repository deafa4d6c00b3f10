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
    """Fine stripes across the data give each point a lot from 0 to 1, in any units and tile."""

    low: Floats
    extent: float

    @classmethod
    def of(cls, runs: Runs) -> "Lottery":
        low, high = enclosing_box(runs.each(bounding_box))
        return cls(low, float((high - low).max()))

    def __call__(self, points: Floats) -> Floats:
        return (oblique_heights(points - self.low) / self.extent * _STRIPES + 0.5) % 1.0

    def draw(self, runs: Runs, count: int) -> Floats:
        """The points with the lowest lots, in that order."""
        points = np.concatenate(runs.each(_lowest_lots, self, count))
        return _lowest_lots(points, self, count)


def typical_spacing(runs: Runs) -> float:
    """The median distance from a point to its third nearest neighbour."""
    count = int(runs.edges[-1])
    if count < 2:
        return 1.0
    sample = Lottery.of(runs).draw(runs, _SAMPLES)
    distances = np.sort(np.hstack(runs.each(_nearest_distances, sample)))
    return float(np.median(distances[:, min(_NEIGHBOUR, count - 1)]))


def least_distance(runs: Runs) -> float:
    """Between any two points in the unit cube; 1 if there is only one."""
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
    # Keys grow with every coordinate, so two corners bound those of a box around a point.
    first, last = curve_keys(points[[0, -1]])
    return points[
        (curve_keys(points - distance) <= first) | (curve_keys(points + distance) >= last)
    ]
