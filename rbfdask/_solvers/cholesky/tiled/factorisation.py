"""The blocked Cholesky factorisation as tasks, a column of tiles at a time.

With a checkpoint store, a finished tile of the factor lives there, and tasks read tiles one by one.
Without, tiles are the results of tasks, which Dask spills.
"""

import operator
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from rbfdask._base.arrays import Floats
from rbfdask._base.events import Progress, Stage, emit
from rbfdask._fmm.p2p import direct_sum
from rbfdask._geometry.frame import bounding_box
from rbfdask._runtime.runtime import Handle, PerTile, place_of
from rbfdask._runtime.tiles import Tiling
from rbfdask._solvers.cholesky import blocks
from rbfdask._solvers.cholesky.blocks import Panel, Pattern
from rbfdask._solvers.cholesky.tiled.panels import PanelTable, panel_places
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.workspace import Workspace, keep_coefficients
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._system import System

# How many products one task subtracts if it must hold all their tiles at once.
_HELD_PRODUCTS = 2
# How many panels one task of a matrix product sums over.
_SUMMED_PANELS = 8


@dataclass(frozen=True)
class _Stored:
    checkpoints: CheckpointStore
    name: str


# None stands for a tile that depends on a pivot that was not definite.
_Tile = Floats | _Stored | None


def solve_by_cholesky(
    tiling: Tiling, system: System, tol: float, workspace: Workspace
) -> Solution | None:
    """Solve by a blocked Cholesky factorisation and iterative refinement."""
    checkpoints, folder, _, house_factor, _ = workspace
    runtime, count, edges = tiling.runtime, len(tiling.handles), blocks.panel_edges(system.count)
    tiles = PanelTable(runtime, tiling.handles, [place_of(tile, count) for tile in range(count)])
    places = panel_places(runtime, len(edges) - 1)
    points, values, smoothing = (
        tiles.each(getattr, name).recut(tiling.edges, edges, places)
        for name in ("points", "values", "smoothing")
    )
    pattern = blocks.find_pattern(system, points.gathered(bounding_box))
    shifts = (0.0,) if system.is_analytic else (0.0, blocks.rounding_shift(system))
    with house_factor(pattern) if house_factor else nullcontext(checkpoints) as home:
        matrix = _Matrix(system, pattern, points, smoothing)
        if not any(matrix.factorise(s, home, f"{folder}/factor-{s:.3g}") for s in shifts):
            return None
        emit(Progress(Stage.CHECKING))
        solution = blocks.refine(
            system, matrix.polynomials, values, matrix.solve, matrix.multiply, tol
        )
    by_tile = solution.coefficients.recut(edges, tiling.edges, tiles.places)
    handles = PerTile(by_tile.each(np.ascontiguousarray).parts)
    return solution._replace(coefficients=keep_coefficients(runtime, checkpoints, handles))


