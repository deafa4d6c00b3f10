"""A level's transfers: from the moments of many boxes to the local series of many others.

The terms are far more than the fields that distant sources can make. So where a level has many
pairs, moments and series go through one short basis of those fields, which all its offsets share.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask._base.caches import shared_cache
from rbfdask._base.compiler import compiled, inlined
from rbfdask._base.simd import NARROW, aligned_zeros, load_narrow, store
from rbfdask._summation import chebyshev
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.transfer import Offset, factors_of, kept_factors_of, prepare_factors

# Pairs of boxes in one matrix product.
_PAIRS_AT_ONCE = 128
_BOXES_AT_ONCE, _SPARE_COLUMNS = 256, 12


class Transfers(NamedTuple):
    """The pairs of boxes whose offset is the same or, under a mirrored kernel, but for signs."""

    offset: Offset
    source_rows: Integers
    target_rows: Integers
    reflections: Integers


class _Span(NamedTuple):
    """Orthonormal fields on the terms of one parity, and how much each matters."""

    terms: Integers
    fields: Floats
    sizes: Floats


class _Basis(NamedTuple):
    # (terms, fields), those that matter most first.
    matrix: Floats
    signs: Floats
    # The same by parity, each with its columns in the matrix.
    parts: list[tuple[_Span, Integers]]


def add_transfers(
    expansion: Expansion, level: int, transfers: list[Transfers], moments: Floats, series: Floats
) -> None:
    offsets = tuple(each.offset for each in transfers)
    pairs = sum(len(each.reflections) for each in transfers) * series.shape[1] * expansion.uses
    basis, signs, sums = None, chebyshev.reflection_signs(expansion.dimension), series
    if pairs > len(offsets) * series.shape[2]:  # enough to repay the making of a basis
        served = _completed(expansion, level, offsets)
        prepare_factors(expansion, level, served)
        basis, signs, _ = _shared_basis(expansion, level, served)
        factors = _in_basis.each((expansion, level, served, offset) for offset in offsets)
        moments = np.tensordot(moments[:, :, : len(basis)], basis, 1)
        sums = np.zeros((*series.shape[:2], basis.shape[1]))
    else:
        prepare_factors(expansion, level, offsets)
        factors = [kept_factors_of(expansion, level, offset)[:2] for offset in offsets]
    for each, (first, second) in zip(transfers, factors, strict=True):
        _translate(moments, sums, *each[1:], signs, first, second)
    if basis is not None:
        for start in range(0, len(sums), _BOXES_AT_ONCE):
            part = slice(start, start + _BOXES_AT_ONCE)
            series[part, :, : len(basis)] += np.tensordot(sums[part], basis.T, 1)


def _completed(expansion: Expansion, level: int, offsets: tuple[Offset, ...]) -> tuple[Offset, ...]:
    """With the usual ones that these lack, so that tiles have one basis between them."""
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
def _shared_basis(expansion: Expansion, level: int, offsets: tuple[Offset, ...]) -> _Basis:
    """Each field is even or odd along each axis, so that a reflection only changes its sign."""
    plain, dimension = [factors_of(expansion, level, each) for each in offsets], expansion.dimension
    length, is_mirrored = max(len(each.first) for each in plain), expansion.profile.is_mirrored
    parities = chebyshev.reflection_of(chebyshev.term_degrees(dimension)[:length] % 2 == 1)
    classes = [np.flatnonzero(parities * is_mirrored == each) for each in range(1 << dimension)]
    # Under a mirrored kernel, the fields of the two sides differ only in those signs.
    sides = [each.first * each.sizes for each in plain]
    sides += [] if is_mirrored else [each.second.T for each in plain]
    tolerance = max(expansion.tolerance, EPSILON * min(each.sizes[0] for each in plain))
    spans = _spans(sides, length, [terms for terms in classes if len(terms)], tolerance)
    sizes = np.concatenate([span.sizes for span in spans])
    ends = np.cumsum([len(span.sizes) for span in spans])
    places = np.split(np.argsort(np.argsort(-sizes, kind="stable")), ends[:-1])
    matrix = np.zeros((length, _in_whole_vectors(len(sizes))))
    signs = np.ones((1 << dimension, matrix.shape[1]))
    for span, own in zip(spans, places, strict=True):
        matrix[np.ix_(span.terms, own)] = span.fields
        signs[:, own] = chebyshev.reflection_signs(dimension)[:, span.terms[:1]]
    return _Basis(matrix, signs, list(zip(spans, places, strict=True)))


def _spans(
    sides: list[Floats], length: int, classes: list[Integers], tolerance: float
) -> list[_Span]:
    """From random combinations of the sides' columns, taken until there are some to spare."""
    generator, largest = np.random.default_rng(0), max(map(len, classes))
    columns = largest // 3 + 2 * _SPARE_COLUMNS
    while True:
        sketch = np.zeros((length, columns))
        for side in sides:
            sketch[: len(side)] += side @ generator.standard_normal((side.shape[1], columns))
        spans = []
        for terms in classes:
            fields, sizes, _ = np.linalg.svd(sketch[terms] / columns**0.5, full_matrices=False)
            spans.append(
                _Span(terms, fields[:, sizes > tolerance / 2], sizes[sizes > tolerance / 2])
            )
        if max(len(span.sizes) for span in spans) + _SPARE_COLUMNS <= columns:
            return spans
        columns = largest + _SPARE_COLUMNS


