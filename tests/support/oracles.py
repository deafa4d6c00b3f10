"""Slow and obvious versions of what the library computes, and data to try them on."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
from scipy.spatial.distance import cdist

from rbfdask import kernels


def phi(kernel, r):
    """Each family from its textbook formula. Wendland's is for up to three dimensions."""
    if isinstance(kernel, kernels.Sum):
        return sum(weight * phi(term, r) for weight, term in kernel.terms)
    if isinstance(kernel, kernels.Polyharmonic):
        p = kernel.power
        if p % 2 == 0:
            return (-1) ** (p / 2 + 1) * scipy.special.xlogy(r**p, r)
        return (-1) ** np.ceil(p / 2) * r**p
    z = r / kernel.scale
    if isinstance(kernel, kernels.Gaussian):
        return np.exp(-(z**2))
    if isinstance(kernel, kernels.Multiquadric):
        return (-1) ** max(np.ceil(kernel.power / 2), 0) * (1 + z**2) ** (kernel.power / 2)
    if isinstance(kernel, kernels.Sobolev):
        factor = {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}.get(nu := kernel.nu)
        if factor is None:
            z = np.maximum(z, 1e-60)
            return z**nu * scipy.special.kv(nu, z) / (2 ** (nu - 1) * scipy.special.gamma(nu))
        return np.polyval(factor, z) * np.exp(-z)
    factor = {0: [1], 2: [4, 1], 4: [35 / 3, 6, 1], 6: [32, 25, 8, 1]}[kernel.smoothness]
    return np.maximum(1 - z, 0) ** (kernel.smoothness + 2) * np.polyval(factor, z)


def between(kernel, targets, sources):
    """A B-spline's own values stand in for a formula, and are tested in sixty digits."""
    if isinstance(kernel, kernels.BSpline):
        return kernel(targets[:, None] - sources)
    return phi(kernel, cdist(targets, sources))


def kernel_sum(kernel, targets, sources, weights):
    return between(kernel, targets, sources) @ weights


def monomials(points, degree):
    powers = [p for p in np.ndindex(*[degree + 1] * points.shape[1]) if sum(p) <= degree]
    return np.array([np.prod(points**p, axis=1) for p in powers]).reshape(-1, len(points)).T


def dense_interpolant(kernel, points, values, targets, degree, smoothing=0.0):
    """The saddle-point system, solved by LU."""
    terms = monomials(points, degree)
    count, size = len(points), len(points) + terms.shape[1]
    matrix = np.zeros((size, size))
    for rows in np.array_split(np.arange(count), 16):
        matrix[rows, :count] = between(kernel, points[rows], points)
    matrix[np.arange(count), np.arange(count)] += smoothing
    matrix[:count, count:], matrix[count:, :count] = terms, terms.T
    right = np.concatenate([values, np.zeros((size - count, *values.shape[1:]))])
    if kernel.min_degree <= 0 and degree == 0 and count > 5_000:
        solution = _with_a_constant(matrix[:count, :count], values)
    else:
        solution = scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix.T, overwrite_a=True), right)
    smooth = kernel_sum(kernel, targets, points, solution[:count])
    return smooth + monomials(targets, degree) @ solution[count:]


def _with_a_constant(matrix, values):
    """By Cholesky, in half the time. A constant added to the kernel changes no interpolant."""
    factor = scipy.linalg.cho_factor((matrix + 10 * np.abs(matrix[0]).max()).T, overwrite_a=True)
    free, ones = (scipy.linalg.cho_solve(factor, each) for each in (values, np.ones(len(values))))
    constant = free.sum() / ones.sum()
    return np.append(free - constant * ones, constant)


