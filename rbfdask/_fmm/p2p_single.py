"""P2P in single precision, for the late products of a fit.

Single precision has twice the lanes, and a quicker square root and division. Each batch is first
centred and scaled, so that the rounding is relative to a box's size. The kernel's constant and r^2
terms at that scale are summed in double precision, through moments of the weights.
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
    full_narrow,
    full_singles,
    load_narrow,
    load_singles,
    padded,
    sqrt,
    store,
    total,
)
from rbfdask._jit.vector_math import reduce_for_log, short_log_series

# The leading fields of a ``SingleForm``, as a plain tuple.
_Form = tuple[int, int, float, float, Floats]
# The sum of some weights, and of their products with x, y, z and the squared length.
_Moments = tuple[float, float, float, float, float]
_NO_MOMENTS = (0.0, 0.0, 0.0, 0.0, 0.0)
# A block: the targets, its start and stop among them, the weights, their scales, and the sums.
_Own = tuple[Floats, int, int, Floats, Floats, Floats]
# Some sources: their rows and count, the block's centre, their offsets from that, and the batch.
_Near = tuple[Integers, int, Floats, Floats, Singles]

_BATCH = 32 * SINGLES
# This many targets at a time share each load of the weights of a column after the first.
_TARGETS = 4
# A batch has a row for each of the three coordinates, and then these rows. Each of the current
# targets has a row of values, and each column has a row of weights and a row of reactions.
_SERIES, _OWN, _WORK, _VALUES, _WEIGHTS, _REACTIONS = 3, 4, 5, 8, 12, 13
# The scratch row after the three offsets, in which gathered numbers are lined up as vectors.
_LANES = 3
# This floor keeps the unit positive when a single point meets only itself.
_LEAST_UNIT = 1e-30
# This floor keeps the scale positive for a column of zeros.
_LEAST_SCALE = 1e-300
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
    """Add the sum over ``blocks`` and, if mutual, their transposes."""
    if len(blocks.target_runs):
        sums = out.reshape(len(targets), weights.shape[1])
        _p2p_single(form[:5], *blocks, targets, sources, weights, is_mutual, sums)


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
    offsets, scales = aligned_zeros(4, _BATCH), np.zeros(weights.shape[1])
    batch = aligned_zeros(_WEIGHTS + 2 * len(scales), _BATCH // 2).view(np.float32)
    _find_scales(weights, scales)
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
                    own = targets, start, stop, weights, scales, out
                    _add_batch(form, _gather(sources, own_square, near), is_mutual, own, near)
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
            out[rows] += values.T @ weights[start:stop]


@inlined
def _find_scales(weights: Floats, scales: Floats) -> None:
    """Fill ``scales`` with a scale for each column that keeps its weights within float32."""
    for column in range(len(scales)):
        scales[column] = _LEAST_SCALE
    for row in range(np.uint64(len(weights))):
        for column in range(np.uint64(len(scales))):
            if abs(weights[row, column]) > scales[column]:
                scales[column] = abs(weights[row, column])


@inlined
def _gather(sources: Floats, own_square: float, near: _Near) -> float:
    """Gather the sources' offsets from the centre, and put them in the batch, scaled.

    Return the unit by which they are scaled, which is near their rms distance from the targets.
    """
    (rows, count, centre, offsets, batch), squares = near, 0.0
    for i in range(np.uint64(count)):
        x, y, z = offsets[0, i], offsets[1, i], offsets[2, i] = _offset(sources, rows[i], centre)
        squares += x * x + y * y + z * z
    unit = max(math.sqrt(squares / count + own_square), _LEAST_UNIT)
    for i in range(count, padded(count, SINGLES)):
        offsets[0, i] = offsets[1, i] = offsets[2, i] = 0.0
    for j in range(0, padded(count, SINGLES), NARROW):
        for axis in range(3):
            store(batch, (axis, j), load_narrow(offsets, (axis, j)) * (1 / unit))
    return unit


@inlined
def _add_batch(form: _Form, unit: float, is_mutual: bool, own: _Own, near: _Near) -> None:
    targets, start, stop, weights, scales, out = own
    of_rest, constant, of_squares = _scale_form(form, unit, near[-1])
    for column in range(np.uint64(len(scales))):
        moments = _gather_column(weights, column, scales[column], near)
        for target in range(np.uint64(start), np.uint64(stop)):
            x, y, z = _offset(targets, target, near[2])
            out[target, column] += _smooth_sum(constant, of_squares, moments, x, y, z)
    _add_rests(form[0], unit, of_rest, is_mutual, own, near)
    for column in range(np.uint64(len(scales) if is_mutual else 0)):
        _add_reactions(of_rest, constant, of_squares, column, own, near)


@inlined
def _add_rests(
    kind: int, unit: float, of_rest: float, is_mutual: bool, own: _Own, near: _Near
) -> None:
    (targets, start, stop, weights, scales, out), (_, count, centre, _, batch) = own, near
    for first in range(start, stop, _TARGETS):
        lanes = min(_TARGETS, stop - first)
        for lane in range(lanes):
            row = np.uint64(first + lane)
            x, y, z = _offset(targets, row, centre)
            weight = weights[row, 0] * (1 / scales[0]) if is_mutual else 0.0
            given = x * (1 / unit), y * (1 / unit), z * (1 / unit), weight, lane, batch, count
            if kind == LINEAR:
                rest = _linear_row(*given)
            else:
                rest = _thin_plate_row(*given) if kind == THIN_PLATE else _series_row(*given)
            out[row, 0] += of_rest * rest * scales[0]
        for column in range(np.uint64(1), np.uint64(len(scales))):
            store(batch, (_OWN, 0), full_singles(0.0))
            for lane in range(lanes if is_mutual else 0):
                batch[_OWN, lane] = weights[np.uint64(first + lane), column] * (1 / scales[column])
            rests = _later_column(2 * np.int64(column), batch, count)
            for lane in range(lanes):
                out[np.uint64(first + lane), column] += of_rest * rests[lane] * scales[column]


@inlined
def _add_reactions(
    of_rest: float, constant: float, of_squares: float, column: int, own: _Own, near: _Near
) -> None:
    (targets, start, stop, weights, scales, out), (rows, count, centre, offsets, batch) = own, near
    moments, reactions = _NO_MOMENTS, _REACTIONS + 2 * np.int64(column)
    for target in range(np.uint64(start), np.uint64(stop)):
        moments = _with_weight(moments, weights[target, column], *_offset(targets, target, centre))
    for j in range(0, count, NARROW):
        smooth = _smooth_sum(constant, of_squares, moments, *_offsets_from(offsets, j))
        rests = of_rest * load_narrow(batch, (reactions, j))
        store(offsets, (_LANES, j), rests * scales[column] + smooth)
    for i in range(np.uint64(count)):
        out[rows[i], column] += offsets[_LANES, i]


@inlined
def _scale_form(form: _Form, unit: float, batch: Singles) -> tuple[float, float, float]:
    """Rescale the form to this unit. Return the rest's factor, the constant and r^2's factor."""
    kind, power, constant, of_squares, coefficients = form
    of_rest = coefficients[power - 1 if kind == SERIES else 0] * unit
    for _ in range(1, power):
        of_rest *= unit
    if kind == THIN_PLATE:
        of_squares += coefficients[0] * math.log(unit**2)
    scale = unit / of_rest
    for k in range(TERMS):
        term, scale = coefficients[k] * scale, scale * unit
        batch[_SERIES, k] = term if abs(term) > _LEAST_COEFFICIENT else 0.0
    return of_rest, constant, of_squares


@inlined
def _gather_column(weights: Floats, column: int, scale: float, near: _Near) -> _Moments:
    rows, count, _, offsets, batch = near
    zero, row, stop = full_narrow(0.0), 2 * np.int64(column), padded(count, SINGLES)
    store(offsets, (_LANES, stop - SINGLES), zero)
    store(offsets, (_LANES, stop - NARROW), zero)
    for i in range(np.uint64(count)):
        offsets[_LANES, i] = weights[rows[i], column]
    by_lane = zero, zero, zero, zero, zero
    for j in range(0, stop, NARROW):
        weight = load_narrow(offsets, (_LANES, j))
        by_lane = _with_weight(by_lane, weight, *_offsets_from(offsets, j))
        store(batch, (_WEIGHTS + row, j), weight * (1 / scale))
        store(batch, (_REACTIONS + row, j), zero)
    whole, in_x, in_y, in_z, second = by_lane
    return total(whole), total(in_x), total(in_y), total(in_z), total(second)


@inlined
def _linear_row(
    x: float, y: float, z: float, weight: float, lane: int, batch: Singles, count: int
) -> float:
    sums = full_singles(0.0)
    for j in range(0, count, SINGLES):
        sums += _first_column(sqrt(_squares(x, y, z, batch, j)), weight, lane, batch, j)
    return total(sums)


@inlined
def _thin_plate_row(
    x: float, y: float, z: float, weight: float, lane: int, batch: Singles, count: int
) -> float:
    """Return one target's thin-plate sum, in two short loops as in double precision."""
    for j in range(0, count, SINGLES):
        squares = _squares(x, y, z, batch, j)
        whole, s = reduce_for_log(squares)
        store(batch, (_WORK + 2, j), squares)
        store(batch, (_WORK, j), whole)
        store(batch, (_WORK + 1, j), s)
    sums = full_singles(0.0)
    for j in range(0, count, SINGLES):
        s = load_singles(batch, (_WORK + 1, j))
        logarithm = load_singles(batch, (_WORK, j)) + s * short_log_series(s * s)
        sums += _first_column(
            load_singles(batch, (_WORK + 2, j)) * logarithm, weight, lane, batch, j
        )
    return total(sums)


