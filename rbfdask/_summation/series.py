"""The far field's two ends: from sources to moments, and from series to targets.

Terms are taken in *rows*, which differ only in their degree along the last axis.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, run_edges
from rbfdask._base.compiler import compiled, inlined
from rbfdask._base.simd import (
    NARROW,
    WIDE,
    aligned_zeros,
    fold,
    full_narrow,
    full_wide,
    load_narrow,
    load_wide,
    store,
    total,
)
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._summation import chebyshev

# Neighbours' weights nearly cancel. A lane's own sum does not, and so would round more as it grew.
_SUMMED_IN_LANES = 4 * WIDE


class _Rows(NamedTuple):
    """Row r is the ``terms`` from ``edges[r]`` to ``edges[r + 1]``."""

    terms: Integers
    edges: Integers
    # Its degrees along the first two axes; zero for an axis that is the last, or is not there.
    degrees: Integers
    order: int


def box_moments(boxes: Boxes, sources: Floats, weights: Floats, length: int) -> Floats:
    """The moments of the sources in each box, (boxes, columns, length)."""
    moments = np.zeros((len(boxes.starts), weights.shape[1], length))
    if moments.size:
        _find_moments(
            *_layout(boxes), *_rows_of(sources.shape[1], length), sources, weights, moments
        )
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
        _add_series(
            *_layout(boxes),
            *_rows_of(dimension, length),
            targets,
            derived.reshape(series.shape),
            component,
            out,
        )


def _layout(boxes: Boxes) -> tuple[Integers, Integers, Integers, float]:
    return boxes.cells, boxes.starts, boxes.stops, 2.0**boxes.level


@lru_cache(maxsize=256)
def _rows_of(dimension: int, length: int) -> _Rows:
    degrees = chebyshev.term_degrees(dimension)[:length]
    terms = np.lexsort(degrees.T[::-1])
    edges = run_edges(np.cumsum(degrees[terms, -1] == 0))
    leading = np.pad(degrees[terms[edges[:-1]], :-1], [(0, 0), (0, 3 - dimension)])
    return _Rows(terms.astype(np.uint64), edges, leading, int(degrees.max()) + 1)


@inlined
def _fill_tables(
    points: Floats,
    start: int,
    count: int,
    cells: Integers,
    box: int,
    divisions: float,
    tables: Floats,
) -> None:
    """For each axis and degree, T_k at the points."""
    for axis in range(points.shape[1]):
        for i in range(count):
            tables[axis, 0, i] = points[np.uint64(start + i), axis]
        for i in range(count, WIDE):
            tables[axis, 0, i] = points[np.uint64(start), axis]
        x = (load_wide(tables, (axis, 0, 0)) * divisions - cells[box, axis]) * 2.0 - 1.0
        current, following = full_wide(1.0), x
        for k in range(tables.shape[1]):
            store(tables, (axis, k, 0), current)
            current, following = following, (x + x) * following - current


@compiled
def _find_moments(
    cells: Integers,
    starts: Integers,
    stops: Integers,
    divisions: float,
    terms: Integers,
    edges: Integers,
    degrees: Integers,
    order: int,
    sources: Floats,
    weights: Floats,
    moments: Floats,
) -> None:
    dimension, columns, length = sources.shape[1], weights.shape[1], len(terms)
    tables = aligned_zeros(dimension * order, WIDE).reshape(dimension, order, WIDE)
    lanes, sums = np.empty(WIDE), aligned_zeros(columns * length, NARROW)
    for box in range(len(starts)):
        for start in range(starts[box], stops[box], WIDE):
            count = min(WIDE, stops[box] - start)
            _fill_tables(sources, start, count, cells, box, divisions, tables)
            for column in range(columns):
                store(lanes, 0, full_wide(0.0))
                for i in range(count):
                    lanes[i] = weights[np.uint64(start + i), column]
                for row in range(len(degrees)):
                    factor = load_wide(lanes, 0) * load_wide(tables, (0, degrees[row, 0], 0))
                    if dimension > 2:
                        factor *= load_wide(tables, (1, degrees[row, 1], 0))
                    first = column * length + edges[row]
                    for k in range(edges[row + 1] - edges[row]):
                        last = load_wide(tables, (dimension - 1, k, 0))
                        store(
                            sums,
                            (first + k, 0),
                            fold(factor * last, load_narrow(sums, (first + k, 0))),
                        )
            if (start + WIDE - starts[box]) % _SUMMED_IN_LANES and start + WIDE < stops[box]:
                continue
            for column in range(columns):
                for i in range(length):
                    place = column * length + i, 0
                    moments[box, column, terms[i]] += total(load_narrow(sums, place))
                    store(sums, place, full_narrow(0.0))


@compiled
def _add_series(
    cells: Integers,
    starts: Integers,
    stops: Integers,
    divisions: float,
    terms: Integers,
    edges: Integers,
    degrees: Integers,
    order: int,
    targets: Floats,
    series: Floats,
    component: int,
    out: Floats,
) -> None:
    dimension, lanes = targets.shape[1], np.empty(WIDE)
    tables = aligned_zeros(dimension * order, WIDE).reshape(dimension, order, WIDE)
    for box in range(len(starts)):
        for start in range(starts[box], stops[box], WIDE):
            count = min(WIDE, stops[box] - start)
            _fill_tables(targets, start, count, cells, box, divisions, tables)
            for column in range(series.shape[1]):
                # The smallest terms come first, which rounds least.
                sums = full_wide(0.0)
                for row in range(len(degrees) - 1, -1, -1):
                    first, along = edges[row], full_wide(0.0)
                    for k in range(edges[row + 1] - first - 1, -1, -1):
                        coefficient = series[box, column, terms[np.uint64(first + k)]]
                        along += coefficient * load_wide(tables, (dimension - 1, k, 0))
                    if dimension > 2:
                        along *= load_wide(tables, (1, degrees[row, 1], 0))
                    sums += along * load_wide(tables, (0, degrees[row, 0], 0))
                store(lanes, 0, sums)
                for i in range(count):
                    out[np.uint64(start + i), column, component] += lanes[i]
