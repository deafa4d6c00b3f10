"""The model in the checkpoint store, where it waits to be published or gridded."""

from itertools import pairwise

import numpy as np

from rbfdask._base.arrays import Integers, join_columns
from rbfdask._base.errors import AccuracyWarning, InputError
from rbfdask._base.events import Notice, Stage, emit
from rbfdask._base.locations import Location
from rbfdask._base.remarks import warning_as_data, warning_from_data
from rbfdask._geometry.centres import HeldCentres, check_readable
from rbfdask._model.verification import check_stored, checked_sample
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._store import model_layout
from rbfdask._store.checkpoints import CheckpointStore, DamagedCheckpointError
from rbfdask._store.model_record import ModelRecord


def finished_model(checkpoints: CheckpointStore) -> tuple[Location, list[AccuracyWarning]] | None:
    """Find the model of an earlier run, and its warnings."""
    if not (finished := checkpoints.read("model")):
        return None
    store = checkpoints.store_in(finished)
    try:
        check_readable(model_layout.read_model(store)[1])
    except InputError as error:
        raise DamagedCheckpointError(
            f"The fitted model in {checkpoints.folder} is damaged, as by a power cut. The "
            "unfinished run is discarded: run this again to start afresh."
        ) from error
    emit(Notice("The fit is already finished"))
    return store, list(map(warning_from_data, finished["warnings"]))


def save_model(
    runtime: Runtime,
    checkpoints: CheckpointStore,
    record: ModelRecord,
    centres: PerTile,
    edges: Integers,
    warnings: list[AccuracyWarning],
) -> Location:
    checkpoints.clear("model")
    store = checkpoints.folder / CheckpointStore.fresh_name("model")
    _write_model(runtime, checkpoints, store, record, centres, edges)
    samples = runtime.map_tiles(
        checked_sample, store, int(edges[-1]), PerTile(edges[:-1].tolist()), centres
    )
    check_stored(record, runtime.gather(samples), store)
    stored = list(map(warning_as_data, warnings))
    checkpoints.write("model", {"folder": store.name, "warnings": stored})
    return store


def clear_solver_state(checkpoints: CheckpointStore) -> None:
    for kind in ("tiles", "vectors", "coefficients"):
        checkpoints.clear(kind)


def _write_model(
    runtime: Runtime,
    checkpoints: CheckpointStore,
    store: Location,
    record: ModelRecord,
    centres: PerTile,
    edges: Integers,
) -> None:
    """Each tile writes the chunks that begin in it, whole."""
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
