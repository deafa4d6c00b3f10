"""Nearest neighbours among the points that come earlier in an ordering.

The points are sorted along the curve, so a complete binary tree over runs of them is compact
in space and takes one pass to build.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._jit.compiler import inlined

_LEAF_SIZE = 16
# ``select_least`` tries for _SELECTION_ROUNDS to find a limit that admits at most _SPARE more
# points than are wanted.
_SPARE, _SELECTION_ROUNDS = 2, 6


class SearchTree(NamedTuple):
    """Node i has children 2i and 2i + 1; the second half of the nodes are the leaves."""

    low: Floats
    high: Floats
    earliest: Integers


def build_search_tree(points: Floats, ranks: Integers) -> SearchTree:
    leaves = 1 << ((len(points) - 1) // _LEAF_SIZE).bit_length()
    low = np.full((2 * leaves, points.shape[1]), np.inf)
    high = -low
    earliest = np.full(2 * leaves, np.iinfo(np.int64).max)
    starts = np.arange(0, len(points), _LEAF_SIZE)
    for nodes, items, merge in (
        (low, points, np.minimum),
        (high, points, np.maximum),
        (earliest, ranks, np.minimum),
    ):
        nodes[leaves : leaves + len(starts)] = merge.reduceat(items, starts)
        width = leaves
        while width > 1:
            children = nodes[width : 2 * width]
            nodes[width // 2 : width] = merge(children[::2], children[1::2])
            width //= 2
    return SearchTree(low, high, earliest)


@inlined
def nearest_earlier(
    points: Floats,
    ranks: Integers,
    low: Floats,
    high: Floats,
    earliest: Integers,
    query: int,
    found: Integers,
    squares: Floats,
    pending: Integers,
) -> int:
    """Fill ``found`` with the points nearest to ``query`` that have a lower rank; count them.

    Ties go to the lower index, so the result does not depend on the shape of the tree.
    ``squares`` receives their squared distances; ``pending`` is a stack of 128 or more.
    """
    wanted, leaves, rank = len(found), len(earliest) // 2, ranks[query]
    count, bound = 0, np.inf
    # Visit the query's own leaf, then the siblings of its ancestors, lowest first.
    node = leaves + query // _LEAF_SIZE
    pending[0], depth = node, 1
    while depth > 0 or node > 1:
        if depth == 0:
            pending[0], depth = node ^ 1, 1
            node >>= 1
        depth -= 1
        visited = pending[depth]
        if earliest[visited] >= rank or _gap(points, query, low, high, visited) > bound:
            continue
        if visited < leaves:
            nearer = 2 * visited
            if _gap(points, query, low, high, nearer + 1) < _gap(points, query, low, high, nearer):
                nearer += 1
            pending[depth], pending[depth + 1] = nearer ^ 1, nearer
            depth += 2
            continue
        start = (visited - leaves) * _LEAF_SIZE
        for candidate in range(start, min(start + _LEAF_SIZE, len(points))):
            if ranks[candidate] >= rank:
                continue
            square = 0.0
            for axis in range(points.shape[1]):
                step = points[candidate, axis] - points[query, axis]
                square += step * step
            if square > bound or (square == bound and candidate > found[wanted - 1]):
                continue
            slot = min(count, wanted - 1)
            while slot > 0 and (
                squares[slot - 1] > square
                or (squares[slot - 1] == square and found[slot - 1] > candidate)
            ):
                squares[slot], found[slot] = squares[slot - 1], found[slot - 1]
                slot -= 1
            squares[slot], found[slot] = square, candidate
            count = min(count + 1, wanted)
            if count == wanted:
                bound = squares[wanted - 1]
    return count


@inlined
def earlier_near_box(
    points: Floats,
    ranks: Integers,
    low: Floats,
    high: Floats,
    earliest: Integers,
    rank: int,
    box: Floats,
    bound: float,
    found: Integers,
    pending: Integers,
) -> int:
    """Fill ``found`` with the points of lower rank within squared distance ``bound`` of a box.

    Return their count, or -1 if they do not fit. ``box`` holds the low and the high corner.
    """
    leaves, count = len(earliest) // 2, 0
    pending[0], depth = 1, 1
    while depth > 0:
        depth -= 1
        node, square = np.uint64(pending[depth]), 0.0
        if earliest[node] >= rank:
            continue
        for axis in range(points.shape[1]):
            square += max(low[node, axis] - box[1, axis], box[0, axis] - high[node, axis], 0.0) ** 2
        if square > bound:
            continue
        if node < leaves:
            pending[depth], pending[depth + 1] = 2 * np.int64(node) + 1, 2 * np.int64(node)
            depth += 2
            continue
        if count + _LEAF_SIZE > len(found):
            return -1
        start = (np.int64(node) - leaves) * _LEAF_SIZE
        stop = min(start + _LEAF_SIZE, np.int64(len(points)))
        for candidate in range(np.uint64(start), np.uint64(stop)):
            square = 0.0
            for axis in range(points.shape[1]):
                x = points[candidate, axis]
                square += (x - min(max(x, box[0, axis]), box[1, axis])) ** 2
            found[np.uint64(count)] = candidate
            count += (square <= bound) & (ranks[candidate] < rank)
    return count


@inlined
def select_least(
    squares: Floats, count: int, wanted: int, bound: float, guess: float, chosen: Integers
) -> float:
    """Put the positions of the ``wanted`` least of the first ``count`` squares in ``chosen``.

    Ties go to the earlier position. Return the greatest square taken, or -1 if too few are within
    the ``bound``.
    """
    below, above, limit = 0.0, bound, min(guess, bound)
    for _ in range(_SELECTION_ROUNDS):
        within = 0
        for i in range(np.uint64(count)):
            within += squares[i] <= limit
        if within < wanted and limit == bound:
            return -1.0
        below, above = (limit, above) if within < wanted else (below, limit)
        if wanted <= within <= wanted + _SPARE:
            break
        limit = min(limit * (wanted + _SPARE / 2 + 1) / (within + 1), bound)
        limit = limit if below < limit < above or limit == bound == above else (below + above) / 2
    taken = 0
    for i in range(np.uint64(count)):
        chosen[np.uint64(taken)] = i
        taken += squares[i] <= above
    if not wanted <= taken <= 2 * wanted:
        return -1.0
    while True:
        worst, greatest = 0, -1.0
        for slot in range(taken):
            square = squares[np.uint64(chosen[slot])]
            worst, greatest = (slot, square) if square >= greatest else (worst, greatest)
        if taken == wanted:
            return greatest
        taken -= 1
        for slot in range(worst, taken):
            chosen[slot] = chosen[slot + 1]


@inlined
def _gap(points: Floats, query: int, low: Floats, high: Floats, node: int) -> float:
    square = 0.0
    for axis in range(points.shape[1]):
        x = points[query, axis]
        gap = max(low[node, axis] - x, x - high[node, axis], 0.0)
        square += gap * gap
    return square
