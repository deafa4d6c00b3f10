"""Nearest-neighbour searches whose results do not depend on how ties are broken."""

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._base.threads import threads_for

_FOUND_BY_A_THREAD = 1 << 14


def search_tree(points: Floats) -> KDTree:
    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def query(tree: KDTree, centres: Floats, count: int) -> tuple[Floats, Integers]:
    """Search on any threads that are lent. The results are (centres, count)."""
    threads = threads_for(len(centres) * count, _FOUND_BY_A_THREAD)
    return tree.query(centres, np.arange(count) + 1, workers=threads)


def nearest(tree: KDTree, centres: Floats, count: int) -> tuple[Floats, Integers, Booleans]:
    """Find the ``count`` nearest points to each centre.

    Return their distances, their rows and a mask of those to use. Each is (centres, count), nearest
    first. Points that tie with the first point left out are masked, unless most of the points do.
    """
    return without_ties(*query(tree, centres, count + 1), tree.n)


def without_ties(distances: Floats, rows: Integers, size: int) -> tuple[Floats, Integers, Booleans]:
    """Finish ``nearest``, from a search for one more among ``size`` points."""
    count, is_found = rows.shape[1] - 1, rows[:, :-1] < size
    is_nearer = distances[:, :-1] < distances[:, -1:] * (1 - 1e-7)
    is_used = is_found & (is_nearer | ~is_nearer[:, [count // 2]])
    return distances[:, :-1], np.minimum(rows[:, :-1], size - 1), is_used
