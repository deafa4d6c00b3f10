"""The blocked Cholesky factorisation as tasks, a column of tiles at a time.

With a shelf, a finished tile of the factor lives there, and tasks read tiles one by one. Without,
tiles are the results of tasks, which Dask spills. The driver holds the points and the vectors:
beside the factor they are tiny.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg

from rbfdask._base.arrays import Floats, Integers, indices_in
from rbfdask._base.events import Progress, emit
from rbfdask._cluster.checkpoints import keep_coefficients
from rbfdask._cluster.runtime import Handle, PerTile, Runtime, place_of
from rbfdask._cluster.tiles import Tiling
from rbfdask._solvers import cholesky
from rbfdask._solvers.cholesky import Panel, Pattern
from rbfdask._solvers.system import Solution, System
from rbfdask._store.shelf import Shelf
from rbfdask._summation.near import direct_sum

# How many products one task subtracts if it must hold all their tiles at once.
_HELD_PRODUCTS = 2


@dataclass(frozen=True)
class _Shelved:
    shelf: Shelf
    name: str


# None stands for a tile that depends on a pivot that was not definite.
_Tile = Floats | _Shelved | None


def solve_by_cholesky(
    tiling: Tiling,
    system: System,
    tol: float,
    shelf: Shelf | None,
    folder: str,
    housing: Callable[[Pattern], AbstractContextManager[Shelf | None]],
) -> Solution | None:
    """The solution, with its residual by direct sums; None if the matrix is singular.

    ``housing`` sees the factor's pattern first. It refuses it, or gives the shelf for its tiles.
    """
    runtime, tiles = tiling.runtime, tiling.runtime.gather(tiling.handles)
    points, values, smoothing = (np.concatenate([tile[i] for tile in tiles]) for i in (1, 2, 3))
    pattern = cholesky.find_pattern(system, points)
    shifts = (0.0,) if system.is_analytic else (0.0, cholesky.rounding_shift(system))
    with housing(pattern) as home:
        matrix = _Matrix(runtime, system, pattern, points, smoothing)
        if not any(matrix.factorise(s, home, f"{folder}/factor-{s:.3g}") for s in shifts):
            return None
        emit(Progress("Checking the residual"))
        solution = cholesky.refine(
            system, matrix.polynomials, values, matrix.solve, matrix.multiply, tol
        )
    parts = np.split(solution.coefficients, tiling.edges[1:-1])
    handles = PerTile(runtime.put(part, place_of(t, len(parts))) for t, part in enumerate(parts))
    return solution._replace(coefficients=keep_coefficients(runtime, shelf, handles))


class _Matrix:
    def __init__(
        self, runtime: Runtime, system: System, pattern: Pattern, points: Floats, smoothing: Floats
    ) -> None:
        self._runtime, self._system, self._pattern = runtime, system, pattern
        self._points, self._smoothing = points, smoothing
        self._runs = [slice(start, stop) for start, stop in pairwise(pattern.edges)]
        self._shared_points = runtime.put(points)
        self._factor: dict[tuple[int, int], Handle] = {}
        self.polynomials = system.polynomials(points)
        self._correction = np.zeros_like(self.polynomials)
        if self.polynomials.size and pattern.matrix.all():
            images = self.multiply(self.polynomials)
            self._correction = cholesky.definite_correction(
                system, self.polynomials, images, smoothing
            )

    def multiply(self, vectors: Floats) -> Floats:
        """By direct sums."""
        shared = self._shared_points, self._runtime.put(np.ascontiguousarray(vectors))
        handles = [
            self._submit(row, _multiply_panel, self._system, *shared, self._pattern.edges, row, met)
            for row, met in enumerate(map(np.flatnonzero, self._pattern.matrix))
        ]
        return np.concatenate(self._runtime.gather(handles)) + self._smoothing[:, None] * vectors

    def factorise(self, shift: float, shelf: Shelf | None, folder: str) -> bool:
        """False if the matrix is not definite."""
        columns = self._points, self._smoothing + shift, self.polynomials, self._correction
        panels = [
            self._runtime.put(Panel(*(column[run] for column in columns)), self._place(row))
            for row, run in enumerate(self._runs)
        ]
        self._factor.clear()
        count = len(panels)
        running: list[Handle] = []
        for column in range(count + 1):
            # One column is kept ahead, so that no thread waits while a pivot is factorised.
            rows = [column, *self._below(column)] if column < count else []
            for row in rows:
                home = _Shelved(shelf, f"{folder}/{row}-{column}") if shelf else None
                self._factor[row, column] = self._start_tile(panels, row, column, home)
            if not all(self._runtime.gather(running)):
                self._runtime.wait(list(self._factor.values()))  # their folder may be removed
                return False
            emit(Progress("Factorising", column, count))
            running = [self._submit(row, _exists, self._factor[row, column]) for row in rows]
        return True

    def solve(self, right: Floats) -> Floats:
        """Substitute forward and back. Each tile's product is taken where the tile is."""
        factor, rows = self._factor, range(len(self._runs))
        parts = [self._runtime.put(right[self._runs[row]], self._place(row)) for row in rows]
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
        return np.concatenate(self._runtime.gather(parts))

    def _start_tile(
        self, panels: list[Handle], row: int, column: int, home: _Shelved | None
    ) -> Handle:
        factor, nonzero = self._factor, self._pattern.factor
        earlier = np.flatnonzero(nonzero[row, :column] & nonzero[column, :column]).tolist()
        pairs = [[factor[row, k]] + [factor[column, k]] * (row != column) for k in earlier]
        source = [panels[row]] + [panels[column]] * (row != column)
        while home is None and len(pairs) > _HELD_PRODUCTS:
            taken, pairs = pairs[:_HELD_PRODUCTS], pairs[_HELD_PRODUCTS:]
            source = [self._submit(row, _update_tile, self._system, source, taken)]
        pivot = [factor[column, column]] if row != column else []
        return self._submit(row, _factor_tile, self._system, source, pairs, pivot, home)

    def _below(self, column: int) -> list[int]:
        return (column + 1 + np.flatnonzero(self._pattern.factor[column + 1 :, column])).tolist()

    def _place(self, row: int) -> float:
        # Rows go round the threads in turn, since the first ones soon run out of work.
        threads = self._runtime.resources.threads
        return place_of(row % threads, threads)

    def _submit(self, row: int, task: Callable[..., Any], *args: Any) -> Handle:
        return self._runtime.submit(task, *args, place=self._place(row))


