"""What a run can write beside its output: a picture, contours, a report, blunders and the model."""

import tempfile
from collections.abc import Callable
from functools import partial
from math import prod
from pathlib import Path

from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._figures.pictures import draw, variable_number
from rbfdask._figures.report import offset_rows, outlier_columns, report_page
from rbfdask._io.opening import open_raster
from rbfdask._io.writing.grids import GEOTIFF
from rbfdask._io.writing.tables import WRITERS, Metadata, write_records
from rbfdask._mapping.contours import contours_of_maps
from rbfdask._mapping.delivery import Delivery
from rbfdask._mapping.finished import FinishedMaps
from rbfdask._mapping.options import MapOptions, ModelOptions
from rbfdask._model.grid.writing import GridStore
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.grid_layout import GridLayout

_MOST_BANDS = 65_535


def check_layout(options: MapOptions, layout: GridLayout, suffix: str) -> None:
    """Refuse before the fit a grid that its format cannot hold, or that lacks the ``variable``."""
    bands = len(layout.variables) * prod(layout.shape[:-2])
    if suffix in GEOTIFF and bands > _MOST_BANDS:
        raise InputError(
            f"That is {bands:,} bands, and a GeoTIFF holds {_MOST_BANDS:,}. Write .nc or .zarr."
        )
    if not layout.leading:  # Unnamed columns get their names only as the grid is read.
        variable_number(layout.variables, options.variable, "The map")


def add_side_outputs(
    runtime: Runtime,
    delivery: Delivery,
    options: MapOptions,
    maps: FinishedMaps,
    store: GridStore | None,
) -> None:
    """Make the other files and hand them to ``delivery``, which puts them in place later."""
    first = next(iter(maps.surfaces.values()), None)
    if first:
        add_tables(delivery, options, first)
    if first and options.report:
        delivery.add_file(
            options.report, report_page(runtime, first, maps.request, options).encode()
        )
    if first and options.model:
        delivery.add_models(first if maps.is_one_unlabelled else maps.surfaces)
    if not (options.plot or options.contours):
        return
    grid = open_raster(store.location if store else maps.evaluated())
    if options.plot:
        delivery.add_file(
            options.plot, draw(grid, locate(options.plot).suffix, options, maps.places)
        )
    if options.contours:
        values = grid.variables[: maps.columns]  # Their layers follow them.
        content = contours_of_maps(runtime, grid, values, options, maps.layout.attributes)
        delivery.add_file(options.contours, content)


def add_tables(delivery: Delivery, options: ModelOptions, surface: Surface) -> None:
    """Add any tables of blunders and of offsets."""
    record = surface.record
    if options.outliers:
        table = record.outliers
        assert table is not None
        columns = dict.fromkeys(outlier_columns(record), "float64")
        columns[next(iter(columns))] = "int64"
        write = partial(WRITERS[locate(options.outliers).suffix], columns, len(table), [table])
        delivery.add_file(options.outliers, _written(write))
    if options.offsets:
        if not (rows := offset_rows(record)):
            raise InputError("``groups`` has one label, so there are no ``offsets``. Check it.")
        write = partial(write_records, rows, locate(options.offsets).suffix, metadata=Metadata())
        delivery.add_file(options.offsets, _written(write))


def _written(write: Callable[[Path], None]) -> bytes:
    with tempfile.TemporaryDirectory(prefix="rbfdask-") as folder:
        write(path := Path(folder) / "table")
        return path.read_bytes()
