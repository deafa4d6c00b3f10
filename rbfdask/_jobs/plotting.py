"""Pictures of grids and of models, with the places of their data."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, locate
from rbfdask._base.names import axis_names
from rbfdask._io.opening import open_raster
from rbfdask._io.options import ReadOptions, Selection
from rbfdask._io.pictures import MOST_DOTS, PICTURE_SUFFIXES, PIXELS, draw
from rbfdask._io.points import open_targets, read_rows
from rbfdask._io.raster import Raster, Window
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.model import Model
from rbfdask._model.surface import Surface
from rbfdask._store.formats import MODEL, kind_of, refuse_unfinished
from rbfdask._store.model_layout import read_model
from rbfdask._store.outputs import check_output


def check_picture_suffix(name: str) -> None:
    if not name.lower().endswith(PICTURE_SUFFIXES):
        raise InputError(
            f"A picture's name must end in {', '.join(PICTURE_SUFFIXES)}. Rename {name}."
        )


def checked_picture(name: str, overwrite: bool) -> Location:
    check_picture_suffix(name)
    if (picture := locate(name)).children():
        raise InputError(f"{name} is a folder. Choose another name for the picture.")
    check_output(picture, overwrite)
    return picture


def plot_file(
    source: str,
    output: str,
    overwrite: bool,
    variable: str | None,
    points: str | None,
    coords: Selection,
    slices: int,
) -> None:
    picture, store = checked_picture(output, overwrite), locate(source)
    refuse_unfinished(store)
    dots = None
    if kind_of(store) == MODEL:
        surface = Surface(*read_model(store))
        if surface.record.report.covariates:
            raise InputError(
                f"{source} needs its covariates. Evaluate it on a grid, and plot that."
            )
        raster, dots = _raster_of(surface, source, slices), surface.some_places(MOST_DOTS)
    else:
        raster = open_raster(store)
    if points:
        dots = _read_places(points, coords, raster)
    picture.write_bytes(draw(raster, picture.suffix, variable, dots, slices))


def _read_places(path: str, coords: Selection, raster: Raster) -> Floats:
    dimension = len(raster.shape)
    if locate(path).is_zarr() and kind_of(locate(path)) == MODEL:
        places = Surface(*read_model(locate(path))).some_places(MOST_DOTS)
        if places.shape[1] != dimension:
            raise InputError(
                f"{path} is not {dimension}-D, as {raster.source} is. Check the paths."
            )
        return places
    options = ReadOptions(coords=coords, to_crs=raster.crs, geographic=False, assumes_to_crs=True)
    pieces, generator = (
        open_targets(path, options, None, dimension).pieces,
        np.random.default_rng(0),
    )
    parts = (read_rows([piece], dimension)[0] for piece in pieces)
    return np.vstack(
        [generator.permutation(p)[: MOST_DOTS // len(pieces) + 1].copy() for p in parts]
    )


def _raster_of(surface: Surface, source: str, slices: int) -> Raster:
    record = surface.record
    dimension, columns = len(record.bounds), len(record.spreads)
    counts = [*[PIXELS // (1 + 2 * (dimension > 2))] * 2, slices, *[1] * dimension][:dimension]
    margin = max(high - low for low, high in record.bounds) / 100 or 1.0
    bounds = [(a, b) if a < b else (a - margin, b + margin) for a, b in record.bounds]
    grid = Grid(bounds, shape=counts, registration="cell")
    return Raster(
        source=source,
        variables=list(record.column_names),
        axes=dict(reversed(list(zip(axis_names(dimension), grid.axes, strict=True)))),
        chunks=grid.shape[::-1],
        dtype="float64",
        read=partial(_evaluate, Model(record, surface.centres), grid.axes[::-1], columns),
        crs=record.crs,
        registration="cell",
        bounds=list(grid.bounds),
        spacing=list(grid.spacing),
    )


def _evaluate(
    model: Model, axes: Sequence[Floats], columns: int, column: int, window: Window
) -> Floats:
    mesh = np.meshgrid(*(x[part] for x, part in zip(axes, window, strict=True)), indexing="ij")
    return model(np.stack(mesh[::-1], axis=-1)).reshape(*mesh[0].shape, columns)[..., column]
