"""One short basis of the fields that distant sources can make, for all of a level's M2L offsets.

An expansion has about three times as many terms as there are such fields. The fields are ordered
so that all but the nearest offsets need only the first half.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Booleans, Floats, Integers
from rbfdask._base.caches import shared_cache
from rbfdask._fmm import chebyshev
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.m2l_operators import Factors, Offset, factors_of, gap_of
from rbfdask._jit.compiler import compiled
from rbfdask._jit.simd import NARROW, aligned_zeros

_SPARE_COLUMNS = 12
# Fields are ranked as if the offsets beyond the nearest were this much stronger. Those are most of
# the pairs, and then need only the first half of the fields.
_FAVOUR = 1e4
_SERIES_AT_ONCE = 32


class _Span(NamedTuple):
    """Orthonormal fields on the terms of one parity, and how much each matters."""

    terms: Integers
    fields: Floats
    sizes: Floats


class SharedBasis(NamedTuple):
    """A basis of fields, grouped by parity, with each field's rank in order of importance."""

    parts: list[tuple[_Span, Integers]]
    # The sign of each field under each reflection.
    signs: Floats

    def reduce(self, multipoles: Floats, out: Floats) -> None:
        """Convert multipoles from Chebyshev terms to fields, and add them to ``out``."""
        for (terms, fields, _), places in self.parts:
            _add_product(_as_table(multipoles), terms, fields, _as_table(out), places)

    def expand(self, sums: Floats, series: Floats) -> None:
        """Convert ``sums`` from fields to Chebyshev terms, and add them to ``series``."""
        for (terms, fields, _), places in self.parts:
            _add_product(_as_table(sums), places, fields.T.copy(), _as_table(series), terms)

    def cut(self, length: int, count: int) -> "SharedBasis":
        """Truncate the basis to the first ``count`` fields, on the first ``length`` terms."""
        parts = []
        for (terms, fields, sizes), places in self.parts:
            rows, columns = terms < length, places < count
            if rows.any() and columns.any():
                span = _Span(terms[rows], fields[np.ix_(rows, columns)], sizes[columns])
                parts.append((span, places[columns]))
        return SharedBasis(parts, self.signs[:, :count].copy())

    def convert(self, plain: Factors, tolerance: float) -> Factors:
        """Express an offset's factors in the basis. A distant offset needs only leading fields."""
        both = np.hstack([plain.first, plain.second.T])
        reduced = np.zeros((self.signs.shape[1], both.shape[1]))
        for (terms, fields, _), places in self.parts:
            count = np.searchsorted(terms, len(both))
            reduced[places] = fields[:count].T @ both[terms[:count]]
        first, second = np.hsplit(reduced, 2)
        kept = in_whole_vectors(Factors(first, second.T, plain.sizes).terms_above(tolerance))
        return Factors(first[:kept], second[:kept].T, plain.sizes)


@lru_cache(maxsize=256)
def offsets_served(
    expansion: Expansion, level: int, offsets: tuple[Offset, ...]
) -> tuple[Offset, ...]:
    """Add the usual offsets to these, so that all the tiles share one basis."""
    reach = np.minimum(np.abs(offsets).max(axis=0), 3)
    usual = (
        np.array(list(np.ndindex(*reach + 1)))
        if expansion.profile.is_mirrored
        else np.array(offsets)
    )
    gaps = np.linalg.norm(np.maximum(np.abs(usual) - 1, 0), axis=1)
    farthest, width = np.linalg.norm(np.abs(usual) + 1, axis=1), 2.0**-level
    is_far = (gaps >= expansion.rule(level).least_gap) & (gaps * width < expansion.reach)
    is_far &= farthest * width <= expansion.profile.support
    return tuple(sorted({*offsets, *map(tuple, usual[is_far].tolist())}))


