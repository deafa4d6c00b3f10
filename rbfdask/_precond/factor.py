"""The sparse factor B of the preconditioner, with P'B = 0 and B'AB close to I.

Its columns are contrasts of nearby points. It is Vecchia's inverse Cholesky factor, and equation
(5) of Bozzini, Lenarduzzi and Schaback with a sparse B. The members of a group, about ten points,
share a stencil and so one factorisation.

B is most of a fit's memory, and need not be exact, so its weights are rounded to single precision.
The pivots' are then set in double precision, which keeps P'B = 0.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import (
    NARROW,
    WIDE,
    Vector,
    aligned_zeros,
    full_narrow,
    load_narrow,
    padded,
    prefetch,
    round_to_single,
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
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._precond.ordering import ANCHOR_RANK
from rbfdask._precond.slopes import add_slope, slope_variance
from rbfdask._precond.stencils import Stencils, find_stencils, neighbours_for
from rbfdask._system import System
from rbfdask.kernels._composite import AnyProfile

# A contrast of unit energy stays in double precision if rounding would add more energy than this.
_ROUNDING_ENERGY = 1e-7
# With more value columns than this, it is quicker to give each column a lane of the vectors.
_FEW_COLUMNS = 2
# Weights are prefetched this far ahead, while rows are gathered and scattered and memory is idle.
_AHEAD = 2048


class FactorQuality(NamedTuple):
    """Statistics of a factor, which add up over its parts."""

    stencils: int
    # The number of stencils in which a pivot was lost to rounding.
    singular_stencils: int
    weight_squares: float


class SparseFactor(NamedTuple):
    """Some columns of B: for each group, a dense (members, stencil) block.

    The first ``precise`` weights of each of a group's contrasts are in ``doubles``, the rest in
    ``singles``. Both end in a spare vector, so that all contrasts can be read in whole vectors.
    """

    stencils: Stencils
    precise: Integers
    doubles: Floats
    singles: np.ndarray

    def apply(self, residual: Floats) -> tuple[Floats, Floats]:
        """Return B B' residual, and the squared length of each column of B' residual."""
        residual = np.ascontiguousarray(residual)
        out, energy = np.zeros_like(residual), np.zeros(residual.shape[1])
        apply = _apply if residual.shape[1] <= _FEW_COLUMNS else _apply_in_lanes
        apply(*self.stencils, self.precise, self.doubles, self.singles, residual, out, energy)
        return out, energy


def build_factor(
    system: System, points: Floats, ranks: Integers, smoothing: Floats, first: int, last: int
) -> tuple[SparseFactor, FactorQuality]:
    """Build B's columns for the groups whose first member is in rows ``first`` to ``last``."""
    virtual = anchoring_of(system).virtual_points
    points = np.vstack([points, virtual])
    ranks = np.append(ranks, np.full(len(virtual), ANCHOR_RANK))
    stencils = find_stencils(points, ranks, neighbours_for(system), first, last)
    return factor_on_stencils(system, points, smoothing, stencils, slope_variance(system))


def factor_on_stencils(
    system: System, points: Floats, smoothing: Floats, stencils: Stencils, slope: float = 0.0
) -> tuple[SparseFactor, FactorQuality]:
    """Build a factor on these stencils. ``slope`` is the ``slope_variance`` to add."""
    anchoring = anchoring_of(system)
    polynomials = anchoring.pivots, np.ascontiguousarray(anchoring.axes), anchoring.exponents
    return factor_with_polynomials(system.profile, polynomials, points, smoothing, stencils, slope)


def factor_with_polynomials(
    profile: AnyProfile,
    polynomials: tuple[int, Floats, Integers],
    points: Floats,
    smoothing: Floats,
    stencils: Stencils,
    slope: float,
) -> tuple[SparseFactor, FactorQuality]:
    """Build a factor with these polynomials. Points past the end of ``smoothing`` are virtual."""
    diagonal = np.pad(smoothing, (0, len(points) - len(smoothing)))
    given = profile.packed, slope, points, len(smoothing), diagonal, *polynomials
    return solved_factor(stencils, partial(_solve_groups, *given))


def solved_factor(
    stencils: Stencils, solve_groups: Callable[..., tuple[int, float]]
) -> tuple[SparseFactor, FactorQuality]:
    # Each array has room for all the weights. Pages that are never written take no memory.
    room = int(np.diff(stencils.edges) @ stencils.members) + NARROW
    doubles, singles = np.zeros(room), np.zeros(room, dtype=np.float32)
    precise = np.zeros(len(stencils.members), dtype=np.int64)
    singular, squares = 0, 0.0
    if len(precise):
        singular, squares = solve_groups(*stencils, precise, doubles, singles)
    used = int(precise @ stencils.members)
    doubles.resize(used + NARROW, refcheck=False)
    singles.resize(room - used, refcheck=False)
    return SparseFactor(stencils, precise, doubles, singles), FactorQuality(
        len(precise), singular, squares
    )


