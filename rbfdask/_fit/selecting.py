"""The steps of a fit that work on its sample: choosing what is "auto", and assessing the result.

They run on this process's threads, since their trials are too short to be worth sending to workers.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._fit.ingest.sampling import gather_sample
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.problem import Problem
from rbfdask._fit.settings import Settings
from rbfdask._runtime.runtime import Runtime, thread_pool
from rbfdask._selection.assessment import assess
from rbfdask._selection.choice import choose_model
from rbfdask._selection.lengths import to_three_digits
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask._selection.trend import covariate_slopes, without_trend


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


def assessed_fields(chosen: ChosenModel, problem: Problem, slopes: Floats) -> dict[str, Any]:
    """Validate across gaps, and return what that adds to a ``ModelRecord``."""
    settings, _, sample = chosen
    if sample is None or not settings.is_assessed:
        return {}
    emit(Progress(Stage.ASSESSING))
    kernel, frame, degree = problem.kernel, problem.frame, problem.kernel.min_degree
    sample = without_trend(sample, slopes, settings.degree)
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
    fields = {
        "reach": found.reach * unit,
        "validation": {"errors": found.errors.tolist(), "first_column": found.diagnostics},
    }
    if found.squares is None:
        return fields
    sites = replace(frame, is_spherical=False, lift=None)(sample.points[: len(found.squares)])
    to_frame = (kernel._amplitude(frame.unit) / kernel._amplitude(unit)) ** 0.5
    return fields | {
        "deviations": found.deviations * to_frame,
        "quantiles": found.quantiles,
        "roughness": np.hstack([sites, found.squares]),
    }
