"""Building the problem: from checked rows to the tiles and the system that a solver takes."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import AccuracyWarning, InputError
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._diagnostics.coordinates import (
    warn_of_extents,
    warn_of_remote_faults,
    warn_of_rounding,
)
from rbfdask._diagnostics.markers import warn_of_markers
from rbfdask._fit import costs
from rbfdask._fit.constraints.given import Gradients
from rbfdask._fit.constraints.gradients import polynomials_on_rows, tiles_with_gradients
from rbfdask._fit.covariates import check_covariates, less_covariates
from rbfdask._fit.ingest.merging import (
    disagreement_warning,
    lost_detail_warning,
    merge_radius,
    merge_repeats,
)
from rbfdask._fit.ingest.shuffle import shuffle
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import InputStatistics, find_frame
from rbfdask._fit.offsets import less_offsets, with_least_smoothing
from rbfdask._fit.plan import first_solver
from rbfdask._fit.settings import Settings
from rbfdask._geometry import sphere
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.polynomials import OrthonormalPolynomials, determined_polynomials
from rbfdask._local.likelihood import Scatter
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._selection.lengths import has_open_lengths, with_usual_lengths
from rbfdask._selection.tuning import Tuning
from rbfdask._solvers.tiled import detrended, system_of
from rbfdask._system import System
from rbfdask.kernels import Kernel

_LARGEST_NUMBER = 1e150
# Points on the sphere that are within so many degrees of their centre are a patch.
PATCH_DEGREES = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    kernel: Kernel
    frame: Frame
    system: System
    tiling: Tiling
    # The values are ``value_units * (tile.values + polynomials @ trend)``.
    value_units: Floats
    trend: Floats
    warning: AccuracyWarning | None
    # The folder in the checkpoint store for the tiles, and for what is made from them.
    folder: str = "tiles"
    # In users' units, if it was "auto".
    chosen_smoothing: float | None = None
    # In the tiles' units, and over their whole smoothing.
    scatter: Scatter = field(default_factory=Scatter)
    # A warning of repeats that differ widely, still without the column that tells them apart.
    disagreement: AccuracyWarning | None = None


def check_statistics(statistics: InputStatistics, settings: Settings) -> None:
    _check_count(statistics.kept, statistics, settings)
    largest = float(np.abs(statistics.box).max())
    _check_size("coordinates", largest * float(np.abs(settings.anisotropy).max()))
    _check_size("values", float(statistics.largest_values.max()))


def warn_of_input(statistics: InputStatistics, settings: Settings, source: Source) -> None:
    is_plain = not (settings.geographic or settings.chooses_anisotropy or settings.checks_axes)
    is_plain &= not settings.has_gradients and bool(
        (settings.anisotropy == np.eye(settings.dimension)).all()
    )
    warn_of_markers(statistics.markers, source.all_names)
    warn_of_rounding(statistics.box, statistics.kept + statistics.blocked, statistics.precision)
    if is_plain:
        warn_of_extents(statistics.box, source.coordinate_names)


def build_problem(
    runtime: Runtime,
    statistics: InputStatistics,
    settings: Settings,
    tiles: int | None = None,
    smoothing: float | None = None,
    gradients: Gradients | None = None,
) -> Problem:
    """Sort, merge, detrend and tune. By default, ``tiles`` suits the threads and the memory.

    ``smoothing`` is one that has been chosen already, along with the kernel.
    """
    columns = len(statistics.largest_values)
    rows = statistics.kept + (len(gradients.places) if gradients else 0)
    tiles = tiles or costs.tile_count(rows, columns, settings, runtime.resources)
    is_iterative = first_solver(settings, statistics.kept) == "cg"
    emit(Progress(Stage.SORTING))
    if gradients:
        return _problem_with_gradients(runtime, statistics, settings, gradients, tiles)
    frame, extents = find_frame(runtime, statistics, settings)
    if statistics.lift and settings.lines and settings.lines.shore is None:
        warn_of_remote_faults(statistics.lift, extents[2] * frame.unit)
    kernel, extent = settings.kernel, float(extents.max())
    batches, cuts = shuffle(runtime, statistics, frame, tiles)
    radius = merge_radius(settings.unsound_kernel or kernel, extent, frame.unit)
    if settings.is_spline:  # its pieces are local, so the extent does not set their rounding
        radius /= statistics.kept
    if has_open_lengths(kernel):
        places, _ = merge_repeats(runtime, batches, cuts, radius, "mean")
        kernel = with_usual_lengths(kernel, places, frame.unit)
        del places
        radius = merge_radius(kernel, extent, frame.unit)
    tiling, repeats = merge_repeats(runtime, batches, cuts, radius, settings.duplicates)
    batches.clear()
    count = int(tiling.edges[-1])
    _check_count(count, statistics, settings)
    warning = lost_detail_warning(tiling, repeats, extents, radius)

    polynomials = _polynomials(tiling, settings, statistics, frame)
    value_units = np.ldexp(1.0, np.frexp(statistics.largest_values)[1])
    given = 0.0 if settings.tunes_smoothing else statistics.largest_smoothing
    amplitude = _smoothing_unit(given, kernel, frame)
    starts = PerTile(tiling.edges[:-1].tolist())
    handles = runtime.map_tiles(_convert, tiling.handles, starts, value_units, amplitude)
    tiling, trend, norms = detrended(
        tiling._replace(handles=handles), polynomials, len(value_units)
    )

    freedom, squares = map(sum, zip(*(each.scatter for each in repeats), strict=True))
    scatter = Scatter(freedom, squares / value_units**2 * amplitude) if freedom else Scatter()
    tuned, columns = tiling, columns - settings.covariates
    if settings.offsets is not None:
        tuned = less_offsets(tiling, settings.offsets / value_units[:columns], polynomials, norms)
    if settings.covariates:
        check_covariates(tiling, statistics.covariate_names, norms, trend)
        tuned = less_covariates(tuned, settings.covariates)
        scatter = Scatter()  # its covariates' part is not known yet
    tuning = Tuning(
        asked=settings.kernel,
        usual=kernel,
        tunes_smoothing=settings.tunes_smoothing,
        criterion=settings.criterion,
        max_condition=settings.max_condition,
        tol=settings.tol,
        degree=settings.degree,
        dimension=settings.dimension,
        data=tuned,
        polynomials=polynomials,
        norms=norms[:columns],
        unit=frame.unit,
        extent=extent,
        is_iterative=is_iterative,
        is_smoothed=statistics.largest_smoothing > 0,
        scatter=scatter,
    )
    if smoothing is None:
        kernel, smoothing = tuning.choose()
    del tuning, tuned
    if statistics.labels and settings.tunes_smoothing:
        smoothing = with_least_smoothing(smoothing, kernel, frame, tiling)
    elif any(each.has_crossings for each in repeats) and not statistics.largest_smoothing:
        raise InputError(
            "Rows of different ``groups`` share places, where no exact fit can meet them all. "
            "Leave ``smoothing`` out, or give one above zero."
        )
    if settings.tunes_smoothing:
        factor = smoothing / _smoothing_unit(smoothing, kernel, frame)
        tiling = tiling._replace(
            handles=runtime.map_tiles(_scale_smoothing, tiling.handles, factor)
        )
        scatter = scatter._replace(squares=scatter.squares / factor) if factor else Scatter()

    return Problem(
        kernel=kernel,
        frame=frame,
        system=system_of(kernel, frame, tiling, polynomials, norms),
        tiling=tiling,
        value_units=value_units,
        trend=trend,
        warning=warning,
        chosen_smoothing=smoothing if settings.tunes_smoothing else None,
        scatter=scatter,
        disagreement=disagreement_warning(repeats, count, statistics.value_ranges[:, :columns]),
    )


def _problem_with_gradients(
    runtime: Runtime, statistics: InputStatistics, settings: Settings, given: Gradients, tiles: int
) -> Problem:
    frame, tiling, units = tiles_with_gradients(runtime, statistics, settings, given, tiles)
    polynomials = polynomials_on_rows(tiling, settings.dimension, settings.degree)
    tiling, trend, norms = detrended(tiling, polynomials, 1, settings.dimension + 1)
    system = system_of(settings.kernel, frame, tiling, polynomials, norms)
    # The kernel's derivatives are a few times as large as its values, and so is their rounding.
    system = replace(system, has_gradients=True, rounding=4 * system.rounding)
    return Problem(
        kernel=settings.kernel,
        frame=frame,
        system=system,
        tiling=tiling,
        value_units=units,
        trend=trend,
        warning=None,
    )


def _check_count(usable: int, statistics: InputStatistics, settings: Settings) -> None:
    if not (given := statistics.given):
        raise InputError("The input has no rows. Check the file, and any ``classes``.")
    if usable == 0:
        rasters = ", and that any covariate's raster covers the points" * bool(settings.covariates)
        raise InputError(
            f"All {given:,} rows have a NaN, infinite or masked entry, so none is left. "
            f"Check the columns chosen{rasters}."
        )
    if settings.covariates and usable <= settings.terms + settings.covariates:
        raise InputError(
            f"Only {usable:,} points have all their entries, too few for the polynomial and "
            f"{settings.covariates} covariates. Give more points, or fewer covariates."
        )
    if usable < settings.terms and not settings.has_gradients:
        left = f" of {given:,} are distinct and finite" if usable < given else " were given"
        raise InputError(
            f"A polynomial of degree {settings.degree} in {len(statistics.bounds)}-D needs "
            f"at least {settings.terms:,} points, and only {usable:,}{left}. Give more points, or "
            "a lower degree and a kernel that allows it."
        )


def _check_size(name: str, largest: float) -> None:
    if largest > _LARGEST_NUMBER:
        raise InputError(
            f"The {name} reach {largest:.3g}, too large to compute with. "
            "If that marks missing data, replace it with NaN."
        )


def _polynomials(
    tiling: Tiling, settings: Settings, statistics: InputStatistics, frame: Frame
) -> OrthonormalPolynomials:
    sizes, variables = np.abs(statistics.box).max(axis=0), None
    if settings.geographic:
        sizes = np.append(np.full(2 + frame.is_rotated, max(*sizes[:2], sphere.RADIUS)), sizes[2:])
    # On a patch, height is a paraboloid, which as a free term would swing wildly between and
    # beyond a few points. Likewise, the bend of a parallel says nothing of the slope across it.
    depth = sphere.RADIUS * (1 - math.cos(math.radians(PATCH_DEGREES)))
    if frame.is_on_sphere and -frame.corner[2] <= depth:
        width, height = statistics.box[1] - statistics.box[0]
        variables = 1 if height == 0 and width <= PATCH_DEGREES else 2
    if frame.lift:
        sizes = np.append(sizes, 0.0)
    blur = 2 * statistics.precision * (np.abs(frame.jacobian) @ sizes)
    polynomials = determined_polynomials(tiling, settings.degree, blur, variables)
    if (kept := len(polynomials.terms)) < settings.terms:
        emit(Notice(f"The points determine only {kept} of the polynomial's {settings.terms} terms"))
    return polynomials


def _smoothing_unit(largest: float, kernel: Kernel, frame: Frame) -> float:
    amplitude = kernel._amplitude(frame.unit) if largest else 1.0
    if not largest < _LARGEST_NUMBER * amplitude:
        raise InputError(
            f"A smoothing of {largest:g} is out of all proportion to the kernel, whose "
            f"values here are about {amplitude:g}. Use less."
        )
    return amplitude


def _convert(tile: Tile, start: int, value_units: Floats, amplitude: float) -> Tile:
    values, smoothing = tile.values / value_units, tile.smoothing / amplitude
    return tile._replace(start=start, values=values, smoothing=smoothing)


def _scale_smoothing(tile: Tile, factor: float) -> Tile:
    return tile._replace(smoothing=factor * tile.smoothing)
