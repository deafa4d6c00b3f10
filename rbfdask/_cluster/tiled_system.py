"""The system spread over tiles. It submits the tasks and sees only their scalars."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, Mask, column_dots
from rbfdask._base.events import Progress, emit
from rbfdask._cluster import tiles, waves
from rbfdask._cluster.halos import Links, link_tiles
from rbfdask._cluster.runtime import Handle, Runtime
from rbfdask._geometry.ordering import order_coarse_to_fine
from rbfdask._geometry.polynomials import choose_anchors
from rbfdask._geometry.top_tree import TopTree
from rbfdask._solvers.averages import Averages
from rbfdask._solvers.basis import BasisQuality
from rbfdask._solvers.cg import Sums
from rbfdask._solvers.system import Data, System
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.top_moments import combine_moments


class PerTile(list[Any]):
    """A task argument that differs from tile to tile."""


class Exchange(NamedTuple):
    links: list[Links]
    handles: PerTile

    def from_owners(self, rims: PerTile) -> PerTile:
        return PerTile([rims[owner] for owner in links.owners] for links in self.links)

    def from_readers(self, halos: PerTile) -> PerTile:
        return PerTile([halos[reader] for reader in links.readers] for links in self.links)


class TiledSystem:
    """Implements ``rbfdask._solvers.cg.Vectors``. The vectors stay with the tiles."""

    def __init__(self, runtime: Runtime, system: System, data: Data) -> None:
        self._runtime, self._system = runtime, system
        self._edges = tiles.tile_edges(len(data.points), runtime.threads)
        self.tile_count = len(self._edges) - 1
        self._top = TopTree.build(data.keys, system.dimension)
        self._shared_top = runtime.put(self._top)
        self._averages = Averages(system, data)
        coarse = self._place_tiles(data)
        self._build_preconditioner(runtime.put(coarse))
        self._direction = PerTile([None] * self.tile_count)
        self._iterate = PerTile()
        self._averages_image: Floats = np.empty((0, 0))

    def precondition_polynomials(self) -> Floats:
        projected = self._system.anchoring.projected
        self._polynomial_images, halos, grams = self._wave_of_parts(
            3, waves.precondition_polynomials, self._preconditioner, projected
        )
        halos = self._basis_exchange.from_readers(halos)
        averages = self._polynomial_averages[:, projected]
        image = self._averages.precondition(averages)
        self._polynomial_images = self._wave(
            waves.collect, self._preconditioner, self._polynomial_images, halos, image
        )
        return np.sum(self._runtime.gather(grams), axis=0) + averages.T @ image

    def start(self) -> Sums:
        return self._precondition(waves.precondition, self._wave(waves.start, self._preconditioner))

    def aim(self, correction: Floats, momentum: Floats) -> None:
        self._direction = self._wave(
            waves.aim,
            self._preconditioner,
            self._iterate,
            self._basis_exchange.from_readers(self._image_halos),
            self._averages_image,
            self._polynomial_images,
            correction,
            self._direction,
            momentum,
        )

    def direction_squares(self) -> Floats:
        return np.sum(self._runtime.gather(self._wave(waves.squares, self._direction)), axis=0)

    def plan(self, expansion: Expansion) -> None:
        self._expansion = expansion
        blocks, self._sum_exchange, rims = self._exchange_blocks(expansion)
        self._plans = self._wave(
            tiles.build_tile_plan,
            expansion,
            self._shared_top,
            self._tiles,
            blocks,
            self._sum_exchange.handles,
            rims,
        )

    def multiply(self) -> tuple[Floats, Floats]:
        links = self._sum_exchange.handles
        rims, shares = self._wave_of_parts(
            2, waves.publish, self._expansion, self._shared_top, self._tiles, links, self._direction
        )
        self._product, self._product_rims, dots = self._wave_of_parts(
            3,
            waves.multiply,
            self._preconditioner,
            self._tiles,
            self._plans,
            links,
            self._direction,
            self._sum_exchange.from_owners(rims),
            self._runtime.submit(combine_moments, self._shared_top, list(shares)),
        )
        curvature, trend = self._totals(dots)
        return curvature, trend

    def advance(self, step: Floats, trend: Floats) -> Sums:
        rims = self._basis_exchange.from_owners(self._product_rims)
        return self._precondition(
            waves.advance, self._iterate, self._direction, self._product, rims, step, trend
        )

    def rewind(self) -> None:
        self._direction = self._wave(waves.coefficients_of, self._iterate)
        self._iterate = self._wave(waves.start, self._preconditioner)

    def sample(self, indices: Integers, targets: Floats) -> tuple[Floats, Floats]:
        state = self._preconditioner, self._tiles, self._iterate
        shares = self._wave(waves.sample, self._system, *state, indices, targets)
        sums, believed = self._totals(shares)
        return sums, believed

    def coefficients(self) -> Floats:
        handles = self._wave(waves.coefficients_of, self._iterate)
        return np.concatenate(self._runtime.gather(handles))

    def _place_tiles(self, data: Data) -> tiles.Sites:
        emit(Progress("Ordering"))
        polynomials = self._system.polynomials(data.points)
        self._polynomial_averages = self._averages.matrix @ polynomials
        terms = polynomials[:, self._system.anchoring.anchored]
        ranks, coarse = order_coarse_to_fine(data.points, data.keys, choose_anchors(terms))
        self._tiles = PerTile()
        for tile, (start, stop) in enumerate(pairwise(self._edges)):
            run = slice(start, stop)
            own = tiles.Tile(
                int(start),
                data.points[run],
                ranks[run],
                data.smoothing[run],
                data.values[run],
                self._averages.matrix[:, run],
            )
            self._tiles.append(self._runtime.put(own, tile))
        rows = np.flatnonzero(coarse)
        return tiles.Sites(rows, data.points[rows], ranks[rows], data.smoothing[rows])

    def _build_preconditioner(self, coarse: Handle) -> None:
        _, nearby, rims = self._exchange_blocks(None)
        bases, halos, qualities = self._wave_of_parts(
            3, tiles.build_tile_basis, self._system, self._tiles, nearby.handles, rims, coarse
        )
        exchange = self._exchange(self._runtime.gather_with_progress("Building the basis", halos))
        rims = exchange.from_owners(self._wave(waves.export_data, self._tiles, exchange.handles))
        self._basis_exchange = exchange
        self.quality = BasisQuality(*self._totals(qualities))
        self._preconditioner = self._wave(
            waves.prepare, self._system, self._tiles, bases, exchange.handles, rims
        )

    def _exchange_blocks(self, expansion: Expansion | None) -> tuple[PerTile, Exchange, PerTile]:
        """The blocks that each tile needs, the exchange of their points, and those points."""
        blocks = self._wave(tiles.find_blocks, self._tiles, self._shared_top, expansion)
        needed: list[Mask] = self._runtime.gather(blocks)
        halos = []
        for mask, (start, stop) in zip(needed, pairwise(self._edges), strict=True):
            indices = self._top.points_of(mask)
            halos.append(indices[(indices < start) | (indices >= stop)])
        exchange = self._exchange(halos)
        rims = self._wave(tiles.export_sites, self._tiles, exchange.handles)
        return blocks, exchange, exchange.from_owners(rims)

    def _exchange(self, halos: list[Integers]) -> Exchange:
        links = link_tiles(self._edges, halos)
        return Exchange(links, PerTile(map(self._runtime.put, links, range(self.tile_count))))

    def _precondition(self, task: Callable[..., Any], *args: Any) -> Sums:
        self._iterate, self._image_halos, shares = self._wave_of_parts(
            3, task, self._preconditioner, *args
        )
        averages, *scalars = self._totals(shares)
        sums, image = Sums(*scalars), self._averages.precondition(averages)
        self._averages_image = image
        return sums._replace(
            energy=sums.energy + column_dots(averages, image),
            polynomial_moments=sums.polynomial_moments + self._polynomial_averages.T @ image,
        )

    def _totals(self, handles: Sequence[Handle]) -> list[Any]:
        return [sum(shares) for shares in zip(*self._runtime.gather(handles), strict=True)]

    def _wave(self, task: Callable[..., Any], *args: Any) -> PerTile:
        return PerTile(
            self._runtime.submit(task, *_arguments_of(tile, args), tile=tile)
            for tile in range(self.tile_count)
        )

    def _wave_of_parts(self, parts: int, task: Callable[..., Any], *args: Any) -> list[PerTile]:
        by_tile = [
            self._runtime.submit_parts(parts, task, *_arguments_of(tile, args), tile=tile)
            for tile in range(self.tile_count)
        ]
        return [PerTile(part) for part in zip(*by_tile, strict=True)]


def _arguments_of(tile: int, args: tuple[Any, ...]) -> list[Any]:
    return [argument[tile] if isinstance(argument, PerTile) else argument for argument in args]
