"""One of our grids in zarr as a file of another format, in bounded memory."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rbfdask._base.events import Progress, Stage, emit, reported
from rbfdask._base.locations import Location, made_on_disk
from rbfdask._io.opening import open_raster
from rbfdask._io.raster import Raster, as_bands
from rbfdask._io.writing.geotiff import Mapper, write_geotiff
from rbfdask._io.writing.netcdf import write_netcdf
from rbfdask._io.writing.tables import WRITERS, Columns, Metadata

GEOTIFF, _NETCDF, TABLES = (".tif", ".tiff"), (".nc", ".grd"), (".csv", ".parquet")
EXPORTED = (*GEOTIFF, *_NETCDF, *TABLES)


def export_grid(store: Location, suffix: str, file: Location, each: Mapper = map) -> None:
    emit(Progress(Stage.EXPORTING))
    with made_on_disk(file) as path:
        if suffix in _NETCDF:
            write_netcdf(store, path)
        elif suffix in GEOTIFF:
            write_geotiff(as_bands(open_raster(store)), path, each)
        else:
            _write_table(open_raster(store), suffix, path)


def _write_table(raster: Raster, suffix: str, path: Path) -> None:
    """Write a row for each node that is not masked."""

    def blocks() -> Iterator[np.ndarray]:
        for window in reported(Stage.EXPORTING, list(raster.windows())):
            axes = [nodes[part] for nodes, part in zip(raster.axes.values(), window, strict=True)]
            values = [raster.read(variable, window) for variable in range(len(raster.variables))]
            places, is_kept = np.meshgrid(*axes, indexing="ij")[::-1], ~np.isnan(values[0])
            yield np.column_stack([column[is_kept] for column in (*places, *values)])

    columns: Columns = dict.fromkeys(reversed(raster.axes), "float64")
    columns |= dict.fromkeys(raster.variables, raster.dtype)
    WRITERS[suffix](columns, 0, blocks(), path, Metadata(raster.attributes, raster.provenance))
