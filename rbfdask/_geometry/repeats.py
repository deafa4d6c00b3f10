"""Finding points that coincide, or as good as."""

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask._geometry.frame import oblique_heights
from rbfdask._jit.compiler import compiled, twin_of


def label_repeats(points: Floats, radius: float) -> Integers:
    """Number the places in ``points``; a point within ``radius`` of a place is a repeat of it.

    A place is a single point, so repeats do not chain along a dense line. The numbers run from
    zero and do not depend on the order of the rows.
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
    """Weights that sum to one under each label, and the smoothing of each weighted mean.

    They go as 1 / smoothing. Rows without smoothing are met exactly, so they alone count.
    """
    least = np.full(labels.max() + 1, np.inf)
    np.minimum.at(least, labels, smoothing)
    weights = np.divide(least[labels], smoothing, out=np.ones(len(labels)), where=smoothing > 0)
    totals = np.bincount(labels, weights)
    return weights / totals[labels], least / totals
