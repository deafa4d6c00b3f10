"""The error that a map states: the model's calibrated variance, averaged over the map's nodes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.events import Stage
from rbfdask._base.transforms import Classes
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.quantities import Quantities
from rbfdask._model.surface import POWER, Surface
from rbfdask._runtime.runtime import Handle, Runtime

# The variance is averaged over about so many nodes, which are drawn until half are found.
_NODES = 2000
_MOST_DRAWN = 2_000_000
# The nodes of a larger model are shared among tasks, each of which reads about so many centres.
_CENTRES_PER_TASK = 1 << 17


def with_stated_error(
    runtime: Runtime, surface: Surface, recipe: Recipe, axes: Sequence[Floats]
) -> Surface:
    """Put the error at a grid's kept nodes in the report. ``axes`` are in the order (..., y, x)."""
    record = surface.record
    if record.validation is None or isinstance(record.transform, Classes):
        return surface
    shared = surface.share(runtime, [POWER])
    squares = np.square(_errors_at_some_nodes(runtime, shared, recipe, axes, surface.centres.count))
    if not len(squares := squares[np.isfinite(squares).all(axis=1)]):
        return surface
    errors = np.sqrt(squares.mean(axis=0))
    if not record.transform:
        errors *= record.validation.get("calibration", 1.0)
    report = replace(record.report, validated_error=errors.reshape(record.given_shape).tolist())
    return Surface(replace(record, report=report), surface.centres)


def _errors_at_some_nodes(
    runtime: Runtime, surface: Handle, recipe: Recipe, axes: Sequence[Floats], centres: int
) -> Floats:
    """Draw from the nodes that the mask keeps, and return the error at each."""
    shape, count = np.array([*map(len, axes)]), _NODES
    total, shared = math.prod(shape.tolist()), (surface, runtime.put(recipe), runtime.put(axes))
    while True:
        drawn = np.random.default_rng(0).choice(total, min(count, total), replace=False)
        indices = np.column_stack(np.unravel_index(drawn, tuple(shape)))
        order = sort_along_curve(indices / shape.max())[0]
        parts = np.array_split(indices[order], min(-(-centres // _CENTRES_PER_TASK), len(order)))
        errors = np.vstack(runtime.map_chunks(Stage.STATING, _errors_at, parts, *shared))
        if 2 * len(errors) >= _NODES or count >= min(total, _MOST_DRAWN):
            return errors
        count *= min(_NODES // max(len(errors), 1), 16)


def _errors_at(
    surface: Surface, recipe: Recipe, axes: Sequence[Floats], indices: Integers
) -> Floats:
    nodes = np.column_stack([own[index] for own, index in zip(axes, indices.T, strict=True)][::-1])
    return Quantities(surface, recipe.kept_among(surface, axes, nodes)).expected_error
