"""Each tile's columns of B, and the deterministic tasks that build, store and load them."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.events import Stage
from rbfdask._precond.factor import FactorQuality, SparseFactor, build_factor
from rbfdask._precond.hermite import build_hermite_factor
from rbfdask._precond.stencils import Stencils
from rbfdask._precond.tiled.ordering import Sites
from rbfdask._precond.tiled.sites import gather_sites
from rbfdask._runtime.halos import Exchange
from rbfdask._runtime.runtime import Handle, PerTile
from rbfdask._runtime.tiles import Tile, Tiling, tile_names
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._system import System


class FactorStorage(NamedTuple):
    """Where the tiles' factors are stored, and the fraction of them that memory cannot hold."""

    checkpoints: CheckpointStore
    folder: str
    unheld: float

    def is_held(self, tile: int) -> bool:
        return int((tile + 1) * self.unheld) == int(tile * self.unheld)


class StoredFactor(NamedTuple):
    """A factor read from the store for each use. Unlike spilling, it evicts no other tile."""

    checkpoints: CheckpointStore
    name: str

    def apply(self, residual: Floats) -> tuple[Floats, Floats]:
        return held(self).apply(residual)


AnyFactor = SparseFactor | StoredFactor
# A tile's columns of B on extended rows, the halo that they reach into, and their quality.
TileFactor = tuple[AnyFactor, Integers, FactorQuality]


def held(factor: AnyFactor) -> SparseFactor:
    while isinstance(factor, StoredFactor):
        factor = _load_factor(factor.checkpoints, factor.name, is_held=True)[0]
    return factor


def build_factors(
    tiling: Tiling, system: System, top: Handle | None, storage: FactorStorage | None
) -> tuple[PerTile, Exchange, FactorQuality]:
    """Build each tile's columns of B. With ``storage``, build them once and then read them."""
    runtime, tiles, count = tiling.runtime, tiling.handles, len(tiling.handles)
    if storage is None:
        parts = runtime.map_tiles_in_parts(
            3, _build_factor, system, tiles, gather_sites(tiling, system, top)
        )
    else:
        checkpoints, names = storage.checkpoints, tile_names(storage.folder, count)
        is_stored = PerTile(map(checkpoints.has_arrays, names))
        if not all(is_stored):
            sites = gather_sites(tiling, system, top)
            saved = runtime.map_tiles(
                _build_and_save_factor, is_stored, checkpoints, system, names, tiles, sites
            )
            del sites
            built = [each for each, was in zip(saved, is_stored, strict=True) if not was]
            runtime.wait_with_progress(Stage.BUILDING_PRECONDITIONER, built, sum(is_stored))
        held = PerTile(map(storage.is_held, range(count)))
        parts = runtime.map_tiles_in_parts(3, _load_factor, checkpoints, names, held)
    factors, halos, qualities = parts
    stage = Stage.BUILDING_PRECONDITIONER if storage is None else Stage.LOADING_PRECONDITIONER
    quality = FactorQuality(
        *map(sum, zip(*runtime.gather_with_progress(stage, qualities), strict=True))
    )
    edges = system.rows_per_point * tiling.edges
    return factors, Exchange.of(runtime, edges, halos, are_bulky=top is None), quality


def _build_factor(
    system: System, tile: Tile, sites: Sites
) -> tuple[SparseFactor, Integers, FactorQuality]:
    indices = sites.indices
    first, last = np.searchsorted(indices, [tile.start, tile.stop])
    build = build_hermite_factor if system.has_gradients else build_factor
    factor, quality = build(system, sites.points, sites.ranks, sites.smoothing, first, last)
    stencils, width = factor.stencils, system.rows_per_point

    rows = (width * indices[:, None] + np.arange(width)).ravel()
    used, own = np.zeros(len(rows), dtype=bool), slice(width * first, width * last)
    used[stencils.points] = used[own] = True
    renumbered = (np.cumsum(used) - 1).astype(np.uint32)[stencils.points]
    used[own] = False
    return factor._replace(stencils=stencils._replace(points=renumbered)), rows[used], quality


def _build_and_save_factor(
    is_stored: bool,
    checkpoints: CheckpointStore,
    system: System,
    name: str,
    tile: Tile,
    sites: Sites,
) -> None:
    if is_stored:
        return
    factor, halo, quality = _build_factor(system, tile, sites)
    weights = {field: getattr(factor, field) for field in SparseFactor._fields[1:]}
    checkpoints.write_arrays(
        name, **factor.stencils._asdict(), **weights, halo=halo, quality=np.array(quality)
    )


def _load_factor(checkpoints: CheckpointStore, name: str, is_held: bool) -> TileFactor:
    saved = checkpoints.read_arrays(name, None if is_held else ("halo", "quality"))
    factor: AnyFactor = StoredFactor(checkpoints, name)
    if is_held:
        stencils = Stencils(*(saved[field] for field in Stencils._fields))
        factor = SparseFactor(stencils, *(saved[field] for field in SparseFactor._fields[1:]))
    return factor, saved["halo"], FactorQuality(*saved["quality"].tolist())
