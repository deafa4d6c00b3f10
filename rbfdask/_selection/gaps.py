"""Validation across gaps: predicting rows from others no nearer than the data are to a map's nodes.

Leaving out one row of a survey line would test only how the line predicts itself.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.nearest import nearest
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._local.kriging import Scheme, solve_at
from rbfdask._local.surroundings import Stencils
from rbfdask._selection.sample import SAME_PLACE, ScaledSample
from rbfdask.kernels._composite import AnyProfile

# A stencil has so many points: the nearest first, and then some from each sparser level.
_STENCIL, _NEAREST, _PER_LEVEL = 64, 24, 12
# So many points of each level are examined, since those within the gap are passed over.
_SEARCHED = 48
# Gaps are widened, since a ring of points predicts better than a node's few nearest at its radius.
_WIDENING = 1.5


class Holdout(NamedTuple):
    """Some rows of a sample, each with a stencil that keeps its distance."""

    rows: Integers
    radii: Floats
    stencils: Stencils

    def errors(
        self,
        profile: AnyProfile,
        degree: int,
        places: Floats,
        values: Floats,
        smoothing: Floats,
        with_variances: bool = True,
    ) -> tuple[Floats, Floats]:
        """Return each row's error by local kriging, and the kernel's variance for that error."""
        dimension, targets = places.shape[1], places[self.rows]
        scheme = Scheme(profile, np.eye(dimension), graded_exponents(dimension, degree))
        centres, each = HeldCentres(places, values, smoothing), np.arange(len(targets) + 1)
        found = solve_at(
            scheme, centres, self.stencils, targets, each, profile if with_variances else None
        )
        return values[self.rows] - found.values, found.power_squares + smoothing[self.rows]

    def by_row(self, scores: Floats) -> Floats:
        """Sum each row's scores, since its trials across several gaps are not independent."""
        _, rows = np.unique(self.rows, return_inverse=True)
        sums = np.full((rows.max() + 1, scores.shape[1]), 1e-300)
        np.add.at(sums, rows, scores)
        return sums


def is_clearly_less(scores: Floats, others: Floats, least: float, standard_errors: float) -> bool:
    """Say whether ``scores`` clearly beat ``others``. Columns count alike, in any units."""
    gains = ((others - scores) / others.mean(axis=0)).mean(axis=1)
    return bool(gains.mean() > max(least, standard_errors * gains.std() / len(gains) ** 0.5))


def across_gaps(
    scaled: ScaledSample, count: int, size: int = _STENCIL, widenings: tuple[float, ...] = (1.0,)
) -> Holdout:
    """Hold out ``count`` rows. If there are fewer, each is held out across several gaps."""
    count = min(count, 8 * len(scaled.dense_rows))
    radii = gap_radii(scaled, count) * np.resize(widenings, count)
    return holding_out(scaled, np.resize(scaled.dense_rows, count), radii, size)


def at_probes(scaled: ScaledSample, probes: Floats, size: int) -> tuple[Floats, Holdout]:
    """Return the sample's places followed by the probes, and the probes as rows held out."""
    places = np.vstack([scaled.places, scaled(probes)])
    rows = np.arange(len(scaled.places), len(places))
    return places, _with_stencils(scaled.trees, places[rows], rows, np.zeros(len(rows)), size)


def gap_radii(scaled: ScaledSample, count: int) -> Floats:
    return _WIDENING * np.resize(scaled.gaps, count)


def holding_out(
    scaled: ScaledSample, rows: Integers, radii: Floats, size: int = _STENCIL
) -> Holdout:
    """Hold out each row with all within its radius, and with all of its group."""
    given = scaled.held_groups, scaled.sample.dimension
    return _with_stencils(scaled.trees, scaled.places[rows], rows, radii, size, *given)


def _with_stencils(
    trees: list[KDTree],
    places: Floats,
    rows: Integers,
    radii: Floats,
    size: int,
    groups: Integers | None = None,
    dimension: int | None = None,
) -> Holdout:
    """Give each row its nearest points beyond its radius, and then ever sparser ones.

    The radii are those of gaps on the map, and so are in the first ``dimension`` coordinates.
    """
    reached = np.maximum(radii * (1 + 1e-7), SAME_PLACE)
    sizes, owners, found = np.zeros(len(rows), dtype=np.int64), [], []
    for tree in trees:
        if not len(open_rows := np.flatnonzero(sizes < size)):
            break
        distances, nearby, is_new = nearest(tree, places[open_rows], min(size + 8, _SEARCHED))
        is_new &= distances > reached[open_rows, None]
        if dimension and dimension < tree.m:
            steps = (
                tree.data[np.where(is_new, nearby, 0), :dimension]
                - places[open_rows, None, :dimension]
            )
            is_new &= np.linalg.norm(steps, axis=2) > radii[open_rows, None]
        if groups is not None:
            is_new &= groups[np.where(is_new, nearby, 0)] != groups[rows[open_rows], None]
        wanted = np.maximum(_NEAREST - sizes[open_rows], _PER_LEVEL)
        if tree is trees[-1]:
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
