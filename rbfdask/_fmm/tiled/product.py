"""The product of A + diag(smoothing) with weights that are spread over tiles.

Up to three dimensions it is the FMM. Above, there is no tree, and each tile meets every other.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._fmm.essential_tree import EssentialTree, add_up, crown_limit, is_in_crown, renumbered
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.p2p import direct_sum
from rbfdask._fmm.plan import SumPlan, plan_sum
from rbfdask._fmm.top_multipoles import Box, boxes_meeting, run_multipoles
from rbfdask._fmm.traversal import Targets, adjacency, blocks_needed, criteria_of
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION, Outline, TopTree, outline
from rbfdask._runtime.halos import Exchange, Links
from rbfdask._runtime.runtime import Handle, Inbox, PerTile, Routes
from rbfdask._runtime.tiles import Tile, Tiling, points_to_send
from rbfdask.kernels._composite import AnyProfile


class Step(NamedTuple):
    """A tile task with its arguments, to be run inside one of the product's own tasks."""

    task: Callable[..., Any]
    args: tuple[Any, ...]

    @classmethod
    def giving(cls, handles: PerTile) -> "Step":
        return cls(_unchanged, (handles,))


class Product(ABC):
    """A linear operator on tiles, called as ``product(weights)``, each (rows, columns)."""

    def __call__(self, weights: PerTile) -> PerTile:
        return self.between(Step.giving(weights), Step(_product_alone, ()), parts=2)[0]

    @abstractmethod
    def between(self, before: Step, after: Step, parts: int) -> list[PerTile]:
        """Run ``before`` to get the weights, multiply, and run ``after(product, weights, ...)``.

        Return the ``parts`` of the result of ``after``. Its task is fleeting (see
        ``Runtime.map_tiles_in_parts``), so the last part must be messages. Running the two steps
        inside the product's own tasks saves a solver two tasks.
        """

    def loosened(self, tolerance: float) -> "Product":
        """Return a quicker product on the same plan, if this tolerance allows one."""
        return self


def plan_product(tiling: Tiling, top: Handle | None, expansion: Expansion) -> Product:
    """Build the interaction lists. ``top`` is from ``build_top_tree``."""
    if top is None:
        return _RingProduct(tiling, expansion.profile)
    runtime, tiles, edges = tiling
    limit = crown_limit(int(edges[-1]), len(tiles), len(runtime.shares_of(len(tiles))))
    blocks, halos = runtime.map_tiles_in_parts(2, find_blocks, tiles, top, expansion)
    exchange = Exchange.of(runtime, edges, halos)
    received = exchange.from_owners(runtime.map_messages(points_to_send, tiles, exchange.links))
    plans, senders, requests = runtime.map_tiles_in_parts(
        3, _build_plan, expansion, top, edges, limit, tiles, blocks, exchange.links, received
    )
    routes = Routes(runtime.gather(senders))
    backward = routes.reversed()
    readers = PerTile(map(tuple, backward.senders))
    duties = runtime.map_tiles(
        _take_requests, top, limit, tiles, exchange.links, readers, Inbox(requests, backward)
    )
    wanted = None
    if limit is not None:
        wanted = runtime.submit(list, list(runtime.map_tiles(_from_crown, plans)), place=0.5)
    return _TreeProduct(tiling, top, expansion, plans, duties, routes, wanted)


class _TilePlan(NamedTuple):
    sum_plan: SumPlan
    links: Links
    tree: EssentialTree
    # The tiles that send this tile halo rows, multipoles or both.
    senders: list[int]


class _Duties(NamedTuple):
    """What a tile supplies: halo rows, boxes for each of its readers, and boxes of the crown."""

    links: Links
    boxes: dict[int, tuple[Box, ...]]
    crown: list[Box]


class _Message(NamedTuple):
    rows: Floats | None
    multipoles: list[Floats]


@dataclass(frozen=True)
class _TreeProduct(Product):
    tiling: Tiling
    top: Handle
    expansion: Expansion
    plans: PerTile
    duties: PerTile
    routes: Routes
    # For each tile, the boxes that it takes from the crown. It is None without a crown.
    wanted: Handle | None

    def loosened(self, tolerance: float) -> Product:
        return replace(self, expansion=self.expansion.loosened(tolerance))

    def between(self, before: Step, after: Step, parts: int) -> list[PerTile]:
        runtime, tiles, _ = self.tiling
        given = self.expansion, self.top, tiles, self.duties
        weights, for_crown, sent = runtime.map_tiles_in_parts(
            3, _publish, *given, before.task, *before.args, fleeting=True
        )
        crown: Inbox | tuple[()] = ()
        if self.wanted is not None:
            [[dealt]] = runtime.map_tiles_in_parts(
                1, _deal_crown, PerTile([self.wanted]), list(for_crown), fleeting=True
            )
            crown = Inbox.dealt(dealt, len(tiles))
        received = Inbox(sent, self.routes), crown
        return runtime.map_tiles_in_parts(
            parts,
            _multiply,
            self.expansion,
            tiles,
            weights,
            self.plans,
            *received,
            after.task,
            *after.args,
            fleeting=True,
        )


@dataclass(frozen=True)
class _RingProduct(Product):
    tiling: Tiling
    profile: AnyProfile

    def between(self, before: Step, after: Step, parts: int) -> list[PerTile]:
        runtime, tiles, _ = self.tiling
        weights = runtime.map_tiles(before.task, *before.args)
        centres, zeros = runtime.map_tiles(_centres_of, tiles, weights), PerTile([0.0] * len(tiles))
        sums = runtime.pass_round_ring(
            len(tiles), _add_centres, zeros, centres, tiles, self.profile
        )
        return runtime.map_tiles_in_parts(
            parts, finish_product, tiles, weights, sums, after.task, *after.args, fleeting=True
        )


