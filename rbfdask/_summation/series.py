"""The compiled steps of the far field: points to moments, box to box, series to targets."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.compiler import compiled, compiled_sum
from rbfdask._geometry.boxes import Boxes
from rbfdask._summation import chebyshev

# Points are taken this many at a time, so that the inner loops are whole vectors.
_LANES = 32
# Pairs of boxes in one matrix product.
_PAIRS_AT_ONCE = 128


def box_moments(boxes: Boxes, sources: Floats, weights: Floats, length: int) -> Floats:
    """The moments of the sources in each box, (boxes, columns, length)."""
    moments = np.zeros((len(boxes.starts), weights.shape[1], length))
    if moments.size:
        _add_moments(*_layout(boxes, length), sources, weights, moments)
    return moments


def add_local_series(
    boxes: Boxes, series: Floats, targets: Floats, gradient: bool, out: Floats
) -> None:
    """Add each box's series, or its gradient, to ``out`` at the targets in that box."""
    layout = _layout(boxes, series.shape[2])
    for component in range(out.shape[2]):
        _add_series(*layout, targets, series, component if gradient else -1, out)


def translate(
    source: Floats,
    source_rows: Integers,
    target: Floats,
    target_rows: Integers,
    symmetry: Integers,
    dimension: int,
    first: Floats,
    second: Floats | None = None,
) -> None:
    """Add ``source[row] @ first @ second`` to ``target[row]``, each pair under its symmetry."""
    second = np.empty((0, 0)) if second is None else second
    tables = chebyshev.symmetries(dimension)
    rows = source_rows.astype(np.uint32, copy=False), target_rows.astype(np.uint32, copy=False)
    _translate(source, target, *rows, symmetry, *tables, first, second)


def _layout(boxes: Boxes, length: int) -> tuple[Integers, Integers, Integers, float, Integers]:
    dimension = boxes.cells.shape[1]
    # Missing axes have degree zero, so one loop serves one, two and three dimensions.
    degrees = np.zeros((length, 3), dtype=np.uint32)
    degrees[:, :dimension] = chebyshev.term_degrees(dimension)[:length]
    return boxes.cells, boxes.starts, boxes.stops, 2.0**boxes.level, degrees


@compiled
def _fill_tables(
    points: Floats,
    start: int,
    count: int,
    cell: Integers,
    divisions: float,
    derivative_axis: int,
    x: Floats,
    tables: Floats,
) -> None:
    """``tables[axis, k]`` becomes T_k at the points, or its derivative along one axis."""
    for axis in range(points.shape[1]):
        for i in range(count):
            x[i] = 2.0 * (points[start + i, axis] * divisions - cell[axis]) - 1.0
        x[count:] = 0.0
        # T_k' is k U_(k-1), and both kinds obey the same recurrence.
        differentiate = axis == derivative_axis
        for i in range(_LANES):
            tables[axis, 0, i] = 0.0 if differentiate else 1.0
            tables[axis, 1, i] = 2.0 * divisions if differentiate else x[i]
        for k in range(tables.shape[1] - 2):
            for i in range(_LANES):
                tables[axis, k + 2, i] = 2.0 * x[i] * tables[axis, k + 1, i] - tables[axis, k, i]
        if differentiate:
            for k in range(tables.shape[1]):
                for i in range(_LANES):
                    tables[axis, k, i] *= k


@compiled_sum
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
    tables = np.ones((3, np.int64(degrees.max()) + 1, _LANES))
    x, lane_weights = np.empty(_LANES), np.empty(_LANES)
    for box in range(len(starts)):
        for start in range(starts[box], stops[box], _LANES):
            count = min(_LANES, stops[box] - start)
            _fill_tables(sources, start, count, cells[box], divisions, np.int64(-1), x, tables)
            for column in range(weights.shape[1]):
                for i in range(_LANES):
                    lane_weights[i] = weights[start + i, column] if i < count else 0.0
                for term in range(len(degrees)):
                    a, b, c = degrees[term, 0], degrees[term, 1], degrees[term, 2]
                    total = 0.0
                    for i in range(len(lane_weights)):
                        total += lane_weights[i] * tables[0, a, i] * tables[1, b, i] * tables[2, c, i]
                    moments[box, column, term] += total


@compiled
def _add_series(
    cells: Integers,
    starts: Integers,
    stops: Integers,
    divisions: float,
    degrees: Integers,
    targets: Floats,
    series: Floats,
    derivative_axis: int,
    out: Floats,
) -> None:
    tables = np.ones((3, np.int64(degrees.max()) + 1, _LANES))
    x, totals = np.empty(_LANES), np.empty(_LANES)
    for box in range(len(starts)):
        for start in range(starts[box], stops[box], _LANES):
            count = min(_LANES, stops[box] - start)
            _fill_tables(targets, start, count, cells[box], divisions, derivative_axis, x, tables)
            for column in range(series.shape[1]):
                totals[:] = 0.0
                for term in range(len(degrees) - 1, -1, -1):
                    a, b, c = degrees[term, 0], degrees[term, 1], degrees[term, 2]
                    coefficient = series[box, column, term]
                    for i in range(len(totals)):
                        totals[i] += coefficient * tables[0, a, i] * tables[1, b, i] * tables[2, c, i]
                for i in range(count):
                    out[start + i, column, max(derivative_axis, 0)] += totals[i]


@compiled
def _translate(
    source: Floats,
    target: Floats,
    source_rows: Integers,
    target_rows: Integers,
    symmetry: Integers,
    terms: Integers,
    signs: Floats,
    first: Floats,
    second: Floats,
) -> None:
    columns = source.shape[1]
    gathered = np.empty((min(_PAIRS_AT_ONCE, len(symmetry)) * columns, len(first)))
    for start in range(0, len(symmetry), _PAIRS_AT_ONCE):
        count = min(_PAIRS_AT_ONCE, len(symmetry) - start)
        for pair in range(count):
            box, kind = source_rows[start + pair], symmetry[start + pair]
            for column in range(columns):
                row = pair * columns + column
                for term in range(len(first)):
                    gathered[row, term] = signs[kind, term] * source[box, column, terms[kind, term]]
        product = np.dot(gathered[: count * columns], first)
        if second.size:
            product = np.dot(product, second)
        for pair in range(count):
            box, kind = target_rows[start + pair], symmetry[start + pair]
            for column in range(columns):
                row = pair * columns + column
                for term in range(product.shape[1]):
                    target[box, column, terms[kind, term]] += signs[kind, term] * product[row, term]
