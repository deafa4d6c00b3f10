"""Isosurfaces of a whole grid: a coarse look at it, a task for each tile near one, and joining."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers
from rbfdask._base.errors import InputError
from rbfdask._base.events import Stage
from rbfdask._model.grid.conditions import Condition, are_kept
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.masking import check_mask, conditions_of
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.isosurface.closing import Side, WithinGrid, closed_off, is_outside, with_rim
from rbfdask._model.isosurface.marching import Piece, empty_piece, march, within_mask
from rbfdask._model.isosurface.refining import Seeds, near_cells, refine
from rbfdask._model.isosurface.result import Isosurface
from rbfdask._model.latitude_first import check_grid_order
from rbfdask._model.quantities import quantity_at
from rbfdask._model.surface import VALUE, Surface
from rbfdask._runtime.runtime import Runtime

# By dimension: the cells along a tile's side.
TILE_CELLS = {2: 1024, 3: 128}
# So many nodes are all evaluated, and so many of the model's points serve as seeds.
COARSE_NODES, _MOST_SEEDS = 1 << 18, 1 << 20
_MOST_COARSE_NODES = 1 << 25
# As shares of the values' spread: the fast sums' error, and far more than two tiles' can differ.
_ACCURACY, _DOUBT = 1e-6, 3e-5
# Beyond any value, and short of what a node outside a closed mesh counts as.
_REMOTE = 1e50

TileIndex = tuple[int, ...]


class _Search(NamedTuple):
    """What all the tiles share."""

    grid: Grid
    levels: list[float]
    side: int
    stride: int
    conditions: list[Condition]
    closed: Side | None


class _Tile(NamedTuple):
    corner: Integers
    coarse: Floats
    seeds: Seeds
    # Nodes at which a neighbour's surface comes in.
    entries: Integers


@dataclass(frozen=True, eq=False)
class Overview:
    """A model at a coarse share of a grid's nodes and at its own points, where searches begin."""

    # Without its limits: at a limit itself, the contour is where the cutting begins.
    surface: Surface
    limits: tuple[float, float]
    grid: Grid
    stride: int
    coarse: Floats
    seeds: Seeds
    conditions: list[Condition]
    closed: Side | None

    @classmethod
    def of(
        cls, surface: Surface, grid: Grid, mask: Mask | None, runtime: Runtime, closed: Side | None
    ) -> "Overview":
        check_contours(surface, grid)
        check_mask(mask, len(grid.shape))
        conditions = conditions_of(mask, surface, runtime)
        if closed:
            conditions, grid = [WithinGrid.of(grid), *conditions], with_rim(grid)
        limits = surface.record.limits or (-math.inf, math.inf)
        surface = Surface(replace(surface.record, limits=None), surface.centres, accuracy=_ACCURACY)
        side, cells = TILE_CELLS[len(grid.shape)], np.array(grid.shape) - 1
        # The coarse nodes of a thin grid must not all be in its rim.
        stride, widest = 1, min(side, cells.min() / 4) if closed else side
        while np.prod(np.ceil(cells / stride) + 1) > COARSE_NODES and stride < widest:
            stride *= 2
        counts = -(-cells // stride) + 1
        if math.prod(counts.tolist()) > _MOST_COARSE_NODES:
            raise InputError(
                "The grid is too large to search. Use a larger spacing, or a part of it."
            )
        nodes = stride * np.indices(counts).reshape(len(counts), -1).T
        values_at = partial(closed_off, partial(_values_at, surface), surface, conditions, closed)
        coarse = values_at(_places_of(grid, nodes)).reshape(counts)
        no_seeds = Seeds(np.empty((0, len(cells))), np.empty(0))
        seeds = _seeds(surface, grid, values_at) if stride > 1 else no_seeds
        return cls(surface, limits, grid, stride, coarse, seeds, conditions, closed)

    @cached_property
    def value_range(self) -> tuple[float, float]:
        """The least and the greatest value seen. Other nodes may go a little beyond."""
        nodes = self.stride * np.indices(self.coarse.shape).reshape(self.coarse.ndim, -1).T
        nodes = np.vstack([nodes, self.seeds.places.astype(np.int64)])
        seen = np.append(self.coarse, self.seeds.values)
        is_kept = _are_kept(self.surface, self.grid, self.conditions, nodes) & ~is_outside(seen)
        seen = np.clip(seen[is_kept], *self.limits)
        return float(seen.min(initial=np.inf)), float(seen.max(initial=-np.inf))

    def trace(self, runtime: Runtime, levels: Sequence[float]) -> list[Isosurface]:
        grid, stride, coarse, seeds = self.grid, self.stride, self.coarse, self.seeds
        side, (low, high) = TILE_CELLS[len(grid.shape)], self.limits
        asked = levels
        # The surface is wholly on one side of a level beyond its limits, as it is of a remote one.
        levels = [-_REMOTE if x < low else _REMOTE if x > high else x for x in asked]
        search = _Search(grid, list(levels), side, stride, self.conditions, self.closed)
        is_near = np.any(
            [near_cells(coarse - level, stride, level, seeds) for level in levels], axis=0
        )
        pending = set(map(tuple, np.unique(np.argwhere(is_near) * stride // side, axis=0).tolist()))

        homes, held = seeds.places // side, self.surface.share(runtime, [VALUE])
        entries: dict[TileIndex, Integers] = defaultdict(
            lambda: np.empty((0, coarse.ndim), np.int64)
        )
        pieces: dict[TileIndex, list[Piece]] = {}

        def tile_at(index: TileIndex) -> _Tile:
            corner, is_own = side * np.array(index), (homes == index).all(axis=1)
            window = tuple(slice(first // stride, (first + side) // stride + 1) for first in corner)
            own = Seeds(seeds.places[is_own] - corner, seeds.values[is_own])
            return _Tile(corner, coarse[window], own, entries[index] - corner)

        while indices := sorted(pending):
            found = runtime.map_chunks(
                Stage.CONTOURING, _trace, list(map(tile_at, indices)), held, search
            )
            pieces |= zip(indices, found, strict=True)
            pending = set()
            for index, ends in _missed_entries(search, pieces, indices):
                united = np.unique(np.vstack([entries[index], ends]), axis=0)
                if len(united) > len(entries[index]):
                    entries[index] = united
                    pending.add(index)
        return [
            joined(
                grid,
                level,
                [own[number] for _, own in sorted(pieces.items())],
                self.closed,
            )
            for number, level in enumerate(asked)
        ]


def check_contours(surface: Surface, grid: Grid) -> None:
    record = surface.record
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be an rbfdask.Grid, not {type(grid).__name__}.")
    if len(record.bounds) not in TILE_CELLS or len(grid.shape) != len(record.bounds):
        raise InputError(
            f"Contours need a model and a grid that are both 2-D or both 3-D. This model is "
            f"{len(record.bounds)}-D, and the grid {len(grid.shape)}-D."
        )
    if record.is_latitude_first:
        check_grid_order(grid, record.bounds)
    if min(grid.shape) < 2:
        raise InputError("Contours need two nodes or more along each axis. Use a finer grid.")
    if record.transform:
        raise InputError("Directions and classes have no contours. Draw their map instead.")
    if len(record.spreads) > 1 or record.report.covariates:
        raise InputError(
            "Contours need a model of one value column and no covariates. Fit that column alone, "
            "or evaluate it on a grid and contour that."
        )


def _places_of(grid: Grid, nodes: Integers) -> Floats:
    """A tile may overhang the grid. Its nodes there repeat the last."""
    return np.column_stack(
        [x[np.minimum(i, len(x) - 1)] for x, i in zip(grid.axes, nodes.T, strict=True)]
    )


def _values_at(surface: Surface, places: Floats) -> Floats:
    return surface.on_threads(partial(quantity_at, "value", {}), places, VALUE)[:, 0]


def _seeds(surface: Surface, grid: Grid, values_at: Callable[[Floats], Floats]) -> Seeds:
    places = surface.some_places(_MOST_SEEDS)
    steps = (places - [x[0] for x in grid.axes]) / grid.spacing
    is_within = ((steps >= 0) & (steps < np.array(grid.shape) - 1)).all(axis=1)
    return Seeds(steps[is_within], values_at(places[is_within]))


def _trace(surface: Surface, search: _Search, tile: _Tile) -> list[Piece]:
    (grid, levels, side, stride, conditions, closed), unit = (
        search,
        float(surface.record.spreads[0]),
    )
    if surface.record.fitted_as and len(inside := tile.coarse[~is_outside(tile.coarse)]):
        unit = float(np.ptp(inside))

    def at_places(places: Floats) -> Floats:
        return quantity_at("value", {}, surface, places)[:, 0]

    def at_nodes(nodes: Integers) -> Floats:
        places = _places_of(grid, nodes + tile.corner)
        return closed_off(at_places, surface, conditions, closed, places)

    def evaluate(nodes: Integers) -> Floats:
        """A shared node must be on one side for all tiles, and alone it is summed alike."""
        values = at_nodes(nodes)
        shared = np.flatnonzero((nodes % side == 0).any(axis=1))
        gaps = np.abs(values[shared, None] - levels).min(axis=1)
        for row in shared[gaps < _DOUBT * unit + 1e-12 * np.abs(values[shared])]:
            values[row] = at_nodes(nodes[[row]])[0]
        return values

    known = np.full([stride * (count - 1) + 1 for count in tile.coarse.shape], np.nan)
    known[(slice(None, None, stride),) * known.ndim] = tile.coarse
    if len(entries := tile.entries[np.isnan(known[tuple(tile.entries.T)])]):
        known[tuple(entries.T)] = evaluate(entries)
    within = tuple(map(slice, np.subtract(grid.shape, tile.corner)))
    scale = float(surface.record.spreads[0]) or 1.0
    is_kept = partial(_are_kept, surface, grid, conditions)
    heights = (refine(evaluate, known, stride, level, tile.seeds)[within] for level in levels)
    pieces = [march(each, tile.corner, grid.shape, scale) for each in heights]
    return (
        [within_mask(piece, is_kept) for piece in pieces] if conditions and not closed else pieces
    )


def _are_kept(
    surface: Surface, grid: Grid, conditions: list[Condition], nodes: Integers
) -> Booleans:
    return are_kept(conditions, surface, _places_of(grid, nodes))


def _missed_entries(
    search: _Search, pieces: dict[TileIndex, list[Piece]], fresh: list[TileIndex]
) -> Iterator[tuple[TileIndex, Integers]]:
    """The edges on which a fresh tile has a vertex, and a tile that shares them has none."""
    shape, side = np.array(search.grid.shape), search.side
    for index, number in itertools.product(fresh, range(len(search.levels))):
        names, vertices, _ = pieces[index][number]
        is_on_a_side = (vertices % side == 0).any(axis=1)
        names, vertices = names[is_on_a_side], vertices[is_on_a_side]
        for step in itertools.product((-1, 0, 1), repeat=len(shape)) if len(names) else ():
            other = np.add(index, step)
            if not any(step) or (other < 0).any() or (side * other >= shape - 1).any():
                continue
            is_shared = ((vertices >= side * other) & (vertices <= side * (other + 1))).all(axis=1)
            if is_shared.any() and (theirs := pieces.get(tuple(other.tolist()))):
                is_shared &= ~np.isin(names, theirs[number].names)
            if is_shared.any():
                ends = np.vstack([np.floor(vertices[is_shared]), np.ceil(vertices[is_shared])])
                yield tuple(other.tolist()), ends.astype(np.int64)


def joined(grid: Grid, level: float, pieces: list[Piece], closed: Side | None) -> Isosurface:
    """Join the tiles' pieces at the vertices that they share."""
    pieces = pieces or [empty_piece(len(grid.shape))]
    names = np.concatenate([piece.names for piece in pieces])
    _, firsts, numbers = np.unique(names, return_index=True, return_inverse=True)
    starts = np.cumsum([0, *(len(piece.names) for piece in pieces)])
    numbers = numbers.astype(np.int32 if len(names) < 2**31 else np.int64)
    faces = np.vstack([numbers[p.faces + start] for p, start in zip(pieces, starts, strict=False)])
    is_used = np.zeros(len(firsts), dtype=bool)
    is_used[faces] = True
    if not is_used.all():  # a mask has taken their faces
        faces, firsts = (np.cumsum(is_used) - 1).astype(faces.dtype)[faces], firsts[is_used]
    steps = np.vstack([piece.vertices for piece in pieces])[firsts]
    steps *= grid.spacing
    steps += [x[0] for x in grid.axes]
    # What is closed has its faces turned outwards, or its inside to the left of its lines.
    is_turned = closed == ("above" if len(grid.shape) == 3 else "below")
    return Isosurface(level, steps, faces[:, ::-1] if is_turned else faces)
