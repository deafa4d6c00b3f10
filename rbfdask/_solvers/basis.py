"""The basis of local kernel B-splines: a sparse B with P'B = 0 and B'AB close to I.

This is equation (5) of Bozzini, Lenarduzzi and Schaback with a sparse B, or Vecchia's inverse
Cholesky factor. The members of a group share a stencil, and so one factorisation.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.compiler import compiled
from rbfdask._base.simd import (
    NARROW,
    WIDE,
    aligned_zeros,
    full_narrow,
    load_narrow,
    padded,
    store,
    total,
)
from rbfdask._geometry.ordering import ANCHOR_RANK
from rbfdask._solvers.local import (
    eliminate_polynomials,
    factorise,
    fill_kernel_matrix,
    reduce_to_differences,
    unit_splines,
)
from rbfdask._solvers.stencils import Stencils, find_stencils
from rbfdask._solvers.system import System


class BasisQuality(NamedTuple):
    """Totals, which add up over the parts of a basis."""

    stencils: int
    # Those in which rounding swallowed a pivot.
    singular_stencils: int
    weight_squares: float


class Basis(NamedTuple):
    """Some columns of B. ``weights`` holds a dense (members, stencil) block for each group."""

    stencils: Stencils
    weights: Floats

    def precondition(self, residual: Floats) -> tuple[Floats, Floats]:
        """B B' residual, and the squared length of each column of B' residual."""
        out, energy = np.zeros_like(residual), np.zeros(residual.shape[1])
        _apply(*self.stencils, self.weights, residual, out, energy)
        return out, energy


def build_basis(
    system: System, points: Floats, ranks: Integers, smoothing: Floats, first: int, last: int
) -> tuple[Basis, BasisQuality]:
    """The columns of the groups whose first member lies from ``first`` up to ``last``."""
    anchoring, real = system.anchoring, len(points)
    virtual = len(anchoring.virtual_points)
    points = np.vstack([points, anchoring.virtual_points])
    ranks = np.append(ranks, np.full(virtual, ANCHOR_RANK))
    diagonal = np.append(smoothing, np.zeros(virtual))
    stencils = find_stencils(points, ranks, system.neighbours, first, last)
    # The spare vector lets the last spline be read in whole vectors like the others.
    weights = np.zeros(int(np.diff(stencils.edges) @ stencils.members) + NARROW)
    singular = 0
    if len(stencils.members):
        polynomials = anchoring.pivots, anchoring.axes, anchoring.exponents
        singular = _solve_groups(
            system.profile.packed, points, real, diagonal, *polynomials, *stencils, weights
        )
    quality = BasisQuality(len(stencils.members), singular, float(weights @ weights))
    return Basis(stencils, weights), quality


@compiled
def _solve_groups(
    profile: Floats,
    points: Floats,
    real: int,
    smoothing: Floats,
    pivots: int,
    axes: Floats,
    exponents: Integers,
    edges: Integers,
    members: Integers,
    indices: Integers,
    weights: Floats,
) -> int:
    widest = padded((edges[1:] - edges[:-1]).max(), NARROW)
    entries = aligned_zeros(1, widest * widest + WIDE)[0]
    coordinates = aligned_zeros(points.shape[1], widest)
    lagrange = aligned_zeros(len(exponents), widest)
    noise, splines = np.empty(widest), aligned_zeros(widest, NARROW)
    position = singular = 0
    for group in range(len(members)):
        stencil = indices[edges[group] : edges[group + 1]]
        size = len(stencil)
        earlier, width = size - members[group], padded(size, NARROW)
        if pivots:
            eliminate_polynomials(points, stencil, earlier, pivots, axes, exponents, lagrange)
        fill_kernel_matrix(profile, points, smoothing, stencil, coordinates, entries, width)
        matrix = entries[: size * width].reshape(size, width)
        reduce_to_differences(matrix, lagrange, pivots, noise)
        singular += factorise(matrix, pivots, noise)
        for first in range(earlier, size, NARROW):
            unit_splines(matrix, lagrange, pivots, first, splines)
            for lane in range(min(NARROW, size - first)):
                for j in range(size):
                    weights[position + j] = splines[j, lane] if stencil[j] < real else 0.0
                position += size
        for j in range(earlier):
            if stencil[j] >= real:  # a virtual anchor has no row; with no weight, any will do
                stencil[j] = stencil[size - 1]
    return singular


@compiled
def _apply(
    edges: Integers,
    members: Integers,
    indices: Integers,
    weights: Floats,
    residual: Floats,
    out: Floats,
    energy: Floats,
) -> None:
    widest = 0
    for group in range(len(members)):
        widest = max(widest, edges[group + 1] - edges[group])
    gathered = aligned_zeros(1, widest + NARROW)[0]
    combined = aligned_zeros(1, widest + NARROW)[0]
    position = 0
    for group in range(len(members)):
        first, size = edges[group], edges[group + 1] - edges[group]
        for column in range(residual.shape[1]):
            for j in range(size):
                gathered[j] = residual[indices[first + j], column]
            # A spline's last vector runs into the next spline, whose entries meet these zeros.
            store(gathered, size, full_narrow(0.0))
            combined[: size + NARROW] = 0.0
            for spline in range(position, position + members[group] * size, size):
                products = full_narrow(0.0)
                for j in range(0, size, NARROW):
                    products += load_narrow(weights, spline + j) * load_narrow(gathered, j)
                coordinate = total(products)
                energy[column] += coordinate * coordinate
                for j in range(0, size, NARROW):
                    update = coordinate * load_narrow(weights, spline + j)
                    store(combined, j, load_narrow(combined, j) + update)
            for j in range(size):
                out[indices[first + j], column] += combined[j]
        position += members[group] * size
