"""Conjugate gradients over tiles. The driver submits the tasks, and sees only their scalars."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats, Integers, column_dots
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.tiled.product import Product, Step, build_top_tree, plan_product
from rbfdask._fmm.tiled.sphere import plan_sphere_product
from rbfdask._geometry.frame import Frame
from rbfdask._precond.tiled.factor import FactorStorage
from rbfdask._precond.tiled.mending import Mender
from rbfdask._precond.tiled.preconditioner import Preconditioner
from rbfdask._runtime.runtime import PerTile
from rbfdask._runtime.tiles import Tile, Tiling, values_to_send
from rbfdask._solvers.cg.iteration import CGState, Sums, conjugate_gradients
from rbfdask._solvers.cg.tiled import tasks
from rbfdask._solvers.cg.tiled.checkpoints import VectorCheckpoints, latest_state
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.workspace import Workspace, keep_coefficients
from rbfdask._system import System


def solve_by_cg(
    tiling: Tiling, system: System, tol: float, workspace: Workspace
) -> Solution | None:
    """Solve by preconditioned CG with FMM products, going on from any checkpoint."""
    vectors_for = partial(TiledVectors, tiling, system, workspace)
    return conjugate_gradients(vectors_for, system, tol, latest_state(workspace.checkpoints))


class TiledVectors:
    """Implements ``iteration.Vectors``, with ``shift`` added to the system's diagonal."""

    def __init__(self, tiling: Tiling, system: System, workspace: Workspace, shift: float) -> None:
        self._runtime = runtime = tiling.runtime
        if shift:
            shifted = runtime.map_tiles(_shift_diagonal, tiling.handles, shift)
            tiling = tiling._replace(handles=shifted)
        self._tiling, self._tiles, self._system = tiling, tiling.handles, system

        self._start = workspace.start
        self._store = store = workspace.checkpoints
        self._checkpoints = store and VectorCheckpoints(runtime, store, len(self._tiles))
        # The checkpoint format calls the sparse factor a basis.
        folder = f"{workspace.folder}/basis-{shift:.3g}"
        storage = FactorStorage(store, folder, workspace.unheld_share) if store else None

        self._top = build_top_tree(tiling, system.dimension)
        self._product: Product | None = None
        self._preconditioner = built = Preconditioner.build(tiling, system, self._top, storage)
        self.quality, self._exchange = built.quality, built.exchange
        self._links = built.exchange.links
        terms, sent = runtime.map_tiles_in_parts(
            2, tasks.polynomial_rows, system, self._tiles, self._links
        )
        received = self._exchange.from_owners(sent)
        self._operators = runtime.map_tiles(
            tasks.prepare, built.factors, self._links, built.averaging, terms, received
        )
        self._iterate = PerTile()
        # The direction is formed within the product's tasks, unless it is needed sooner.
        self._direction = Step.giving(PerTile())
        # This holds what one step leaves for the next. Popping it lets Dask forget the tasks behind
        # it.
        self._passed: list[Any] = []

    def precondition_polynomials(self, terms: Integers) -> Floats:
        runtime = self._runtime
        columns = runtime.map_tiles(tasks.polynomial_columns, self._operators, terms)
        self._polynomial_images = images = self._preconditioned(columns)
        return np.sum(runtime.gather(runtime.map_tiles(tasks.gram, columns, images)), axis=0)

    def start(self) -> Sums:
        return self._precondition(tasks.precondition, self._first_iterate())

    def update_direction(self, correction: Floats, momentum: Floats) -> None:
        images = *self._passed.pop(), self._polynomial_images
        given = self._operators, self._iterate, *images, correction, momentum
        self._direction = Step(tasks.update_direction, given)

    def direction_squares(self) -> Floats:
        return self._squares(self._formed_direction())

    def plan(self, expansion: Expansion, sphere: Frame | None) -> None:
        # The earlier interaction lists are freed before the new ones are built.
        self._product = None
        if sphere:
            columns = len(self._system.norms)
            self._product = plan_sphere_product(self._tiling, sphere, expansion, columns)
        else:
            self._product = plan_product(self._tiling, self._top, expansion)

    def multiply(self, tolerance: float = 0.0) -> tuple[Floats, Floats]:
        assert self._product
        after = Step(tasks.reduce_product, (self._operators,))
        product = self._product.loosened(tolerance)
        multiplied, dots, sent = product.between(self._direction, after, parts=3)
        self._direction = Step.giving(PerTile())
        self._passed = [(multiplied, self._exchange.from_owners(sent))]
        curvature, trend = self._runtime.totals(dots)
        return curvature, trend

    def advance(self, step: Floats, trend: Floats) -> Sums:
        return self._precondition(tasks.advance, self._iterate, *self._passed.pop(), step, trend)

    def rewind(self) -> None:
        self._direction = Step(tasks.coefficients_of, (self._iterate,))
        self._iterate = self._first_iterate()

    def aim_at_start(self) -> Floats | None:
        if self._start is None:
            return None
        self._mender = Mender(self._tiling, self._system, self._top)
        self._direction = Step.giving(direction := self._mender.take_over(self._start))
        return self._residual_dots(direction)

    def aim_at_changes(self, least: Floats, squares: Floats, energy: Floats) -> Floats | None:
        runtime, mender = self._runtime, self._mender
        del self._mender
        spikes = runtime.map_tiles(tasks.residual_spikes, self._links, self._iterate, least)
        if (self._squares(spikes) <= squares).all():
            return None
        direction = mender.correct(spikes)
        own = np.sum(runtime.gather(runtime.map_tiles(column_dots, spikes, direction)), axis=0)
        # The step would remove about dots^2 / own, which is little if the spikes are false.
        if ((dots := self._residual_dots(direction)) ** 2 <= energy * own).all():
            return None
        self._direction = Step.giving(direction)
        return dots

    def _preconditioned(self, columns: PerTile) -> PerTile:
        return self._preconditioner(columns)

    def _squares(self, vector: PerTile) -> Floats:
        return np.sum(self._runtime.gather(self._runtime.map_tiles(tasks.squares, vector)), axis=0)

    def _residual_dots(self, direction: PerTile) -> Floats:
        dots = self._runtime.map_tiles(tasks.residual_dots, self._links, self._iterate, direction)
        return np.sum(self._runtime.gather(dots), axis=0)

    def sample(self, indices: Integers, polynomial: Floats) -> tuple[Floats, Floats]:
        targets, _, smoothing = self._tiling.select(indices)
        given = self._system, self._tiles, self._operators, self._iterate
        shares = self._runtime.map_tiles(tasks.sample, *given, indices, targets, polynomial)
        left, believed = self._runtime.totals(shares)
        return np.where(np.isnan(smoothing).reshape(-1, 1), 0.0, left), believed

    def coefficients(self) -> PerTile | str:
        tiles = self._runtime.map_tiles(tasks.coefficients_of, self._iterate)
        return keep_coefficients(self._runtime, self._store, tiles)

    def checkpoint(self, state: CGState, is_last: bool) -> None:
        if self._checkpoints and (is_last or self._checkpoints.is_due()):
            self._take_up(*self._checkpoints.save(state, self._iterate, self._formed_direction()))

    def restore(self) -> None:
        assert self._checkpoints
        self._take_up(*self._checkpoints.load())

    def _take_up(self, iterate: PerTile, direction: PerTile) -> None:
        self._iterate, self._direction = iterate, Step.giving(direction)

    def _formed_direction(self) -> PerTile:
        direction = self._runtime.map_tiles(self._direction.task, *self._direction.args)
        self._direction = Step.giving(direction)
        return direction

    def _first_iterate(self) -> PerTile:
        sent = self._runtime.map_messages(values_to_send, self._tiles, self._links)
        received = self._exchange.from_owners(sent)
        return self._runtime.map_tiles(tasks.start, self._tiles, self._links, received)

    def _precondition(self, task: Callable[..., tasks.Preconditioned], *args: Any) -> Sums:
        runtime = self._runtime
        self._iterate, terms, averages, halos = runtime.map_tiles_in_parts(
            4, task, self._operators, *args
        )
        del args
        returned = runtime.post(self._exchange.from_readers(halos))
        sums, box_images = Sums(*runtime.totals(terms)), None
        if coarse := self._preconditioner.coarse:
            box_images, energy, dots = coarse.apply(averages)
            sums = sums._replace(
                energy=sums.energy + energy, polynomial_dots=sums.polynomial_dots + dots
            )
        self._passed = [(returned, box_images)]
        return sums


def _shift_diagonal(tile: Tile, shift: float) -> Tile:
    return tile._replace(smoothing=tile.smoothing + shift)