@compiled
def _solve_groups(
    profile: Floats,
    slope: float,
    points: Floats,
    real: int,
    smoothing: Floats,
    pivots: int,
    axes: Floats,
    exponents: Integers,
    edges: Integers,
    members: Integers,
    indices: Integers,
    precise: Integers,
    doubles: Floats,
    singles: np.ndarray,
) -> tuple[int, float]:
    widest = padded(longest_run(edges), NARROW)
    entries = aligned_zeros(1, widest * widest + WIDE)[0]
    coordinates = aligned_zeros(points.shape[1], widest)
    lagrange = aligned_zeros(len(exponents), widest)
    contrasts = contrast_buffers(members, widest)
    used, singular, squares = np.zeros(2, dtype=np.int64), 0, 0.0
    for group in range(len(members)):
        stencil = indices[edges[group] : edges[group + 1]]
        size = len(stencil)
        earlier, width = size - members[group], padded(size, NARROW)
        anchor = stencil[0]
        if pivots:
            eliminate_polynomials(
                points, stencil, earlier, pivots, pivots, axes, exponents, lagrange
            )
        fill_kernel_matrix(profile, points, smoothing, stencil, coordinates, entries, width)
        matrix = entries[: size * width].reshape(size, width)
        if slope:
            place = 0
            while stencil[place] != anchor:  # Choosing the pivots has moved the anchor.
                place += 1
            add_slope(slope, coordinates, earlier, place, matrix)
        precise[group], is_singular, own = store_contrasts(
            matrix, lagrange, pivots, stencil, earlier, real, contrasts, doubles, singles, used
        )
        singular, squares = singular + is_singular, squares + own
    return singular, squares


@compiled
def contrast_buffers(members: Integers, widest: int) -> Floats:
    batches = padded(max(members), NARROW) // NARROW
    return aligned_zeros(batches * widest, NARROW).reshape(batches, widest, NARROW)


@compiled
def store_contrasts(
    matrix: Floats,
    lagrange: Floats,
    pivots: int,
    stencil: Integers,
    earlier: int,
    real: int,
    contrasts: Floats,
    doubles: Floats,
    singles: np.ndarray,
    used: Integers,
) -> tuple[int, bool, float]:
    """Solve one stencil's system, and append its members' weights after those ``used``.

    Return how many weights of each contrast are in double precision, whether the system was
    singular, and the sum of the weights' squares.
    """
    size, members = len(stencil), len(stencil) - earlier
    noise, energies = np.empty(size), np.empty(size)
    reduce_to_differences(matrix, lagrange, pivots, noise)
    for j in range(pivots, size):
        energies[j] = abs(matrix[j, j]) + noise[j]
    is_singular = factorise(matrix, pivots, noise)

    batches, precise, squares = padded(members, NARROW) // NARROW, pivots, 0.0
    for batch in range(batches):
        unit_contrasts(matrix, pivots, earlier + batch * NARROW, contrasts[batch])
        if not _rounding_energy(contrasts[batch], energies, pivots, size) <= _ROUNDING_ENERGY:
            precise = size
    double, single = used[0], used[1]
    for batch in range(batches):
        weights = contrasts[batch]
        for j in range(precise, size):
            store(weights, (j, 0), round_to_single(load_narrow(weights, (j, 0))))
        balance_pivots(lagrange, pivots, size, weights)
        by_lane = full_narrow(0.0)
        for j in range(np.uint64(size)):
            if stencil[j] >= real:
                store(weights, (j, 0), full_narrow(0.0))
            by_lane += load_narrow(weights, (j, 0)) * load_narrow(weights, (j, 0))
        squares += total(by_lane)
        for lane in range(np.uint64(min(NARROW, members - batch * NARROW))):
            for j in range(np.uint64(precise)):
                doubles[np.uint64(double) + j] = weights[j, lane]
            for j in range(np.uint64(size - precise)):
                singles[np.uint64(single) + j] = weights[np.uint64(precise) + j, lane]
            double, single = double + precise, single + size - precise
    used[0], used[1] = double, single
    for j in range(earlier):
        # A virtual anchor has no row. Its weight is zero, so any row can stand in.
        if stencil[j] >= real:
            stencil[j] = stencil[size - 1]
    return precise, is_singular, squares


@inlined
def _rounding_energy(contrasts: Floats, energies: Floats, pivots: int, size: int) -> float:
    energy = full_narrow(0.0)
    for j in range(pivots, size):
        error = load_narrow(contrasts, (j, 0)) - round_to_single(load_narrow(contrasts, (j, 0)))
        energy += energies[j] * error * error
    return total(energy)


