"""A model on a grid, chunk by chunk: lazily, or straight to a store."""

import itertools
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Location
from rbfdask._base.names import axis_names, variable_names
from rbfdask._cluster.resources import Resources
from rbfdask._cluster.runtime import Handle, Runtime
from rbfdask._library import costs
from rbfdask._library.grid import Grid
from rbfdask._library.layers import evaluate_layers, quantities_of, with_layer_names
from rbfdask._library.planning import Plan, make_plan
from rbfdask._library.surface import Surface
from rbfdask._store import grid_layout
from rbfdask._store.grid_layout import ChunkIndex, GridLayout
from rbfdask._store.model_layout import ModelRecord
from rbfdask._store.runs import Run, digest
from rbfdask._store.shelf import Shelf
from rbfdask.kernels._names import describe_kernel

if TYPE_CHECKING:
    import xarray

# Beyond this a Dask graph itself takes minutes and gigabytes.
_MOST_LAZY_CHUNKS = 1_000_000

Layers = tuple[str, ...]


def lazy_dataset(
    record: ModelRecord, surface_task: Any, grid: Grid, layers: Layers
) -> "xarray.Dataset":
    import dask.array
    import xarray

    check_grid(grid, record)
    if math.prod(grid.shape) > _MOST_LAZY_CHUNKS * costs.TARGETS_PER_TILE:
        raise InputError(
            f"A grid of {math.prod(grid.shape):.1e} nodes is too large for one lazy dataset. "
            "Use a larger spacing, or take it a window at a time."
        )
    layout = _layout(record, grid, layers)
    operands: list[Any] = [surface_task, None]
    for (name, nodes), chunk in zip(layout.axes.items(), layout.chunks, strict=True):
        operands += [dask.array.from_array(nodes, chunks=chunk), (name,)]
    columns = dask.array.blockwise(
        partial(_evaluate_chunk, layers),
        ("column", *layout.axes),
        *operands,
        align_arrays=False,
        new_axes={"column": len(layout.variables) * math.prod(layout.leading.values())},
        meta=np.empty((0,) * (1 + len(layout.axes))),
    )
    stacked = columns.reshape(len(layout.variables), *layout.shape)
    variables = {name: (layout.dimensions, stacked[i]) for i, name in enumerate(layout.variables)}
    return xarray.Dataset(variables, coords=layout.axes, attrs=layout.attributes)


