"""The matrix product over the tiles: by the fast sum or, without a tree, tile against tile."""

from typing import NamedTuple

from rbfdask._base.arrays import Floats, Integers, Mask
from rbfdask._cluster import waves
from rbfdask._cluster.halos import Exchange, Links
from rbfdask._cluster.runtime import Handle, PerTile
from rbfdask._cluster.tiles import Tile, Tiling
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION, Outline, TopTree, outline
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.near import direct_sum
from rbfdask._summation.plan import SumPlan, plan_sum
from rbfdask._summation.terms import HeldTerms
from rbfdask._summation.top_moments import BlockMoments, TopMoments, block_moments, combine_moments
from rbfdask._summation.traversal import adjacency, blocks_needed, criteria_of
from rbfdask.kernels._composite import AnyProfile


class _Published(NamedTuple):
    """What other tiles need of one's weights. Apart, the two would cost more in tasks."""

    rim: Floats
    moments: BlockMoments


class TreeProduct(NamedTuple):
    tiling: Tiling
    top: Handle
    expansion: Expansion
    plans: PerTile
    exchange: Exchange

    @classmethod
    def plan(cls, tiling: Tiling, top: Handle, expansion: Expansion) -> "TreeProduct":
        runtime, tiles = tiling.runtime, tiling.handles
        blocks, halos = runtime.wave_of_parts(2, find_blocks, tiles, top, expansion)
        exchange = Exchange.of(runtime, tiling.edges, halos)
        rims = exchange.from_owners(runtime.wave(waves.export_points, tiles, exchange.links))
        plans = runtime.wave(_build_plan, expansion, top, tiles, blocks, exchange.links, rims)
        return cls(tiling, top, expansion, plans, exchange)

    def __call__(self, preconditioners: PerTile, weights: PerTile) -> list[PerTile]:
        """The parts of ``waves.Product``."""
        runtime, tiles, links = self.tiling.runtime, self.tiling.handles, self.exchange.links
        published = runtime.wave(_publish, self.expansion, self.top, tiles, links, weights)
        others = (
            self.exchange.from_owners(published),
            runtime.submit(_combine, self.top, [*published]),
        )
        return runtime.wave_of_parts(
            3, _multiply, preconditioners, tiles, weights, self.plans, links, *others
        )


class RingProduct(NamedTuple):
    tiling: Tiling
    profile: AnyProfile

    def __call__(self, preconditioners: PerTile, weights: PerTile) -> list[PerTile]:
        """The parts of ``waves.Product``."""
        runtime, tiles = self.tiling.runtime, self.tiling.handles
        terms, zeros = runtime.wave(_terms_of, tiles, weights), PerTile([0.0] * len(tiles))
        sums = runtime.go_round(len(tiles), _add_terms, zeros, terms, tiles, self.profile)
        return runtime.wave_of_parts(3, waves.finish_product, preconditioners, tiles, weights, sums)


def build_top_tree(tiling: Tiling, dimension: int) -> Handle | None:
    if dimension > LARGEST_TREE_DIMENSION:
        return None
    outlines = tiling.runtime.wave(_outline_tile, tiling.handles)
    return tiling.runtime.submit(TopTree.from_outlines, list(outlines), dimension)


def find_blocks(tile: Tile, top: TopTree, expansion: Expansion | None) -> tuple[Mask, Integers]:
    """The tile's blocks and those it sums directly or, without an expansion, touches; its halo."""
    criteria = adjacency if expansion is None else criteria_of(expansion)
    own = (top.block_edges[1:] > tile.start) & (top.block_edges[:-1] < tile.stop)
    blocks = own | blocks_needed(criteria, top, tile.targets)
    return blocks, tile.foreign(top.points_of(blocks))


def _outline_tile(tile: Tile) -> Outline:
    return outline(curve_keys(tile.points), tile.points.shape[1])


def _build_plan(
    expansion: Expansion, top: TopTree, tile: Tile, blocks: Mask, links: Links, rims: list[Floats]
) -> SumPlan:
    sources = links.extend(tile.points, rims)
    targets = tile.targets._replace(points=sources[links.own])
    return plan_sum(expansion, top, targets, blocks, sources, links.offset)


def _publish(
    expansion: Expansion, top: TopTree, tile: Tile, links: Links, weights: Floats
) -> _Published:
    moments = block_moments(expansion, top, tile.start, tile.points, weights)
    return _Published(weights[links.rim], moments)


def _combine(top: TopTree, published: list[_Published]) -> TopMoments:
    return combine_moments(top, [each.moments for each in published])


def _multiply(
    preconditioner: waves.Preconditioner,
    tile: Tile,
    weights: Floats,
    plan: SumPlan,
    links: Links,
    owners: list[_Published],
    top_moments: TopMoments,
) -> waves.Product:
    sums = plan.apply(links.extend(weights, [each.rim for each in owners]), top_moments)[:, :, 0]
    return waves.finish_product(preconditioner, tile, weights, sums)


def _terms_of(tile: Tile, weights: Floats) -> HeldTerms:
    return HeldTerms(tile.points, weights, tile.smoothing)


def _add_terms(sums: Floats, terms: HeldTerms, tile: Tile, profile: AnyProfile) -> Floats:
    return sums + direct_sum(profile, tile.points, terms.points, terms.coefficients)[:, :, 0]
