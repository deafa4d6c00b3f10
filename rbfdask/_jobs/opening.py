"""Opening what a job reads, and settling what its options leave to that."""

from dataclasses import replace
from typing import NamedTuple

from rbfdask._base.crs import are_alike, describe_crs
from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._fit.ingest.sources import Source, source_of_files
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.options import check_limits
from rbfdask._fit.settings import Settings, check_settings, smoothing_for
from rbfdask._io.opening import find_files, open_raster, raster_in
from rbfdask._io.points import open_points
from rbfdask._io.raster import Raster
from rbfdask._jobs.description import AnyJob, EvaluateJob, FitJob, FittingJob, MapJob
from rbfdask._jobs.fit_choice import arguments_of, kernels_of, read_options
from rbfdask._jobs.grid_choice import choose_grid, request_of
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.grid.writing import check_request
from rbfdask._model.layers import quantities_of
from rbfdask._model.surface import Surface, refuse_derivatives
from rbfdask._model.targets import check_given
from rbfdask._store.model_layout import read_model


class OpenedInputs(NamedTuple):
    job: FittingJob
    source: Source
    settings: Settings
    like: Raster | None

    @classmethod
    def of(cls, job: FittingJob) -> "OpenedInputs":
        options, like = read_options(job), _raster_to_match(job)
        if like and like.crs and not options.to_crs and job.grid.like:
            options = replace(options, to_crs=like.crs, assumes_to_crs=True)
        files = open_points(job.inputs, options)
        if like and job.to_crs:
            _check_crs(like, files.crs)
        named = job.kernel or ("auto" if isinstance(job, MapJob) else None)
        kernel, *others = kernels_of(named, job.scale, files.dimension, files.is_geographic)
        if others:
            raise InputError("A fit takes one ``kernel``. To rank several, use rbfdask validate.")
        arguments = arguments_of(job, files)
        source = source_of_files(files, smoothing_for(kernel, arguments["smoothing"]))
        covariates = len(files.covariates)
        settings = check_settings(
            files.dimension, kernel=kernel, covariates=covariates, **arguments
        )
        if isinstance(job, MapJob) or getattr(job, "report", None):
            settings = replace(settings, is_assessed=True)
        return cls(job, source, settings, like)

    def request(self, statistics: InputStatistics) -> GridRequest | None:
        if isinstance(self.job, FitJob):
            return None
        geographic = self.settings.geographic
        is_map, bounds = isinstance(self.job, MapJob), statistics.bounds
        grid = choose_grid(self.job.grid, bounds, statistics.kept, geographic, self.like, is_map)
        request = request_of(self.job, grid, [*statistics.covariate_names], self.settings.crs)
        if request.covariates:
            refuse_derivatives(quantities_of(request.layers))
        request.check(self.source.dimension, geographic)
        return request


def open_model(job: EvaluateJob) -> tuple[Surface, GridRequest | None]:
    """The request is None if the targets are in a file."""
    record, centres = read_model(locate(job.model))
    if job.limits:
        record = replace(record, limits=check_limits("limits", job.limits))
    if job.at is not None:
        return Surface(record, centres), None
    if like := _raster_to_match(job):
        _check_crs(like, record.crs)
        record = replace(record, crs=record.crs or like.crs)
    grid = choose_grid(job.grid, record.bounds, centres.count, record.frame.is_spherical, like)
    surface, covariates = Surface(record, centres), list(record.report.covariates)
    check_given(covariates, bool(covariates or job.covariates))
    check_request(surface, request := request_of(job, grid, covariates, record.crs))
    return surface, request


def _raster_to_match(job: AnyJob) -> Raster | None:
    """Open ``like``, or else the only input if it is a raster, to fill its holes in place."""
    if isinstance(job, FitJob):
        return None
    if job.grid.like:
        return open_raster(job.grid.like)
    if isinstance(job, EvaluateJob) or job.grid.places_nodes or job.coords or job.to_crs:
        return None
    files = find_files(job.inputs)
    raster = raster_in(files[0]) if len(files) == 1 else None
    return raster if raster and raster.spacing else None


def _check_crs(like: Raster, crs: str | None) -> None:
    if like.crs and crs and not are_alike(like.crs, crs):
        raise InputError(
            f"{like.source} is in {describe_crs(like.crs)}, and the model in {describe_crs(crs)}. "
            "Fit the points with ``to_crs`` as the raster's."
        )
