"""A model on a grid, chunk by chunk: lazily, or straight to a store."""

import itertools
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, Stage, emit
from rbfdask._base.locations import Location, locate
from rbfdask._base.report import Report
from rbfdask._io.exports import export_grid
from rbfdask._io.opening import open_raster
from rbfdask._io.pictures import MOST_DOTS, draw
from rbfdask._model import costs
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.layers import quantities_of
from rbfdask._model.overshoot import ranges_in, warn_of_overshoot
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Runtime
from rbfdask._store import grid_layout
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.grid_layout import CRS_VARIABLE, ChunkIndex, GridLayout
from rbfdask._store.runs import Run, digest

if TYPE_CHECKING:
    import xarray

# Beyond this a Dask graph itself takes minutes and gigabytes.
_MOST_LAZY_CHUNKS = 1_000_000


def check_request(surface: Surface, request: GridRequest) -> None:
    request.check(len(surface.record.bounds), surface.record.frame.is_spherical)
    surface.check(quantities_of(request.layers))


def sizes_of(surface: Surface) -> tuple[int, int, bool]:
    """What a request's cost depends on."""
    return surface.centres.count, len(surface.record.spreads), surface.record.frame.is_spherical


def lazy_dataset(surface: Surface, surface_task: Any, request: GridRequest) -> "xarray.Dataset":
    import dask.array
    import xarray

    check_request(surface, request)
    if (nodes := math.prod(request.grid.shape)) > _MOST_LAZY_CHUNKS * costs.TARGETS_PER_TILE:
        raise InputError(
            f"A grid of {nodes:.1e} nodes is too large for one lazy dataset. "
            "Use a larger spacing, or take it a window at a time."
        )
    layout = request.layout(surface.record)
    recipe, described = Recipe.of(surface, request, layout.stacked, None), layout.descriptions
    operands: list[Any] = [surface_task, None]
    for (name, axis), chunk in zip(layout.axes.items(), layout.chunks, strict=True):
        operands += [dask.array.from_array(axis, chunks=chunk), (name,)]
    new_axes = dict(zip(("variable", *layout.leading), recipe.leading, strict=True))
    stacked = dask.array.blockwise(
        partial(_lazy_chunk, recipe),
        (*new_axes, *layout.axes),
        *operands,
        align_arrays=False,
        new_axes=new_axes,
        meta=np.empty((0,) * (1 + len(layout.dimensions)), request.dtype),
    )
    variables = {
        name: (layout.dimensions, stacked[i], described[name])
        for i, name in enumerate(layout.variables)
    }
    coords: dict[str, Any] = {name: (name, x, described[name]) for name, x in layout.axes.items()}
    if CRS_VARIABLE in described:
        coords[CRS_VARIABLE] = (), np.int32(0), described[CRS_VARIABLE]
    return xarray.Dataset(variables, coords, layout.attributes)


def write_grid(runtime: Runtime, surface: Surface, request: GridRequest, run: Run) -> None:
    """Grid a model that was fitted outside this run."""
    check_request(surface, request)
    plan, record = request.plan(runtime.resources, run.room(), *sizes_of(surface)), surface.record
    plan.announce()
    plan.refuse_if_too_large()
    limits = {"limits": digest(record.limits)} if record.limits else {}
    checkpoints = run.begin({"model": record.fingerprint} | limits | request.identity)
    run.keep_work()
    publish_grid(runtime, surface, request, run, checkpoints)


def publish_grid(
    runtime: Runtime,
    surface: Surface,
    request: GridRequest,
    run: Run,
    checkpoints: CheckpointStore,
) -> None:
    """Fill the grid, convert it to its format, and put it in place with any picture."""
    store = _fill_grid(runtime, surface, request, checkpoints)
    dots = surface.some_places(MOST_DOTS) if request.plot else None
    publish_store(store, request, run, checkpoints, surface.record.report, dots)


def publish_store(
    store: Location,
    request: GridRequest,
    run: Run,
    checkpoints: CheckpointStore,
    report: Report,
    dots: Floats | None,
) -> None:
    # The picture is drawn first, as publishing may remove the store.
    plot = locate(request.plot) if request.plot else None
    picture = plot and draw(open_raster(store), plot.suffix, None, dots)
    run.publish(_in_its_format(store, request, checkpoints), report)
    if plot and picture:
        plot.write_bytes(picture)


