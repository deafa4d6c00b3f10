"""The sites among which a tile finds its stencils: its own, those around it, and the coarse."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers, Mask, join_columns
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._fmm.tiled import find_blocks
from rbfdask._geometry.frame import bounding_box
from rbfdask._precond.ordering import ANCHOR_RANK
from rbfdask._precond.stencils import find_stencils, neighbours_for
from rbfdask._precond.tiled.ordering import Sites, order_tiles
from rbfdask._runtime.halos import Exchange, Links
from rbfdask._runtime.runtime import Handle, PerTile
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._system import System

# About a hundredth of the points are coarse. Of more than this, a tile keeps those it may use.
_MANY_COARSE_SITES = 20_000


def gather_sites(tiling: Tiling, system: System, top: Handle | None) -> PerTile:
    """Without a tree, any tile may hold neighbours, so the tiles are searched one by one."""
    emit(Progress(Stage.ORDERING))
    runtime, tiles = tiling.runtime, tiling.handles
    ranks, coarse = order_tiles(tiling, system)
    if top is None:
        own = runtime.map_tiles(_all_sites, tiles, ranks)
        known = runtime.map_tiles(_unite, own, coarse)
        return runtime.pass_round_ring(
            len(tiles) - 1, _meet, known, own, tiles, neighbours_for(system)
        )
    _, halos = runtime.map_tiles_in_parts(2, find_blocks, tiles, top, None)
    nearby = Exchange.of(runtime, tiling.edges, halos)
    received = nearby.from_owners(runtime.map_tiles(_export_sites, tiles, ranks, nearby.links))
    return runtime.map_tiles(_with_halo, system, tiles, ranks, nearby.links, received, coarse)


def _all_sites(tile: Tile, ranks: Integers) -> Sites:
    return Sites(np.arange(tile.start, tile.stop), tile.points, ranks, tile.smoothing)


def _export_sites(tile: Tile, ranks: Integers, links: Links) -> dict[int, Sites]:
    return {reader: Sites.of(tile, ranks, rows) for reader, rows in links.read_rows.items()}


def _unite(*parts: Sites) -> Sites:
    sites = join_columns(parts)
    _, rows = np.unique(sites.indices, return_index=True)
    return Sites._make(column[rows] for column in sites)


def _with_halo(
    system: System, tile: Tile, ranks: Integers, links: Links, received: list[Sites], coarse: Sites
) -> Sites:
    own = enumerate(_all_sites(tile, ranks))
    near = Sites._make(links.extend(c, [sent[i] for sent in received]) for i, c in own)
    # With gradients, the nearest of one kind may lie any way off.
    if not system.has_gradients and len(coarse.indices) > _MANY_COARSE_SITES:
        is_kept = _may_be_used(system, coarse, near.points, ranks)
        coarse = Sites._make(column[is_kept] for column in coarse)
    return _unite(near, coarse)


def _may_be_used(system: System, coarse: Sites, near: Floats, ranks: Integers) -> Mask:
    """The coarse sites that can be in the stencils of a tile with these ranks.

    A stage's sites serve that stage's groups and later ones, for all of which the stages before it
    are earlier. So those bound how far a member's neighbours lie.
    """
    low, high = bounding_box(near)
    gaps = np.linalg.norm(coarse.points - (low + high) / 2, axis=1)
    stages, is_member = coarse.ranks // system.count, np.isin(coarse.ranks, ranks)
    is_kept, neighbours = np.ones(len(gaps), dtype=bool), neighbours_for(system)
    for stage in np.unique(stages):
        if len(earlier := gaps[(stages >= 0) & (stages < stage)]) > neighbours:
            radius = gaps[is_member & (stages >= stage)].max(initial=np.linalg.norm(high - low) / 2)
            reach = np.partition(earlier, neighbours)[neighbours] + 2 * radius
            is_kept &= (stages != stage) | (gaps <= reach)
    return is_kept


def _meet(known: Sites, visitor: Sites, tile: Tile, neighbours: int) -> Sites:
    """Add a tile's sites, having dropped those of earlier ones that no stencil uses."""
    if len(known.indices) < 1.5 * len(tile.points):
        return _unite(known, visitor)
    first, last = np.searchsorted(known.indices, [tile.start, tile.stop])
    # A group's other members say which tile owns it.
    is_kept = np.isin(known.ranks, np.append(known.ranks[first:last], ANCHOR_RANK))
    is_kept[find_stencils(known.points, known.ranks, neighbours, first, last).points] = True
    return _unite(Sites._make(column[is_kept] for column in known), visitor)
