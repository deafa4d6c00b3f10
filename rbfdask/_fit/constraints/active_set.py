"""Bounds at given places: the least norm among the surfaces that keep them, by an active set.

An *active* bound is a row of the fit. At the minimum no other bound is broken, and each active
one's coefficient, its multiplier, pushes the surface the bound's own way. Every bound that fails
its condition is switched at once. That can cycle, so once it stops gaining only a random half is,
which ends with probability one (Gu and Gao, *A random active set method*).
"""

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, ratio
from rbfdask._base.errors import ConvergenceError, InputError
from rbfdask._fit.constraints.given import Bounds, rows_in_words
from rbfdask._fit.ingest.merging import merge_radius
from rbfdask._fit.ingest.statistics import Batch
from rbfdask._fit.settings import Settings
from rbfdask._geometry.centres import HeldCentres, read_run
from rbfdask._geometry.nearest import search_tree
from rbfdask._geometry.repeats import label_repeats
from rbfdask._model.surface import VALUE, Surface

_PATIENCE, _MOST_ROUNDS = 3, 300


class ActiveSet:
    """Implements ``rounds.Refinement``."""

    def __init__(self, bounds: Bounds, settings: Settings) -> None:
        self._places, self._lower, self._upper = bounds
        low, high = settings.limits or (-np.inf, np.inf)
        if (is_wrong := (self._lower > high) | (self._upper < low)).any():
            raise InputError(
                f"Of ``inequalities``, {rows_in_words(is_wrong)} is beyond the ``limits``. Mend it."
            )
        if settings.log:
            if (is_wrong := self._upper <= 0).any():
                raise InputError(
                    f"With ``log`` the surface is above zero, and of ``inequalities``, "
                    f"{rows_in_words(is_wrong)} is not. Mend it."
                )
            with np.errstate(divide="ignore"):
                self._lower, self._upper = np.log(np.maximum(bounds[1:], 0.0))
        self._tol, self._generator = settings.tol, np.random.default_rng(0)
        # For each bound: 1 if its lower end is active, -1 if its upper end is, or else 0.
        self._sides = np.zeros(len(self._places), dtype=np.int64)
        self._rounds, self._fewest, self._fewest_at = 0, np.inf, 0

    def rows(self) -> Batch:
        return Batch.exact(self._places[self._sides != 0], self._ends()[self._sides != 0])

    def revise(self, trial: Surface) -> bool:
        found = trial.on_threads(Surface.evaluate, self._places, VALUE)[:, 0]
        centres, framed = (
            read_run(trial.centres, range(trial.centres.count)),
            trial.record.frame(self._places),
        )
        gaps, nearest = search_tree(centres.points).query(framed)
        slack = self._tol * trial.record.spreads[0] + 1e-12 * np.abs(found).max()
        if not self._rounds:
            self._meet_data(trial, centres.take(nearest), gaps, framed, found, slack)
        multipliers = centres.coefficients[nearest, 0]
        # A smoothed point at the same place has its own part in the coefficient.
        multipliers = multipliers - self._stiffness * (self._data - found)
        is_free = (self._sides == 0) & self._can_be_active
        wanted = np.where(self._sides * multipliers < 0, 0, self._sides)
        wanted = np.where(self._lower == self._upper, self._sides, wanted)
        wanted[is_free & (found < self._lower - slack)] = 1
        wanted[is_free & (found > self._upper + slack)] = -1
        self._rounds += 1
        if not (is_failing := wanted != self._sides).any():
            return False
        self._sides = np.where(self._to_switch(is_failing), wanted, self._sides)
        return True

    def _ends(self) -> Floats:
        return np.where(self._sides > 0, self._lower, self._upper)

    def _to_switch(self, is_failing: Booleans) -> Booleans:
        if (count := int(is_failing.sum())) < self._fewest:
            self._fewest, self._fewest_at = count, self._rounds
        if self._rounds >= _MOST_ROUNDS:
            raise ConvergenceError(
                f"After {_MOST_ROUNDS} fits, {count:,} of the ``inequalities`` are unsettled. Thin "
                "out bounds that nearly coincide, or use a rougher kernel such as linear."
            )
        if self._rounds - self._fewest_at < _PATIENCE:
            return is_failing
        lots = np.where(is_failing, self._generator.random(len(is_failing)), 1.0)
        return lots <= max(0.5, lots.min())

    def _meet_data(
        self,
        trial: Surface,
        nearest: HeldCentres,
        gaps: Floats,
        framed: Floats,
        found: Floats,
        slack: float,
    ) -> None:
        """From the fit with no bounds: settle those that share a place, with data or each other."""
        radius = merge_radius(trial.record.kernel, 1.0, trial.record.frame.unit)
        labels = label_repeats(framed, radius)
        lower, upper = np.full(len(labels), -np.inf), np.full(len(labels), np.inf)
        np.maximum.at(lower, labels, self._lower)
        np.minimum.at(upper, labels, self._upper)
        if (is_wrong := (lower > upper)[labels]).any():
            raise InputError(
                f"Of ``inequalities``, {rows_in_words(is_wrong)} contradicts another at the same "
                "place. Mend one."
            )
        # A point that has only a gradient has no coefficient of a value.
        is_at_data = (gaps <= radius) & (
            (nearest.coefficients[:, 0] != 0) | (not trial.record.has_gradients)
        )
        is_pinned = is_at_data & (nearest.smoothing == 0)
        excess = np.maximum(self._lower - found, found - self._upper)
        if (is_wrong := is_pinned & (excess > slack)).any():
            first, restored = is_wrong.argmax(), np.exp(found) if trial.record.log else found
            raise InputError(
                f"Of ``inequalities``, {rows_in_words(is_wrong)} contradicts the data, which have "
                f"{restored[first]:.6g} at its place. Mend one, or give some ``smoothing``."
            )
        self._lower, self._upper = lower[labels], upper[labels]
        is_first = np.isin(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
        self._can_be_active = is_first & ~is_pinned
        self._stiffness = ratio(is_at_data.astype(float), nearest.smoothing)
        self._data = found + nearest.smoothing * nearest.coefficients[:, 0]
