"""The rule by which a kernel, a nugget and an anisotropy are chosen.

Likelihood sets each family's parameters. The error across gaps then chooses between families: the
roughest that is not clearly worse than the best, since a smooth kernel carries slopes into gaps.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._selection.anisotropy import fit_anisotropy
from rbfdask._selection.covariance import Covariance, Likelihood
from rbfdask._selection.gaps import Holdout, across_gaps
from rbfdask._selection.sample import Layout, Sample

# Like the built-in ``map``, but perhaps on threads.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# The Sobolev orders of each family's terms, the shortest term first; and the roughest family first.
_FAMILIES = [(0.5,), (0.5, 0.5), (1.5, 0.5), (1.0,), (1.5,), (1.5, 1.5), (2.5,)]
_HELD_OUT = 3000
# A gain is clear beyond this share of the mean square error, and beyond so many standard errors.
_CLEAR_FOR_FAMILY, _CLEAR_FOR_ANISOTROPY = (0.004, 1.0), (0.02, 2.0)
# Fewer places show no family, and fewer than the second number no anisotropy.
_FEWEST_PLACES, _FEWEST_FOR_ANISOTROPY = 8, 30
# Beyond this ratio of its axes, an anisotropy may call for another family.
_STRONG = 2.0
# Of the variation between neighbours: a rough kernel does without a nugget as small as this.
_NEGLIGIBLE = 1e-3


class Choice(NamedTuple):
    layout: Layout
    covariance: Covariance


def choose_model(
    sample: Sample, matrix: Floats | None, tunes_nugget: bool, each: Mapper = map
) -> Choice:
    """The values must have no trend. Without a ``matrix``, an anisotropy is sought too."""
    layout = Layout(sample, np.eye(sample.points.shape[1]) if matrix is None else matrix)
    places = len(np.unique(sample.points[:1000], axis=0))
    if places < _FEWEST_PLACES or not sample.values.shape[1]:
        return Choice(layout, Covariance((0.5,), (1.0,), nugget=0.0 if tunes_nugget else 1.0))
    holdout = across_gaps(layout, _HELD_OUT)
    choice = _choose_family(layout, holdout, tunes_nugget, each)
    spans = np.ptp(sample.points, axis=0)
    if matrix is None and places >= _FEWEST_FOR_ANISOTROPY and len(spans) > 1 and spans.all():
        stretched = Choice(*fit_anisotropy(*choice, tunes_nugget))
        squares = [_squared_errors(one, holdout) for one in (stretched, choice)]
        if _is_clearly_less(squares[0], squares[1], *_CLEAR_FOR_ANISOTROPY):
            choice, layout = stretched, stretched.layout
            if np.linalg.cond(layout.matrix) > _STRONG:
                holdout = across_gaps(layout, _HELD_OUT)
                choice = _choose_family(layout, holdout, tunes_nugget, each)
    return _without_needless_nugget(choice) if tunes_nugget else choice


def _choose_family(layout: Layout, holdout: Holdout, tunes_nugget: bool, each: Mapper) -> Choice:
    likelihood = Likelihood(layout.patches(), layout.spacing, tunes_nugget)
    first = likelihood.fit(Covariance((0.5,), (layout.spacing**0.5,)))
    [scale] = first.scales

    def fitted(orders: tuple[float, ...]) -> tuple[Choice, Floats]:
        start = Covariance(orders, (min(scale, layout.spacing**0.5) / 2,), nugget=first.nugget)
        if len(orders) > 1:
            scales = min(scale / 2, 3 * layout.spacing), max(2 * scale, 0.1)
            start = Covariance(orders, scales, (1.0, 3.0), 4 * first.nugget)
        choice = Choice(layout, first if orders == first.orders else likelihood.fit(start))
        return choice, _squared_errors(choice, holdout)

    trials = list(each(fitted, _FAMILIES))
    best = min((squares for _, squares in trials), key=lambda s: np.log(s.mean(axis=0)).mean())
    return next(c for c, own in trials if not _is_clearly_less(best, own, *_CLEAR_FOR_FAMILY))


def _squared_errors(choice: Choice, holdout: Holdout) -> Floats:
    """Sum them for each row, as its trials across several gaps are not independent."""
    (layout, covariance), sample = choice, choice.layout.sample
    profile, nugget = covariance.profile(layout.places.shape[1])
    errors, _ = holdout.errors(profile, -1, layout.places, sample.values, nugget * sample.smoothing)
    _, rows = np.unique(holdout.rows, return_inverse=True)
    squares = np.full((rows.max() + 1, errors.shape[1]), 1e-300)
    np.add.at(squares, rows, errors**2)
    return squares


def _is_clearly_less(squares: Floats, others: Floats, least: float, standard_errors: float) -> bool:
    """Columns count alike, whatever their units."""
    gains = ((others - squares) / others.mean(axis=0)).mean(axis=1)
    return bool(gains.mean() > max(least, standard_errors * gains.std() / len(gains) ** 0.5))


def _without_needless_nugget(choice: Choice) -> Choice:
    """Exact data are then met exactly. Rows at one place need the nugget, if they differ."""
    layout, covariance = choice
    between = Likelihood(layout.patches(), layout.spacing, True).noise_floor(covariance)[1]
    is_rough, points = min(covariance.orders) <= 1, layout.sample.points
    has_repeats = (points[1:] == points[:-1]).all(axis=1).any()
    if is_rough and not has_repeats and covariance.nugget < _NEGLIGIBLE * between:
        return Choice(layout, covariance._replace(nugget=0.0))
    return choice
