"""The steps of a fit that work on its sample: choosing what is "auto", and assessing the result."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._fit.ingest.sampling import gather_sample
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.problem import Problem
from rbfdask._fit.settings import Settings
from rbfdask._fit.tuning.trials import to_three_digits
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime
from rbfdask._selection.assessment import assess
from rbfdask._selection.choice import Mapper, choose_model
from rbfdask._selection.sample import Layout, Sample
from rbfdask._selection.trend import covariate_slopes, without_trend


class Selection(NamedTuple):
    # With the kernel and the anisotropy that were chosen.
    settings: Settings
    # Chosen with the kernel: what multiplies each row's smoothing.
    smoothing: float | None = None
    sample: Sample | None = None


def select_model(runtime: Runtime, statistics: InputStatistics, settings: Settings) -> Selection:
    if not (settings.is_assessed or settings.chooses_anisotropy):
        return Selection(settings)
    emit(Progress(Stage.SELECTING))
    sample = gather_sample(runtime, statistics, settings.geographic)
    if not (settings.chooses_kernel or settings.chooses_anisotropy):
        return Selection(settings, None, sample)

    slopes = np.zeros((0, sample.values.shape[1]))
    if settings.covariates:
        slopes = covariate_slopes(Layout(sample, settings.anisotropy), settings.covariates)
    plain = without_trend(sample, slopes, settings.degree)
    sizes = np.abs(plain.values).max(axis=0)
    plain = plain._replace(
        values=np.ascontiguousarray(plain.values[:, sizes > 0] / sizes[sizes > 0])
    )
    if not (settings.chooses_kernel or settings.tunes_smoothing):
        # A smoothing given for another kernel means nothing to those that find the anisotropy.
        plain = plain._replace(smoothing=np.ones(len(plain.points)))
    matrix = None if settings.chooses_anisotropy else settings.anisotropy
    tunes_nugget = settings.tunes_smoothing or not settings.chooses_kernel
    with _on_threads() as each:
        layout, covariance = choose_model(plain, matrix, tunes_nugget, each)

    settings = replace(settings, anisotropy=layout.matrix)
    if not settings.chooses_kernel:
        return Selection(settings, None, sample)
    kernel = covariance._replace(
        scales=tuple(to_three_digits(scale * layout.unit) for scale in covariance.scales),
        weights=tuple(map(to_three_digits, covariance.weights)),
    ).kernel()
    smoothing = to_three_digits(covariance.nugget) if settings.tunes_smoothing else None
    return Selection(replace(settings, kernel=kernel), smoothing, sample)


def assessed_fields(selection: Selection, problem: Problem, slopes: Floats) -> dict[str, Any]:
    """Validate across gaps, and return what that adds to a ``ModelRecord``."""
    settings, _, sample = selection
    if sample is None or not settings.is_assessed:
        return {}
    emit(Progress(Stage.ASSESSING))
    kernel, frame, degree = problem.kernel, problem.frame, problem.kernel.min_degree
    sample = without_trend(sample, slopes, settings.degree)
    unit = Layout(sample, settings.anisotropy).unit
    factor = 1.0 if problem.chosen_smoothing is None else problem.chosen_smoothing
    sample = sample._replace(smoothing=sample.smoothing * factor / kernel._amplitude(unit))
    layout, profile = Layout(sample, settings.anisotropy), kernel._profile(settings.dimension, unit)
    with _on_threads() as each:
        found = assess(layout, profile, degree, settings.variance == "local", each)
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


@contextmanager
def _on_threads() -> Iterator[Mapper]:
    """The sample is in this process, and its trials are too short to be worth sending away."""
    with ThreadPoolExecutor(Resources.of_this_process().threads) as pool:
        yield pool.map