class _Matrix:
    def __init__(
        self, system: System, pattern: Pattern, points: PanelTable, smoothing: PanelTable
    ) -> None:
        self._runtime, self._system, self._pattern = points.runtime, system, pattern
        self._points, self._smoothing = points, smoothing
        self._factor: dict[tuple[int, int], Handle] = {}
        self.polynomials = points.each(_polynomials_at, system)
        self._correction = self.polynomials.each(np.zeros_like)
        if len(system.polynomials.terms) and pattern.matrix.all():
            typical = float(np.median(smoothing.gathered(np.median)))
            images = self.multiply(self.polynomials)
            self._correction = blocks.definite_correction(system, self.polynomials, images, typical)

    def multiply(self, vectors: PanelTable) -> PanelTable:
        """Multiply by the matrix, by direct sums."""
        points, sums = self._points.parts, list(vectors.each(_smoothed, self._smoothing).parts)
        for row, met in enumerate(map(np.flatnonzero, self._pattern.matrix)):
            for group in np.array_split(met, -(-len(met) // _SUMMED_PANELS)):
                centres = [points[k] for k in group], [vectors.parts[k] for k in group]
                sums[row] = self._submit(
                    row, _add_sums, self._system, sums[row], points[row], *centres
                )
        return replace(vectors, parts=sums)

    def factorise(self, shift: float, checkpoints: CheckpointStore | None, folder: str) -> bool:
        """Factorise, or return False if the matrix is not definite."""
        diagonal = self._smoothing.each(operator.add, shift)
        panels = list(self._points.each(Panel, diagonal, self.polynomials, self._correction).parts)
        self._factor.clear()
        count = len(panels)
        running: list[Handle] = []
        for column in range(count + 1):
            # One column is kept ahead, so that no thread waits while a pivot is factorised.
            rows = [column, *self._below(column)] if column < count else []
            for row in rows:
                home = _Stored(checkpoints, f"{folder}/{row}-{column}") if checkpoints else None
                self._factor[row, column] = self._start_tile(panels, row, column, home)
            if not all(self._runtime.gather(running)):
                # The caller may remove the tiles' folder, so no task may still be writing there.
                self._runtime.wait(list(self._factor.values()))
                return False
            emit(Progress(Stage.FACTORISING, column, count))
            running = [self._submit(row, _exists, self._factor[row, column]) for row in rows]
        return True

    def solve(self, right: PanelTable) -> PanelTable:
        """Substitute forward and back. Each tile's product is taken where the tile is."""
        factor, parts, rows = self._factor, list(right.parts), range(len(right.parts))
        for row in rows:
            known = np.flatnonzero(self._pattern.factor[row, :row]).tolist()
            products = [self._submit(row, _times, factor[row, k], parts[k], False) for k in known]
            parts[row] = self._submit(
                row, _substitute, factor[row, row], parts[row], products, False
            )
        for row in reversed(rows):
            products = [
                self._submit(k, _times, factor[k, row], parts[k], True) for k in self._below(row)
            ]
            parts[row] = self._submit(
                row, _substitute, factor[row, row], parts[row], products, True
            )
        return replace(right, parts=parts)

    def _start_tile(
        self, panels: list[Handle], row: int, column: int, home: _Stored | None
    ) -> Handle:
        factor, nonzero = self._factor, self._pattern.factor
        earlier = np.flatnonzero(nonzero[row, :column] & nonzero[column, :column]).tolist()
        sides = [row] if row == column else [row, column]
        pairs = [[factor[side, k] for side in sides] for k in earlier]
        source = [panels[side] for side in sides]
        while home is None and len(pairs) > _HELD_PRODUCTS:
            taken, pairs = pairs[:_HELD_PRODUCTS], pairs[_HELD_PRODUCTS:]
            source = [self._submit(row, _update_tile, self._system, source, taken)]
        pivot = [factor[column, column]] if row != column else []
        return self._submit(row, _factor_tile, self._system, source, pairs, pivot, home)

    def _below(self, column: int) -> list[int]:
        return (column + 1 + np.flatnonzero(self._pattern.factor[column + 1 :, column])).tolist()

    def _submit(self, row: int, task: Callable[..., Any], *args: Any) -> Handle:
        return self._runtime.submit(task, *args, place=self._points.places[row])


def _read(tile: _Tile) -> Floats:
    assert tile is not None
    return tile.checkpoints.read_arrays(tile.name)["tile"] if isinstance(tile, _Stored) else tile


def _exists(tile: _Tile) -> bool:
    return tile is not None


def _update_tile(system: System, source: list[Any], pairs: list[list[_Tile]]) -> Floats | None:
    """Subtract the products of these ``pairs`` from a tile.

    ``source`` holds the tile so far, or else its panels. On the diagonal, a pair has one tile.
    """
    if any(tile is None for tiles in (source, *pairs) for tile in tiles):
        return None
    if isinstance(source[0], Panel):
        tile = blocks.matrix_tile(system, source[0], source[1] if source[1:] else None)
    else:
        tile = source[0].copy(order="F")
    read = ((_read(pair[0]), _read(pair[1]) if pair[1:] else None) for pair in pairs)
    return blocks.subtract_products(tile, read)


def _factor_tile(
    system: System,
    source: list[Any],
    pairs: list[list[_Tile]],
    pivot: list[_Tile],
    home: _Stored | None,
) -> _Tile:
    if home and home.checkpoints.has_arrays(home.name):
        return home
    tile = _update_tile(system, source, pairs) if all(map(_exists, pivot)) else None
    if tile is not None:
        tile = blocks.finish_tile(tile, _read(pivot[0]) if pivot else None)
    if home is None or tile is None:
        return tile
    home.checkpoints.write_arrays(home.name, tile=tile)
    return home


def _times(tile: _Tile, vectors: Floats, transposed: bool) -> Floats:
    return (_read(tile).T if transposed else _read(tile)) @ vectors


def _substitute(pivot: _Tile, right: Floats, products: list[Floats], transposed: bool) -> Floats:
    return scipy.linalg.solve_triangular(
        _read(pivot), right - sum(products), int(transposed), lower=True, check_finite=False
    )


def _polynomials_at(points: Floats, system: System) -> Floats:
    return system.polynomials(points)


def _smoothed(vectors: Floats, smoothing: Floats) -> Floats:
    return smoothing[:, None] * vectors


def _add_sums(
    system: System, sums: Floats, targets: Floats, points: list[Floats], vectors: list[Floats]
) -> Floats:
    weights = np.ascontiguousarray(np.concatenate(vectors))
    return sums + direct_sum(system.profile, targets, np.concatenate(points), weights)[:, :, 0]
