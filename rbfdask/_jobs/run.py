"""Running a job. Whatever can be checked is checked before the heavy work."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import PurePath

from rbfdask._base.errors import InputError, OutputBusyError
from rbfdask._base.locations import Location, locate
from rbfdask._base.report import Report
from rbfdask._fit.pipeline import fit_and_publish
from rbfdask._fit.plan import plan_fit
from rbfdask._fit.reading import read_input
from rbfdask._io.exports import EXPORTED
from rbfdask._io.meshes import CONTOUR_SUFFIXES
from rbfdask._io.opening import find_files
from rbfdask._io.results import WRITERS
from rbfdask._jobs.contouring import Contouring
from rbfdask._jobs.description import (
    AnyJob,
    ContourJob,
    EvaluateJob,
    FitJob,
    outputs_of,
    sources_of,
)
from rbfdask._jobs.opening import OpenedInputs, open_model
from rbfdask._jobs.plotting import check_picture_suffix
from rbfdask._jobs.scattered import ScatteredTargets
from rbfdask._jobs.side_outputs import check_side_suffixes, side_outputs
from rbfdask._jobs.stacks.stack import Stack
from rbfdask._model.grid import writing
from rbfdask._runtime.choice import ClusterOptions
from rbfdask._runtime.planning import Plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.outputs import check_output, unfinished_run
from rbfdask._store.receipts import delivered
from rbfdask._store.runs import room_for, running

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
    exclusive = partial(
        running, output, job.overwrite, is_store=output.suffix == ".zarr", receipt=receipt
    )
    if isinstance(job, ContourJob):
        contouring = Contouring.of(job)
        with exclusive() as run, open_runtime() as runtime:
            contouring.write(runtime, run)
        return contouring.surface.record.report
    if not isinstance(job, EvaluateJob):
        opened = OpenedInputs.of(job)
        with exclusive() as run, open_runtime() as runtime:
            if opened.is_stack:
                return Stack(runtime, opened).write(run)
            beside = partial(side_outputs, job)
            return fit_and_publish(
                runtime, opened.source, opened.settings, run, opened.request, beside
            )
    surface, request = open_model(job)
    with exclusive() as run, open_runtime() as runtime:
        if request:
            writing.write_grid(runtime, surface, request, run)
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
        if isinstance(job, ContourJob):
            return Contouring.of(job).plan(resources, free)
        if not isinstance(job, EvaluateJob):
            opened = OpenedInputs.of(job)
            if opened.is_stack:
                return Stack(runtime, opened).plan(resources, free)
            source, settings = opened.source, opened.settings
            statistics = read_input(runtime, source, settings, keep=False)
            request = opened.request(statistics)
            return plan_fit(
                resources,
                settings,
                statistics.kept + source.constraints.rows,
                source.all_columns,
                free,
                request,
            )
        surface, request = open_model(job)
        if request is None:
            return ScatteredTargets(runtime, surface, job).plan(resources, free)
        return request.plan(resources, free, *writing.sizes_of(surface))


def check_suffix(job: AnyJob) -> None:
    suffixes = [".zarr"] if isinstance(job, FitJob) else [".zarr", *EXPORTED]
    suffixes = [*WRITERS] if isinstance(job, EvaluateJob) and job.at else suffixes
    if isinstance(job, ContourJob):
        suffixes = [suffix for own in CONTOUR_SUFFIXES.values() for suffix in own]
    if PurePath(job.output).suffix.lower() not in suffixes:
        raise InputError(
            f"The output's suffix picks its format, and here it must be {' or '.join(suffixes)}. "
            f"Rename {job.output}."
        )
    if picture := getattr(job, "plot", None):
        check_picture_suffix(picture)
    check_side_suffixes(job)


def clear_leftovers(output: Location) -> None:
    if unfinished_run(output):
        with suppress(OutputBusyError), running(output, overwrite=True) as run:
            run.begin(None)


def _checked_output(job: AnyJob) -> Location:
    check_suffix(job)
    output = locate(job.output)
    # Yesterday's model stays as it is until today's is whole, and so may be both start and output.
    start = getattr(job, "start", None)
    is_renewed = start and locate(start).address == output.address
    for source in find_files(
        [name for name in sources_of(job) if not (is_renewed and name == start)]
    ):
        for name in outputs_of(job):
            if source.contains(written := locate(name)) or written.contains(source):
                raise InputError(
                    f"Writing {name} would change the input {source}. Choose another name."
                )
    check_output(output, job.overwrite)
    for name in outputs_of(job)[1:]:
        if (file := locate(name)).children():
            raise InputError(f"{name} is a folder. Choose another name.")
        check_output(file, job.overwrite)
        if output.contains(file):
            raise InputError(f"{name} would be within the output. Put it elsewhere.")
    return output
