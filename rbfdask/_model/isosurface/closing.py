"""Closing a mesh where it meets the edge of its grid or a mask.

The grid gains a rim of nodes. Those and the masked ones count as far on the other side of every
level, so the marching puts a cap right at the last nodes that are kept.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._model.grid.conditions import Condition, Patch, are_kept
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.surface import Surface

# The values that a closed mesh has inside it.
Side = Literal["above", "below"]

# What a node outside counts as. It is finite, so that it can be interpolated.
OUTSIDE = {"above": -1e100, "below": 1e100}


def with_rim(grid: Grid) -> Grid:
    bounds = [(x[0] - step, x[-1] + step) for x, step in zip(grid.axes, grid.spacing, strict=True)]
    return Grid(bounds, shape=np.add(grid.shape, 2).tolist())


class WithinGrid(NamedTuple):
    """The condition that keeps a grid's own nodes, and not its rim."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, grid: Grid) -> "WithinGrid":
        ends, slack = np.array([x[[0, -1]] for x in grid.axes]), np.array(grid.spacing) / 2
        return cls(ends[:, 0] - slack, ends[:, 1] + slack)

    def may_hold(self, patch: Patch) -> bool:
        return True

    def holds(self, surface: Surface, patch: Patch, targets: Floats) -> Booleans:
        return np.all((targets > self.low) & (targets < self.high), axis=1)


def closed_off(
    evaluate: Callable[[Floats], Floats],
    surface: Surface,
    conditions: Sequence[Condition],
    side: Side | None,
    places: Floats,
) -> Floats:
    """Evaluate the places or, to close a ``side``, only those that are kept."""
    if side is None:
        return evaluate(places)
    values, is_kept = np.full(len(places), OUTSIDE[side]), are_kept(conditions, surface, places)
    if is_kept.any():
        values[is_kept] = evaluate(places[is_kept])
    return values


def is_outside(values: Floats) -> Booleans:
    return np.abs(values) == OUTSIDE["below"]
