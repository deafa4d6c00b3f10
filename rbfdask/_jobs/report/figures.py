"""The report's pictures, as PNG."""

import io
import math
from dataclasses import replace
from typing import Any

import numpy as np

from rbfdask._io.pictures import MOST_DOTS, draw
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.grid.rasters import in_memory
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.surface import Surface

_NODES = 160_000


def maps(surface: Surface, request: GridRequest) -> tuple[bytes, bytes]:
    """Draw the first column and its standard deviation, on a coarser grid with the same mask."""
    record, grid, columns = surface.record, request.grid, len(surface.record.spreads)
    most = max(math.floor(_NODES ** (1 / len(grid.shape))), 2)
    shape = [min(side, most, 2000) for side in grid.shape]
    grid = Grid(grid.bounds, shape=shape, registration=grid.registration)
    request = replace(request, grid=grid, layers=("std",), dtype="float64")
    blocks = Recipe.of(surface, request, request.layout(record), None).chunk(
        surface, grid.axes[::-1]
    )
    if blocks is None:
        blocks = np.full((2 * columns, *shape[::-1]), np.nan)
    name, sheets = record.column_names[0], blocks.reshape(-1, *shape[::-1])[[0, columns]]
    raster = in_memory("The map", [name, f"{name}_std"], sheets, grid, record.crs)
    blunders = None if record.outliers is None else record.outliers[:MOST_DOTS, 1 : 1 + len(shape)]
    return (
        draw(raster, variable=name, points=blunders),
        draw(raster, variable=f"{name}_std", points=surface.some_places(MOST_DOTS)),
    )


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
