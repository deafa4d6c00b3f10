"""The model in the checkpoint store, where it waits to be published or gridded."""

from rbfdask._base.arrays import Integers
from rbfdask._base.errors import AccuracyWarning, InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Location
from rbfdask._base.remarks import warning_as_data, warning_from_data
from rbfdask._geometry.centres import check_readable
from rbfdask._model.storing import check_stored, checked_sample, write_by_tile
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
    write_by_tile(runtime, checkpoints, store, record, centres, edges)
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
