"""The multipoles of the top of the tree: all that is needed of distant sources."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.m2m_l2l import m2m
from rbfdask._fmm.p2m_l2p import p2m
from rbfdask._geometry.top_tree import TopTree

# For each level, (boxes, columns, terms).
TopMultipoles = list[Floats]
# For each level, some boxes and one tile's share of their multipoles.
BlockMultipoles = list[tuple[Integers, Floats]]


def block_multipoles(
    expansion: Expansion, top: TopTree, start: int, sources: Floats, weights: Floats
) -> BlockMultipoles:
    """What the run of sources from ``start`` on contributes to the blocks that it meets."""
    shares: BlockMultipoles = []
    for boxes, is_block in zip(top.levels, top.is_block, strict=True):
        clipped = boxes._replace(
            starts=np.clip(boxes.starts - start, 0, len(sources)),
            stops=np.clip(boxes.stops - start, 0, len(sources)),
        )
        rows = np.flatnonzero(is_block & (clipped.stops > clipped.starts))
        length = expansion.rule(boxes.level).length
        shares.append((rows, p2m(clipped.select(rows), sources, weights, length)))
    return shares


def combine_multipoles(top: TopTree, shares: list[BlockMultipoles]) -> TopMultipoles:
    """Add up the tiles' shares, and pass them up to the root."""
    multipoles = []
    for boxes, parts in zip(top.levels, zip(*shares, strict=True), strict=False):
        total = np.zeros((len(boxes.starts), *parts[0][1].shape[1:]))
        for rows, share in parts:
            total[rows] += share
        multipoles.append(total)
    for level in range(len(multipoles) - 1, 0, -1):
        boxes = top.levels[level]
        _m2m_all(multipoles[level], boxes.cells, multipoles[level - 1], boxes.parents)
    return multipoles


def multipoles_at(expansion: Expansion, multipoles: TopMultipoles, level: int) -> Floats:
    """A level's multipoles. Above the unit cube there is one box, with the cube in its corner."""
    if level >= 0:
        return multipoles[level]
    child = multipoles_at(expansion, multipoles, level + 1)
    parent = np.zeros((1, child.shape[1], expansion.rule(level).length))
    corner = np.zeros((1, expansion.dimension), dtype=np.int64)
    _m2m_all(child, corner, parent, np.zeros(1, dtype=np.int64))
    return parent


def _m2m_all(children: Floats, cells: Integers, parents: Floats, parent_rows: Integers) -> None:
    m2m(children, np.arange(len(cells)), parents, parent_rows, cells)
