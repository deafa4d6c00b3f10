"""Choosing on a sample of the rows whatever the user left open.

It runs on this process's threads, since its trials are too short to be worth sending to workers.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import ratio
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._diagnostics.coordinates import warn_of_extents
from rbfdask._fit.constraints.breaklines import points_on
from rbfdask._fit.ingest.sampling import gather_samples
from rbfdask._fit.ingest.screening import without_blunders
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import InputStatistics, without_groups
from rbfdask._fit.ingest.unskewing import check_transform, unskewed_rows
from rbfdask._fit.settings import Settings
from rbfdask._io.columns.names import is_temperature
from rbfdask._runtime.runtime import Runtime, thread_pool
from rbfdask._selection.choice import Choice, choose_model, slopes_across_gaps, with_level_term
from rbfdask._selection.lengths import to_three_digits
from rbfdask._selection.levelling import HURTFUL_SHARE, level, rough_choice, validate
from rbfdask._selection.obeying import is_nearly_plane
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask._selection.skewness import choose_transform, with_transform
from rbfdask._selection.soundness import Verdict, check_usual_kernel
from rbfdask._selection.spikes import find_spikes
from rbfdask._selection.trend import detrended
from rbfdask._store.model_record import ModelRecord
from rbfdask.findings import LoneSpike, SpikesLeftOut

# So many spikes are a habit of the instrument. One or two could be finds.
_MANY_SPIKES = 3
# The quick check of the usual kernel takes this share of a whole sample.
_QUICK_SHARE = 1 / 8
# Through more noisy knots than this, only the spline's own solver reaches the tolerance.
_MOST_KNOTS_FOR_LINEAR = 50_000
# Fewer places cannot show that a covariate counts differently across gaps.
_FEWEST_FOR_SLOPES = 1000
# The first rough kernel takes the offsets for part of the surface, so it is fitted again without.
_LEVELLINGS = 2


class ChosenModel(NamedTuple):
    # The rows less any spikes, and under any transform.
    statistics: InputStatistics
    settings: Settings
    # The factor of each row's smoothing, if that was chosen with the kernel.
    smoothing: float | None = None
    # One for each site. The first made the choice.
    samples: Sequence[Sample] = ()
    keeps_sign: bool = False


def select_model(
    runtime: Runtime, source: Source, statistics: InputStatistics, settings: Settings
) -> ChosenModel:
    """Choose on the largest site alone, so that neither a stray row nor a second site counts."""
    is_thorough = bool(statistics.labels) or (
        settings.is_assessed or settings.chooses_anisotropy or settings.transform == "auto"
    )
    if not (is_thorough or settings.checks_kernel):
        return _transformed(runtime, ChosenModel(statistics, settings))
    emit(Progress(Stage.SELECTING))
    share = 1.0 if is_thorough else _QUICK_SHARE
    samples = gather_samples(runtime, statistics, settings.geographic, share)
    if settings.robust is None and _has_spikes(samples, settings):
        read, statistics = statistics.kept, without_blunders(runtime, statistics, settings)
        warn_of_accuracy(SpikesLeftOut(count=read - statistics.kept))
        samples = gather_samples(runtime, statistics, settings.geographic)
    if is_thorough and (lines := source.constraints.breaklines):
        assert statistics.lift
        rows = points_on(lines, statistics, settings.log)
        places = np.column_stack([rows.points, statistics.lift(rows.points)])
        samples[0] = samples[0].with_exact_rows(places, rows.values)

    if settings.chooses_degree and is_nearly_plane(samples[0], source.columns):
        settings = replace(settings, degree=1)
    if settings.transform == "auto" and not has_true_zero(source):
        settings = replace(settings, transform="none")
    if settings.transform == "auto":
        least = float(statistics.value_ranges[0, : source.columns].min())
        trend = settings.anisotropy, settings.covariates, settings.degree
        with thread_pool() as pool:
            transform = choose_transform(samples[0], least, *trend, pool)
        settings = replace(settings, transform=transform or "none")
    chosen = _transformed(runtime, ChosenModel(statistics, settings, None, samples))
    if statistics.labels:
        chosen = _levelled(runtime, chosen, source)
    if settings.chooses_kernel or settings.chooses_anisotropy:
        chosen = _with_chosen_model(chosen)
    return _with_sound_kernel(chosen, source) if settings.checks_kernel else chosen


def _first_sample(chosen: ChosenModel) -> Sample:
    return chosen.samples[0].levelled(chosen.settings.offsets)


def has_true_zero(described: Source | ModelRecord) -> bool:
    return not is_temperature(*(described.value_names or ()), *(described.units or ()))


def _has_spikes(samples: list[Sample], settings: Settings) -> bool:
    found = []
    for sample in samples:
        dense = sample.select(np.flatnonzero(sample.is_dense))
        values = dense.values[:, : dense.values.shape[1] - settings.covariates]
        values = np.exp(values) if settings.log else values
        found += list(values[find_spikes(ScaledSample(dense, settings.anisotropy).places, values)])
    if 0 < len(found) < _MANY_SPIKES:
        warn_of_accuracy(LoneSpike(values=tuple(np.unique(found))))
    return len(found) >= _MANY_SPIKES


def _transformed(runtime: Runtime, chosen: ChosenModel) -> ChosenModel:
    statistics, covariates = chosen.statistics, chosen.settings.covariates
    if not (transform := chosen.settings.unskewing):
        return chosen
    columns = statistics.value_ranges.shape[1] - covariates
    check_transform(transform, float(statistics.value_ranges[0, :columns].min()))
    return chosen._replace(
        statistics=unskewed_rows(runtime, statistics, transform, covariates),
        samples=[with_transform(sample, transform, covariates) for sample in chosen.samples],
    )


def _levelled(runtime: Runtime, chosen: ChosenModel, source: Source) -> ChosenModel:
    """Estimate the offsets, or drop groups that nobody asked for and that do not help."""
    statistics, settings, grouping = chosen.statistics, chosen.settings, source.grouping
    assert grouping
    plain = detrended(chosen.samples[0], settings.anisotropy, settings.covariates, settings.degree)
    matrix, count, offsets = settings.anisotropy, len(statistics.labels), None
    for _ in range(_LEVELLINGS):
        found = level(plain, rough := rough_choice(plain.levelled(offsets), matrix), count)
        offsets = found.offsets
    verdict = validate(plain, found, matrix)
    if grouping.is_optional and verdict != "helps":
        samples = [sample._replace(groups=None) for sample in chosen.samples]
        return chosen._replace(statistics=without_groups(runtime, statistics), samples=samples)
    if grouping.is_optional:
        emit(Notice(f"Each {grouping.name} gets an offset, as that validates better"))
    if verdict == "hurts":
        settings = replace(settings, offset_share=HURTFUL_SHARE)
        offsets = level(plain, rough, count, HURTFUL_SHARE).offsets
    return chosen._replace(settings=replace(settings, offsets=offsets, solver="cg"))


def _with_chosen_model(chosen: ChosenModel) -> ChosenModel:
    settings = chosen.settings
    plain = detrended(chosen.samples[0], settings.anisotropy, settings.covariates, settings.degree)
    if not (settings.chooses_kernel or settings.tunes_smoothing):
        # A smoothing given for a named kernel does not suit those that find the anisotropy.
        plain = plain._replace(smoothing=np.ones(len(plain.points)))
    matrix = None if settings.chooses_anisotropy else settings.anisotropy
    tunes_nugget = settings.tunes_smoothing or not settings.chooses_kernel
    with thread_pool() as pool:
        choice = choose_model(plain.levelled(settings.offsets), matrix, tunes_nugget, pool)
        if settings.offsets is not None:  # The better model gives better offsets, and so on.
            offsets = level(plain, choice, len(settings.offsets), settings.offset_share).offsets
            choice = choose_model(plain.levelled(offsets), matrix, tunes_nugget, pool)
            settings = replace(settings, offsets=offsets)

    settings = replace(settings, anisotropy=choice.scaled.matrix)
    if not settings.chooses_kernel:
        return chosen._replace(settings=settings)
    smoothing = to_three_digits(choice.covariance.nugget) if settings.tunes_smoothing else None
    settings = replace(settings, kernel=_with_own_levels(choice, chosen).kernel())
    if settings.covariates and settings.degree == 0 and plain.place_count > _FEWEST_FOR_SLOPES:
        slopes = slopes_across_gaps(choice, _first_sample(chosen), settings.covariates)
        settings = replace(settings, slopes=slopes)
    return chosen._replace(settings=settings, smoothing=smoothing, keeps_sign=True)


def _with_own_levels(choice: Choice, chosen: ChosenModel) -> Choice:
    """Free the largest site from the level of any other site, or of a stray row."""
    statistics, settings, [main, *others] = chosen.statistics, chosen.settings, chosen.samples
    site = statistics.sites[0]
    if site.bounds == statistics.bounds or settings.degree != 0 or settings.covariates:
        return choice
    means, (low, high) = main.values.mean(axis=0), statistics.value_ranges
    offsets = [np.abs(other.values.mean(axis=0) - means) for other in others]
    offsets += [main.values.min(axis=0) - low, high - main.values.max(axis=0)]
    length = float(np.ptp(statistics.box, axis=0).max()) / site.length
    return with_level_term(
        choice, ratio(np.max(offsets, axis=0), main.values.std(axis=0)).max(), length
    )


def _with_sound_kernel(chosen: ChosenModel, source: Source) -> ChosenModel:
    settings, sample, usual = chosen.settings, _first_sample(chosen), chosen.settings.kernel
    # The polynomial that a kernel needs is part of that kernel, and is judged with it.
    is_needed = settings.has_least_degree and settings.degree == usual.min_degree
    degree = 0 if is_needed else settings.degree
    plain = detrended(sample, settings.anisotropy, settings.covariates, degree)
    values, asked = sample.values[:, : source.columns], Verdict(usual, settings.anisotropy)
    kernel, matrix, passes_zero = check_usual_kernel(plain, values, asked, settings.checks_axes)
    passes_zero = passes_zero and not is_nearly_plane(sample, source.columns)
    if not np.array_equal(matrix, asked.matrix):
        settings = replace(settings, anisotropy=matrix, chooses_anisotropy=True)
    elif settings.checks_axes:
        warn_of_extents(chosen.statistics.box, source.coordinate_names)
    if settings.is_spline and chosen.statistics.kept > _MOST_KNOTS_FOR_LINEAR:
        kernel = usual
    if kernel != usual:
        may_tilt = is_needed and not settings.covariates
        degree = degree or int(may_tilt and is_nearly_plane(sample, source.columns))
        settings = replace(settings, kernel=kernel, degree=degree, unsound_kernel=usual)
    return chosen._replace(settings=settings, keeps_sign=passes_zero or kernel != usual)
