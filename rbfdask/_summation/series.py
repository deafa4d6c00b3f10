"""The compiled steps of the far field: points to moments, box to box, series to targets."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.compiler import compiled, inlined
from rbfdask._base.simd import (
    NARROW,
    WIDE,
    Vector,
    aligned_zeros,
    full_wide,
    load_narrow,
    load_wide,
    store,
    total,
)
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._summation import chebyshev

_ROWS_PER_AXIS = max(chebyshev.HIGHEST_DEGREE.values()) + 1
# Pairs of boxes in one matrix product.
_PAIRS_AT_ONCE = 128


def box_moments(boxes: Boxes, sources: Floats, weights: Floats, length: int) -> Floats:
    """The moments of the sources in each box, (boxes, columns, length)."""
    moments = np.zeros((len(boxes.starts), weights.shape[1], length))
    if moments.size:
        _add_moments(*_layout(boxes, length), sources, weights, moments)
    return moments


def add_local_series(
    boxes: Boxes, series: Floats, targets: Floats, order: int, out: Floats
) -> None:
    """Add the derivatives of this order of each box's series to ``out`` at the targets in it."""
    dimension, length = targets.shape[1], series.shape[2]
    for component, axes in enumerate(derivative_axes(dimension, order)):
        derived = series.reshape(-1, length)
        for axis in axes:
            derived = derived @ chebyshev.derivative_matrix(dimension, length, axis)
            derived *= 2.0 ** (boxes.level + 1)
        _add_series(*_layout(boxes, length), targets, derived.reshape(series.shape), component, out)


def translate(
    source: Floats,
    source_rows: Integers,
    target: Floats,
    target_rows: Integers,
    reflections: Integers,
    dimension: int,
    first: Floats,
    second: Floats | None = None,
) -> None:
    """Add ``source[row] @ first @ second`` to ``target[row]``, each pair reflected as given."""
    second = np.empty((0, 0)) if second is None else second
    rows = source_rows.astype(np.uint32, copy=False), target_rows.astype(np.uint32, copy=False)
    _translate(
        source, target, *rows, reflections, chebyshev.reflection_signs(dimension), first, second
    )


def _layout(boxes: Boxes, length: int) -> tuple[Integers, Integers, Integers, float, Integers]:
    degrees = chebyshev.term_degrees(boxes.cells.shape[1])[:length]
    return boxes.cells, boxes.starts, boxes.stops, 2.0**boxes.level, degrees


@inlined
def _fill_tables(
    points: Floats,
    start: int,
    count: int,
    cell: Integers,
    divisions: float,
    tables: Floats,
) -> None:
    """A row for each axis and degree: T_k at the points."""
    for axis in range(points.shape[1]):
        first = axis * _ROWS_PER_AXIS
        for i in range(WIDE):
            inside = points[start + min(i, count - 1), axis] * divisions - cell[axis]
            tables[first, i] = 2.0 * inside - 1.0
        x = load_wide(tables, (first, 0))
        current, following = full_wide(1.0), x
        for k in range(len(tables) - (points.shape[1] - 1) * _ROWS_PER_AXIS):
            store(tables, (first + k, 0), current)
            current, following = following, (x + x) * following - current


@compiled
def _new_tables(degrees: Integers) -> Floats:
    return aligned_zeros((degrees.shape[1] - 1) * _ROWS_PER_AXIS + degrees.max() + 1, WIDE)


@inlined
def _times_term(value: Vector, tables: Floats, degrees: Integers, term: int) -> Vector:
    value *= load_wide(tables, (degrees[term, 0], 0))
    if degrees.shape[1] > 1:
        value *= load_wide(tables, (_ROWS_PER_AXIS + degrees[term, 1], 0))
    if degrees.shape[1] > 2:
        value *= load_wide(tables, (2 * _ROWS_PER_AXIS + degrees[term, 2], 0))
    return value


@compiled
def _add_moments(
    cells: Integers,
    starts: Integers,
    stops: Integers,
    divisions: float,
    degrees: Integers,
    sources: Floats,
    weights: Floats,
    moments: Floats,
) -> None:
    tables, lanes = _new_tables(degrees), np.empty(WIDE)
    for box in range(len(starts)):
        for start in range(starts[box], stops[box], WIDE):
            count = min(WIDE, stops[box] - start)
            _fill_tables(sources, start, count, cells[box], divisions, tables)
            for column in range(weights.shape[1]):
                for i in range(WIDE):
                    lanes[i] = weights[start + i, column] if i < count else 0.0
                weight = load_wide(lanes, 0)
                for term in range(len(degrees)):
                    moments[box, column, term] += total(_times_term(weight, tables, degrees, term))


@compiled
def _add_series(
    cells: Integers,
    starts: Integers,
    stops: Integers,
    divisions: float,
    degrees: Integers,
    targets: Floats,
    series: Floats,
    component: int,
    out: Floats,
) -> None:
    tables, lanes = _new_tables(degrees), np.empty(WIDE)
    for box in range(len(starts)):
        for start in range(starts[box], stops[box], WIDE):
            count = min(WIDE, stops[box] - start)
            _fill_tables(targets, start, count, cells[box], divisions, tables)
            for column in range(series.shape[1]):
                sums = full_wide(0.0)
                for term in range(len(degrees) - 1, -1, -1):
                    sums += _times_term(full_wide(series[box, column, term]), tables, degrees, term)
                store(lanes, 0, sums)
                for i in range(count):
                    out[start + i, column, component] += lanes[i]


@compiled
def _translate(
    source: Floats,
    target: Floats,
    source_rows: Integers,
    target_rows: Integers,
    reflections: Integers,
    signs: Floats,
    first: Floats,
    second: Floats,
) -> None:
    columns = source.shape[1]
    gathered = np.empty((min(_PAIRS_AT_ONCE, len(reflections)) * columns, len(first)))
    for start in range(0, len(reflections), _PAIRS_AT_ONCE):
        rows = min(_PAIRS_AT_ONCE, len(reflections) - start) * columns
        for row in range(rows):
            pair, column = start + row // columns, row % columns
            moments = source[source_rows[pair], column]
            _multiply(moments, signs[reflections[pair]], len(first), False, gathered[row])
        product = np.dot(gathered[:rows], first)
        if second.size:
            product = np.dot(product, second)
        for row in range(rows):
            pair, column = start + row // columns, row % columns
            series = target[target_rows[pair], column]
            _multiply(product[row], signs[reflections[pair]], product.shape[1], True, series)


@inlined
def _multiply(left: Floats, right: Floats, count: int, accumulate: bool, out: Floats) -> None:
    whole = count - count % NARROW
    for i in range(0, whole, NARROW):
        product = load_narrow(left, i) * load_narrow(right, i)
        store(out, i, load_narrow(out, i) + product if accumulate else product)
    for i in range(whole, count):
        out[i] = left[i] * right[i] + (out[i] if accumulate else 0.0)
