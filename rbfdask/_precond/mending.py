"""Mending an earlier solution where its points or values have changed.

If the few changed rows come last in the order, their contrasts alone invert A for a residual that
lies on those rows. As they are few, they can have wide stencils. A new point's contrast annihilates
the earlier surface, so it can be applied to the values before any residual is known.
"""

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers, ratio
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.spacing import Lottery
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._precond.factor import SparseFactor, factor_on_stencils
from rbfdask._precond.stencils import Stencils
from rbfdask._precond.wide_stencils import NearRows, near_rows
from rbfdask._system import System

# Points this close in the frame are the same point, moved only by the frames' rounding.
_SAME_PLACE = 1e-12


def taken_over(
    system: System, points: Floats, smoothing: Floats, old_points: Floats, coefficients: Floats
) -> tuple[Floats, Booleans]:
    """Carry old coefficients over to the new points. Return them, and which points are old.

    A point that remains keeps its coefficient. A removed point's coefficient passes to its
    neighbours by their kriging weights, so that the surface changes only nearby.
    """
    first = np.zeros((len(points), coefficients.shape[1]))
    twins = _rows_at(points, old_points)
    np.add.at(first, twins[twins >= 0], coefficients[twins >= 0])
    is_old = np.bincount(twins[twins >= 0], minlength=len(points)) > 0
    if not len(gone := np.flatnonzero(twins < 0)):
        return first, is_old
    heirs = near_rows(points, old_points[gone])
    rows, both = len(points) + np.arange(len(gone)), np.vstack([points, old_points[gone]])
    factor = _contrasts(
        system, both, np.pad(smoothing, (0, len(gone))), rows, heirs, heirs.rows >= 0
    )
    loads = np.zeros((len(both), first.shape[1]))
    loads[rows] = 1.0
    loads[rows] = ratio(coefficients[gone], factor.apply(loads)[0][rows])
    return first - np.nan_to_num(factor.apply(loads)[0][: len(points)]), is_old


def correction(
    system: System,
    points: Floats,
    smoothing: Floats,
    residual: Floats,
    is_changed: Booleans,
    own: slice,
) -> Floats:
    """Approximate A^-1 residual, from the contrasts of the ``own`` rows that have changed."""
    rows = own.start + np.flatnonzero(is_changed[own])
    if not len(rows):
        return np.zeros_like(residual)
    near = near_rows(points, points[rows])
    # The changed rows get a pseudo-random order, on which all tiles agree.
    lots = np.where(is_changed, Lottery(np.zeros(points.shape[1]), 1.0)(points), -1.0)
    factor = _contrasts(system, points, smoothing, rows, near, lots[near.rows] < lots[rows, None])
    return np.nan_to_num(factor.apply(residual)[0])


def _rows_at(points: Floats, places: Floats) -> Integers:
    """Find the row of the point at each place, or -1. Most are found by their sorted keys."""
    rows = np.searchsorted(curve_keys(points), curve_keys(places)).clip(max=len(points) - 1)
    if len(missed := np.flatnonzero(np.abs(points[rows] - places).max(axis=1) > _SAME_PLACE)):
        gaps, nearest = search_tree(points).query(places[missed])
        rows[missed] = np.where(gaps <= _SAME_PLACE, nearest, -1)
    return rows


def _contrasts(
    system: System,
    points: Floats,
    smoothing: Floats,
    rows: Integers,
    near: NearRows,
    is_used: Booleans,
) -> SparseFactor:
    """Build a contrast for each of the ``rows``, on its ``near`` rows and virtual anchors."""
    anchoring = anchoring_of(system)
    lattice = system.polynomials.terms.centre + (2.0 * anchoring.exponents - 0.9) @ anchoring.axes.T
    anchors = np.tile(len(points) + np.arange(anchoring.pivots), (len(rows), 1))
    is_used = is_used & (np.diff(near.rows, axis=1, prepend=-1) > 0)
    is_kept = np.pad(is_used, [(0, 0), (anchoring.pivots, 1)], constant_values=True)
    # Dropping a virtual anchor's weight costs accuracy, so a stencil that spans the data goes
    # without them where it can.
    if not len(anchoring.virtual_points):
        is_kept[near.is_spanning, : anchoring.pivots] = False
    indices = np.column_stack([anchors, near.rows, rows])[is_kept].astype(np.uint32)
    edges = np.append(0, np.cumsum(is_kept.sum(axis=1)))
    stencils = Stencils(edges, np.ones(len(rows), dtype=np.int64), indices)
    return factor_on_stencils(system, np.vstack([points, lattice]), smoothing, stencils)[0]
