"""The M2L operators, each of which turns one box's multipoles into another's local expansion.

They are compressed by SVD, and shared between offsets that differ by a reflection or an exchange of
axes, as far as the kernel is that symmetric. A polyharmonic kernel's follow from the level above.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers, column_dots
from rbfdask._base.caches import shared_cache
from rbfdask._fmm import chebyshev
from rbfdask._fmm.expansion import Expansion
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._profile import POWER, Profile

Offset = tuple[int, ...]

# The first level at which two boxes in the unit cube can be apart.
_FIRST_LEVEL = 2
# By dimension, a sketch with this many times sqrt(length) columns is usually enough.
_RANK_OVER_ROOT = {1: 2.6, 2: 2.6, 3: 4.2}


class Factors(NamedTuple):
    """An operator, applied as ``multipoles @ first @ second``.

    ``sizes`` are the norms of the rows of ``second``.
    """

    first: Floats
    second: Floats
    sizes: Floats

    def terms_above(self, size: float) -> int:
        """Count the leading terms to keep, so that the rest add less than ``size`` in norm."""
        squares = self.first**2 @ self.sizes**2 + column_dots(self.second, self.second)
        return int((np.cumsum(squares[::-1]) > size**2).sum())

    def cut(self, tolerance: float, length: int) -> "Factors":
        rank = max(int((self.sizes > tolerance).sum()), 1)
        return Factors(self.first[:length, :rank], self.second[:rank, :length], self.sizes[:rank])


def gap_of(offset: Offset) -> float:
    """Return the gap between two boxes at this offset, in box widths."""
    return math.sqrt(sum(max(abs(step) - 1, 0) ** 2 for step in offset))


def prepare_factors(expansion: Expansion, offsets: list[tuple[int, Offset]]) -> None:
    """Compute these levels' operators now. Threads that need the same ones share the work."""
    swaps = expansion.profile.is_swappable
    _factors.each(
        (expansion, level, tuple(sorted(own)) if swaps else own) for level, own in offsets
    )


def factors_of(expansion: Expansion, level: int, offset: Offset) -> Factors:
    """Get an offset's operator. For a mirrored kernel, the caller reflects negative offsets."""
    if not expansion.profile.is_swappable or list(offset) == sorted(offset):
        return _factors(expansion, level, offset)
    first, second, sizes = _factors(expansion, level, tuple(sorted(offset)))
    terms = chebyshev.terms_with_axes(np.argsort(offset), len(first))
    return Factors(first[terms], np.take(second, terms, axis=1), sizes)


@shared_cache(maxsize=2048)
def _factors(expansion: Expansion, level: int, offset: Offset) -> Factors:
    profile, width = expansion.profile, 2.0**-level
    gap = gap_of(offset)
    length = expansion.rule(level).length_at(gap)
    if isinstance(profile, Profile) and profile.is_polyharmonic and level > _FIRST_LEVEL:
        above = expansion.rule(level - 1)
        if gap >= above.least_gap and above.length_at(gap) >= length:
            coarser = _factors(expansion, level - 1, offset)
            return _halved(profile, coarser, width, offset, length, expansion.tolerance_at(width))
    return _compress_by_parity(
        _m2l_matrix(profile, width, offset, length), offset, expansion, width
    )


def _halved(
    profile: Profile, coarser: Factors, width: float, offset: Offset, length: int, tolerance: float
) -> Factors:
    """Derive an operator from the level above. A power scales; a logarithm adds a polynomial."""
    scale = 4.0**-profile.exponent
    scaled = Factors(coarser.first, scale * coarser.second, scale * coarser.sizes)
    if profile.form == POWER:
        return scaled.cut(tolerance, length)
    first, second, _ = scaled.cut(0.0, length)
    degrees = chebyshev.term_degrees(len(offset))[:length]
    low = np.flatnonzero(degrees.sum(axis=1) <= 2 * profile.exponent)
    gain = replace(profile, form=POWER, coefficients=(-math.log(4) * profile.coefficients[1],))
    units, rows = np.zeros((length, len(low))), np.zeros((len(low), length))
    units[low, np.arange(len(low))] = 1.0
    rows[:, low] = _m2l_matrix(gain, width, offset, low[-1] + 1).T[np.ix_(low, low)]
    basis, triangle = np.linalg.qr(np.hstack([units, first]))
    return _truncated(basis, triangle @ np.vstack([rows, second]), tolerance)


