"""Draws of a model's error, by Matheron's rule: a free field, less its own interpolant.

The interpolant is of the field's noisy values at the model's centres, so a draw is one more value
column of the model's system. The data's own values play no part in it.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rbfdask._base.arrays import Floats, join_columns
from rbfdask._base.errors import InputError
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._geometry.centres import Centres, HeldCentres, read_run, spacing_of
from rbfdask._io.arrays import finite_rows
from rbfdask._model.resolving import runs_for_tiles, solve_again
from rbfdask._model.simulation.waves import FreeFields
from rbfdask._model.storing import write_by_tile
from rbfdask._model.surface import POWER, VALUE, Surface
from rbfdask._runtime.planning import size
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._store import model_layout
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels._fourier import check_spectrum
from rbfdask.kernels._variation import variation

# A column of the solver takes so many bytes a point, and a worker gives the columns up to these.
_BYTES_PER_ENTRY, _MOST_BYTES = 100, 1.7e9
_MOST_DRAWS = 1024
# The residual is this share of the error between neighbours, within these relative tolerances.
_RESIDUAL_SHARE = 0.01
_LEAST_TOL, _USUAL_TOL = 1e-9, 1e-6


class ErrorFields(NamedTuple):
    """Draws of the error, where the values' variance is the kernel's own in the frame."""

    free: FreeFields
    interpolant: Surface

    def at(self, targets: Floats) -> Floats:
        """Evaluate at users' targets: (targets, draws). One that is not finite gives NaN."""
        errors, finite = -self.interpolant.evaluate(targets), finite_rows(targets)
        errors[finite] += self.free(self.interpolant.record.frame(targets[finite]))
        return errors


# Each model keeps its latest draws, since users ask for them a window or a region at a time.
_latest: WeakKeyDictionary[Surface, ErrorFields] = WeakKeyDictionary()


def check_has_errors(surface: Surface, asked: str) -> None:
    """Refuse a model whose errors cannot be added up."""
    record = surface.record
    if record.transform:
        raise InputError(f"Directions and classes have no {asked}. Map them instead.")
    surface.check([POWER])
    if record.kernel.min_degree > 0 and record.polynomials.axes.shape[1] < len(record.bounds):
        raise InputError(
            f"The points lie in a line or a plane, beside which this kernel's error has no bound, "
            f"so there are no {asked}. Fit with ``kernel='auto'``."
        )


def check_can_simulate(surface: Surface) -> None:
    check_has_errors(surface, "realisations")
    check_spectrum(surface.record.kernel)
    if surface.record.report.active_bounds or (surface.record.identity or {}).get("inequalities"):
        raise InputError(
            "Realisations would break the model's ``inequalities``. Fit it without those."
        )


