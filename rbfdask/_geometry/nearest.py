"""The nearest points to any places, chosen so that nothing depends on how ties fall."""

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Floats, Integers, Mask


def search_tree(points: Floats) -> KDTree:
    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def nearest(tree: KDTree, centres: Floats, count: int) -> tuple[Floats, Integers, Mask]:
    """Distances and rows, (centres, count), nearest first; and which of them to use.

    Points as far off as the first one left out are left out too, unless that is most of them.
    """
    distances, rows = tree.query(centres, count + 1)
    is_found = rows[:, :-1] < tree.n
    is_nearer = distances[:, :-1] < distances[:, -1:] * (1 - 1e-7)
    is_used = is_found & (is_nearer | ~is_nearer[:, [count // 2]])
    return distances[:, :-1], np.minimum(rows[:, :-1], tree.n - 1), is_used
