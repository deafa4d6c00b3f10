"""Mending an earlier solution over tiles, each of which sees the points around it."""

from collections.abc import Callable

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._fmm.tiled.product import find_blocks
from rbfdask._precond import mending
from rbfdask._runtime.halos import Exchange, Links
from rbfdask._runtime.runtime import Handle, PerTile
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._system import System

# A result on a tile's own rows, and its halo rows by the tile that owns them.
Parted = tuple[Floats, dict[int, Floats]]


class Mender:
    """Adapts earlier coefficients to new data. Its results annihilate the polynomials."""

    def __init__(self, tiling: Tiling, system: System, top: Handle | None) -> None:
        runtime, tiles, edges = self._tiling = tiling
        self._system = system
        if top is None:
            halos = runtime.map_tiles(_no_halo, tiles)
        else:
            halos = runtime.map_tiles_in_parts(2, find_blocks, tiles, top, None)[1]
        self._exchange = Exchange.of(runtime, edges, halos)
        self._sites = self._extended(runtime.map_tiles(_sites_of, tiles))

    def take_over(self, earlier: PerTile) -> PerTile:
        """Carry over the ``earlier`` points' coefficients in each tile, and mend new points."""
        runtime, tiles, _ = self._tiling
        taken = self._collected(_take_over, earlier)
        marked = self._extended(runtime.map_tiles(_values_marked_if_new, tiles, taken))
        return self._projected(runtime.map_tiles(_add, taken, self._collected(_correct, marked)))

    def correct(self, residual: PerTile) -> PerTile:
        """Approximate A^-1 residual, for a residual that is zero on most rows."""
        marked = self._extended(self._tiling.runtime.map_tiles(_marked_if_not_zero, residual))
        return self._projected(self._collected(_correct, marked))

    def _extended(self, own: PerTile) -> PerTile:
        runtime, links = self._tiling.runtime, self._exchange.links
        received = self._exchange.from_owners(runtime.map_tiles(Links.to_readers, links, own))
        return runtime.map_tiles(Links.extend, links, own, received)

    def _collected(self, task: Callable[..., Parted], given: PerTile) -> PerTile:
        runtime, system, links = self._tiling.runtime, self._system, self._exchange.links
        own, halos = runtime.map_tiles_in_parts(2, task, system, links, self._sites, given)
        return runtime.map_tiles(Links.collect, links, own, self._exchange.from_readers(halos))

    def _projected(self, whole: PerTile) -> PerTile:
        (runtime, tiles, _), system = self._tiling, self._system
        [moments] = runtime.totals(runtime.map_tiles(_moments, system, tiles, whole))
        return runtime.map_tiles(_projected, system, tiles, whole, moments)


def _no_halo(tile: Tile) -> Integers:
    return np.empty(0, dtype=np.int64)


def _sites_of(tile: Tile) -> Floats:
    return np.column_stack([tile.points, tile.smoothing])


def _take_over(system: System, links: Links, sites: Floats, earlier: tuple[Floats, ...]) -> Parted:
    """Carry over the earlier coefficients, adding a last column that marks the old points."""
    taken, is_old = mending.taken_over(system, sites[:, :-1], sites[:, -1], *earlier[:2])
    first = np.column_stack([taken, is_old.astype(np.float64)])
    return first[links.own], links.to_owners(first)


def _values_marked_if_new(tile: Tile, taken: Floats) -> Floats:
    return np.column_stack([tile.values, taken[:, -1] == 0])


def _marked_if_not_zero(residual: Floats) -> Floats:
    return np.column_stack([residual, residual.any(axis=1)])


def _add(taken: Floats, correction: Floats) -> Floats:
    return taken[:, :-1] + correction


def _correct(system: System, links: Links, sites: Floats, marked: Floats) -> Parted:
    """Compute a tile's correction. The last column of ``marked`` marks the changed rows."""
    residual, is_changed = marked[:, :-1], marked[:, -1] > 0
    found = mending.correction(system, sites[:, :-1], sites[:, -1], residual, is_changed, links.own)
    return found[links.own], links.to_owners(found)


def _moments(system: System, tile: Tile, coefficients: Floats) -> tuple[Floats]:
    return (system.polynomials(tile.points).T @ coefficients,)


def _projected(system: System, tile: Tile, coefficients: Floats, moments: Floats) -> Floats:
    return coefficients - system.polynomials(tile.points) @ moments
