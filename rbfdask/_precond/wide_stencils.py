"""Stencils so wide that a contrast is nearly a column of the inverse of A.

They are affordable for only a few rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._geometry.nearest import search_tree

# Each entry maps a fraction of the points to how many of the nearest are taken from a random subset
# of that size. The sparser subsets hold down the far field. If more than _FEW_ROWS of the points
# need stencils, they get narrow ones.
_WIDE, _NARROW, _FEW_ROWS = {1: 144, 1 / 4: 48, 1 / 16: 24}, {1.0: 24}, 0.05
# Within the data such a column decays exponentially, but at their edge only as a power. A stencil
# at the edge therefore reaches across all the points and along their rim, unless more than
# _FEW_AT_EDGE of the points would need that.
_ACROSS, _FEW_AT_EDGE = {4.0**-level: 64 for level in range(1, 8)}, 0.002
# Such a stencil takes _ON_RIM points of the rim, found among its _SEARCHED nearest points.
_ON_RIM, _SEARCHED = 300, 2_000
# A place is at the edge if the centroid of its nearest points is over _AT_EDGE of their radius
# away. A point is on the rim by the same test, with _AT_RIM and _RIM_NEIGHBOURS points.
_AT_EDGE, _AT_RIM, _RIM_NEIGHBOURS = 0.15, 0.2, 48


class NearRows(NamedTuple):
    # The rows near each place, in ascending order. They may repeat.
    rows: Integers
    # Marks the places whose rows span all the points, and which therefore need no anchors.
    is_spanning: Booleans


def near_rows(points: Floats, places: Floats) -> NearRows:
    lots, tree = np.random.default_rng(0).random(len(points)), search_tree(points)

    def among_shares(parts: dict[float, int], places: Floats) -> list[Integers]:
        subsets = ((np.flatnonzero(lots < share), count) for share, count in parts.items())
        return [
            rows[_nearest(tree if len(rows) == tree.n else search_tree(points[rows]), places, n)]
            for rows, n in subsets
            if len(rows)
        ]

    is_wide = len(places) <= _FEW_ROWS * len(points)
    rows = np.hstack(parts := among_shares(_WIDE if is_wide else _NARROW, places))
    is_at_edge = is_wide & _is_one_sided(points, places, parts[0], _AT_EDGE)
    if not 0 < is_at_edge.sum() <= _FEW_AT_EDGE * len(points):
        return NearRows(np.sort(rows, axis=1), np.zeros(len(places), bool))
    edge = places[is_at_edge]
    further = np.hstack([*among_shares(_ACROSS, edge), _on_rim(tree, edge)])
    rows = np.pad(rows, [(0, 0), (further.shape[1], 0)], mode="edge")
    rows[is_at_edge, : further.shape[1]] = further
    return NearRows(np.sort(rows, axis=1), is_at_edge)


def _on_rim(tree: KDTree, places: Floats) -> Integers:
    around = np.unique(_nearest(tree, places, _SEARCHED))
    neighbours = _nearest(tree, tree.data[around], _RIM_NEIGHBOURS)
    if not len(rim := around[_is_one_sided(tree.data, tree.data[around], neighbours, _AT_RIM)]):
        return np.empty((len(places), 0), dtype=np.int64)
    return rim[_nearest(search_tree(tree.data[rim]), places, _ON_RIM)]


def _is_one_sided(points: Floats, places: Floats, nearest: Integers, share: float) -> Booleans:
    centroids = np.column_stack([axis[nearest].mean(axis=1) for axis in points.T])
    radii = np.linalg.norm(points[nearest[:, -1]] - places, axis=1)
    return np.linalg.norm(centroids - places, axis=1) > share * radii


def _nearest(tree: KDTree, places: Floats, count: int) -> Integers:
    return tree.query(places, range(1, min(count, tree.n) + 1))[1]
