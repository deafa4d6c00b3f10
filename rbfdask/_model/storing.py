"""Writing a model, and checking that it reads back as it was fitted before anyone receives it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns
from rbfdask._base.events import Stage
from rbfdask._base.locations import Location
from rbfdask._geometry.centres import HeldCentres, read_run, runs_of
from rbfdask._model.quantities import quantity_at
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._store import model_layout
from rbfdask._store.checkpoints import CheckpointStore, DamagedCheckpointError
from rbfdask._store.model_record import ModelRecord
from rbfdask._store.runs import Run

# About how many centres join the sample, and at how many places the sums are compared.
_SAMPLED_CENTRES, _PLACES = 256, 256
# Both sums are of the same numbers by the same code, so they may differ only by rounding.
_TOLERANCE = 1e-9


def staged_copy(surface: Surface, run: Run) -> Location:
    """Write the model from this process into the run's working folder, and check it."""
    store, record, centres = run.begin(None).folder / "model", surface.record, surface.centres
    model_layout.write_model(record, centres, store)
    parts = ((rows.start, read_run(centres, rows)) for rows in runs_of(centres))
    check_stored(record, [checked_sample(store, centres.count, *part) for part in parts], store)
    return store


def write_by_tile(
    runtime: Runtime,
    checkpoints: CheckpointStore,
    store: Location,
    record: ModelRecord,
    centres: PerTile,
    edges: Integers,
) -> None:
    """Write the model from the workers. Each tile writes the chunks that begin in it, whole."""
    model_layout.create_model(record, store)
    rows = model_layout.CHUNK_ROWS
    aligned = np.minimum(-(-edges // rows) * rows, edges[-1]).tolist()
    runs = PerTile(range(start, stop) for start, stop in pairwise(aligned))
    parts = PerTile(
        centres[tile : np.searchsorted(edges, run.stop)] if run else []
        for tile, run in enumerate(runs)
    )
    firsts, names = PerTile(edges[:-1].tolist()), tuple(record.shapes)
    handles = runtime.map_tiles(_write_centres, checkpoints, names, store, runs, firsts, parts)
    runtime.wait_with_progress(Stage.SAVING, handles)
    model_layout.complete_model(store)


def _write_centres(
    checkpoints: CheckpointStore,
    names: tuple[str, ...],
    store: Location,
    run: range,
    first: int,
    parts: list[HeldCentres],
) -> None:
    if not run:
        return
    checkpoints.check_reachable()
    centres = join_columns(parts).take(np.arange(run.start, run.stop) - first)
    model_layout.write_centres(names, store, run.start, centres)


def checked_sample(store: Location, total: int, start: int, fitted: HeldCentres) -> HeldCentres:
    """Compare these centres with the store's rows from ``start`` on, and return some of them."""
    stored = model_layout.read_centres(store, slice(start, start + fitted.count))
    if not all(map(np.array_equal, fitted, stored)):
        raise _difference(store, "points or coefficients")
    return fitted.take(_spread_rows(fitted.points, -(-_SAMPLED_CENTRES * fitted.count // total)))


def check_stored(fitted: ModelRecord, samples: Sequence[HeldCentres], store: Location) -> None:
    """Open the store, and evaluate it beside the fitted model at a sample of places.

    ``checked_sample`` has shown that all their centres agree, so the sums need only the samples.
    """
    centres = join_columns(list(samples))
    surfaces = Surface(fitted, centres), Surface(model_layout.read_model(store)[0], centres)
    places = surfaces[0].places(centres.points[_spread_rows(centres.points, _PLACES)])
    targets = np.hstack([places, np.ones((len(places), len(fitted.report.covariates)))])
    # Both are compared, since limits could hide a difference in the sums, and the sums alone would
    # miss a difference in the limits.
    sums = [each.evaluate(places) for each in surfaces]
    values = [quantity_at("value", {}, each, targets) for each in surfaces]
    for expected, found in (sums, values):
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        if not np.allclose(found, expected, rtol=0, atol=_TOLERANCE * size, equal_nan=True):
            raise _difference(store, "values")


def _spread_rows(points: Floats, count: int) -> np.ndarray:
    """Choose rows at even steps, and the outermost on each axis.

    On the lift's axis w, the outermost rows are those beside a fault or a breakline.
    """
    even = np.linspace(0, len(points) - 1, min(count, len(points))).astype(np.int64)
    return np.unique([*even, *points.argmin(axis=0), *points.argmax(axis=0)])


def _difference(store: Location, what: str) -> DamagedCheckpointError:
    return DamagedCheckpointError(
        f"The model that was written to {store} reads back with other {what} than were fitted, so "
        "nothing is published. Check the disk, and run this again. If that fails too, report it."
    )
