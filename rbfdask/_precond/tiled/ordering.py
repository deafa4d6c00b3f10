"""The order from coarse to fine, found on the tiles. It does not depend on where they are cut.

In each of its two steps, one task sees a few rows of every tile, and sends each tile the rows that
it needs.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns, select_rows
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.polynomials import choose_anchors
from rbfdask._precond import ordering
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._runtime.runtime import Inbox, PerTile
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._system import System


class Sites(NamedTuple):
    """Some of the points, with what a stencil needs to know of them."""

    indices: Integers
    points: Floats
    ranks: Integers
    smoothing: Floats

    @classmethod
    def of(cls, tile: Tile, ranks: Integers, rows: Integers) -> "Sites":
        return cls(
            tile.start + rows.astype(np.int64), tile.points[rows], ranks[rows], tile.smoothing[rows]
        )


class Balls(NamedTuple):
    """A ball for each stage, around one centre. A ball with a negative radius is empty."""

    centre: Floats
    radii: Floats


class OrderedTiles(NamedTuple):
    ranks: PerTile
    # Each tile's own coarse ``Sites``.
    coarse: PerTile
    # For each tile and stage, ``Balls`` around the members of its groups from that stage on.
    members: PerTile


class _Candidates(NamedTuple):
    indices: Integers
    points: Floats


class _Staged(NamedTuple):
    indices: Integers
    points: Floats
    keys: Integers
    stages: Integers


def order_tiles(tiling: Tiling, system: System) -> OrderedTiles:
    runtime, tiles, edges = tiling
    anchors = choose_anchors(tiling, system.polynomials, anchoring_of(system).anchored)
    candidates = runtime.map_tiles(_offer_candidates, tiles)
    [rivals] = runtime.submit_parts(1, _deal_rivals, edges, list(candidates))
    staged, borders = runtime.map_tiles_in_parts(
        2, _choose_stages, tiles, Inbox.dealt(rivals, len(tiles)), anchors
    )
    [around] = runtime.submit_parts(1, _deal_borders, edges, list(borders))
    return OrderedTiles(
        *runtime.map_tiles_in_parts(
            3, _form_groups, tiles, staged, Inbox.dealt(around, len(tiles)), system.count
        )
    )


def _offer_candidates(tile: Tile) -> _Candidates:
    rows = ordering.contested_rows(tile.points, curve_keys(tile.points))
    return _Candidates(tile.start + rows, tile.points[rows])


def _deal_rivals(edges: Integers, offered: list[_Candidates]) -> tuple[dict[int, _Candidates]]:
    joined = join_columns(offered)
    runs = np.searchsorted(joined.indices, edges)
    rivals = ordering.rivals_of_runs(joined.points, curve_keys(joined.points), runs)
    return ({tile: select_rows(joined, rows) for tile, rows in enumerate(rivals)},)


def _choose_stages(
    tile: Tile, dealt: list[_Candidates], anchors: Integers
) -> tuple[_Staged, _Staged]:
    [others] = dealt
    first, last = np.searchsorted(others.indices, [tile.start, tile.stop])
    points = np.concatenate([others.points[:first], tile.points, others.points[last:]])
    keys, own = curve_keys(points), slice(first, first + len(tile.points))
    stages = ordering.choose_stages(points, keys)[own]
    stages[anchors[(anchors >= tile.start) & (anchors < tile.stop)] - tile.start] = (
        ordering.ANCHOR_RANK
    )
    staged = _Staged(np.arange(tile.start, tile.stop), tile.points, keys[own], stages)
    return staged, select_rows(staged, ordering.border_rows(stages))


def _deal_borders(edges: Integers, borders: list[_Staged]) -> tuple[dict[int, _Staged]]:
    joined = join_columns(borders)
    around = ordering.rows_around_runs(joined.stages, np.searchsorted(joined.indices, edges))
    return ({tile: select_rows(joined, rows) for tile, rows in enumerate(around)},)


def _form_groups(
    tile: Tile, own: _Staged, dealt: list[_Staged], count: int
) -> tuple[Integers, Sites, Balls]:
    [others] = dealt
    first = np.searchsorted(others.indices, tile.start)
    before, after = (select_rows(others, rows) for rows in np.s_[:first, first:])
    indices, points, keys, stages = join_columns([before, own, after])
    ranks, coarse = ordering.form_groups(keys, stages, indices, count)
    rows = slice(first, first + len(tile.points))
    is_member = np.ones(len(ranks), dtype=bool)
    is_member[np.r_[:first, rows.stop : len(ranks)]] = np.isin(np.delete(ranks, rows), ranks[rows])
    is_member &= ranks != ordering.ANCHOR_RANK
    centre = np.mean(bounding_box(tile.points), axis=0)
    radii = np.full(ranks.max() // count + 1, -np.inf)
    np.maximum.at(
        radii, ranks[is_member] // count, np.linalg.norm(points[is_member] - centre, axis=1)
    )
    members = Balls(centre, np.maximum.accumulate(radii[::-1])[::-1])
    return ranks[rows], Sites.of(tile, ranks[rows], np.flatnonzero(coarse[rows])), members
