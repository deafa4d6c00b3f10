"""What a model gives for the cells of a grid: their means, and the errors of those means."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, stdtrit

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.caches import unshared_property
from rbfdask._base.crs import is_geographic
from rbfdask._base.skew import deviation_of
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.sphere import wrapped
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

_MOST_NODES_IN_A_CELL = 1 << 20
# So many of the points show how many lie in each cell.
_SAMPLED_POINTS = 1 << 18
# The local variance hardly changes within a cell of up to so many nodes.
_FEW_NODES = 256


class CellRule(NamedTuple):
    """Nodes about a cell's centre, and weights that add up to 1."""

    offsets: Floats
    weights: Floats


class Cells(NamedTuple):
    """The cells of a grid. Each has two nodes to a spacing of its points, or a few more."""

    sides: Floats
    # A cell's sides in the kernel's distances, over their geometric mean.
    shape: Floats
    # A sample of the points, and how many points each stands for.
    places: Floats
    share: float
    # How many points a cell would have if they filled their box evenly.
    even: float

    @classmethod
    def of(cls, surface: Surface, spacing: Sequence[float]) -> "Cells":
        record, sides, count = surface.record, np.array(spacing), surface.centres.count
        box, has_width = np.array(record.surveyed or record.bounds), sides > 0
        shape = sides * axis_lengths(record, box)
        shape /= np.exp(np.log(shape[has_width]).mean()) if has_width.any() else 1.0
        even = count * np.prod((sides / np.maximum(np.ptp(box, axis=1), sides + 1e-300))[has_width])
        places = surface.some_places(_SAMPLED_POINTS)
        return cls(sides, shape, places, count / len(places), float(even))

    def rules_for(self, centres: Floats, crs: str | None) -> Iterator[tuple[Integers, CellRule]]:
        """Yield the rows of the cells that are about as full, with a rule for them."""
        has_width, places = self.sides > 0, self.places.copy()
        if is_geographic(crs):
            places[:, 0] = wrapped(places[:, 0], float(centres[:, 0].mean()) - 180)
        dimension, counts = max(int(has_width.sum()), 1), np.zeros(len(centres))
        if has_width.any():
            known, wanted = (x[:, has_width] / self.sides[has_width] for x in (places, centres))
            counts = search_tree(known).query_ball_point(wanted, 0.5, p=np.inf, return_length=True)
        # One or two of the sample in a cell are chance, and say little of its spacing.
        counts = np.maximum(np.where(counts > 2, counts * self.share, 0), max(self.even, 1e-9))
        levels = np.ceil(2 * np.log2(counts) / dimension)
        most = max(int(_MOST_NODES_IN_A_CELL ** (1 / dimension) / 2), 1)
        for level in np.unique(levels):
            factors = []
            for side, spacings in zip(self.sides, self.shape * 2 ** (level / 2), strict=True):
                parts = max(min(math.ceil(2 * spacings), 5 - dimension), round(spacings), 1)
                nodes, weights = gauss_nodes(np.linspace(-0.5, 0.5, min(parts, most) + 1))
                factors.append((side * nodes, weights) if side else (np.zeros((1, 1)), np.ones(1)))
            yield np.flatnonzero(levels == level), CellRule(*product_of(factors))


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
        self._at_centres = Quantities(surface, centres)
        self._at_nodes = Quantities(surface, np.column_stack([flat, *columns]))

    @unshared_property
    def value(self) -> Floats:
        return self._mean(self._at_nodes.mean)

    @property
    def realisations(self) -> Floats:
        return self._mean(self._at_nodes.realisations)

    @unshared_property
    def std(self) -> Floats:
        weights = self._weights[..., None]
        if transform := self._record.fitted_as:
            # The error of a root or a logarithm counts for more where the values are high.
            rates = self._at_nodes.mean ** (0.5 if transform == "sqrt" else 1) + 1e-300
            weights = weights * np.nan_to_num(rates, nan=1.0).reshape(*self._weights.shape, -1)
            weights /= weights.sum(axis=1, keepdims=True)
        at = self._at_centres if self._weights.shape[1] <= _FEW_NODES else self._at_nodes
        units = at.error_unit.reshape(len(weights), -1, len(self._record.spreads))
        with on_this_thread() as runtime:
            given = self._nodes, weights, weights * units, self._at_nodes
            variances = variances_of(runtime, self._surface, *given) + 0 * self.value
        if self._record.report.transform:
            variances = np.minimum(variances, self._record.spreads**2)
        return deviation_of(transform, self.value, variances) if transform else np.sqrt(variances)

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
        variances = np.log1p((self.std / means) ** 2)
        return np.log(means) - variances / 2, np.sqrt(variances)

    def _mean(self, at_nodes: Floats) -> Floats:
        by_cell = at_nodes.reshape(*self._weights.shape, *at_nodes.shape[1:])
        return np.einsum("cq,cq...->c...", self._weights, by_cell)
