"""A tile's fixed state, and the deterministic tasks that build it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from rbfdask._base.arrays import Floats, Integers, Mask
from rbfdask._cluster.halos import Links
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.top_tree import TopTree
from rbfdask._solvers.basis import Basis, BasisQuality, build_basis
from rbfdask._solvers.system import System
from rbfdask._summation.expansion import Expansion
from rbfdask._summation.plan import SumPlan, plan_sum
from rbfdask._summation.traversal import Targets, adjacency, blocks_needed, criteria_of

# Smaller tiles cost more in tasks than they gain in threads; larger ones, in memory at once.
SMALLEST_TILE = 2_000
LARGEST_TILE = 1 << 19


class Sites(NamedTuple):
    """Some of the points, with what a stencil needs to know of them."""

    indices: Integers
    points: Floats
    ranks: Integers
    smoothing: Floats


class Tile(NamedTuple):
    """The run of the curve that begins at point ``start``."""

    start: int
    points: Floats
    ranks: Integers
    smoothing: Floats
    values: Floats
    # The tile's columns of the matrix that averages over boxes.
    averaging: csc_array

    @property
    def stop(self) -> int:
        return self.start + len(self.points)

    @property
    def targets(self) -> Targets:
        return Targets.in_unit_cube(self.points, curve_keys(self.points))

    def sites(self, rows: Integers) -> Sites:
        return Sites(self.start + rows, self.points[rows], self.ranks[rows], self.smoothing[rows])

    def foreign(self, indices: Integers) -> Integers:
        return indices[(indices < self.start) | (indices >= self.stop)]


def tile_edges(count: int, threads: int) -> Integers:
    """Equal runs, the same number for each thread. Work is close to equal for equal counts."""
    tiles = threads * -(-count // (threads * LARGEST_TILE))
    tiles = max(min(tiles, count // SMALLEST_TILE), 1)
    return np.arange(tiles + 1) * count // tiles


def find_blocks(tile: Tile, top: TopTree, expansion: Expansion | None) -> Mask:
    """The tile's blocks and those it sums directly or, without an expansion, touches."""
    criteria = adjacency if expansion is None else criteria_of(expansion)
    own = (top.block_edges[1:] > tile.start) & (top.block_edges[:-1] < tile.stop)
    return own | blocks_needed(criteria, top, tile.targets)


def export_sites(tile: Tile, links: Links) -> Sites:
    return tile.sites(links.rim)


def build_tile_basis(
    system: System, tile: Tile, links: Links, rims: list[Sites], coarse: Sites
) -> tuple[Basis, Integers, BasisQuality]:
    """The tile's columns of B on extended rows, and the halo that they reach into."""
    own = tile.sites(np.arange(len(tile.points)))
    nearby = [links.extend(field, [rim[i] for rim in rims]) for i, field in enumerate(own)]
    indices, rows = np.unique(np.append(nearby[0], coarse.indices), return_index=True)
    sites = Sites._make(np.concatenate(parts)[rows] for parts in zip(nearby, coarse, strict=True))

    first, last = np.searchsorted(indices, [tile.start, tile.stop])
    basis, quality = build_basis(system, sites.points, sites.ranks, sites.smoothing, first, last)
    stencils = basis.stencils

    used = np.zeros(len(indices), dtype=bool)
    used[stencils.points] = used[first:last] = True
    renumbered = (np.cumsum(used) - 1).astype(np.uint32)[stencils.points]
    basis = basis._replace(stencils=stencils._replace(points=renumbered))
    return basis, tile.foreign(indices[used]), quality


def build_tile_plan(
    expansion: Expansion, top: TopTree, tile: Tile, blocks: Mask, links: Links, rims: list[Sites]
) -> SumPlan:
    sources = links.extend(tile.points, [rim.points for rim in rims])
    return plan_sum(expansion, top, tile.targets, blocks, sources, links.offset)
