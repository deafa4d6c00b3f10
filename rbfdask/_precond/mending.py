"""Mending an earlier solution where its points or values have changed.

Put the few changed rows last in the order. Their contrasts alone are then the inverse of A on a
residual that lies on those rows, and being few they can have wide stencils.
"""

import numpy as np

from rbfdask._base.arrays import Floats, Integers, Mask, ratio
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.spacing import Lottery
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._precond.factor import SparseFactor, factor_on_stencils
from rbfdask._precond.stencils import Stencils
from rbfdask._system import System

# A stencil's parts: so many of the nearest, among each share of the points. The sparser ones hold
# down the far field. Beyond a few rows, narrow stencils must do.
_WIDE, _NARROW, _FEW_ROWS = {1: 144, 1 / 4: 64, 1 / 16: 40, 1 / 128: 24}, {1: 24}, 0.05
# In the frame: a point is the same if only the frames' rounding has moved it.
_SAME_PLACE = 1e-12


def taken_over(
    system: System, points: Floats, smoothing: Floats, old_points: Floats, coefficients: Floats
) -> Floats:
    """A point that is still there keeps its coefficient. Another's passes to its neighbours by
    their kriging weights, so that the surface changes only nearby."""
    first = np.zeros((len(points), coefficients.shape[1]))
    gaps, nearest = search_tree(points).query(old_points)
    np.add.at(first, nearest[gaps <= _SAME_PLACE], coefficients[gaps <= _SAME_PLACE])
    if not len(gone := np.flatnonzero(gaps > _SAME_PLACE)):
        return first
    heirs = _near_rows(points, old_points[gone])
    rows, both = len(points) + np.arange(len(gone)), np.vstack([points, old_points[gone]])
    factor = _contrasts(system, both, np.pad(smoothing, (0, len(gone))), rows, heirs, heirs >= 0)
    loads = np.zeros((len(both), first.shape[1]))
    loads[rows] = 1.0
    loads[rows] = ratio(coefficients[gone], factor.apply(loads)[0][rows])
    return first - np.nan_to_num(factor.apply(loads)[0][: len(points)])


def correction(
    system: System, points: Floats, smoothing: Floats, residual: Floats, own: slice
) -> Floats:
    """About A^-1 residual, from the contrasts of the ``own`` rows on which it is not zero."""
    is_changed = np.count_nonzero(residual, axis=1) > 0
    rows = own.start + np.flatnonzero(is_changed[own])
    if not len(rows):
        return np.zeros_like(residual)
    near = _near_rows(points, points[rows])
    # The changed rows are in a scattered order, on which all tiles agree.
    lots = np.where(is_changed, Lottery(np.zeros(points.shape[1]), 1.0)(points), -1.0)
    factor = _contrasts(system, points, smoothing, rows, near, lots[near] < lots[rows, None])
    return np.nan_to_num(factor.apply(residual)[0])


def _near_rows(points: Floats, places: Floats) -> Integers:
    """For each place, ascending, and with repeats."""
    lots, found = np.random.default_rng(0).random(len(points)), []
    for share, count in (_WIDE if len(places) <= _FEW_ROWS * len(points) else _NARROW).items():
        if len(rows := np.flatnonzero(lots < share)):
            numbers = range(1, min(count, len(rows)) + 1)
            found.append(rows[search_tree(points[rows]).query(places, numbers)[1]])
    return np.sort(np.hstack(found), axis=1)


def _contrasts(
    system: System, points: Floats, smoothing: Floats, rows: Integers, near: Integers, is_used: Mask
) -> SparseFactor:
    """One for each of the rows, on its ``near`` rows and on virtual anchors."""
    anchoring = anchoring_of(system)
    lattice = system.polynomials.terms.centre + (2.0 * anchoring.exponents - 0.9) @ anchoring.axes.T
    anchors = np.tile(len(points) + np.arange(anchoring.pivots), (len(rows), 1))
    is_used = is_used & (np.diff(near, axis=1, prepend=-1) > 0)
    is_kept = np.pad(is_used, [(0, 0), (anchoring.pivots, 1)], constant_values=True)
    indices = np.column_stack([anchors, near, rows])[is_kept].astype(np.uint32)
    edges = np.append(0, np.cumsum(is_kept.sum(axis=1)))
    stencils = Stencils(edges, np.ones(len(rows), dtype=np.int64), indices)
    return factor_on_stencils(system, np.vstack([points, lattice]), smoothing, stencils)[0]
