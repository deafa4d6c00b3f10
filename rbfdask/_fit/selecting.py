"""The steps of a fit that work on its sample: choosing what is "auto", and assessing the result.

They run on this process's threads, since their trials are too short to be worth sending to workers.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import ratio
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._fit.ingest.sampling import gather_sample
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.problem import Problem
from rbfdask._fit.settings import Settings
from rbfdask._io.columns.names import is_temperature
from rbfdask._runtime.runtime import Runtime, thread_pool
from rbfdask._selection.assessment import assess
from rbfdask._selection.choice import choose_model
from rbfdask._selection.lengths import to_three_digits
from rbfdask._selection.obeying import limits_of_sign, total_of_shares
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask._selection.trend import covariate_slopes, without_trend
from rbfdask._store.identity import open_ends
from rbfdask._store.model_record import ModelRecord


class ChosenModel(NamedTuple):
    """The settings with the chosen kernel and anisotropy, and the sample that chose them."""

    settings: Settings
    # The factor of each row's smoothing, if that was chosen with the kernel.
    smoothing: float | None = None
    sample: Sample | None = None


def select_model(runtime: Runtime, statistics: InputStatistics, settings: Settings) -> ChosenModel:
    if not (settings.is_assessed or settings.chooses_anisotropy):
        return ChosenModel(settings)
    emit(Progress(Stage.SELECTING))
    sample = gather_sample(runtime, statistics, settings.geographic)
    if not (settings.chooses_kernel or settings.chooses_anisotropy):
        return ChosenModel(settings, None, sample)

    slopes = np.zeros((0, sample.values.shape[1]))
    if settings.covariates:
        slopes = covariate_slopes(ScaledSample(sample, settings.anisotropy), settings.covariates)
    plain = without_trend(sample, slopes, settings.degree)
    if not (settings.chooses_kernel or settings.tunes_smoothing):
        # A smoothing given for a named kernel does not suit those that find the anisotropy.
        plain = plain._replace(smoothing=np.ones(len(plain.points)))
    matrix = None if settings.chooses_anisotropy else settings.anisotropy
    tunes_nugget = settings.tunes_smoothing or not settings.chooses_kernel
    with thread_pool() as pool:
        choice = choose_model(plain, matrix, tunes_nugget, pool)

    settings = replace(settings, anisotropy=choice.scaled.matrix)
    if not settings.chooses_kernel:
        return ChosenModel(settings, None, sample)
    smoothing = to_three_digits(choice.covariance.nugget) if settings.tunes_smoothing else None
    return ChosenModel(replace(settings, kernel=choice.kernel()), smoothing, sample)


def obeying_the_data(chosen: ChosenModel, record: ModelRecord) -> ModelRecord:
    """Make a chosen model keep the values' sign, and the sum of shares."""
    settings, _, sample = chosen
    if not settings.chooses_kernel or sample is None or record.value_ranges is None:
        return record
    values = sample.values[:, : len(record.spreads)]
    if settings.log:
        return replace(record, total=None if settings.limits else total_of_shares(np.exp(values)))
    # Without a polynomial the model has an integral, which limits would take from it.
    if (
        settings.limits
        or settings.degree < 0
        or is_temperature(*record.column_names, *(record.units or ()))
    ):
        return record
    limits = limits_of_sign(
        values, record.value_ranges, bool(settings.covariates or settings.degree)
    )
    report = replace(record.report, limits=open_ends(limits))
    return replace(record, limits=limits, total=total_of_shares(values), report=report)


def assessed_fields(chosen: ChosenModel, problem: Problem, record: ModelRecord) -> dict[str, Any]:
    """Validate across gaps, and return what that adds to a ``ModelRecord``."""
    settings, _, sample = chosen
    if sample is None or not settings.is_assessed:
        return {}
    emit(Progress(Stage.ASSESSING))
    kernel, frame, degree = problem.kernel, problem.frame, problem.kernel.min_degree
    values = sample.values[:, : len(record.spreads)]
    sample = without_trend(sample, record.slopes, settings.degree)
    unit = ScaledSample(sample, settings.anisotropy).unit
    factor = 1.0 if problem.chosen_smoothing is None else problem.chosen_smoothing
    sample = sample._replace(smoothing=sample.smoothing * factor / kernel._amplitude(unit))
    scaled, profile = (
        ScaledSample(sample, settings.anisotropy),
        kernel._profile(settings.dimension, unit),
    )
    with thread_pool() as pool:
        found = assess(scaled, profile, degree, settings.variance == "local", pool)
    if found is None:
        return {}
    to_frame = (kernel._amplitude(frame.unit) / kernel._amplitude(unit)) ** 0.5
    held_out, errors = values[found.rows], found.errors
    if settings.log:
        values, errors = np.exp(values), np.exp(held_out) - np.exp(held_out - errors)
    squares, variances = np.mean(errors**2, axis=0), values.var(axis=0)
    validation = {
        "errors": np.sqrt(squares).tolist(),
        "explained": np.where(variances > 0, 1 - ratio(squares, variances), 1.0).tolist(),
        "first_column": found.diagnostics,
    }
    fields = {
        "reach": found.coverage.reach,
        "margin": found.coverage.margin,
        "validation": validation,
    }
    if found.squares is None:
        assert record.deviations is not None
        validation["calibration"] = ratio(found.deviations * to_frame, record.deviations).tolist()
        return fields
    sites = replace(frame, is_spherical=False, lift=None)(sample.points[: len(found.squares)])
    return fields | {
        "deviations": found.deviations * to_frame,
        "quantiles": found.quantiles,
        "roughness": np.hstack([sites, found.squares]),
    }
