"""How far apart points typically are."""

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Floats

_SAMPLES = 4096
# On a line, in a plane and in space, the third neighbour is about one mean spacing away.
_NEIGHBOUR = 3


def typical_spacing(points: Floats) -> float:
    """The median distance from a point to its third nearest neighbour."""
    if len(points) < 2:
        return 1.0
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    sample = points[:: -(-len(points) // _SAMPLES)]
    distances, _ = tree.query(sample, k=[min(_NEIGHBOUR + 1, len(points))])
    return float(np.median(distances))
