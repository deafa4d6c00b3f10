"""The local solves' twins in NumPy. They leave to the loops whatever is close to degenerate."""

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import pdist, squareform

from rbfdask._base.arrays import EPSILON, Booleans, Floats, Integers
from rbfdask.kernels._composite import OfSquares, plain_kernel

# The least pivots, as shares of the largest polynomial and of the largest kernel value. Both are
# far above the loops' own limits.
_LEAST_POLYNOMIAL, _LEAST_PIVOT = 1e-6, 1e-12
# A search scores its patches hundreds of times. Beyond these sizes the loops repay their loading.
_MOST_ENTRIES, _MOST_POINTS, _MOST_TARGETS = 300**2, 2_000, 20_000
_STENCILS_AT_ONCE = 32


def score_patches_plainly(
    profile: Floats,
    axes: Floats,
    exponents: Integers,
    points: Floats,
    values: Floats,
    smoothing: Floats,
    is_inner: Booleans,
    edges: Integers,
    facts: Floats,
    sums: Floats,
) -> Any:
    kernel = plain_kernel(profile, points.shape[1])
    if kernel is None or (np.diff(edges) ** 2).sum() > _MOST_ENTRIES:
        return NotImplemented
    found = []
    for rows in map(slice, edges[:-1], edges[1:]):
        matrix = _kernel_matrix(kernel, points[rows], smoothing[rows])
        terms = _monomials(points[rows] - points[rows][-1], axes, exponents)
        if (factorised := _factorised(matrix, terms)) is None:
            return NotImplemented
        factor, on_pivots, order = factorised
        own_facts = [len(factor), 2 * np.log(factor.diagonal()).sum(), 0.0]
        if sums.shape[1] == 1:
            at_pivots, others = np.split(values[rows][order], [len(on_pivots)])
            innovations = lapack.dtrtrs(factor, others + on_pivots.T @ at_pivots, trans=1)[0]
            found.append((own_facts, [(innovations**2).sum(axis=0)]))
            continue
        inverse, contrasts = lapack.dtrtri(factor)[0], np.empty((len(terms), len(factor)))
        contrasts[order] = np.vstack([on_pivots @ inverse, inverse])
        innovations, diagonal = contrasts.T @ values[rows], (contrasts**2).sum(axis=1)
        coefficients, is_counted = contrasts @ innovations, is_inner[rows] & (diagonal > 0)
        errors = coefficients[is_counted] / diagonal[is_counted, None]
        squares = [(each**2).sum(axis=0) for each in (innovations, errors, coefficients)]
        found.append((own_facts, squares))
    facts[:], sums[:] = zip(*found, strict=True)
    return None


def _kernel_matrix(kernel: OfSquares, points: Floats, smoothing: Floats) -> Floats:
    matrix = squareform(kernel(pdist(points, "sqeuclidean")))
    np.fill_diagonal(matrix, kernel(np.zeros(1)) + smoothing)
    return matrix


def _monomials(steps: Floats, axes: Floats, exponents: Integers) -> Floats:
    """Evaluate the monomials, (..., points, terms), at steps scaled to at most 1 on any axis."""
    local = steps @ axes
    radii = np.abs(local).max(axis=(-2, -1), keepdims=True, initial=0.0)
    return ((local / np.where(radii > 0, radii, 1.0))[..., None, :] ** exponents).prod(axis=-1)


def _factorised(matrix: Floats, terms: Floats) -> tuple[Floats, Floats, Integers] | None:
    """Return the Cholesky factor of the points after the pivots, their weights and the order.

    The determinant needs the same pivots as the loop.
    """
    lagrange, order, count = terms.T.copy(), np.arange(len(terms)), terms.shape[1]
    if len(terms) <= count:
        return None
    for pivot in range(count):
        rest = np.abs(lagrange[pivot:, pivot:])
        term, point = pivot + np.array(np.unravel_index(rest.argmax(), rest.shape))
        if rest.max() < _LEAST_POLYNOMIAL:
            return None
        order[[pivot, point]] = order[[point, pivot]]
        lagrange[:, [pivot, point]] = lagrange[:, [point, pivot]]
        lagrange[[pivot, term]] = lagrange[[term, pivot]]
        scaled = lagrange[pivot] / lagrange[pivot, pivot]
        lagrange -= np.outer(lagrange[:, pivot], scaled)
        lagrange[pivot] = scaled
    ordered, on_pivots = matrix.take(order, 0).take(order, 1), -lagrange[:, count:]
    images = ordered[:, count:] + ordered[:, :count] @ on_pivots
    factor, failed_at = lapack.dpotrf(images[count:] + on_pivots.T @ images[:count])
    if failed_at or not factor.diagonal().min() ** 2 > _LEAST_PIVOT * np.abs(matrix).max():
        return None
    return factor, on_pivots, order


