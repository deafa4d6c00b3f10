"""The local solve: the kernel system on one stencil, with the polynomials eliminated.

Its steps work in place on buffers that a caller reuses for many stencils. Rows are padded to
whole narrow vectors, and a matrix is followed by one spare wide vector.
"""

import math

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import NARROW, WIDE, full_narrow, load_narrow, store
from rbfdask.kernels._composite import COMPOSITE, apply_composite, workspace
from rbfdask.kernels._profile import apply_profile

# A distant anchor carries a polynomial only where the nearby points determine it a thousand
# times worse, as along a survey line. Its large kernel values would drown the local ones.
_ANCHOR_PENALTY = 1e-3
# A polynomial is not determined if no more than this is left of it, rounding aside.
_UNDETERMINED = 1e-10
_ROWS_AT_ONCE = 4


@compiled
def eliminate_polynomials(
    points: Floats,
    stencil: Integers,
    earlier: int,
    anchors: int,
    pivots: int,
    axes: Floats,
    exponents: Integers,
    lagrange: Floats,
) -> int:
    """Move well-placed ``pivots`` to the front of the ``earlier`` part of the stencil.

    If that number is -1, it takes and returns as many as are determined. The first ``anchors``
    points may be distant.
    Row s of ``lagrange`` becomes the polynomial that is 1 at pivot s and 0 at the others.
    """
    if len(exponents) == 0:
        return 0
    size, centre = len(stencil), stencil[len(stencil) - 1]
    local = np.zeros((axes.shape[1], size))
    lengths = np.zeros(size)
    for j in range(size):
        for direction in range(axes.shape[1]):
            for axis in range(axes.shape[0]):
                step = points[stencil[j], axis] - points[centre, axis]
                local[direction, j] += step * axes[axis, direction]
            lengths[j] = max(lengths[j], abs(local[direction, j]))
    radius = lengths[anchors if earlier > anchors else 0 :].max()
    local /= radius if radius > 0.0 else 1.0
    for term in range(len(exponents)):
        lagrange[term, :size] = 1.0
        for direction in range(len(local)):
            for _ in range(exponents[term, direction]):
                for j in range(size):
                    lagrange[term, j] *= local[direction, j]
    preference = np.ones(size)
    for j in range(anchors):
        if lengths[j] > radius:
            preference[j] = _ANCHOR_PENALTY * (radius / lengths[j]) ** exponents[-1].sum()

    least = (
        -1.0 if pivots >= 0 else _UNDETERMINED + 16 * EPSILON / max(radius, 1e-3 * _UNDETERMINED)
    )
    pivots = pivots if pivots >= 0 else min(len(exponents), earlier)
    return choose_pivots(stencil, earlier, pivots, least, preference, lagrange[: len(exponents)])


@compiled
def choose_pivots(
    stencil: Integers, earlier: int, pivots: int, least: float, preference: Floats, lagrange: Floats
) -> int:
    """Gauss-Jordan elimination on ``lagrange``, which brings each term on the stencil's rows."""
    size, terms = len(stencil), len(lagrange)
    for pivot in range(pivots):
        best_term, best_point, best = pivot, pivot, -1.0
        for term in range(pivot, terms):
            for j in range(pivot, earlier):
                if abs(lagrange[term, j]) * preference[j] > best:
                    best_term, best_point, best = term, j, abs(lagrange[term, j]) * preference[j]
        if best < least:
            return pivot
        stencil[pivot], stencil[best_point] = stencil[best_point], stencil[pivot]
        preference[best_point] = preference[pivot]
        for term in range(terms):
            row = lagrange[term]
            row[pivot], row[best_point] = row[best_point], row[pivot]
        leading = lagrange[best_term, pivot]
        for j in range(size):
            scaled = lagrange[best_term, j] / leading
            lagrange[best_term, j] = lagrange[pivot, j]
            lagrange[pivot, j] = scaled
        for term in range(terms):
            if term != pivot:
                factor = lagrange[term, pivot]
                for j in range(size):
                    lagrange[term, j] -= factor * lagrange[pivot, j]
    return pivots


