"""Validating a fitted model across gaps, on the samples that chose it."""

from typing import Any

import numpy as np

from rbfdask._base.arrays import ratio
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._base.skew import deviation_of, mean_of, median_of
from rbfdask._fit.problem import Problem
from rbfdask._fit.selecting import ChosenModel
from rbfdask._selection.assessment import assess
from rbfdask._selection.sample import ScaledSample, interleaved
from rbfdask._selection.trend import without_trend
from rbfdask._store.model_record import ModelRecord


def assessed_fields(chosen: ChosenModel, problem: Problem, record: ModelRecord) -> dict[str, Any]:
    """Return what the validation adds to a ``ModelRecord``."""
    if not (settings := chosen.settings).is_assessed:
        return {}
    emit(Progress(Stage.ASSESSING))
    kernel, frame, sample = problem.kernel, problem.frame, interleaved(chosen.samples)
    matrix = settings.anisotropy if frame.is_rotated else frame.matrix
    sample = sample.levelled(record.offsets)
    values = sample.values[:, : len(record.spreads)]
    sample = without_trend(sample, record.slopes, settings.degree)
    unit = ScaledSample(sample, matrix).unit
    factor = 1.0 if problem.chosen_smoothing is None else problem.chosen_smoothing
    sample = sample._replace(smoothing=sample.smoothing * factor / kernel._amplitude(unit))
    scaled, profile = ScaledSample(sample, matrix), kernel._profile(settings.dimension, unit)
    sites = (
        [ScaledSample(own, matrix) for own in chosen.samples] if chosen.samples[1:] else [scaled]
    )
    is_local = settings.variance == "local"
    found = assess(scaled, sites, profile, kernel.min_degree, is_local)
    if found is None:
        return {}

    errors, calibration = found.errors, np.ones(len(record.spreads))
    if transform := record.fitted_as:
        fitted, values = values[found.rows] - errors, median_of(transform, values)
        if settings.log:
            predicted = np.exp(fitted)
            stated = predicted * np.sqrt(found.variances)
        else:
            predicted = mean_of(
                transform, fitted, own := np.fmin(found.variances, record.spreads**2)
            )
            stated = deviation_of(transform, predicted, own)
        # The values' tail is seldom just that of a normal root or logarithm.
        errors = values[found.rows] - predicted
        calibration = ratio(*(np.linalg.norm(each, axis=0) for each in (errors, stated)))
    squares, variances = np.mean(errors**2, axis=0), values.var(axis=0)
    validation = {
        "errors": np.sqrt(squares).tolist(),
        "explained": np.where(variances > 0, 1 - ratio(squares, variances), 1.0).tolist(),
        "calibration": calibration.tolist(),
        "first_column": found.diagnostics,
    }
    fields = {
        "reach": found.coverage.reach,
        "margin": found.coverage.margin,
        "outer_margin": found.outer_margin
        if 2 * found.outer_margin < found.coverage.margin
        else None,
        "validation": validation,
    }
    to_frame = (kernel._amplitude(frame.unit) / kernel._amplitude(unit)) ** 0.5
    if found.squares is None:
        assert record.deviations is not None
        # One variance for the whole survey comes from the likelihood, which knows no gaps.
        calibration *= ratio(found.deviations * to_frame, record.deviations)
        validation["calibration"] = calibration.tolist()
        return fields
    if settings.unskewing:  # Some skew is left, so the ends of an interval are found apart.
        validation["tails"] = found.tails.tolist()
    places = frame.placed(sample.points[: len(found.squares)])
    return fields | {
        "deviations": found.deviations * to_frame,
        "quantiles": found.quantiles,
        "roughness": np.hstack([places, found.squares]),
    }
