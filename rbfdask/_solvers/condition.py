"""An estimate of the condition number of A + diag(smoothing).

The matrix is restricted to coefficients that annihilate the kernel's polynomials. Its least
eigenvalue belongs to the closest points, so a short run of the curve around them has about the same
one. Its greatest belongs to a broad shape, which a thinned sample of the points also shows.
"""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._stencils import monomials

RUN = 64
_THINNING = 8


class Probe(NamedTuple):
    points: Floats
    smoothing: Floats
    stride: float


def tightest_rows(points: Floats) -> list[tuple[float, int]]:
    """Find the shortest stretches of 2, 4, 16 and 64 rows. Return their lengths and middle rows."""
    steps = np.diff(points, axis=0)
    lengths = np.append(0.0, np.cumsum(np.sqrt(np.einsum("ij,ij->i", steps, steps))))
    found = []
    for span in (1, 3, 15, RUN - 1):
        spans = lengths[span:] - lengths[:-span]
        first = int(spans.argmin()) if len(spans) else 0
        found.append((float(spans[first]) if len(spans) else math.inf, first + span // 2))
    return found


def probed_rows(count: int, tightest: list[int]) -> list[tuple[Integers, float]]:
    """Return the rows of each probe, and its stride."""
    if count <= 2 * RUN:
        return [(np.arange(count), 1.0)]
    probes = [(_run_around(row, 1, count), 1.0) for row in sorted(set(tightest))]
    stride = _THINNING
    while stride * RUN < count:
        probes.append((_run_around(tightest[-1], stride, count), float(stride)))
        stride *= _THINNING
    return [*probes, ((2 * np.arange(RUN) + 1) * count // (2 * RUN), count / RUN)]


def _run_around(row: int, stride: int, count: int) -> Integers:
    start = min(max(row - stride * RUN // 2, 0), count - stride * RUN)
    return start + stride * np.arange(RUN)


def estimate_condition(profile: AnyProfile, degree: int, probes: list[Probe]) -> float:
    least, greatest = math.inf, 0.0
    for points, smoothing, stride in probes:
        matrix = profile.between(points, points)
        noise = EPSILON * np.abs(matrix).max()
        diagonal = matrix.diagonal() + smoothing
        matrix *= stride
        np.fill_diagonal(matrix, diagonal)
        if degree >= 0:
            centred = points - points.mean(axis=0)
            terms = monomials(centred / (np.abs(centred).max() or 1.0), degree)
            free = np.linalg.qr(terms, mode="complete")[0][:, terms.shape[1] :]
            matrix = free.T @ matrix @ free
        if matrix.size:
            eigenvalues = np.linalg.eigvalsh(matrix)
            greatest = max(greatest, eigenvalues[-1])
            least = min(least, max(eigenvalues[0], noise, 1e-250)) if stride == 1 else least
    return max(float(greatest / least), 1.0)
