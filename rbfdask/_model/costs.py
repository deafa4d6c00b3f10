"""The cost of an evaluation. ``benchmarks/plans.py`` compares plans with real runs."""

import math
from collections.abc import Sequence

from rbfdask._geometry.centres import CENTRES_AT_ONCE
from rbfdask._local.power import MOST_EXACT_POINTS
from rbfdask._model.layers import quantities_of, with_layer_names
from rbfdask._model.surface import GRADIENT, HESSIAN, POWER
from rbfdask._runtime.planning import OPERATORS_SECONDS, PAIR_SECONDS, Cost
from rbfdask._runtime.sharing import TARGETS_PER_TILE

# A thread's seconds for one target's value, by dimension. A derivative takes so many times as long.
_TARGET_SECONDS, _DERIVATIVE_FACTOR = {1: 0.3e-6, 2: 0.55e-6, 3: 5e-6}, 1.6
# For the power function on a line or a plane, and in space: the seconds for a target and for a
# stencil, and the most stencils for each point. If it is exact, those for each pair of points.
_POWER_SECONDS = (2e-6, 12e-6, 0.5), (12e-6, 150e-6, 4.0)
_EXACT_POWER_SECONDS = 6e-11
# For one draw of the error: its seconds at a place, and those of its solve for each point.
_DRAW_SECONDS, _DRAW_SOLVE_SECONDS = 0.5e-6, 4e-6
# The seconds for the error of a cell's mean, and for packing and writing a byte.
CELL_ERROR_SECONDS, BYTE_SECONDS = 0.5e-3, 12e-9
# A chunk of a grid is evaluated for so many draws at once.
DRAWS_PER_TILE = 32


def evaluation_cost(
    targets: int,
    tiles: int,
    points: int,
    dimension: int,
    columns: int,
    layers: Sequence[str],
    passes: int = 1,
    realisations: int = 0,
) -> Cost:
    quantities = quantities_of(layers)
    sums = 1 + dimension * (GRADIENT in quantities) + dimension**2 * (HESSIAN in quantities)
    each = min(_TARGET_SECONDS.get(dimension, math.inf), 2 * PAIR_SECONDS * points)
    has_operators = dimension == 3 and targets * points * PAIR_SECONDS > OPERATORS_SECONDS
    each *= (1 + _DERIVATIVE_FACTOR * (sums - 1)) * (2 + columns) / 3
    seconds = each * (targets + (3 + passes) * points)
    if POWER in quantities:
        seconds += _power_seconds(targets, points, dimension)
    at_once = min(targets, TARGETS_PER_TILE) + min(points, CENTRES_AT_ONCE)
    working = at_once * (60 * dimension + 30 * columns * sums)
    outputs = columns * len(with_layer_names([""], layers, dimension))
    draws = realisations * columns
    seconds += draws * (_DRAW_SECONDS * (targets + points) + _DRAW_SOLVE_SECONDS * points)
    working += min(draws, DRAWS_PER_TILE) * 40 * min(targets, TARGETS_PER_TILE)
    written = 8.0 * outputs * targets * max(realisations, 1)
    return Cost(tiles, 0.0, working, written, seconds, alone=OPERATORS_SECONDS * has_operators)


def _power_seconds(targets: int, points: int, dimension: int) -> float:
    each, for_a_stencil, per_point = _POWER_SECONDS[dimension > 2]
    if points <= MOST_EXACT_POINTS:
        return targets * (_POWER_SECONDS[0][0] + _EXACT_POWER_SECONDS * points**2)
    return each * targets + for_a_stencil * min(targets, per_point * points)
