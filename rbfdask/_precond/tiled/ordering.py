"""The order from coarse to fine, found on the tiles. It does not depend on where they are cut."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.polynomials import choose_anchors
from rbfdask._precond import ordering
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._runtime.runtime import Handle, PerTile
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


class _Candidates(NamedTuple):
    indices: Integers
    points: Floats


class _Staged(NamedTuple):
    indices: Integers
    keys: Integers
    stages: Integers


def order_tiles(tiling: Tiling, system: System) -> tuple[PerTile, Handle]:
    """Each tile's ranks, and the sites of the coarse points, which every tile must know."""
    runtime, tiles = tiling.runtime, tiling.handles
    anchors = choose_anchors(tiling, system.polynomials, anchoring_of(system).anchored)
    candidates = runtime.submit(join_columns, list(runtime.map_tiles(_offer_candidates, tiles)))
    staged, borders = runtime.map_tiles_in_parts(2, _choose_stages, tiles, candidates, anchors)
    border = runtime.submit(join_columns, list(borders))
    ranks, coarse = runtime.map_tiles_in_parts(2, _form_groups, tiles, staged, border, system.count)
    return ranks, runtime.submit(join_columns, list(coarse))


def _offer_candidates(tile: Tile) -> _Candidates:
    rows = ordering.contested_rows(tile.points, curve_keys(tile.points))
    return _Candidates(tile.start + rows, tile.points[rows])


def _choose_stages(tile: Tile, others: _Candidates, anchors: Integers) -> tuple[_Staged, _Staged]:
    first, last = np.searchsorted(others.indices, [tile.start, tile.stop])
    points = np.concatenate([others.points[:first], tile.points, others.points[last:]])
    keys, own = curve_keys(points), slice(first, first + len(tile.points))
    stages = ordering.choose_stages(points, keys)[own]
    stages[anchors[(anchors >= tile.start) & (anchors < tile.stop)] - tile.start] = (
        ordering.ANCHOR_RANK
    )
    staged, border = (
        _Staged(np.arange(tile.start, tile.stop), keys[own], stages),
        ordering.border_rows(stages),
    )
    return staged, _Staged._make(column[border] for column in staged)


def _form_groups(tile: Tile, own: _Staged, others: _Staged, count: int) -> tuple[Integers, Sites]:
    first, last = np.searchsorted(others.indices, [tile.start, tile.stop])
    indices, keys, stages = (
        np.concatenate([theirs[:first], mine, theirs[last:]])
        for mine, theirs in zip(own, others, strict=True)
    )
    ranks, coarse = ordering.form_groups(keys, stages, indices, count)
    rows = slice(first, first + len(tile.points))
    return ranks[rows], Sites.of(tile, ranks[rows], np.flatnonzero(coarse[rows]))
