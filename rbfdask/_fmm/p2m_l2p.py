"""P2M and L2P: from sources to multipoles, and from local expansions to targets.

Terms are taken in *rows*, which differ only in their degree along the last axis. That axis is a
matrix product, for all the rows and value columns at once.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fmm import chebyshev
from rbfdask._geometry.boxes import Boxes
from rbfdask._geometry.derivatives import derivative_axes
from rbfdask._jit.compiler import compiled, inlined
from rbfdask._jit.simd import NARROW, Vector, aligned_zeros, full_narrow, load_narrow, padded, store

# These keep the work within the cache.
_POINTS_AT_ONCE, _COLUMNS_AT_ONCE = 64, 16


class _Rows(NamedTuple):
    # Each row's degrees along the first two axes. The last axis and missing axes get zero.
    degrees: Integers
    # Each term's position in a table of the rows by the degrees along the last axis.
    places: Integers
    order: int


def p2m(
    boxes: Boxes,
    sources: Floats,
    weights: Floats,
    length: int,
    has_dipoles: bool = False,
    corner: float = 0.0,
) -> Floats:
    """Return the multipoles of the sources in each box, as (boxes, columns, length).

    A charge and a dipole's components together make one column.
    """
    if has_dipoles:
        apart, dimension = p2m(boxes, sources, weights, length, corner=corner), sources.shape[1]
        for axis in range(dimension if length else 0):
            derivative = chebyshev.derivative_matrix(dimension, length, axis)
            apart[:, 0] += apart[:, 1 + axis] @ derivative.T * 2.0 ** (boxes.level + 1)
        return apart[:, :1].copy()
    multipoles = np.zeros((len(boxes.starts), weights.shape[1], length))
    if multipoles.size and (boxes.stops > boxes.starts).any():
        rows = _rows_of(sources.shape[1], length)
        for first in range(0, weights.shape[1], _COLUMNS_AT_ONCE):
            _p2m(*_layout(boxes, corner), *rows, sources, weights, first, multipoles)
    return multipoles


def l2p(
    boxes: Boxes,
    local_expansions: Floats,
    targets: Floats,
    order: int,
    out: Floats,
    corner: float = 0.0,
) -> None:
    """Add the derivatives of this order of each box's expansion to ``out`` at the targets in it."""
    dimension, length = targets.shape[1], local_expansions.shape[2]
    for component, axes in enumerate(derivative_axes(dimension, order)):
        derived = local_expansions.reshape(-1, length)
        for axis in axes:
            derived = derived @ chebyshev.derivative_matrix(dimension, length, axis)
            derived *= 2.0 ** (boxes.level + 1)
        by_box, rows = derived.reshape(local_expansions.shape), _rows_of(dimension, length)
        for first in range(0, local_expansions.shape[1], _COLUMNS_AT_ONCE):
            _l2p(*_layout(boxes, corner), *rows, targets, by_box, first, component, out)


def _layout(boxes: Boxes, corner: float) -> tuple[Floats, Integers, Integers, float]:
    """Return the boxes as arrays, with cells counted from the origin and not the ``corner``."""
    divisions = 2.0**boxes.level
    return boxes.cells.astype(np.float64) + corner * divisions, boxes.starts, boxes.stops, divisions


@lru_cache(maxsize=256)
def _rows_of(dimension: int, length: int) -> _Rows:
    degrees = chebyshev.term_degrees(dimension)[:length]
    leading = np.pad(degrees[:, :-1], [(0, 0), (0, 3 - dimension)])
    rows, row_of_term = np.unique(leading, axis=0, return_inverse=True)
    order = int(degrees.max()) + 1
    # The highest degrees come first, since a sum that starts with its smallest terms rounds least.
    places = row_of_term * order + order - 1 - degrees[:, -1]
    return _Rows(rows.astype(np.uint64), places.astype(np.uint64), order)


@inlined
def _fill_tables(
    points: Floats,
    start: int,
    count: int,
    cells: Floats,
    box: int,
    divisions: float,
    tables: Floats,
    last: Floats,
) -> None:
    """Tabulate T_k at the points, for each axis and degree.

    ``last`` gets a copy of the last axis's table, with the highest degree first.
    """
    dimension, order, width = points.shape[1], tables.shape[1], last.shape[1]
    for axis in range(dimension):
        for i in range(width):
            tables[axis, 0, i] = points[np.uint64(start + min(i, count - 1)), axis]
        for i in range(0, width, NARROW):
            x = (load_narrow(tables, (axis, 0, i)) * divisions - cells[box, axis]) * 2.0 - 1.0
            current, following = full_narrow(1.0), x
            for k in range(order):
                store(tables, (axis, k, i), current)
                if axis == dimension - 1:
                    store(last, (order - 1 - k, i), current)
                current, following = following, (x + x) * following - current


