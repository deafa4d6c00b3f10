"""Choosing on a sample of the rows whatever the user left open.

It runs on this process's threads, since its trials are too short to be worth sending to workers.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import ratio
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._diagnostics.coordinates import warn_of_extents
from rbfdask._fit.constraints.breaklines import points_on
from rbfdask._fit.ingest.sampling import gather_samples, moved
from rbfdask._fit.ingest.screening import without_blunders
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, changed_rows, without_groups
from rbfdask._fit.ingest.unskewing import check_transform, unskewed_rows
from rbfdask._fit.settings import Settings
from rbfdask._geometry import sphere
from rbfdask._io.columns.names import is_temperature
from rbfdask._runtime.runtime import Runtime
from rbfdask._selection.anisotropy import fit_unlike_axes
from rbfdask._selection.channels import with_centre_line
from rbfdask._selection.choice import (
    Choice,
    choose_model,
    rough_choice,
    slopes_across_gaps,
    with_level_term,
)
from rbfdask._selection.lengths import to_three_digits
from rbfdask._selection.levelling import HURTFUL_SHARE, level, validate
from rbfdask._selection.obeying import is_nearly_plane
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask._selection.skewness import choose_transform, with_transform
from rbfdask._selection.soundness import Verdict, check_usual_kernel
from rbfdask._selection.spikes import find_spikes
from rbfdask._selection.trend import detrended
from rbfdask._store.model_record import ModelRecord
from rbfdask.findings import LoneSpike, RowsWithoutLabel, SpikesLeftOut

# So many spikes are a habit of the instrument. One or two could be finds.
_MANY_SPIKES = 3
# The quick check of the usual kernel takes this share of a whole sample.
_QUICK_SHARE = 1 / 8
# Through more noisy knots than this, only the spline's own solver reaches the tolerance.
_MOST_KNOTS_FOR_LINEAR = 50_000
# Fewer places cannot show that a covariate counts differently across gaps.
_FEWEST_FOR_SLOPES = 1000
# Up to this share of the rows, those without a label are slips, and no group of their own.
_FEW_UNLABELLED = 0.02
# The first rough kernel takes the offsets for part of the surface. Up to so many rows, where that
# matters most and costs least, it is fitted again without them.
_MOST_FOR_TWO_LEVELLINGS = 50_000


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
    settings = settings.placed(*statistics.box)
    has_centre_line = bool(settings.lines and settings.lines.centre_line is not None)
    if not has_centre_line:
        statistics, settings, *_ = _without_flat_lift(ChosenModel(statistics, settings))
    is_thorough = bool(statistics.labels or has_centre_line or settings.seeks_plane) or (
        settings.is_assessed or settings.chooses_anisotropy or settings.transform == "auto"
    )
    if not (is_thorough or settings.checks_kernel):
        return _transformed(runtime, ChosenModel(statistics, settings))
    emit(Progress(Stage.SELECTING))
    share = 1.0 if is_thorough else _QUICK_SHARE
    samples = gather_samples(runtime, statistics, settings, share)
    if settings.unlike and settings.chooses_anisotropy:
        plain = detrended(samples[0], settings.anisotropy, settings.covariates, settings.degree)
        settings = replace(settings, anisotropy=fit_unlike_axes(plain, settings.anisotropy))
    if settings.robust is None and _has_spikes(samples, settings):
        read, statistics = statistics.kept, without_blunders(runtime, statistics, settings)
        warn_of_accuracy(SpikesLeftOut(count=read - statistics.kept))
        samples = gather_samples(runtime, statistics, settings)
    if has_centre_line:
        chosen = _along_centre_line(ChosenModel(statistics, settings, None, samples))
        statistics, settings, samples = chosen.statistics, chosen.settings, [*chosen.samples]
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
        transform = choose_transform(samples[0], least, *trend)
        settings = replace(settings, transform=transform or "none")
    chosen = _transformed(runtime, ChosenModel(statistics, settings, None, samples))
    if statistics.labels:
        chosen = _levelled(runtime, chosen, source)
    if settings.seeks_plane and (tangent := sphere.tangent_of(*statistics.box)):
        chosen = _on_plane_if_stretched(chosen, tangent)
    elif settings.chooses_kernel or settings.chooses_anisotropy:
        chosen = _with_chosen_model(chosen)
    return _with_sound_kernel(chosen, source) if settings.checks_kernel else chosen


def _first_sample(chosen: ChosenModel) -> Sample:
    return chosen.samples[0].levelled(chosen.settings.offsets)


def has_true_zero(described: Source | ModelRecord) -> bool:
    return not described.has_vectors and not is_temperature(
        *(described.value_names or ()), *(described.units or ())
    )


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


def _without_flat_lift(chosen: ChosenModel) -> ChosenModel:
    """Stay in the plane if the lines part nothing, as a round shore does not."""
    statistics, settings = chosen.statistics, chosen.settings
    if not (statistics.lift and statistics.lift.is_flat):
        return chosen
    return chosen._replace(
        statistics=replace(statistics, lift=None),
        settings=replace(settings, lines=None, anisotropy=settings.anisotropy[:2, :2]),
        samples=[moved(sample, lambda places: places[:, :2]) for sample in chosen.samples],
    )


def _along_centre_line(chosen: ChosenModel) -> ChosenModel:
    statistics, settings = chosen.statistics, chosen.settings
    assert statistics.lift
    assert settings.lines
    assert settings.lines.centre_line is not None
    plain = detrended(chosen.samples[0], settings.anisotropy, settings.covariates, 0)
    line = settings.chart().unlifted(settings.lines.centre_line)
    lift = with_centre_line(statistics.lift, line, plain, settings.anisotropy)
    if not lift.across:
        emit(Notice("The values are no more alike along the centre line than across it"))
    samples = [moved(sample, lambda own: lift.lifted(own[:, :2])) for sample in chosen.samples]
    if lift.across:
        samples = [own.with_probes(lift.is_in_corridor(own.probes[:, :2], 0.0)) for own in samples]
    return _without_flat_lift(
        chosen._replace(statistics=replace(statistics, lift=lift), samples=samples)
    )


def _on_plane_if_stretched(chosen: ChosenModel, tangent: sphere.Tangent) -> ChosenModel:
    """Choose a regional survey's model on its tangent plane, and stay there for an anisotropy."""
    settings = replace(
        chosen.settings, anisotropy=np.eye(2), tangent=tangent, chooses_anisotropy=True
    )
    samples = [
        moved(sample, partial(sphere.on_plane, centre=tangent))._replace(
            dimension=2, is_spherical=False
        )
        for sample in chosen.samples
    ]
    found = _with_chosen_model(chosen._replace(settings=settings, samples=samples))
    if (found.settings.anisotropy != np.eye(2)).any():
        return found
    settings = replace(found.settings, anisotropy=np.eye(3), tangent=None, chooses_anisotropy=False)
    return found._replace(settings=settings, samples=chosen.samples)


