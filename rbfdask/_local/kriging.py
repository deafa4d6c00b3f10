"""The local solve at targets: the interpolant on a stencil, and its power function.

The power function is taken from the weights that were found, by Schaback's formula (15). That
holds for any weights that are exact on the polynomials, so rounding in the factorisation can
make it larger but never wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Booleans, Floats, Integers
from rbfdask._base.threads import in_parts
from rbfdask._geometry.centres import HeldCentres
from rbfdask._jit import twins
from rbfdask._jit.compiler import compiled, inlined, twin_of
from rbfdask._jit.simd import (
    NARROW,
    WIDE,
    aligned_zeros,
    full_narrow,
    load_narrow,
    maximum,
    padded,
    store,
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
from rbfdask._local.surroundings import Stencils
from rbfdask._local.twins import solve_at_plainly
from rbfdask.kernels._composite import AnyProfile

_STENCILS_FOR_A_THREAD = 256


class Scheme(NamedTuple):
    """A kernel, and the monomials along some unit axes that its interpolant reproduces."""

    profile: AnyProfile
    axes: Floats
    exponents: Integers


class LocalResult(NamedTuple):
    values: Floats
    # Infinite where the stencil does not determine the polynomial at the target.
    power_squares: Floats
    # Whether a polynomial, or a point that rounding had swallowed, was left out.
    is_degenerate: Booleans


def solve_at(
    scheme: Scheme,
    centres: HeldCentres,
    stencils: Stencils,
    targets: Floats,
    target_edges: Integers,
    space: AnyProfile | None = None,
) -> LocalResult:
    """Krige at the targets. Stencil g serves ``targets[target_edges[g]:target_edges[g + 1]]``.

    The centres' coefficients are interpolated as values. The power function is that on ``space``,
    and is left out without one.
    """
    count = len(targets)
    out = LocalResult(
        np.zeros((count, centres.coefficients.shape[1])),
        np.zeros(count),
        np.zeros(count, dtype=bool),
    )
    profile = scheme.profile.packed
    other = np.empty(0) if space in (None, scheme.profile) else space.packed  # type: ignore[union-attr]
    kernels = profile, other, space is not None, scheme.axes, scheme.exponents

    def solve(groups: slice) -> None:
        ends = slice(groups.start, groups.stop + 1)
        own = stencils.edges[ends], stencils.distant[groups], stencils.rows
        _solve_at(*kernels, *centres, *own, targets, target_edges[ends], *out)

    if count:  # The twin takes all the stencils at once.
        groups = len(stencils.distant)
        in_parts(solve, groups, groups if twins.is_on() else _STENCILS_FOR_A_THREAD)
    return out


@compiled
def _solve_at(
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
) -> None:
    most = longest_run(edges)
    at_once = padded(most // 4 + 1, NARROW)
    widest = padded(most + at_once, NARROW)
    entries = aligned_zeros(1, widest * widest + WIDE)[0]
    plain = aligned_zeros(1, widest * widest + WIDE)[0]
    coordinates, lagrange = (
        aligned_zeros(points.shape[1], widest),
        aligned_zeros(len(exponents), widest),
    )
    contrasts, sizes = aligned_zeros(widest, NARROW), aligned_zeros(widest, NARROW)
    places, diagonal = np.empty((widest, points.shape[1])), np.empty(widest)
    order, noise, lanes = np.empty(widest, dtype=np.uint32), np.empty(widest), np.empty(NARROW)
    for group in range(len(distant)):
        own = rows[edges[group] : edges[group + 1]]
        earlier = len(own)
        for j in range(earlier):
            diagonal[j] = smoothing[own[j]]
            for axis in range(points.shape[1]):
                places[j, axis] = points[own[j], axis]
        for first in range(target_edges[group], target_edges[group + 1], at_once):
            size = earlier + min(at_once, target_edges[group + 1] - first)
            stencil, width = order[:size], padded(size, NARROW)
            for j in range(size):
                stencil[j] = j
            for j in range(earlier, size):
                diagonal[j] = 0.0
                for axis in range(points.shape[1]):
                    places[j, axis] = targets[first + j - earlier, axis]
            pivots = eliminate_polynomials(
                places, stencil, earlier, distant[group], -1, axes, exponents, lagrange
            )
            fill_kernel_matrix(profile, places, diagonal, stencil, coordinates, entries, width)
            if len(space):
                fill_kernel_matrix(space, places, diagonal, stencil, coordinates, plain, width)
            elif with_power:
                for j in range(size * width):
                    plain[j] = entries[j]
            matrix = entries[: size * width].reshape(size, width)
            is_lost = _factorise_for_targets(matrix, lagrange, pivots, earlier, noise)

            for member in range(earlier, size, NARROW):
                stop, target = min(member + NARROW, size), first + member - earlier
                unit_contrasts(matrix, pivots, member, contrasts)
                balance_pivots(lagrange, pivots, size, contrasts)
                for column in range(values.shape[1]):
                    sums = full_narrow(0.0)
                    for j in range(earlier):
                        sums -= values[own[stencil[j]], column] * load_narrow(contrasts, (j, 0))
                    store(lanes, 0, sums)
                    for lane in range(stop - member):
                        out[target + lane, column] = lanes[lane]
                if with_power:
                    _power_squares(plain, width, stop, contrasts, sizes, lanes)
                for lane in range(stop - member):
                    power_squares[target + lane] = lanes[lane] if with_power else 0.0
                    is_degenerate[target + lane] = is_lost or pivots < len(exponents)
                    for term in range(pivots, len(exponents)):
                        if abs(lagrange[term, member + lane]) > 1e-6:
                            power_squares[target + lane] = math.inf


twin_of(_solve_at)(solve_at_plainly)


@compiled
def _factorise_for_targets(
    matrix: Floats, lagrange: Floats, pivots: int, earlier: int, noise: Floats
) -> bool:
    """Factorise with the identity as the targets' block, so that no target depends on another."""
    reduce_to_differences(matrix, lagrange, pivots, noise)
    is_lost = factorise(matrix[:earlier], pivots, noise)
    for target in range(earlier, len(matrix)):
        matrix[target] = 0.0
        matrix[target, target] = 1.0
    return is_lost


@inlined
def _power_squares(
    matrix: Floats, width: int, size: int, weights: Floats, sizes: Floats, out: Floats
) -> None:
    """Compute each lane's quadratic form, plus its rounding so that it stays an upper bound."""
    form, bound = full_narrow(0.0), full_narrow(0.0)
    for i in range(size):
        weight = load_narrow(weights, (i, 0))
        magnitude = maximum(weight, 0.0 - weight)
        store(sizes, (i, 0), magnitude)
        row, row_bound = matrix[i * width + i] / 2 * weight, abs(matrix[i * width + i]) * magnitude
        for j in range(np.uint64(i)):
            entry = matrix[j * np.uint64(width) + np.uint64(i)]
            row += entry * load_narrow(weights, (j, 0))
            row_bound += abs(entry) * load_narrow(sizes, (j, 0))
        form += weight * row
        bound += magnitude * row_bound
    store(out, 0, 2.0 * form + 4 * EPSILON * bound)