@shared_cache(maxsize=1024)
def _in_basis(
    expansion: Expansion, level: int, served: tuple[Offset, ...], offset: Offset
) -> tuple[Floats, Floats]:
    """An offset's factors. A distant one needs only the first of the fields."""
    plain, basis = factors_of(expansion, level, offset), _shared_basis(expansion, level, served)
    both = np.hstack([plain.first, plain.second.T])
    reduced = np.zeros((basis.matrix.shape[1], both.shape[1]))
    for (terms, fields, _), own in basis.parts:
        count = np.searchsorted(terms, len(both))
        reduced[own] = fields[:count].T @ both[terms[:count]]
    first, second = np.hsplit(reduced, 2)
    squares = ((first * plain.sizes) ** 2 + second**2).sum(axis=1)
    tolerance = max(expansion.tolerance, EPSILON * plain.sizes[0])
    kept = _in_whole_vectors(int((np.cumsum(squares[::-1]) > tolerance**2).sum()))
    return np.ascontiguousarray(first[:kept]), np.ascontiguousarray(second[:kept].T)


def _in_whole_vectors(count: int) -> int:
    return -(-max(count, 1) // NARROW) * NARROW


@compiled
def _translate(
    source: Floats,
    target: Floats,
    source_rows: Integers,
    target_rows: Integers,
    reflections: Integers,
    signs: Floats,
    first: Floats,
    second: Floats,
) -> None:
    """Add ``source[row] @ first @ second`` to ``target[row]``, each pair reflected as given."""
    columns, (length, rank) = source.shape[1], first.shape
    at_once = max(_PAIRS_AT_ONCE // columns, 1)
    most = min(at_once, len(reflections)) * columns
    outer, inner = aligned_zeros(most, length), aligned_zeros(most, rank)
    for start in range(0, len(reflections), at_once):
        pairs = range(start, min(start + at_once, len(reflections)))
        for pair in pairs:
            for column in range(columns):
                row = (pair - start) * columns + column
                _gather(source, source_rows[pair], column, signs, reflections[pair], outer, row)
        rows = len(pairs) * columns
        np.dot(outer[:rows], first, inner[:rows])
        np.dot(inner[:rows], second, outer[:rows])
        for pair in pairs:
            for column in range(columns):
                row = (pair - start) * columns + column
                _scatter(target, target_rows[pair], column, signs, reflections[pair], outer, row)


@inlined
def _gather(
    boxes: Floats, box: int, column: int, signs: Floats, reflection: int, out: Floats, row: int
) -> None:
    whole = out.shape[1] - out.shape[1] % NARROW
    for i in range(0, whole, NARROW):
        store(
            out,
            (row, i),
            load_narrow(boxes, (box, column, i)) * load_narrow(signs, (reflection, i)),
        )
    for i in range(whole, out.shape[1]):
        out[row, i] = boxes[box, column, i] * signs[reflection, i]


@inlined
def _scatter(
    boxes: Floats, box: int, column: int, signs: Floats, reflection: int, rows: Floats, row: int
) -> None:
    whole = rows.shape[1] - rows.shape[1] % NARROW
    for i in range(0, whole, NARROW):
        signed = load_narrow(rows, (row, i)) * load_narrow(signs, (reflection, i))
        store(boxes, (box, column, i), load_narrow(boxes, (box, column, i)) + signed)
    for i in range(whole, rows.shape[1]):
        boxes[box, column, i] += rows[row, i] * signs[reflection, i]
