"""Opening the data of a map: their columns, their CRS, and the settings of their fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rbfdask._base.crs import is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.options import pick
from rbfdask._base.remarks import pass_on, with_remarks
from rbfdask._base.units import in_units
from rbfdask._diagnostics.coordinates import warn_of_degrees
from rbfdask._fit.ingest.sources import Source, source_of_files
from rbfdask._fit.options import FitOptions
from rbfdask._fit.preparing import prepare
from rbfdask._fit.settings import SPHERES_KERNEL, Settings, smoothing_for
from rbfdask._io.options import ReadOptions
from rbfdask._io.points import PointFiles, open_points
from rbfdask._mapping.constraints import read_constraints
from rbfdask._mapping.nodes import Like, check_crs_of, nodes_to_match, only_raster
from rbfdask._mapping.options import MapOptions, ModelOptions, SurveyOptions
from rbfdask.kernels._names import choose_kernel, split_kernels, with_scale


class Survey(NamedTuple):
    """Data whose columns are chosen and whose options are checked. No row is read yet."""

    inputs: Sequence[Any]
    options: ModelOptions
    reading: ReadOptions
    files: PointFiles
    source: Source
    settings: Settings
    # The raster whose nodes the grid is to have.
    like: Like | None
    # Whether each value column has a fit of its own.
    is_separate: bool
    # Whether the defaults are those of ``rbfdask grid``, and not those of ``map``. Then the usual
    # kernel is fitted to all the columns at once, unvalidated, on fewer nodes and with no mask.
    is_plain: bool

    @property
    def may_separate(self) -> bool:
        """Whether columns with few rows in common may be given a fit each."""
        options = self.options
        is_open = (
            isinstance(options, MapOptions) and options.separate is None and not options.vectors
        )
        return is_open and not _single_fit_option(options)


def open_survey(inputs: Sequence[Any], options: ModelOptions, is_plain: bool) -> Survey:
    reading, like = replace(ReadOptions.of(options), follows_lines=True), None
    if options.categories:
        reading = replace(reading, takes_text=True, keeps_gaps=True)
    if isinstance(options, MapOptions):
        options = options if is_plain else _by_any_time_axis(inputs, options)
        reading = replace(reading, seeks_groups=not is_plain and _may_seek_groups(options))
        like = nodes_to_match(inputs, options)
        if like and like.crs and not reading.to_crs and options.grid.like is not None:
            reading = replace(reading, to_crs=like.crs, assumes_to_crs=True)
        files, is_separate = _open_for_maps(inputs, options, reading, is_plain)
    else:
        files, is_separate = open_points(inputs, reading), False
        if options.coding and files.value_shape:
            raise InputError(
                f"A model of ``{options.coding}`` has one column. Name it in ``values``."
            )
    if options.vectors and files.value_shape != (2,) and not is_separate:
        raise InputError("``vectors`` needs two columns, east and north. Name them in ``values``.")
    if like and options.to_crs is not None:
        check_crs_of(like, files.crs)

    kernel, *others = kernels_for(options, files, default=None if is_plain else "auto")
    if others:
        raise InputError("A fit takes one ``kernel``. To rank several, use rbfdask validate.")
    smoothing = smoothing_for(kernel, options.smoothing, bool(files.weighing or files.grouping))
    source = source_of_files(files, smoothing, (options.angles, options.categories) != (None, None))
    source = replace(
        source,
        accepts_lost_rows=getattr(options, "separate", None) is False,
        drops_markers=options.nodata != [],
    )
    is_assessed = not is_plain or bool(getattr(options, "report", None))
    arguments = fit_arguments(options, files) | {"kernel": kernel}
    source, settings = prepare(source, arguments, is_assessed)

    if options.coding:
        settings = replace(
            settings,
            transform="none",
            checks_kernel=settings.checks_kernel and bool(options.angles),
        )
    elif not is_plain and options.robust is None and not options.block_size:
        settings = replace(settings, robust=None)

    is_one_surface = not (files.group or is_separate or options.coding or options.vectors)
    if not is_one_surface and (
        names := set(source.constraints.names) - {"faults", "within", "along"}
    ):
        raise InputError(
            f"``{min(names)}`` belongs to one surface. Leave it out with ``by``, ``separate``, "
            "``angles`` and ``categories``."
        )
    return Survey(inputs, options, reading, files, source, settings, like, is_separate, is_plain)


def _may_seek_groups(options: MapOptions) -> bool:
    """Tell whether the user has left the model open, and has said nothing of groups."""
    given = options.groups, options.gradients, options.block_size, options.start, options.coding
    is_open = options.kernel in (None, "auto") and options.smoothing in (None, "auto")
    return is_open and options.solver != "cholesky" and all(each is None for each in given)


def _by_any_time_axis(inputs: Sequence[Any], options: MapOptions) -> MapOptions:
    """Take a raster of (time, y, x) as a map for each time, since time is no third length."""
    if options.by or options.coords or options.report or options.outliers:
        return options
    if (raster := only_raster(inputs)) is None or len(raster.axes) != 3:
        return options
    first = next(iter(raster.axes))
    is_time = " since " in raster.attributes.get(first, {}).get("units", "")
    return replace(options, by=first) if is_time else options


def _open_for_maps(
    inputs: Sequence[Any], options: MapOptions, reading: ReadOptions, is_plain: bool
) -> tuple[PointFiles, bool]:
    """Open the files, and say whether each value column has a fit of its own."""
    if options.by:
        reading = replace(reading, by=options.by, keeps_gaps=True)
    # How the rows are to be parted depends on the columns, and changes which rows are read,
    # so the files may have to be opened again.
    files, remarks = with_remarks(open_points, inputs, reading)
    single_fit_option = _single_fit_option(options)
    is_wanted = (
        not (is_plain or single_fit_option) if options.separate is None else options.separate
    )
    is_separate = bool(files.value_shape) and (is_wanted or bool(options.coding))
    if options.vectors:
        is_separate = math.prod(files.value_shape) > 2
    by = options.by or (None if single_fit_option else files.series)
    if single_fit_option and (by or is_separate):
        raise InputError(
            f"``{single_fit_option}`` describes one fit. Leave it out with ``by`` and "
            "``separate``, and with several columns of ``angles`` or ``categories``."
        )
    if (by or is_separate) and not reading.keeps_gaps:
        return open_points(inputs, replace(reading, by=by, keeps_gaps=True)), is_separate
    pass_on([remarks])
    return files, is_separate


def _single_fit_option(options: ModelOptions) -> str | None:
    return next((key for key in ("report", "outliers", "offsets") if getattr(options, key)), None)


def fit_arguments(options: SurveyOptions, files: PointFiles) -> dict[str, Any]:
    """Return ``fit``'s arguments for these options, with the constraints read."""
    place = {"geographic": files.is_geographic, "crs": files.crs, "smoothing": options.smoothing}
    return pick(FitOptions, vars(options)) | place | read_constraints(vars(options), files)