def solve_at_plainly(
    profile: Floats,
    space: Floats,
    with_power: bool,
    axes: Floats,
    exponents: Integers,
    points: Floats,
    values: Floats,
    smoothing: Floats,
    edges: Integers,
    distant: Integers,
    rows: Integers,
    targets: Floats,
    target_edges: Integers,
    out: Floats,
    power_squares: Floats,
    is_degenerate: Booleans,
) -> Any:
    """Solve a system for each target, and leave large numbers of targets to the loop."""
    kernel = plain_kernel(profile, points.shape[1])
    if kernel is None or len(space) or len(points) > _MOST_POINTS or len(targets) > _MOST_TARGETS:
        return NotImplemented
    whole = _kernel_matrix(kernel, points, smoothing)
    groups = np.repeat(np.arange(len(distant)), np.diff(target_edges))
    sizes = np.diff(edges)[groups]
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for own in np.array_split(alike, -(-len(alike) // _STENCILS_AT_ONCE)):
            stencils = rows[edges[groups[own], None] + np.arange(size)].astype(np.int64)
            steps = points[stencils] - targets[own, None]
            matrices = whole.take(stencils[:, :, None] * len(whole) + stencils[:, None])
            across = kernel((steps**2).sum(axis=2))[:, :, None]
            weights = _weights(matrices, across, _monomials(steps, axes, exponents), exponents)
            if weights is None:
                return NotImplemented
            out[own] = (weights * values[stencils]).sum(axis=1)
            if with_power:
                power_squares[own] = _power_squares(kernel, matrices, across, weights)
    return None


def _weights(matrices: Floats, across: Floats, terms: Floats, exponents: Integers) -> Floats | None:
    """Find the kriging weights, (stencils, points, 1). ``terms`` are centred on the targets."""
    if terms.shape[1] <= terms.shape[2]:
        return None
    basis, triangles = np.linalg.qr(terms)
    if not (np.abs(triangles.diagonal(0, 1, 2)) > _LEAST_POLYNOMIAL).all():
        return None
    exact = basis @ np.linalg.solve(triangles.mT, ~exponents.any(axis=1, keepdims=True) * 1.0)
    # As in the direct solver, a correction of low rank makes the matrix definite.
    sizes, images = np.abs(matrices).max(axis=(1, 2), keepdims=True), matrices @ basis
    images -= basis @ (basis.mT @ images + sizes * np.eye(terms.shape[2])) / 2
    definite = matrices - np.dstack([basis, images]) @ np.dstack([images, basis]).mT
    left, changes = across - matrices @ exact, np.empty_like(exact)
    left -= basis @ (basis.mT @ left)
    for i, least in enumerate(np.sqrt(_LEAST_PIVOT * sizes.ravel())):
        factor, changes[i], failed_at = lapack.dposv(definite[i].T, left[i], overwrite_a=True)
        if failed_at or not factor.diagonal().min() > least:
            return None
    return exact + changes - basis @ (basis.mT @ changes)


def _power_squares(kernel: OfSquares, matrices: Floats, across: Floats, weights: Floats) -> Floats:
    """Return the squared power function, plus its rounding so that it stays an upper bound."""
    at_zero, sizes = kernel(np.zeros(1)), np.abs(weights)
    form = at_zero + (weights * (matrices @ weights - 2 * across)).sum(axis=(1, 2))
    bound = (sizes * (np.abs(matrices) @ sizes + 2 * np.abs(across))).sum(axis=(1, 2))
    return form + 4 * EPSILON * (np.abs(at_zero) + bound)
