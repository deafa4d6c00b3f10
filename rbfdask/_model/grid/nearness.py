"""Masking by the distance to the data: as a user gives it, or as far as the data say something."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._geometry.centres import Centres, read_run
from rbfdask._geometry.frame import Frame, bounding_box
from rbfdask._geometry.nearest import search_tree
from rbfdask._model.grid.conditions import Condition, Patch
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._runtime.sharing import each_run_of

_POINTS_PER_BOX = 1 << 13


def within_distance(
    surface: Surface, runtime: Runtime | None, distance: float, metric: Floats | None = None
) -> Condition:
    frame = surface.record.frame
    metric = np.eye(len(frame.metric)) if metric is None else metric
    boxes = each_run_of(surface.centres, runtime)(_boxes, frame, metric)
    return _Near(np.vstack(boxes), distance, metric)


def within_reach(surface: Surface, runtime: Runtime | None) -> list[Condition]:
    """Keep the nodes about which the data say something, in the kernel's own distances."""
    frame, reach = surface.record.frame, surface.record.reach
    metric = None if frame.is_spherical else frame.metric
    return [] if reach is None else [within_distance(surface, runtime, reach, metric)]


class _Near(NamedTuple):
    # The low and the high corner around each run of points.
    boxes: Floats
    reach: float
    # Distances, and the boxes, are taken after this matrix.
    metric: Floats

    def may_hold(self, patch: Patch) -> bool:
        return bool(self._gaps(patch).min() <= self.reach)

    def holds(self, surface: Surface, patch: Patch, targets: Floats) -> Booleans:
        frame, centres = surface.record.frame, surface.centres
        places, kept = frame.in_space(targets) @ self.metric.T, np.zeros(len(targets), dtype=bool)
        gaps, (low, high) = self._gaps(patch), bounding_box(places)
        near = [box for box in np.argsort(gaps) if gaps[box] <= self.reach]
        for group in np.array_split(near, range(32, len(near), 32)) if near else ():
            rows = (np.sort(group)[:, None] * _POINTS_PER_BOX + np.arange(_POINTS_PER_BOX)).ravel()
            points = frame.back_in_space(centres.take(rows[rows < centres.count]).points)
            points = points @ self.metric.T
            points = points[((points >= low - self.reach) & (points <= high + self.reach)).all(1)]
            if len(points):
                open_rows, bound = np.flatnonzero(~kept), self.reach * (1 + 1e-9)
                nearest = search_tree(points).query(places[open_rows], distance_upper_bound=bound)
                kept[open_rows] = nearest[0] <= self.reach
            if kept.all():
                break
        return kept

    def _gaps(self, patch: Patch) -> Floats:
        """How far each box is from the patch, at the least."""
        centre = self.metric @ patch.centre
        nearest = np.clip(centre, self.boxes[:, 0], self.boxes[:, 1])
        return (
            np.linalg.norm(nearest - centre, axis=1) - np.linalg.norm(self.metric, 2) * patch.radius
        )


def _boxes(centres: Centres, run: range, frame: Frame, metric: Floats) -> Floats:
    points = frame.back_in_space(read_run(centres, run).points) @ metric.T
    starts = np.arange(0, len(points), _POINTS_PER_BOX)
    return np.stack([ends.reduceat(points, starts) for ends in (np.minimum, np.maximum)], axis=1)
