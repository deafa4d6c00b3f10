"""The system spread over tiles. It submits the tasks and sees only their scalars."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._cluster import tiled_basis, waves
from rbfdask._cluster.checkpoints import Checkpoints, keep_coefficients
from rbfdask._cluster.runtime import PerTile
from rbfdask._cluster.tiled_averages import TiledAverages
from rbfdask._cluster.tiled_product import RingProduct, TreeProduct, build_top_tree
from rbfdask._cluster.tiles import Tile, Tiling
from rbfdask._solvers.cg import Milestone, Sums
from rbfdask._solvers.system import System
from rbfdask._summation.expansion import Expansion


class TiledSystem:
    """Implements ``rbfdask._solvers.cg.Vectors``. The vectors stay with the tiles."""

    _product: RingProduct | TreeProduct

    def __init__(
        self, tiling: Tiling, system: System, home: tiled_basis.BasisHome | None, shift: float
    ) -> None:
        shelf = home.shelf if home else None
        home = home and home._replace(folder=f"{home.folder}/basis-{shift:.3g}")
        self._runtime = runtime = tiling.runtime
        if shift:
            tiling = tiling._replace(handles=runtime.wave(_shift_diagonal, tiling.handles, shift))
        self._tiling, self._tiles, self._system, self._shelf = tiling, tiling.handles, system, shelf
        self._checkpoints = shelf and Checkpoints(runtime, shelf, len(self._tiles))
        self._top = build_top_tree(tiling, system.dimension)
        bases, self._basis_exchange, self.quality = tiled_basis.build_bases(
            tiling, system, self._top, home
        )
        self._links = self._basis_exchange.links
        rims = self._from_owners(waves.export_points)
        self._preconditioner = runtime.wave(
            waves.prepare, system, self._tiles, bases, self._links, rims
        )
        self._averages = TiledAverages.build(tiling, system)
        self._iterate = self._direction = PerTile([None] * len(self._tiles))
        # What one wave leaves for the next. It is dropped when taken, and its history with it.
        self._passed: list[Any] = []

    def precondition_polynomials(self) -> Floats:
        runtime, projected = self._runtime, self._system.anchoring.projected
        own, halos, grams = runtime.wave_of_parts(
            3, waves.precondition_polynomials, self._preconditioner, projected
        )
        images, gram = self._averages.of_polynomials(projected) if self._averages else (None, 0.0)
        self._polynomial_images = runtime.wave(
            waves.collect, self._links, own, self._basis_exchange.from_readers(halos), images
        )
        return np.sum(runtime.gather(grams), axis=0) + gram

    def start(self) -> Sums:
        return self._precondition(waves.precondition, self._first_iterate())

    def aim(self, correction: Floats, momentum: Floats) -> None:
        self._direction = self._runtime.wave(
            waves.aim,
            self._links,
            self._iterate,
            *self._passed.pop(),
            self._polynomial_images,
            correction,
            self._direction,
            momentum,
        )

    def direction_squares(self) -> Floats:
        squares = self._runtime.wave(waves.squares, self._direction)
        return np.sum(self._runtime.gather(squares), axis=0)

    def plan(self, expansion: Expansion) -> None:
        self._product = RingProduct(self._tiling, expansion.profile)  # drops any earlier plans
        if self._top is not None:
            self._product = TreeProduct.plan(self._tiling, self._top, expansion)

    def multiply(self) -> tuple[Floats, Floats]:
        product, product_rims, dots = self._product(self._preconditioner, self._direction)
        self._passed = [(product, self._basis_exchange.from_owners(product_rims))]
        curvature, trend = self._runtime.totals(dots)
        return curvature, trend

    def advance(self, step: Floats, trend: Floats) -> Sums:
        return self._precondition(
            waves.advance, self._iterate, self._direction, *self._passed.pop(), step, trend
        )

    def rewind(self) -> None:
        self._direction = self._runtime.wave(waves.coefficients_of, self._iterate)
        self._iterate = self._first_iterate()

    def sample(self, indices: Integers, polynomial: Floats) -> tuple[Floats, Floats]:
        targets = self._tiling.take(indices)
        state = self._system, self._tiles, self._links, self._iterate
        left, believed = self._runtime.totals(
            self._runtime.wave(waves.sample, *state, indices, targets)
        )
        return left - self._system.polynomials(targets) @ polynomial, believed

    def coefficients(self) -> PerTile | str:
        tiles = self._runtime.wave(waves.coefficients_of, self._iterate)
        return keep_coefficients(self._runtime, self._shelf, tiles)

    def checkpoint(self, milestone: Milestone, is_last: bool) -> None:
        if self._checkpoints and (is_last or self._checkpoints.is_due()):
            vectors = self._checkpoints.save(milestone, self._iterate, self._direction)
            self._iterate, self._direction = vectors

    def restore(self) -> None:
        assert self._checkpoints
        self._iterate, self._direction = self._checkpoints.load()

    def _from_owners(self, export: Callable[..., Any]) -> PerTile:
        return self._basis_exchange.from_owners(
            self._runtime.wave(export, self._tiles, self._links)
        )

    def _first_iterate(self) -> PerTile:
        rims = self._from_owners(waves.export_values)
        return self._runtime.wave(waves.start, self._tiles, self._links, rims)

    def _precondition(self, task: Callable[..., Any], *args: Any) -> Sums:
        self._iterate, halos, shares = self._runtime.wave_of_parts(
            3, task, self._preconditioner, *args
        )
        del args
        sums, images = Sums(*self._runtime.totals(shares)), None
        if self._averages:
            images, energy, moments = self._averages.of_residual(self._iterate, self._links)
            sums = sums._replace(
                energy=sums.energy + energy, polynomial_moments=sums.polynomial_moments + moments
            )
        self._passed = [(self._basis_exchange.from_readers(halos), images)]
        return sums


def _shift_diagonal(tile: Tile, shift: float) -> Tile:
    return tile._replace(smoothing=tile.smoothing + shift)
