"""Whether skewed values are better fitted as their roots or their logarithms."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.skew import Unskewing, mean_of, median_of, unskewed
from rbfdask._base.threads import side_by_side
from rbfdask._selection.choice import FEWEST_FOR_ANISOTROPY
from rbfdask._selection.covariance import Likelihood
from rbfdask._selection.gaps import across_gaps, is_clearly_less
from rbfdask._selection.obeying import total_of_shares
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask._selection.trend import detrended

_HELD_OUT = 3000
# Values whose third standardised moment is less are left as they are. Terrain's seldom exceeds it.
_SKEWED = 1.0
# The intervals that are scored, and their half width in standard deviations.
_LEVEL, _HALF_WIDTH = 0.9, 1.645
# A transform must lower the interval score by this share, and so many standard errors.
_CLEAR_GAIN = 0.05, 0.0
# It must not raise the mean square error by this share, and so many standard errors.
_CLEAR_LOSS = 0.04, 1.0


class _Trial(NamedTuple):
    transform: Unskewing | None
    # In the values' own units, with a row for each row held out.
    squares: Floats
    interval_scores: Floats


def with_transform(sample: Sample, transform: Unskewing | None, covariates: int) -> Sample:
    return sample._replace(values=unskewed(transform, sample.values, covariates))


def choose_transform(
    sample: Sample, least: float, matrix: Floats, covariates: int, degree: int
) -> Unskewing | None:
    """Take the one whose intervals are clearly the best across gaps, if its means are no worse.

    ``least`` is the least value in all the rows.
    """
    values = sample.values[:, : sample.values.shape[1] - covariates]
    scores = ratio(values - values.mean(axis=0), values.std(axis=0))
    if least < 0 or len(values) < FEWEST_FOR_ANISOTROPY or (scores**3).mean(axis=0).min() < _SKEWED:
        return None
    if total_of_shares(values):
        return None
    holdout = across_gaps(ScaledSample(sample, matrix), _HELD_OUT)
    truth = values[holdout.rows]

    def tried(transform: Unskewing | None) -> _Trial:
        plain = detrended(with_transform(sample, transform, covariates), matrix, covariates, degree)
        spreads = plain.values.std(axis=0)
        scaled = ScaledSample(plain._replace(values=ratio(plain.values, spreads)), matrix)
        covariance = Likelihood(scaled.patches, scaled.spacing, True).fit_roughest()
        profile, nugget = covariance.profile(scaled.places.shape[1])
        errors, powers = holdout.errors(
            profile, -1, scaled.places, plain.values, nugget * plain.smoothing
        )
        variances = np.outer(powers, np.mean(errors**2 / powers[:, None], axis=0))
        fitted, widths = unskewed(transform, truth) - errors, _HALF_WIDTH * np.sqrt(variances)
        low, high = (np.maximum(median_of(transform, fitted + s * widths), 0) for s in (-1, 1))
        misses = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
        means = mean_of(transform, fitted, np.minimum(variances, spreads**2))
        each = (means - truth) ** 2, high - low + 2 / (1 - _LEVEL) * misses
        return _Trial(transform, *map(holdout.by_row, each))

    candidates: list[Unskewing | None] = [None, "sqrt", "log"]
    plain, *others = side_by_side(tried, candidates[: 2 + (least > 0)])
    better = [
        trial
        for trial in others
        if is_clearly_less(trial.interval_scores, plain.interval_scores, *_CLEAR_GAIN)
        and not is_clearly_less(plain.squares, trial.squares, *_CLEAR_LOSS)
    ]
    return min(
        better, key=lambda trial: np.log(trial.interval_scores.mean(axis=0)).mean(), default=plain
    ).transform
