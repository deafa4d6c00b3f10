"""Blunders: values that their neighbours contradict, and that no relief around them explains.

The test uses a kernel of its own. One chosen from spoiled values would take the blunders for noise.
"""

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers, ratio
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.nearest import query, search_tree
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._local.kriging import Scheme, solve_at
from rbfdask._local.surroundings import Stencils
from rbfdask.kernels import Polyharmonic

NEIGHBOURS = 24
_PASSES, _RIVALS = 4, 10
# A row is suspect if its error is so many times its neighbours' usual error.
_SUSPECT = 3.5
# A suspect is a blunder if its error is so many times that usual error, and a spike at so many.
_BLUNDER, _SPIKE = 6.0, 10.0
# The error must also be so many times the neighbours' scatter about a plane, which spares a cliff.
_RELIEF = 3.0
# The nuggets of a sound row and of a suspect, over the distance to the middle neighbour.
_NUGGET, _IGNORED = 0.02, 1e6
_NORMAL_MEDIAN = 0.6745
# Three of a spike's four nearest neighbours share less than this part of its rise.
_ALONE = 0.15
# An instrument may take so many rows to recover from reading nothing.
_RAMP = 3
# A value within this share of the median is as good as zero.
_NOTHING = 0.01
# A row may have so many twins, within this share of the distance to its middle neighbour.
_TWINS, _TWIN_DISTANCE = 2, 0.02


def find_blunders(
    places: Floats, values: Floats, only_spikes: Booleans | bool = False
) -> tuple[Integers, Floats]:
    """Return the rows with a blunder in any column, and what their neighbours predict.

    ``only_spikes`` holds for all the rows, or marks some.
    """
    only_spikes = np.broadcast_to(only_spikes, len(places))
    # A row that was merely copied is no second witness.
    table, copies = np.hstack([places, values]), np.arange(len(places))
    if len(places) > 1 and not np.diff(table, axis=0).any(axis=1).all():
        _, firsts, copies = np.unique(table, axis=0, return_index=True, return_inverse=True)
        places, values, only_spikes = places[firsts], values[firsts], only_spikes[firsts]
    if len(places) - 1 - _TWINS < 2 * (places.shape[1] + 2):
        return np.empty(0, dtype=np.int64), values[:0]
    neighbours, lengths = neighbours_of(places)
    found = [judge_column(places, own, neighbours, lengths, only_spikes) for own in values.T]
    rows = np.flatnonzero(np.any([is_blunder for is_blunder, _ in found], axis=0)[copies])
    expected = values - np.column_stack([errors for _, errors in found])
    return rows, expected[copies[rows]]