@shared_cache(maxsize=64)
def shared_basis(expansion: Expansion, level: int, offsets: tuple[Offset, ...]) -> SharedBasis:
    """Build a level's basis for these offsets.

    Each field is even or odd along each axis, so that a reflection only changes its sign.
    """
    plain, dimension = [factors_of(expansion, level, each) for each in offsets], expansion.dimension
    length, is_mirrored = max(len(each.first) for each in plain), expansion.profile.is_mirrored
    parities = chebyshev.reflection_of(chebyshev.term_degrees(dimension)[:length] % 2 == 1)
    classes = [np.flatnonzero(parities * is_mirrored == each) for each in range(1 << dimension)]
    # Under a mirrored kernel, the source's and the target's fields differ only in sign.
    sides = [each.first * each.sizes for each in plain]
    sides += [] if is_mirrored else [each.second.T for each in plain]
    gaps = np.resize([gap_of(each) for each in offsets], len(sides))
    tolerance = max(
        expansion.tolerance_at(2.0**-level), EPSILON * min(each.sizes[0] for each in plain)
    )
    spans = _spans(
        sides, gaps > gaps.min(), length, [terms for terms in classes if len(terms)], tolerance
    )
    sizes = np.concatenate([span.sizes for span in spans])
    ends = np.cumsum([len(span.sizes) for span in spans])
    places = np.split(np.argsort(np.argsort(-sizes, kind="stable")), ends[:-1])
    signs = np.ones((1 << dimension, in_whole_vectors(len(sizes))))
    for span, own in zip(spans, places, strict=True):
        signs[:, own] = chebyshev.reflection_signs(dimension)[:, span.terms[:1]]
    return SharedBasis([part for part in zip(spans, places, strict=True) if len(part[1])], signs)


def _spans(
    sides: list[Floats],
    is_favoured: Booleans,
    length: int,
    classes: list[Integers],
    tolerance: float,
) -> list[_Span]:
    """Find the fields from random sketches, which grow until they have columns to spare."""
    generator, largest = np.random.default_rng(0), max(map(len, classes))
    columns = largest // 3 + 2 * _SPARE_COLUMNS
    while True:
        sketches = np.zeros((2, length, columns))
        for side, which in zip(sides, is_favoured.astype(int), strict=True):
            mixing = generator.standard_normal((side.shape[1], columns)) / columns**0.5
            sketches[which, : len(side)] += side @ mixing
        nearest, others = sketches
        spans = [_span(terms, nearest[terms], others[terms], tolerance) for terms in classes]
        if max(len(span.sizes) for span in spans) + _SPARE_COLUMNS <= columns:
            return spans
        columns = largest + _SPARE_COLUMNS


def _span(terms: Integers, nearest: Floats, others: Floats, tolerance: float) -> _Span:
    fields, sizes, _ = np.linalg.svd(nearest + others, full_matrices=False)
    fields = fields[:, sizes > tolerance / 2]
    turn, sizes, _ = np.linalg.svd(fields.T @ (nearest + _FAVOUR * others), full_matrices=False)
    return _Span(terms, fields @ turn, sizes)


def in_whole_vectors(count: int) -> int:
    return -(-max(count, 1) // NARROW) * NARROW


def _as_table(series: Floats) -> Floats:
    return series.reshape(-1, series.shape[2])


@compiled
def _add_product(
    source: Floats, read: Integers, matrix: Floats, target: Floats, written: Integers
) -> None:
    """Compute ``target[:, written] += source[:, read] @ matrix``."""
    taken = aligned_zeros(_SERIES_AT_ONCE, len(read))
    given = aligned_zeros(_SERIES_AT_ONCE, len(written))
    for start in range(0, len(source), _SERIES_AT_ONCE):
        count = min(_SERIES_AT_ONCE, len(source) - start)
        for row in range(count):
            for i in range(len(read)):
                taken[row, i] = source[np.uint64(start + row), np.uint64(read[i])]
        np.dot(taken[:count], matrix, given[:count])
        for row in range(count):
            for i in range(len(written)):
                target[np.uint64(start + row), np.uint64(written[i])] += given[row, i]
