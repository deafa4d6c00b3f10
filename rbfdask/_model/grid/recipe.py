"""Computing one chunk of a grid: its mask, its covariates and its layers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.threads import in_parts
from rbfdask._geometry.frame import bounding_box
from rbfdask._io.arrays import finite_rows
from rbfdask._io.covariates import Covariate
from rbfdask._model.cells import CellMeans, Cells
from rbfdask._model.grid.conditions import Condition, Patch
from rbfdask._model.grid.masking import conditions_of
from rbfdask._model.grid.nearness import within_survey
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.layers import Layers, evaluate_layers, in_precision, layers_of
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._runtime.sharing import TARGETS_PER_TILE

_TARGETS_FOR_A_THREAD = 1 << 14


class Recipe(NamedTuple):
    """How to compute a chunk of (variables, ..., y, x) from its axes."""

    layers: Layers
    conditions: list[Condition]
    leading: tuple[int, ...]
    dtype: str
    covariates: tuple[Covariate, ...]
    # For a curvilinear grid, whose axes only count its nodes: (rows, columns, 2).
    places: Floats | None
    # If the cells' means are wanted.
    cells: Cells | None

    @classmethod
    def of(
        cls,
        surface: Surface,
        request: GridRequest,
        leading: tuple[int, ...],
        runtime: Runtime | None,
    ) -> "Recipe":
        conditions = conditions_of(request.mask, surface, runtime)
        if request.masks_beyond_survey:
            conditions += within_survey(
                surface, runtime, None if request.curvilinear else request.grid
            )
        return cls(
            layers=request.all_layers,
            conditions=conditions,
            leading=leading,
            dtype=request.dtype,
            covariates=request.covariates,
            places=request.curvilinear.places if request.curvilinear else None,
            cells=Cells.of(surface, request.grid.spacing) if request.cell_means else None,
        )

    def may_keep(self, surface: Surface, axes: Sequence[Floats]) -> bool:
        return self._patch(surface, axes) is not None

    def chunk(self, surface: Surface, axes: Sequence[Floats]) -> Floats | None:
        """Compute the chunk, or return None if it is all masked.

        Any realisations that the surface has are along an axis before the grid's own.
        """
        if (patch := self._patch(surface, axes)) is None:
            return None
        shape, targets = tuple(map(len, axes)), self._targets(axes)
        rows, kept = self._kept(surface, patch, targets)
        if not len(kept):
            return None
        found = in_precision(self._evaluated(surface, kept), self.dtype).T
        count = len(surface.realisations)
        block = np.full((math.prod(self.leading), count or 1, len(targets)), np.nan, self.dtype)
        # Each realisation has values of its own, and the same layers.
        columns = math.prod(surface.record.given_shape)
        values, layers = np.split(found, [columns * (count or 1)])
        block[:columns, :, rows] = values.reshape(-1, columns, len(kept)).swapaxes(0, 1)
        block[columns:, :, rows] = layers[:, None]
        return block.reshape(*self.leading, *([count] if count else []), *shape)

    def _evaluated(self, surface: Surface, targets: Floats) -> Floats:
        if self.cells is None:
            parts = in_parts(
                lambda own: evaluate_layers(surface, targets[own], self.layers),
                len(targets),
                _TARGETS_FOR_A_THREAD,
            )
            return np.vstack(parts) if parts[1:] else parts[0]
        order, found, record = [], [], surface.record
        for rows, rule in self.cells.rules_for(targets[:, : len(record.bounds)], record.crs):
            step = max(TARGETS_PER_TILE // len(rule.weights), 1)
            for part in np.split(rows, range(step, len(rows), step)):
                means = CellMeans(surface, targets[part], rule, self.covariates)
                found.append(layers_of(means, surface, self.layers))
            order.append(rows)
        return np.vstack(found)[np.argsort(np.concatenate(order))]

    def kept_among(self, surface: Surface, axes: Sequence[Floats], nodes: Floats) -> Floats:
        """Return those of some nodes on these axes that are not masked, with any covariates."""
        if (patch := self._patch(surface, axes)) is None:
            return nodes[:0]
        if self.places is not None:
            nodes = self.places[tuple(np.rint(nodes[:, ::-1]).astype(int).T)]
        return self._kept(surface, patch, nodes)[1]

    def _kept(self, surface: Surface, patch: Patch, targets: Floats) -> tuple[Any, Floats]:
        """Return the rows that are not masked, and those targets with any covariates."""
        rows: Any = np.flatnonzero(finite_rows(targets)) if self.conditions else slice(None)
        kept = targets.take(rows, axis=0) if self.conditions else targets
        for condition in self.conditions:
            is_kept = condition.holds(surface, patch, kept)
            if not len(rows := rows[is_kept]):
                return rows, targets[:0]
            kept = kept.compress(is_kept, axis=0)
        if self.covariates:
            kept = np.column_stack([kept, *(each.at(kept) for each in self.covariates)])
        return rows, kept

    def _targets(self, axes: Sequence[Floats]) -> Floats:
        if self.places is not None:
            return self.places[np.ix_(*(np.rint(each).astype(int) for each in axes))].reshape(-1, 2)
        mesh = np.meshgrid(*axes, indexing="ij", copy=False)[::-1]
        return np.stack(mesh, axis=-1).reshape(-1, len(axes))

    def _patch(self, surface: Surface, axes: Sequence[Floats]) -> Patch | None:
        """The box around the nodes, or None if none of them can be kept."""
        if self.places is not None:
            targets = self._targets(axes)
            if not len(targets := targets[finite_rows(targets)]):
                return None
            axes = list(np.transpose(bounding_box(targets))[::-1])
        patch = Patch.of(axes, surface.record.frame)
        return patch if all(each.may_hold(patch) for each in self.conditions) else None
