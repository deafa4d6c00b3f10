"""Choosing a solver, and falling back on the other where that is allowed."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import dask

from rbfdask._base.errors import ConvergenceError, InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import locate
from rbfdask._cluster.checkpoints import latest_milestone, load_coefficients, with_arrays
from rbfdask._cluster.resources import Resources
from rbfdask._cluster.tiled_basis import BasisHome
from rbfdask._cluster.tiled_cholesky import solve_by_cholesky
from rbfdask._cluster.tiled_spline import solve_spline
from rbfdask._cluster.tiled_system import TiledSystem
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._intake.problem import Problem
from rbfdask._intake.settings import Settings
from rbfdask._library import costs
from rbfdask._library.planning import Plan, make_plan, unheld_share
from rbfdask._solvers.accuracy import judge
from rbfdask._solvers.cg import solve_by_cg
from rbfdask._solvers.cholesky import Pattern
from rbfdask._solvers.system import Solution
from rbfdask._store.shelf import Shelf

# Up to these sizes the direct solver is the faster: with a tree, and in more dimensions.
_DIRECT_FIRST, _DIRECT_FIRST_WITHOUT_TREE = 2_000, 6_000
# Unasked, the direct solver is not started on more work than this.
FALLBACK_SECONDS = 300
# Even a sparse factor of more would need millions of tasks.
_MOST_DIRECT_POINTS = 2_000_000


class _TooLargeError(Exception):
    pass


def first_solver(settings: Settings, count: int) -> str:
    if settings.solver == "cholesky" and count > _MOST_DIRECT_POINTS:
        raise InputError(
            f"The direct solver takes up to {_MOST_DIRECT_POINTS:,} points, not {count:,}. "
            "Use the solver 'cg', which gives the same model."
        )
    if settings.is_spline:
        return "banded"
    has_tree = settings.dimension <= LARGEST_TREE_DIMENSION
    is_small = count <= (_DIRECT_FIRST if has_tree else _DIRECT_FIRST_WITHOUT_TREE)
    return settings.solver if settings.solver != "auto" else "cholesky" if is_small else "cg"


def solve(
    problem: Problem, settings: Settings, shelf: Shelf | None
) -> tuple[str, Solution, str | None]:
    """The solver that succeeded, its solution with handles of the tiles, and its warning."""
    first = first_solver(settings, problem.system.count)
    try:
        return first, *_attempt(first, problem, settings, shelf, is_fallback=False)
    except ConvergenceError as error:
        if settings.solver != "auto":
            raise
        failure = str(error)
    is_small = problem.system.count <= _DIRECT_FIRST
    other = "cholesky" if first == "cg" or (first == "banded" and is_small) else "cg"
    emit(Notice(f"The {first} solver failed, so {other} is tried on the same system"))
    try:
        return other, *_attempt(other, problem, settings, shelf, is_fallback=True)
    except _TooLargeError as error:
        raise ConvergenceError(f"{failure} {error}") from None


def _attempt(
    solver: str, problem: Problem, settings: Settings, shelf: Shelf | None, is_fallback: bool
) -> tuple[Solution, str | None]:
    tiling, system, tol = problem.tiling, problem.system, settings.tol
    if shelf and (note := shelf.recall(solver)):
        solution = note["solution"] and Solution(**with_arrays(note["solution"], len(system.norms)))
    else:
        if solver == "cg":
            home = _basis_home(problem, settings, shelf) if shelf else None
            spread = partial(TiledSystem, tiling, system, home)
            solution = solve_by_cg(spread, system, tol, latest_milestone(shelf))
        elif solver == "banded":
            solution = solve_spline(tiling, system, shelf)
        else:
            solution = _solve_directly(problem, tol, shelf, is_fallback)
        if shelf:
            shelf.note(solver, {"solution": solution and solution._asdict()})
    solution, warning = judge(solution, system, tol)
    warning = warning if solution.residuals.max() > settings.tolerated else None
    if shelf:
        handles = load_coefficients(
            tiling.runtime, shelf, solution.coefficients, len(tiling.handles)
        )
        solution = solution._replace(coefficients=handles)
    return solution, warning


def _basis_home(problem: Problem, settings: Settings, shelf: Shelf) -> BasisHome:
    (runtime, tiles, _), system = problem.tiling, problem.system
    cost = costs.cg_cost(system.count, len(system.norms), settings, len(tiles), is_stored=True)
    return BasisHome(shelf, problem.folder, unheld_share(cost, runtime.resources))


def _solve_directly(
    problem: Problem, tol: float, shelf: Shelf | None, is_fallback: bool
) -> Solution | None:
    count, resources = problem.system.count, problem.tiling.runtime.resources

    def check(plan: Plan) -> None:
        if is_fallback and (plan.obstacle or plan.seconds > FALLBACK_SECONDS):
            remedy = plan.obstacle or "To run it all the same, set the solver to 'cholesky'."
            raise _TooLargeError(
                f"The direct solver was not tried, as it is large: {plan}. {remedy}"
            )
        plan.refuse_if_too_large()

    @contextmanager
    def housing(pattern: Pattern) -> Iterator[Shelf | None]:
        """Where the factor is kept. One process has a temporary folder for what does not fit."""
        sizes = count, pattern.bytes, pattern.operations
        plan = _plan_cholesky(resources, *sizes, shelf.room() if shelf else None)
        if shelf or resources.workers > 1 or resources.can_spill or not plan.obstacle:
            check(plan)
            yield shelf
            return
        parent = dask.config.get("temporary-directory", None)
        with tempfile.TemporaryDirectory(prefix="rbfdask-", dir=parent) as folder:
            check(_plan_cholesky(resources, *sizes, locate(folder).free_bytes()))
            temporary = Shelf.claim(locate(folder))
            problem.tiling.runtime.on_every_worker(temporary.check_reachable)
            yield temporary

    if is_fallback and count > _MOST_DIRECT_POINTS:
        raise _TooLargeError(f"For the direct solver, {count:,} points are too many.")
    return solve_by_cholesky(problem.tiling, problem.system, tol, shelf, problem.folder, housing)


def _plan_cholesky(
    resources: Resources, count: int, factor_bytes: float, operations: float, free: float | None
) -> Plan:
    """With ``free`` bytes on a shelf, or None if there is no shelf."""
    cost = costs.cholesky_cost(count, factor_bytes, operations, is_stored=free is not None)
    room = math.inf if free is None else free
    return make_plan(resources, count, solver="cholesky", fit=cost, free=room)
