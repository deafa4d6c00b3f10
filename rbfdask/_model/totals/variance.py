"""The variance of the error in weighted sums of a model's values.

The model estimates a sum with weights w on nodes by one with weights λ on its centres. With μ for
w and -λ together, the variance is μ'Kμ + λ'Dλ for the smoothing D, and the model's λ makes that
least. All the centres take part if they are few. Otherwise those within and around the nodes do,
and sparser ones beyond, which can only raise the variance.
"""

import math
from functools import partial

import numpy as np

from rbfdask._base.arrays import Floats, Integers, column_dots, column_norms
from rbfdask._fmm.field import Field
from rbfdask._fmm.summary import Summary, summarise
from rbfdask._geometry.centres import HeldCentres, read_run
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.polynomials import made_orthonormal
from rbfdask._geometry.runs import OneRun
from rbfdask._local.dense import DenseSystem
from rbfdask._local.surroundings import RUN, Stencils, Surroundings
from rbfdask._model.resolving import runs_for_tiles, solve_again
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.sharing import TARGETS_PER_TILE, each_run_of
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._solvers.tiled import energies_of
from rbfdask.kernels._variation import variation

# Sums of up to so many nodes share a system, of about so many centres.
_FEW_NODES, _SHARED_CENTRES = 256, 400
_SUMS_AT_ONCE, _NODES_AT_ONCE = 1 << 13, 1 << 11
# One node in so many seeks its neighbours, since there are several nodes to a centre.
_NODES_PER_PROBE = 16
# With more nodes, all the centres that are loaded around them take part.
_MOST_PROBED_NODES = 30_000
# So many distant centres join each system, and stand for the rest in finding the polynomial.
_DISTANT = 128
_MOST_DENSE_CENTRES = 2_100
# The solver's tolerance. The variance errs by its square, times the first guess's excess.
_TOL = 1e-5
# The fast sum follows the kernel to this share of its variation between nodes and centres.
_SUM_SHARE = 1e-4


def variances_of_sums(runtime: Runtime, surface: Surface, nodes: Floats, weights: Floats) -> Floats:
    """Return (sums, columns), for nodes (sums, q, d) in the frame and weights (sums, q, columns).

    The values' variance is taken to be the kernel's own in the frame.
    """
    variances = np.empty((len(nodes), weights.shape[2]))
    step = _SUMS_AT_ONCE if nodes.shape[1] <= _FEW_NODES else 1
    order = sort_along_curve(nodes.mean(axis=1))[0]
    for own in np.split(order, range(step, len(order), step)):
        variances[own] = _of_neighbouring_sums(runtime, surface, nodes[own], weights[own])
    return np.maximum(variances, 0.0)