def _m2l_matrix(profile: AnyProfile, width: float, offset: Offset, length: int) -> Floats:
    """Return the matrix whose entry [a, b] multiplies T_a(target) T_b(source) in the kernel.

    The kernel depends on target - source alone, so it is sampled in d dimensions, not 2d.
    """
    dimension = len(offset)
    degrees = chebyshev.term_degrees(dimension)[:length]
    order = int(degrees.max()) + 1
    # Differences span two widths, and so come closer to the singularity than one box does.
    count = order * 3 // 2 + 3
    samples = profile.on_lattice([(s + chebyshev.nodes(count)) * width for s in offset])
    series = chebyshev.coefficients(samples, tuple(range(dimension)))
    differences = chebyshev.difference_series(count)[:, :order, :order]
    matrix = np.empty((length, length))
    # A few rows at a time stay in the cache, and need fewer degrees along the other axes.
    for rows in _row_groups(degrees):
        part, ranges = series, []
        for own in degrees[rows].T:
            ranges.append(slice(own.min(), own.max() + 1))
            part = np.tensordot(part, differences[:, ranges[-1]], axes=(0, 0))
        strides = np.array(part.strides) // part.itemsize
        starts = (degrees[rows] - [each.start for each in ranges]) @ strides[::2]
        matrix[rows] = part.ravel()[starts[:, None] + degrees @ strides[1::2]]
    return matrix


def _row_groups(degrees: Integers) -> list[Integers]:
    if degrees.shape[1] < 3:
        return [np.arange(len(degrees))]
    labels = degrees[:, 0] * len(degrees) + degrees[:, 1] // 4
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _compress_by_parity(
    transposed: Floats, offset: Offset, expansion: Expansion, width: float
) -> Factors:
    """Compress an operator in blocks of one parity.

    Along an axis on which the offset is zero, even terms do not interact with odd ones.
    """
    tolerance = max(expansion.tolerance_at(width), EPSILON * float(np.linalg.norm(transposed)))
    length, is_level = len(transposed), (np.array(offset) == 0) & expansion.profile.is_mirrored
    rank = _RANK_OVER_ROOT[expansion.dimension] * length**0.5
    if not is_level.any():
        return _compress(transposed, tolerance, round(rank) + 8)
    parities = chebyshev.reflection_of(chebyshev.term_degrees(len(offset))[:length] % 2 * is_level)
    firsts, seconds, sizes = [], [], []
    for terms in (np.flatnonzero(parities == parity) for parity in np.unique(parities)):
        block = transposed[terms].take(terms, axis=1)
        own = _compress(block, tolerance, round(rank * len(terms) / length) + 16)
        firsts.append(np.zeros((length, len(own.sizes))))
        seconds.append(np.zeros((len(own.sizes), length)))
        firsts[-1][terms], seconds[-1][:, terms] = own.first, own.second
        sizes.append(own.sizes)
    order = np.argsort(-np.concatenate(sizes), kind="stable")
    return Factors(
        np.hstack(firsts)[:, order], np.vstack(seconds)[order], np.concatenate(sizes)[order]
    )


def _compress(transposed: Floats, tolerance: float, columns: int) -> Factors:
    """Return the truncated SVD, from a seeded sketch that grows until it is accurate enough.

    The matrix is overwritten.
    """
    generator, size = np.random.default_rng(0), len(transposed)
    basis, projected = np.empty((size, 0)), np.empty((0, size))
    while True:
        block = (
            generator.standard_normal((min(columns, size - len(projected)), size)) @ transposed
        ).T
        for _ in range(2 if len(projected) else 1):
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        rows = (transposed @ block).T
        basis, projected = np.hstack([basis, block]), np.vstack([projected, rows])
        # The sketch's last rows measure what the earlier rows have missed.
        if len(projected) == size or np.linalg.norm(rows[-4:]) <= tolerance / 2:
            return _truncated(basis, projected, tolerance)
        for start in range(0, size, 256):
            transposed[start : start + 256] -= rows.T[start : start + 256] @ block.T
        columns = 24


def _truncated(basis: Floats, projected: Floats, tolerance: float) -> Factors:
    left, sizes, _ = np.linalg.svd(
        np.transpose(np.linalg.qr(projected.T, mode="r")), full_matrices=False
    )
    rank = max(int((sizes > max(tolerance, EPSILON * sizes[0])).sum()), 1)
    return Factors(basis @ left[:, :rank], left[:, :rank].T @ projected, sizes[:rank])
