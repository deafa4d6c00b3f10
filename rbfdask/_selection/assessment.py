"""How well a model predicts across gaps, and the variance and the quantiles that follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from rbfdask._base.arrays import Floats, Integers, ratio
from rbfdask._base.threads import side_by_side
from rbfdask._geometry.coverage import Coverage
from rbfdask._local.roughness import Roughness
from rbfdask._selection.gaps import across_gaps, gap_radii, holding_out
from rbfdask._selection.sample import ScaledSample
from rbfdask._selection.variogram import variogram_of
from rbfdask.kernels._composite import AnyProfile

# Stored models have a quantile for each of these levels.
LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.99])
_HELD_OUT = 6000
# The report plots the errors of so many rows.
_SHOWN = 400
# The model stores the local variance at no more sites than this.
_MOST_SITES = 50_000
_ROWS_PER_TASK = 1 << 12
# A held-out row's error resembles the errors at nearby sites, as a map node's does not. So the
# row's roughness is read at a distance of so many times its gap's radius.
_DISPLACEMENT = 4
# The errors' own quantiles outweigh Student's from so many rows on.
_TRUSTED_ROWS = 100
# Where the variogram reaches this share of the values' variance, the data have no more to say.
_UNKNOWN_SHARE = 0.95


class Assessment(NamedTuple):
    """A model's errors, with an entry for each column. Lengths are the kernel's own."""

    # The rows that were held out, the error at each, and its variance once calibrated.
    rows: Integers
    errors: Floats
    variances: Floats
    # A standard deviation is this factor times the root of the kernel's variance and the roughness.
    deviations: Floats
    # The quantiles of the absolute errors over their standard deviations, at the ``LEVELS``.
    quantiles: Floats
    # The same for the errors below and above, each on its own: (2, levels, columns).
    tails: Floats
    # For ``Roughness``, at the sample's leading rows. None if the variance is global.
    squares: Floats | None
    coverage: Coverage
    # How far a map goes beyond the survey's outline.
    outer_margin: float
    # For the first column, as plain data for a report.
    diagnostics: dict[str, Any]


def assess(
    scaled: ScaledSample,
    sites: Sequence[ScaledSample],
    profile: AnyProfile,
    degree: int,
    is_local: bool,
) -> Assessment | None:
    """Validate a model across gaps, or return None if the sample is too small for that.

    The sample must have no trend, and its smoothing must be in the profile's units. ``sites`` are
    its parts, each of which has gaps and an edge of its own.
    """
    sample, holdout = scaled.sample, across_gaps(scaled, _HELD_OUT)
    errors, variances = holdout.errors(
        profile, degree, scaled.places, sample.values, sample.smoothing
    )
    is_usable = np.isfinite(variances) & (variances > 0)
    rows, radii = holdout.rows[is_usable], holdout.radii[is_usable]
    errors, variances = errors[is_usable], variances[is_usable]
    if len(np.unique(rows)) < 4:
        return None
    variances, squares = np.outer(variances, np.ones(errors.shape[1])), None
    # Where most rows are repeats, their scatter gives the noise better than errors across gaps do.
    if is_local and 2 * sum(site.sample.place_count for site in sites) > len(sample.points):
        squares = _site_squares(scaled, profile, degree)
        roughness = Roughness(scaled.places[: len(squares)], squares)
        steps = np.random.default_rng(0).standard_normal((len(rows), scaled.places.shape[1]))
        steps *= (_DISPLACEMENT * radii / np.linalg.norm(steps, axis=1))[:, None]
        variances *= roughness(scaled.places[rows] + steps)
    scores = errors / np.sqrt(variances)
    deviations, quantiles = _calibrated(scores, rows)
    variogram = variogram_of(scaled, profile, deviations[0])
    unknown_from = _unknown_from(scaled, profile, deviations)
    return Assessment(
        rows=rows,
        errors=errors,
        variances=variances * deviations**2,
        deviations=deviations,
        quantiles=quantiles,
        tails=_tails(ratio(scores, deviations), rows),
        squares=squares,
        coverage=max(site.layout.covered(unknown_from)[0] for site in sites),
        outer_margin=max(site.layout.least_margin for site in sites),
        diagnostics={"variogram": variogram} | _held_out(rows, errors[:, 0], variances[:, 0]),
    )


def half_width(level: float, quantiles: Floats) -> Floats:
    """Interpolate between the ``LEVELS``, and beyond them follow the normal distribution."""
    normal, wanted = ndtri((1 + LEVELS) / 2), float(ndtri((1 + level) / 2))
    within = min(max(wanted, normal[0]), normal[-1])
    return np.array([np.interp(within, normal, own) for own in quantiles.T]) * wanted / within


def _site_squares(scaled: ScaledSample, profile: AnyProfile, degree: int) -> Floats:
    """Return the leading rows' squared standardised errors across gaps, scaled to a mean of 1."""
    sample = scaled.sample.select(np.arange(scaled.sample.even))
    even = scaled if sample.even == len(scaled.places) else ScaledSample(sample, scaled.matrix)
    places, count = scaled.places[: sample.even], min(sample.even, _MOST_SITES)
    radii, squares = gap_radii(even, count), np.full((count, sample.values.shape[1]), np.nan)

    def fill(rows: Integers) -> None:
        holdout = holding_out(even, rows, radii[rows], size=24)
        errors, variances = holdout.errors(profile, degree, places, *sample[1:3])
        is_usable = np.isfinite(variances) & (variances > 0)
        squares[holdout.rows[is_usable]] = errors[is_usable] ** 2 / variances[is_usable, None]

    side_by_side(fill, np.array_split(np.arange(count), -(-count // _ROWS_PER_TASK)))
    means = np.nansum(squares, axis=0) / np.maximum(np.isfinite(squares).sum(axis=0), 1)
    return np.where(np.isfinite(squares) & (means > 0), ratio(squares, means), 1.0)


def _calibrated(scores: Floats, rows: Integers) -> tuple[Floats, Floats]:
    deviations = np.sqrt(np.mean(scores**2, axis=0))
    own = np.quantile(np.abs(ratio(scores, deviations)), LEVELS, axis=0)
    return deviations, _towards_students(own, rows)


def _tails(scores: Floats, rows: Integers) -> Floats:
    own = [np.quantile(sign * scores, (1 + LEVELS) / 2, axis=0) for sign in (-1, 1)]
    return _towards_students(np.array(own), rows)


def _towards_students(quantiles: Floats, rows: Integers) -> Floats:
    count = len(np.unique(rows))
    trust, student = count / (count + _TRUSTED_ROWS), stdtrit(count - 1, (1 + LEVELS) / 2)
    return trust * quantiles + (1 - trust) * student[:, None]


def _unknown_from(scaled: ScaledSample, profile: AnyProfile, deviations: Floats) -> float:
    """Return the distance from which a point says nothing more than the mean does."""
    distances, spreads = np.geomspace(scaled.spacing, 2, 256), scaled.sample.values.std(axis=0)
    steepness = ratio(deviations, spreads).min() ** 2
    is_unknown = steepness * np.abs(profile(0.0) - profile(distances**2)) > _UNKNOWN_SHARE
    return float(distances[is_unknown].min(initial=np.inf)) * scaled.unit


def _held_out(rows: Integers, errors: Floats, variances: Floats) -> dict[str, Any]:
    """Measure the coverage of each half of the rows by intervals calibrated on the other half."""
    scores, widths = (errors / np.sqrt(variances))[:, None], np.empty((len(rows), len(LEVELS)))
    halves = np.unique(rows, return_inverse=True)[1] % 2 == 0
    for half in (halves, ~halves):
        deviations, quantiles = _calibrated(scores[~half], rows[~half])
        widths[half] = np.sqrt(variances[half])[:, None] * (quantiles * deviations).T
    is_covered, usual = np.abs(errors)[:, None] <= widths, LEVELS.tolist().index(0.95)
    fifths = np.array_split(is_covered[np.argsort(widths[:, usual]), usual], min(5, len(rows)))
    return {
        "levels": LEVELS.tolist(),
        "coverage": is_covered.mean(axis=0).tolist(),
        "coverage_by_width": [float(fifth.mean()) for fifth in fifths],
        "errors": errors[:_SHOWN].tolist(),
        "half_widths": widths[:_SHOWN, usual].tolist(),
    }
