"""The rule by which a kernel, a nugget and an anisotropy are chosen.

Likelihood sets each family's parameters. The error across gaps then chooses between families: the
roughest that is not clearly worse than the best, since a smooth kernel carries slopes into gaps.
"""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._selection.anisotropy import fit_anisotropy
from rbfdask._selection.covariance import Covariance, Likelihood
from rbfdask._selection.gaps import Holdout, across_gaps
from rbfdask._selection.lengths import to_three_digits
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask.kernels import Kernel

# The Sobolev orders of each family's terms, shortest first. The roughest family is first.
_FAMILIES = [(0.5,), (0.5, 0.5), (1.5, 0.5), (1.0,), (1.5,), (1.5, 1.5), (2.5,)]
_HELD_OUT = 3000
# A gain is clear beyond this share of the mean square error, and beyond so many standard errors.
_CLEAR_FOR_FAMILY, _CLEAR_FOR_ANISOTROPY = (0.004, 1.0), (0.02, 2.0)
# Fewer places than this cannot tell the families apart.
_FEWEST_PLACES = 8
# Fewer places than this show an anisotropy by chance.
_FEWEST_FOR_ANISOTROPY = 30
# Beyond this ratio of its axes, an anisotropy may call for another family.
_STRONG = 2.0
# A rough kernel drops a nugget that is less than this share of its variation between neighbours.
_NEGLIGIBLE = 1e-3


class Choice(NamedTuple):
    scaled: ScaledSample
    covariance: Covariance

    def kernel(self) -> Kernel:
        """Return the kernel in the user's units, with its numbers rounded."""
        scales = (scale * self.scaled.unit for scale in self.covariance.scales)
        return self.covariance._replace(
            scales=tuple(map(to_three_digits, scales)),
            weights=tuple(map(to_three_digits, self.covariance.weights)),
        ).kernel()


def choose_model(
    sample: Sample, matrix: Floats | None, tunes_nugget: bool, pool: Executor
) -> Choice:
    """Choose a model for values that have no trend, and its anisotropy if ``matrix`` is None."""
    sizes = np.abs(sample.values).max(axis=0)
    values = np.ascontiguousarray(sample.values[:, sizes > 0] / sizes[sizes > 0])
    sample = sample._replace(values=values)
    scaled = ScaledSample(sample, np.eye(sample.points.shape[1]) if matrix is None else matrix)
    places = len(np.unique(sample.points[:1000], axis=0))
    if places < _FEWEST_PLACES or not sample.values.shape[1]:
        return Choice(scaled, Covariance((0.5,), (1.0,), nugget=0.0 if tunes_nugget else 1.0))
    holdout = across_gaps(scaled, _HELD_OUT)
    choice = _choose_family(scaled, holdout, tunes_nugget, pool)
    spans = np.ptp(sample.points, axis=0)
    if matrix is None and places >= _FEWEST_FOR_ANISOTROPY and len(spans) > 1 and spans.all():
        stretched = Choice(*fit_anisotropy(*choice, tunes_nugget))
        squares = [_squared_errors(one, holdout) for one in (stretched, choice)]
        if _is_clearly_less(squares[0], squares[1], *_CLEAR_FOR_ANISOTROPY):
            choice, scaled = stretched, stretched.scaled
            if np.linalg.cond(scaled.matrix) > _STRONG:
                holdout = across_gaps(scaled, _HELD_OUT)
                choice = _choose_family(scaled, holdout, tunes_nugget, pool)
    return _without_needless_nugget(choice) if tunes_nugget else choice


def _choose_family(
    scaled: ScaledSample, holdout: Holdout, tunes_nugget: bool, pool: Executor
) -> Choice:
    likelihood = Likelihood(scaled.patches, scaled.spacing, tunes_nugget)
    first = likelihood.fit(Covariance((0.5,), (scaled.spacing**0.5,)))
    [scale] = first.scales

    def fitted(orders: tuple[float, ...]) -> tuple[Choice, Floats]:
        start = Covariance(orders, (min(scale, scaled.spacing**0.5) / 2,), nugget=first.nugget)
        if len(orders) > 1:
            scales = min(scale / 2, 3 * scaled.spacing), max(2 * scale, 0.1)
            start = Covariance(orders, scales, (1.0, 3.0), 4 * first.nugget)
        choice = Choice(scaled, first if orders == first.orders else likelihood.fit(start))
        return choice, _squared_errors(choice, holdout)

    trials = list(pool.map(fitted, _FAMILIES))
    best = min((squares for _, squares in trials), key=lambda s: np.log(s.mean(axis=0)).mean())
    return next(c for c, own in trials if not _is_clearly_less(best, own, *_CLEAR_FOR_FAMILY))


def _squared_errors(choice: Choice, holdout: Holdout) -> Floats:
    """Sum each row's squared errors, since its trials across several gaps are not independent."""
    (scaled, covariance), sample = choice, choice.scaled.sample
    profile, nugget = covariance.profile(scaled.places.shape[1])
    errors, _ = holdout.errors(profile, -1, scaled.places, sample.values, nugget * sample.smoothing)
    _, rows = np.unique(holdout.rows, return_inverse=True)
    squares = np.full((rows.max() + 1, errors.shape[1]), 1e-300)
    np.add.at(squares, rows, errors**2)
    return squares


def _is_clearly_less(squares: Floats, others: Floats, least: float, standard_errors: float) -> bool:
    """Say whether ``squares`` clearly beat ``others``. Columns count alike, in any units."""
    gains = ((others - squares) / others.mean(axis=0)).mean(axis=1)
    return bool(gains.mean() > max(least, standard_errors * gains.std() / len(gains) ** 0.5))


def _without_needless_nugget(choice: Choice) -> Choice:
    """Drop a negligible nugget, so that exact data are met exactly. Repeated places keep it."""
    scaled, covariance = choice
    between = Likelihood(scaled.patches, scaled.spacing, True).noise_floor(covariance)[1]
    is_rough, points = min(covariance.orders) <= 1, scaled.sample.points
    has_repeats = (points[1:] == points[:-1]).all(axis=1).any()
    if is_rough and not has_repeats and covariance.nugget < _NEGLIGIBLE * between:
        return Choice(scaled, covariance._replace(nugget=0.0))
    return choice
