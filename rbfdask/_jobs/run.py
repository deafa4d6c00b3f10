"""Running a job's document, or planning it, by the library's call for its kind."""

from contextlib import suppress
from typing import Any

from rbfdask._base.errors import OutputBusyError
from rbfdask._base.locations import Location, locate
from rbfdask._base.options import given_in
from rbfdask._base.questions import asking
from rbfdask._base.report import Report
from rbfdask._base.visits import visiting
from rbfdask._jobs.description import (
    AnyJob,
    ContourJob,
    EvaluateJob,
    FitJob,
    ModelJob,
    TotalJob,
    outputs_of,
)
from rbfdask._mapping.contours import Contouring, trace_contours
from rbfdask._mapping.delivery import Delivery
from rbfdask._mapping.make_map import make_map
from rbfdask._mapping.models import evaluate_model, fit_model, open_model
from rbfdask._mapping.request import choose_request
from rbfdask._mapping.side_outputs import check_layout
from rbfdask._mapping.stack import read_stack
from rbfdask._mapping.survey import open_survey
from rbfdask._mapping.targets import ScatteredTargets
from rbfdask._mapping.totals import add_up_model, open_totals
from rbfdask._model.grid.writing import sizes_of
from rbfdask._runtime.choice import ClusterOptions, runtime_for
from rbfdask._runtime.planning import Plan
from rbfdask._runtime.resources import Resources
from rbfdask._store.outputs import unfinished_run
from rbfdask._store.receipts import delivered, with_receipt
from rbfdask._store.runs import room_for, running


@visiting()
def run_job(job: AnyJob, client: Any = None, receipt: Location | None = None) -> Report:
    """Write the job's output, or go on writing it. Return the report of the model behind it.

    With the ``receipt`` of an earlier call that got as far as the output, nothing is done again.
    """
    is_there = receipt and all(locate(path).exists() for path in outputs_of(job))
    if receipt and is_there and (report := delivered(receipt, locate(job.output))):
        clear_leftovers(locate(job.output))
        return report
    with with_receipt(receipt, locate(job.output)), asking(given_in(job)):
        if isinstance(job, ContourJob):
            return trace_contours(job.model, job.output, job, client)
        if isinstance(job, TotalJob):
            return add_up_model(job.model, job.output, job, client).report
        if isinstance(job, EvaluateJob):
            return evaluate_model(job.model, job.output, job, client)
        if isinstance(job, FitJob):
            return fit_model(job.inputs, job.output, job, client)
        plain, options = job.kind == "grid", given_in(job)
        return make_map(
            job.inputs, job.output, plain=plain, keep_model=False, client=client, **options
        ).report


@visiting()
def plan_job(job: AnyJob, cluster: ClusterOptions) -> Plan:
    """Say what the job would take. This counts the rows, but starts and writes nothing."""
    delivery = Delivery([job.model] if isinstance(job, ModelJob) else job.inputs, job.output, job)
    free = room_for(output := locate(job.output))
    with asking(given_in(job)), runtime_for(ClusterOptions(cluster.scheduler).client) as runtime:
        resources = runtime.resources
        if cluster.workers:
            resources = Resources.of_local_workers(cluster.workers, cluster.memory_limit)
        if isinstance(job, ContourJob):
            return Contouring.of(job.model, output, job).plan(resources, free)
        if isinstance(job, TotalJob):
            return open_totals(runtime, job.model, job).plan(resources)
        if isinstance(job, EvaluateJob):
            surface, request = open_model(job.model, job, delivery.suffix)
            if request is None:
                return ScatteredTargets(runtime, surface, job).plan(resources, free)
            return request.plan(resources, free, *sizes_of(surface))
        stack = read_stack(runtime, open_survey(job.inputs, job, job.kind != "map"), keep=False)
        if isinstance(job, FitJob):
            return stack.plan(resources, free, None, is_final=True)
        request = choose_request(runtime, stack, job, delivery.suffix)
        check_layout(job, stack.layout(request), delivery.suffix)
        return stack.plan(resources, free, request, is_final=True)


def clear_leftovers(output: Location) -> None:
    if unfinished_run(output):
        with suppress(OutputBusyError), running(output, overwrite=True) as run:
            run.begin(None)
