"""Choosing a solver, and falling back on the other where that is allowed."""

from collections.abc import Callable
from functools import partial

import psutil

from rbfdask._base.errors import AccuracyWarning, ConvergenceError, InputError
from rbfdask._base.events import Notice, emit
from rbfdask._cluster.choice import runtime_for
from rbfdask._cluster.tiled_system import TiledSystem
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._solvers.accuracy import judge
from rbfdask._solvers.cg import solve_by_cg
from rbfdask._solvers.cholesky import solve_by_cholesky
from rbfdask._solvers.system import Data, Solution, System

SOLVERS = ("auto", "cg", "cholesky")

# Up to these sizes the direct solver is the faster: with a tree, and in more dimensions.
_DIRECT_FIRST, _DIRECT_FIRST_WITHOUT_TREE = 2_000, 6_000
# Up to this size it is worth trying where CG fails: 1.2 GB and some seconds.
_DIRECT_AS_FALLBACK = 12_000


def solve(
    system: System, data: Data, tol: float, solver: str, client: object
) -> tuple[str, Solution, AccuracyWarning | None]:
    """The solver that succeeded, its solution, and the warning that goes with it."""

    def by_cg() -> Solution | None:
        with runtime_for(client) as runtime:
            return solve_by_cg(partial(TiledSystem, runtime), system, data, tol)

    attempts: dict[str, Callable[[], Solution | None]] = {
        "cg": by_cg,
        "cholesky": lambda: solve_by_cholesky(system, data, tol),
    }
    first, *fallbacks = _solvers_to_try(solver, len(data.points), system.dimension)
    try:
        return first, *judge(attempts[first](), system, data, tol)
    except ConvergenceError:
        if not fallbacks:
            raise
    emit(Notice(f"The {first} solver failed, so {fallbacks[0]} is tried on the same system"))
    return fallbacks[0], *judge(attempts[fallbacks[0]](), system, data, tol)


def _solvers_to_try(solver: str, count: int, dimension: int) -> list[str]:
    needed, available = 8 * count**2, psutil.virtual_memory().available
    if solver == "cholesky" and needed > available:
        raise InputError(
            f"The direct solver needs {needed / 1e9:,.1f} GB for {count:,} points, and "
            f"{available / 1e9:,.1f} GB is free. Use the solver 'cg', which gives the same model."
        )
    if solver != "auto":
        return [solver]
    if count > _DIRECT_AS_FALLBACK or 2 * needed > available:
        return ["cg"]
    has_tree = dimension <= LARGEST_TREE_DIMENSION
    direct_first = count <= (_DIRECT_FIRST if has_tree else _DIRECT_FIRST_WITHOUT_TREE)
    return ["cholesky", "cg"] if direct_first else ["cg", "cholesky"]
