"""The cubic kernel's sum in 1-D, kept as the cubic between each two knots.

The centres' coefficients are then each knot's values, its slopes and its second derivatives.
"""

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._geometry.centres import (
    CENTRES_AT_ONCE,
    DERIVATIVES,
    Centres,
    HeldCentres,
    read_run,
    runs_of,
)


def first_knots(centres: Centres) -> Floats:
    return centres.take(np.array([run.start for run in runs_of(centres)])).points[:, 0]


def with_next_knot(centres: Centres, run: range) -> HeldCentres:
    return read_run(centres, range(run.start, min(run.stop + 1, centres.count)))


def kernel_coefficients(centres: HeldCentres) -> Floats:
    """Return alpha for the spline as a sum of alpha |x - knot|^3.

    The third derivative jumps by 12 alpha at each knot.
    """
    bends = centres.coefficients.reshape(centres.count, DERIVATIVES, -1)[:, 2]
    third = np.diff(bends, axis=0) / np.diff(centres.points, axis=0)
    return np.diff(third, axis=0, prepend=0.0, append=0.0) / 12


def evaluate_pieces(centres: Centres, firsts: Floats, x: Floats, order: int) -> Floats:
    """Evaluate the derivative of this order as (targets, columns, 1), given the ``first_knots``."""
    if isinstance(centres, HeldCentres):
        return _evaluate(centres, x, order)
    homes = np.maximum(np.searchsorted(firsts, x, side="right") - 1, 0)
    out = np.empty((len(x), centres.take(homes[:0]).coefficients.shape[1] // DERIVATIVES, 1))
    for home in np.unique(homes).tolist():
        run = range(home * CENTRES_AT_ONCE, (home + 1) * CENTRES_AT_ONCE)
        out[homes == home] = _evaluate(with_next_knot(centres, run), x[homes == home], order)
    return out


def _evaluate(centres: HeldCentres, x: Floats, order: int) -> Floats:
    knots, states = (
        centres.points[:, 0],
        centres.coefficients.reshape(centres.count, DERIVATIVES, -1),
    )
    following = np.searchsorted(knots, x, side="right")
    left, right = np.maximum(following - 1, 0), np.minimum(following, len(knots) - 1)
    value, slope, bend = states[left].swapaxes(0, 1)
    step, is_inside = (x - knots[left])[:, None], (left < right)[:, None]
    # Beyond its ends the spline is a straight line.
    bend = bend * is_inside
    gaps = np.where(is_inside, (knots[right] - knots[left])[:, None], np.inf)
    change = (states[right, 2] - bend) * (step / gaps)
    if order == 0:
        return (value + step * (slope + step * (bend / 2 + change / 6)))[:, :, None]
    return (slope + step * (bend + change / 2) if order == 1 else bend + change)[:, :, None]
