"""Each group's stencil: the anchors, the earlier points near any member, and the members."""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, run_edges
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._precond.neighbours import (
    build_search_tree,
    earlier_near_box,
    nearest_earlier,
    select_least,
)
from rbfdask._precond.ordering import ANCHOR_RANK
from rbfdask._system import System

# There is room for _NEAR_A_GROUP times a member's neighbours among the points near a group. The
# search goes _MARGIN times as far as the last group needed, in squared distance.
_NEAR_A_GROUP, _MARGIN = 32, 1.5
# A point's nearest neighbours screen it poorly if they are all on its own survey line, or all on
# one side of it, as beside a fault. Up to FEW_POINTS, any layout takes few iterations.
NEIGHBOURS_ON_LINES, NEIGHBOURS_WITH_FAULTS, FEW_POINTS = 48, 72, 20_000
# The factor also gives the variance of groups' offsets, so a small one is made nearly exact.
NEIGHBOURS_WITH_GROUPS = 96


class Stencils(NamedTuple):
    """Stencil g is ``points[edges[g]:edges[g + 1]]``, ending in its ``members[g]`` members."""

    edges: Integers
    members: Integers
    points: Integers


def find_stencils(
    points: Floats, ranks: Integers, neighbours: int, first: int, last: int
) -> Stencils:
    """Find the stencils of the groups whose first member is in rows ``first`` to ``last``.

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
    """Build the stencils, picking neighbours from one tree search around each group.

    The search's radius is guessed from the previous group. Where it falls short, a member gets a
    search of its own, so the guess changes no stencil.
    """
    most = len(starts) * len(anchors) + (stops - starts).sum() * (neighbours + 1)
    indices = np.empty(most, dtype=np.uint32)
    edges = np.zeros(len(starts) + 1, dtype=np.int64)
    last_used_by = np.full(len(points), -1, dtype=np.int32)
    found, squares = np.empty(neighbours, dtype=np.int64), np.empty(neighbours)
    pending, box = np.empty(128, dtype=np.int64), np.empty((2, points.shape[1]))
    room = _NEAR_A_GROUP * neighbours
    near, chosen = np.empty(room, dtype=np.int64), np.empty(room + 1, dtype=np.int64)
    places, distances = np.empty((points.shape[1], room)), np.empty(room)
    size, bound, reach = 0, 0.0, 0.0
    for group in range(len(starts)):
        for anchor in anchors:
            indices[size], last_used_by[anchor] = anchor, group
            size += 1
        members = by_rank[starts[group] : stops[group]]
        _enclose(points, members, box)
        tree, rank, widest = (points, ranks, low, high, earliest), ranks[members[0]], 0.0
        candidates = max(earlier_near_box(*tree, rank, box, bound, near, pending), 0)
        for axis in range(points.shape[1]):
            for i in range(candidates):
                places[axis, i] = points[np.uint64(near[i]), axis]
        for member in members:
            _square_distances(points, member, places, candidates, distances)
            reach = select_least(distances, candidates, neighbours, bound, reach, chosen)
            count = neighbours
            if reach < 0:
                count = nearest_earlier(*tree, member, found, squares, pending)
                reach = squares[count - 1] if count else 0.0
            else:
                for slot in range(count):
                    found[slot] = near[np.uint64(chosen[slot])]
            widest = max(widest, reach)
            for slot in range(count):
                neighbour = np.uint64(found[slot])
                indices[np.uint64(size)] = neighbour
                size += last_used_by[neighbour] != group
                last_used_by[neighbour] = group
        for member in members:
            indices[size] = member
            size += 1
        edges[group + 1], bound = size, _MARGIN * widest
    return edges, indices[:size].copy()


@inlined
def _enclose(points: Floats, members: Integers, box: Floats) -> None:
    for axis in range(points.shape[1]):
        box[0, axis], box[1, axis] = np.inf, -np.inf
        for member in members:
            box[0, axis] = min(box[0, axis], points[member, axis])
            box[1, axis] = max(box[1, axis], points[member, axis])


@inlined
def _square_distances(points: Floats, member: int, places: Floats, count: int, out: Floats) -> None:
    for i in range(np.uint64(count)):
        out[i] = 0.0
    for axis in range(len(places)):
        x = points[member, axis]
        for i in range(np.uint64(count)):
            step = places[axis, i] - x
            out[i] += step * step


def stencil_neighbours(dimension: int, is_analytic: bool, columns: int, count: int = 0) -> int:
    """Return how many neighbours each member of a group brings to the stencil.

    More are needed in space and for analytic kernels, where near points screen far ones less. All
    the value columns share the factor, so with more columns a wider stencil pays for itself in
    iterations saved. An analytic kernel's stencil is not widened, as it would become singular.

    In the plane, iterations stay level only if the stencils widen with the logarithm of the
    ``count`` of points. Give it only for a kernel that grows with distance, since one that decays
    has no far field.
    """
    if is_analytic or dimension > LARGEST_TREE_DIMENSION:
        return 48
    shared = min(5 * (columns - 1), 36) if dimension > 1 else 0
    if dimension != 2 or count <= FEW_POINTS:
        return (48 if dimension > 2 else 24) + shared
    return 24 + max(shared, min(max(round(20 * math.log10(count / 1e6)), 12), 36))


def neighbours_for(system: System) -> int:
    count = system.count if system.required_degree >= 0 else 0
    usual = stencil_neighbours(system.dimension, system.is_analytic, len(system.norms), count)
    return max(usual, system.least_neighbours)