def _read(tile: _Tile) -> Floats:
    assert tile is not None
    return tile.shelf.load(tile.name)["tile"] if isinstance(tile, _Shelved) else tile


def _exists(tile: _Tile) -> bool:
    return tile is not None


def _update_tile(system: System, source: list[Any], pairs: list[list[_Tile]]) -> Floats | None:
    """``source`` is the tile so far, or else its panels. A pair of one is on the diagonal."""
    if any(tile is None for tiles in (source, *pairs) for tile in tiles):
        return None
    if isinstance(source[0], Panel):
        tile = cholesky.matrix_tile(system, source[0], source[1] if source[1:] else None)
    else:
        tile = source[0].copy(order="F")
    read = ((_read(pair[0]), _read(pair[1]) if pair[1:] else None) for pair in pairs)
    return cholesky.subtract_products(tile, read)


def _factor_tile(
    system: System,
    source: list[Any],
    pairs: list[list[_Tile]],
    pivot: list[_Tile],
    home: _Shelved | None,
) -> _Tile:
    if home and home.shelf.has(home.name):
        return home
    tile = _update_tile(system, source, pairs) if all(map(_exists, pivot)) else None
    if tile is not None:
        tile = cholesky.finish_tile(tile, _read(pivot[0]) if pivot else None)
    if home is None or tile is None:
        return tile
    home.shelf.save(home.name, tile=tile)
    return home


def _times(tile: _Tile, vectors: Floats, transposed: bool) -> Floats:
    return (_read(tile).T if transposed else _read(tile)) @ vectors


def _substitute(pivot: _Tile, right: Floats, products: list[Floats], transposed: bool) -> Floats:
    return scipy.linalg.solve_triangular(
        _read(pivot), right - sum(products), int(transposed), lower=True, check_finite=False
    )


def _multiply_panel(
    system: System, points: Floats, vectors: Floats, edges: Integers, row: int, met: Integers
) -> Floats:
    sources = indices_in(edges[met], edges[met + 1])
    targets = points[edges[row] : edges[row + 1]]
    return direct_sum(system.profile, targets, points[sources], vectors[sources])[:, :, 0]
