"""Each tile's columns of B, and the deterministic tasks that build, store and load them."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._cluster.checkpoints import tile_names
from rbfdask._cluster.halos import Exchange
from rbfdask._cluster.runtime import Handle, PerTile, place_of
from rbfdask._cluster.tiled_order import Sites
from rbfdask._cluster.tiled_sites import gather_sites
from rbfdask._cluster.tiles import Tile, Tiling
from rbfdask._solvers.basis import Basis, BasisQuality, build_basis
from rbfdask._solvers.stencils import Stencils
from rbfdask._solvers.system import System
from rbfdask._store.shelf import Shelf


class BasisHome(NamedTuple):
    """Where the tiles' bases are stored, and the share of them that memory cannot hold."""

    shelf: Shelf
    folder: str
    unheld: float

    def is_held(self, tile: int) -> bool:
        return int((tile + 1) * self.unheld) == int(tile * self.unheld)


class ShelvedBasis(NamedTuple):
    """Read for each use. Unlike spilling, that writes nothing and displaces no other tile."""

    shelf: Shelf
    name: str

    def precondition(self, residual: Floats) -> tuple[Floats, Floats]:
        return _load_basis(self.shelf, self.name, is_held=True)[0].precondition(residual)


# A tile's columns of B on extended rows, the halo that they reach into, and their quality.
TileBasis = tuple[Basis | ShelvedBasis, Integers, BasisQuality]


def build_bases(
    tiling: Tiling, system: System, top: Handle | None, home: BasisHome | None
) -> tuple[PerTile, Exchange, BasisQuality]:
    """With a home, each tile's basis is built once, and read from there ever after."""
    runtime, tiles, count = tiling.runtime, tiling.handles, len(tiling.handles)
    if home is None:
        parts = runtime.wave_of_parts(
            3, _build_basis, system, tiles, gather_sites(tiling, system, top)
        )
    else:
        shelf, names = home.shelf, tile_names(home.folder, count)
        if missing := [tile for tile in range(count) if not shelf.has(names[tile])]:
            own = list(zip(names, tiles, gather_sites(tiling, system, top), strict=True))
            handles = [
                runtime.submit(
                    _build_and_save_basis, shelf, system, *own[t], place=place_of(t, count)
                )
                for t in missing
            ]
            del own
            list(runtime.in_order("Building the basis", handles, count, count - len(missing)))
            del handles
        held = PerTile(map(home.is_held, range(count)))
        parts = runtime.wave_of_parts(3, _load_basis, shelf, names, held)
    bases, halos, qualities = parts
    stage = "Building the basis" if home is None else "Loading the basis"
    quality = BasisQuality(
        *map(sum, zip(*runtime.gather_with_progress(stage, qualities), strict=True))
    )
    return bases, Exchange.of(runtime, tiling.edges, halos, by_pairs=top is None), quality


def _build_basis(system: System, tile: Tile, sites: Sites) -> tuple[Basis, Integers, BasisQuality]:
    indices = sites.indices
    first, last = np.searchsorted(indices, [tile.start, tile.stop])
    basis, quality = build_basis(system, sites.points, sites.ranks, sites.smoothing, first, last)
    stencils = basis.stencils

    used = np.zeros(len(indices), dtype=bool)
    used[stencils.points] = used[first:last] = True
    renumbered = (np.cumsum(used) - 1).astype(np.uint32)[stencils.points]
    basis = basis._replace(stencils=stencils._replace(points=renumbered))
    return basis, tile.foreign(indices[used]), quality


def _build_and_save_basis(
    shelf: Shelf, system: System, name: str, tile: Tile, sites: Sites
) -> None:
    basis, halo, quality = _build_basis(system, tile, sites)
    weights = {field: getattr(basis, field) for field in Basis._fields[1:]}
    shelf.save(name, **basis.stencils._asdict(), **weights, halo=halo, quality=np.array(quality))


def _load_basis(shelf: Shelf, name: str, is_held: bool) -> TileBasis:
    saved = shelf.load(name, None if is_held else ("halo", "quality"))
    basis: Basis | ShelvedBasis = ShelvedBasis(shelf, name)
    if is_held:
        stencils = Stencils(*(saved[field] for field in Stencils._fields))
        basis = Basis(stencils, *(saved[field] for field in Basis._fields[1:]))
    return basis, saved["halo"], BasisQuality(*saved["quality"].tolist())
