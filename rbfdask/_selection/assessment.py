"""How well a model predicts across gaps, and the variance and the quantiles that follow."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from rbfdask._base.arrays import Floats, Integers, ratio
from rbfdask._local.roughness import Roughness
from rbfdask._selection.choice import Mapper
from rbfdask._selection.gaps import across_gaps, gap_radii, holding_out, reach_limits
from rbfdask._selection.sample import Layout
from rbfdask._selection.variogram import variogram_of
from rbfdask.kernels._composite import AnyProfile

# Stored models have a quantile for each.
LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.99])
_HELD_OUT, _SHOWN, _MOST_SITES, _ROWS_PER_TASK = 6000, 400, 50_000, 1 << 12
# The errors at sites near a held-out row share much of its own, which is not so for a map's nodes.
# So its roughness is taken from so many of its gap's radii away.
_DISPLACEMENT = 4
# The errors' own quantiles outweigh Student's from so many rows on.
_TRUSTED_ROWS = 100
# Where the variogram reaches this share of the values' variance, the data have no more to say.
_UNKNOWN_SHARE = 0.95


class Assessment(NamedTuple):
    """Each figure has an entry for each column. Lengths are in the layout's unit."""

    errors: Floats
    # What takes the root of the kernel's variance, times the roughness, to a standard deviation.
    deviations: Floats
    # Of the errors' sizes over their standard deviations, at the ``LEVELS``.
    quantiles: Floats
    # For ``Roughness``, at the sample's leading rows. None if the variance is global.
    squares: Floats | None
    # The distance up to which the data say something.
    reach: float
    # For the first column, as plain data for a report.
    diagnostics: dict[str, Any]


def assess(
    layout: Layout, profile: AnyProfile, degree: int, is_local: bool, each: Mapper = map
) -> Assessment | None:
    """The sample has no trend, and its smoothing is in the profile's units. None if it is tiny."""
    sample, holdout = layout.sample, across_gaps(layout, _HELD_OUT)
    errors, variances = holdout.errors(
        profile, degree, layout.places, sample.values, sample.smoothing
    )
    is_usable = np.isfinite(variances) & (variances > 0)
    rows, radii = holdout.rows[is_usable], holdout.radii[is_usable]
    errors, variances = errors[is_usable], variances[is_usable]
    if len(np.unique(rows)) < 4:
        return None
    variances, squares = np.outer(variances, np.ones(errors.shape[1])), None
    if is_local:
        squares = _site_squares(layout, profile, degree, each)
        roughness = Roughness(layout.places[: len(squares)], squares)
        steps = np.random.default_rng(0).standard_normal((len(rows), layout.places.shape[1]))
        steps *= (_DISPLACEMENT * radii / np.linalg.norm(steps, axis=1))[:, None]
        variances *= roughness(layout.places[rows] + steps)
    scores = errors / np.sqrt(variances)
    deviations, quantiles = _calibrated(scores, rows)
    variogram = variogram_of(layout, profile, deviations[0])
    return Assessment(
        errors=np.sqrt(np.mean(errors**2, axis=0)),
        deviations=deviations,
        quantiles=quantiles,
        squares=squares,
        reach=_reach(layout, profile, deviations),
        diagnostics={"variogram": variogram} | _held_out(rows, errors[:, 0], variances[:, 0]),
    )


def half_width(level: float, quantiles: Floats) -> Floats:
    """Interpolate between the ``LEVELS``, and beyond them follow the normal distribution."""
    normal, wanted = ndtri((1 + LEVELS) / 2), float(ndtri((1 + level) / 2))
    within = min(max(wanted, normal[0]), normal[-1])
    return np.array([np.interp(within, normal, own) for own in quantiles.T]) * wanted / within


def _site_squares(layout: Layout, profile: AnyProfile, degree: int, each: Mapper) -> Floats:
    """Square the standardised errors across gaps, at the leading rows, to a mean of 1."""
    sample = layout.sample.select(np.arange(layout.sample.even))
    even = layout if sample.even == len(layout.places) else Layout(sample, layout.matrix)
    places, count = layout.places[: sample.even], min(sample.even, _MOST_SITES)
    radii, squares = gap_radii(even, count), np.full((count, sample.values.shape[1]), np.nan)

    def fill(rows: Integers) -> None:
        holdout = holding_out(even, rows, radii[rows], size=24)
        errors, variances = holdout.errors(profile, degree, places, *sample[1:3])
        is_usable = np.isfinite(variances) & (variances > 0)
        squares[holdout.rows[is_usable]] = errors[is_usable] ** 2 / variances[is_usable, None]

    list(each(fill, np.array_split(np.arange(count), -(-count // _ROWS_PER_TASK))))
    means = np.nansum(squares, axis=0) / np.maximum(np.isfinite(squares).sum(axis=0), 1)
    return np.where(np.isfinite(squares) & (means > 0), ratio(squares, means), 1.0)


def _calibrated(scores: Floats, rows: Integers) -> tuple[Floats, Floats]:
    deviations, count = np.sqrt(np.mean(scores**2, axis=0)), len(np.unique(rows))
    own = np.quantile(np.abs(ratio(scores, deviations)), LEVELS, axis=0)
    trust, student = count / (count + _TRUSTED_ROWS), stdtrit(count - 1, (1 + LEVELS) / 2)
    return deviations, trust * own + (1 - trust) * student[:, None]


def _reach(layout: Layout, profile: AnyProfile, deviations: Floats) -> float:
    least, most = reach_limits(layout)
    distances, spreads = np.geomspace(least, most, 32), layout.sample.values.std(axis=0)
    steepness = ratio(deviations, spreads).min() ** 2
    is_unknown = steepness * np.abs(profile(0.0) - profile(distances**2)) > _UNKNOWN_SHARE
    return float(distances[is_unknown].min(initial=most))


def _held_out(rows: Integers, errors: Floats, variances: Floats) -> dict[str, Any]:
    """Each half of the rows is judged by the intervals that the other half gives."""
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
