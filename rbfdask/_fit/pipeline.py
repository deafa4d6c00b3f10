"""A fit from its rows to its output. Start reading here."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from rbfdask._base.arrays import join_columns
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._base.locations import Location
from rbfdask._base.report import Report
from rbfdask._fit.absorbing import absorb_covariates, for_solving
from rbfdask._fit.assembly import centres_by_tile, describe_model, with_assessment
from rbfdask._fit.checkpoints import checkpointed_problem
from rbfdask._fit.constraints.rounds import with_constraint_rows
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.plan import check_plan
from rbfdask._fit.problem import build_problem
from rbfdask._fit.reading import identity_of, read_input
from rbfdask._fit.saving import clear_solver_state, finished_model, save_model
from rbfdask._fit.selecting import assessed_fields, select_model
from rbfdask._fit.settings import Settings
from rbfdask._fit.solving import solve
from rbfdask._geometry.centres import Centres
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.grid.writing import publish_grid
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.model_layout import read_model
from rbfdask._store.model_record import ModelRecord
from rbfdask._store.runs import Run, digest

# A grid's default bounds and spacing depend on the data, so it is chosen once they are read.
ChooseGrid = Callable[[InputStatistics], GridRequest | None]
# Small files to write beside the output. They are made first, as publishing may remove the model.
SideOutputs = Callable[[Surface, GridRequest | None], dict[Location, bytes]]


class Fitted(NamedTuple):
    record: ModelRecord
    centres: Centres
    # For a fit within a run: the model's store, the checkpoints around it, and any grid to write.
    staged: Location | None = None
    checkpoints: CheckpointStore | None = None
    request: GridRequest | None = None


def run_fit(
    runtime: Runtime,
    source: Source,
    settings: Settings,
    run: Run | None = None,
    choose_grid: ChooseGrid | None = None,
) -> Fitted:
    """Fit the rows. Within a ``run``, each stage leaves a checkpoint, and a rerun skips it."""
    started = time.perf_counter()

    # Read and check the rows, less any blunders. Refuse a job that is too large.
    statistics = read_input(runtime, source, settings)
    request = choose_grid(statistics) if choose_grid else None
    free = run.room() if run else None
    count, columns = statistics.kept + source.constraints.rows, source.all_columns
    runtime.expect(check_plan(runtime.resources, settings, count, columns, free, request))

    # Take up any earlier run of the same rows and options.
    identity = identity_of(runtime, source, statistics, settings)
    checkpoints = run.begin(identity | (request.identity if request else {})) if run else None
    if checkpoints:
        runtime.on_every_worker(checkpoints.check_reachable)
        if staged := finished_model(checkpoints):
            statistics.batches.clear()
            return Fitted(*read_model(staged), staged, checkpoints, request)

    # Choose any kernel and anisotropy that are "auto", on a sample.
    selection = select_model(runtime, statistics, settings)

    # Add the rows that any breaklines and bounds call for.
    statistics, solving, smoothing, start, active_bounds = with_constraint_rows(
        runtime, source, statistics, selection.settings, selection.smoothing
    )
    settings, gradients = selection.settings, source.constraints.gradients

    # Sort the points into tiles, merge repeats, take off the trend, and tune a named kernel.
    if checkpoints:
        problem = checkpointed_problem(
            runtime, statistics, solving, smoothing, gradients, checkpoints
        )
    else:
        problem = build_problem(runtime, statistics, solving, None, smoothing, gradients)
    if problem.warning:
        warn_of_accuracy(problem.warning)
    if problem.disagreement and source.advise_on_repeats:
        warn_of_accuracy(f"{problem.disagreement} {source.advise_on_repeats()}")

    # Solve, and check the residual by direct sums.
    solved = solve(problem, for_solving(solving), checkpoints, start)
    problem, solved, slopes = absorb_covariates(problem, solved, settings)

    # Validate it across gaps, and make the model: in this process, or written by the workers.
    record = describe_model(source, settings, statistics, problem, solved, slopes, digest(identity))
    record = replace(record, report=replace(record.report, active_bounds=active_bounds))
    record = with_assessment(record, assessed_fields(selection, problem, slopes), started)
    centres = centres_by_tile(problem, solved.solution)
    if checkpoints is None:
        return Fitted(record, join_columns(runtime.gather(centres)))
    warnings = [text for text in (problem.warning, solved.warning) if text]
    staged = save_model(runtime, checkpoints, record, centres, problem.tiling.edges, warnings)
    del problem, solved, centres  # or Dask would reload a lost tile from files that are going
    clear_solver_state(checkpoints)
    return Fitted(*read_model(staged), staged, checkpoints, request)


def fit_and_publish(
    runtime: Runtime,
    source: Source,
    settings: Settings,
    run: Run,
    choose_grid: ChooseGrid | None = None,
    side_outputs: SideOutputs | None = None,
) -> Report:
    """Fit, and put the model or its grid in place as the run's output."""
    record, centres, staged, checkpoints, request = run_fit(
        runtime, source, settings, run, choose_grid
    )
    assert staged
    assert checkpoints
    run.keep_work()
    surface = Surface(record, centres)
    files = side_outputs(surface, request) if side_outputs else {}
    if request:
        publish_grid(runtime, surface, request, run, checkpoints)
    else:
        run.publish(staged, record.report)
    for path, content in files.items():
        path.write_bytes(content)
    return record.report
