"""Opening what a job reads, and settling what its options leave to that."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rbfdask._base.crs import are_alike, as_wkt, describe_crs, horizontal_unit, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._base.remarks import pass_on, with_remarks
from rbfdask._base.units import metres_in, unit_ratio
from rbfdask._fit.constraints.combining import with_constraints
from rbfdask._fit.constraints.given import check_constraints
from rbfdask._fit.ingest.sources import Source, source_of_files
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.options import check_limits
from rbfdask._fit.settings import Settings, check_settings, smoothing_for
from rbfdask._io.cf_tables import Mesh
from rbfdask._io.opening import find_files, mesh_in, open_raster, raster_in, warn_of_indices
from rbfdask._io.options import ReadOptions
from rbfdask._io.points import PointFiles, open_points
from rbfdask._io.polygons import Outline, footprint_of
from rbfdask._io.raster import Raster, plane_of
from rbfdask._io.repeats import remedy_for_repeats
from rbfdask._io.value_warnings import ANSWERABLE
from rbfdask._jobs.constraints import read_constraints
from rbfdask._jobs.description import AnyJob, EvaluateJob, FitJob, FittingJob, MapJob
from rbfdask._jobs.fit_choice import arguments_of, kernels_for, read_options
from rbfdask._jobs.grid_choice import Bounds, choose_grid, request_of
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.grid.writing import check_request
from rbfdask._model.layers import quantities_of
from rbfdask._model.surface import Surface, refuse_derivatives, refuse_with_gradients
from rbfdask._model.targets import check_given
from rbfdask._store.model_layout import read_model


class OpenedInputs(NamedTuple):
    job: FittingJob
    files: PointFiles
    source: Source
    settings: Settings
    like: Raster | Mesh | None
    # Whether each value column has a fit of its own.
    is_separate: bool

    @classmethod
    def of(cls, job: FittingJob) -> "OpenedInputs":
        options, like = _read_options(job), _nodes_to_match(job)
        if like and like.crs and not options.to_crs and job.grid.like:
            options = replace(options, to_crs=like.crs, assumes_to_crs=True)
        files, is_separate = _open_for_its_fits(job, options)
        if like and job.to_crs:
            _check_crs(like, files.crs)
        kernel, *others = kernels_for(job, files, "auto" if isinstance(job, MapJob) else None)
        if others:
            raise InputError("A fit takes one ``kernel``. To rank several, use rbfdask validate.")
        arguments = arguments_of(job, files)
        answered = [key for key in ANSWERABLE if getattr(job, key, None) is not None]
        smoothing = smoothing_for(kernel, arguments["smoothing"])
        source = replace(
            source_of_files(files, smoothing, [*answered, "separate"] if is_separate else answered),
            advise_on_repeats=partial(remedy_for_repeats, files.pieces[0], options),
        )
        covariates = len(files.covariates)
        settings = check_settings(
            files.dimension, kernel=kernel, covariates=covariates, **arguments
        )
        if isinstance(job, MapJob) or getattr(job, "report", None):
            settings = replace(settings, is_assessed=True)
        given = read_constraints(dict(job), files)
        source = replace(source, constraints=check_constraints(files.dimension, **given))
        settings = with_constraints(settings, source, names_kernel=job.kernel is not None)
        opened = cls(job, files, source, settings, like, is_separate)
        if opened.is_stack and (names := set(source.constraints.names) - {"faults"}):
            raise InputError(
                f"``{min(names)}`` belongs to one surface. Leave it out with ``by``, ``separate``, "
                "``angles`` and ``categories``."
            )
        return opened

    @property
    def is_stack(self) -> bool:
        """Whether its output is not simply one model's."""
        return bool(self.files.group or self.is_separate or _is_encoded(self.job))

    def request(self, statistics: InputStatistics) -> GridRequest | None:
        is_fit = isinstance(self.job, FitJob)
        return None if is_fit else self.request_for(statistics.bounds, statistics.kept)

    def request_for(self, bounds: Bounds, point_count: int) -> GridRequest:
        job, geographic, crs = self.job, self.settings.geographic, self.settings.crs
        assert not isinstance(job, FitJob)
        is_map, covariates = isinstance(job, MapJob), list(self.source.covariate_names)
        grid = choose_grid(job.grid, bounds, point_count, geographic, self.like, is_map, crs)
        footprint = self._footprint() if job.grid.mask_footprint else None
        request = request_of(job, grid, covariates, crs, self.like, footprint)
        if request.covariates:
            refuse_derivatives(quantities_of(request.layers))
        if self.settings.has_gradients:
            refuse_with_gradients(quantities_of(request.layers))
        if request.mesh and job.report:
            raise InputError(
                "``report`` needs a regular grid, and that of ``like`` is curvilinear."
            )
        request.check(self.source.dimension, geographic)
        return request

    def _footprint(self) -> Outline:
        raster = _only_raster(self.job)
        if raster is None or len(raster.shape) != 2 or not raster.spacing:
            raise InputError("``mask_footprint`` needs one evenly spaced 2-D raster as the input.")
        variables = [raster.variables.index(name) for name in self.files.names or ()] or [0]
        options = self.files.pieces[0].reading
        source = options.conversion.source if options.conversion else self.files.crs
        return footprint_of(raster, variables, options.nodata)._replace(crs=source)


