"""Breaklines as rows: points along them, and more wherever the surface strays between those."""

from collections.abc import Sequence

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._fit.ingest.statistics import Batch, InputStatistics
from rbfdask._fit.settings import Settings
from rbfdask._geometry.traces import edges_of, lengths_along, points_along, subdivided
from rbfdask._model.surface import VALUE, Surface
from rbfdask.findings import BreaklineMissed

# The surface may stray by this share of the values' spread about their polynomial.
_STRAY = 2.5e-3
# The first step along a line, in spacings of the points; and how often it may be cut in three.
_FIRST_STEP, _MOST_CUTS = 0.5, 4
# Lines that disagree where they cross can never be met. They are warned of from so many strays.
_WARNED_STRAYS = 10
# A chosen model may stray so many times as far, and a step is cut into up to so many parts.
_CHOSEN_STRAYS, _MOST_PARTS = 3, 9


def points_on(lines: Sequence[Floats], statistics: InputStatistics, log: bool) -> Batch:
    """Return points along the lines, about as far apart as the data."""
    _check_heights(lines, log)
    parts = []
    for line in lines:
        lengths = lengths_along(line[:, :2])
        positions = subdivided(lengths[[0, -1]], statistics.spacing)
        parts.append(points_along(line, lengths, (positions[1:] + positions[:-1]) / 2))
    found = np.unique(np.vstack(parts), axis=0)
    return Batch.exact(found[:, :2], np.log(found[:, 2]) if log else found[:, 2])


def _check_heights(lines: Sequence[Floats], log: bool) -> None:
    if log and min(line[:, 2].min() for line in lines) <= 0:
        raise InputError("With ``log``, the ``breaklines`` need heights above zero.")


def _warn_of_crossings(lines: Sequence[Floats], allowed: float, log: bool) -> None:
    """Warn of the worst place where two lines meet at different heights."""
    import shapely

    edges = shapely.linestrings(np.vstack(list(map(edges_of, lines))))
    pairs = edges[shapely.STRtree(edges).query(edges, "crosses")]
    if not pairs.size:
        return
    places = shapely.centroid(shapely.intersection(*pairs))
    on_each = shapely.line_interpolate_point(pairs, shapely.line_locate_point(pairs, places))
    heights = np.log(shapely.get_z(on_each)) if log else shapely.get_z(on_each)
    if (misses := np.ptp(heights, axis=0) / 2).max() > allowed:
        x, y = shapely.get_coordinates(places[misses.argmax()])[0]
        warn_of_accuracy(BreaklineMissed(miss=misses.max(), place=(x, y)))


class BreaklineRows:
    """Implements ``rounds.Refinement``. The lines are laid end to end, a unit apart."""

    def __init__(
        self, lines: Sequence[Floats], statistics: InputStatistics, settings: Settings
    ) -> None:
        _check_heights(lines, log := settings.log)
        self._lines, self._is_chosen = lines, settings.chooses_kernel
        lengths = [lengths_along(line[:, :2]) / statistics.spacing for line in lines]
        starts = np.cumsum([0.0, *(own[-1] + 1 for own in lengths)])
        placed = [own + start for own, start in zip(lengths, starts, strict=False)]
        self._vertices, self._lengths, self._log = np.vstack(lines), np.concatenate(placed), log
        parts = [subdivided(own, _FIRST_STEP) for own in placed]
        self._positions, self._cuts, self._is_warned = np.concatenate(parts), 0, False
        self._last_positions = [own[-1] for own in parts]

    def rows(self) -> Batch:
        found = np.unique(self._at(self._positions), axis=0)
        return Batch.exact(found[:, :2], found[:, 2])

    def revise(self, trial: Surface) -> bool:
        within = np.flatnonzero(~np.isin(self._positions, self._last_positions))
        starts, steps = self._positions[within], np.diff(self._positions)[within]
        thirds = starts[:, None] + steps[:, None] * [1 / 3, 2 / 3]
        probes = self._at(thirds.ravel())
        found = trial.on_threads(Surface.evaluate, probes[:, :2], VALUE)[:, 0]
        misses, allowed = np.abs(found - probes[:, 2]), _STRAY * trial.record.spreads[0]
        if self._is_chosen:
            if not self._cuts:
                _warn_of_crossings(
                    self._lines, _WARNED_STRAYS * _CHOSEN_STRAYS * allowed, self._log
                )
            return self._cut_once(starts, steps, misses.reshape(-1, 2).max(axis=1), allowed)
        strays = (misses > max(allowed, 1e-9 * np.abs(found).max())).reshape(-1, 2).any(axis=1)
        if strays.any() and self._cuts < _MOST_CUTS:
            self._positions = np.sort(np.append(self._positions, thirds[strays]))
            self._cuts += 1
            return True
        if strays.any() and misses.max() > _WARNED_STRAYS * allowed and not self._is_warned:
            self._is_warned, (x, y, _) = True, probes[misses.argmax()]
            warn_of_accuracy(BreaklineMissed(miss=misses.max(), place=(x, y)))
        return False

    def _cut_once(self, starts: Floats, steps: Floats, misses: Floats, allowed: float) -> bool:
        """Cut each step as finely as its miss calls for, and ask for no further trial.

        A chosen model states an error far above these misses, so more rounds would gain nothing.
        """
        if not self._cuts:
            parts = np.clip(np.ceil(misses / (_CHOSEN_STRAYS * allowed or np.inf)), 1, _MOST_PARTS)
            shares = np.arange(1, _MOST_PARTS) / parts[:, None]
            added = (starts[:, None] + steps[:, None] * shares)[shares < 1]
            self._positions, self._cuts = np.sort(np.append(self._positions, added)), 1
        return False

    def _at(self, positions: Floats) -> Floats:
        found = points_along(self._vertices, self._lengths, positions)
        return np.column_stack([found[:, :2], np.log(found[:, 2])]) if self._log else found
