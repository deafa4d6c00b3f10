"""Taking the trend off a sample, so that the kernel is judged on what is left."""

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask._geometry.polynomials import determined_polynomials
from rbfdask._geometry.runs import OneRun
from rbfdask._selection.gaps import holding_out
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask.kernels import Polyharmonic

_ROWS = 4000
# The noise is not yet known, so it is taken as this share of the variation between neighbours.
_NUGGET = 0.5


def covariate_slopes(scaled: ScaledSample, covariates: int) -> Floats:
    """Estimate the coefficients of the last columns, from the errors of local kriging.

    Plain least squares would credit a covariate with any broad shape that it happens to share.
    """
    (count, dimension), rows = scaled.places.shape, scaled.dense_rows[:_ROWS]
    errors, variances = holding_out(scaled, rows, np.zeros(len(rows)), size=24).errors(
        Polyharmonic(1)._profile(dimension, 1.0),
        0,
        scaled.places,
        scaled.sample.values - scaled.sample.values[0],
        np.full(count, _NUGGET * scaled.spacing),
    )
    of_values, of_covariates = np.hsplit(errors / np.sqrt(variances)[:, None], [-covariates])
    return slopes_between(of_values, of_covariates)


def slopes_between(of_values: Floats, of_covariates: Floats) -> Floats:
    """Regress the values' errors on the covariates', whatever the units of those."""
    sizes = np.maximum(np.abs(of_covariates).max(axis=0, initial=0.0), 1e-300)
    return np.linalg.lstsq(of_covariates / sizes, of_values, rcond=1e-8)[0] / sizes[:, None]


def detrended(sample: Sample, matrix: Floats, covariates: int, degree: int) -> Sample:
    """Take off the trend, before the covariates' coefficients are known."""
    slopes = np.zeros((0, sample.values.shape[1]))
    if covariates:
        slopes = covariate_slopes(ScaledSample(sample, matrix), covariates)
    return without_trend(sample, slopes, degree)


def without_trend(sample: Sample, slopes: Floats, degree: int) -> Sample:
    """Take off the covariates with these ``slopes``, and then the least-squares polynomial."""
    values, covariates = np.hsplit(sample.values, [slopes.shape[1]])
    values, sizes = values - covariates @ slopes, np.abs(values).max(axis=0)
    places = ScaledSample(sample, np.eye(sample.points.shape[1])).places
    terms = determined_polynomials(OneRun(places), degree, np.zeros(places.shape[1]))(places)
    for _ in range(2):  # the second pass takes off what a large offset left behind
        values = values - terms @ (terms.T @ values)
    is_left = np.abs(values).max(axis=0) > 64 * EPSILON * sizes
    return sample._replace(values=np.ascontiguousarray(np.where(is_left, values, 0.0)))