@inlined
def _leading(tables: Floats, degrees: Integers, row: int, i: int) -> Vector:
    """Return the factor that a row's terms have in common, at the points from i on."""
    common = load_narrow(tables, (0, degrees[row, 0], i))
    return common * load_narrow(tables, (1, degrees[row, 1], i)) if len(tables) > 2 else common


@compiled
def _p2m(
    cells: Floats,
    starts: Integers,
    stops: Integers,
    divisions: float,
    degrees: Integers,
    places: Integers,
    order: int,
    sources: Floats,
    weights: Floats,
    first_column: int,
    multipoles: Floats,
) -> None:
    dimension, rows = sources.shape[1], len(degrees)
    columns = min(weights.shape[1] - first_column, _COLUMNS_AT_ONCE)
    tables = aligned_zeros(dimension * order, _POINTS_AT_ONCE).reshape(dimension, order, -1)
    last_space = aligned_zeros(1, order * _POINTS_AT_ONCE)[0]
    factor_space = aligned_zeros(1, columns * rows * _POINTS_AT_ONCE)[0]
    lanes, by_point = np.empty(_POINTS_AT_ONCE), aligned_zeros(_POINTS_AT_ONCE, order)
    sums = aligned_zeros(columns * rows, order)
    by_column = sums.reshape(columns, -1)
    for box in range(len(starts)):
        for start in range(starts[box], stops[box], _POINTS_AT_ONCE):
            count = min(_POINTS_AT_ONCE, stops[box] - start)
            width = padded(count, NARROW)
            last = last_space[: order * width].reshape(order, width)
            factors = factor_space[: columns * rows * width].reshape(columns * rows, width)
            _fill_tables(sources, start, count, cells, box, divisions, tables, last)
            for i in range(width):
                for k in range(order):
                    by_point[i, k] = last[k, i]
            for column in range(columns):
                own = np.uint64(first_column + column)
                store(lanes, width - NARROW, full_narrow(0.0))
                for i in range(count):
                    lanes[i] = weights[np.uint64(start + i), own]
                for i in range(0, width, NARROW):
                    weight = load_narrow(lanes, i)
                    for row in range(rows):
                        store(
                            factors,
                            (column * rows + row, i),
                            weight * _leading(tables, degrees, row, i),
                        )
            np.dot(factors, by_point[:width], sums)
            for column in range(columns):
                own = np.uint64(first_column + column)
                for term in range(len(places)):
                    multipoles[box, own, term] += by_column[column, places[term]]


@compiled
def _l2p(
    cells: Floats,
    starts: Integers,
    stops: Integers,
    divisions: float,
    degrees: Integers,
    places: Integers,
    order: int,
    targets: Floats,
    local_expansions: Floats,
    first_column: int,
    component: int,
    out: Floats,
) -> None:
    dimension, rows = targets.shape[1], len(degrees)
    columns = min(local_expansions.shape[1] - first_column, _COLUMNS_AT_ONCE)
    tables = aligned_zeros(dimension * order, _POINTS_AT_ONCE).reshape(dimension, order, -1)
    last_space = aligned_zeros(1, order * _POINTS_AT_ONCE)[0]
    along_space = aligned_zeros(1, columns * rows * _POINTS_AT_ONCE)[0]
    lanes, coefficients = np.empty(_POINTS_AT_ONCE), aligned_zeros(columns * rows, order)
    by_column = coefficients.reshape(columns, -1)
    for box in range(len(starts)):
        for column in range(columns):
            own = np.uint64(first_column + column)
            for term in range(len(places)):
                by_column[column, places[term]] = local_expansions[box, own, term]
        for start in range(starts[box], stops[box], _POINTS_AT_ONCE):
            count = min(_POINTS_AT_ONCE, stops[box] - start)
            width = padded(count, NARROW)
            last = last_space[: order * width].reshape(order, width)
            along = along_space[: columns * rows * width].reshape(columns * rows, width)
            _fill_tables(targets, start, count, cells, box, divisions, tables, last)
            np.dot(coefficients, last, along)
            for column in range(columns):
                for i in range(0, width, NARROW):
                    sums = full_narrow(0.0)
                    for row in range(rows - 1, -1, -1):
                        sums += load_narrow(along, (column * rows + row, i)) * _leading(
                            tables, degrees, row, i
                        )
                    store(lanes, i, sums)
                own = np.uint64(first_column + column)
                for i in range(count):
                    out[np.uint64(start + i), own, component] += lanes[i]
