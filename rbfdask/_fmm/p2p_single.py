"""P2P in single precision, for the late products of a fit.

It has twice the lanes, and a quicker root and division. Each batch is first centred and scaled, so
that the rounding is relative to a box's size. What is a constant or a multiple of r^2 at that scale
is summed in double precision, by moments.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from rbfdask._base.arrays import Floats, Integers, Singles, indices_in
from rbfdask._fmm.p2p import NearBlocks
from rbfdask._fmm.single_forms import LINEAR, SERIES, TERMS, THIN_PLATE, SingleForm
from rbfdask._jit.compiler import compiled, inlined, twin_of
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

# A ``SingleForm`` as a plain tuple.
_Form = tuple[int, int, float, float, Floats, float]
# The sum of some weights, and of their products with x, y, z and the squared length.
_Moments = tuple[float, float, float, float, float]
_NO_MOMENTS = (0.0, 0.0, 0.0, 0.0, 0.0)

_BATCH = 32 * SINGLES
# A batch has a row for each of three coordinates, and then these.
_WEIGHTS, _REACTIONS, _SERIES, _WORK = 3, 4, 5, 6
# For a single point that meets itself.
_LEAST_UNIT = 1e-30
# A smaller coefficient would be subnormal, and slow.
_LEAST_COEFFICIENT = 1e-30


def add_single_sum(
    form: SingleForm,
    blocks: NearBlocks,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    is_mutual: bool,
    out: Floats,
) -> None:
    """Add the sum over ``blocks`` and, if mutual, their transposes, for one column of weights."""
    if len(blocks.target_runs) and (largest := float(np.abs(weights).max())):
        sums = np.zeros(len(targets))
        _p2p_single(form[:], *blocks, targets, sources, weights.ravel() / largest, is_mutual, sums)
        out += largest * sums.reshape(out.shape)


@compiled
def _p2p_single(
    form: _Form,
    target_runs: Integers,
    edges: Integers,
    source_runs: Integers,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    is_mutual: bool,
    out: Floats,
) -> None:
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
                    _add_batch(form, unit, moments, own, *near)
                    count = 0


@twin_of(_p2p_single)
def _p2p_single_plainly(
    form: _Form,
    target_runs: Integers,
    edges: Integers,
    source_runs: Integers,
    targets: Floats,
    sources: Floats,
    weights: Floats,
    is_mutual: bool,
    out: Floats,
) -> None:
    for block, (start, stop) in enumerate(target_runs):
        rows = indices_in(*source_runs[edges[block] : edges[block + 1]].T)
        values = SingleForm(*form)(cdist(targets[start:stop], sources[rows], "sqeuclidean"))
        out[start:stop] += values @ weights[rows]
        if is_mutual:
            out[rows] += weights[start:stop] @ values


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
    form: _Form,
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
    kind, power, constant, of_squares, coefficients, _ = form
    of_rest, own_moments = coefficients[power - 1 if kind == SERIES else 0] * unit, _NO_MOMENTS
    for _ in range(1, power):
        of_rest *= unit
    if kind == THIN_PLATE:
        of_squares += coefficients[0] * math.log(unit**2)
    scale = unit / of_rest
    for k in range(TERMS):
        term, scale = coefficients[k] * scale, scale * unit
        batch[_SERIES, k] = term if abs(term) > _LEAST_COEFFICIENT else 0.0
    for target in range(start, stop):
        x, y, z = _offset(targets, target, centre)
        weight = weights[target] if is_mutual else 0.0
        given = x * (1 / unit), y * (1 / unit), z * (1 / unit), weight, batch, count
        if kind == LINEAR:
            rest = _linear_row(*given)
        else:
            rest = _thin_plate_row(*given) if kind == THIN_PLATE else _series_row(*given)
        smooth = constant * moments[0] + of_squares * _sum_of_squares(moments, x, y, z)
        out[target] += of_rest * rest + smooth
        own_moments = _with_weight(own_moments, weight, x, y, z)
    for i in range(count if is_mutual else 0):
        squares = _sum_of_squares(own_moments, offsets[0, i], offsets[1, i], offsets[2, i])
        smooth = constant * own_moments[0] + of_squares * squares
        out[rows[i]] += of_rest * batch[_REACTIONS, i] + smooth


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
def _series_row(x: float, y: float, z: float, weight: float, batch: Singles, count: int) -> float:
    """The odd and the even terms are two short chains, which need not wait for the root."""
    sums = full_singles(0.0)
    for j in range(0, count, SINGLES):
        squares = _squares(x, y, z, batch, j)
        odd, even = full_singles(batch[_SERIES, TERMS - 2]), full_singles(batch[_SERIES, TERMS - 1])
        for k in range(TERMS - 4, -1, -2):
            odd, even = odd * squares + batch[_SERIES, k], even * squares + batch[_SERIES, k + 1]
        sums += _weighted(odd * sqrt(squares) + even * squares, weight, batch, j)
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
