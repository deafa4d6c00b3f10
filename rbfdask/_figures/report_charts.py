"""The report's pictures, as PNG."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbfdask._figures.options import PictureOptions
from rbfdask._figures.pictures import MOST_DOTS, draw
from rbfdask._io.raster import Raster
from rbfdask._model.grid.options import LayerName
from rbfdask._model.grid.rasters import in_memory
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.surface import Surface

_MAP_NODES = 250_000
# The standard deviation costs far more than the values, and varies less.
_STD_NODES = 20_000


def surface_map(surface: Surface, request: GridRequest, options: PictureOptions) -> bytes:
    table, dimension = surface.record.outliers, len(request.grid.shape)
    blunders = None if table is None else table[:MOST_DOTS, 1 : 1 + dimension]
    raster = _coarser(surface, request, _MAP_NODES, ())
    return draw(raster, ".png", replace(options, variable=None), blunders)


def uncertainty(surface: Surface, request: GridRequest, options: PictureOptions) -> bytes:
    """Draw the standard deviation in the map's slices. It needs colours of its own."""
    own = PictureOptions(cut=options.cut, slices=options.slices, shade=False)
    return draw(_coarser(surface, request, _STD_NODES, ("std",)), ".png", own)


def _coarser(
    surface: Surface, request: GridRequest, nodes: int, layers: tuple[LayerName, ...]
) -> Raster:
    """Evaluate the first column, or its last layer, with the request's bounds and mask."""
    record, columns = surface.record, len(surface.record.column_names)
    request = replace(request.coarser(nodes), layers=layers, dtype="float64")
    grid, shape = request.grid, request.grid.shape
    layout = request.layout(record)
    recipe = Recipe.of(surface, request, layout.stacked, None)
    if (blocks := recipe.chunk(surface, grid.axes[::-1])) is None:
        blocks = np.full((columns, *shape[::-1]), np.nan)
    name = "_".join([record.column_names[0], *layers])
    raster = in_memory(name, [name], blocks.reshape(-1, *shape[::-1])[[-columns]], grid, record.crs)
    stored_name = layout.variables[-columns if record.value_names else -1]
    return raster._replace(attributes={name: layout.descriptions[stored_name]})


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
    from rbfdask._figures.canvas import Picture

    figure = Picture(figsize=(6, 4.2), dpi=110, layout="constrained")
    return figure, figure.add_subplot(xlabel=across, ylabel=up)


def _as_png(figure: Any, plot: Any) -> bytes:
    plot.legend()
    return figure.as_bytes()