def grid_cost(grid: Grid, points: int, columns: int, layers: Layers) -> costs.Cost:
    sides = zip(grid.shape[::-1], _chunk_shape(grid.shape[::-1]), strict=True)
    chunks = math.prod(-(-nodes // chunk) for nodes, chunk in sides)
    sizes = math.prod(grid.shape), chunks, points, len(grid.shape), columns
    return costs.evaluation_cost(*sizes, layers)


def plan_grid(
    resources: Resources, grid: Grid, points: int, columns: int, layers: Layers, free: float
) -> Plan:
    cost = grid_cost(grid, points, columns, layers)
    return make_plan(resources, points, targets=math.prod(grid.shape), evaluation=cost, free=free)


def grid_identity(grid: Grid, layers: Layers) -> dict[str, str]:
    return {"grid options": digest([grid.bounds, grid.shape, grid.registration, *layers])}


def write_grid(runtime: Runtime, surface: Surface, grid: Grid, layers: Layers, run: Run) -> None:
    record = surface.record
    check_grid(grid, record)
    surface.check(quantities_of(layers))
    sizes = surface.terms.count, len(record.spreads)
    plan = plan_grid(runtime.resources, grid, *sizes, layers, run.room())
    plan.announce()
    plan.refuse_if_too_large()
    shelf = run.begin({"model": record.fingerprint} | grid_identity(grid, layers))
    run.keep_work()
    run.publish(fill_grid(runtime, surface, grid, layers, shelf))


def fill_grid(
    runtime: Runtime, surface: Surface, grid: Grid, layers: Layers, shelf: Shelf
) -> Location:
    """Write the chunks that are not yet on the shelf. Returns where the grid is."""
    runtime.on_every_worker(shelf.check_reachable)
    layout = _layout(surface.record, grid, layers)
    if shelf.recall("grid") is None:
        folder = Shelf.fresh_name("grid")
        grid_layout.create_grid(layout, shelf.folder / folder)
        shelf.note("grid", {"folder": folder, "chunks": layout.chunks})
    note = shelf.recall("grid")
    store, layout = shelf.noted_store(note), layout._replace(chunks=tuple(note["chunks"]))
    counts = [
        -(-len(a) // size) for a, size in zip(layout.axes.values(), layout.chunks, strict=True)
    ]
    total, finished = math.prod(counts), grid_layout.finished_chunks(layout, store)
    if finished:
        emit(Notice(f"{len(finished):,} of the grid's {total:,} tiles are already written"))
    shared = surface.share(runtime, quantities_of(layers))

    def submit(index: ChunkIndex) -> Handle:
        window = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, layout.chunks, strict=True))
        axes = [nodes[part] for nodes, part in zip(layout.axes.values(), window, strict=True)]
        target = shelf, store, layout.variables, tuple(layout.leading.values()), window
        return runtime.submit(_write_chunk, shared, layers, *target, *axes, place=None)

    missing = itertools.filterfalse(finished.__contains__, np.ndindex(*counts))
    for _ in runtime.in_order("Gridding", map(submit, missing), total, len(finished)):
        pass
    if len(grid_layout.finished_chunks(layout, store)) < total:
        raise OSError(f"chunks that the workers wrote are missing from {store}")
    return store


def _evaluate_chunk(layers: Layers, surface: Surface, *axes: Floats) -> Floats:
    """(columns, ..., y, x), from the axes in that order."""
    targets = np.stack(np.meshgrid(*axes, indexing="ij", copy=False)[::-1], axis=-1)
    values = evaluate_layers(surface, targets.reshape(-1, len(axes)), layers)
    return values.T.reshape(-1, *targets.shape[:-1])


def _write_chunk(
    surface: Surface,
    layers: Layers,
    shelf: Shelf,
    store: Location,
    variables: tuple[str, ...],
    leading: tuple[int, ...],
    window: tuple[slice, ...],
    *axes: Floats,
) -> None:
    shelf.check_reachable()
    columns = _evaluate_chunk(layers, surface, *axes)
    blocks = columns.reshape(len(variables), *leading, *columns.shape[1:])
    shelf.check_reachable()
    for name, block in zip(variables, blocks, strict=True):
        grid_layout.write_chunk(store, name, window, block)


def check_grid(grid: Grid, record: ModelRecord) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be an rbfdask.Grid, not {type(grid).__name__}.")
    if len(grid.shape) != len(record.bounds):
        raise InputError(
            f"The model is {len(record.bounds)}-D and the grid {len(grid.shape)}-D. "
            "Give the grid one pair of bounds for each coordinate."
        )


def _layout(record: ModelRecord, grid: Grid, layers: Layers) -> GridLayout:
    names = axis_names(len(grid.shape))
    axes = dict(reversed(list(zip(names, grid.axes, strict=True))))
    sizes = () if record.value_names else record.value_shape
    leading = {f"component_{i}" if len(sizes) > 1 else "component": n for i, n in enumerate(sizes)}
    attributes = {
        "registration": grid.registration,
        "spacing": list(grid.spacing),
        "bounds": [bound for pair in grid.bounds for bound in pair],
        "kernel": describe_kernel(record.kernel),
        "degree": record.degree,
        "points_used": record.report.points_used,
        "residual": record.report.residual,
    }
    own = variable_names(record.value_names or ("values",), taken=axes)
    layered = with_layer_names([name[:48] for name in own], layers, len(names))[len(own) :]
    variables = own + variable_names(layered, taken=(*axes, *own))
    return GridLayout(variables, leading, axes, _chunk_shape(grid.shape[::-1]), attributes)


def _chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """As near a cube of one tile's targets as the grid allows."""
    chunks, room = list(shape), float(costs.TARGETS_PER_TILE)
    for done, axis in enumerate(np.argsort(shape)):
        chunks[axis] = min(shape[axis], max(round(room ** (1 / (len(shape) - done))), 1))
        room /= chunks[axis]
    return tuple(chunks)
