"""A job of contours: its grid, its levels and its file."""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import locate, made_on_disk
from rbfdask._io.meshes import CONTOUR_SUFFIXES, check_crs_is_held, write_contours
from rbfdask._jobs.description import ContourJob
from rbfdask._jobs.grid_choice import choose_grid
from rbfdask._jobs.options import MOST_LEVELS
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.isosurface.extraction import check_contours, isosurfaces, values_at
from rbfdask._model.surface import Surface
from rbfdask._runtime.planning import Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.model_layout import read_model
from rbfdask._store.runs import Run

# By dimension: the fewest nodes that a grid is given unasked, so that contours look smooth.
_LEAST_NODES = {2: 250_000, 3: 1_000_000}
_USUAL_LEVELS, _SAMPLED_POINTS = 12, 100_000


class Contouring(NamedTuple):
    surface: Surface
    grid: Grid
    levels: list[float]

    @classmethod
    def of(cls, job: ContourJob) -> "Contouring":
        surface = Surface(*read_model(locate(job.model)))
        record, suffix = surface.record, locate(job.output).suffix
        dimension = len(record.bounds)
        count = max(surface.centres.count, _LEAST_NODES.get(dimension, 0))
        grid = choose_grid(
            job.grid, record.bounds, count, record.frame.is_spherical, crs=record.crs
        )
        check_contours(surface, grid)
        if suffix not in (suffixes := CONTOUR_SUFFIXES[dimension]):
            raise InputError(
                f"{job.model} is {dimension}-D, so its contours go to {' or '.join(suffixes)}. "
                f"Rename {job.output}."
            )
        check_crs_is_held(suffix, record.crs)
        levels = _round_levels(surface, job.interval) if job.levels is None else job.levels
        return cls(surface, grid, np.unique(levels).tolist())

    def plan(self, resources: Resources, free: float) -> Plan:
        nodes = math.prod(self.grid.shape)
        return make_plan(resources, self.surface.centres.count, targets=nodes, free=free)

    def write(self, runtime: Runtime, run: Run) -> None:
        self.plan(runtime.resources, run.room()).announce()
        file, record = run.begin(None).folder / "contours", self.surface.record
        found = isosurfaces(runtime, self.surface, self.grid, self.levels)
        if not any(len(each.faces) for each in found):
            warn_of_accuracy("The surface reaches none of the ``levels`` within the grid.")
        with made_on_disk(file) as path:
            write_contours(found, record.crs, run.target.suffix, path)
        run.publish(file, record.report)


def _round_levels(surface: Surface, interval: float | None) -> list[float]:
    if interval is None and len(surface.record.bounds) == 3:
        raise InputError("A mesh needs ``levels`` or an ``interval``. Give one.")
    found = values_at(surface, surface.some_places(_SAMPLED_POINTS))
    ranges = surface.record.value_ranges
    low, high = (found.min(), found.max()) if ranges is None else ranges[:, 0]
    if interval is None:
        rough = (high - low) / _USUAL_LEVELS or 1.0
        steps = 10.0 ** math.floor(math.log10(rough)) * np.array([1, 2, 5, 10])
        interval = float(steps[np.abs(np.log(steps / rough)).argmin()])
        emit(Notice(f"Contours every {interval:g}"))
    if (high - low) / interval > MOST_LEVELS:
        raise InputError(
            f"The values span {high - low:.3g}, which is over {MOST_LEVELS:,} times the "
            "``interval``. Raise it."
        )
    multiples = range(math.floor(low / interval), math.ceil(high / interval) + 1)
    return [float(f"{multiple * interval:.15g}") for multiple in multiples]
