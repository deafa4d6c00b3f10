"""The part of the preconditioner that heavy smoothing needs.

Smoothing acts as noise. Where it outweighs the kernel, a coarse point says little about its
surroundings, so B alone is blind to the broad shapes and iterations run into the hundreds. The
average over a box has far less noise. M gains a term W'C C'W for each size of box, where W
averages and C is the B-spline basis on the boxes' centroids.
"""

import numpy as np
import scipy.sparse

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.ordering import compact_runs, order_coarse_to_fine
from rbfdask._geometry.polynomials import choose_anchors
from rbfdask._solvers.basis import Basis, build_basis
from rbfdask._solvers.system import Data, System

_SMALLEST_BOX, _BOX_GROWTH = 64, 16
# A size of box is used if, for this share of the points, an average's noise is still this
# large beside the kernel's variation across the box.
_NOISY_SHARE, _NOISE_RATIO = 0.25, 1 / 8


class Averages:
    """``matrix`` is W for all the sizes of box. Without heavy smoothing it has no rows."""

    def __init__(self, system: System, data: Data) -> None:
        matrices, self._bases = [scipy.sparse.csr_array((0, len(data.points)))], []
        size = _SMALLEST_BOX
        # An average is the value at the centroid only for polynomials up to degree one.
        while data.smoothing.any() and system.required_degree <= 1 and 4 * size < len(data.points):
            level = _level(system, data, compact_runs(data.keys, size))
            if level is None:
                break
            matrices.append(level[0])
            self._bases.append(level[1])
            size *= _BOX_GROWTH
        self._edges = np.cumsum([matrix.shape[0] for matrix in matrices])
        self.matrix = scipy.sparse.vstack(matrices, format="csc")

    def precondition(self, averages: Floats) -> Floats:
        """C C' averages."""
        images = np.empty_like(averages)
        for basis, start, stop in zip(self._bases, self._edges, self._edges[1:], strict=False):
            images[start:stop], _ = basis.precondition(np.ascontiguousarray(averages[start:stop]))
        return images


def _level(
    system: System, data: Data, edges: Integers
) -> tuple[scipy.sparse.csr_array, Basis] | None:
    starts, sizes = edges[:-1], np.diff(edges)
    weights, noise = weigh_by_smoothing(data.smoothing, np.repeat(np.arange(len(sizes)), sizes))
    matrix = scipy.sparse.csr_array((weights, np.arange(len(weights)), edges))
    centroids = matrix @ data.points
    offsets = data.points - np.repeat(centroids, sizes, axis=0)
    squares = np.einsum("ij,ij->i", offsets, offsets)

    def variation(radius_squared: Floats) -> Floats:
        """The energy of a point's value less the mean of two that lie this far to either side."""
        phi = system.profile
        return np.abs(1.5 * phi(0.0) - 2 * phi(radius_squared) + 0.5 * phi(4 * radius_squared))

    threshold = _NOISE_RATIO * sizes * variation(np.add.reduceat(squares, starts) / sizes)
    if np.mean(data.smoothing > np.repeat(threshold, sizes)) < _NOISY_SHARE:
        return None
    order, keys = sort_along_curve(centroids)
    # An average is not quite the value at its centroid, and the difference counts as noise too.
    noise, centroids = (noise + variation(matrix @ squares))[order], centroids[order]
    terms = system.polynomials(centroids)[:, system.anchoring.anchored]
    if terms.size and np.linalg.matrix_rank(terms, rtol=1e-6) < terms.shape[1]:
        return None
    ranks, _ = order_coarse_to_fine(centroids, keys, choose_anchors(terms))
    return matrix[order], build_basis(system, centroids, ranks, noise, 0, len(centroids))[0]


def weigh_by_smoothing(smoothing: Floats, labels: Integers) -> tuple[Floats, Floats]:
    """Weights that sum to one under each label, and the smoothing of each weighted mean.

    They go as 1 / smoothing. Rows without smoothing are met exactly, so they alone count.
    """
    least = np.full(labels.max() + 1, np.inf)
    np.minimum.at(least, labels, smoothing)
    weights = np.divide(least[labels], smoothing, out=np.ones(len(labels)), where=smoothing > 0)
    totals = np.bincount(labels, weights)
    return weights / totals[labels], least / totals
