"""The operator that turns one box's moments into another's local series."""

import math
from functools import lru_cache

import numpy as np
import scipy.linalg

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask._summation import chebyshev
from rbfdask._summation.expansion import Expansion

_SKETCH_COLUMNS = 24


@lru_cache(maxsize=2048)
def transfer_factors(
    expansion: Expansion, level: int, offset: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """Factors such that ``moments @ first @ second`` is the series in a box ``offset`` away.

    If the kernel is mirrored, the offset is not negative: ``translate`` applies the reflections.
    """
    if expansion.profile.is_swappable and list(offset) != sorted(offset):
        first, second = transfer_factors(expansion, level, tuple(sorted(offset)))
        terms = chebyshev.terms_with_axes(np.argsort(offset), len(first))
        return first[terms], np.ascontiguousarray(second[:, terms])
    gap = math.sqrt(sum(max(abs(step) - 1, 0) ** 2 for step in offset))
    matrix = _transfer_matrix(expansion, 2.0**-level, offset, expansion.rule(level).length_at(gap))
    return _compress(matrix.T, expansion.tolerance)


def _transfer_matrix(
    expansion: Expansion, width: float, offset: tuple[int, ...], length: int
) -> Floats:
    """Entry [a, b] multiplies T_a(target) T_b(source) in the kernel's series.

    The kernel depends on target - source alone, so it is sampled in d dimensions, not 2d.
    """
    dimension = expansion.dimension
    degrees = chebyshev.term_degrees(dimension)[:length]
    order = int(degrees.max()) + 1
    # Differences span two widths, and so come closer to the singularity than one box does.
    count = order * 3 // 2 + 3
    samples = expansion.profile.on_lattice([(s + chebyshev.nodes(count)) * width for s in offset])
    series = chebyshev.coefficients(samples, tuple(range(dimension)))
    differences = chebyshev.difference_series(count)[:, :order, :order].reshape(count, -1)
    for _ in range(dimension):
        series = np.tensordot(series, differences, axes=(0, 0))
    source_part = degrees @ (order ** (2 * np.arange(dimension - 1, -1, -1)))
    return series.ravel()[order * source_part[:, None] + source_part]


def _compress(matrix: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """The truncated SVD as two factors, from a seeded sketch that grows until it suffices."""
    tolerance = max(tolerance, EPSILON * float(np.linalg.norm(matrix)))
    generator = np.random.default_rng(0)
    size = len(matrix)
    basis, projected, remainder = np.empty((size, 0)), np.empty((0, size)), matrix.copy()
    # The last rows of a block of the sketch catch what the rows before them left over.
    while basis.shape[1] < size and (
        basis.size == 0 or np.linalg.norm(projected[-4:]) > tolerance / 2
    ):
        columns = min(_SKETCH_COLUMNS, size - basis.shape[1])
        block = remainder @ generator.standard_normal((size, columns))
        for _ in range(2):
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        rows = block.T @ remainder
        remainder -= block @ rows
        basis, projected = np.hstack([basis, block]), np.vstack([projected, rows])
    left, singular, _ = scipy.linalg.svd(projected, full_matrices=False, lapack_driver="gesvd")
    left = left[:, : max(int((singular > tolerance).sum()), 1)]
    return basis @ left, left.T @ projected
