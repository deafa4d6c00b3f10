"""How well a kernel and a smoothing explain the values, judged on patches of the points.

A patch's contrasts B have B'AB = I. So B'f are its independent innovations, B B' f its
coefficients, and these over the diagonal of B B' its leave-one-out errors.
"""

import math
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.threads import in_parts
from rbfdask._jit.compiler import compiled, inlined, twin_of
from rbfdask._jit.simd import (
    NARROW,
    WIDE,
    aligned_zeros,
    full_narrow,
    load_narrow,
    padded,
    store,
    total,
)
from rbfdask._local.factorisation import (
    balance_pivots,
    eliminate_polynomials,
    factorise,
    fill_kernel_matrix,
    longest_run,
    reduce_to_differences,
    unit_contrasts,
)
from rbfdask._local.kriging import Scheme
from rbfdask._local.twins import score_patches_plainly

_PATCHES_FOR_A_THREAD = 48


class Patches(NamedTuple):
    """The rows of several patches, one patch after another."""

    points: Floats
    values: Floats
    smoothing: Floats
    # Whether a row is far enough from its patch's edge for its leave-one-out error to count.
    is_inner: np.ndarray
    # For each patch: its number of rows, its weight in a score, and whether it is as dense as the
    # data.
    sizes: Integers
    weights: Floats
    is_finest: np.ndarray

    def usual_factor(self) -> float:
        """Return the median factor of the smoothing, which weights and merged repeats set."""
        factors = self.smoothing[self.smoothing > 0]
        return float(np.median(factors)) if len(factors) else 1.0


class Scatter(NamedTuple):
    """The scatter of repeated measurements about their means: the best evidence of the noise."""

    freedom: int = 0
    # For each column, the sum of the squares, each over its row's factor of the smoothing.
    squares: Floats | float = 0.0


class Score(NamedTuple):
    """A candidate's score. Both criteria are logarithms of a variance, and less is better."""

    likelihood: float
    loo: float
    # For each column, an estimate of the norm of the whole fit's coefficients.
    coefficient_norms: Floats
    singular_share: float


def likelihood_of(scheme: Scheme, patches: Patches, factor: float) -> tuple[float, float]:
    """Return a ``Score``'s likelihood and its singular share alone, in half the time."""
    facts, sums = _sums_of(scheme, patches, factor, 1)
    freedom, log_determinant, _ = (patches.weights @ facts).tolist()
    energies = [max(each, 1e-300) for each in (patches.weights @ sums[:, 0]).tolist()]
    likelihood = log_determinant / (freedom or math.nan) + fmean(map(math.log, energies))
    singular = fmean(facts[patches.is_finest, 2].tolist())
    return likelihood if math.isfinite(likelihood) else math.inf, singular


def _sums_of(scheme: Scheme, patches: Patches, factor: float, kinds: int) -> tuple[Floats, Floats]:
    count, columns = len(patches.sizes), patches.values.shape[1]
    facts, sums = np.zeros((count, 3)), np.zeros((count, kinds, columns))
    kernel = scheme.profile.packed, scheme.axes, scheme.exponents
    rows = patches.points, patches.values, factor * patches.smoothing, patches.is_inner
    edges = np.concatenate([[0], patches.sizes.cumsum()])

    def fill(own: slice) -> None:
        _score_patches(*kernel, *rows, edges[own.start : own.stop + 1], facts[own], sums[own])

    in_parts(fill, count, _PATCHES_FOR_A_THREAD)
    return facts, sums


def score(scheme: Scheme, patches: Patches, factor: float, scatter: Scatter) -> Score:
    """Score a kernel with the smoothing times ``factor``, at each column's best variance."""
    facts, sums = _sums_of(scheme, patches, factor, 3)
    freedom, log_determinant = patches.weights @ facts[:, :2]
    finest = patches.weights * patches.is_finest
    with np.errstate(all="ignore"):
        energies = patches.weights @ sums[:, 0]
        if scatter.freedom:
            energies = energies + scatter.squares / np.float64(factor)
            log_determinant += scatter.freedom * np.log(factor)
            freedom += scatter.freedom
        energies = np.log(np.maximum(energies, 1e-300))
        errors = np.log(np.maximum(finest @ sums[:, 1], 1e-300))
        likelihood = float(log_determinant / freedom + energies.mean())
        norms = np.sqrt(finest @ sums[:, 2])
    figures = (x if math.isfinite(x) else math.inf for x in (likelihood, float(errors.mean())))
    return Score(next(figures), next(figures), norms, float(facts[patches.is_finest, 2].mean()))


