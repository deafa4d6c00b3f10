"""The rule by which a kernel, a nugget and an anisotropy are chosen.

Likelihood sets each family's parameters. The error across gaps then chooses between families: the
roughest that is not clearly worse than the best, since a smooth kernel carries slopes into gaps.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.threads import side_by_side
from rbfdask._selection.anisotropy import fit_anisotropy, tempered_across_lines
from rbfdask._selection.covariance import MOST_SCALE, Covariance, Likelihood
from rbfdask._selection.gaps import Holdout, across_gaps, is_clearly_less
from rbfdask._selection.lengths import to_three_digits
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask._selection.trend import covariate_slopes, slopes_between
from rbfdask.kernels import Kernel

# The Sobolev orders of each family's terms, shortest first. The roughest family is first.
_FAMILIES = [(0.5,), (0.5, 0.5), (1.0,), (1.5, 0.5), (1.5,), (1.5, 1.5), (2.5,)]
_HELD_OUT = 3000
# Half of the gaps are doubled, since the families differ most in the widest.
_WIDENINGS = 1.0, 2.0
# Among fewer places, a doubled gap takes away too much of the survey.
_FEWEST_FOR_WIDER_GAPS = 1000
# A gain is clear beyond this share of the mean square error, and beyond so many standard errors.
_CLEAR_FOR_FAMILY, _CLEAR_FOR_ANISOTROPY = (0.004, 1.0), (0.02, 2.0)
_CLEAR_FOR_SLOPES = 0.03, 4.0
# Fewer places than this cannot tell the families apart.
_FEWEST_PLACES = 8
# Fewer places than this show an anisotropy by chance.
FEWEST_FOR_ANISOTROPY = 30
# Beyond this ratio of its axes, an anisotropy may call for another family.
_STRONG = 2.0
# Validation may double or halve the scale of time so many times.
_MOST_DOUBLINGS = 3
# A rough kernel drops a nugget that is less than this share of its variation between neighbours.
_NEGLIGIBLE = 1e-3
# The likelihood shows a second scale of rough variation if it gains so much for each row.
_SECOND_SCALE = 0.008
# Sites whose values differ by so many spreads would pull each other towards one mean.
_OWN_LEVEL = 2.0
# A term for a greater difference than this would cost the fit its precision.
_MOST_OFFSET = 300.0
# Over this share of the distance between them, the sites' levels are all but independent.
_LEVEL_SCALE = 0.25
# Points are on lines if the gaps are so many times their spacing.
_LINES_APART = 4
# Between lines, a kernel must beat the thin plate by this share of its mean square error.
_CLEAR_BETWEEN_LINES = 0.1, 2.0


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


def choose_model(sample: Sample, matrix: Floats, may_stretch: bool, tunes_nugget: bool) -> Choice:
    """Choose a model for values that have no trend, and if it ``may_stretch`` an anisotropy."""
    sizes = np.abs(sample.values).max(axis=0)
    values = np.ascontiguousarray(sample.values[:, sizes > 0] / sizes[sizes > 0])
    sample = sample._replace(values=values)
    scaled = ScaledSample(sample, matrix)
    places = sample.place_count
    if places < _FEWEST_PLACES or not sample.values.shape[1]:
        usual = Covariance((0.5,), (1.0,), nugget=0.0 if tunes_nugget else 1.0)
        if tunes_nugget and sample.values.shape[1] and places < len(values):
            usual = Likelihood(scaled.patches, scaled.spacing, True).fit(usual)
        return Choice(scaled, usual)
    widenings = _WIDENINGS if places >= _FEWEST_FOR_WIDER_GAPS else (1.0,)
    holdout = across_gaps(scaled, _HELD_OUT, widenings=widenings)
    choice = _choose_family(scaled, holdout, tunes_nugget)
    spans = np.ptp(sample.points[:, : sample.dimension], axis=0)
    # On the sphere itself, no direction can be stretched.
    may_rescale, may_stretch = may_stretch, may_stretch and not sample.is_spherical
    if may_stretch and places >= FEWEST_FOR_ANISOTROPY and len(spans) > 1 and spans.all():
        stretched = Choice(*fit_anisotropy(*choice, tunes_nugget))
        squares = [_squared_errors(one, holdout) for one in (stretched, choice)]
        if is_clearly_less(squares[0], squares[1], *_CLEAR_FOR_ANISOTROPY):
            if np.linalg.cond(stretched.scaled.matrix @ np.linalg.inv(matrix)) > _STRONG:
                holdout = across_gaps(stretched.scaled, _HELD_OUT, widenings=widenings)
                choice = _choose_family(stretched.scaled, holdout, tunes_nugget)
            else:
                choice = Choice(*tempered_across_lines(scaled, *stretched, tunes_nugget))
    if sample.unlike and may_rescale:
        rescaled = _with_validated_scale(choice, holdout)
        if (scaled := rescaled.scaled) is not choice.scaled:
            holdout = across_gaps(scaled, _HELD_OUT, widenings=widenings)
            choice = _choose_family(scaled, holdout, tunes_nugget)
    choice = _without_sag(choice, tunes_nugget)
    return _without_needless_nugget(choice) if tunes_nugget else choice


def rough_choice(sample: Sample, matrix: Floats) -> Choice:
    """Fit the roughest kernel, which will do for settling offsets or axes before the kernel."""
    values = ratio(sample.values, np.abs(sample.values).max(axis=0))
    smoothing = sample.smoothing if sample.smoothing.any() else np.ones(len(values))
    scaled = ScaledSample(sample._replace(values=values, smoothing=smoothing), matrix)
    return Choice(scaled, Likelihood(scaled.patches, scaled.spacing, True).fit_roughest())


def _choose_family(scaled: ScaledSample, holdout: Holdout, tunes_nugget: bool) -> Choice:
    likelihood = Likelihood(scaled.patches, scaled.spacing, tunes_nugget)
    first = likelihood.fit_roughest()
    [scale] = first.scales

    def fitted(orders: tuple[float, ...]) -> tuple[Choice, Floats]:
        start = Covariance(orders, (min(scale, scaled.spacing**0.5) / 2,), nugget=first.nugget)
        if len(orders) > 1:
            scales = min(scale / 2, 3 * scaled.spacing), max(2 * scale, 0.1)
            start = Covariance(orders, scales, (1.0, 3.0), 4 * first.nugget)
        choice = Choice(scaled, first if orders == first.orders else likelihood.fit(start))
        return choice, _squared_errors(choice, holdout)

    trials = side_by_side(fitted, _FAMILIES)
    best = min((squares for _, squares in trials), key=lambda s: np.log(s.mean(axis=0)).mean())
    (_, squares), (two, others) = trials[:2]
    if two.covariance.cost < first.cost - _SECOND_SCALE and is_clearly_less(others, squares, 0, 0):
        del trials[0]
    return next(c for c, own in trials if not is_clearly_less(best, own, *_CLEAR_FOR_FAMILY))


def _with_validated_scale(choice: Choice, holdout: Holdout) -> Choice:
    """Halve or double the scale of the last axis for as long as that clearly predicts better.

    The likelihood suits it to the shortest variation, but the longer kinds fill the gaps.
    """
    squares = _squared_errors(choice, holdout)
    for factor in (0.5, 2.0):
        for _ in range(_MOST_DOUBLINGS):
            scaled, covariance = choice
            matrix = scaled.matrix.copy()
            matrix[-1, -1] *= factor
            other = ScaledSample(scaled.sample, matrix)
            scales = tuple(scale * scaled.unit / other.unit for scale in covariance.scales)
            trial = Choice(other, covariance._replace(scales=scales))
            errors = _squared_errors(trial, holdout)
            if not is_clearly_less(errors, squares, *_CLEAR_FOR_ANISOTROPY):
                break
            choice, squares = trial, errors
    return choice


def _without_sag(choice: Choice, tunes_nugget: bool) -> Choice:
    """Between survey lines that are far apart, take the thin plate unless it is clearly worse.

    A kernel whose scale is shorter than the gaps sags to the mean there. Validation cannot see
    that, as a row that is held out still has the rest of its own line on either side.
    """
    scaled, covariance = choice
    gap = float(np.median(scaled.gaps))
    if scaled.sample.dimension != 2 + scaled.sample.is_spherical or scaled.sample.unlike:
        return choice
    if gap < _LINES_APART * scaled.spacing or covariance.scales[0] > _LINES_APART * gap:
        return choice
    # At the largest scale, this order is the thin plate.
    start = Covariance((1.0,), (MOST_SCALE,))
    likelihood = Likelihood(scaled.patches, scaled.spacing, tunes_nugget, least_scale=MOST_SCALE)
    plate, holdout = Choice(scaled, likelihood.fit(start)), across_gaps(scaled, _HELD_OUT)
    squares = [_squared_errors(each, holdout) for each in (choice, plate)]
    return choice if is_clearly_less(squares[0], squares[1], *_CLEAR_BETWEEN_LINES) else plate


def with_level_term(choice: Choice, offset: float, length: float) -> Choice:
    """Add a term so long and smooth that each site can have a level of its own.

    Other rows are ``offset`` spreads from this sample's values, and ``length`` extents away.
    """
    if offset < _OWN_LEVEL:
        return choice
    orders, scales, weights, *_ = covariance = choice.covariance
    weight = sum(weights) * min(offset, _MOST_OFFSET) ** 2
    terms = (*orders, 2.5), (*scales, length * _LEVEL_SCALE), (*weights, weight)
    return choice._replace(covariance=Covariance(*terms, covariance.nugget))


def slopes_across_gaps(choice: Choice, sample: Sample, covariates: int) -> Floats | None:
    """Return the covariates' slopes across gaps, if they clearly beat those between neighbours.

    A covariate that is itself noisy explains little from point to point, and much over a wide gap.
    The ``sample`` has the values and the covariates as they were given.
    """
    (scaled, covariance), holdout = choice, across_gaps(choice.scaled, _HELD_OUT)
    profile, nugget = covariance.profile(scaled.places.shape[1])
    columns, smoothing = sample.values - sample.values.mean(axis=0), scaled.sample.smoothing
    errors, _ = holdout.errors(profile, -1, scaled.places, columns, nugget * smoothing)
    of_values, of_covariates = np.hsplit(errors, [-covariates])
    wide = slopes_between(of_values, of_covariates)
    near = covariate_slopes(ScaledSample(sample, scaled.matrix), covariates)
    squares = [holdout.by_row((of_values - of_covariates @ each) ** 2) for each in (wide, near)]
    return wide if is_clearly_less(squares[0], squares[1], *_CLEAR_FOR_SLOPES) else None


def errors_of(choice: Choice, holdout: Holdout) -> Floats:
    (scaled, covariance), sample = choice, choice.scaled.sample
    profile, nugget = covariance.profile(scaled.places.shape[1])
    errors, _ = holdout.errors(
        profile, -1, scaled.places, sample.values, nugget * sample.smoothing, with_variances=False
    )
    return errors


def _squared_errors(choice: Choice, holdout: Holdout) -> Floats:
    return holdout.by_row(errors_of(choice, holdout) ** 2)


def _without_needless_nugget(choice: Choice) -> Choice:
    """Drop a negligible nugget, so that exact data are met exactly. Repeated places keep it."""
    scaled, covariance = choice
    between = Likelihood(scaled.patches, scaled.spacing, True).noise_floor(covariance)[1]
    is_rough = min(covariance.orders) <= 1
    has_repeats = scaled.sample.place_count < len(scaled.places)
    if is_rough and not has_repeats and covariance.nugget < _NEGLIGIBLE * between:
        return Choice(scaled, covariance._replace(nugget=0.0))
    return choice
