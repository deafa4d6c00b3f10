"""Finding which side of a level each node of a tile is on, by evaluating few of them.

Nodes are taken at strides that halve. At each, those not yet evaluated are interpolated, and then
the corners of every cell that the level seems to cross are evaluated, until there are no more.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers

# At coarse strides a cell is also taken if the level is within this many times its own range.
_MARGINS = {1: 0.0, 2: 0.0, 4: 0.5}


class Seeds(NamedTuple):
    """Values between the nodes. They show small bodies, around single points, that nodes miss."""

    # In steps of the grid.
    places: Floats
    values: Floats


def refine(
    evaluate: Callable[[Integers], Floats], known: Floats, stride: int, level: float, seeds: Seeds
) -> Floats:
    """Heights above the level: true ones around it, and estimates of the right sign elsewhere.

    ``known`` has values at every ``stride`` nodes, is NaN where it has none, and gains some.
    """
    heights = _every(known, stride) - level
    while True:
        own = _every(known, stride)
        np.subtract(own, level, out=heights, where=~np.isnan(own))
        while True:
            is_wanted = _corners_of(near_cells(heights, stride, level, seeds)) & np.isnan(own)
            if not len(nodes := np.argwhere(is_wanted)):
                break
            own[is_wanted] = values = evaluate(stride * nodes)
            heights[is_wanted] = values - level
        if stride == 1:
            return heights
        heights, stride = _doubled(heights), stride // 2


def near_cells(heights: Floats, stride: int, level: float, seeds: Seeds) -> Booleans:
    is_above = heights >= 0
    is_near = _over_cells(np.logical_or, is_above) & ~_over_cells(np.logical_and, is_above)
    if margin := _MARGINS.get(stride, 1.0):
        low, high = _over_cells(np.minimum, heights), _over_cells(np.maximum, heights)
        is_near |= np.minimum(np.abs(low), np.abs(high)) < margin * (high - low)
    cells = np.minimum(seeds.places // stride, np.array(is_near.shape) - 1).astype(np.int64)
    is_near[tuple(cells[is_above[tuple(cells.T)] != (seeds.values >= level)].T)] = True
    return is_near


def _every(nodes: Floats, stride: int) -> Floats:
    return nodes[(slice(None, None, stride),) * nodes.ndim]


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return *(slice(None),) * axis, part


def _over_cells(combine: Any, nodes: np.ndarray) -> np.ndarray:
    for axis in range(nodes.ndim):
        nodes = combine(nodes[_along(axis, slice(-1))], nodes[_along(axis, slice(1, None))])
    return nodes


def _corners_of(cells: Booleans) -> Booleans:
    return _over_cells(np.logical_or, np.pad(cells, 1))


def _doubled(nodes: Floats) -> Floats:
    for axis in range(nodes.ndim):
        finer = np.empty([2 * n - 1 if a == axis else n for a, n in enumerate(nodes.shape)])
        finer[_along(axis, slice(0, None, 2))] = nodes
        between = finer[_along(axis, slice(1, None, 2))]
        np.add(nodes[_along(axis, slice(-1))], nodes[_along(axis, slice(1, None))], out=between)
        between /= 2
        nodes = finer
    return nodes
