"""Arrays on a grid as a ``Raster``."""

from functools import partial

from rbfdask._base.arrays import Floats
from rbfdask._base.names import axis_names
from rbfdask._io.raster import Raster, Window
from rbfdask._model.grid.nodes import Grid


def in_memory(source: str, names: list[str], arrays: Floats, grid: Grid, crs: str | None) -> Raster:
    """Make a raster of (variables, ..., y, x)."""
    return Raster(
        source=source,
        variables=names,
        axes=dict(reversed(list(zip(axis_names(len(grid.shape)), grid.axes, strict=True)))),
        chunks=grid.shape[::-1],
        dtype="float64",
        read=partial(_read, arrays),
        crs=crs,
        registration=grid.registration,
        bounds=list(grid.bounds),
        spacing=list(grid.spacing),
    )


def _read(arrays: Floats, variable: int, window: Window) -> Floats:
    return arrays[variable][window]
