"""Finding the regular grid on whose nodes some points lie."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers

# How far rounding may have moved a coordinate from its node, in steps.
_SLACK = 0.05
# A gap so many times the next smaller one may be the least that is no rounding error.
_JUMP = 4
# A grid that is emptier than this would take far more memory than its rows.
_MOST_NODES_PER_ROW = 100


class Axis(NamedTuple):
    nodes: Floats
    # Each point's node.
    indices: Integers


def lattice_of(points: Floats, values: Floats) -> list[Axis] | None:
    """Find the coarsest grid that gives no node two values, or None if the points are scattered."""
    most = _MOST_NODES_PER_ROW * len(points)
    for axes in itertools.product(*(list(_axes(column, most)) for column in points.T)):
        if math.prod(shape := [len(axis.nodes) for axis in axes]) > most:
            continue
        flat = np.ravel_multi_index([axis.indices for axis in axes], shape)
        cells, is_given = np.empty(math.prod(shape)), np.zeros(math.prod(shape), bool)
        cells[flat], is_given[flat] = values, True
        is_single = np.array_equal(cells[flat], values, equal_nan=True)
        if is_single and _is_connected(is_given.reshape(shape)):
            return list(axes)
    return None


def _axes(coordinates: Floats, most: int) -> Iterator[Axis]:
    """Yield the ways to take these coordinates for nodes, the coarsest first."""
    distinct, which = np.unique(coordinates, return_inverse=True)
    sizes = np.unique(gaps := np.diff(distinct))
    steps = sizes[np.diff(np.log(sizes), prepend=-np.inf) > math.log(_JUMP)]
    for step in steps[::-1]:
        lines = np.append(0, np.cumsum(gaps >= step))
        centres = np.bincount(lines, distinct) / np.bincount(lines)
        nodes, numbers = _evenly(centres, most) or (centres, np.arange(len(centres)))
        if np.abs(distinct - centres[lines]).max() <= _SLACK * step:
            yield Axis(nodes, numbers[lines][which])


def _evenly(centres: Floats, most: int) -> tuple[Floats, Integers] | None:
    """Undo the rounding of evenly spaced lines, and make room for those that are missing."""
    gaps = np.diff(centres)
    counts = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    if counts.sum() > most:
        return None
    numbers = np.append(0, np.cumsum(counts)).astype(np.int64)
    step, start = np.polyfit(numbers, centres - centres[0], 1)
    nodes = centres[0] + start + step * np.arange(numbers[-1] + 1)
    return (nodes, numbers) if np.abs(nodes[numbers] - centres).max() <= _SLACK * step else None


def _is_connected(is_given: np.ndarray) -> bool:
    """Rounded points are all on some fine grid, but few of them are next to each other."""
    along = (np.moveaxis(is_given, axis, 0) for axis in range(is_given.ndim))
    return all(4 * (own[1:] & own[:-1]).sum() >= is_given.sum() for own in along)
