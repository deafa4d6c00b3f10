"""The cost of an evaluation. ``benchmarks/scaling.py plans`` compares plans with real runs."""

from collections.abc import Sequence

from rbfdask._geometry.centres import CENTRES_AT_ONCE
from rbfdask._model.layers import quantities_of, with_layer_names
from rbfdask._model.surface import GRADIENT, HESSIAN, POWER
from rbfdask._runtime.planning import PAIR_SECONDS, Cost
from rbfdask._runtime.sharing import TARGETS_PER_TILE

# A thread's seconds for one target: for its value, by dimension, and for its power function.
_TARGET_SECONDS = {1: 0.3e-6, 2: 0.5e-6, 3: 3e-6}
_POWER_SECONDS = 10e-6
# For one draw of the error: its seconds at a place, and those of its solve for each point.
_DRAW_SECONDS, _DRAW_SOLVE_SECONDS = 0.3e-6, 4e-6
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
    each = _TARGET_SECONDS.get(dimension, PAIR_SECONDS * points) * sums * (2 + columns) / 3
    seconds = each * (targets + (3 + passes) * points) + _POWER_SECONDS * targets * (
        POWER in quantities
    )
    at_once = min(targets, TARGETS_PER_TILE) + min(points, CENTRES_AT_ONCE)
    working = at_once * (60 * dimension + 30 * columns * sums)
    outputs = columns * len(with_layer_names([""], layers, dimension))
    draws = realisations * columns
    seconds += draws * (_DRAW_SECONDS * (targets + points) + _DRAW_SOLVE_SECONDS * points)
    working += min(draws, DRAWS_PER_TILE) * 40 * min(targets, TARGETS_PER_TILE)
    return Cost(tiles, 0.0, working, 8.0 * outputs * targets * max(realisations, 1), seconds)
