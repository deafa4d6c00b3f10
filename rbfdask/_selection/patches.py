"""The sampler of patches: small sets of neighbouring points, on which candidates are scored.

A patch is the points nearest to a centre, among all the points or among a pseudo-random quarter of
them, a sixteenth, and so on. Dense patches show the noise, and sparse patches show the scale.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Floats
from rbfdask._geometry.nearest import nearest
from rbfdask._local.likelihood import Patches

PATCH_SIZE = 64
# Each level has this many times fewer points than the level before.
THINNING = 4
# Patches fall at random, so they must hold more than all the points to reach most of them.
_OVERLAP = 1.5


class Budget(NamedTuple):
    """How many patches a search can afford."""

    # The limit on the patches of the densest level. It halves at each level, down to ``fewest``.
    most: int
    fewest: int
    # The points in a patch.
    size: int
    # A level with no more points than this is one patch, and is the last level.
    whole: int


class Level(NamedTuple):
    """Patches of up to ``size`` points around the ``centres``, among one point in ``stride``."""

    stride: int
    centres: Floats
    size: int


def plan_levels(count: int, centres: Floats, budget: Budget) -> list[Level]:
    """List the levels for ``count`` points. The ``centres`` must be in a pseudo-random order."""
    levels, stride = [], 1
    while count > budget.whole * stride:
        most = max(budget.most // math.isqrt(stride), budget.fewest)
        wanted = min(math.ceil(_OVERLAP * count / (stride * budget.size)), most)
        levels.append(Level(stride, centres[:wanted], budget.size))
        stride *= THINNING
    # A random thinning may leave more points than its stride suggests.
    return [*levels, Level(stride, centres[:1], budget.whole + budget.size)]


def cut_patches(
    level: Level, tree: KDTree, values: Floats, smoothing: Floats, weight: float
) -> Patches:
    """Cut a level's patches from the points in ``tree``. Their rows' weights sum to ``weight``."""
    _, found, is_used = nearest(tree, level.centres, level.size)
    rows, sizes = found[is_used], is_used.sum(axis=1)
    is_whole = level.stride == 1 and len(sizes) == 1
    is_inner = np.broadcast_to(is_whole | (np.arange(level.size) < level.size // 2), found.shape)
    return Patches(
        points=tree.data[rows],
        values=values[rows],
        smoothing=smoothing[rows],
        is_inner=is_inner[is_used],
        sizes=sizes,
        weights=np.full(len(sizes), weight / sizes.sum()),
        is_finest=np.full(len(sizes), level.stride == 1),
    )
