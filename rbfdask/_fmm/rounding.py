"""Estimates of the rounding error in a kernel sum, whatever method takes the sum."""

import math

import numpy as np
from scipy.spatial.distance import cdist, pdist

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask._geometry.runs import Runs
from rbfdask.kernels._composite import AnyProfile

_SAMPLED_POINTS = 256
_REMOTE_POINTS = 32


def sampled_rows(count: int) -> Integers:
    """Return the rows that make up the ``sample`` for the estimates in this module."""
    return np.arange(0, count, -(-count // _SAMPLED_POINTS))


def product_rounding(profile: AnyProfile, sample: Floats, count: int) -> float:
    """Return machine epsilon times the typical 2-norm of a column of the kernel matrix."""
    squares = pdist(sample, "sqeuclidean")
    typical = float(np.mean(profile(squares) ** 2)) if len(squares) else 0.0
    # The sample misses a short kernel's few large entries, so they are added separately.
    nearby = math.sqrt(10) * float(profile.rounding(np.zeros(1))[0])
    return math.hypot(EPSILON * math.sqrt(count * typical), nearby)


def remote_rows(runs: Runs, centre: Floats) -> Integers:
    """Find the rows farthest from the centre, where a growing kernel rounds most."""
    found = zip(runs.each(_farthest, centre), runs.edges, strict=False)
    rows, squares = map(
        np.concatenate, zip(*((r + start, s) for (r, s), start in found), strict=True)
    )
    return np.sort(rows[np.argsort(-squares, kind="stable")[:_REMOTE_POINTS]])


def remote_rounding(profile: AnyProfile, remote: Floats, sample: Floats) -> float:
    """Return what the remote points add to ``product_rounding``."""
    squares = cdist(remote, sample, "sqeuclidean")
    return EPSILON * math.sqrt(np.mean(profile(squares) ** 2, axis=1).sum())


def finest_tolerance(rounding: float, count: int) -> float:
    """Return the kernel's tolerance below which the fast sum's error is lost in rounding."""
    return 4 * rounding / math.sqrt(count)


def _farthest(points: Floats, centre: Floats) -> tuple[Integers, Floats]:
    squares = cdist(points, [centre], "sqeuclidean")[:, 0]
    count = min(_REMOTE_POINTS, len(points))
    rows = np.argpartition(squares, -count)[-count:]
    return rows, squares[rows]
