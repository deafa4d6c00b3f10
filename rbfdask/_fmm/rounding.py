"""How much rounding there is in a kernel sum, however it is taken."""

import math

import numpy as np
from scipy.spatial.distance import cdist, pdist

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask._geometry.runs import Runs
from rbfdask.kernels._composite import AnyProfile

_SAMPLED_POINTS = 256
_REMOTE_POINTS = 32


def sampled_rows(count: int) -> Integers:
    """The rows of the ``sample`` that the estimates here take."""
    return np.arange(0, count, -(-count // _SAMPLED_POINTS))


def product_rounding(profile: AnyProfile, sample: Floats, count: int) -> float:
    """One rounding of the typical 2-norm of a column of the kernel matrix."""
    squares = pdist(sample, "sqeuclidean")
    typical = float(np.mean(profile(squares) ** 2)) if len(squares) else 0.0
    # A short kernel's few large entries escape the sample.
    nearby = math.sqrt(10) * float(profile.rounding(np.zeros(1))[0])
    return math.hypot(EPSILON * math.sqrt(count * typical), nearby)


def remote_rows(runs: Runs, centre: Floats) -> Integers:
    """The points farthest from the rest. A growing kernel rounds most there."""
    found = zip(runs.each(_farthest, centre), runs.edges, strict=False)
    rows, squares = map(
        np.concatenate, zip(*((r + start, s) for (r, s), start in found), strict=True)
    )
    return np.sort(rows[np.argsort(-squares, kind="stable")[:_REMOTE_POINTS]])


def remote_rounding(profile: AnyProfile, remote: Floats, sample: Floats) -> float:
    """What the remote points add to ``product_rounding``."""
    squares = cdist(remote, sample, "sqeuclidean")
    return EPSILON * math.sqrt(np.mean(profile(squares) ** 2, axis=1).sum())


def finest_tolerance(rounding: float, count: int) -> float:
    """The tolerance on the kernel below which the fast sum's error is lost in rounding."""
    return 4 * rounding / math.sqrt(count)


def _farthest(points: Floats, centre: Floats) -> tuple[Integers, Floats]:
    squares = cdist(points, [centre], "sqeuclidean")[:, 0]
    count = min(_REMOTE_POINTS, len(points))
    rows = np.argpartition(squares, -count)[-count:]
    return rows, squares[rows]
