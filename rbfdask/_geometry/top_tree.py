"""The top of the tree, which all tiles share.

Its leaves are *blocks*: the largest boxes that hold at most a few thousand points. A tile or
a run of targets needs the points of nearby blocks only, and knows the rest by their moments.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Integers, Mask, indices_in
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.curve import curve_depth

BLOCK_CAPACITY = 4096
LARGEST_TREE_DIMENSION = 3


class TopTree(NamedTuple):
    levels: list[Boxes]
    is_block: list[Mask]
    # The blocks, along the curve: where each starts (and the last ends), its level, its first key.
    block_edges: Integers
    block_levels: Integers
    block_keys: Integers

    @classmethod
    def build(cls, keys: Integers, dimension: int) -> "TopTree":
        depth = curve_depth(dimension) if dimension <= LARGEST_TREE_DIMENSION else 0
        levels, is_block = [Boxes.root(0, dimension, len(keys))], []
        while True:
            boxes = levels[-1]
            is_block.append((boxes.stops - boxes.starts <= BLOCK_CAPACITY) | (boxes.level == depth))
            if is_block[-1].all():
                break
            levels.append(boxes.split(~is_block[-1], keys))
        blocks = [boxes.select(mask) for boxes, mask in zip(levels, is_block, strict=True)]
        starts = np.concatenate([boxes.starts for boxes in blocks])
        block_levels = np.concatenate([np.full(len(b.starts), b.level) for b in blocks])
        order = np.argsort(starts)
        edges = np.append(starts[order], len(keys))
        return cls(levels, is_block, edges, block_levels[order], keys[edges[:-1]])

    @property
    def dimension(self) -> int:
        return self.levels[0].cells.shape[1]

    def points_of(self, blocks: Mask) -> Integers:
        return indices_in(self.block_edges[:-1][blocks], self.block_edges[1:][blocks])

    def find(self, level: int, starts: Integers) -> Integers:
        """The box at ``level`` that starts with each of these points, or -1 if it is not here."""
        if level >= len(self.levels):
            return np.full(len(starts), -1)
        known = self.levels[max(level, 0)].starts
        rows = np.minimum(np.searchsorted(known, starts), len(known) - 1)
        found = known[rows] == starts
        return np.where(found, rows, -1)
