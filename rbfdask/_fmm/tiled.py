"""The product of A + diag(smoothing) with weights that are spread over tiles.

Up to three dimensions it is the FMM. Above, there is no tree, and each tile meets every other.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from rbfdask._base.arrays import Floats, Integers, Mask
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.p2p import direct_sum
from rbfdask._fmm.plan import SumPlan, plan_sum
from rbfdask._fmm.top_multipoles import (
    BlockMultipoles,
    TopMultipoles,
    block_multipoles,
    combine_multipoles,
)
from rbfdask._fmm.traversal import Targets, adjacency, blocks_needed, criteria_of
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION, Outline, TopTree, outline
from rbfdask._runtime.halos import Exchange, Links
from rbfdask._runtime.runtime import Handle, PerTile
from rbfdask._runtime.tiles import Tile, Tiling, points_to_send
from rbfdask.kernels._composite import AnyProfile


class Product(ABC):
    """A linear operator on tiles: ``product(weights)``, each tile's being (rows, columns)."""

    def __call__(self, weights: PerTile) -> PerTile:
        return self.followed_by(weights, 1, _product_alone)[0]

    @abstractmethod
    def followed_by(
        self, weights: PerTile, parts: int, then: Callable[..., tuple[Any, ...]], *args: Any
    ) -> list[PerTile]:
        """The ``parts`` of ``then(product, weights, *args)`` for each tile.

        ``then`` runs in the product's own task, which saves a solver one task a tile.
        """


def plan_product(tiling: Tiling, top: Handle | None, expansion: Expansion) -> Product:
    """Build the interaction lists. ``top`` is from ``build_top_tree``."""
    if top is None:
        return _RingProduct(tiling, expansion.profile)
    runtime, tiles = tiling.runtime, tiling.handles
    blocks, halos = runtime.map_tiles_in_parts(2, find_blocks, tiles, top, expansion)
    exchange = Exchange.of(runtime, tiling.edges, halos)
    received = exchange.from_owners(runtime.map_tiles(points_to_send, tiles, exchange.links))
    plans = runtime.map_tiles(_build_plan, expansion, top, tiles, blocks, exchange.links, received)
    return _TreeProduct(tiling, top, expansion, plans, exchange)


class _Published(NamedTuple):
    """What other tiles need of one tile's weights. Sent apart, the two would need more tasks."""

    sent: Floats
    multipoles: BlockMultipoles


@dataclass(frozen=True)
class _TreeProduct(Product):
    tiling: Tiling
    top: Handle
    expansion: Expansion
    plans: PerTile
    exchange: Exchange

    def followed_by(
        self, weights: PerTile, parts: int, then: Callable[..., tuple[Any, ...]], *args: Any
    ) -> list[PerTile]:
        runtime, tiles, links = self.tiling.runtime, self.tiling.handles, self.exchange.links
        published = runtime.map_tiles(_publish, self.expansion, self.top, tiles, links, weights)
        owners = self.exchange.from_owners(published)
        multipoles = runtime.submit(_combine, self.top, [*published])
        return runtime.map_tiles_in_parts(
            parts, _multiply, tiles, weights, self.plans, links, owners, multipoles, then, *args
        )


@dataclass(frozen=True)
class _RingProduct(Product):
    tiling: Tiling
    profile: AnyProfile

    def followed_by(
        self, weights: PerTile, parts: int, then: Callable[..., tuple[Any, ...]], *args: Any
    ) -> list[PerTile]:
        runtime, tiles = self.tiling.runtime, self.tiling.handles
        centres, zeros = runtime.map_tiles(_centres_of, tiles, weights), PerTile([0.0] * len(tiles))
        sums = runtime.pass_round_ring(
            len(tiles), _add_centres, zeros, centres, tiles, self.profile
        )
        return runtime.map_tiles_in_parts(parts, _finish, tiles, weights, sums, then, *args)


def build_top_tree(tiling: Tiling, dimension: int) -> Handle | None:
    if dimension > LARGEST_TREE_DIMENSION:
        return None
    outlines = tiling.runtime.map_tiles(_outline_tile, tiling.handles)
    return tiling.runtime.submit(TopTree.from_outlines, list(outlines), dimension)


def find_blocks(tile: Tile, top: TopTree, expansion: Expansion | None) -> tuple[Mask, Integers]:
    """The tile's blocks and those it sums directly or, without an expansion, touches; its halo."""
    criteria = adjacency if expansion is None else criteria_of(expansion)
    own = (top.block_edges[1:] > tile.start) & (top.block_edges[:-1] < tile.stop)
    blocks = own | blocks_needed(criteria, top, _targets_of(tile))
    return blocks, tile.foreign(top.points_of(blocks))


def _targets_of(tile: Tile) -> Targets:
    return Targets.in_unit_cube(tile.points, curve_keys(tile.points))


def _outline_tile(tile: Tile) -> Outline:
    return outline(curve_keys(tile.points), tile.points.shape[1])


def _build_plan(
    expansion: Expansion,
    top: TopTree,
    tile: Tile,
    blocks: Mask,
    links: Links,
    received: list[Floats],
) -> SumPlan:
    sources = links.extend(tile.points, received)
    targets = _targets_of(tile)._replace(points=sources[links.own])
    return plan_sum(expansion, top, targets, blocks, sources, links.offset)


def _publish(
    expansion: Expansion, top: TopTree, tile: Tile, links: Links, weights: Floats
) -> _Published:
    multipoles = block_multipoles(expansion, top, tile.start, tile.points, weights)
    return _Published(weights[links.rows_to_send], multipoles)


def _combine(top: TopTree, published: list[_Published]) -> TopMultipoles:
    return combine_multipoles(top, [each.multipoles for each in published])


def _multiply(
    tile: Tile,
    weights: Floats,
    plan: SumPlan,
    links: Links,
    owners: list[_Published],
    top_multipoles: TopMultipoles,
    then: Callable[..., tuple[Any, ...]],
    *args: Any,
) -> tuple[Any, ...]:
    sums = plan.apply(links.extend(weights, [each.sent for each in owners]), top_multipoles)
    return _finish(tile, weights, sums[:, :, 0], then, *args)


def _finish(
    tile: Tile,
    weights: Floats,
    kernel_sums: Floats,
    then: Callable[..., tuple[Any, ...]],
    *args: Any,
) -> tuple[Any, ...]:
    product = tile.smoothing[:, None] * weights
    product += kernel_sums
    return then(product, weights, *args)


def _product_alone(product: Floats, weights: Floats) -> tuple[Floats]:
    return (product,)


def _centres_of(tile: Tile, weights: Floats) -> HeldCentres:
    return HeldCentres(tile.points, weights, tile.smoothing)


def _add_centres(sums: Floats, centres: HeldCentres, tile: Tile, profile: AnyProfile) -> Floats:
    return sums + direct_sum(profile, tile.points, centres.points, centres.coefficients)[:, :, 0]
