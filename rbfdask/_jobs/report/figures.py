"""The report's pictures, as PNG."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from rbfdask._io.pictures import MOST_DOTS, draw
from rbfdask._io.raster import Raster
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.grid.rasters import in_memory
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.layers import Layers
from rbfdask._model.surface import Surface

# The standard deviation costs far more than the values, and varies less.
_MAP_NODES, _STD_NODES = 250_000, 20_000


def surface_map(surface: Surface, request: GridRequest) -> bytes:
    table, dimension = surface.record.outliers, len(request.grid.shape)
    blunders = None if table is None else table[:MOST_DOTS, 1 : 1 + dimension]
    return draw(_coarser(surface, request, _MAP_NODES, ()), points=blunders)


def uncertainty(surface: Surface, request: GridRequest) -> bytes:
    return draw(_coarser(surface, request, _STD_NODES, ("std",)))


def _coarser(surface: Surface, request: GridRequest, nodes: int, layers: Layers) -> Raster:
    """Evaluate the first column, or its last layer, with the request's bounds and mask."""
    record, grid, columns = surface.record, request.grid, len(surface.record.spreads)
    shape = [min(side, max(round(nodes ** (1 / len(grid.shape))), 2), 2000) for side in grid.shape]
    grid = Grid(grid.bounds, shape=shape, registration=grid.registration)
    request = replace(request, grid=grid, layers=layers, dtype="float64")
    recipe = Recipe.of(surface, request, request.layout(record).stacked, None)
    if (blocks := recipe.chunk(surface, grid.axes[::-1])) is None:
        blocks = np.full((columns, *shape[::-1]), np.nan)
    name = "_".join([record.column_names[0], *layers])
    return in_memory(name, [name], blocks.reshape(-1, *shape[::-1])[[-columns]], grid, record.crs)


def variogram(found: dict[str, Any]) -> bytes:
    figure, plot = _figure("Distance", "Half the mean squared difference")
    lags = found["variogram"]["lags"]
    plot.plot(lags, found["variogram"]["data"], "o", label="data")
    plot.plot(lags, found["variogram"]["model"], label="model")
    if min(found["variogram"]["data"], default=0) > 0:
        plot.set(xscale="log", yscale="log")
    return _as_png(figure, plot)


def held_out_errors(found: dict[str, Any]) -> bytes:
    figure, plot = _figure("Half the width of the 95% interval", "Held-out value less prediction")
    errors, widths = np.array(found["errors"]), np.array(found["half_widths"])
    is_covered, edge = np.abs(errors) <= widths, np.array([0, widths.max()])
    plot.fill_between(edge, -edge, edge, color="0.9")
    plot.plot(widths[is_covered], errors[is_covered], ".", label="within its interval")
    plot.plot(widths[~is_covered], errors[~is_covered], "x", label="outside")
    return _as_png(figure, plot)


def _figure(across: str, up: str) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.2), dpi=110, layout="constrained")
    return figure, figure.add_subplot(xlabel=across, ylabel=up)


def _as_png(figure: Any, plot: Any) -> bytes:
    plot.legend()
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
