"""A tile's fixed state for conjugate gradients, and the deterministic tasks that build it."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, Mask
from rbfdask._base.events import Progress, emit
from rbfdask._cluster.checkpoints import tile_names
from rbfdask._cluster.halos import Exchange, Links
from rbfdask._cluster.runtime import Handle, PerTile, place_of
from rbfdask._cluster.tiled_order import Sites, order_tiles
from rbfdask._cluster.tiles import Tile, Tiling
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.top_tree import Outline, TopTree, outline
from rbfdask._solvers.basis import Basis, BasisQuality, build_basis
from rbfdask._solvers.stencils import Stencils
from rbfdask._solvers.system import System
from rbfdask._store.shelf import Shelf
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.plan import SumPlan, plan_sum
from rbfdask._summation.traversal import adjacency, blocks_needed, criteria_of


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


def build_top_tree(tiling: Tiling, dimension: int) -> Handle:
    outlines = tiling.runtime.wave(_outline_tile, tiling.handles)
    return tiling.runtime.submit(TopTree.from_outlines, list(outlines), dimension)


def build_bases(
    tiling: Tiling, system: System, top: Handle, home: BasisHome | None
) -> tuple[PerTile, Exchange, BasisQuality]:
    """With a home, each tile's basis is built once, and read from there ever after."""
    runtime, count = tiling.runtime, len(tiling.handles)
    if home is None:
        parts = runtime.wave_of_parts(3, _build_basis, *_basis_arguments(tiling, system, top))
    else:
        shelf, names = home.shelf, tile_names(home.folder, count)
        if missing := [tile for tile in range(count) if not shelf.has(names[tile])]:
            arguments = shelf, names, *_basis_arguments(tiling, system, top)
            handles = [
                runtime.submit(
                    _build_and_save_basis,
                    *(each[tile] if isinstance(each, PerTile) else each for each in arguments),
                    place=place_of(tile, count),
                )
                for tile in missing
            ]
            list(runtime.in_order("Building the basis", handles, count, count - len(missing)))
            del arguments, handles
        held = PerTile(map(home.is_held, range(count)))
        parts = runtime.wave_of_parts(3, _load_basis, shelf, names, held)
    bases, halos, qualities = parts
    stage = "Building the basis" if home is None else "Loading the basis"
    quality = BasisQuality(
        *map(sum, zip(*runtime.gather_with_progress(stage, qualities), strict=True))
    )
    return bases, Exchange.of(runtime, tiling.edges, halos), quality


def build_plans(tiling: Tiling, top: Handle, expansion: Expansion) -> tuple[PerTile, Exchange]:
    runtime, tiles = tiling.runtime, tiling.handles
    blocks, halos = runtime.wave_of_parts(2, _find_blocks, tiles, top, expansion)
    exchange = Exchange.of(runtime, tiling.edges, halos)
    rims = exchange.from_owners(runtime.wave(export_points, tiles, exchange.links))
    return runtime.wave(_build_plan, expansion, top, tiles, blocks, exchange.links, rims), exchange


def export_points(tile: Tile, links: Links) -> Floats:
    return tile.points[links.rim]


def _basis_arguments(tiling: Tiling, system: System, top: Handle) -> tuple[object, ...]:
    emit(Progress("Ordering"))
    runtime, tiles = tiling.runtime, tiling.handles
    ranks, coarse = order_tiles(tiling, system)
    _, halos = runtime.wave_of_parts(2, _find_blocks, tiles, top, None)
    nearby = Exchange.of(runtime, tiling.edges, halos)
    rims = nearby.from_owners(runtime.wave(_export_sites, tiles, ranks, nearby.links))
    return system, tiles, ranks, nearby.links, rims, coarse


def _outline_tile(tile: Tile) -> Outline:
    return outline(curve_keys(tile.points), tile.points.shape[1])


def _find_blocks(tile: Tile, top: TopTree, expansion: Expansion | None) -> tuple[Mask, Integers]:
    """The tile's blocks and those it sums directly or, without an expansion, touches; its halo."""
    criteria = adjacency if expansion is None else criteria_of(expansion)
    own = (top.block_edges[1:] > tile.start) & (top.block_edges[:-1] < tile.stop)
    blocks = own | blocks_needed(criteria, top, tile.targets)
    return blocks, tile.foreign(top.points_of(blocks))


def _export_sites(tile: Tile, ranks: Integers, links: Links) -> Sites:
    return Sites.of(tile, ranks, links.rim)


def _build_basis(
    system: System, tile: Tile, ranks: Integers, links: Links, rims: list[Sites], coarse: Sites
) -> tuple[Basis, Integers, BasisQuality]:
    own = np.arange(tile.start, tile.stop), tile.points, ranks, tile.smoothing
    nearby = [links.extend(field, [rim[i] for rim in rims]) for i, field in enumerate(own)]
    indices, rows = np.unique(np.append(nearby[0], coarse.indices), return_index=True)
    sites = Sites._make(np.concatenate(parts)[rows] for parts in zip(nearby, coarse, strict=True))
    del nearby, rows

    first, last = np.searchsorted(indices, [tile.start, tile.stop])
    basis, quality = build_basis(system, sites.points, sites.ranks, sites.smoothing, first, last)
    stencils = basis.stencils

    used = np.zeros(len(indices), dtype=bool)
    used[stencils.points] = used[first:last] = True
    renumbered = (np.cumsum(used) - 1).astype(np.uint32)[stencils.points]
    basis = basis._replace(stencils=stencils._replace(points=renumbered))
    return basis, tile.foreign(indices[used]), quality


def _build_and_save_basis(shelf: Shelf, name: str, *arguments: object) -> None:
    basis, halo, quality = _build_basis(*arguments)  # type: ignore[arg-type]
    weights = {field: getattr(basis, field) for field in Basis._fields[1:]}
    shelf.save(name, **basis.stencils._asdict(), **weights, halo=halo, quality=np.array(quality))


def _load_basis(shelf: Shelf, name: str, is_held: bool) -> TileBasis:
    saved = shelf.load(name, None if is_held else ("halo", "quality"))
    basis: Basis | ShelvedBasis = ShelvedBasis(shelf, name)
    if is_held:
        stencils = Stencils(*(saved[field] for field in Stencils._fields))
        basis = Basis(stencils, *(saved[field] for field in Basis._fields[1:]))
    return basis, saved["halo"], BasisQuality(*saved["quality"].tolist())


def _build_plan(
    expansion: Expansion, top: TopTree, tile: Tile, blocks: Mask, links: Links, rims: list[Floats]
) -> SumPlan:
    sources = links.extend(tile.points, rims)
    targets = tile.targets._replace(points=sources[links.own])
    return plan_sum(expansion, top, targets, blocks, sources, links.offset)
