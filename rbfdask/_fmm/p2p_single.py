"""P2P in single precision, for the late products of a fit with the linear kernel or the thin plate.

It has twice the lanes, and a quicker root and division. Each batch is first centred and scaled, so
that the rounding is relative to a box's size. At that scale most of the thin plate is a multiple of
r^2, which is summed in double precision, by moments.
"""

import math

import numpy as np

from rbfdask._base.arrays import Floats, Integers, Singles
from rbfdask._fmm.p2p import NearBlocks
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import (
    NARROW,
    SINGLES,
    Vector,
    aligned_zeros,
    full_singles,
    load_narrow,
    load_singles,
    padded,
    sqrt,
    store,
    total,
)
from rbfdask._jit.vector_math import reduce_for_log, short_log_series
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._profile import POWER, POWER_LOG, Profile

# The sum of some weights, and of their products with x, y, z and the squared length.
_Moments = tuple[float, float, float, float, float]
_NO_MOMENTS = (0.0, 0.0, 0.0, 0.0, 0.0)

_BATCH = 32 * SINGLES
# A batch has a row for each of three coordinates, and then these.
_WEIGHTS, _REACTIONS, _WORK = 3, 4, 5
# For a single point that meets itself.
_LEAST_UNIT = 1e-30
# A pair's rms error, with its share of the sums', over the kernel's power of three box widths.
_ROUNDING = {POWER: 1.5e-7, POWER_LOG: 5e-8}


def has_single_sum(profile: AnyProfile, dimension: int) -> bool:
    if not isinstance(profile, Profile) or profile.scale != 1 or profile.shift or dimension < 2:
        return False
    is_of_form = (profile.form, profile.exponent) in ((POWER, 0.5), (POWER_LOG, 1.0))
    return is_of_form and profile.coefficients[-1] != 0


def single_roundings(profile: AnyProfile, blocks: NearBlocks, levels: Integers) -> Floats:
    """For each block, the 2-norm of the errors that a unit weight in it or a later one causes.

    ``levels`` are those of the source runs' boxes.
    """
    if not len(blocks.target_runs):
        return np.empty(0)
    assert isinstance(profile, Profile)
    firsts = blocks.edges[:-1]
    met = np.maximum(
        np.add.reduceat(np.diff(blocks.source_runs)[:, 0], firsts),
        np.diff(blocks.target_runs)[:, 0],
    )
    sizes = abs(profile.coefficients[-1]) * (3 * 2.0 ** -levels[firsts]) ** (2 * profile.exponent)
    return np.maximum.accumulate((_ROUNDING[profile.form] * sizes * np.sqrt(met))[::-1])[::-1]


def add_single_sum(
    profile: AnyProfile,
    blocks: NearBlocks,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    is_mutual: bool,
    out: Floats,
) -> None:
    """Add the sum over ``blocks`` and, if mutual, their transposes, for one column of weights."""
    if len(blocks.target_runs) and (largest := float(np.abs(weights).max())):
        assert isinstance(profile, Profile)
        factors = largest * np.array([*profile.coefficients, 0.0])
        given = targets, sources, weights.ravel() / largest, is_mutual, out.reshape(-1)
        _p2p_single(factors, blocks.target_runs, blocks.edges, blocks.source_runs, *given)


