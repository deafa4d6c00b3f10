"""Which solver a fit starts with, and whether the job fits in the memory and on the disk.

Throughout, ``free`` is the bytes left in the checkpoint store, or None if the fit has none.
"""

import math

from rbfdask._base.errors import InputError
from rbfdask._fit import costs
from rbfdask._fit.settings import Settings
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._model.grid.request import GridRequest
from rbfdask._runtime.planning import Plan, make_plan
from rbfdask._runtime.resources import Resources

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
    settings: Settings,
    count: int,
    columns: int,
    free: float | None,
    request: GridRequest | None = None,
) -> Plan:
    is_stored = free is not None
    if (solver := first_solver(settings, count)) == "cholesky":
        cost = costs.dense_cholesky_cost(count, is_stored)
    else:
        tiles = costs.tile_count(count, columns, settings, resources)
        cost = costs.cg_cost(count, columns, settings, tiles, is_stored)
    return make_plan(
        resources,
        count,
        solver=solver,
        fit=cost,
        targets=math.prod(request.grid.shape) if request else 0,
        evaluation=request.cost(count, columns, settings.geographic) if request else None,
        free=math.inf if free is None else free,
    )


def check_plan(
    resources: Resources,
    settings: Settings,
    count: int,
    columns: int,
    free: float | None,
    request: GridRequest | None,
) -> Plan:
    """Announce the plan, and refuse a job that is too large."""
    plan = plan_fit(resources, settings, count, columns, free, request)
    plan.announce()
    if plan.solver != "cholesky":
        plan.refuse_if_too_large()
    elif request and free is not None:
        # The direct solver's own size is checked after sorting, which shows its zero tiles.
        request.plan(resources, free, count, columns, settings.geographic).refuse_if_too_large()
    return plan


def plan_cholesky(
    resources: Resources, count: int, factor_bytes: float, operations: float, free: float | None
) -> Plan:
    cost = costs.cholesky_cost(count, factor_bytes, operations, is_stored=free is not None)
    room = math.inf if free is None else free
    return make_plan(resources, count, solver="cholesky", fit=cost, free=room)
