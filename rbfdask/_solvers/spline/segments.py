"""The cubic kernel in 1-D, whose interpolant is the natural cubic spline and its system banded.

As a sum of |x - knot|^3, the spline loses all its digits to cancellation from some thousands of
knots on. So the unknowns are each knot's *state*: the value and three derivatives. The third
derivative jumps by 12 alpha at a knot, and is taken just to its right. No equation divides by the
distance between two knots.

A *segment* of knots is solved for any value and slope at its two ends. A few equations that join
the segments then determine those values and slopes.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from rbfdask._base.arrays import Floats, column_dots

_BANDS = (2, 1, 0, -1, -2)


class Tally(NamedTuple):
    """Sums for each column, which add up over the segments and the joints."""

    residual_squares: Floats
    coefficient_squares: Floats
    # alpha' (A + diag(smoothing)) alpha
    energy: Floats


def solve_segment(x: Floats, values: Floats, smoothing: Floats) -> Floats:
    """Solve a segment for its states, as (knots, 4, 4 + columns).

    The first four solutions have a 1 in one of the ends' values and slopes. The others are for each
    column of the values at the inner knots.
    """
    gaps, size = np.diff(x), 4 * len(x)
    bands, knots = np.zeros((len(_BANDS), size)), 4 * np.arange(len(gaps))

    def put(rows: np.ndarray | int, ahead: int, entries: Floats | float) -> None:
        bands[2 - ahead, rows + ahead] = entries

    put(np.arange(2), 0, 1.0)
    for derivative in range(3):  # Each derivative is continuous at the next knot.
        rows = knots + 2 + derivative
        for power, taylor in enumerate([gaps**0, gaps, gaps**2 / 2, gaps**3 / 6][: 4 - derivative]):
            put(rows, power - 2, taylor)
        put(rows, 2, -1.0)
    inner, load = knots[:-1] + 5, smoothing[1 : len(gaps)] / 12
    put(inner, -1, 1 / (1 + load))
    put(inner, -2, -load / (1 + load))
    put(inner, 2, load / (1 + load))
    put(np.array([size - 3, size - 2]), -1, 1.0)
    put(size - 1, 0, 1.0)

    right = np.zeros((size, 4 + values.shape[1]))
    right[[0, 1, size - 3, size - 2], range(4)] = 1.0
    right[inner, 4:] = values[1 : len(gaps)] / (1 + load[:, None])
    states = scipy.linalg.solve_banded((2, 2), bands, right, check_finite=False)
    right -= scipy.sparse.dia_array((bands, _BANDS), shape=(size, size)) @ states
    states += scipy.linalg.solve_banded((2, 2), bands, right, overwrite_b=True, check_finite=False)
    return np.ascontiguousarray(states).reshape(len(x), 4, -1)


def reactions(states: Floats) -> Floats:
    """Return the second and third derivatives just inside a segment's left and right ends."""
    return np.array([states[0, 2], states[0, 3], states[-1, 2], states[-2, 3]])


def join_segments(ends: list[Floats], values: Floats, smoothing: Floats) -> tuple[Floats, Tally]:
    """Solve for each joint's value and slope, (joints, 2, columns), from the ``reactions``."""
    size, columns = 2 * len(values), values.shape[1]
    # These give the jumps in the second and third derivatives at each joint. Both derivatives are
    # zero beyond the ends.
    jumps, fixed = scipy.sparse.lil_array((size, size)), np.zeros((size, columns))
    for segment, own in enumerate(ends):
        rows, signed = slice(2 * segment, 2 * segment + 4), own * [[1], [1], [-1], [-1]]
        jumps[rows, rows] = jumps[rows, rows].toarray() + signed[:, :4]
        fixed[rows] += signed[:, 4:]
    factors = np.column_stack([np.ones(len(values)), smoothing / 12]).ravel()
    picks = scipy.sparse.diags_array(np.arange(size - 1) % 2 == 0, offsets=-1, dtype=np.float64)
    matrix = (scipy.sparse.diags_array(factors) @ jumps + picks).tocsr()
    right = -factors[:, None] * fixed
    right[1::2] += values
    weights = 1 / abs(matrix).sum(axis=1)
    solve = scipy.sparse.linalg.splu((scipy.sparse.diags_array(weights) @ matrix).tocsc()).solve
    joints = solve(weights[:, None] * right)
    joints += solve(weights[:, None] * (right - matrix @ joints))
    misfit, alphas = right - matrix @ joints, (jumps @ joints + fixed)[1::2] / 12
    misfit[::2] *= np.minimum(weights[::2, None], 1.0)
    tally = Tally(column_dots(misfit, misfit), column_dots(alphas, alphas), smoothing @ alphas**2)
    return joints.reshape(-1, 2, columns), tally


def finish_segment(
    x: Floats, values: Floats, smoothing: Floats, states: Floats, joints: Floats
) -> tuple[Floats, Tally]:
    """Return the states between these two joints, and how well they meet the equations."""
    states = states[:, :, :4] @ joints.reshape(4, -1) + states[:, :, 4:]
    gaps, inner = np.diff(x)[:, None], slice(1, len(x) - 1)
    (value, slope, bend, jerk), following = states[:-1].swapaxes(0, 1), states[1:].swapaxes(0, 1)
    alphas = np.diff(jerk, axis=0) / 12
    misfits = [
        values[inner] - value[1:] - smoothing[inner, None] * alphas,
        following[0] - value - gaps * (slope + gaps * (bend / 2 + gaps * jerk / 6)),
        gaps * (following[1] - slope - gaps * (bend + gaps * jerk / 2)),
        gaps**2 / 2 * (following[2] - bend - gaps * jerk),
    ]
    energy = bending_energy(x, states[:, 2]) + smoothing[inner] @ alphas**2
    squares = np.sum([column_dots(each, each) for each in misfits], axis=0)
    return states, Tally(squares, column_dots(alphas, alphas), energy)


def bending_energy(x: Floats, bends: Floats) -> Floats:
    """Return alpha' A alpha, the integral of s''^2 / 12 (Schaback on cubic splines, Theorem 3)."""
    left, right = bends[:-1], bends[1:]
    return np.diff(x) @ (left**2 + left * right + right**2) / 36
