"""The top of the tree, which all tiles share.

Its leaves are *blocks*: the largest boxes that hold at most a few thousand points. A tile or
a run of targets needs the points of nearby blocks only, and knows the rest by their multipoles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Integers, indices_in
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.curve import curve_depth

BLOCK_CAPACITY = 4096
LARGEST_TREE_DIMENSION = 3


class Outline(NamedTuple):
    """A run of the curve as boxes that the top tree never splits: their first keys and counts."""

    keys: Integers
    counts: Integers


def outline(keys: Integers, dimension: int) -> Outline:
    """Summarise a run of the curve as boxes, from which the top tree is built.

    The boxes at the run's two ends are split fully, since other runs may add points to them.
    """
    boxes = Boxes.root(0, dimension, len(keys))
    starts = [boxes.starts]
    while len(boxes.starts) and boxes.level < curve_depth(dimension):
        sizes = boxes.stops - boxes.starts
        at_an_end = (boxes.starts == 0) | (boxes.stops == len(keys))
        boxes = boxes.split((sizes > BLOCK_CAPACITY) | (at_an_end & (sizes > 1)), keys)
        starts.append(boxes.starts)
    firsts = np.unique(np.concatenate(starts))
    return Outline(keys[firsts], np.diff(firsts, append=len(keys)))


class TopTree(NamedTuple):
    levels: list[Boxes]
    is_block: list[Booleans]
    # The blocks in the order of the curve: the first row of each (and the end of the last), its
    # level and its first key.
    block_edges: Integers
    block_levels: Integers
    block_keys: Integers

    @classmethod
    def from_outlines(cls, outlines: Sequence[Outline], dimension: int) -> "TopTree":
        """Build the tree from the outlines of consecutive runs of the curve."""
        keys, counts = map(np.concatenate, zip(*outlines, strict=True))
        edges = np.append(0, np.cumsum(counts))
        items, levels, is_block = Boxes.root(0, dimension, len(keys)), [], []
        while True:
            boxes = items._replace(starts=edges[items.starts], stops=edges[items.stops])
            is_small = boxes.stops - boxes.starts <= BLOCK_CAPACITY
            levels.append(boxes)
            is_block.append(is_small | (boxes.level == curve_depth(dimension)))
            if is_block[-1].all():
                break
            items = items.split(~is_block[-1], keys)
        blocks = [boxes.select(mask) for boxes, mask in zip(levels, is_block, strict=True)]
        starts = np.concatenate([boxes.starts for boxes in blocks])
        block_levels = np.concatenate([np.full(len(b.starts), b.level) for b in blocks])
        order = np.argsort(starts)
        first_keys = keys[np.searchsorted(edges, starts[order])]
        block_edges = np.append(starts[order], edges[-1])
        return cls(levels, is_block, block_edges, block_levels[order], first_keys)

    @property
    def dimension(self) -> int:
        return self.levels[0].cells.shape[1]

    def points_of(self, blocks: Booleans) -> Integers:
        return indices_in(self.block_edges[:-1][blocks], self.block_edges[1:][blocks])

    def find(self, level: int, starts: Integers) -> Integers:
        """Find the box at ``level`` that starts at each of these rows, or -1 if there is none."""
        if level >= len(self.levels):
            return np.full(len(starts), -1)
        known = self.levels[max(level, 0)].starts
        rows = np.minimum(np.searchsorted(known, starts), len(known) - 1)
        found = known[rows] == starts
        return np.where(found, rows, -1)
