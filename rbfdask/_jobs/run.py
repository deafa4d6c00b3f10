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
from rbfdask._files.exports import EXPORTED
from rbfdask._files.opening import find_files, open_raster
from rbfdask._files.pictures import draw
from rbfdask._files.results import WRITERS
from rbfdask._jobs.description import AnyJob, EvaluateJob, FitJob, GridJob, outputs_of, sources_of
from rbfdask._jobs.opening import OpenedInputs, open_model
from rbfdask._jobs.plotting import check_picture_suffix, checked_picture, places_of
from rbfdask._jobs.scattered import ScatteredTargets
from rbfdask._library import gridding
from rbfdask._library.grid_request import GridRequest
from rbfdask._library.planning import Plan
from rbfdask._library.stages import Fitting
from rbfdask._library.surface import Surface
from rbfdask._store.model_layout import read_model
from rbfdask._store.outputs import check_output, unfinished_run
from rbfdask._store.receipts import delivered, write_receipt
from rbfdask._store.runs import Run, room_for, running
from rbfdask._store.shelf import Shelf

# Called once what can be checked without workers has been.
OpenRuntime = Callable[[], AbstractContextManager[Runtime]]


def run_job(job: AnyJob, open_runtime: OpenRuntime, receipt: Location | None = None) -> Report:
    """Write the job's output, or go on writing it. Returns the report of the model behind it.

    With the ``receipt`` of an earlier call that got as far as the output, nothing is done again.
    """
    if receipt and (report := delivered(receipt, locate(job.output))):
        clear_leftovers(locate(job.output))
        return report
    output = _checked_output(job)
    writing = partial(running, output, job.overwrite, is_store=output.suffix == ".zarr")
    if not isinstance(job, EvaluateJob):
        opened = OpenedInputs.of(job)
        with writing() as run, open_runtime() as runtime:
            return _run_fit(job, run, runtime, opened, receipt)
    surface, request = open_model(job)
    with writing() as run, open_runtime() as runtime:
        _arrange_receipt(run, receipt, surface)
        if request:
            shelf = gridding.begin_grid(runtime, surface, request, run)
            _finish_grid(job, run, runtime, surface, request, shelf)
        else:
            ScatteredTargets(runtime, surface, job).write(run)
    return surface.record.report


def plan_job(job: AnyJob, cluster: ClusterOptions) -> Plan:
    """What the job would take. It counts the rows, but starts no workers and writes nothing."""
    free = room_for(_checked_output(job))
    with ClusterOptions(cluster.scheduler).runtime() as runtime:
        resources = runtime.resources
        if cluster.workers:
            resources = Resources.of_local_workers(cluster.workers, cluster.memory_limit)
        if not isinstance(job, EvaluateJob):
            opened = OpenedInputs.of(job)
            fitting = Fitting(runtime, opened.source, opened.settings, keep=False)
            return fitting.plan(resources, free, opened.request(fitting.census))
        surface, request = open_model(job)
        if request is None:
            return ScatteredTargets(runtime, surface, job).plan(resources, free)
        return request.plan(resources, free, *gridding.sizes_of(surface))


def check_suffix(job: AnyJob) -> None:
    suffixes = [".zarr"] if isinstance(job, FitJob) else [".zarr", *EXPORTED]
    suffixes = [*WRITERS] if isinstance(job, EvaluateJob) and job.at else suffixes
    if PurePath(job.output).suffix.lower() not in suffixes:
        raise InputError(
            f"The output's suffix picks its format, and here it must be {' or '.join(suffixes)}. "
            f"Rename {job.output}."
        )
    for picture in outputs_of(job)[1:]:
        check_picture_suffix(picture)


def _run_fit(
    job: FitJob | GridJob,
    run: Run,
    runtime: Runtime,
    opened: OpenedInputs,
    receipt: Location | None,
) -> Report:
    fitting = Fitting(runtime, opened.source, opened.settings)
    request = opened.request(fitting.census)
    fitting.check_fits(runtime.resources, run.room(), request)
    shelf = run.begin(fitting.identity | (request.identity if request else {}))
    staged = fitting.onto(shelf)
    run.keep_work()
    surface = Surface(*read_model(staged))
    _arrange_receipt(run, receipt, surface)
    if request and isinstance(job, GridJob):
        _finish_grid(job, run, runtime, surface, request, shelf)
    else:
        run.publish(staged)
    return surface.record.report


def _finish_grid(
    job: GridJob | EvaluateJob,
    run: Run,
    runtime: Runtime,
    surface: Surface,
    request: GridRequest,
    shelf: Shelf,
) -> None:
    store = gridding.fill_grid(runtime, surface, request, shelf)
    # It is drawn first, as publishing may remove both the store and the model.
    picture = job.plot and draw(
        open_raster(store), locate(job.plot).suffix, None, places_of(surface)
    )
    run.publish(gridding.in_its_format(store, request, shelf))
    if picture:
        locate(job.plot).write_bytes(picture)


def _arrange_receipt(run: Run, receipt: Location | None, surface: Surface) -> None:
    if receipt:
        run.before_publishing = partial(write_receipt, receipt, surface.record.report)


def clear_leftovers(output: Location) -> None:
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
    for picture in outputs_of(job)[1:]:
        if output.contains(checked_picture(picture, job.overwrite)):
            raise InputError(f"The picture {picture} would be within the output. Put it elsewhere.")
    return output
