"""A fit from its rows to its model."""

from dataclasses import replace
from typing import NamedTuple

from rbfdask._base.arrays import join_columns
from rbfdask._base.errors import AccuracyWarning, warn_of_accuracy
from rbfdask._base.locations import Location
from rbfdask._fit.absorbing import absorb_covariates, for_solving
from rbfdask._fit.assembly import centres_by_tile, describe_model, with_assessment
from rbfdask._fit.assessing import assessed_fields
from rbfdask._fit.checkpoints import checkpointed_problem, is_sorted_by_release
from rbfdask._fit.constraints.rounds import with_constraint_rows
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.obeying import obeying_the_data
from rbfdask._fit.offsets import with_offsets
from rbfdask._fit.plan import adopt_plan, plan_fit
from rbfdask._fit.problem import build_problem
from rbfdask._fit.reading import identity_of, read_input
from rbfdask._fit.saving import clear_solver_state, finished_model, save_model
from rbfdask._fit.selecting import select_model
from rbfdask._fit.settings import Settings
from rbfdask._fit.solving import solve
from rbfdask._fit.vectors import as_components
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.identity import Identity
from rbfdask._store.model_layout import read_model
from rbfdask._store.runs import Run
from rbfdask.findings import RepeatsDisagree


class Fitted(NamedTuple):
    surface: Surface
    # The model's store among the checkpoints, if there are any.
    staged: Location | None = None
    # A warning of repeats that differ widely. Whoever read the rows can add its remedy.
    disagreement: AccuracyWarning | None = None


def run_fit(runtime: Runtime, source: Source, settings: Settings, run: Run | None = None) -> Fitted:
    """Read the rows, refuse a job that is too large, and fit them or go on with the ``run``."""
    statistics = read_input(runtime, source, settings)
    sizes = statistics.kept + source.constraints.rows, source.all_columns
    free, placed = run.room() if run else None, settings.placed(*statistics.box)
    adopt_plan(runtime, plan_fit(runtime.resources, source, placed, *sizes, free, is_final=False))
    identity = identity_of(runtime, source, statistics, settings)
    checkpoints = run.begin(identity) if run else None
    return fit_rows(runtime, source, statistics, settings, identity, checkpoints)


def fit_rows(
    runtime: Runtime,
    source: Source,
    statistics: InputStatistics,
    settings: Settings,
    identity: Identity,
    checkpoints: CheckpointStore | None,
) -> Fitted:
    """Fit rows that have been read. Each stage leaves a checkpoint, and a rerun skips it."""
    if checkpoints:
        runtime.on_every_worker(checkpoints.check_reachable)
        if finished := finished_model(checkpoints):
            statistics.batches.clear()
            return _resumed(*finished)
        settings = settings.as_released if is_sorted_by_release(checkpoints) else settings

    # Choose on a sample what was left open: spikes, a transform, the kernel and its axes.
    selection = select_model(runtime, source, statistics, settings)

    # Add the rows that any breaklines and bounds call for. Bounds tighten the tolerance.
    statistics, tightened, smoothing, start, active_bounds = with_constraint_rows(
        runtime, source, selection.statistics, selection.settings, selection.smoothing
    )
    settings, gradients = selection.settings, source.constraints.gradients

    # Sort the points into tiles, merge repeats, take off the trend, and tune a named kernel.
    if checkpoints:
        problem = checkpointed_problem(
            runtime, statistics, tightened, smoothing, gradients, checkpoints
        )
    else:
        problem = build_problem(runtime, statistics, tightened, None, smoothing, gradients)
    if problem.warning:
        warn_of_accuracy(problem.warning)
    disagreement = problem.disagreement

    # Solve, and check the residual by direct sums.
    solved = solve(problem, for_solving(tightened), checkpoints, start)
    problem, solved, slopes, of_covariates = absorb_covariates(
        problem, solved, settings, statistics.value_ranges
    )

    # Validate it across gaps, and make the model: in this process, or written by the workers.
    record = describe_model(source, settings, statistics, problem, solved, slopes, identity)
    report = replace(record.report, active_bounds=active_bounds)
    record = replace(record, report=report, covariate_fit=of_covariates)
    of_solve = problem.tiling, solved.solution, problem.value_units
    record = with_offsets(record, source, settings, statistics, *of_solve)
    record = obeying_the_data(selection, source, record)
    record = with_assessment(
        record, assessed_fields(selection, problem, record), statistics.started
    )
    record = as_components(record) if source.has_vectors else record
    centres = centres_by_tile(problem, solved.solution)
    if checkpoints is None:
        return Fitted(Surface(record, join_columns(runtime.gather(centres))), None, disagreement)
    warnings = [each for each in (problem.warning, solved.warning, disagreement) if each]
    staged = save_model(runtime, checkpoints, record, centres, problem.tiling.edges, warnings)
    del (
        problem,
        solved,
        of_solve,
        centres,
    )  # or Dask would reload a lost tile from files that are going
    clear_solver_state(checkpoints)
    return Fitted(Surface(*read_model(staged)), staged, disagreement)


def _resumed(staged: Location, warnings: list[AccuracyWarning]) -> Fitted:
    """Return an earlier run's model, and repeat its warnings."""
    disagreement = next((each for each in warnings if isinstance(each, RepeatsDisagree)), None)
    for warning in warnings:
        if warning is not disagreement:
            warn_of_accuracy(warning)
    return Fitted(Surface(*read_model(staged)), staged, disagreement)
