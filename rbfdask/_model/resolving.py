"""Solving a model's own system for other values, at all of its centres or at some."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import ConvergenceError
from rbfdask._geometry.polynomials import made_orthonormal
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import PerTile
from rbfdask._runtime.tiles import Tiling
from rbfdask._solvers.accuracy import judge
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.tiled import SOLVERS, detrended, system_of, with_layout
from rbfdask._solvers.workspace import Workspace
from rbfdask._store.model_record import ModelRecord

# These tiles have many columns, so they are smaller than a fit's.
_SMALLEST_TILE, _LARGEST_TILE = 2_000, 1 << 17
# The direct solver is the faster up to so many points, and so many more for each column.
_DIRECT_POINTS, _DIRECT_PER_COLUMN = 2_000, 40
_MOST_DIRECT_POINTS = 8_000


class Resolved(NamedTuple):
    # Their values are less the least-squares polynomial.
    tiles: PerTile
    solution: Solution
    # In the terms of the model's own polynomials.
    polynomial: Floats
    spreads: Floats
    tol: float


def runs_for_tiles(count: int, resources: Resources) -> list[range]:
    tiles = resources.threads * math.ceil(count / (resources.threads * _LARGEST_TILE))
    edges = np.linspace(0, count, max(min(tiles, count // _SMALLEST_TILE), 1) + 1).astype(int)
    return list(itertools.starmap(range, itertools.pairwise(edges.tolist())))


def solve_again(
    record: ModelRecord, tiling: Tiling, columns: int, tol_for: Callable[[float], float]
) -> Resolved:
    """``tol_for`` gives the relative tolerance, from the largest spread of the columns."""
    polynomials, kept = made_orthonormal(tiling, record.polynomials)
    tiling, trend, norms = detrended(tiling, polynomials, columns)
    system = system_of(record.kernel, record.frame, tiling, polynomials, norms)
    system, spreads = with_layout(system, record.frame), norms / math.sqrt(system.count)
    tol = tol_for(float(spreads.max()))
    solvers = _solvers_for(record, system.count, columns)
    for solver in solvers:
        try:
            solution, _ = judge(SOLVERS[solver](tiling, system, tol, Workspace()), system, tol)
            break
        except ConvergenceError:
            if solver == solvers[-1]:
                raise
    polynomial = np.zeros((len(record.polynomials), columns))
    polynomial[kept] = polynomials.mixing @ (trend + solution.polynomial)
    return Resolved(tiling.handles, solution, polynomial, spreads, tol)


def _solvers_for(record: ModelRecord, count: int, columns: int) -> list[str]:
    if record.is_piecewise:
        return ["banded"]
    is_small = count <= min(_DIRECT_POINTS + _DIRECT_PER_COLUMN * columns, _MOST_DIRECT_POINTS)
    if is_small or record.report.solver == "cholesky":
        return ["cholesky", "cg"]
    return ["cg", "cholesky"] if count <= _MOST_DIRECT_POINTS else ["cg"]
