"""The sparse factor with gradient data, whose rows are values and derivatives.

All values come first in the order, from coarse to fine, and then all gradients. Each gradient is
therefore conditioned on the values around it (Chen, Owhadi and Schäfer). It also needs the nearest
earlier gradients, however far away, because on a surface in space the values say nothing about the
normal slope. The anchors are all virtual, since the values alone may determine no polynomial.
"""

from functools import partial

import numpy as np

from rbfdask._base.arrays import Floats, Integers, indices_in
from rbfdask._fmm.hermite import fill_radial, terms_at, with_slopes
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import NARROW, WIDE, aligned_zeros, padded, store
from rbfdask._local.factorisation import choose_pivots, longest_run
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._precond.factor import (
    FactorQuality,
    SparseFactor,
    contrast_buffers,
    solved_factor,
    store_contrasts,
)
from rbfdask._precond.ordering import ANCHOR_RANK
from rbfdask._precond.stencils import Stencils, find_stencils
from rbfdask._system import System

# By dimension, how many of the nearest entries of either kind a stencil takes, and how many of the
# nearest gradients.
NEIGHBOURS = {1: (24, 8), 2: (32, 8), 3: (36, 20)}
_LATER_THAN_ANY_VALUE = 1 << 60


def build_hermite_factor(
    system: System, points: Floats, ranks: Integers, smoothing: Floats, first: int, last: int
) -> tuple[SparseFactor, FactorQuality]:
    """Build B's columns as ``build_factor`` does, for values and gradients.

    Row k of point i is row ``i * (1 + d) + k`` of the factor.
    """
    anchoring, width = anchoring_of(system), system.rows_per_point
    real, virtual = len(points), len(anchoring.virtual_points)
    # An entry is a point's value, or its whole gradient.
    owners, is_gradient = np.nonzero(~np.isnan(smoothing[:, :2]))
    # A tile must know the values near a gradient, so a group is cut where the tile's points end.
    parts = (owners >= first).astype(np.int64) + (owners >= last)
    later = _LATER_THAN_ANY_VALUE + 3 * ranks[owners] + parts
    order = np.append(np.where(is_gradient, later, ranks[owners]), np.full(virtual, ANCHOR_RANK))
    own = np.searchsorted(owners, [first, last])
    points, owners = (
        np.vstack([points, anchoring.virtual_points]),
        np.append(owners, real + np.arange(virtual)),
    )
    nearest, alike = NEIGHBOURS[system.dimension]
    stencils = find_stencils(points[owners], order, nearest, *own)
    if len(among := np.flatnonzero(is_gradient)):
        further = find_stencils(
            points[owners[among]], order[among], alike, *np.searchsorted(among, own)
        )
        stencils = _widened(stencils, further._replace(points=among[further.points]), order)
    edges, members, entries = stencils

    is_gradient = np.append(is_gradient, np.zeros(virtual, dtype=np.int64))[entries]
    starts, sizes = width * owners[entries] + is_gradient, np.where(is_gradient, width - 1, 1)
    row_edges = np.append(0, np.cumsum(sizes))
    rows = indices_in(starts, starts + sizes).astype(np.uint32)
    stencils = Stencils(row_edges[edges], members * sizes[edges[1:] - 1], rows)
    diagonal = np.append(smoothing, np.zeros(width * virtual))
    given = *with_slopes(system.profile), points, width * real, diagonal, anchoring.exponents
    return solved_factor(stencils, partial(_solve_groups, *given))


def _widened(stencils: Stencils, further: Stencils, order: Integers) -> Stencils:
    """Merge the ``further`` stencils into those of the last groups, and sort each by ``order``."""
    groups, by_order = len(stencils.members), np.argsort(order, kind="stable")
    places = np.empty_like(by_order)
    places[by_order] = np.arange(len(order))
    keys = [
        np.repeat(np.arange(groups - len(own.members), groups) * len(order), np.diff(own.edges))
        + places[own.points]
        for own in (stencils, further)
    ]
    united = np.sort(np.concatenate(keys))
    owners, entries = np.divmod(united[np.diff(united, prepend=-1) > 0], len(order))
    return Stencils(
        np.searchsorted(owners, np.arange(groups + 1)), stencils.members, by_order[entries]
    )