@compiled
def _p2p_single(
    factors: Floats,
    target_runs: Integers,
    edges: Integers,
    source_runs: Integers,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    is_mutual: bool,
    out: Floats,
) -> None:
    """The kernel is ``factors[0] * r``, or else ``r^2 * (factors[0] + factors[1] * log(r^2))``."""
    rows, centre = np.empty(_BATCH, dtype=np.uint64), np.zeros(3)
    offsets, batch = (
        aligned_zeros(3, _BATCH),
        aligned_zeros(_WORK + 3, _BATCH // 2).view(np.float32),
    )
    for block in range(len(target_runs)):
        start, stop, count = target_runs[block, 0], target_runs[block, 1], 0
        for axis in range(targets.shape[1]):
            centre[axis] = (targets[start, axis] + targets[stop - 1, axis]) / 2
        own_square = 0.0
        for target in range(start, stop):
            x, y, z = _offset(targets, target, centre)
            own_square += (x * x + y * y + z * z) / (stop - start)
        for run in range(edges[block], edges[block + 1]):
            for source in range(source_runs[run, 0], source_runs[run, 1]):
                rows[count] = source
                count += 1
                is_last = source + 1 == source_runs[run, 1] and run + 1 == edges[block + 1]
                if count == _BATCH or is_last:
                    near = rows, count, centre, offsets, batch
                    unit, moments = _gather(sources, weights, own_square, *near)
                    own = targets, start, stop, weights, is_mutual, out
                    _add_batch(factors, unit, moments, own, *near)
                    count = 0


@inlined
def _gather(
    sources: Floats,
    weights: Floats,
    own_square: float,
    rows: Integers,
    count: int,
    centre: Floats,
    offsets: Floats,
    batch: Singles,
) -> tuple[float, _Moments]:
    """Fill the ``offsets`` from the centre, and the ``batch`` in a unit near the rms distance."""
    moments, squares = _NO_MOMENTS, 0.0
    for i in range(count):
        x, y, z = offsets[0, i], offsets[1, i], offsets[2, i] = _offset(sources, rows[i], centre)
        moments = _with_weight(moments, weights[rows[i]], x, y, z)
        squares += x * x + y * y + z * z
        batch[_WEIGHTS, i] = weights[rows[i]]
    unit = max(math.sqrt(squares / count + own_square), _LEAST_UNIT)
    for j in range(0, count, SINGLES):
        for axis in range(3):
            for part in (j, j + NARROW):
                store(batch, (axis, part), load_narrow(offsets, (axis, part)) * (1 / unit))
        store(batch, (_REACTIONS, j), full_singles(0.0))
    for i in range(count, padded(count, SINGLES)):
        batch[0, i] = batch[1, i] = batch[2, i] = batch[_WEIGHTS, i] = 0.0
    return unit, moments


@inlined
def _add_batch(
    factors: Floats,
    unit: float,
    moments: _Moments,
    own: tuple[Floats, int, int, Floats, bool, Floats],
    rows: Integers,
    count: int,
    centre: Floats,
    offsets: Floats,
    batch: Singles,
) -> None:
    targets, start, stop, weights, is_mutual, out = own
    has_log, own_moments = factors[1] != 0, _NO_MOMENTS
    of_rest = factors[1] * unit**2 if has_log else factors[0] * unit
    of_squares = factors[0] + factors[1] * math.log(unit**2) if has_log else 0.0
    for target in range(start, stop):
        x, y, z = _offset(targets, target, centre)
        weight = weights[target] if is_mutual else 0.0
        given = x * (1 / unit), y * (1 / unit), z * (1 / unit), weight, batch, count
        rest = _thin_plate_row(*given) if has_log else _linear_row(*given)
        out[target] += of_rest * rest + of_squares * _sum_of_squares(moments, x, y, z)
        own_moments = _with_weight(own_moments, weight, x, y, z)
    for i in range(count if is_mutual else 0):
        squares = _sum_of_squares(own_moments, offsets[0, i], offsets[1, i], offsets[2, i])
        out[rows[i]] += of_rest * batch[_REACTIONS, i] + of_squares * squares


@inlined
def _linear_row(x: float, y: float, z: float, weight: float, batch: Singles, count: int) -> float:
    sums = full_singles(0.0)
    for j in range(0, count, SINGLES):
        sums += _weighted(sqrt(_squares(x, y, z, batch, j)), weight, batch, j)
    return total(sums)


@inlined
def _thin_plate_row(
    x: float, y: float, z: float, weight: float, batch: Singles, count: int
) -> float:
    """In two short loops, as in double precision."""
    for j in range(0, count, SINGLES):
        squares = _squares(x, y, z, batch, j)
        whole, s = reduce_for_log(squares)
        store(batch, (_WORK, j), squares)
        store(batch, (_WORK + 1, j), whole)
        store(batch, (_WORK + 2, j), s)
    sums = full_singles(0.0)
    for j in range(0, count, SINGLES):
        s = load_singles(batch, (_WORK + 2, j))
        logarithm = load_singles(batch, (_WORK + 1, j)) + s * short_log_series(s * s)
        sums += _weighted(load_singles(batch, (_WORK, j)) * logarithm, weight, batch, j)
    return total(sums)


@inlined
def _squares(x: float, y: float, z: float, batch: Singles, j: int) -> Vector:
    step, across = x - load_singles(batch, (0, j)), y - load_singles(batch, (1, j))
    up = z - load_singles(batch, (2, j))
    return step * step + across * across + up * up


@inlined
def _weighted(value: Vector, weight: float, batch: Singles, j: int) -> Vector:
    """The sources' terms at the target. Also adds the target's to their reactions."""
    store(batch, (_REACTIONS, j), load_singles(batch, (_REACTIONS, j)) + weight * value)
    return value * load_singles(batch, (_WEIGHTS, j))


@inlined
def _offset(points: Floats, row: int, centre: Floats) -> tuple[float, float, float]:
    height = points[row, 2] - centre[2] if points.shape[1] == 3 else 0.0
    return points[row, 0] - centre[0], points[row, 1] - centre[1], height


@inlined
def _with_weight(moments: _Moments, weight: float, x: float, y: float, z: float) -> _Moments:
    whole, in_x, in_y, in_z, second = moments
    second += weight * (x * x + y * y + z * z)
    return whole + weight, in_x + weight * x, in_y + weight * y, in_z + weight * z, second


@inlined
def _sum_of_squares(moments: _Moments, x: float, y: float, z: float) -> float:
    """Of the weights times their squared distances from a place."""
    whole, in_x, in_y, in_z, second = moments
    return whole * (x * x + y * y + z * z) - 2 * (in_x * x + in_y * y + in_z * z) + second
