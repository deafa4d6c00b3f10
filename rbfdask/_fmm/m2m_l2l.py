"""M2M and L2L: multipoles from children to their parent, and local expansions back.

Both shift a series one axis at a time. That takes a few multiplications for each term, whereas the
full matrix would take one for each pair of terms.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, indices_in
from rbfdask._fmm import chebyshev
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import (
    NARROW,
    WIDE,
    aligned_zeros,
    full_wide,
    load_narrow,
    load_wide,
    store,
    transpose,
)


class _Steps(NamedTuple):
    """A shift as steps. Step s sets term ``changed[s]`` to a weighted sum of terms ``read``."""

    changed: Integers
    edges: Integers
    read: Integers
    factors: Floats


def m2m(
    children: Floats, child_rows: Integers, parents: Floats, parent_rows: Integers, cells: Integers
) -> None:
    """Add children's multipoles to their parents'. ``cells`` are the children's."""
    _between_levels(children, child_rows, parents, parent_rows, cells, upward=True)


def l2l(
    parents: Floats, parent_rows: Integers, children: Floats, child_rows: Integers, cells: Integers
) -> None:
    """Add parents' local expansions to their children's. ``cells`` are the children's."""
    _between_levels(parents, parent_rows, children, child_rows, cells, upward=False)


def _between_levels(
    source: Floats,
    source_rows: Integers,
    target: Floats,
    target_rows: Integers,
    child_cells: Integers,
    upward: bool,
) -> None:
    if source.size and target.size and len(child_cells):
        dimension, parents = child_cells.shape[1], target if upward else source
        _m2m_l2l(
            source,
            source_rows.astype(np.uint64),
            target,
            target_rows.astype(np.uint64),
            chebyshev.reflection_of(child_cells % 2 == 0),
            chebyshev.reflection_signs(dimension),
            *_steps(dimension, parents.shape[2], upward),
        )


@lru_cache(maxsize=256)
def _steps(dimension: int, length: int, upward: bool) -> _Steps:
    """Plan the shift to or from the uppermost child, in an order of terms that needs no copy."""
    degrees = chebyshev.term_degrees(dimension)[:length]
    halved = chebyshev.restriction_to_upper_half(int(degrees.max()) + 2)
    position = np.full((len(halved),) * dimension, -1)
    position[tuple(degrees.T)] = np.arange(length)
    changed, counts, read, factors = np.arange(length)[:: -1 if upward else 1], [], [], []
    for axis in range(dimension):
        own, others = degrees[changed, axis], tuple(np.delete(degrees[changed], axis, 1).T)
        lines = np.broadcast_to(np.moveaxis(position, axis, -1)[others], (length, len(halved)))
        starts, stops = (0 * own, own + 1) if upward else (own, (lines >= 0).sum(axis=1))
        step, along = np.repeat(np.arange(length), stops - starts), indices_in(starts, stops)
        counts.append(stops - starts)
        read.append(lines[step, along])
        factors.append(halved[own[step], along] if upward else halved[along, own[step]])
    edges = np.append(0, np.cumsum(counts)).astype(np.uint64)
    rows = np.concatenate(read).astype(np.uint64)
    return _Steps(np.tile(changed, dimension), edges, rows, np.concatenate(factors))


@compiled
def _m2m_l2l(
    source: Floats,
    source_rows: Integers,
    target: Floats,
    target_rows: Integers,
    reflections: Integers,
    signs: Floats,
    changed: Integers,
    edges: Integers,
    read: Integers,
    factors: Floats,
) -> None:
    """Shift many series at once, one in each lane of the vectors.

    They are moved into and out of the lanes by transposing square blocks.
    """
    columns, length = source.shape[1], max(changed) + 1
    terms = aligned_zeros(length, WIDE)
    taken, given = min(source.shape[2], length), min(target.shape[2], length)
    whole_taken, whole_given = taken - taken % NARROW, given - given % NARROW
    for start in range(0, len(reflections) * columns, WIDE):
        lanes = min(WIDE, len(reflections) * columns - start)
        for lane in range(lanes):
            pair, column = divmod(start + lane, columns)
            row, reflection, inner = source_rows[pair], reflections[pair], lane % NARROW
            for term in range(0, whole_taken, NARROW):
                own = load_narrow(source, (row, column, term))
                own *= load_narrow(signs, (reflection, term))
                store(terms, (term + inner, lane - inner), own)
            for term in range(whole_taken, taken):
                terms[term, lane] = source[row, column, term] * signs[reflection, term]
        _transpose_squares(terms, whole_taken)
        for term in range(taken, length):
            store(terms, (term, 0), full_wide(0.0))
        for step in range(len(changed)):
            sums = full_wide(0.0)
            for i in range(edges[step], edges[step + 1]):
                sums += factors[i] * load_wide(terms, (read[i], 0))
            store(terms, (changed[step], 0), sums)
        _transpose_squares(terms, whole_given)
        for lane in range(lanes):
            pair, column = divmod(start + lane, columns)
            row, reflection, inner = target_rows[pair], reflections[pair], lane % NARROW
            for term in range(0, whole_given, NARROW):
                own = load_narrow(terms, (term + inner, lane - inner))
                own *= load_narrow(signs, (reflection, term))
                store(target, (row, column, term), load_narrow(target, (row, column, term)) + own)
            for term in range(whole_given, given):
                target[row, column, term] += terms[term, lane] * signs[reflection, term]


@inlined
def _transpose_squares(terms: Floats, count: int) -> None:
    for term in range(0, count, NARROW):
        for lane in range(0, WIDE, NARROW):
            transpose(terms, (term, lane))
