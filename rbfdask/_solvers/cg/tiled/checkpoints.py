"""Conjugate gradients' vectors in the checkpoint store.

Once stored they are read back, so that a lost tile's history ends at the latest checkpoint.
"""

import time

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.tiles import tile_names
from rbfdask._solvers.cg.iteration import CGState
from rbfdask._solvers.cg.tiled.tasks import Iterate
from rbfdask._solvers.workspace import with_arrays
from rbfdask._store.checkpoints import CheckpointStore

# The work between two checkpoints takes at least this many times as long as one of them.
_WORK_PER_CHECKPOINT = 20


def latest_state(checkpoints: CheckpointStore | None) -> CGState | None:
    record = checkpoints and checkpoints.read("iteration")
    if not record:
        return None
    del record["vectors"]
    return CGState(**with_arrays(record, columns=len(record["energy"])))


class VectorCheckpoints:
    def __init__(self, runtime: Runtime, checkpoints: CheckpointStore, tile_count: int) -> None:
        self._runtime, self._store, self._tile_count = runtime, checkpoints, tile_count
        self._due = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, state: CGState, iterate: PerTile, direction: PerTile) -> list[PerTile]:
        started, folder = time.monotonic(), CheckpointStore.fresh_name("vectors")
        names = tile_names(folder, self._tile_count)
        self._runtime.wait(
            self._runtime.map_tiles(_save_vectors, self._store, names, iterate, direction)
        )
        self._store.write("iteration", state._asdict() | {"vectors": folder})
        vectors = self._load(folder)
        self._store.clear("vectors", but=folder)
        self._due = time.monotonic() + _WORK_PER_CHECKPOINT * (time.monotonic() - started)
        return vectors

    def load(self) -> list[PerTile]:
        """Load the iterate and the direction of the latest checkpoint."""
        return self._load(self._store.read("iteration")["vectors"])

    def _load(self, folder: str) -> list[PerTile]:
        names = tile_names(folder, self._tile_count)
        vectors = self._runtime.map_tiles_in_parts(2, _load_vectors, self._store, names)
        self._runtime.wait(vectors[-1])
        return vectors


def _save_vectors(
    checkpoints: CheckpointStore, name: str, iterate: Iterate, direction: Floats
) -> None:
    checkpoints.write_arrays(
        name, coefficients=iterate.coefficients, residual=iterate.residual, direction=direction
    )


def _load_vectors(checkpoints: CheckpointStore, name: str) -> tuple[Iterate, Floats]:
    saved = checkpoints.read_arrays(name)
    # The preconditioned residual was needed only to make the direction, so it is not stored.
    return Iterate(saved["coefficients"], saved["residual"], np.empty(0)), saved["direction"]
