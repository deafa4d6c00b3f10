"""The multipoles of the top of the tree: all that is needed of distant sources."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.m2m_l2l import m2m
from rbfdask._fmm.p2m_l2p import p2m
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.top_tree import TopTree


class LevelMultipoles(Protocol):
    def __getitem__(self, rows: Integers, /) -> Floats:
        """Return these boxes' multipoles, as (boxes, columns, terms)."""


TopMultipoles = Sequence[LevelMultipoles]
# A level, and a row among its boxes.
Box = tuple[int, int]
# For each level, some boxes and one tile's contribution to their multipoles.
BlockMultipoles = list[tuple[Integers, Floats]]


def block_multipoles(
    expansion: Expansion, top: TopTree, start: int, sources: Floats, weights: Floats
) -> BlockMultipoles:
    """Return the contribution of the sources from row ``start`` on to the blocks they meet."""
    shares: BlockMultipoles = []
    for boxes, is_block in zip(top.levels, top.is_block, strict=True):
        met = _rows_meeting(boxes, start, start + len(sources))
        rows = met[is_block[met]]
        blocks = boxes.select(rows)
        clipped = blocks._replace(
            starts=np.clip(blocks.starts - start, 0, len(sources)),
            stops=np.clip(blocks.stops - start, 0, len(sources)),
        )
        length = expansion.rule(boxes.level).length
        own = p2m(clipped, sources, weights, length, expansion.has_dipoles, expansion.corner)
        shares.append((rows, own))
    return shares


def run_multipoles(
    expansion: Expansion, top: TopTree, start: int, sources: Floats, weights: Floats
) -> dict[Box, Floats]:
    """Return a run of sources' contribution to every box that it meets, up to the root."""
    blocks = block_multipoles(expansion, top, start, sources, weights)
    found: dict[Box, Floats] = {}
    below: tuple[Boxes, Floats] | None = None
    for boxes, (rows, share) in zip(top.levels[::-1], blocks[::-1], strict=True):
        met = _rows_meeting(boxes, start, start + len(sources))
        multipoles = np.zeros((len(met), *share.shape[1:]))
        multipoles[np.searchsorted(met, rows)] = share
        if below:
            _m2m_all(below[1], below[0].cells, multipoles, np.searchsorted(met, below[0].parents))
        found |= {
            (boxes.level, row): own for row, own in zip(met.tolist(), multipoles, strict=True)
        }
        below = boxes.select(met), multipoles
    return found


def boxes_meeting(top: TopTree, start: int, stop: int) -> list[Box]:
    return [(b.level, row) for b in top.levels for row in _rows_meeting(b, start, stop).tolist()]


def _rows_meeting(boxes: Boxes, start: int, stop: int) -> Integers:
    return np.arange(
        np.searchsorted(boxes.stops, start, "right"), np.searchsorted(boxes.starts, stop)
    )


def combine_multipoles(top: TopTree, shares: list[BlockMultipoles]) -> list[Floats]:
    """Add up the tiles' contributions, and pass them up to the root."""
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


def multipoles_at(expansion: Expansion, multipoles: TopMultipoles, level: int) -> LevelMultipoles:
    """Return a level's multipoles. Levels below 0 have one box, with the cube in its corner."""
    if level >= 0:
        return multipoles[level]
    child = multipoles_at(expansion, multipoles, level + 1)[np.zeros(1, dtype=np.int64)]
    parent = np.zeros((1, child.shape[1], expansion.rule(level).length))
    corner = np.zeros((1, expansion.dimension), dtype=np.int64)
    _m2m_all(child, corner, parent, np.zeros(1, dtype=np.int64))
    return parent


def _m2m_all(children: Floats, cells: Integers, parents: Floats, parent_rows: Integers) -> None:
    m2m(children, np.arange(len(cells)), parents, parent_rows, cells)