def _levelled(runtime: Runtime, chosen: ChosenModel, source: Source) -> ChosenModel:
    """Estimate the offsets, or drop groups that nobody asked for and that do not help."""
    statistics, settings, grouping = chosen.statistics, chosen.settings, source.grouping
    assert grouping
    plain = detrended(chosen.samples[0], settings.anisotropy, settings.covariates, settings.degree)
    matrix, count, offsets = settings.anisotropy, len(statistics.labels), None
    for _ in range(1 + (len(plain.points) <= _MOST_FOR_TWO_LEVELLINGS)):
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
    chosen = chosen._replace(settings=replace(settings, offsets=offsets, solver="cg"))
    return _without_unlabelled(runtime, chosen, grouping.name or "label")


def _without_unlabelled(runtime: Runtime, chosen: ChosenModel, name: str) -> ChosenModel:
    """Drop a few rows that lack a label, as each has an unknown offset. Many are one group."""
    statistics, settings, last = (
        chosen.statistics,
        chosen.settings,
        len(chosen.statistics.labels) - 1,
    )
    share = np.mean(chosen.samples[0].groups == last)
    if statistics.labels[last] is not None or last < 2 or share > _FEW_UNLABELLED:
        return chosen
    assert settings.offsets is not None
    read, statistics = statistics.kept, changed_rows(runtime, statistics, _without_group, last)
    warn_of_accuracy(RowsWithoutLabel(column=name, count=read - statistics.kept))
    return chosen._replace(
        statistics=replace(statistics, labels=statistics.labels[:last]),
        settings=replace(settings, offsets=settings.offsets[:last]),
        samples=[own.select(np.flatnonzero(own.groups != last)) for own in chosen.samples],
    )


def _without_group(batch: Batch, number: int) -> Batch:
    return batch.select(np.flatnonzero(batch.groups != number))


def _with_chosen_model(chosen: ChosenModel) -> ChosenModel:
    settings = chosen.settings
    plain = detrended(chosen.samples[0], settings.anisotropy, settings.covariates, settings.degree)
    if not (settings.chooses_kernel or settings.tunes_smoothing):
        # A smoothing given for a named kernel does not suit those that find the anisotropy.
        plain = plain._replace(smoothing=np.ones(len(plain.points)))
    tunes_nugget = settings.tunes_smoothing or not settings.chooses_kernel
    given = (
        settings.anisotropy,
        settings.chooses_anisotropy,
        tunes_nugget,
    )
    choice = choose_model(plain.levelled(settings.offsets), *given)
    if settings.offsets is not None:  # The better model gives better offsets, and so on.
        offsets = level(plain, choice, len(settings.offsets), settings.offset_share).offsets
        choice = choose_model(plain.levelled(offsets), *given)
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
    space = -settings.unlike or None
    length = float(
        np.ptp(statistics.box, axis=0)[:space].max() / (site.high - site.low)[:space].max()
    )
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