@inlined
def _series_row(
    x: float, y: float, z: float, weight: float, lane: int, batch: Singles, count: int
) -> float:
    """Return one target's sum of a series in r.

    The odd and even terms form two short chains, which need not wait for the square root.
    """
    sums = full_singles(0.0)
    for j in range(0, count, SINGLES):
        squares = _squares(x, y, z, batch, j)
        odd, even = full_singles(batch[_SERIES, TERMS - 2]), full_singles(batch[_SERIES, TERMS - 1])
        for k in range(TERMS - 4, -1, -2):
            odd, even = odd * squares + batch[_SERIES, k], even * squares + batch[_SERIES, k + 1]
        sums += _first_column(odd * sqrt(squares) + even * squares, weight, lane, batch, j)
    return total(sums)


@inlined
def _later_column(
    row: int | np.int64, batch: Singles, count: int
) -> tuple[float, float, float, float]:
    """Return four targets' sums for a column after the first, and add their reactions.

    The reactions have a loop of their own, since one loop would run out of registers.
    """
    for_a, for_b, for_c, for_d = batch[_OWN, 0], batch[_OWN, 1], batch[_OWN, 2], batch[_OWN, 3]
    for j in range(0, count, SINGLES):
        a, b, c, d = _values_from(batch, j)
        earlier = load_singles(batch, (_REACTIONS + row, j))
        store(batch, (_REACTIONS + row, j), earlier + for_a * a + for_b * b + for_c * c + for_d * d)
    at_a = at_b = at_c = at_d = full_singles(0.0)
    for j in range(0, count, SINGLES):
        (a, b, c, d), weight = _values_from(batch, j), load_singles(batch, (_WEIGHTS + row, j))
        at_a, at_b = at_a + weight * a, at_b + weight * b
        at_c, at_d = at_c + weight * c, at_d + weight * d
    return total(at_a), total(at_b), total(at_c), total(at_d)