@compiled
def _apply(
    edges: Integers,
    members: Integers,
    indices: Integers,
    precise: Integers,
    doubles: Floats,
    singles: np.ndarray,
    residual: Floats,
    out: Floats,
    energy: Floats,
) -> None:
    widest = longest_run(edges)
    buffer, coordinates = aligned_zeros(1, widest + 3 * NARROW)[0], np.empty(widest)
    double = single = 0
    for group in range(len(members)):
        first, count = np.uint64(edges[group]), members[group]
        head = precise[group]
        tail = edges[group + 1] - edges[group] - head
        # In the buffer the tail starts on a vector of its own. A contrast's last vectors run into
        # the next contrast, whose entries meet zeros.
        second, later = padded(head, NARROW), first + np.uint64(head)
        for column in range(np.uint64(residual.shape[1])):
            store(buffer, max(second - NARROW, 0), full_narrow(0.0))
            store(buffer, second + tail // NARROW * NARROW, full_narrow(0.0))
            for j in range(np.uint64(head)):
                buffer[j] = residual[indices[first + j], column]
            for j in range(np.uint64(tail)):
                buffer[np.uint64(second) + j] = residual[indices[later + j], column]
                prefetch(singles, single + _AHEAD + np.int64(j) * count // 2)
            squares = 0.0
            for member in range(count):
                products = _products(doubles, double + member * head, head, buffer, 0)
                products += _products(singles, single + member * tail, tail, buffer, second)
                coordinates[member] = coordinate = total(products)
                squares += coordinate * coordinate
            energy[column] += squares
            _combine(doubles, double, head, coordinates, count, buffer, 0)
            _combine(singles, single, tail, coordinates, count, buffer, second)
            for j in range(np.uint64(head)):
                out[indices[first + j], column] += buffer[j]
            for j in range(np.uint64(tail)):
                out[indices[later + j], column] += buffer[np.uint64(second) + j]
                prefetch(singles, single + _AHEAD + (tail + np.int64(j)) * count // 2)
        double, single = double + count * head, single + count * tail


@compiled
def _apply_in_lanes(
    edges: Integers,
    members: Integers,
    indices: Integers,
    precise: Integers,
    doubles: Floats,
    singles: np.ndarray,
    residual: Floats,
    out: Floats,
    energy: Floats,
) -> None:
    """Do as ``_apply`` does, with one column in each lane and four contrasts at a time."""
    columns, widest = residual.shape[1], longest_run(edges)
    gathered, combined = aligned_zeros(widest, NARROW), aligned_zeros(widest, NARROW)
    contrasts, squares = (
        aligned_zeros(4, widest + NARROW),
        aligned_zeros(1, padded(columns, NARROW))[0],
    )
    double = single = 0
    for group in range(len(members)):
        first, size = edges[group], edges[group + 1] - edges[group]
        head, tail = precise[group], size - precise[group]
        for start in range(0, columns, NARROW):
            lanes = min(NARROW, columns - start)
            for j in range(size):
                row = indices[first + j]
                store(combined, (j, 0), full_narrow(0.0))
                if lanes == NARROW:
                    store(gathered, (j, 0), load_narrow(residual, (row, start)))
                else:
                    for lane in range(lanes):
                        gathered[j, lane] = residual[row, start + lane]
            for member in range(0, members[group], 4):
                for k in range(4):
                    if member + k < members[group]:
                        _unpack(doubles, double + (member + k) * head, head, contrasts, k, 0)
                        _unpack(singles, single + (member + k) * tail, tail, contrasts, k, head)
                    else:
                        contrasts[k] = 0.0
                a = b = c = d = full_narrow(0.0)
                ahead = single + member * tail + _AHEAD
                for j in range(size):
                    prefetch(singles, ahead + 4 * j)
                    own = load_narrow(gathered, (j, 0))
                    a, b = a + contrasts[0, j] * own, b + contrasts[1, j] * own
                    c, d = c + contrasts[2, j] * own, d + contrasts[3, j] * own
                store(squares, start, load_narrow(squares, start) + a * a + b * b + c * c + d * d)
                for j in range(size):
                    own = load_narrow(combined, (j, 0)) + contrasts[0, j] * a + contrasts[1, j] * b
                    store(combined, (j, 0), own + contrasts[2, j] * c + contrasts[3, j] * d)
            for j in range(size):
                row = indices[first + j]
                if lanes == NARROW:
                    store(
                        out,
                        (row, start),
                        load_narrow(out, (row, start)) + load_narrow(combined, (j, 0)),
                    )
                else:
                    for lane in range(lanes):
                        out[row, start + lane] += combined[j, lane]
        double, single = double + members[group] * head, single + members[group] * tail
    energy += squares[:columns]


@inlined
def _unpack(
    weights: np.ndarray, start: int, count: int, out: Floats, row: int, offset: int
) -> None:
    for j in range(0, count, NARROW):
        store(out, (row, offset + j), load_narrow(weights, start + j))


@inlined
def _products(weights: np.ndarray, start: int, count: int, buffer: Floats, offset: int) -> Vector:
    products = full_narrow(0.0)
    for j in range(0, count, NARROW):
        products += load_narrow(weights, start + j) * load_narrow(buffer, offset + j)
    return products


@inlined
def _combine(
    weights: np.ndarray,
    start: int,
    length: int,
    factors: Floats,
    count: int,
    buffer: Floats,
    offset: int,
) -> None:
    """Put the sum of ``count`` contrasts, times their ``factors``, in the buffer."""
    for j in range(0, length, NARROW):
        combined = full_narrow(0.0)
        for member in range(np.uint64(count)):
            combined += factors[member] * load_narrow(
                weights, start + np.int64(member) * length + j
            )
        store(buffer, offset + j, combined)
