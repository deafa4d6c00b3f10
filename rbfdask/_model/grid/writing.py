"""A model on a grid, chunk by chunk: lazily, or straight to a store."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, Stage, emit
from rbfdask._base.locations import Location, locate
from rbfdask._io.exports import export_grid
from rbfdask._io.opening import open_raster
from rbfdask._io.pictures import MOST_DOTS, draw
from rbfdask._model import costs
from rbfdask._model.grid.masking import Condition, Patch, conditions_of
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.layers import Layers, evaluate_layers, in_precision, quantities_of
from rbfdask._model.surface import Surface
from rbfdask._runtime.runtime import Handle, Runtime
from rbfdask._store import grid_layout
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.grid_layout import CRS_VARIABLE, ChunkIndex, GridLayout
from rbfdask._store.runs import Run, digest

if TYPE_CHECKING:
    import xarray

# Beyond this a Dask graph itself takes minutes and gigabytes.
_MOST_LAZY_CHUNKS = 1_000_000


class _Recipe(NamedTuple):
    """How to compute a chunk of (variables, ..., y, x) from its axes."""

    layers: Layers
    conditions: list[Condition]
    leading: tuple[int, ...]
    dtype: str

    @classmethod
    def of(
        cls, surface: Surface, request: GridRequest, layout: GridLayout, runtime: Runtime | None
    ) -> "_Recipe":
        leading = len(layout.variables), *layout.leading.values()
        conditions = conditions_of(request.mask, surface, runtime)
        return cls(request.layers, conditions, leading, request.dtype)

    def may_keep(self, surface: Surface, axes: Sequence[Floats]) -> bool:
        patch = Patch.of(axes, surface.record.frame)
        return all(each.may_hold(patch) for each in self.conditions)

    def chunk(self, surface: Surface, axes: Sequence[Floats]) -> Floats | None:
        """Compute the chunk, or return None if it is all masked."""
        shape, patch = tuple(map(len, axes)), Patch.of(axes, surface.record.frame)
        if not all(each.may_hold(patch) for each in self.conditions):
            return None
        mesh = np.meshgrid(*axes, indexing="ij", copy=False)[::-1]
        targets = np.stack(mesh, axis=-1).reshape(-1, len(axes))
        rows: Any = np.arange(len(targets)) if self.conditions else slice(None)
        for condition in self.conditions:
            if not len(rows := rows[condition.holds(surface, patch, targets[rows])]):
                return None
        block = np.full((math.prod(self.leading), len(targets)), np.nan, self.dtype)
        values = evaluate_layers(surface, targets[rows], self.layers)
        block[:, rows] = in_precision(values, self.dtype).T
        return block.reshape(*self.leading, *shape)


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
    recipe, described = _Recipe.of(surface, request, layout, None), layout.descriptions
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
    # The picture is drawn first, as publishing may remove both the store and the model.
    plot = locate(request.plot) if request.plot else None
    picture = plot and draw(open_raster(store), plot.suffix, None, surface.some_places(MOST_DOTS))
    run.publish(_in_its_format(store, request, checkpoints), surface.record.report)
    if plot and picture:
        plot.write_bytes(picture)


def _fill_grid(
    runtime: Runtime, surface: Surface, request: GridRequest, checkpoints: CheckpointStore
) -> Location:
    """Write the chunks that are not yet in the checkpoint store. Return the zarr store."""
    runtime.on_every_worker(checkpoints.check_reachable)
    layout = request.layout(surface.record)
    if checkpoints.read("grid") is None:
        folder = CheckpointStore.fresh_name("grid")
        grid_layout.create_grid(layout, checkpoints.folder / folder)
        checkpoints.write("grid", {"folder": folder, "chunks": layout.chunks})
    started = checkpoints.read("grid")
    store, layout = checkpoints.store_in(started), layout._replace(chunks=tuple(started["chunks"]))
    total, finished = math.prod(layout.counts), grid_layout.finished_chunks(layout, store)
    if finished:
        emit(Notice(f"{len(finished):,} of the grid's {total:,} tiles are already written"))
    recipe = _Recipe.of(surface, request, layout, runtime)
    shared = surface.share(runtime, quantities_of(request.layers)), runtime.put(recipe)

    def missing() -> Iterator[ChunkIndex]:
        chunks = itertools.filterfalse(finished.__contains__, np.ndindex(*layout.counts))
        return (index for index in chunks if recipe.may_keep(surface, layout.axes_of(index)))

    def submit(index: ChunkIndex) -> Handle:
        target = (
            checkpoints,
            store,
            layout.variables,
            layout.window_of(index),
            *layout.axes_of(index),
        )
        return runtime.submit(_write_chunk, *shared, *target, place=None)

    done = len(finished)
    to_do = sum(1 for _ in missing()) if recipe.conditions else total - done
    stored = done + sum(
        runtime.in_order(Stage.GRIDDING, map(submit, missing()), done + to_do, done)
    )
    if len(grid_layout.finished_chunks(layout, store)) < stored:
        raise OSError(f"chunks that the workers wrote are missing from {store}")
    if stored < total:
        grid_layout.note_masked_chunks(store, total - stored)
    if not stored:
        warn_of_accuracy("The mask leaves no node. Check its units and its CRS, and the bounds.")
    return store


def _in_its_format(store: Location, request: GridRequest, checkpoints: CheckpointStore) -> Location:
    if request.suffix is None:
        return store
    checkpoints.clear("file")
    file = checkpoints.folder / CheckpointStore.fresh_name("file")
    export_grid(store, request.suffix, file)
    return file


def _lazy_chunk(recipe: _Recipe, surface: Surface, *axes: Floats) -> Floats:
    block = recipe.chunk(surface, axes)
    shape = *recipe.leading, *map(len, axes)
    return np.full(shape, np.nan, recipe.dtype) if block is None else block


def _write_chunk(
    surface: Surface,
    recipe: _Recipe,
    checkpoints: CheckpointStore,
    store: Location,
    variables: tuple[str, ...],
    window: tuple[slice, ...],
    *axes: Floats,
) -> bool:
    """Whether there was anything to write."""
    checkpoints.check_reachable()
    if (blocks := recipe.chunk(surface, axes)) is None:
        return False
    checkpoints.check_reachable()
    for name, block in zip(variables, blocks, strict=True):
        grid_layout.write_chunk(store, name, window, block)
    return True
