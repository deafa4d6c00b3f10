"""An earlier model's centres and coefficients, brought to the tiles of a new fit."""

from functools import partial

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.events import Notice, emit
from rbfdask._fit.ingest.shuffle import deal, tiles_on_curve
from rbfdask._fit.ingest.statistics import Batch
from rbfdask._fit.problem import Problem
from rbfdask._geometry.centres import HeldCentres, read_run, runs_of
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.sphere import degrees_of
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import PerTile


def earlier_by_tile(problem: Problem, start: Surface) -> PerTile | None:
    """In its frame and units. None if the model is of no use here."""
    record, (runtime, tiles, _), system = start.record, problem.tiling, problem.system
    if system.has_gradients:
        return None
    is_alike = record.kernel == problem.kernel and len(record.spreads) == len(system.norms)
    if not is_alike or record.is_piecewise or record.has_gradients:
        emit(Notice("The start has another kernel or other columns, so the fit begins afresh"))
        return None
    amplitude = problem.kernel._amplitude
    factors = amplitude(problem.frame.unit) / amplitude(record.frame.unit) / problem.value_units
    runs = runs_of(start.centres)
    held = (
        runtime.put_tiles([read_run(start.centres, run) for run in runs])
        if isinstance(start.centres, HeldCentres)
        else runtime.map_tiles(read_run, start.centres, PerTile(runs))
    )
    moved = runtime.map_tiles(_moved, held, record.frame, problem.frame, factors)
    cuts = np.array(problem.tiling.each(_first_key)[1:], dtype=np.int64)
    return deal(runtime, moved, len(tiles), partial(tiles_on_curve, cuts=cuts))


def _first_key(points: Floats) -> int:
    return int(curve_keys(points[:1])[0])


def _moved(centres: HeldCentres, old: Frame, new: Frame, factors: Floats) -> Batch:
    places = old.back_in_space(centres.points)
    if old.lift and new.lift and old.lift.has_lines_of(new.lift) and not old.is_spherical:
        heights = centres.points[:, 2] * old.unit + old.corner[2] + old.origin[2]
        points = new.placed(np.column_stack([places, heights]))
    else:
        points = new(degrees_of(places) if old.is_spherical else places)
    return Batch(points, centres.coefficients * factors, centres.smoothing, np.arange(len(points)))
