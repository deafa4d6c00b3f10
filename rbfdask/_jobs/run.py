"""Running a job. Whatever can be checked is checked before the heavy work."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, locate
from rbfdask._base.report import Report
from rbfdask._cluster.choice import client_for, runtime_for
from rbfdask._cluster.resources import Resources
from rbfdask._cluster.runtime import Runtime
from rbfdask._files.opening import find_files
from rbfdask._files.points import open_points
from rbfdask._files.results import WRITERS
from rbfdask._intake.settings import Settings, check_settings
from rbfdask._intake.sources import Source, source_of_files
from rbfdask._jobs.description import ClusterOptions, EvaluateJob, FitJob
from rbfdask._jobs.fit_choice import arguments_of, kernels_of
from rbfdask._jobs.grid_choice import choose_grid
from rbfdask._jobs.scattered import ScatteredTargets
from rbfdask._library import gridding
from rbfdask._library.grid import Grid
from rbfdask._library.layers import check_layers
from rbfdask._library.planning import Plan
from rbfdask._library.stages import Fitting
from rbfdask._library.surface import Surface
from rbfdask._store.model_layout import read_model
from rbfdask._store.outputs import check_output
from rbfdask._store.runs import room_for, running


def run_job(job: FitJob | EvaluateJob) -> Report:
    """Write the job's output, or go on writing it. Returns the report of the model behind it."""
    job, output = replace(job, layers=check_layers(job.layers)), _checked_output(job)
    return _run_fit(job, output) if isinstance(job, FitJob) else _run_evaluation(job, output)


def plan_job(job: FitJob | EvaluateJob) -> Plan:
    """What the job would take. It counts the rows, but starts no workers and writes nothing."""
    job = replace(job, layers=check_layers(job.layers))
    free, cluster = room_for(_checked_output(job)), job.cluster
    with _runtime(ClusterOptions(scheduler=cluster.scheduler)) as runtime:
        resources = runtime.resources
        if cluster.workers:
            resources = Resources.of_local_workers(cluster.workers, cluster.memory_limit)
        if isinstance(job, FitJob):
            fitting = Fitting(runtime, *_open_inputs(job), keep=False)
            return fitting.plan(resources, free, _grid_of_fit(job, fitting), job.layers)
        surface = Surface(*read_model(locate(job.model)))
        if job.at is not None:
            return ScatteredTargets(runtime, surface, job).plan(resources, free)
        grid, columns = _grid_of_model(job, surface), len(surface.record.spreads)
        return gridding.plan_grid(resources, grid, surface.terms.count, columns, job.layers, free)


def _run_fit(job: FitJob, output: Location) -> Report:
    source, settings = _open_inputs(job)
    with running(output, job.overwrite) as run, _runtime(job.cluster) as runtime:
        fitting = Fitting(runtime, source, settings)
        grid = _grid_of_fit(job, fitting)
        fitting.check_fits(runtime.resources, run.room(), grid, job.layers)
        gridded = gridding.grid_identity(grid, job.layers) if grid else {}
        shelf = run.begin(fitting.identity | gridded)
        staged = fitting.onto(shelf)
        run.keep_work()
        surface = Surface(*read_model(staged))
        if grid:
            staged = gridding.fill_grid(runtime, surface, grid, job.layers, shelf)
        run.publish(staged)
    return surface.record.report


def _run_evaluation(job: EvaluateJob, output: Location) -> Report:
    surface = Surface(*read_model(locate(job.model)))
    grid = _grid_of_model(job, surface) if job.at is None else None
    is_store = output.suffix == ".zarr"
    with running(output, job.overwrite, is_store) as run, _runtime(job.cluster) as runtime:
        if grid:
            gridding.write_grid(runtime, surface, grid, job.layers, run)
        else:
            ScatteredTargets(runtime, surface, job).write(run)
    return surface.record.report


@contextmanager
def _runtime(cluster: ClusterOptions) -> Iterator[Runtime]:
    with client_for(*astuple(cluster)) as client, runtime_for(client) as runtime:
        yield runtime


def _checked_output(job: FitJob | EvaluateJob) -> Location:
    if isinstance(job, FitJob):
        inputs, suffixes = list(job.inputs), [".zarr"]
    else:
        inputs, suffixes = (
            ([job.model], [".zarr"]) if job.at is None else ([job.model, job.at], [*WRITERS])
        )
    output = locate(job.output)
    if output.suffix not in suffixes:
        raise InputError(
            f"The output's suffix picks its format, and here it must be {' or '.join(suffixes)}. "
            f"Rename {job.output}. A table is written only by evaluate --at."
        )
    for source in find_files(inputs):
        if source.contains(output) or output.contains(source):
            raise InputError(
                f"Writing {job.output} would change the input {source}. Choose another name."
            )
    check_output(output, job.overwrite)
    return output


def _open_inputs(job: FitJob) -> tuple[Source, Settings]:
    options = job.fit
    files = open_points(job.inputs, options.coords, options.values)
    kernel, *others = kernels_of(options.kernel, options.scale, files.dimension)
    if others:
        raise InputError("A fit takes one --kernel. To rank several, use rbfdask validate.")
    settings = check_settings(files.dimension, kernel, **arguments_of(options, files.dimension))
    return source_of_files(files, options.smoothing), settings


def _grid_of_fit(job: FitJob, fitting: Fitting) -> Grid | None:
    census = fitting.census
    return None if job.grid is None else choose_grid(job.grid, census.bounds, census.kept)


def _grid_of_model(job: EvaluateJob, surface: Surface) -> Grid:
    return choose_grid(job.grid, surface.record.bounds, surface.terms.count)