@inlined
def _values_from(batch: Singles, j: int) -> tuple[Vector, Vector, Vector, Vector]:
    a, b = load_singles(batch, (_VALUES, j)), load_singles(batch, (_VALUES + 1, j))
    return a, b, load_singles(batch, (_VALUES + 2, j)), load_singles(batch, (_VALUES + 3, j))


@inlined
def _squares(x: float, y: float, z: float, batch: Singles, j: int) -> Vector:
    step, across = x - load_singles(batch, (0, j)), y - load_singles(batch, (1, j))
    up = z - load_singles(batch, (2, j))
    return step * step + across * across + up * up


@inlined
def _first_column(value: Vector, weight: float, lane: int, batch: Singles, j: int) -> Vector:
    """Return the sources' terms at the target, and add the target's to their reactions."""
    if len(batch) > _REACTIONS + 1:
        store(batch, (_VALUES + lane, j), value)
    store(batch, (_REACTIONS, j), load_singles(batch, (_REACTIONS, j)) + weight * value)
    return value * load_singles(batch, (_WEIGHTS, j))


@inlined
def _offset(points: Floats, row: int | np.uint64, centre: Floats) -> tuple[float, float, float]:
    height = points[row, 2] - centre[2] if points.shape[1] == 3 else 0.0
    return points[row, 0] - centre[0], points[row, 1] - centre[1], height


@inlined
def _offsets_from(offsets: Floats, j: int) -> tuple[Vector, Vector, Vector]:
    return load_narrow(offsets, (0, j)), load_narrow(offsets, (1, j)), load_narrow(offsets, (2, j))


@inlined
def _with_weight(moments: _Moments, weight: float, x: float, y: float, z: float) -> _Moments:
    """Add one weighted point to the moments. This also works on vectors, lane by lane."""
    whole, in_x, in_y, in_z, second = moments
    second += weight * (x * x + y * y + z * z)
    return whole + weight, in_x + weight * x, in_y + weight * y, in_z + weight * z, second


@inlined
def _smooth_sum(
    constant: float, of_squares: float, moments: _Moments, x: float, y: float, z: float
) -> float:
    """Sum the weights times ``constant + of_squares * r^2`` at (x, y, z), from their moments."""
    whole, in_x, in_y, in_z, second = moments
    squares = whole * (x * x + y * y + z * z) - 2 * (in_x * x + in_y * y + in_z * z) + second
    return constant * whole + of_squares * squares
