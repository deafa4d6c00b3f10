"""Each group's stencil: the anchors, the earlier points near any member, and the members."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, run_edges
from rbfdask._base.compiler import compiled
from rbfdask._geometry.neighbours import build_search_tree, nearest_earlier
from rbfdask._geometry.ordering import ANCHOR_RANK


class Stencils(NamedTuple):
    """Stencil g is ``points[edges[g]:edges[g + 1]]``, and its last ``members[g]`` are its own."""

    edges: Integers
    members: Integers
    points: Integers


def find_stencils(
    points: Floats, ranks: Integers, neighbours: int, first: int, last: int
) -> Stencils:
    """The stencils of the groups whose first member lies from ``first`` up to ``last``.

    Each member brings its own ``neighbours``, and the union is about three times as many. Taking
    the points nearest to the group as a whole is quicker, but doubles the iterations.
    """
    by_rank = np.argsort(ranks, kind="stable")
    edges = run_edges(ranks[by_rank])
    leaders = by_rank[edges[:-1]]
    owned = (leaders >= first) & (leaders < last) & (ranks[leaders] != ANCHOR_RANK)
    starts, stops = edges[:-1][owned], edges[1:][owned]
    anchors = np.flatnonzero(ranks == ANCHOR_RANK)
    tree = build_search_tree(points, ranks)
    edges, indices = _unite_neighbours(
        points, ranks, *tree, by_rank, starts, stops, anchors, neighbours
    )
    return Stencils(edges, stops - starts, indices)


@compiled
def _unite_neighbours(
    points: Floats,
    ranks: Integers,
    low: Floats,
    high: Floats,
    earliest: Integers,
    by_rank: Integers,
    starts: Integers,
    stops: Integers,
    anchors: Integers,
    neighbours: int,
) -> tuple[Integers, Integers]:
    most = len(starts) * len(anchors) + (stops - starts).sum() * (neighbours + 1)
    indices = np.empty(most, dtype=np.uint32)
    edges = np.zeros(len(starts) + 1, dtype=np.int64)
    last_used_by = np.full(len(points), -1, dtype=np.int32)
    found, squares = np.empty(neighbours, dtype=np.int64), np.empty(neighbours)
    pending = np.empty(128, dtype=np.int64)
    size = 0
    for group in range(len(starts)):
        for anchor in anchors:
            indices[size], last_used_by[anchor] = anchor, group
            size += 1
        members = by_rank[starts[group] : stops[group]]
        for member in members:
            count = nearest_earlier(
                points, ranks, low, high, earliest, member, found, squares, pending
            )
            for slot in range(count):
                if last_used_by[found[slot]] != group:
                    indices[size], last_used_by[found[slot]] = found[slot], group
                    size += 1
        for member in members:
            indices[size] = member
            size += 1
        edges[group + 1] = size
    return edges, indices[:size].copy()
