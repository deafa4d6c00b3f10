"""Isosurfaces of a stored grid. A cell with a blank corner has none."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.events import Stage
from rbfdask._diagnostics.outputs import ranges_in
from rbfdask._io.raster import Window, cut_into_windows
from rbfdask._model.grid.in_polygon import InPolygon, OutsidePolygon
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.isosurface import extraction
from rbfdask._model.isosurface.closing import OUTSIDE, Side, with_rim
from rbfdask._model.isosurface.marching import Piece, march, within_mask
from rbfdask._model.isosurface.result import Isosurface
from rbfdask._runtime.runtime import Runtime


class StoredGrid(NamedTuple):
    """One variable of a raster, less the nodes that any polygons leave out."""

    # It reads a window of the variable, in the order (..., y, x).
    read_window: Callable[[Window], np.ndarray]
    grid: Grid
    # The precision in which it is stored.
    dtype: str
    polygons: Sequence[InPolygon | OutsidePolygon] = ()
    # The least and the greatest value, once it is ``measured``.
    value_range: tuple[float, float] = (np.inf, -np.inf)
    # With a side, ``grid`` has a rim that is not stored.
    closed: Side | None = None

    def closing(self, side: Side | None) -> "StoredGrid":
        return self._replace(grid=with_rim(self.grid), closed=side) if side else self

    def measured(self, runtime: Runtime) -> "StoredGrid":
        found = runtime.map_chunks(Stage.CONTOURING, _range_in, self._tiles(), runtime.put(self))
        low, high = np.min(found, axis=0)[0, 0], np.max(found, axis=0)[1, 0]
        return self._replace(value_range=(float(low), float(high)))

    def trace(self, runtime: Runtime, levels: Sequence[float]) -> list[Isosurface]:
        cuts = list(map(self._cut_for, levels))
        found = runtime.map_chunks(Stage.CONTOURING, _trace, self._tiles(), runtime.put(self), cuts)
        by_level = zip(levels, zip(*found, strict=True), strict=True)
        return [
            extraction.joined(self.grid, level, list(pieces), self.closed)
            for level, pieces in by_level
        ]

    def read(self, window: Window) -> Floats:
        """Read the values with x first, as the marching takes them."""
        values = self._with_any_rim(window).T
        if self.polygons:
            axes = [x[part] for x, part in zip(self.grid.axes, window[::-1], strict=True)]
            nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
            is_kept = np.all([each.holds(None, None, nodes) for each in self.polygons], axis=0)
            values[~is_kept.reshape(values.shape)] = np.nan
        return np.where(np.isfinite(values), values, np.nan)

    def _with_any_rim(self, window: Window) -> Floats:
        if not self.closed:
            return np.array(self.read_window(window), np.float64)
        sizes = self.grid.shape[::-1]
        rims = [(int(p.start == 0), int(p.stop == n)) for p, n in zip(window, sizes, strict=True)]
        stored = (
            slice(p.start - 1 + a, p.stop - 1 - b) for p, (a, b) in zip(window, rims, strict=True)
        )
        return np.pad(
            np.array(self.read_window(tuple(stored)), np.float64), rims, constant_values=np.nan
        )

    def _cut_for(self, level: float) -> float:
        """Return the value to trace, so that a line runs round what is cut off at either limit."""
        low, high = self.value_range
        with np.errstate(over="ignore"):
            stored = float(np.array(level, self.dtype))
        if stored == low:  # a node at the traced value counts as above it
            return float(np.nextafter(low, np.inf))
        return high if stored == high else level

    def _tiles(self) -> list[Window]:
        """Neighbours share their outermost nodes."""
        cells = tuple(size - 1 for size in self.grid.shape[::-1])
        windows = cut_into_windows(cells, (extraction.TILE_CELLS[len(cells)],) * len(cells))
        return [tuple(slice(part.start, part.stop + 1) for part in window) for window in windows]


def _range_in(stored: StoredGrid, window: Window) -> Floats:
    return ranges_in(stored.read(window).reshape(-1, 1))


def _trace(stored: StoredGrid, levels: Sequence[float], window: Window) -> list[Piece]:
    values, corner = stored.read(window), np.array([part.start for part in window[::-1]])
    is_known = ~np.isnan(values)
    unit = float(np.ptp(values[is_known])) if is_known.any() else 0.0
    pieces = []
    for level in levels:
        heights = np.where(
            is_known, values - level, OUTSIDE[stored.closed] if stored.closed else 0.0
        )
        piece = march(heights, corner, stored.grid.shape, unit or 1.0)
        if not stored.closed:
            piece = within_mask(piece, lambda nodes: is_known[tuple((nodes - corner).T)])
        pieces.append(piece)
    return pieces
