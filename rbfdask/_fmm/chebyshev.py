"""Tensor Chebyshev series on a box, and the fixed maps between them.

A series keeps the terms whose degrees (a, b, c) have the least a^2 + b^2 + c^2, in that order.
That is about half the full tensor in three dimensions at the same accuracy, and a shorter
series is a prefix of a longer one. A box's *multipoles* are the weighted sums of the terms over
its sources; its *local expansion* is the far field inside it.
"""

from functools import cache, lru_cache

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from rbfdask._base.arrays import Floats, Integers

# These degrees are enough for double precision in one and two dimensions. In three, a pair of boxes
# that needs more is split instead, since its children are better separated.
HIGHEST_DEGREE = {1: 28, 2: 24, 3: 16}


@cache
def term_degrees(dimension: int) -> Integers:
    """Return each term's degree along each axis, as (terms, dimension)."""
    highest = HIGHEST_DEGREE[dimension]
    degrees = np.indices((highest + 1,) * dimension).reshape(dimension, -1).T
    norms = (degrees**2).sum(axis=1)
    order = np.argsort(norms, kind="stable")
    return np.ascontiguousarray(degrees[order[norms[order] <= highest**2]])


@cache
def series_lengths(dimension: int) -> Integers:
    """Return the lengths at which a series treats all axes alike."""
    return np.cumsum(np.unique((term_degrees(dimension) ** 2).sum(axis=1), return_counts=True)[1])


def nodes(count: int) -> Floats:
    return np.sin(np.pi * (count - 1 - 2 * np.arange(count)) / (2 * count))


def coefficients(samples: Floats, axes: tuple[int, ...]) -> Floats:
    """Compute Chebyshev coefficients along ``axes`` from samples at the ``nodes``."""
    series = scipy.fft.dctn(samples, axes=axes, norm="forward") * 2.0 ** len(axes)
    for axis in axes:
        np.moveaxis(series, axis, 0)[0] /= 2
    return series


@cache
def reflection_signs(dimension: int) -> Floats:
    """Return each term's sign under each reflection. Row r reflects the axes in the bits of r."""
    reflected = (np.arange(1 << dimension)[:, None] >> np.arange(dimension)) & 1
    return (-1.0) ** (reflected @ term_degrees(dimension).T)


def reflection_of(negative: np.ndarray) -> Integers:
    """Encode each row's marked axes as the bits of a reflection's number."""
    return np.add.reduce(
        [marks.astype(np.uint8) << axis for axis, marks in enumerate(negative.T)], dtype=np.uint8
    )


def terms_with_axes(axes: Integers, length: int) -> Integers:
    """Return the new position of each of the first terms when the axes are put in this order."""
    degrees = term_degrees(len(axes))[:length]
    position = np.zeros((degrees.max() + 1,) * len(axes), dtype=np.int64)
    position[tuple(degrees.T)] = np.arange(length)
    return position[tuple(degrees[:, axes].T)]


@lru_cache(maxsize=64)
def derivative_matrix(dimension: int, length: int, axis: int) -> Floats:
    """Return the matrix that differentiates a series along an axis of the box [-1, 1]^d."""
    degrees = term_degrees(dimension)[:length]
    identity = np.eye(int(degrees.max()) + 2)
    matrix = np.ones((length, length))
    for each, own in enumerate(degrees.T):
        matrix *= (chebyshev.chebder(identity).T if each == axis else identity)[np.ix_(own, own)]
    return matrix


@cache
def restriction_to_upper_half(count: int) -> Floats:
    """Return T_k((x + 1) / 2) as a series in x, in row k. The entries are exact in binary."""
    rows = np.zeros((count, count))
    rows[0, 0], rows[1, :2] = 1.0, 0.5
    for k in range(2, count):
        rows[k, : k + 1] = chebyshev.chebmulx(rows[k - 1, :k])
        rows[k] += rows[k - 1] - rows[k - 2]
    return rows


@cache
def difference_series(count: int) -> Floats:
    """Return the coefficients of T_a(x) T_b(y) in T_k((x - y) / 2), at [k, a, b]."""
    times_x = np.zeros((count, count))
    for degree in range(count - 1):
        times_x[: degree + 2, degree] = chebyshev.chebmulx(np.eye(degree + 1)[degree])
    series = np.zeros((count, count, count))
    series[0, 0, 0], series[1, 1, 0], series[1, 0, 1] = 1.0, 0.5, -0.5
    for k in range(2, count):
        series[k] = times_x @ series[k - 1] - series[k - 1] @ times_x.T - series[k - 2]
    return series