def started_grid(layout: GridLayout, checkpoints: CheckpointStore) -> tuple[Location, GridLayout]:
    """Make the zarr store, unless an earlier run did. The layout then has that run's chunks."""
    started = checkpoints.read("grid")
    if started is None or not grid_layout.is_sound(layout, checkpoints.folder / started["folder"]):
        checkpoints.clear("grid")
        folder = CheckpointStore.fresh_name("grid")
        grid_layout.create_grid(layout, checkpoints.folder / folder)
        checkpoints.write("grid", {"folder": folder, "chunks": layout.chunks})
    started = checkpoints.read("grid")
    return checkpoints.store_in(started), layout._replace(chunks=tuple(started["chunks"]))


def _fill_grid(
    runtime: Runtime, surface: Surface, request: GridRequest, checkpoints: CheckpointStore
) -> Location:
    """Write the chunks that are not yet in the checkpoint store. Return the zarr store."""
    runtime.on_every_worker(checkpoints.check_reachable)
    store, layout = started_grid(request.layout(surface.record), checkpoints)
    total, columns = math.prod(layout.counts), len(surface.record.spreads)
    finished = kept_chunks(runtime, layout, store, columns)
    if finished:
        emit(Notice(f"{len(finished):,} of the grid's {total:,} tiles are already written"))
    recipe = Recipe.of(surface, request, layout.stacked, runtime)
    held = surface.share(runtime, quantities_of(request.layers), checkpoints)
    chunks = itertools.filterfalse(finished.__contains__, np.ndindex(*layout.counts))
    missing = [index for index in chunks if recipe.may_keep(surface, layout.axes_of(index))]
    given, done = (
        (held, runtime.put(recipe), runtime.put(layout), checkpoints, store),
        len(finished),
    )
    results = runtime.map_chunks(Stage.GRIDDING, _write_chunk, missing, *given, done=done)
    ranges = [found for found in results if found is not None]
    stored = done + len(ranges)
    if len(grid_layout.finished_chunks(layout, store)) < stored:
        raise OSError(f"chunks that the workers wrote are missing from {store}")
    if stored < total:  # or their absence would be taken for damage
        grid_layout.add_attributes(store, masked_chunks=total - stored)
    if not stored:
        warn_of_accuracy("The mask leaves no node. Check its units and its CRS, and the bounds.")
    elif request.warns_of_range:
        warn_of_overshoot("grid", surface.record, [*ranges, *finished.values()])
    return store


def kept_chunks(
    runtime: Runtime, layout: GridLayout, store: Location, columns: int
) -> dict[ChunkIndex, Floats]:
    """The chunks of an earlier run that can still be read, with the ranges of their values."""
    if not (named := sorted(grid_layout.finished_chunks(layout, store))):
        return {}
    windows, given = list(map(layout.window_of, named)), (store, layout.variables, columns)
    found = runtime.map_chunks(Stage.CHECKING_TILES, _stored_ranges, windows, *given)
    return {i: ranges for i, ranges in zip(named, found, strict=True) if ranges is not None}


def _stored_ranges(
    store: Location, variables: tuple[str, ...], columns: int, window: tuple[slice, ...]
) -> Floats | None:
    blocks = grid_layout.read_window(store, variables, window)
    return None if blocks is None else _ranges_of_values(blocks, columns, len(window))


def _ranges_of_values(blocks: Floats, columns: int, dimension: int) -> Floats:
    return ranges_in(blocks.reshape(-1, math.prod(blocks.shape[-dimension:]))[:columns].T)


def _in_its_format(store: Location, request: GridRequest, checkpoints: CheckpointStore) -> Location:
    if request.suffix is None:
        return store
    checkpoints.clear("file")
    file = checkpoints.folder / CheckpointStore.fresh_name("file")
    export_grid(store, request.suffix, file)
    return file


def _lazy_chunk(recipe: Recipe, surface: Surface, *axes: Floats) -> Floats:
    block = recipe.chunk(surface, axes)
    shape = *recipe.leading, *map(len, axes)
    return np.full(shape, np.nan, recipe.dtype) if block is None else block


def _write_chunk(
    surface: Surface,
    recipe: Recipe,
    layout: GridLayout,
    checkpoints: CheckpointStore,
    store: Location,
    index: ChunkIndex,
) -> Floats | None:
    """Return the ranges of its values, or None if there was nothing to write."""
    checkpoints.check_reachable()
    axes = layout.axes_of(index)
    if (blocks := recipe.chunk(surface, axes)) is None:
        return None
    checkpoints.check_reachable()
    for name, block in zip(layout.variables, blocks, strict=True):
        grid_layout.write_chunk(store, name, layout.window_of(index), block)
    return _ranges_of_values(blocks, len(surface.record.spreads), len(axes))
