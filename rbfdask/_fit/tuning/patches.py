"""Patches of the points, on which parameters are tried.

Each is the nearest points to a centre, among all of them or among every 4th, 16th, ... by lot.
Dense patches show the noise and sparse ones the scale. Neither units nor tiles change them.
"""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Mask, join_columns
from rbfdask._geometry.nearest import nearest, search_tree
from rbfdask._geometry.spacing import Lottery
from rbfdask._local.likelihood import Patches
from rbfdask._runtime.tiles import Tile, TileRows, Tiling

_SIZE, _THINNING = 64, 4
_MOST_PATCHES, _FEWEST_PATCHES = 512, 16
# Between those, so many and one more for so many points keep the cost in step with a fit's.
_USUAL_PATCHES, _POINTS_PER_PATCH = 48, 150
# Patches fall at random, so they must hold more than all the points to reach most of them.
_OVERLAP = 1.5


class _Level(NamedTuple):
    stride: int
    centres: Floats
    size: int


def gather_patches(tiling: Tiling, terms: int) -> Patches:
    """``terms`` is the number of polynomials, which a patch must well exceed."""
    runtime, count, lottery = tiling.runtime, int(tiling.edges[-1]), Lottery.of(tiling)
    centres, size = lottery.draw(tiling, _MOST_PATCHES), max(_SIZE, 3 * terms)
    levels, stride, finest = [], 1, min(_USUAL_PATCHES + count // _POINTS_PER_PATCH, _MOST_PATCHES)
    while count > 3 * size * stride:
        most = max(finest // math.isqrt(stride), _FEWEST_PATCHES)
        wanted = min(math.ceil(_OVERLAP * count / (stride * size)), most)
        levels.append(_Level(stride, centres[:wanted], size))
        stride *= _THINNING
    levels.append(_Level(stride, centres[:1], 4 * size))  # all that is left

    radii = [np.min(own, axis=0) for own in zip(*tiling.each(_radii, lottery, levels), strict=True)]
    offers = runtime.gather(runtime.map_tiles(_offer, tiling.handles, lottery, levels, radii))
    parts = [
        _cut_patches(join_columns(rows), level, count)
        for level, rows in zip(levels, zip(*offers, strict=True), strict=True)
    ]
    patches = join_columns(parts)
    return patches._replace(edges=np.append(0, np.cumsum(patches.edges)))


def _drawn(lots: Floats, level: _Level, centre_lot: float) -> Mask:
    # The first centre belongs to every level, so that none is empty.
    return (lots < 1 / level.stride) | (lots <= centre_lot)


def _radii(points: Floats, lottery: Lottery, levels: list[_Level]) -> list[Floats]:
    """How far one tile alone would have to reach, which no patch need exceed."""
    lots, first = lottery(points), lottery(levels[0].centres[:1])[0]
    trees = (search_tree(points[_drawn(lots, level, first)]) for level in levels)
    return [
        tree.query(level.centres, [level.size + 1])[0][:, 0]
        for tree, level in zip(trees, levels, strict=True)
    ]


def _offer(
    tile: Tile, lottery: Lottery, levels: list[_Level], radii: list[Floats]
) -> list[TileRows]:
    lots, first = lottery(tile.points), lottery(levels[0].centres[:1])[0]
    offers = []
    for level, reach in zip(levels, radii, strict=True):
        rows = np.flatnonzero(_drawn(lots, level, first))
        distances, found = search_tree(tile.points[rows]).query(level.centres, level.size + 1)
        is_near = (distances <= reach[:, None]) & (found < len(rows))
        offers.append(tile.select(rows[np.unique(found[is_near])]))
    return offers


def _cut_patches(rows: TileRows, level: _Level, count: int) -> Patches:
    """Cut out some patches, with each one's size in place of its edges."""
    _, found, is_used = nearest(search_tree(rows.points), level.centres, level.size)
    sizes = is_used.sum(axis=1)
    is_whole = len(rows.points) == count == sizes[0]
    is_inner = np.broadcast_to(is_whole | (np.arange(level.size) < level.size // 2), found.shape)
    shares = np.full(len(sizes), count / level.stride / sizes.sum())
    is_finest = np.full(len(sizes), level.stride == 1)
    points, values, smoothing = (table[found[is_used]] for table in rows)
    return Patches(points, values, smoothing, is_inner[is_used], sizes, shares, is_finest)
