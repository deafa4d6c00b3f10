"""How far apart points typically are."""

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Floats
from rbfdask._geometry.frame import bounding_box, enclosing_box, oblique_heights
from rbfdask._geometry.runs import Runs

_SAMPLES, _STRIPES = 4096, 65_521
# On a line, in a plane and in space, the third neighbour is about one mean spacing away.
_NEIGHBOUR = 3


def typical_spacing(runs: Runs) -> float:
    """The median distance from a point to its third nearest neighbour."""
    count = int(runs.edges[-1])
    if count < 2:
        return 1.0
    low, high = enclosing_box(runs.each(bounding_box))
    offers = runs.each(_lowest_lots, low, float((high - low).max()))
    lots, points = map(np.concatenate, zip(*offers, strict=True))
    sample = points[np.argsort(lots)[:_SAMPLES]]
    distances = np.sort(np.hstack(runs.each(_nearest_distances, sample)))
    return float(np.median(distances[:, min(_NEIGHBOUR, count - 1)]))


def _lowest_lots(points: Floats, low: Floats, extent: float) -> tuple[Floats, Floats]:
    """Fine stripes across the data pick a sample that does not depend on units or on tiles."""
    lots = (oblique_heights(points - low) / extent * _STRIPES + 0.5) % 1.0
    rows = np.argpartition(lots, min(_SAMPLES, len(lots)) - 1)[:_SAMPLES]
    return lots[rows], points[rows]


def _nearest_distances(points: Floats, sample: Floats) -> Floats:
    tree = KDTree(points, balanced_tree=False)
    return tree.query(sample, k=_NEIGHBOUR + 1)[0]
