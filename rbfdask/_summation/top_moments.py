"""The moments of the top of the tree: all that is needed of distant sources."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.top_tree import TopTree
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.series import box_moments
from rbfdask._summation.shifts import shift

# For each level, (boxes, columns, terms).
TopMoments = list[Floats]
# For each level, some boxes and one tile's share of their moments.
BlockMoments = list[tuple[Integers, Floats]]


def block_moments(
    expansion: Expansion, top: TopTree, start: int, sources: Floats, weights: Floats
) -> BlockMoments:
    """What the run of sources from ``start`` on contributes to the blocks that it meets."""
    shares: BlockMoments = []
    for boxes, is_block in zip(top.levels, top.is_block, strict=True):
        clipped = boxes._replace(
            starts=np.clip(boxes.starts - start, 0, len(sources)),
            stops=np.clip(boxes.stops - start, 0, len(sources)),
        )
        rows = np.flatnonzero(is_block & (clipped.stops > clipped.starts))
        length = expansion.rule(boxes.level).length
        shares.append((rows, box_moments(clipped.select(rows), sources, weights, length)))
    return shares


def combine_moments(top: TopTree, shares: list[BlockMoments]) -> TopMoments:
    """Add up the tiles' shares, and pass them up to the root."""
    moments = []
    for boxes, parts in zip(top.levels, zip(*shares, strict=True), strict=False):
        total = np.zeros((len(boxes.starts), *parts[0][1].shape[1:]))
        for rows, share in parts:
            total[rows] += share
        moments.append(total)
    for level in range(len(moments) - 1, 0, -1):
        boxes = top.levels[level]
        _shift_up(moments[level], boxes.cells, moments[level - 1], boxes.parents)
    return moments


def moments_at(expansion: Expansion, moments: TopMoments, level: int) -> Floats:
    """The moments at a level. Above the unit cube there is one box, with the cube in its corner."""
    if level >= 0:
        return moments[level]
    child = moments_at(expansion, moments, level + 1)
    parent = np.zeros((1, child.shape[1], expansion.rule(level).length))
    corner = np.zeros((1, expansion.dimension), dtype=np.int64)
    _shift_up(child, corner, parent, np.zeros(1, dtype=np.int64))
    return parent


def _shift_up(children: Floats, cells: Integers, parents: Floats, parent_rows: Integers) -> None:
    shift(children, np.arange(len(cells)), parents, parent_rows, cells, upward=True)
