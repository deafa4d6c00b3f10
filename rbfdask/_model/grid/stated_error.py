"""The error that a map states: the model's calibrated variance, averaged over the map's nodes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.transforms import Classes
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.quantities import Quantities
from rbfdask._model.surface import POWER, Surface
from rbfdask._runtime.runtime import Runtime

# The variance is averaged over up to so many nodes, which are drawn until a quarter are found.
_NODES = 2000
_MOST_DRAWN = 2_000_000


def with_stated_error(
    runtime: Runtime, surface: Surface, recipe: Recipe, axes: Sequence[Floats]
) -> Surface:
    """Put the error at a grid's kept nodes in the report. ``axes`` are in the order (..., y, x)."""
    record = surface.record
    if record.validation is None or isinstance(record.transform, Classes):
        return surface
    if not len(nodes := _some_nodes(surface, recipe, axes)):
        return surface
    surface.prepared([POWER], runtime)
    squares = np.square(Quantities(surface, nodes).expected_error)
    if not len(squares := squares[np.isfinite(squares).all(axis=1)]):
        return surface
    errors = np.sqrt(squares.mean(axis=0))
    if not record.transform:
        errors *= record.validation.get("calibration", 1.0)
    report = replace(record.report, validated_error=errors.reshape(record.given_shape).tolist())
    return Surface(replace(record, report=report), surface.centres)


def _some_nodes(surface: Surface, recipe: Recipe, axes: Sequence[Floats]) -> Floats:
    """Draw from the nodes that the mask keeps, with any covariates."""
    shape, count = tuple(map(len, axes)), 2 * _NODES
    while True:
        total = math.prod(shape)
        drawn = np.random.default_rng(0).choice(total, min(count, total), replace=False)
        along = (
            own[index] for own, index in zip(axes, np.unravel_index(drawn, shape), strict=True)
        )
        nodes = recipe.kept_among(surface, axes, np.column_stack([*along][::-1]))
        if 4 * len(nodes) >= _NODES or count >= min(total, _MOST_DRAWN):
            return nodes[:_NODES]
        count *= 8
