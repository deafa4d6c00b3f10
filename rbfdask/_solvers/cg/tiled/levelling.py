"""Conjugate gradients on K + τ²ZZ', where each group of rows has a random offset.

The product gains a sum by group. By Woodbury's formula the preconditioner becomes M (r - Z c), with
(Z'M Z + I / τ²) c = Z'M r. The offsets are then τ² Z'alpha.
"""

from typing import Any

import numpy as np
import scipy

from rbfdask._base.arrays import Floats, Integers, column_dots
from rbfdask._precond.offsets import factorised
from rbfdask._precond.tiled.offsets import GroupEquations, Indicators
from rbfdask._runtime.runtime import PerTile
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._solvers.cg.iteration import Sums, conjugate_gradients
from rbfdask._solvers.cg.tiled import tasks
from rbfdask._solvers.cg.tiled.checkpoints import latest_state
from rbfdask._solvers.cg.tiled.tasks import Iterate, TileOperators
from rbfdask._solvers.cg.tiled.vectors import TiledVectors
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.workspace import Workspace
from rbfdask._system import System


def solve_with_offsets(
    tiling: Tiling, system: System, tol: float, workspace: Workspace
) -> Solution | None:
    chosen: dict[str, Any] = {}

    def vectors_for(shift: float) -> LevelledVectors:
        vectors = LevelledVectors(tiling, system, workspace, shift)
        equations = vectors.equations()
        if not chosen:
            chosen["offset_variance"] = variance = equations.evidence.likeliest_variance()[0]
            chosen["offset_errors"] = equations.evidence.errors(variance)
        vectors.adopt(equations, system.offset_share * chosen["offset_variance"])
        return vectors

    found = conjugate_gradients(vectors_for, system, tol, latest_state(workspace.checkpoints))
    return found and found._replace(**chosen)


class LevelledVectors(TiledVectors):
    """``adopt`` must be called before the iteration begins."""

    def equations(self) -> GroupEquations:
        return GroupEquations.build(self._tiling, self._system, self._preconditioner)

    def adopt(self, equations: GroupEquations, variance: float) -> None:
        self._indicators, self._variance = equations.indicators, variance
        self._factor = factorised(equations.gram, variance)
        terms = self._runtime.map_tiles(_polynomials_of, self._operators)
        self._polynomial_sums = self._sums_by_group(terms)

    def start(self) -> Sums:
        return self._levelled(self._first_iterate())

    def multiply(self, tolerance: float = 0.0) -> tuple[Floats, Floats]:
        sums = self._sums_by_group(self._formed_direction())
        curvature, trend = super().multiply(tolerance)
        self._offsets = offsets = self._variance * sums
        return curvature + column_dots(sums, offsets), trend + self._polynomial_sums.T @ offsets

    def advance(self, step: Floats, trend: Floats) -> Sums:
        given = self._operators, self._iterate, *self._passed.pop(), step, trend
        offsets = self._indicators, step * self._offsets
        return self._levelled(self._runtime.map_tiles(_stepped, *offsets, *given))

    def sample(self, indices: Integers, polynomial: Floats) -> tuple[Floats, Floats]:
        runtime, (left, believed) = self._runtime, super().sample(indices, polynomial)
        coefficients = runtime.map_tiles(tasks.coefficients_of, self._iterate)
        offsets = self._variance * self._sums_by_group(coefficients)
        parts = runtime.map_tiles(_offsets_at, self._tiles, self._indicators, indices, offsets)
        return left - np.vstack(runtime.gather(parts)), believed

    def _preconditioned(self, columns: PerTile) -> PerTile:
        given = self._indicators, columns, self._woodbury(columns)
        return self._preconditioner(self._runtime.map_tiles(_less_offsets, *given))

    def _levelled(self, iterate: PerTile) -> Sums:
        offsets = self._woodbury(self._runtime.map_tiles(_own_residual, self._operators, iterate))
        sums = self._precondition(_precondition, iterate, self._indicators, offsets)
        return sums._replace(energy=sums.energy + column_dots(offsets, offsets) / self._variance)

    def _woodbury(self, residual: PerTile) -> Floats:
        sums = self._sums_by_group(self._preconditioner(residual))
        return scipy.linalg.cho_solve(self._factor, sums, check_finite=False)

    def _sums_by_group(self, vector: PerTile) -> Floats:
        return self._runtime.totals(self._runtime.map_tiles(_sums, self._indicators, vector))[0]


def _sums(groups: Indicators, vector: Floats) -> tuple[Floats]:
    return (groups.own.T @ vector,)


def _polynomials_of(operators: TileOperators) -> Floats:
    return operators.polynomials[operators.links.own]


def _own_residual(operators: TileOperators, iterate: Iterate) -> Floats:
    return iterate.residual[operators.links.own]


def _less_offsets(groups: Indicators, vector: Floats, offsets: Floats) -> Floats:
    return vector - groups.own @ offsets


def _stepped(groups: Indicators, offsets: Floats, *args: Any) -> Iterate:
    iterate = tasks.stepped(*args)
    return iterate._replace(residual=iterate.residual - groups.extended @ offsets)


def _precondition(
    operators: TileOperators, iterate: Iterate, groups: Indicators, offsets: Floats
) -> tasks.Preconditioned:
    levelled = iterate._replace(residual=iterate.residual - groups.extended @ offsets)
    found, sums, averages, halos = tasks.precondition(operators, levelled)
    sums = sums._replace(residual_squares=tasks.squares(_own_residual(operators, iterate)))
    return found._replace(residual=iterate.residual), sums, averages, halos


def _offsets_at(tile: Tile, groups: Indicators, indices: Integers, offsets: Floats) -> Floats:
    own = indices[(indices >= tile.start) & (indices < tile.stop)]
    return groups.own[own - tile.start] @ offsets