def _of_neighbouring_sums(
    runtime: Runtime, surface: Surface, nodes: Floats, weights: Floats
) -> Floats:
    power, count = surface.power_function(), surface.centres.count

    def within(centres: HeldCentres, part: slice) -> Floats:
        if nodes.shape[1] <= _FEW_NODES:
            return _of_small_sums(_dense_system(surface, centres), nodes[part], weights[part])
        return _of_large_sum(runtime, surface, centres, nodes[0], weights[0])[None]

    if power.is_exact:
        return within(read_run(surface.centres, range(count)), slice(None))
    each = -(-nodes.shape[1] // _NODES_PER_PROBE)
    probes = nodes[:, np.random.default_rng(0).choice(nodes.shape[1], each, replace=False)]
    probes = probes.reshape(-1, nodes.shape[2])
    near = power.skeleton.rows_near(probes[sort_along_curve(probes)[0]], count)
    around = Surroundings(surface.centres, power.skeleton, near)
    if nodes.shape[1] > _MOST_PROBED_NODES:
        return within(around.centres, slice(None))
    stencils = around.stencils(probes, min(2 * power.neighbours, RUN))
    distant = np.linspace(0, around.centres.count - 1, _DISTANT).astype(np.int64)

    def between(start: int, stop: int) -> Floats:
        rows = _rows_of(stencils, each * start, each * stop)
        if len(rows) > max(_SHARED_CENTRES, 4 * power.neighbours) and stop - start > 1:
            middle = (start + stop) // 2
            return np.vstack([between(start, middle), between(middle, stop)])
        return within(around.centres.take(np.union1d(rows, distant)), slice(start, stop))

    return between(0, len(nodes))


def _rows_of(stencils: Stencils, start: int, stop: int) -> Integers:
    return np.flatnonzero(np.bincount(stencils.rows[stencils.edges[start] : stencils.edges[stop]]))


def _dense_system(surface: Surface, centres: HeldCentres) -> DenseSystem:
    if (power := surface.power_function()).is_exact:  # It holds the system of all the centres.
        return power.dense
    polynomials, _ = made_orthonormal(OneRun(centres.points), surface.record.polynomials)
    return DenseSystem(surface.profile, centres.points, centres.smoothing, polynomials)


def _of_small_sums(dense: DenseSystem, nodes: Floats, weights: Floats) -> Floats:
    step = _NODES_AT_ONCE // nodes.shape[1]
    parts = (slice(start, start + step) for start in range(0, len(nodes), step))
    return np.vstack([dense.variances_of_sums(nodes[part], weights[part]) for part in parts])


def _of_large_sum(
    runtime: Runtime, surface: Surface, centres: HeldCentres, nodes: Floats, weights: Floats
) -> Floats:
    """Guess λ, and then solve for what the guess leaves.

    In w'Kw less k'A⁻¹k, a large region's variance would be lost in rounding. The guess gives each
    node's weight to its nearest centre, which cancels nearly all of both terms beforehand.
    """
    points, smoothing = centres.points, centres.smoothing[:, None]
    gaps, nearest = search_tree(points).query(nodes)
    guess = np.zeros((len(points), weights.shape[1]))
    np.add.at(guess, nearest, weights)
    polynomials, _ = made_orthonormal(OneRun(points), surface.record.polynomials)
    terms = polynomials(points)
    guess += terms @ (polynomials(nodes).T @ weights - terms.T @ guess)

    signed, gap = np.vstack([-guess, weights]), float(np.median(gaps))
    sums = _kernel_sums(runtime, surface, np.vstack([points, nodes]), signed, gap)
    left = sums[: len(points)] - smoothing * guess
    of_guess = column_dots(signed, sums) + column_dots(guess, smoothing * guess)
    if len(points) > _MOST_DENSE_CENTRES:
        return of_guess - _energies(runtime, surface, centres, left)
    return of_guess - column_dots(left, _dense_system(surface, centres).solve(left)[0])


def _kernel_sums(
    runtime: Runtime, surface: Surface, places: Floats, weights: Floats, gap: float
) -> Floats:
    """Sum the kernel over the places, at each of them. They may lie beyond the frame's cube."""
    kernel, unit = surface.record.kernel, surface.record.frame.unit
    low, high = bounding_box(places)
    scale = math.ldexp(1.0, max(math.frexp(float((high - low).max()))[1], 0))
    order = sort_along_curve(places := (places - low) / scale)[0]
    centres = HeldCentres(places[order], weights[order], np.zeros(len(order)))
    profile = kernel._profile(places.shape[1], scale * unit)
    accuracy = _SUM_SHARE * float(variation(profile, np.array((gap / scale) ** 2)))
    given = each_run_of(centres, None), profile, column_norms(weights), accuracy
    field = Field(profile, centres, weights.shape[1], partial(summarise, *given))
    out = np.empty_like(weights)
    if len(order) <= TARGETS_PER_TILE:
        out[order] = field(centres.points)[:, :, 0]
    else:
        field = field._replace(summary=partial(_as_it_is, field.summary()))
        parts = PerTile(np.array_split(centres.points, -(-len(order) // TARGETS_PER_TILE)))
        sums = runtime.gather(runtime.map_tiles(Field.__call__, runtime.put(field), parts))
        out[order] = np.vstack(sums)[:, :, 0]
    return out * (kernel._amplitude(scale * unit) / kernel._amplitude(unit))


def _as_it_is(summary: Summary) -> Summary:
    return summary


def _energies(runtime: Runtime, surface: Surface, centres: HeldCentres, values: Floats) -> Floats:
    """Return each column's dot product with its coefficients."""
    runs = runs_for_tiles(centres.count, runtime.resources)
    held = centres._replace(coefficients=values)
    tiles = runtime.put_tiles([Tile(run.start, *read_run(held, run)) for run in runs])
    tiling = Tiling(runtime, tiles, np.array([0, *(run.stop for run in runs)]))
    found = solve_again(surface.record, tiling, values.shape[1], lambda _: _TOL)
    return energies_of(runtime, found.tiles, found.solution)