@compiled
def _score_patches(
    profile: Floats,
    axes: Floats,
    exponents: Integers,
    points: Floats,
    values: Floats,
    smoothing: Floats,
    is_inner: np.ndarray,
    edges: Integers,
    facts: Floats,
    sums: Floats,
) -> None:
    """Fill in each patch's ``facts`` and ``sums``.

    The facts are its degrees of freedom, its log determinant, and whether it is singular. The sums
    are of the squares of its innovations and, if there is room, of its leave-one-out errors and
    its coefficients.
    """
    widest = padded(longest_run(edges), NARROW)
    entries = aligned_zeros(1, widest * widest + WIDE)[0]
    coordinates, lagrange = (
        aligned_zeros(points.shape[1], widest),
        aligned_zeros(len(exponents), widest),
    )
    contrasts, noise = aligned_zeros(widest, NARROW), np.empty(widest)
    for patch in range(len(facts)):
        stencil = np.arange(edges[patch], edges[patch + 1]).astype(np.uint32)
        size, width = len(stencil), padded(len(stencil), NARROW)
        pivots = eliminate_polynomials(points, stencil, size, 0, -1, axes, exponents, lagrange)
        fill_kernel_matrix(profile, points, smoothing, stencil, coordinates, entries, width)
        matrix = entries[: size * width].reshape(size, width)
        reduce_to_differences(matrix, lagrange, pivots, noise)
        facts[patch, 0], facts[patch, 2] = size - pivots, factorise(matrix, pivots, noise)
        for j in range(pivots, size):
            facts[patch, 1] += 2 * math.log(matrix[j, j])
        if sums.shape[1] == 1:
            for column in range(values.shape[1]):
                for j in range(width):
                    noise[j] = values[stencil[j], column] if j < size else 0.0
                sums[patch, 0, column] = _energy(matrix, lagrange, pivots, noise)
            continue
        coefficients, diagonal = np.zeros((values.shape[1], size)), np.zeros(size)
        for first in range(pivots, size, NARROW):
            stop = min(first + NARROW, size)
            unit_contrasts(matrix, pivots, first, contrasts)
            balance_pivots(lagrange, pivots, stop, contrasts)
            for j in range(stop):
                diagonal[j] += total(
                    load_narrow(contrasts, (j, 0)) * load_narrow(contrasts, (j, 0))
                )
            for column in range(values.shape[1]):
                innovations = full_narrow(0.0)
                for j in range(stop):
                    innovations += values[stencil[j], column] * load_narrow(contrasts, (j, 0))
                sums[patch, 0, column] += total(innovations * innovations)
                for j in range(stop):
                    coefficients[column, j] += total(innovations * load_narrow(contrasts, (j, 0)))
        for column in range(values.shape[1]):
            for j in range(size):
                if is_inner[stencil[j]] and diagonal[j] > 0:
                    sums[patch, 1, column] += (coefficients[column, j] / diagonal[j]) ** 2
                sums[patch, 2, column] += coefficients[column, j] ** 2


@inlined
def _energy(factor: Floats, lagrange: Floats, pivots: int, values: Floats) -> float:
    """Sum the squared innovations, by forward substitution. The values are overwritten."""
    size, width = factor.shape
    for s in range(pivots):
        for j in range(pivots, size):
            values[j] -= lagrange[s, j] * values[s]
    energy = 0.0
    for i in range(pivots, size):
        innovation = values[i] / factor[i, i]
        energy += innovation * innovation
        for j in range(i - i % NARROW, width, NARROW):
            store(values, j, load_narrow(values, j) - innovation * load_narrow(factor, (i, j)))
    return energy


twin_of(_score_patches)(score_patches_plainly)
