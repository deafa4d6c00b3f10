"""What a model gives for the cells of a grid: their means, and the errors of those means."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, stdtrit

from rbfdask._base.arrays import Floats
from rbfdask._base.caches import unshared_property
from rbfdask._base.crs import is_geographic
from rbfdask._base.skew import deviation_of
from rbfdask._geometry.centres import spacing_of
from rbfdask._io.covariates import Covariate
from rbfdask._model.quantities import (
    Quantities,
    chance_above,
    chance_within_limits,
    freedom_of,
    within_limits,
)
from rbfdask._model.surface import Surface
from rbfdask._model.totals.quadrature import axis_lengths, gauss_nodes, product_of
from rbfdask._model.totals.summing import variances_of
from rbfdask._runtime.choice import on_this_thread

# Clustered points are taken to be at least this share as far apart as if they filled their box.
_LEAST_SPACING = 0.25
_MOST_NODES_IN_A_CELL = 1 << 20


class CellRule(NamedTuple):
    """Nodes about a cell's centre, and weights that add up to 1."""

    offsets: Floats
    weights: Floats

    @classmethod
    def of(cls, surface: Surface, sides: Sequence[float]) -> "CellRule":
        """Lay two nodes to a spacing of the points along each axis, or more in a small cell."""
        record, dimension = surface.record, len(sides)
        box = np.array(record.surveyed or record.bounds)
        lengths = axis_lengths(record, box)
        filling = (np.prod(np.ptp(box, axis=1) * lengths) / surface.centres.count) ** (
            1 / dimension
        )
        spacing = max(
            spacing_of(surface.centres, 0.5) * record.frame.unit, _LEAST_SPACING * filling
        )
        most, factors = max(int(_MOST_NODES_IN_A_CELL ** (1 / dimension) / 2), 1), []
        for side, length in zip(sides, lengths, strict=True):
            spacings = side * length / spacing
            parts = max(min(math.ceil(2 * spacings), 5 - dimension), math.ceil(spacings), 1)
            nodes, weights = gauss_nodes(np.linspace(-0.5, 0.5, min(parts, most) + 1))
            factors.append((side * nodes, weights) if side else (np.zeros((1, 1)), np.ones(1)))
        return cls(*product_of(factors))


class CellMeans:
    """It stands for ``Quantities``, for the layers that a cell's mean has.

    The mean of transformed values is taken to be lognormal, as is usual for blocks.
    """

    def __init__(
        self, surface: Surface, centres: Floats, rule: CellRule, covariates: Sequence[Covariate]
    ) -> None:
        self._surface, self._record = surface, surface.record
        places, at_centres = np.hsplit(centres, [len(surface.record.bounds)])
        self._nodes, count = places[:, None] + rule.offsets, len(rule.weights)
        self._weights = np.tile(rule.weights, (len(places), 1))
        if is_geographic(surface.record.crs):
            self._nodes[..., 1] = np.clip(self._nodes[..., 1], -90, 90)
            self._weights *= np.maximum(cosdg(self._nodes[..., 1]), 1e-12)
            self._weights /= self._weights.sum(axis=1, keepdims=True)
        flat = self._nodes.reshape(-1, places.shape[1])
        # At the edge of a raster, a covariate keeps the value that it has at the cell's centre.
        columns = [
            np.where(np.isnan(found := covariate.at(flat)), np.repeat(own, count), found)
            for covariate, own in zip(covariates, at_centres.T, strict=True)
        ]
        self._at_nodes = Quantities(surface, np.column_stack([flat, *columns]))

    @unshared_property
    def value(self) -> Floats:
        return self._mean(self._at_nodes.value)

    @property
    def realisations(self) -> Floats:
        return self._mean(self._at_nodes.realisations)

    @unshared_property
    def std(self) -> Floats:
        weights = self._weights[..., None]
        if transform := self._record.fitted_as:
            # The error of a root or a logarithm counts for more where the values are high.
            rates = self._at_nodes.value ** (0.5 if transform == "sqrt" else 1) + 1e-300
            weights = weights * np.nan_to_num(rates, nan=1.0).reshape(*self._weights.shape, -1)
            weights /= weights.sum(axis=1, keepdims=True)
        with on_this_thread() as runtime:
            given = self._at_nodes, self._nodes, weights
            variances = variances_of(runtime, self._surface, *given) + 0 * self.value
        if transform and not self._record.log:
            return deviation_of(
                transform, self.value, np.minimum(variances, self._record.spreads**2)
            )
        return np.sqrt(variances) * (self.value if self._record.log else 1.0)

    @property
    def lower(self) -> Floats:
        return self._quantile(0.025)

    @property
    def upper(self) -> Floats:
        return self._quantile(0.975)

    def above(self, threshold: float) -> Floats:
        level = threshold
        if self._record.fitted_as:
            level = math.log(threshold) if threshold > 0 else -math.inf
        chances = chance_above(level, *self._normal)
        return chance_within_limits(chances, threshold, self._record.limits)

    def _quantile(self, share: float) -> Floats:
        centres, deviations = self._normal
        ends = centres + deviations * stdtrit(max(freedom_of(self._record), 1), share)
        return within_limits(np.exp(ends) if self._record.fitted_as else ends, self._record.limits)

    @property
    def _normal(self) -> tuple[Floats, Floats]:
        """The mean and the deviation of what is normal: the cell's mean, or its logarithm."""
        if not self._record.fitted_as:
            return self.value, self.std
        means = np.maximum(self.value, 1e-300)
        if self._record.log:
            return np.log(means), self.std / means
        variances = np.log1p((self.std / means) ** 2)
        return np.log(means) - variances / 2, np.sqrt(variances)

    def _mean(self, at_nodes: Floats) -> Floats:
        by_cell = at_nodes.reshape(*self._weights.shape, *at_nodes.shape[1:])
        return np.einsum("cq,cq...->c...", self._weights, by_cell)
