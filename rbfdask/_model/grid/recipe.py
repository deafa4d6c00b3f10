"""Computing one chunk of a grid: its mask, its covariates and its layers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._io.covariates import Covariate
from rbfdask._model.grid.conditions import Condition, Patch
from rbfdask._model.grid.masking import conditions_of
from rbfdask._model.grid.nearness import within_reach
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.layers import Layers, evaluate_layers, in_precision
from rbfdask._model.overshoot import blank_beyond, supported_range
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.grid_layout import GridLayout


class Recipe(NamedTuple):
    """How to compute a chunk of (variables, ..., y, x) from its axes."""

    layers: Layers
    conditions: list[Condition]
    leading: tuple[int, ...]
    dtype: str
    covariates: tuple[Covariate, ...]
    # The least and the greatest value to keep, for each column.
    supported: Floats | None

    @classmethod
    def of(
        cls, surface: Surface, request: GridRequest, layout: GridLayout, runtime: Runtime | None
    ) -> "Recipe":
        leading = len(layout.variables), *layout.leading.values()
        conditions = conditions_of(request.mask, surface, runtime)
        supported = None
        if request.masks_unknown:
            conditions += within_reach(surface, runtime)
            supported = supported_range(surface.record)
        return cls(
            request.layers, conditions, leading, request.dtype, request.covariates, supported
        )

    def may_keep(self, surface: Surface, axes: Sequence[Floats]) -> bool:
        patch = Patch.of(axes, surface.record.frame)
        return all(each.may_hold(patch) for each in self.conditions)

    def chunk(self, surface: Surface, axes: Sequence[Floats]) -> Floats | None:
        """Compute the chunk, or return None if it is all masked."""
        shape, patch = tuple(map(len, axes)), Patch.of(axes, surface.record.frame)
        if not all(each.may_hold(patch) for each in self.conditions):
            return None
        mesh = np.meshgrid(*axes, indexing="ij", copy=False)[::-1]
        targets = np.stack(mesh, axis=-1).reshape(-1, len(axes))
        rows: Any = np.arange(len(targets)) if self.conditions else slice(None)
        for condition in self.conditions:
            if not len(rows := rows[condition.holds(surface, patch, targets[rows])]):
                return None
        block = np.full((math.prod(self.leading), len(targets)), np.nan, self.dtype)
        kept = targets[rows]
        if self.covariates:
            kept = np.column_stack([kept, *(each.at(kept) for each in self.covariates)])
        values = evaluate_layers(surface, kept, self.layers)
        if self.supported is not None:
            values = blank_beyond(values, self.supported)
        block[:, rows] = in_precision(values, self.dtype).T
        return block.reshape(*self.leading, *shape)
