"""Running a job. Whatever can be checked is checked before the heavy work."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import PurePath

from rbfdask._base.errors import InputError, OutputBusyError
from rbfdask._base.locations import Location, locate
from rbfdask._base.report import Report
from rbfdask._cluster.choice import ClusterOptions
from rbfdask._cluster.resources import Resources
from rbfdask._cluster.runtime import Runtime
from rbfdask._files.opening import find_files
from rbfdask._files.points import open_points
from rbfdask._files.results import WRITERS
from rbfdask._intake.settings import Settings, check_settings
from rbfdask._intake.sources import Source, source_of_files
from rbfdask._jobs.description import AnyJob, EvaluateJob, FitJob, GridJob, sources_of
from rbfdask._jobs.fit_choice import arguments_of, kernels_of
from rbfdask._jobs.grid_choice import choose_grid
from rbfdask._jobs.scattered import ScatteredTargets
from rbfdask._library import gridding
from rbfdask._library.grid import Grid
from rbfdask._library.gridding import Layers
from rbfdask._library.planning import Plan
from rbfdask._library.stages import Fitting
from rbfdask._library.surface import Surface
from rbfdask._store.model_layout import read_model
from rbfdask._store.outputs import check_output, unfinished_run
from rbfdask._store.receipts import delivered, write_receipt
from rbfdask._store.runs import Run, room_for, running

# Called once what can be checked without workers has been.
OpenRuntime = Callable[[], AbstractContextManager[Runtime]]


def run_job(job: AnyJob, open_runtime: OpenRuntime, receipt: Location | None = None) -> Report:
    """Write the job's output, or go on writing it. Returns the report of the model behind it.

    With the ``receipt`` of an earlier call that got as far as the output, nothing is done again.
    """
    if receipt and (report := delivered(receipt, locate(job.output))):
        _clear_leftovers(locate(job.output))
        return report
    if isinstance(job, EvaluateJob):
        return _run_evaluation(job, _checked_output(job), open_runtime, receipt)
    return _run_fit(job, _checked_output(job), open_runtime, receipt)


def plan_job(job: AnyJob, cluster: ClusterOptions) -> Plan:
    """What the job would take. It counts the rows, but starts no workers and writes nothing."""
    free, layers = room_for(_checked_output(job)), _layers_of(job)
    with ClusterOptions(cluster.scheduler).runtime() as runtime:
        resources = runtime.resources
        if cluster.workers:
            resources = Resources.of_local_workers(cluster.workers, cluster.memory_limit)
        if not isinstance(job, EvaluateJob):
            fitting = Fitting(runtime, *_open_inputs(job), keep=False)
            return fitting.plan(resources, free, _grid_of_fit(job, fitting), layers)
        surface = Surface(*read_model(locate(job.model)))
        if job.at is not None:
            return ScatteredTargets(runtime, surface, job).plan(resources, free)
        grid, columns = _grid_of_model(job, surface), len(surface.record.spreads)
        return gridding.plan_grid(resources, grid, surface.terms.count, columns, layers, free)


def check_suffix(job: AnyJob) -> None:
    suffixes = [*WRITERS] if isinstance(job, EvaluateJob) and job.at else [".zarr"]
    if PurePath(job.output).suffix.lower() not in suffixes:
        raise InputError(
            f"The output's suffix picks its format, and here it must be {' or '.join(suffixes)}. "
            f"Rename {job.output}. A table is written only by evaluate --at."
        )


def _run_fit(
    job: FitJob | GridJob, output: Location, open_runtime: OpenRuntime, receipt: Location | None
) -> Report:
    (source, settings), layers = _open_inputs(job), _layers_of(job)
    with running(output, job.overwrite) as run, open_runtime() as runtime:
        fitting = Fitting(runtime, source, settings)
        grid = _grid_of_fit(job, fitting)
        fitting.check_fits(runtime.resources, run.room(), grid, layers)
        gridded = gridding.grid_identity(grid, layers) if grid else {}
        shelf = run.begin(fitting.identity | gridded)
        staged = fitting.onto(shelf)
        run.keep_work()
        surface = Surface(*read_model(staged))
        if grid:
            staged = gridding.fill_grid(runtime, surface, grid, layers, shelf)
        _arrange_receipt(run, receipt, surface)
        run.publish(staged)
    return surface.record.report


def _run_evaluation(
    job: EvaluateJob, output: Location, open_runtime: OpenRuntime, receipt: Location | None
) -> Report:
    surface = Surface(*read_model(locate(job.model)))
    grid = _grid_of_model(job, surface) if job.at is None else None
    is_store = output.suffix == ".zarr"
    with running(output, job.overwrite, is_store) as run, open_runtime() as runtime:
        _arrange_receipt(run, receipt, surface)
        if grid:
            gridding.write_grid(runtime, surface, grid, _layers_of(job), run)
        else:
            ScatteredTargets(runtime, surface, job).write(run)
    return surface.record.report


def _arrange_receipt(run: Run, receipt: Location | None, surface: Surface) -> None:
    if receipt:
        run.before_publishing = partial(write_receipt, receipt, surface.record.report)


def _clear_leftovers(output: Location) -> None:
    if unfinished_run(output):
        with suppress(OutputBusyError), running(output, overwrite=True) as run:
            run.begin(None)


def _checked_output(job: AnyJob) -> Location:
    check_suffix(job)
    output = locate(job.output)
    for source in find_files(sources_of(job)):
        if source.contains(output) or output.contains(source):
            raise InputError(
                f"Writing {job.output} would change the input {source}. Choose another name."
            )
    check_output(output, job.overwrite)
    return output


def _open_inputs(job: FitJob | GridJob) -> tuple[Source, Settings]:
    files = open_points(job.inputs, job.coords, job.values)
    kernel, *others = kernels_of(job.kernel, job.scale, files.dimension)
    if others:
        raise InputError("A fit takes one --kernel. To rank several, use rbfdask validate.")
    settings = check_settings(files.dimension, kernel, **arguments_of(job, files.dimension))
    return source_of_files(files, job.smoothing), settings


def _layers_of(job: AnyJob) -> Layers:
    return () if isinstance(job, FitJob) else tuple(job.layers)


def _grid_of_fit(job: FitJob | GridJob, fitting: Fitting) -> Grid | None:
    census = fitting.census
    return choose_grid(job.grid, census.bounds, census.kept) if isinstance(job, GridJob) else None


def _grid_of_model(job: EvaluateJob, surface: Surface) -> Grid:
    return choose_grid(job.grid, surface.record.bounds, surface.terms.count)
