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


@inlined
def longest_run(edges: Integers) -> int:
    longest = 0
    for run in range(len(edges) - 1):
        longest = max(longest, edges[run + 1] - edges[run])
    return longest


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
    rows = range(np.uint64(size))
    for direction in range(np.uint64(axes.shape[1])):
        for axis in range(np.uint64(axes.shape[0])):
            origin, share = points[centre, axis], axes[axis, direction]
            for j in rows:
                local[direction, j] += (points[np.uint64(stencil[j]), axis] - origin) * share
        for j in rows:
            lengths[j] = max(lengths[j], abs(local[direction, j]))
    radius = max(lengths[anchors if earlier > anchors else 0 :])
    unit = radius if radius > 0.0 else 1.0
    for term in range(len(exponents)):
        lagrange[term, :size] = 1.0
        for direction in range(len(local)):
            for _ in range(exponents[term, direction]):
                for j in rows:
                    lagrange[term, j] *= local[direction, j] / unit
    preference = np.ones(size)
    for j in range(anchors):
        if lengths[j] > radius:
            preference[j] = _ANCHOR_PENALTY * (radius / lengths[j]) ** sum(exponents[-1])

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
    rows, terms = range(np.uint64(len(stencil))), len(lagrange)
    for pivot in range(pivots):
        best_term, best_point, best = pivot, pivot, -1.0
        for term in range(pivot, terms):
            for j in range(np.uint64(pivot), np.uint64(earlier)):
                merit = abs(lagrange[term, j]) * preference[j]
                if merit > best:
                    best_term, best_point, best = term, int(np.int64(j)), merit
        if best < least:
            return pivot
        stencil[pivot], stencil[best_point] = stencil[best_point], stencil[pivot]
        preference[best_point] = preference[pivot]
        for term in range(terms):
            taken = lagrange[term, best_point]
            lagrange[term, best_point], lagrange[term, pivot] = lagrange[term, pivot], taken
        for j in rows:
            lagrange[best_term, j], lagrange[pivot, j] = lagrange[pivot, j], lagrange[best_term, j]
        leading = lagrange[pivot, pivot]
        for j in rows:
            lagrange[pivot, j] /= leading
        for term in range(terms):
            if term != pivot:
                factor = lagrange[term, pivot]
                for j in rows:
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
    crossed, ranks = np.empty((pivots, width)), range(np.uint64(pivots))
    later = range(np.uint64(pivots), np.uint64(size))
    for i in later:
        noise[i] = abs(matrix[i, i])
    for s in ranks:
        for i in later:
            crossed[s, i] = matrix[s, i]
            noise[i] += 2.0 * abs(lagrange[s, i] * matrix[s, i])
        for t in ranks:
            entry = matrix[min(s, t), max(s, t)]
            for i in later:
                crossed[s, i] -= lagrange[t, i] * entry
                noise[i] += abs(lagrange[s, i] * lagrange[t, i] * entry)
    for i in later:
        noise[i] *= 8.0 * EPSILON
        for j in range(np.int64(i) // NARROW * NARROW, width, NARROW):
            row = load_narrow(matrix, (i, j))
            for s in ranks:
                row -= lagrange[s, i] * load_narrow(matrix, (s, j))
                row -= crossed[s, i] * load_narrow(lagrange, (s, j))
            store(matrix, (i, j), row)


@compiled
def factorise(matrix: Floats, first: int, noise: Floats) -> bool:
    """Overwrite ``matrix[first:, first:]`` with its upper Cholesky factor U.

    A point whose pivot is lost in the ``noise`` is decoupled from the later ones. Returns
    whether any was.
    """
    i, lost = first, False
    while i < len(matrix):
        if i % _ROWS_AT_ONCE == 0 and i + _ROWS_AT_ONCE <= len(matrix):
            _subtract_earlier_rows(matrix, first, i)
            lost |= _factorise_four_rows(matrix, i, noise)
            i += _ROWS_AT_ONCE
        else:
            lost |= _factorise_row(matrix, first, i, noise)
            i += 1
    return lost


@inlined
def _root_and_scale(pivot: float, noise: float) -> tuple[float, float]:
    root = math.sqrt(pivot if pivot > noise else max(noise, -pivot))
    return root, 1.0 / root if pivot > noise else 0.0


@inlined
def _set_diagonal(matrix: Floats, i: int, root: float) -> None:
    """Set a diagonal entry, and zero the entries before it in its vector."""
    for j in range(np.uint64(i - i % NARROW), np.uint64(i)):
        matrix[np.uint64(i), j] = 0.0
    matrix[np.uint64(i), np.uint64(i)] = root


@inlined
def _factorise_row(matrix: Floats, first: int, i: int, noise: Floats) -> bool:
    vectors = range(i - i % NARROW, matrix.shape[1], NARROW)
    for j in vectors:
        row = load_narrow(matrix, (i, j))
        for k in range(np.uint64(first), np.uint64(i)):
            row -= matrix[k, i] * load_narrow(matrix, (k, j))
        store(matrix, (i, j), row)
    root, scale = _root_and_scale(matrix[i, i], noise[i])
    for j in vectors:
        store(matrix, (i, j), scale * load_narrow(matrix, (i, j)))
    _set_diagonal(matrix, i, root)
    return scale == 0.0


@inlined
def _factorise_four_rows(matrix: Floats, i: int, noise: Floats) -> bool:
    """Factorise four rows, corner first, so that the rest takes one pass. ``ab`` is an entry."""
    a, b, c, d = np.uint64(i), np.uint64(i + 1), np.uint64(i + 2), np.uint64(i + 3)
    aa, for_a = _root_and_scale(matrix[a, a], noise[a])
    ab, ac, ad = for_a * matrix[a, b], for_a * matrix[a, c], for_a * matrix[a, d]
    bb, for_b = _root_and_scale(matrix[b, b] - ab * ab, noise[b])
    bc, bd = for_b * (matrix[b, c] - ab * ac), for_b * (matrix[b, d] - ab * ad)
    cc, for_c = _root_and_scale(matrix[c, c] - ac * ac - bc * bc, noise[c])
    cd = for_c * (matrix[c, d] - ac * ad - bc * bd)
    dd, for_d = _root_and_scale(matrix[d, d] - ad * ad - bd * bd - cd * cd, noise[d])
    for j in range(i - i % NARROW, matrix.shape[1], NARROW):
        row_a = for_a * load_narrow(matrix, (a, j))
        row_b = for_b * (load_narrow(matrix, (b, j)) - ab * row_a)
        row_c = for_c * (load_narrow(matrix, (c, j)) - ac * row_a - bc * row_b)
        row_d = for_d * (load_narrow(matrix, (d, j)) - ad * row_a - bd * row_b - cd * row_c)
        store(matrix, (a, j), row_a)
        store(matrix, (b, j), row_b)
        store(matrix, (c, j), row_c)
        store(matrix, (d, j), row_d)
    for step, root in enumerate((aa, bb, cc, dd)):
        _set_diagonal(matrix, i + step, root)
    return min(for_a, for_b, for_c, for_d) == 0.0


@inlined
def _subtract_earlier_rows(matrix: Floats, first: int, i: int) -> None:
    """Subtract the earlier rows from the four at i, which share each load of a vector."""
    in_a, in_b, in_c, in_d = np.uint64(i), np.uint64(i + 1), np.uint64(i + 2), np.uint64(i + 3)
    for j in range(i - i % NARROW, matrix.shape[1], NARROW):
        a, b = load_narrow(matrix, (i, j)), load_narrow(matrix, (i + 1, j))
        c, d = load_narrow(matrix, (i + 2, j)), load_narrow(matrix, (i + 3, j))
        for k in range(np.uint64(first), np.uint64(i)):
            row = load_narrow(matrix, (k, j))
            a, b = a - matrix[k, in_a] * row, b - matrix[k, in_b] * row
            c, d = c - matrix[k, in_c] * row, d - matrix[k, in_d] * row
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
    """Subtract the later rows from the four at i. One row alone would wait for each product."""
    in_a, in_b, in_c, in_d = np.uint64(i), np.uint64(i + 1), np.uint64(i + 2), np.uint64(i + 3)
    a, b = load_narrow(out, (i, 0)), load_narrow(out, (i + 1, 0))
    c, d = load_narrow(out, (i + 2, 0)), load_narrow(out, (i + 3, 0))
    for later in range(stop - 1, i + 3, -1):
        j = np.uint64(later)
        row = load_narrow(out, (j, 0))
        a, b = a - factor[in_a, j] * row, b - factor[in_b, j] * row
        c, d = c - factor[in_c, j] * row, d - factor[in_d, j] * row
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
