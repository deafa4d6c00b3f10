"""Pictures of grids and of models, with the places of their data."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._base.names import axis_names
from rbfdask._base.times import TIME_ATTRIBUTES
from rbfdask._figures.options import PictureOptions, parse_cut
from rbfdask._figures.pictures import MOST_DOTS, check_picture, check_picture_suffix, draw
from rbfdask._figures.sheets import PIXELS, USUAL_PANELS, is_stack
from rbfdask._io.opening import open_raster
from rbfdask._io.options import ReadOptions
from rbfdask._io.pieces import Piece
from rbfdask._io.points import open_targets
from rbfdask._io.raster import Raster, Window
from rbfdask._model.grid.nodes import Grid
from rbfdask._model.model import Model
from rbfdask._model.surface import Surface
from rbfdask._store.formats import MODEL, MODELS, kind_of, refuse_unfinished
from rbfdask._store.model_layout import read_model
from rbfdask._store.outputs import check_file, write_file


def plot_file(
    source: str,
    output: str,
    overwrite: bool,
    points: str | None,
    coords: str | None,
    options: PictureOptions,
) -> None:
    """Draw a stored grid or model, with dots at the places in the file ``points``."""
    check_picture_suffix(output)
    picture, store = locate(output), locate(source)
    check_file(picture, overwrite)
    refuse_unfinished(store)
    dots = None
    if kind_of(store) in (MODEL, MODELS):  # Reading a stack's models says how to name one of them.
        surface = Surface(*read_model(store))
        if surface.record.report.covariates:
            raise InputError(
                f"{source} needs its covariates. Evaluate it on a grid, and plot that."
            )
        raster, dots = _raster_of(surface, source, options), surface.some_places(MOST_DOTS)
    else:
        raster = open_raster(store)
    if points and options.dots:
        dots = _read_places(points, coords, raster)
    write_file(picture, draw(raster, picture.suffix, options, dots), overwrite)


def _read_places(path: str, coords: str | None, raster: Raster) -> Floats:
    """Read a sample of a file's places. Two coordinates mark a place on every slice."""
    is_flat = coords.count(",") == 1 if coords else is_stack(raster)
    dimension = min(len(raster.shape), 2) if is_flat else len(raster.shape)
    if locate(path).is_zarr() and kind_of(locate(path)) in (MODEL, MODELS):
        places = Surface(*read_model(locate(path))).some_places(MOST_DOTS)
        if places.shape[1] not in (dimension, len(raster.shape)):
            raise InputError(
                f"{path} is not {dimension}-D, as {raster.source} is. Check the paths."
            )
        return places
    options = ReadOptions(coords=coords, to_crs=raster.crs, geographic=False, assumes_to_crs=True)
    return sample_of_places(open_targets(path, options, None, dimension).pieces, dimension)


def sample_of_places(pieces: Sequence[Piece], dimension: int) -> Floats:
    generator, each = np.random.default_rng(0), MOST_DOTS // len(pieces) + 1
    parts = (np.column_stack(piece.read()[:dimension]) for piece in pieces)
    return np.vstack([generator.permutation(part)[:each].copy() for part in parts])


def _raster_of(surface: Surface, source: str, options: PictureOptions) -> Raster:
    """Make a raster over a model's bounds, which evaluates only the windows that are read."""
    record = surface.record
    dimension, names = len(record.bounds), list(record.column_names)
    margin = max(high - low for low, high in record.bounds) / 100 or 1.0
    bounds = [(a, b) if a < b else (a - margin, b + margin) for a, b in record.bounds]
    check_picture(options, dimension, bounds)
    counts = [*[PIXELS // 3 if dimension > 2 else PIXELS] * 3, *[1] * dimension][:dimension]
    across, positions = parse_cut(options.cut or "z")
    if dimension > 2:
        counts[across] = options.slices or USUAL_PANELS
    grid = Grid(bounds, shape=counts, registration="cell")
    axes = list(grid.axes)
    if positions:  # the sections are then exactly where they were asked for
        axes[across] = np.union1d(positions, bounds[across])
    attributes = dict.fromkeys(names, record.transform.attributes) if record.transform else {}
    return Raster(
        source=source,
        variables=names,
        axes=dict(reversed(list(zip(axis_names(dimension, record.has_time), axes, strict=True)))),
        chunks=tuple(map(len, axes[::-1])),
        dtype="float64",
        read=partial(_evaluate, Model(record, surface.centres), axes[::-1], len(names)),
        crs=record.crs,
        registration="cell",
        bounds=None if positions else list(grid.bounds),
        spacing=None if positions else list(grid.spacing),
        attributes=attributes | ({"time": TIME_ATTRIBUTES} if record.has_time else {}),
    )


def _evaluate(
    model: Model, axes: Sequence[Floats], columns: int, column: int, window: Window
) -> Floats:
    mesh = np.meshgrid(*(x[part] for x, part in zip(axes, window, strict=True)), indexing="ij")
    return model(np.stack(mesh[::-1], axis=-1)).reshape(*mesh[0].shape, columns)[..., column]
