"""How much rounding there is in a kernel sum, however it is taken."""

import math

import numpy as np
from scipy.spatial.distance import cdist, pdist

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask.kernels._profile import Profile

_SAMPLED_POINTS = 256
_REMOTE_POINTS = 32


def product_rounding(profile: Profile, points: Floats) -> float:
    """One rounding of the typical 2-norm of a column of the kernel matrix."""
    squares = pdist(points[:: -(-len(points) // _SAMPLED_POINTS)], "sqeuclidean")
    typical = float(np.mean(profile(squares) ** 2)) if len(squares) else 0.0
    # A short kernel's few large entries escape the sample.
    return EPSILON * math.sqrt(len(points) * typical + 10 * float(profile(0.0)) ** 2)


def remote_points(points: Floats) -> Integers:
    """The points farthest from the rest. A growing kernel rounds most there."""
    squares = cdist(points, [[x.mean() for x in points.T]], "sqeuclidean")[:, 0]
    count = min(_REMOTE_POINTS, len(points))
    return np.argpartition(squares, -count)[-count:]


def remote_rounding(profile: Profile, points: Floats) -> float:
    """What the remote points add to ``product_rounding``."""
    sample = points[:: -(-len(points) // _SAMPLED_POINTS)]
    squares = cdist(points[remote_points(points)], sample, "sqeuclidean")
    return EPSILON * math.sqrt(np.mean(profile(squares) ** 2, axis=1).sum())


def finest_tolerance(rounding: float, count: int) -> float:
    """The tolerance on the kernel below which the fast sum's error is lost in rounding."""
    return 4 * rounding / math.sqrt(count)