def batches_of(count: int, surface: Surface, resources: Resources, most: int) -> list[range]:
    """Cut realisations into runs that one solve can hold, each of at most so many draws."""
    room = resources.workers * min(resources.memory / 3, _MOST_BYTES)
    affordable = int(room / (_BYTES_PER_ENTRY * surface.centres.count))
    draws = min(1 << max(affordable.bit_length() - 1, 0), most, _MOST_DRAWS)
    step = max(draws // len(surface.record.spreads), 1)
    return [range(start, min(start + step, count)) for start in range(0, count, step)]


def with_realisations(
    runtime: Runtime, surface: Surface, count: int, seed: int, stream: int = 0
) -> Surface:
    """Return the surface with its first ``count`` realisations, held in this process."""
    free, errors = _free_fields(surface, range(count), (seed, stream)), _latest.get(surface)
    if errors is None or errors.free != free:
        # The batches and their join are both held for a moment.
        needed = 16 * len(free.draws) * surface.centres.count
        memory = Resources.of_this_process().memory
        if needed > memory:
            raise InputError(
                f"{count:,} realisations of this model would take {size(needed)} of this process's "
                f"{size(memory)}. Ask for fewer, or write them to a grid."
            )
        batches = batches_of(count, surface, runtime.resources, _MOST_DRAWS)
        parts = [
            _interpolant(runtime, surface, _free_fields(surface, b, free.seed)) for b in batches
        ]
        errors = _latest[surface] = ErrorFields(free, _side_by_side(parts))
    return surface.with_errors(errors)


def with_batch(
    runtime: Runtime,
    surface: Surface,
    batch: range,
    seed: tuple[int, int],
    checkpoints: CheckpointStore | None = None,
) -> Surface:
    """Return the surface with one of ``batches_of``. A large one is kept among any checkpoints."""
    free = _free_fields(surface, batch, seed)
    return surface.with_errors(ErrorFields(free, _interpolant(runtime, surface, free, checkpoints)))


def _free_fields(surface: Surface, realisations: range, seed: tuple[int, int]) -> FreeFields:
    check_can_simulate(surface)
    record, columns = surface.record, len(surface.record.spreads)
    draws = range(columns * realisations.start, columns * realisations.stop)
    return FreeFields(
        record.kernel, record.frame.unit, spacing_of(surface.centres, 0.1), seed, draws
    )


def _interpolant(
    runtime: Runtime, surface: Surface, free: FreeFields, checkpoints: CheckpointStore | None = None
) -> Surface:
    emit(Progress(Stage.SIMULATING))
    record, centres = surface.record, surface.centres
    runs = runs_for_tiles(centres.count, runtime.resources)
    tiles = runtime.map_tiles(_measured, runtime.put(centres), PerTile(runs), free)
    edges = np.array([0, *(run.stop for run in runs)])
    between = float(variation(surface.profile, np.array(free.spacing**2)))
    noise = (record.noise or 0.0) / record.power_unit**2

    def tol_for(spread: float) -> float:
        wanted = _RESIDUAL_SHARE * (between + noise) ** 0.5 / spread if spread else _USUAL_TOL
        return min(max(wanted, _LEAST_TOL), _USUAL_TOL)

    found = solve_again(record, Tiling(runtime, tiles, edges), len(free.draws), tol_for)
    own = _record_of(record, found.polynomial, found.spreads, found.tol)
    parts = runtime.map_tiles(_centres_of, found.tiles, found.solution.coefficients)
    del tiles, found
    if checkpoints is None or centres.count <= model_layout.HELD_POINTS:
        return _surface_of(own, join_columns(runtime.gather(parts)))
    checkpoints.clear("errors")
    store = checkpoints.folder / CheckpointStore.fresh_name("errors")
    write_by_tile(runtime, checkpoints, store, own, parts, edges)
    return _surface_of(*model_layout.read_model(store)).prepared([VALUE], runtime)


def _surface_of(record: ModelRecord, centres: Centres) -> Surface:
    """Draws are summed only as closely as they were solved for."""
    return Surface(record, centres, accuracy=record.tol / 100)


def _measured(centres: Centres, run: range, free: FreeFields) -> Tile:
    points, _, smoothing = read_run(centres, run)
    values = free(points)
    if smoothing.any():
        values += np.sqrt(smoothing)[:, None] * free.noise(run)
    return Tile(run.start, points, values, smoothing)


def _centres_of(tile: Tile, coefficients: Floats) -> HeldCentres:
    return HeldCentres(tile.points, coefficients, tile.smoothing)


def _record_of(model: ModelRecord, polynomial: Floats, spreads: Floats, tol: float) -> ModelRecord:
    """Describe a plain sum of the model's kernels, with other columns."""
    return ModelRecord(
        kernel=model.kernel,
        degree=model.degree,
        frame=model.frame,
        polynomials=model.polynomials,
        polynomial_coefficients=polynomial,
        spreads=spreads,
        tol=tol,
        bounds=model.bounds,
        value_shape=spreads.shape,
        value_names=None,
        coordinate_names=None,
        report=replace(model.report, covariates={}, transform=None),
        fingerprint=model.fingerprint,
        deviations=None,
        is_smoothed=False,
        is_piecewise=model.is_piecewise,
    )


def _side_by_side(parts: list[Surface]) -> Surface:
    """Join the columns of surfaces that are held, and have the same centres."""
    if len(parts) == 1:
        return parts[0]
    records = [part.record for part in parts]
    held = [read_run(part.centres, range(part.centres.count)) for part in parts]
    # A spline has all its columns' values first, and then their derivatives.
    tables = [
        own.coefficients.reshape(own.count, -1, len(record.spreads))
        for own, record in zip(held, records, strict=True)
    ]
    coefficients = np.concatenate(tables, axis=2).reshape(held[0].count, -1)
    polynomial = np.hstack([record.polynomial_coefficients for record in records])
    spreads = np.concatenate([record.spreads for record in records])
    record = _record_of(records[0], polynomial, spreads, records[0].tol)
    return _surface_of(record, held[0]._replace(coefficients=coefficients))
