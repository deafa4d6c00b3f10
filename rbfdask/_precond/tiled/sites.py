"""The sites from which a tile picks its stencils: its own, its halo and the coarse sites."""

import numpy as np

from rbfdask._base.arrays import Integers, join_columns, select_rows
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._fmm.tiled.product import find_blocks
from rbfdask._precond.ordering import ANCHOR_RANK
from rbfdask._precond.stencils import find_stencils, neighbours_for
from rbfdask._precond.tiled.coarse_sites import share_coarse_sites
from rbfdask._precond.tiled.ordering import Sites, order_tiles
from rbfdask._runtime.halos import Exchange, Links
from rbfdask._runtime.runtime import Handle, PerTile
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._system import System


def gather_sites(tiling: Tiling, system: System, top: Handle | None) -> PerTile:
    """Gather the sites that each tile needs.

    Without a tree, any tile may hold neighbours, so the tiles are searched one by one.
    """
    emit(Progress(Stage.ORDERING))
    runtime, tiles = tiling.runtime, tiling.handles
    ordered = order_tiles(tiling, system)
    ranks, coarse = ordered.ranks, share_coarse_sites(runtime, system, ordered)
    if top is None:
        own = runtime.map_tiles(_all_sites, tiles, ranks)
        known = runtime.map_tiles(_with_coarse, own, *coarse)
        return runtime.pass_round_ring(
            len(tiles) - 1, _meet, known, own, tiles, neighbours_for(system)
        )
    _, halos = runtime.map_tiles_in_parts(2, find_blocks, tiles, top, None)
    nearby = Exchange.of(runtime, tiling.edges, halos)
    received = nearby.from_owners(runtime.map_messages(_export_sites, tiles, ranks, nearby.links))
    return runtime.map_tiles(_with_halo, tiles, ranks, nearby.links, received, *coarse)


def _all_sites(tile: Tile, ranks: Integers) -> Sites:
    return Sites(np.arange(tile.start, tile.stop), tile.points, ranks, tile.smoothing)


def _export_sites(tile: Tile, ranks: Integers, links: Links) -> dict[int, Sites]:
    return {reader: Sites.of(tile, ranks, rows) for reader, rows in links.read_rows.items()}


def _unite(*parts: Sites) -> Sites:
    sites = join_columns(parts)
    _, rows = np.unique(sites.indices, return_index=True)
    return select_rows(sites, rows)


def _with_coarse(near: Sites, *coarse: list[Sites]) -> Sites:
    return _unite(near, *(sites for received in coarse for sites in received))


def _with_halo(
    tile: Tile, ranks: Integers, links: Links, received: list[Sites], *coarse: list[Sites]
) -> Sites:
    own = enumerate(_all_sites(tile, ranks))
    near = Sites._make(links.extend(c, [sent[i] for sent in received]) for i, c in own)
    return _with_coarse(near, *coarse)


def _meet(known: Sites, visitor: Sites, tile: Tile, neighbours: int) -> Sites:
    """Add a visiting tile's sites, first dropping earlier visitors' sites that no stencil uses."""
    if len(known.indices) < 1.5 * len(tile.points):
        return _unite(known, visitor)
    first, last = np.searchsorted(known.indices, [tile.start, tile.stop])
    # All members of this tile's groups are kept, since they decide which tile owns a group.
    is_kept = np.isin(known.ranks, np.append(known.ranks[first:last], ANCHOR_RANK))
    is_kept[find_stencils(known.points, known.ranks, neighbours, first, last).points] = True
    return _unite(select_rows(known, is_kept), visitor)
