"""Conjugate gradients' vectors on the shelf.

Once stored they are read back, so that a lost tile's history ends at the latest checkpoint.
"""

import time
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._cluster.runtime import PerTile, Runtime
from rbfdask._cluster.waves import Iterate
from rbfdask._solvers.cg import Milestone
from rbfdask._store.shelf import Shelf

# The work between two checkpoints takes at least this many times as long as one of them.
_WORK_PER_CHECKPOINT = 20


def latest_milestone(shelf: Shelf | None) -> Milestone | None:
    note = shelf and shelf.recall("iteration")
    if not note:
        return None
    del note["vectors"]
    return Milestone(**with_arrays(note, columns=len(note["energy"])))


def with_arrays(note: dict[str, Any], columns: int) -> dict[str, Any]:
    """A solver's note with its lists as arrays again, of which an empty one has lost its shape."""
    fields = {name: np.array(v) if isinstance(v, list) else v for name, v in note.items()}
    return fields | {"polynomial": np.reshape(note["polynomial"], (-1, columns))}


class Checkpoints:
    def __init__(self, runtime: Runtime, shelf: Shelf, tile_count: int) -> None:
        self._runtime, self._shelf, self._tile_count = runtime, shelf, tile_count
        self._due = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, milestone: Milestone, iterate: PerTile, direction: PerTile) -> list[PerTile]:
        started, folder = time.monotonic(), Shelf.fresh_name("vectors")
        names = tile_names(folder, self._tile_count)
        self._runtime.wait(
            self._runtime.wave(_save_vectors, self._shelf, names, iterate, direction)
        )
        self._shelf.note("iteration", milestone._asdict() | {"vectors": folder})
        vectors = self._load(folder)
        self._shelf.clear("vectors", but=folder)
        self._due = time.monotonic() + _WORK_PER_CHECKPOINT * (time.monotonic() - started)
        return vectors

    def load(self) -> list[PerTile]:
        """The iterate and the direction."""
        return self._load(self._shelf.recall("iteration")["vectors"])

    def _load(self, folder: str) -> list[PerTile]:
        names = tile_names(folder, self._tile_count)
        vectors = self._runtime.wave_of_parts(2, _load_vectors, self._shelf, names)
        self._runtime.wait(vectors[-1])
        return vectors


def tile_names(folder: str, count: int) -> PerTile:
    return PerTile(f"{folder}/{tile}" for tile in range(count))


def keep_coefficients(runtime: Runtime, shelf: Shelf | None, tiles: PerTile) -> PerTile | str:
    """The folder in which they are stored or, without a shelf, the handles themselves."""
    if shelf is None:
        return tiles
    folder = Shelf.fresh_name("coefficients")
    runtime.wait(runtime.wave(_save_coefficients, shelf, tile_names(folder, len(tiles)), tiles))
    return folder


def load_coefficients(runtime: Runtime, shelf: Shelf, folder: str, count: int) -> PerTile:
    return runtime.wave(_load_coefficients, shelf, tile_names(folder, count))


def _save_vectors(shelf: Shelf, name: str, iterate: Iterate, direction: Floats) -> None:
    coefficients, residual, _ = iterate
    shelf.save(name, coefficients=coefficients, residual=residual, direction=direction)


def _load_vectors(shelf: Shelf, name: str) -> tuple[Iterate, Floats]:
    saved = shelf.load(name)
    # The direction has been made from the preconditioned residual, which is not needed again.
    return Iterate(saved["coefficients"], saved["residual"], np.empty(0)), saved["direction"]


def _save_coefficients(shelf: Shelf, name: str, coefficients: Floats) -> None:
    shelf.save(name, coefficients=coefficients)


def _load_coefficients(shelf: Shelf, name: str) -> Floats:
    return shelf.load(name)["coefficients"]