@compiled
def fill_kernel_matrix(
    profile: Floats,
    points: Floats,
    smoothing: Floats,
    stencil: Integers,
    coordinates: Floats,
    entries: Floats,
    width: int,
) -> None:
    """Put a row of ``width`` in ``entries`` for each point of the stencil.

    Only the upper triangle is set, with the whole of each narrow vector that meets the diagonal.
    """
    size, dimension = len(stencil), points.shape[1]
    for j in range(width):
        for axis in range(dimension):
            coordinates[axis, j] = points[stencil[min(j, size - 1)], axis]
    if profile[0] == COMPOSITE:
        work = workspace(dimension, size * width)
        for axis in range(dimension):
            for i in range(size):
                for j in range(0, width, NARROW):
                    step = coordinates[axis, i] - load_narrow(coordinates, (axis, j))
                    store(work, (axis, i * width + j), step)
        apply_composite(profile, work, size * width, entries)
    else:
        # The rows lie end to end while the kernel is applied, and then move to their places.
        end = 0
        for i in range(size):
            for j in range(i - i % NARROW, width, NARROW):
                squares = full_narrow(0.0)
                for axis in range(dimension):
                    step = coordinates[axis, i] - load_narrow(coordinates, (axis, j))
                    squares += step * step
                store(entries, end, squares)
                end += NARROW
        entries[end : end + WIDE] = 0.0
        apply_profile(profile, entries, end)
        for i in range(size - 1, -1, -1):
            for j in range(width - NARROW, i - NARROW, -NARROW):
                end -= NARROW
                store(entries, i * width + j, load_narrow(entries, end))
    for i in range(size):
        entries[i * width + i] += smoothing[stencil[i]]


@compiled
def reduce_to_differences(matrix: Floats, lagrange: Floats, pivots: int, noise: Floats) -> None:
    """Apply each point's functional, its value less the pivots' interpolant, on both sides.

    ``noise`` receives the size of the rounding errors on the new diagonal.
    """
    size, width = matrix.shape
    crossed = np.empty(pivots)
    for i in range(pivots, size):
        magnitude = abs(matrix[i, i])
        for s in range(pivots):
            crossed[s] = matrix[s, i]
            magnitude += 2.0 * abs(lagrange[s, i] * matrix[s, i])
            for t in range(pivots):
                entry = matrix[min(s, t), max(s, t)]
                crossed[s] -= lagrange[t, i] * entry
                magnitude += abs(lagrange[s, i] * lagrange[t, i] * entry)
        noise[i] = 8.0 * EPSILON * magnitude
        for s in range(pivots):
            own, across = lagrange[s, i], crossed[s]
            for j in range(i - i % NARROW, width, NARROW):
                row = load_narrow(matrix, (i, j)) - own * load_narrow(matrix, (s, j))
                store(matrix, (i, j), row - across * load_narrow(lagrange, (s, j)))


@compiled
def factorise(matrix: Floats, first: int, noise: Floats) -> bool:
    """Cholesky's upper factor U of ``matrix[first:, first:]``, in place.

    A point whose pivot is lost in the ``noise`` is decoupled from the later ones. Returns
    whether any was.
    """
    size, width = matrix.shape
    lost = False
    for i in range(first, size):
        start, leader = i - i % NARROW, max(i - i % _ROWS_AT_ONCE, first)
        is_in_block = leader % _ROWS_AT_ONCE == 0 and leader + _ROWS_AT_ONCE <= size
        if is_in_block and i == leader:
            _subtract_earlier_rows(matrix, first, leader)
        for j in range(start, width, NARROW):
            row = load_narrow(matrix, (i, j))
            for k in range(np.uint64(leader if is_in_block else first), np.uint64(i)):
                row -= matrix[k, i] * load_narrow(matrix, (k, j))
            store(matrix, (i, j), row)
        pivot = matrix[i, i]
        diagonal = math.sqrt(pivot if pivot > noise[i] else max(noise[i], -pivot))
        scale = 1.0 / diagonal if pivot > noise[i] else 0.0
        for j in range(start, width, NARROW):
            store(matrix, (i, j), scale * load_narrow(matrix, (i, j)))
        matrix[i, start:i] = 0.0
        matrix[i, i] = diagonal
        lost |= scale == 0.0
    return lost


