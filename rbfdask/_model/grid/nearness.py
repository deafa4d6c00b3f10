"""Masking by the distance to the data: as a user gives it, or as far as the survey goes."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._geometry import sphere
from rbfdask._geometry.centres import Centres, read_run
from rbfdask._geometry.coverage import Coverage, nearest_of
from rbfdask._geometry.frame import Frame, bounding_box
from rbfdask._model.grid.conditions import Condition, Patch
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._runtime.sharing import each_run_of
from rbfdask._store.model_record import ModelRecord

_POINTS_PER_BOX = 1 << 13
_BOXES_AT_ONCE = 32
# A sample of the points has at most one in so many, and no more than so many in all.
_THINNING, _MOST_SAMPLED = 32, 1 << 18
# Building a tree of one box's points takes as long as judging so many cells of the coverage.
_CELLS_PER_BOX, _MOST_CELLS = 16, 4096
# Empty balls so many times as large as the reach hardly enter between the ends of survey lines.
_OUTLINE_IN_REACHES = 2


def within_distance(surface: Surface, runtime: Runtime | None, distance: float) -> Condition:
    return Near.of(surface, runtime, Coverage(distance, distance), to_space(surface.record))


def to_space(record: ModelRecord) -> Floats:
    """Return the matrix that drops time, or a depth on the sphere, from a point in space."""
    extra = record.frame.is_spherical
    return np.eye(record.space + extra, len(record.bounds) + extra)


def within_survey(surface: Surface, runtime: Runtime | None, grid: Grid | None) -> list[Condition]:
    """Keep the nodes that the data cover, in the kernel's own distances."""
    record, frame = surface.record, surface.record.frame
    if record.reach is None:
        return []
    metric = frame.metric
    # A single track must not fall between the nodes.
    steps = np.zeros(1) if grid is None else np.linalg.norm(frame.anisotropy * grid.spacing, axis=0)
    least = float(np.linalg.norm(steps)) / 2
    coverage = Coverage(record.reach, max(record.margin or record.reach, least), frame.is_on_sphere)
    near = Near.of(surface, runtime, coverage, metric)
    corridor = [_InCorridor(least)] if frame.lift and frame.lift.across else []
    if record.outer_margin is None:
        return [*corridor, near]
    # The margin that fills the bays between the ends of lines must not also lengthen the lines.
    outline = coverage._replace(
        reach=_OUTLINE_IN_REACHES * record.reach, margin=max(record.outer_margin, least)
    )
    return [*corridor, near, near._replace(coverage=outline)]


class _InCorridor(NamedTuple):
    """The land within a channel's bends is among its data, but none of them say anything of it."""

    margin: float

    def may_hold(self, patch: Patch) -> bool:
        return True

    def holds(self, surface: Surface, patch: Patch, targets: Floats) -> Booleans:
        frame = surface.record.frame
        assert frame.lift
        return frame.lift.is_in_corridor(frame.unlifted(targets), self.margin)


class Near(NamedTuple):
    # The low and the high corner around each run of points.
    boxes: Floats
    coverage: Coverage
    # Distances, and the boxes, are taken after this matrix.
    metric: Floats
    # Where the points are dense, these settle most searches, and no stored centres are read.
    sample: Floats

    @classmethod
    def of(
        cls, surface: Surface, runtime: Runtime | None, coverage: Coverage, metric: Floats
    ) -> "Near":
        found = each_run_of(surface.centres, runtime)(_boxes, surface.record.frame, metric)
        boxes, sample = map(np.vstack, zip(*found, strict=True))
        return cls(boxes, coverage, metric, sample)

    def may_hold(self, patch: Patch) -> bool:
        centre = self.metric @ patch.centre
        gaps = np.linalg.norm(np.clip(centre, self.boxes[:, 0], self.boxes[:, 1]) - centre, axis=1)
        radius = np.linalg.norm(self.metric, 2) * patch.radius
        return bool(gaps.min() - radius <= max(self.coverage.reach, self.coverage.margin))

    def reaches(self, surface: Surface, patch: Patch) -> bool:
        """As ``may_hold``, but by the points themselves, which it reads."""
        radius = float(np.linalg.norm(self.metric, 2)) * patch.radius
        farthest = radius + max(self.coverage.reach, self.coverage.margin)
        nearest = self._nearest(surface, (self.metric @ patch.centre)[None], farthest)
        return bool(np.isfinite(nearest).all())

    def holds(self, surface: Surface, patch: Patch, targets: Floats) -> Booleans:
        frame = surface.record.frame
        places = frame.in_space(targets)
        nearest, cells = partial(self._nearest, surface), _CELLS_PER_BOX * len(self.boxes)
        is_held = self.coverage.holds(places @ self.metric.T, nearest, min(cells, _MOST_CELLS))
        if frame.tangent:  # Its plane's distances do not tell the far side from the near.
            is_held &= places[:, :3] @ sphere.embed(np.array([frame.tangent]))[0] > 0
        return is_held

    def _nearest(
        self, surface: Surface, places: Floats, bound: float, enough: float = 0.0
    ) -> Floats:
        """Implements ``coverage.Nearest``."""
        if not (enough and len(places)):
            return self._nearest_of_all(surface, places, bound)
        found = nearest_of(_around(self.sample, places, enough))(places, enough)
        rest = np.flatnonzero(~(np.linalg.norm(found - places, axis=1) < enough))
        found[rest] = self._nearest_of_all(surface, places[rest], bound)
        return found

    def _nearest_of_all(self, surface: Surface, places: Floats, bound: float) -> Floats:
        """Search all the points, reading only a few boxes of them at a time."""
        frame, centres = surface.record.frame, surface.centres
        found, gaps = np.full(places.shape, np.inf), np.full(len(places), np.inf)
        if not len(places):
            return found
        low, high = bounding_box(places) + np.array([[-bound], [bound]])
        near = np.flatnonzero(((self.boxes[:, 0] <= high) & (self.boxes[:, 1] >= low)).all(axis=1))
        for group in np.split(near, range(_BOXES_AT_ONCE, len(near), _BOXES_AT_ONCE)):
            rows = (group[:, None] * _POINTS_PER_BOX + np.arange(_POINTS_PER_BOX)).ravel()
            if not len(rows := rows[rows < centres.count]):
                break
            points = frame.back_in_space(centres.take(rows).points) @ self.metric.T
            offered = nearest_of(_around(points, places, bound))(places, bound)
            lengths = np.linalg.norm(offered - places, axis=1)
            is_nearer = lengths < gaps
            found[is_nearer], gaps[is_nearer] = offered[is_nearer], lengths[is_nearer]
        return found


def _around(points: Floats, places: Floats, distance: float) -> Floats:
    """Keep the points that are within this distance of the places' box, along every axis."""
    is_kept = np.ones(len(points), dtype=bool)
    for along, low, high in zip(points.T, *bounding_box(places), strict=True):
        is_kept &= (along >= low - distance) & (along <= high + distance)
    return points.compress(is_kept, axis=0)


def _boxes(centres: Centres, run: range, frame: Frame, metric: Floats) -> tuple[Floats, Floats]:
    points = frame.back_in_space(read_run(centres, run).points) @ metric.T
    starts = np.arange(0, len(points), _POINTS_PER_BOX)
    boxes = np.stack([ends.reduceat(points, starts) for ends in (np.minimum, np.maximum)], axis=1)
    return boxes, points[:: max(_THINNING, centres.count // _MOST_SAMPLED)].copy()