def neighbours_of(places: Floats) -> tuple[Integers, Floats]:
    """Return each row's neighbours, and its distance to the middle one.

    Rows at almost its own place are passed over, since a blunder is often entered twice.
    """
    count = min(NEIGHBOURS, len(places) - 1 - _TWINS)
    distances, rows = query(search_tree(places), places, count + 1 + _TWINS)
    lengths = np.maximum(distances[:, count // 2], 1e-9)
    is_passed = (distances <= _TWIN_DISTANCE * lengths[:, None]) & (
        np.arange(rows.shape[1]) <= _TWINS
    )
    is_passed |= rows == np.arange(len(places))[:, None]
    is_passed[:, 0] &= is_passed.sum(axis=1) <= _TWINS + 1  # more rows than that are at one place
    order = np.argsort(is_passed, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(rows, order, axis=1), lengths


def judge_column(
    places: Floats,
    values: Floats,
    neighbours: Integers,
    lengths: Floats,
    only_spikes: Booleans | bool,
) -> tuple[Booleans, Floats]:
    """Mark one column's blunders, and return every row's error.

    A blunder spoils its neighbours' errors too, so each pass suspects only the worst row around.
    """
    errors, sizes = np.empty(len(values)), np.empty(len(values))
    is_suspect, stale = np.zeros(len(values), dtype=bool), np.arange(len(values))
    only_spikes = np.broadcast_to(only_spikes, len(values))
    is_dropout, factors = _dropouts(values, neighbours), np.where(only_spikes, _SPIKE, _BLUNDER)
    for _ in range(_PASSES):
        smoothing = lengths * np.where(is_suspect | is_dropout, _IGNORED, _NUGGET)
        errors[stale], variances = _left_out(places, values, smoothing, stale, neighbours[stale])
        sizes[stale] = np.abs(errors[stale]) / np.sqrt(variances + _NUGGET * lengths[stale])
        rows = np.flatnonzero(sizes > _SUSPECT * sizes[neighbours[:, :_RIVALS]].min(axis=1))
        usual = np.median(sizes[neighbours[rows]], axis=1) / _NORMAL_MEDIAN
        rivals = np.where(is_suspect | is_dropout, 0.0, sizes)[neighbours[rows, :_RIVALS]].max(
            axis=1
        )
        is_odd = (sizes[rows] > _SUSPECT * usual) & (is_suspect[rows] | (sizes[rows] >= rivals))
        is_clear = is_odd & is_suspect[rows] & (sizes[rows] > factors[rows] * usual)
        was_suspect, is_suspect = is_suspect, np.isin(np.arange(len(values)), rows[is_odd])
        stale = np.flatnonzero((is_suspect != was_suspect)[neighbours].any(axis=1))
    rows, is_blunder, is_suspect = rows[is_clear], is_dropout.copy(), is_suspect | is_dropout
    off_plane, relief = _against_plane(
        places, values, rows, neighbours[rows], ~is_suspect[neighbours[rows]]
    )
    floor = np.maximum(_resolution(values[~is_suspect]), relief)
    is_blunder[rows] |= np.minimum(np.abs(errors[rows]), off_plane) > _RELIEF * floor
    if len(rows := rows[only_spikes[rows]]):  # A hot spot lifts its neighbours too.
        around = values[np.column_stack([rows, neighbours[rows]])]
        rises = (around[:, :5] - np.median(around, axis=1)[:, None]) / errors[rows, None]
        is_alone = (rises[:, 0] > 0.5) & (np.sort(rises[:, 1:], axis=1)[:, -2] < _ALONE)
        is_blunder[rows] &= is_alone | is_dropout[rows]
    return is_blunder, errors


def _dropouts(values: Floats, neighbours: Integers) -> Booleans:
    """Mark zeros among values far from zero, and the rows that lead up from them.

    An instrument that reads nothing logs zeros in a run, and those would bear each other out.
    """
    is_dropout = np.zeros(len(values), dtype=bool)
    if values.min() < 0 < values.max():
        return is_dropout
    is_zero = np.abs(values) <= _NOTHING * np.median(np.abs(values))
    # A zero beside a whole area of zeros, such as the sea below a cliff, is real.
    rows, is_in_area = np.flatnonzero(is_zero), is_zero.copy()
    is_in_area[rows] = is_zero[neighbours[rows]].mean(axis=1) > 0.5
    rows = rows[~is_in_area[neighbours[rows]].any(axis=1)]
    for _ in range(1 + _RAMP):
        around = values[neighbours[rows]]
        middles = np.median(around, axis=1)
        # The dropouts are on the side of zero, so the other side shows the usual scatter.
        rises = (around - middles[:, None]) * np.sign(middles)[:, None]
        scatter = np.quantile(rises, 0.75, axis=1) / _NORMAL_MEDIAN
        is_dropout[rows] |= (np.abs(middles) - np.abs(values[rows]) > _SUSPECT * scatter) & (
            scatter > 0
        )
        rows = np.unique(neighbours[is_dropout, :2])
    return is_dropout


def _left_out(
    places: Floats, values: Floats, smoothing: Floats, rows: Integers, neighbours: Integers
) -> tuple[Floats, Floats]:
    dimension, each = places.shape[1], np.arange(len(rows) + 1)
    profile = Polyharmonic(1)._profile(dimension, 1.0)
    scheme = Scheme(profile, np.eye(dimension), graded_exponents(dimension, 0))
    stencils = Stencils(each * neighbours.shape[1], 0 * rows, neighbours.ravel())
    centres = HeldCentres(places, (values - values[0])[:, None], smoothing)
    found = solve_at(scheme, centres, stencils, places[rows], each, profile)
    return centres.coefficients[rows, 0] - found.values[:, 0], found.power_squares


def _against_plane(
    places: Floats, values: Floats, rows: Integers, neighbours: Integers, is_sound: Booleans
) -> tuple[Floats, Floats]:
    """Return how far each row is off its sound neighbours' plane, and their own rms about it.

    At the data's edge the plane is extrapolated, so the first is discounted by its leverage.
    """
    steps = places[neighbours] - places[rows, None]
    steps = ratio(steps, np.abs(steps).max(axis=(1, 2), keepdims=True, initial=0.0))
    terms = np.pad(steps, [(0, 0), (0, 0), (1, 0)], constant_values=1.0) * is_sound[:, :, None]
    rises = ((values[neighbours] - values[rows, None]) * is_sound)[:, :, None]
    inverse, counts = np.linalg.pinv(terms, rtol=1e-6), np.maximum(is_sound.sum(axis=1), 1)
    planes, leverages = inverse @ rises, counts * (inverse[:, 0] ** 2).sum(axis=1)
    relief = np.sqrt(((rises - terms @ planes) ** 2).sum(axis=(1, 2)) / counts)
    return ratio(np.abs(planes[:, 0, 0]), np.sqrt(leverages)), relief


def _resolution(values: Floats) -> float:
    """Return the least step between values, since one step of rounding is no blunder."""
    steps = np.diff(np.unique(values))
    return float(steps.min()) if len(steps) else 1e-9 * float(np.abs(values).max(initial=0.0))