def open_model(job: EvaluateJob) -> tuple[Surface, GridRequest | None]:
    """The request is None if the targets are in a file."""
    record, centres = read_model(locate(job.model))
    if job.limits:
        record = replace(record, limits=check_limits("limits", job.limits))
    if job.at is not None:
        return Surface(record, centres), None
    if like := _nodes_to_match(job):
        _check_crs(like, record.crs)
        record = replace(record, crs=record.crs or like.crs)
    is_spherical, crs = record.frame.is_spherical, record.crs
    grid = choose_grid(job.grid, record.bounds, centres.count, is_spherical, like, crs=crs)
    surface, covariates = Surface(record, centres), list(record.report.covariates)
    check_given(covariates, bool(covariates or job.covariates))
    check_request(surface, request := request_of(job, grid, covariates, crs, like))
    return surface, request


def _is_encoded(job: FittingJob) -> bool:
    return not isinstance(job, FitJob) and bool(job.angles or job.categories)


def _read_options(job: FittingJob) -> ReadOptions:
    if isinstance(job, FitJob):
        return read_options(job)
    return read_options(
        job, by=job.by, takes_text=bool(job.categories), keeps_gaps=bool(job.by or job.categories)
    )


def _open_for_its_fits(job: FittingJob, options: ReadOptions) -> tuple[PointFiles, bool]:
    """Also say whether each value column has a fit of its own."""
    if isinstance(job, FitJob):
        return open_points(job.inputs, options), False
    # How the rows are to be parted depends on the columns, and changes which rows are read.
    files, remarks = with_remarks(open_points, job.inputs, options)
    side = next((key for key in ("report", "outliers") if getattr(job, key)), None)
    is_wanted = isinstance(job, MapJob) and not side if job.separate is None else job.separate
    is_separate = bool(files.value_shape) and (is_wanted or _is_encoded(job))
    by = job.by or (None if side else files.series)
    if side and (by or is_separate or _is_encoded(job)):
        raise InputError(
            f"``{side}`` describes one fit of quantities. Leave it out with ``by``, ``separate``, "
            "``angles`` and ``categories``."
        )
    if (by or is_separate) and not options.keeps_gaps:
        return open_points(job.inputs, replace(options, by=by, keeps_gaps=True)), is_separate
    pass_on([remarks])
    return files, is_separate


def _nodes_to_match(job: AnyJob) -> Raster | Mesh | None:
    """Open ``like``, or else the only input if it is a raster, to fill its holes in place."""
    if isinstance(job, FitJob):
        return None
    if job.grid.like:
        like = mesh_in(locate(job.grid.like)) or open_raster(job.grid.like)
        if isinstance(like, Raster):
            warn_of_indices(like)
        return like
    if isinstance(job, EvaluateJob) or job.grid.places_nodes or job.coords or job.to_crs:
        return None
    if (raster := _only_raster(job)) and job.by and len(raster.shape) == 3:
        raster = plane_of(raster)
    if raster and job.crs and not is_geographic(crs := str(as_wkt(job.crs))):
        unit = metres_in(raster.attributes.get([*raster.axes][-1], {}).get("units"))
        if unit_ratio(unit, horizontal_unit(crs)) != 1:  # its points leave its nodes' unit
            return None
    return raster if raster and raster.spacing else None


def _only_raster(job: FittingJob) -> Raster | None:
    files = find_files(job.inputs)
    return raster_in(files[0]) if len(files) == 1 else None


def _check_crs(like: Raster | Mesh, crs: str | None) -> None:
    if like.assumes_crs and is_geographic(crs):
        return
    if like.crs and crs and not are_alike(like.crs, crs):
        raise InputError(
            f"{like.source} is in {describe_crs(like.crs)}, and the model in {describe_crs(crs)}. "
            "Fit the points with ``to_crs`` as the raster's."
        )
