"""A model on a grid as a lazy ``xarray.Dataset``."""

import math
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.times import TIME_ATTRIBUTES, as_times
from rbfdask._model import costs
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.grid.request import REALISATION, GridRequest
from rbfdask._model.grid.writing import batches_for, check_request
from rbfdask._model.simulation.errors import with_batch
from rbfdask._model.surface import Surface
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Threads
from rbfdask._store.grid_layout import CRS_VARIABLE, GridLayout

if TYPE_CHECKING:
    import xarray

# Beyond this a Dask graph itself takes minutes and gigabytes.
_MOST_LAZY_CHUNKS = 1_000_000


def lazy_dataset(surface: Surface, surface_task: Any, request: GridRequest) -> "xarray.Dataset":
    check_request(surface, request)
    layout = request.layout(surface.record)
    stacked = lazy_variables(surface, surface_task, request, layout)
    return dataset_of(layout, dict(zip(layout.variables, stacked, strict=True)))


def lazy_variables(
    surface: Surface, surface_task: Any, request: GridRequest, layout: GridLayout
) -> Any:
    """Return a Dask array of all the layout's variables, along a first axis."""
    import dask.array

    if (nodes := math.prod(request.grid.shape)) > _MOST_LAZY_CHUNKS * costs.TARGETS_PER_TILE:
        raise InputError(
            f"A grid of {nodes:.1e} nodes is too large for one lazy dataset. "
            "Use a larger spacing, or take it a window at a time."
        )
    recipe = Recipe.of(surface, request, layout.stacked, None)
    grid = layout.of_one_map(layout.variables, bool(request.realisations))
    operands: list[Any] = []
    for (name, axis), chunk in zip(grid.axes.items(), grid.chunks, strict=True):
        operands += [dask.array.from_array(axis, chunks=chunk), (name,)]
    parts, seed = [], (request.seed, request.stream)
    for batch in batches_for(request, surface, Resources.of_this_process()):
        new_axes = dict(zip(("variable", *layout.leading), recipe.leading, strict=True))
        new_axes |= {REALISATION: len(batch)} if batch else {}
        parts.append(
            dask.array.blockwise(
                partial(_lazy_chunk, recipe),
                (*new_axes, *grid.axes),
                dask.delayed(_with_batch)(surface_task, batch, seed) if batch else surface_task,
                None,
                *operands,
                align_arrays=False,
                new_axes=new_axes,
                meta=np.empty((0,) * (1 + len(layout.dimensions)), request.dtype),
            )
        )
    return dask.array.concatenate(parts, len(recipe.leading))


def dataset_of(layout: GridLayout, arrays: dict[str, Any]) -> "xarray.Dataset":
    import xarray

    described, dimensions = layout.descriptions, layout.dimensions
    variables = {name: (dimensions, arrays[name], described[name]) for name in layout.variables}
    coords: dict[str, Any] = {name: (name, x, described[name]) for name, x in layout.axes.items()}
    coords |= {name: (dimensions[-2:], x, described[name]) for name, x in layout.places.items()}
    if CRS_VARIABLE in described:
        coords[CRS_VARIABLE] = (), np.int32(0), described[CRS_VARIABLE]
    if described.get("time", {}).get("units") == TIME_ATTRIBUTES["units"]:
        stated = {k: own for k, own in described["time"].items() if k not in ("units", "calendar")}
        coords["time"] = "time", as_times(layout.axes["time"]), stated
    return xarray.Dataset(variables, coords, layout.attributes)


def _with_batch(surface: Surface, batch: range, seed: tuple[int, int]) -> Surface:
    with closing(Threads()) as runtime:
        return with_batch(runtime, surface, batch, seed)


def _lazy_chunk(recipe: Recipe, surface: Surface, *axes: Floats) -> Floats:
    block = recipe.chunk(surface, axes)
    shape = (
        *recipe.leading,
        *([len(surface.realisations)] if surface.errors else []),
        *map(len, axes),
    )
    return np.full(shape, np.nan, recipe.dtype) if block is None else block
