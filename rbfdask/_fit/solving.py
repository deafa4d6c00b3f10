"""Running a solver, and falling back on another where that is allowed."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask

from rbfdask._base.errors import ConvergenceError, marked_text, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import locate
from rbfdask._fit import costs
from rbfdask._fit.constraints.warm_start import earlier_by_tile
from rbfdask._fit.plan import DIRECT_FIRST, MOST_DIRECT_POINTS, first_solver, plan_cholesky
from rbfdask._fit.problem import Problem
from rbfdask._fit.settings import Settings
from rbfdask._model.surface import Surface
from rbfdask._runtime.planning import Plan, unheld_share
from rbfdask._solvers.accuracy import judge
from rbfdask._solvers.cholesky.blocks import Pattern
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.tiled import SOLVERS, with_layout
from rbfdask._solvers.workspace import Workspace, load_coefficients, with_arrays
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask.findings import ToleranceMissed

# Unasked, the direct solver is not started on more work than this.
FALLBACK_SECONDS = 300


class Solved(NamedTuple):
    solver: str
    # Its coefficients are handles, one for each tile.
    solution: Solution
    warning: ToleranceMissed | None


class _TooLargeError(Exception):
    pass


def solve(
    problem: Problem,
    settings: Settings,
    checkpoints: CheckpointStore | None,
    start: Surface | None = None,
) -> Solved:
    """Solve to the tolerance, or warn, or raise ``ConvergenceError``."""
    first, count = first_solver(settings, problem.system.count), problem.system.count
    try:
        return _attempt(first, problem, settings, checkpoints, start, is_fallback=False)
    except ConvergenceError as error:
        if settings.solver != "auto":
            raise
        failure = marked_text(error)
    other = "cholesky" if first == "cg" or (first == "banded" and count <= DIRECT_FIRST) else "cg"
    emit(Notice(f"The {first} solver failed, so {other} is tried on the same system"))
    try:
        if other == "cholesky" and count > MOST_DIRECT_POINTS:
            raise _TooLargeError(f"For the direct solver, {count:,} points are too many.")
        return _attempt(other, problem, settings, checkpoints, start, is_fallback=True)
    except _TooLargeError as error:
        raise ConvergenceError(f"{failure} {error}") from None


def _attempt(
    solver: str,
    problem: Problem,
    settings: Settings,
    checkpoints: CheckpointStore | None,
    start: Surface | None,
    is_fallback: bool,
) -> Solved:
    tiling, system, tol = problem.tiling, problem.system, settings.tol
    if settings.offsets is not None:
        system = replace(
            system,
            groups=len(settings.offsets),
            offset_share=settings.offset_share,
            covariates=settings.covariates,
        )
    system = with_layout(system, problem.frame)
    if checkpoints and (record := checkpoints.read(solver)):
        stored = record["solution"]
        solution = stored and Solution(**with_arrays(stored, columns=len(system.norms)))
    else:
        workspace = _workspace(problem, settings, checkpoints, is_fallback)
        if start and solver == "cg":
            workspace = workspace._replace(start=earlier_by_tile(problem, start))
        solution = SOLVERS[solver](tiling, system, tol, workspace)
        if checkpoints:
            checkpoints.write(solver, {"solution": solution and solution._asdict()})
    solution, warning = judge(solution, system, tol)
    if solution.residuals.max() <= settings.tolerated:
        warning = None
    if warning:
        warn_of_accuracy(warning)
    if checkpoints:
        handles = load_coefficients(
            tiling.runtime, checkpoints, solution.coefficients, len(tiling.handles)
        )
        solution = solution._replace(coefficients=handles)
    return Solved(solver, solution, warning)


def _workspace(
    problem: Problem, settings: Settings, checkpoints: CheckpointStore | None, is_fallback: bool
) -> Workspace:
    (runtime, tiles, _), system = problem.tiling, problem.system
    cost = costs.cg_cost(system.count, len(system.norms), settings, len(tiles), is_stored=True)
    return Workspace(
        checkpoints,
        problem.folder,
        unheld_share=unheld_share(cost, runtime.resources) if checkpoints else 0.0,
        house_factor=partial(_house_factor, problem, checkpoints, is_fallback),
    )


@contextmanager
def _house_factor(
    problem: Problem, checkpoints: CheckpointStore | None, is_fallback: bool, pattern: Pattern
) -> Iterator[CheckpointStore | None]:
    """Yield a store for the Cholesky factor: a temporary one, if one process cannot hold it."""
    runtime = problem.tiling.runtime
    resources = runtime.resources
    plan_with = partial(
        plan_cholesky, resources, problem.system.count, pattern.bytes, pattern.operations
    )
    plan = plan_with(checkpoints.room() if checkpoints else None)
    if checkpoints or resources.workers > 1 or resources.can_spill or not plan.obstacle:
        _check_direct_plan(plan, is_fallback)
        yield checkpoints
        return
    parent = dask.config.get("temporary-directory", None)
    with tempfile.TemporaryDirectory(prefix="rbfdask-", dir=parent) as folder:
        _check_direct_plan(plan_with(locate(folder).free_bytes()), is_fallback)
        temporary = CheckpointStore.claim(locate(folder))
        runtime.on_every_worker(temporary.check_reachable)
        yield temporary


def _check_direct_plan(plan: Plan, is_fallback: bool) -> None:
    if is_fallback and (plan.obstacle or plan.seconds > FALLBACK_SECONDS):
        remedy = plan.obstacle or "To run it all the same, give ``solver='cholesky'``."
        raise _TooLargeError(f"The direct solver was not tried, as it is large: {plan}. {remedy}")
    plan.refuse_if_too_large()