def build_top_tree(tiling: Tiling, dimension: int, corner: float = 0.0) -> Handle | None:
    if dimension > LARGEST_TREE_DIMENSION:
        return None
    outlines = tiling.runtime.map_tiles(_outline_tile, tiling.handles, corner)
    return tiling.runtime.submit(TopTree.from_outlines, list(outlines), dimension)


def find_blocks(tile: Tile, top: TopTree, expansion: Expansion | None) -> tuple[Booleans, Integers]:
    """Return the blocks that a tile needs, and its halo: their rows in other tiles.

    It needs its own blocks, and those that it sums directly or, without an expansion, touches.
    """
    criteria, corner = (criteria_of(expansion), expansion.corner) if expansion else (adjacency, 0.0)
    own = (top.block_edges[1:] > tile.start) & (top.block_edges[:-1] < tile.stop)
    blocks = own | blocks_needed(criteria, top, _targets_of(tile, corner))
    return blocks, tile.foreign(top.points_of(blocks))


def _targets_of(tile: Tile, corner: float) -> Targets:
    return Targets.in_unit_cube(tile.points, curve_keys(tile.points, corner))


def _outline_tile(tile: Tile, corner: float) -> Outline:
    return outline(curve_keys(tile.points, corner), tile.points.shape[1])


def _build_plan(
    expansion: Expansion,
    top: TopTree,
    edges: Integers,
    limit: int | None,
    tile: Tile,
    blocks: Booleans,
    links: Links,
    received: list[Floats],
) -> tuple[_TilePlan, list[int], dict[int, tuple[Box, ...]]]:
    sources = links.extend(tile.points, received)
    targets = _targets_of(tile, expansion.corner)._replace(points=sources[links.own])
    plan = plan_sum(expansion, top, targets, blocks, sources, links.offset)
    tree = EssentialTree.of(plan, top, edges, limit)
    senders = sorted({*links.halo_runs, *tree.requests})
    requests = {sender: tree.requests.get(sender, ()) for sender in senders}
    return _TilePlan(renumbered(plan), links, tree, senders), senders, requests


def _take_requests(
    top: TopTree,
    limit: int | None,
    tile: Tile,
    links: Links,
    readers: tuple[int, ...],
    requests: list[tuple[Box, ...]],
) -> _Duties:
    crown = [
        box for box in boxes_meeting(top, tile.start, tile.stop) if is_in_crown(top, box, limit)
    ]
    return _Duties(links, dict(zip(readers, requests, strict=True)), crown)


def _publish(
    expansion: Expansion,
    top: TopTree,
    tile: Tile,
    duties: _Duties,
    before: Callable[..., Floats],
    *args: Any,
) -> tuple[Floats, dict[Box, Floats], dict[int, _Message]]:
    weights = before(*args)
    by_point = weights.reshape(len(tile.points), -1)
    own = run_multipoles(expansion, top, tile.start, tile.points, by_point)
    rows = duties.links.to_readers(by_point)
    sent = {
        reader: _Message(rows.get(reader), [own[box] for box in boxes])
        for reader, boxes in duties.boxes.items()
    }
    return weights, {box: own[box] for box in duties.crown}, sent


def _from_crown(plan: _TilePlan) -> list[Box]:
    return plan.tree.from_crown


def _deal_crown(
    wanted: list[list[Box]], parts: list[dict[Box, Floats]]
) -> tuple[dict[int, dict[Box, Floats]]]:
    crown = add_up(parts)
    return ({tile: {box: crown[box] for box in boxes} for tile, boxes in enumerate(wanted)},)


def _multiply(
    expansion: Expansion,
    tile: Tile,
    weights: Floats,
    plan: _TilePlan,
    received: list[_Message],
    crown: Sequence[dict[Box, Floats]],
    then: Callable[..., tuple[Any, ...]],
    *args: Any,
) -> tuple[Any, ...]:
    halo = [each.rows for each in received if each.rows is not None]
    parts = {sender: each.multipoles for sender, each in zip(plan.senders, received, strict=True)}
    extended = plan.links.extend(weights.reshape(len(tile.points), -1), halo)
    sum_plan = plan.sum_plan._replace(expansion=expansion)
    multipoles = plan.tree.assemble(parts, crown[0] if crown else {})
    apply = sum_plan.apply_dipoles if expansion.has_dipoles else sum_plan.apply
    return finish_product(
        tile, weights, apply(extended, multipoles).reshape(weights.shape), then, *args
    )


def finish_product(
    tile: Tile,
    weights: Floats,
    kernel_sums: Floats,
    then: Callable[..., tuple[Any, ...]],
    *args: Any,
) -> tuple[Any, ...]:
    product = tile.smoothing.reshape(-1, 1) * weights
    product += kernel_sums
    if tile.smoothing.ndim > 1:  # With gradients, some rows have no data.
        product[np.isnan(tile.smoothing).ravel()] = 0.0
    return then(product, weights, *args)


def _unchanged(weights: Floats) -> Floats:
    return weights


def _product_alone(product: Floats, weights: Floats) -> tuple[Floats, dict[int, None]]:
    return product, {}


def _centres_of(tile: Tile, weights: Floats) -> HeldCentres:
    return HeldCentres(tile.points, weights, tile.smoothing)


def _add_centres(sums: Floats, centres: HeldCentres, tile: Tile, profile: AnyProfile) -> Floats:
    return sums + direct_sum(profile, tile.points, centres.points, centres.coefficients)[:, :, 0]