def lagrange_weights(kernel, points, targets, degree, smoothing=0.0):
    """(targets, points): what each value counts for at each target."""
    terms = monomials(points, degree)
    kernel_block = between(kernel, points, points) + smoothing * np.eye(len(points))
    matrix = np.block([[kernel_block, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    right = np.hstack([between(kernel, targets, points), monomials(targets, degree)])
    return np.linalg.solve(matrix, right.T)[: len(points)].T


def dense_power(kernel, points, targets, degree, smoothing=0.0):
    weights = lagrange_weights(kernel, points, targets, degree, smoothing)
    images = weights @ between(kernel, points, points) + smoothing * weights
    squares = phi(kernel, 0.0) + (weights * (images - 2 * between(kernel, targets, points))).sum(1)
    return np.sqrt(np.maximum(squares, 0))


def dense_covariance(kernel, points, targets, degree, smoothing=0.0, trends=None):
    """That of the errors at the targets. ``trends`` are covariates, at the points and at those."""
    terms = [monomials(each, degree) for each in (points, targets)]
    if trends:
        terms = [np.column_stack(pair) for pair in zip(terms, trends, strict=True)]
    kernel_block = between(kernel, points, points) + smoothing * np.eye(len(points))
    zeros = np.zeros((terms[0].shape[1],) * 2)
    matrix = np.block([[kernel_block, terms[0]], [terms[0].T, zeros]])
    right = np.hstack([between(kernel, targets, points), terms[1]])
    return between(kernel, targets, targets) - right @ np.linalg.solve(matrix, right.T)


def variance_of(model):
    """The factor from the kernel's own variances to the values', if that is global."""
    place = np.mean(model.bounds, axis=1)[None]
    return float((model.std(place) / model.power(place))[0] ** 2)


def relative_residual(model, points, values):
    terms = monomials(points - points.mean(axis=0), model.degree)
    detrended = values - terms @ np.linalg.lstsq(terms, values)[0]
    return np.linalg.norm(model(points) - values) / np.linalg.norm(detrended)


def wavy(points):
    return np.sin(7 * points[:, 0]) * np.cos(5 * points[:, -1]) + points.sum(axis=1) ** 2 / 4


def scattered(count, dimension=2, seed=0, noise=0.0):
    generator = np.random.default_rng(seed)
    points = generator.random((count, dimension))
    return points, wavy(points) + noise * generator.standard_normal(count)


def clustered(count, dimension, seed=0):
    """Clusters whose sizes span four orders of magnitude, over a thin background."""
    generator = np.random.default_rng(seed)
    centres = 0.2 + 0.6 * generator.random((6, dimension))
    sizes = np.array([0.38, 0.1, 0.03, 1e-2, 1e-3, 3e-5])
    which = generator.integers(6, size=count)
    return centres[which] + sizes[which, None] * (generator.random((count, dimension)) - 0.5)


def targets_in(count, dimension=2):
    return np.random.default_rng(99).random((count, dimension))


def dense_hermite(kernel, points, values, places, slopes, targets, degree, smoothing=(0.0, 0.0)):
    """Values and gradients by LU, for the cubic or the Gaussian kernel."""
    dimension, units = points.shape[1], np.eye(points.shape[1])

    def block(a, b, axis_a, axis_b):
        steps, r = a[:, None] - b, cdist(a, b)
        if isinstance(kernel, kernels.Gaussian):
            first = -2 * phi(kernel, r) / kernel.scale**2
            second = -2 * first / kernel.scale**2
        else:
            first, second = 3 * r, 3 / np.where(r > 0, r, np.inf)
        if axis_a is None:
            return phi(kernel, r) if axis_b is None else -first * steps[..., axis_b]
        if axis_b is None:
            return first * steps[..., axis_a]
        return -second * steps[..., axis_a] * steps[..., axis_b] - first * (axis_a == axis_b)

    def terms(at, axis):
        if axis is None:
            return monomials(at, degree)
        return monomials(at + 1e-30j * units[axis], degree).imag * 1e30

    rows = [(points, None), *((places, axis) for axis in range(dimension))]
    matrix = np.block([[block(a, b, i, j) for b, j in rows] for a, i in rows])
    matrix += np.diag(np.repeat(smoothing, [len(points), slopes.size]))
    trend = np.vstack([terms(*each) for each in rows])
    whole = np.block([[matrix, trend], [trend.T, np.zeros((trend.shape[1],) * 2)]])
    solution = np.linalg.solve(whole, np.concatenate([values, *slopes.T, np.zeros(trend.shape[1])]))
    found = [
        np.hstack([*(block(targets, b, i, j) for b, j in rows), terms(targets, i)]) @ solution
        for i in (None, *range(dimension))
    ]
    return found[0], np.column_stack(found[1:])


def bounded_interpolant(kernel, points, values, bounds, targets, degree, smoothing=0.0):
    """The quadratic programme, in the values at the bounds' places, by bounded least squares."""
    places, lower, upper = bounds
    weights = lagrange_weights(kernel, points, places, degree, smoothing)
    own, across = between(kernel, points, points), weights @ between(kernel, points, places)
    covariance = between(kernel, places, places) - across - across.T
    covariance += weights @ (own + smoothing * np.eye(len(points))) @ weights.T
    free, whitening = weights @ values, np.linalg.inv(np.linalg.cholesky(covariance))
    shifts = scipy.optimize.lsq_linear(
        whitening, 0 * free, (lower - free, upper - free), "bvls", tol=1e-14
    ).x
    both, diagonal = (
        np.vstack([points, places]),
        np.append(np.full(len(points), smoothing), 0 * free),
    )
    return dense_interpolant(
        kernel, both, np.append(values, free + shifts), targets, degree, diagonal
    )
