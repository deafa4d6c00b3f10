"""The coarse correction: the part of the preconditioner that heavy smoothing needs.

Smoothing acts as noise. Where it outweighs the kernel, a coarse point says little about its
surroundings, so B alone is blind to the broad shapes and iterations run into the hundreds. The
average over a box has far less noise. M gains a term W'C C'W for each size of box, where W
averages and C is the sparse factor on the boxes' centroids.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from rbfdask._base.arrays import Floats, Integers, column_dots
from rbfdask._geometry.curve import curve_keys, sort_along_curve
from rbfdask._geometry.polynomials import choose_anchors
from rbfdask._geometry.repeats import weigh_by_smoothing
from rbfdask._geometry.runs import OneRun
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._precond.factor import SparseFactor, build_factor
from rbfdask._precond.ordering import compact_runs, order_coarse_to_fine
from rbfdask._system import System
from rbfdask.kernels._variation import variation

_SMALLEST_BOX, _BOX_GROWTH = 64, 16
# A size of box is used if, for _NOISY_SHARE of the points, the noise of a box's average is still
# over _NOISE_RATIO times the kernel's variation across the box.
_NOISY_SHARE, _NOISE_RATIO = 0.25, 1 / 8


class BoxMeans(NamedTuple):
    """Averages over boxes along the curve. A single point also counts as a box."""

    keys: Integers
    counts: Integers
    centroids: Floats
    # The smoothing of the average, and the mean square of the weighted distances to the centroid.
    noise: Floats
    spreads: Floats
    # The mean square distance without weights, and the smoothing that _NOISY_SHARE of the points
    # exceed.
    plain_spreads: Floats
    heavy_smoothing: Floats


def may_help(system: System) -> bool:
    # An average is the value at the centroid only for polynomials up to degree one.
    is_plain = system.required_degree <= 1 and not system.has_gradients
    return is_plain and system.count > 4 * _SMALLEST_BOX


def smallest_boxes(points: Floats, smoothing: Floats) -> tuple[csr_array, BoxMeans]:
    """Return the matrix that averages a run of points over its smallest boxes, and those boxes."""
    zeros, ones = np.zeros(len(points)), np.ones(len(points), dtype=np.int64)
    singles = BoxMeans(curve_keys(points), ones, points, smoothing, zeros, zeros, smoothing)
    return _coarsen(singles, _SMALLEST_BOX)


class CoarseCorrection(NamedTuple):
    """The sparse factors on box averages, one for each size of box that is used.

    ``matrix`` turns averages over the smallest boxes into averages over all those sizes.
    """

    matrix: csr_array
    factors: list[SparseFactor]
    edges: Integers

    @classmethod
    def build(cls, system: System, smallest: BoxMeans) -> "CoarseCorrection":
        matrices, factors = [csr_array((0, len(smallest.keys)))], []
        capacity = 1
        while 4 * capacity * _SMALLEST_BOX < system.count:
            level = _level(system, *_coarsen(smallest, capacity))
            if level is None:
                break
            matrices.append(level[0])
            factors.append(level[1])
            capacity *= _BOX_GROWTH
        edges = np.cumsum([matrix.shape[0] for matrix in matrices])
        return cls(vstack(matrices, format="csr"), factors, edges)

    def apply(self, smallest: Floats) -> tuple[Floats, Floats]:
        """Apply the correction to averages over the smallest boxes.

        Return the result, and its dot product with those averages.
        """
        averages = self.matrix @ smallest
        images = np.empty_like(averages)
        for factor, start, stop in zip(self.factors, self.edges, self.edges[1:], strict=False):
            images[start:stop], _ = factor.apply(np.ascontiguousarray(averages[start:stop]))
        return self.matrix.T @ images, column_dots(averages, images)


def _coarsen(boxes: BoxMeans, capacity: int) -> tuple[csr_array, BoxMeans]:
    edges = compact_runs(boxes.keys, capacity)
    starts, sizes = edges[:-1], np.diff(edges)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    weights, noise = weigh_by_smoothing(boxes.noise, labels)
    matrix = csr_array((weights, np.arange(len(weights)), edges))
    centroids, counts = matrix @ boxes.centroids, np.add.reduceat(boxes.counts, starts)
    offsets = boxes.centroids - centroids[labels]
    squares = np.einsum("ij,ij->i", offsets, offsets)
    ranked = boxes.heavy_smoothing[np.lexsort((boxes.heavy_smoothing, labels))]
    return matrix, BoxMeans(
        boxes.keys[starts],
        counts,
        centroids,
        noise,
        matrix @ (boxes.spreads + squares),
        np.add.reduceat(boxes.counts * (boxes.plain_spreads + squares), starts) / counts,
        ranked[starts + ((1 - _NOISY_SHARE) * sizes).astype(np.int64)],
    )


def _level(
    system: System, matrix: csr_array, boxes: BoxMeans
) -> tuple[csr_array, SparseFactor] | None:
    across = variation(system.profile, boxes.plain_spreads)
    is_noisy = boxes.heavy_smoothing > _NOISE_RATIO * boxes.counts * across
    if boxes.counts @ is_noisy < _NOISY_SHARE * system.count:
        return None
    order, keys = sort_along_curve(boxes.centroids)
    # An average is not quite the value at its centroid, and the difference counts as noise too.
    noise = (boxes.noise + variation(system.profile, boxes.spreads))[order]
    centroids = boxes.centroids[order]
    anchored = anchoring_of(system).anchored
    terms = system.polynomials(centroids)[:, anchored]
    if terms.size and np.linalg.matrix_rank(terms, rtol=1e-6) < terms.shape[1]:
        return None
    anchors = choose_anchors(OneRun(centroids), system.polynomials, anchored)
    ranks, _ = order_coarse_to_fine(centroids, keys, anchors)
    return matrix[order], build_factor(system, centroids, ranks, noise, 0, len(centroids))[0]
