"""Which solver a fit starts with, and whether the job fits in the memory and on the disk.

Throughout, ``free`` is the bytes left in the checkpoint store, or None if the fit has none.
"""

import math
from dataclasses import replace
from functools import partial

from rbfdask._base.errors import InputError
from rbfdask._fit import costs
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.settings import Settings
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._runtime.planning import Cost, Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime

# Up to these sizes the direct solver is the faster: with a tree, and in more dimensions.
DIRECT_FIRST, _DIRECT_FIRST_WITHOUT_TREE = 2_000, 6_000
# Even a sparse factor of more would need millions of tasks.
MOST_DIRECT_POINTS = 2_000_000


def first_solver(settings: Settings, count: int) -> str:
    if settings.solver == "cholesky" and count > MOST_DIRECT_POINTS:
        raise InputError(
            f"The direct solver takes up to {MOST_DIRECT_POINTS:,} points, not {count:,}. "
            "Use ``solver='cg'``, which gives the same model."
        )
    if settings.is_spline:
        return "banded"
    if settings.solver != "auto":
        return settings.solver
    has_tree = settings.dimension <= LARGEST_TREE_DIMENSION
    is_small = count <= (DIRECT_FIRST if has_tree else _DIRECT_FIRST_WITHOUT_TREE)
    return "cholesky" if is_small else "cg"


def plan_fit(
    resources: Resources,
    source: Source,
    settings: Settings,
    count: int,
    columns: int,
    free: float | None,
    targets: int = 0,
    evaluation: Cost | None = None,
    is_final: bool = True,
) -> Plan:
    """``evaluation`` is the cost of any ``targets`` at which the same run evaluates the model.

    A plan is final if no fit follows, which could still find that its factor is sparse.
    """
    is_stored = free is not None
    if (solver := first_solver(settings, count)) == "cholesky":
        cost = costs.dense_cholesky_cost(count, is_stored)
    else:
        tiles = costs.tile_count(count, columns, settings, resources)
        cost = costs.cg_cost(count, columns, settings, tiles, is_stored)
    room = math.inf if free is None else free
    plan_with = partial(
        make_plan, resources, count, targets=targets, evaluation=evaluation, free=room
    )
    plan = plan_with(solver=solver, fit=costs.with_preparation(cost, count, settings, source))
    if solver == "cholesky" and not is_final:
        # The direct solver's own size is checked after sorting, which shows its zero tiles.
        return replace(plan, obstacle=plan_with().obstacle if evaluation else None)
    return plan


def adopt_plan(runtime: Runtime, plan: Plan) -> None:
    """Announce the plan, and refuse a job that is too large."""
    plan.announce()
    plan.refuse_if_too_large()
    runtime.expect(plan)


def plan_cholesky(
    resources: Resources, count: int, factor_bytes: float, operations: float, free: float | None
) -> Plan:
    cost = costs.cholesky_cost(count, factor_bytes, operations, is_stored=free is not None)
    room = math.inf if free is None else free
    return make_plan(resources, count, solver="cholesky", fit=cost, free=room)
