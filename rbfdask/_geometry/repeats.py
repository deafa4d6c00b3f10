"""Finding points that coincide or nearly coincide."""

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask._geometry.frame import oblique_heights
from rbfdask._jit.compiler import compiled, twin_of


def label_repeats(points: Floats, radius: float) -> Integers:
    """Label each point with its place. A point within ``radius`` of a place repeats it.

    A place is a single point, so repeats do not chain along a dense line. The labels run from zero
    and do not depend on the order of the rows.
    """
    heights = oblique_heights(points)
    order = np.argsort(heights)
    labels = np.empty(len(points), dtype=np.int64)
    labels[order] = _sweep(points[order], heights[order], radius)
    return labels


@compiled
def _sweep(points: Floats, heights: Floats, radius: float) -> Integers:
    labels = np.full(len(points), -1, dtype=np.int64)
    window = radius + 4 * EPSILON * points.shape[1]
    places = 0
    for i in range(len(points)):
        if labels[i] >= 0:
            continue
        for j in range(i, len(points)):
            if heights[j] - heights[i] > window:
                break
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[j, axis] - points[i, axis]) ** 2
            if labels[j] < 0 and square <= radius * radius:
                labels[j] = places
        places += 1
    return labels


@twin_of(_sweep)
def _sweep_plainly(points: Floats, heights: Floats, radius: float) -> Integers:
    labels, places = np.full(len(points), -1), 0
    ends = np.searchsorted(heights, heights + radius + 4 * EPSILON * points.shape[1], "right")
    for i, end in enumerate(ends):
        if labels[i] < 0:
            is_near = ((points[i:end] - points[i]) ** 2).sum(axis=1) <= radius * radius
            labels[i:end][is_near & (labels[i:end] < 0)] = places
            places += 1
    return labels


def weigh_by_smoothing(smoothing: Floats, labels: Integers) -> tuple[Floats, Floats]:
    """Return weights that sum to one for each label, and the smoothing of each weighted mean.

    The weights are proportional to 1 / smoothing. Rows without smoothing must be met exactly, so
    where a label has such rows, only they get weight.
    """
    least = np.full(labels.max() + 1, np.inf)
    np.minimum.at(least, labels, smoothing)
    weights = np.divide(least[labels], smoothing, out=np.ones(len(labels)), where=smoothing > 0)
    totals = np.bincount(labels, weights)
    return weights / totals[labels], least / totals
