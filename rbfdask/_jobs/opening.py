"""Opening what a job reads, and settling what its options leave to that."""

from dataclasses import replace
from typing import NamedTuple

from rbfdask._base.crs import are_alike, describe_crs
from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._fit.ingest.sources import Source, source_of_files
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.options import check_limits
from rbfdask._fit.settings import Settings, check_settings
from rbfdask._io.opening import find_files, open_raster, raster_in
from rbfdask._io.points import open_points
from rbfdask._io.raster import Raster
from rbfdask._jobs.description import EvaluateJob, FitJob, GridJob
from rbfdask._jobs.fit_choice import arguments_of, kernels_of, read_options
from rbfdask._jobs.grid_choice import choose_grid, request_of
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.grid.writing import check_request
from rbfdask._model.surface import Surface
from rbfdask._store.model_layout import read_model


class OpenedInputs(NamedTuple):
    job: FitJob | GridJob
    source: Source
    settings: Settings
    like: Raster | None

    @classmethod
    def of(cls, job: FitJob | GridJob) -> "OpenedInputs":
        options, like = read_options(job), _raster_to_match(job)
        if like and like.crs and not options.to_crs and isinstance(job, GridJob) and job.grid.like:
            options = replace(options, to_crs=like.crs, assumes_to_crs=True)
        files = open_points(job.inputs, options)
        if like and job.to_crs:
            _check_crs(like, files.crs)
        kernel, *others = kernels_of(job.kernel, job.scale, files.dimension, files.is_geographic)
        if others:
            raise InputError("A fit takes one ``kernel``. To rank several, use rbfdask validate.")
        arguments = arguments_of(job, files)
        settings = check_settings(files.dimension, kernel=kernel, **arguments)
        return cls(job, source_of_files(files, arguments["smoothing"]), settings, like)

    def request(self, statistics: InputStatistics) -> GridRequest | None:
        if isinstance(self.job, FitJob):
            return None
        geographic = self.settings.geographic
        grid = choose_grid(self.job.grid, statistics.bounds, statistics.kept, geographic, self.like)
        request = request_of(self.job, grid)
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
    check_request(surface := Surface(record, centres), request := request_of(job, grid))
    return surface, request


def _raster_to_match(job: FitJob | GridJob | EvaluateJob) -> Raster | None:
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
