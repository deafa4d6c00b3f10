"""Where a solver keeps what it makes."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.tiles import tile_names
from rbfdask._solvers.cholesky.blocks import Pattern
from rbfdask._store.checkpoints import CheckpointStore


class Workspace(NamedTuple):
    """A solver's storage and starting point. By default, all stays in the workers' memory."""

    checkpoints: CheckpointStore | None = None
    # The folder in the checkpoint store that holds the tiles and their factors.
    folder: str = "tiles"
    # The fraction of CG's sparse factor that memory cannot hold, and that is read for each use.
    unheld_share: float = 0.0
    # This is called with a Cholesky factor's pattern. It refuses the factor, or gives a store for
    # its tiles.
    house_factor: Callable[[Pattern], AbstractContextManager[CheckpointStore | None]] | None = None
    # CG's starting point: the points and coefficients of an earlier model that lie in each tile.
    start: PerTile | None = None


def with_arrays(record: dict[str, Any], columns: int) -> dict[str, Any]:
    """Turn the lists of a solver's JSON record into arrays, an empty one of the right shape."""
    fields = {name: np.array(v) if isinstance(v, list) else v for name, v in record.items()}
    return fields | {"polynomial": np.reshape(record["polynomial"], (-1, columns))}


def keep_coefficients(
    runtime: Runtime, checkpoints: CheckpointStore | None, tiles: PerTile
) -> PerTile | str:
    """Store the coefficients and return their folder. Without a store, return the handles."""
    if checkpoints is None:
        return tiles
    folder = CheckpointStore.fresh_name("coefficients")
    runtime.wait(
        runtime.map_tiles(_save_coefficients, checkpoints, tile_names(folder, len(tiles)), tiles)
    )
    return folder


def load_coefficients(
    runtime: Runtime, checkpoints: CheckpointStore, folder: str, count: int
) -> PerTile:
    return runtime.map_tiles(_load_coefficients, checkpoints, tile_names(folder, count))


def _save_coefficients(checkpoints: CheckpointStore, name: str, coefficients: Floats) -> None:
    checkpoints.write_arrays(name, coefficients=coefficients)


def _load_coefficients(checkpoints: CheckpointStore, name: str) -> Floats:
    return checkpoints.read_arrays(name)["coefficients"]