@inlined
def _subtract_earlier_rows(matrix: Floats, first: int, i: int) -> None:
    """From the four rows that begin at i. They share each load, and fill AVX2's registers."""
    for j in range(i - i % NARROW, matrix.shape[1], NARROW):
        a, b = load_narrow(matrix, (i, j)), load_narrow(matrix, (i + 1, j))
        c, d = load_narrow(matrix, (i + 2, j)), load_narrow(matrix, (i + 3, j))
        for k in range(np.uint64(first), np.uint64(i)):
            row = load_narrow(matrix, (k, j))
            a, b = a - matrix[k, i] * row, b - matrix[k, i + 1] * row
            c, d = c - matrix[k, i + 2] * row, d - matrix[k, i + 3] * row
        store(matrix, (i, j), a)
        store(matrix, (i + 1, j), b)
        store(matrix, (i + 2, j), c)
        store(matrix, (i + 3, j), d)


@compiled
def unit_contrasts(factor: Floats, pivots: int, first: int, out: Floats) -> None:
    """Column k of ``out`` becomes the contrast of point ``first + k``, for a narrow vector of k.

    A point's contrast has coefficients on the points up to it. They annihilate the polynomials,
    have unit energy, and are orthogonal in energy to all such on the points before it.
    Those on the pivots are left to ``balance_pivots``.
    """
    stop = min(first + NARROW, len(factor))
    for i in range(pivots, len(factor)):
        store(out, (i, 0), full_narrow(0.0))
    for member in range(first, stop):
        out[member, member - first] = 1.0
    for end in range(stop, pivots, -_ROWS_AT_ONCE):
        start = max(end - _ROWS_AT_ONCE, pivots)
        is_block = end - start == _ROWS_AT_ONCE
        if is_block:
            _subtract_later_rows(factor, start, stop, out)
        for i in range(end - 1, start - 1, -1):
            row = load_narrow(out, (i, 0))
            for j in range((end if is_block else stop) - 1, i, -1):
                row -= factor[i, np.uint64(j)] * load_narrow(out, (j, 0))
            store(out, (i, 0), row * (1.0 / factor[i, i]))


@inlined
def _subtract_later_rows(factor: Floats, i: int, stop: int, out: Floats) -> None:
    """From the four rows that begin at i. One alone would wait for each product in turn."""
    a, b = load_narrow(out, (i, 0)), load_narrow(out, (i + 1, 0))
    c, d = load_narrow(out, (i + 2, 0)), load_narrow(out, (i + 3, 0))
    for later in range(stop - 1, i + 3, -1):
        j = np.uint64(later)
        row = load_narrow(out, (j, 0))
        a, b = a - factor[i, j] * row, b - factor[i + 1, j] * row
        c, d = c - factor[i + 2, j] * row, d - factor[i + 3, j] * row
    store(out, (i, 0), a)
    store(out, (i + 1, 0), b)
    store(out, (i + 2, 0), c)
    store(out, (i + 3, 0), d)


@compiled
def balance_pivots(lagrange: Floats, pivots: int, size: int, contrasts: Floats) -> None:
    """Set the pivots' coefficients so that each contrast annihilates the polynomials."""
    for s in range(pivots):
        row = full_narrow(0.0)
        for j in range(pivots, size):
            row -= lagrange[s, j] * load_narrow(contrasts, (j, 0))
        store(contrasts, (s, 0), row)
