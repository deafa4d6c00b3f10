"""A tile's locally essential tree: the top boxes in its interaction lists, and who supplies them.

A box's multipoles are the sum of the parts from the tiles that meet it, and each tile sends its
part to the tiles that use the box. For the largest boxes, every tile would then hear from every
other. So on a large cluster one task adds up their parts and distributes the sums. Those largest
boxes are called the *crown*.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fmm.plan import SumPlan
from rbfdask._fmm.top_multipoles import Box
from rbfdask._geometry.top_tree import TopTree

# With this many shares or fewer, nearly all are neighbours, so a crown would save no messages.
_MOST_WITHOUT_CROWN = 8
_MOST_TILES_A_SHARE = 32
# A larger number makes the crown larger, and gives each share fewer neighbours.
_CROWN_PARENTS_A_SHARE = 4


def crown_limit(count: int, tiles: int, shares: int) -> int | None:
    """Return the count of points above which a box's children are in the crown.

    Return None if there are too few shares and tiles to need a crown.
    """
    groups = max(shares, tiles // _MOST_TILES_A_SHARE)
    return count // (_CROWN_PARENTS_A_SHARE * groups) if groups > _MOST_WITHOUT_CROWN else None


def is_in_crown(top: TopTree, box: Box, limit: int | None) -> bool:
    level, row = box
    if limit is None or level == 0:
        return limit is not None
    parents, parent = top.levels[level - 1], top.levels[level].parents[row]
    return bool(parents.stops[parent] - parents.starts[parent] > limit)


class EssentialTree(NamedTuple):
    # For each level, the rows of the boxes that the tile uses.
    rows: dict[int, list[int]]
    # The boxes that it requests from each tile, itself included, and those that it takes from the
    # crown.
    requests: dict[int, tuple[Box, ...]]
    from_crown: list[Box]

    @classmethod
    def of(cls, plan: SumPlan, top: TopTree, edges: Integers, limit: int | None) -> "EssentialTree":
        rows = {far.targets.level: far.top_rows.tolist() for far in plan.far if len(far.top_rows)}
        requests, from_crown = defaultdict(list), []
        for level, used in rows.items():
            boxes = top.levels[level]
            firsts = np.searchsorted(edges, boxes.starts[used], "right") - 1
            lasts = np.searchsorted(edges, boxes.stops[used])
            for row, first, last in zip(used, firsts.tolist(), lasts.tolist(), strict=True):
                if is_in_crown(top, (level, row), limit):
                    from_crown.append((level, row))
                    continue
                for tile in range(first, last):
                    requests[tile].append((level, row))
        return cls(rows, {tile: tuple(requests[tile]) for tile in sorted(requests)}, from_crown)

    def assemble(self, received: dict[int, list[Floats]], crown: dict[Box, Floats]) -> list[Floats]:
        """Add up the received parts, and return the multipoles of the ``rows`` at each level."""
        parts = [dict(zip(boxes, received[t], strict=True)) for t, boxes in self.requests.items()]
        sums = add_up(parts) | {box: crown[box] for box in self.from_crown}
        return [
            np.array([sums[level, row] for row in self.rows[level]])
            if level in self.rows
            else np.empty((0, 0, 0))
            for level in range(max(self.rows, default=-1) + 1)
        ]


def renumbered(plan: SumPlan) -> SumPlan:
    """Renumber a plan to index the multipoles from ``assemble``, not those of the whole top."""
    far = [level._replace(top_rows=np.arange(len(level.top_rows))) for level in plan.far]
    return plan._replace(far=far)


def add_up(parts: list[dict[Box, Floats]]) -> dict[Box, Floats]:
    sums: dict[Box, Floats] = {}
    for own in parts:
        for box, part in own.items():
            sums[box] = sums[box] + part if box in sums else part
    return sums