def kernels_for(options: SurveyOptions, files: PointFiles, default: str | None = None) -> list[Any]:
    """List the kernels that the options name. None stands for the default."""
    if (scale := options.scale) is not None and scale != "auto":
        if is_geographic(files.crs):
            warn_of_degrees("scale", scale, 180)
        scale = in_units("scale", scale, files.crs)
    kernel = default if options.kernel is None else options.kernel
    if kernel is None and scale is None:
        return [None]
    if files.is_geographic and files.dimension == 2:
        return kernels_of(SPHERES_KERNEL if kernel is None else kernel, scale, 3)
    return kernels_of(kernel, scale, files.dimension + files.is_geographic)


def kernels_of(given: Any, scale: Any, dimension: int) -> list[Any]:
    """Parse one kernel or several, or "auto", and give the scale to those whose own is open."""
    written = split_kernels(given) if isinstance(given, str) and "," in given else [given]
    if scale is None:
        return [each if each == "auto" else choose_kernel(each, dimension) for each in written]
    if "auto" in written:
        raise InputError("``kernel='auto'`` chooses its own scales. Name a kernel for ``scale``.")
    kernels = [choose_kernel(each, dimension) for each in written]
    if not any(kernel._scale == "auto" for kernel in kernels):
        with_scale(kernels[0], scale)  # refuses one that has no scale at all
        raise InputError("The scale is given both in ``kernel`` and by ``scale``. Leave one out.")
    return [with_scale(k, scale) if k._scale == "auto" else k for k in kernels]