@compiled
def _solve_groups(
    phi: Floats,
    phi1: Floats,
    phi2: Floats,
    points: Floats,
    real: int,
    smoothing: Floats,
    exponents: Integers,
    edges: Integers,
    members: Integers,
    indices: Integers,
    precise: Integers,
    doubles: Floats,
    singles: np.ndarray,
) -> tuple[int, float]:
    widest, pivots = padded(longest_run(edges), WIDE), len(exponents)
    entries, lagrange = aligned_zeros(1, widest * widest + WIDE)[0], aligned_zeros(pivots, widest)
    batch, radial, place = aligned_zeros(7, widest), aligned_zeros(3, widest), np.zeros(3)
    contrasts, preference = contrast_buffers(members, widest), np.empty(widest)
    used, singular, squares = np.zeros(2, dtype=np.int64), 0, 0.0
    for group in range(len(members)):
        stencil = indices[edges[group] : edges[group + 1]]
        size = len(stencil)
        earlier, width = size - members[group], padded(size, NARROW)
        _as_sources(points, stencil, batch)
        _fill_monomials(batch, size, exponents, lagrange, preference)
        choose_pivots(stencil, earlier, pivots, -1.0, preference, lagrange)
        _as_sources(points, stencil, batch)
        matrix = entries[: size * width].reshape(size, width)
        for i in range(size):
            place[:] = batch[:3, i]
            fill_radial(phi, phi1, phi2, place, batch, size, radial)
            kind = stencil[i] % (1 + points.shape[1])
            for j in range(0, width, NARROW):
                value, x, y, z = terms_at(place, batch, radial, j)
                store(
                    matrix,
                    (i, j),
                    value if kind == 0 else x if kind == 1 else y if kind == 2 else z,
                )
            matrix[i, i] += smoothing[stencil[i]]
        precise[group], is_singular, own = store_contrasts(
            matrix,
            lagrange,
            pivots,
            stencil,
            earlier,
            real,
            contrasts,
            doubles,
            singles,
            used,
        )
        singular, squares = singular + is_singular, squares + own
    return singular, squares


@inlined
def _as_sources(points: Floats, stencil: Integers, batch: Floats) -> None:
    """Write each row to the batch as a unit charge or a unit dipole, for ``terms_at``."""
    batch[3:] = 0.0
    for j in range(len(stencil)):
        point, kind = divmod(np.int64(stencil[j]), 1 + points.shape[1])
        batch[3 + kind, j] = 1.0
        for axis in range(points.shape[1]):
            batch[axis, j] = points[point, axis]


@inlined
def _fill_monomials(
    batch: Floats, size: int, exponents: Integers, table: Floats, preference: Floats
) -> None:
    """Apply each row to the monomials centred on the last row, and rate it as a pivot.

    The first rows are the anchors, which are rated as a last resort.
    """
    anchors, radius = len(exponents), 0.0
    for j in range(anchors, size):
        for axis in range(3):
            radius = max(radius, abs(batch[axis, j] - batch[axis, size - 1]))
    radius = radius if radius > 0.0 else 1.0
    for j in range(size):
        preference[j] = 1.0 if batch[3, j] else radius
        if j < anchors:
            preference[j] = 1e-3 * min(radius, 1.0) ** exponents[-1].sum()
        for term in range(len(exponents)):
            table[term, j] = 1.0
            for axis in range(exponents.shape[1]):
                x, power = (batch[axis, j] - batch[axis, size - 1]) / radius, exponents[term, axis]
                if batch[4 + axis, j]:
                    table[term, j] *= power * x ** max(power - 1, 0) / radius
                else:
                    table[term, j] *= x**power
