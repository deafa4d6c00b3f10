"""Validation across gaps: predicting rows from others no nearer than the data are to a map's nodes.

Leaving out one row of a survey line would test only how the line predicts itself.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.nearest import nearest
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._local.kriging import Scheme, solve_at
from rbfdask._local.surroundings import Stencils
from rbfdask._selection.sample import Layout
from rbfdask.kernels._composite import AnyProfile

_SEARCHED, _NEAREST, _PER_LEVEL, _STENCIL = 48, 24, 12, 64
# A place may be among the data up to so many median gaps, spacings or extents from them.
_REACH_IN_GAPS, _REACH_IN_SPACINGS, _REACH_IN_EXTENTS = 4, 3, 0.05
# A ring of points at some distance says more than a node's few nearest do at that distance.
_WIDENING = 1.5
# Rows this close are at one place, and are left out together.
_SAME_PLACE = 1e-9


class Holdout(NamedTuple):
    """Some rows of a sample, each with a stencil that keeps its distance."""

    rows: Integers
    radii: Floats
    stencils: Stencils

    def errors(
        self, profile: AnyProfile, degree: int, places: Floats, values: Floats, smoothing: Floats
    ) -> tuple[Floats, Floats]:
        """Each row's values less their local kriging, and the variance of that for the kernel."""
        dimension, targets = places.shape[1], places[self.rows]
        scheme = Scheme(profile, np.eye(dimension), graded_exponents(dimension, degree))
        centres, each = HeldCentres(places, values, smoothing), np.arange(len(targets) + 1)
        found = solve_at(scheme, centres, self.stencils, targets, each, profile)
        return values[self.rows] - found.values, found.power_squares + smoothing[self.rows]


def gap_widths(layout: Layout) -> Floats:
    """How far the probes are from the data."""
    return layout.trees[0].query(layout(layout.sample.probes))[0]


def reach_limits(layout: Layout) -> tuple[float, float]:
    """Return how near the data a place is surely among them, and how far it is surely not."""
    lengths = _REACH_IN_GAPS * float(np.median(gap_widths(layout))), _REACH_IN_EXTENTS
    least = _REACH_IN_SPACINGS * layout.spacing
    return max(min(lengths), least), max(*lengths, least)


def across_gaps(layout: Layout, count: int) -> Holdout:
    """Hold out so many rows. If there are few, each is held out across several gaps."""
    count = min(count, 8 * len(layout.dense_rows))
    return holding_out(layout, np.resize(layout.dense_rows, count), gap_radii(layout, count))


def gap_radii(layout: Layout, count: int) -> Floats:
    gaps = gap_widths(layout)
    return _WIDENING * np.resize(gaps[gaps <= reach_limits(layout)[1]], count)


def holding_out(layout: Layout, rows: Integers, radii: Floats, size: int = _STENCIL) -> Holdout:
    """Give each row its nearest points beyond its radius, and then ever sparser ones."""
    places, reached = layout.places[rows], np.maximum(radii * (1 + 1e-7), _SAME_PLACE)
    sizes, owners, found = np.zeros(len(rows), dtype=np.int64), [], []
    for tree in layout.trees:
        if not len(open_rows := np.flatnonzero(sizes < size)):
            break
        distances, nearby, is_new = nearest(tree, places[open_rows], min(size + 8, _SEARCHED))
        is_new &= distances > reached[open_rows, None]
        wanted = np.maximum(_NEAREST - sizes[open_rows], _PER_LEVEL)
        if tree is layout.trees[-1]:
            wanted = np.maximum(wanted, size - sizes[open_rows])
        # Points as far off as the last one wanted come too, so that no tie is broken.
        last = np.where(is_new & (is_new.cumsum(axis=1) <= wanted[:, None]), distances, 0.0)
        reached[open_rows] = np.maximum(reached[open_rows], last.max(axis=1) * (1 + 1e-7))
        is_new &= distances <= reached[open_rows, None]
        sizes[open_rows] += is_new.sum(axis=1)
        owners.append(open_rows[np.nonzero(is_new)[0]])
        found.append(nearby[is_new])
    stencils = np.concatenate(found)[np.argsort(np.concatenate(owners), kind="stable")]
    edges = np.append(0, np.cumsum(sizes[sizes > 0]))
    return Holdout(rows[sizes > 0], radii[sizes > 0], Stencils(edges, 0 * edges[1:], stencils))
