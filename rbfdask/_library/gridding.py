"""A model on a grid, chunk by chunk: lazily, or straight to a store."""

import itertools
import math
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.events import Progress, emit
from rbfdask._base.names import axis_names, variable_names
from rbfdask._base.paths import PathLike
from rbfdask._cluster.choice import runtime_for
from rbfdask._cluster.runtime import Handle
from rbfdask._library.grid import Grid
from rbfdask._library.surface import TARGETS_PER_TILE, Surface
from rbfdask._store.grid_layout import GridLayout, new_grid, write_chunk
from rbfdask._store.model_layout import ModelRecord
from rbfdask._store.outputs import check_output
from rbfdask.kernels._names import describe_kernel

if TYPE_CHECKING:
    import xarray

# Beyond this a Dask graph itself takes minutes and gigabytes.
_MOST_LAZY_CHUNKS = 1_000_000
_QUEUED_CHUNKS_PER_THREAD = 4


def lazy_dataset(record: ModelRecord, surface_task: Any, grid: Grid) -> "xarray.Dataset":
    import dask.array
    import xarray

    _check_grid(grid, record)
    if math.prod(grid.shape) > _MOST_LAZY_CHUNKS * TARGETS_PER_TILE:
        raise InputError(
            f"A grid of {math.prod(grid.shape):.1e} nodes is too large for one lazy dataset. "
            "Use a larger spacing, or take it a window at a time."
        )
    layout = _layout(record, grid)
    operands: list[Any] = [surface_task, None]
    for (name, nodes), chunk in zip(layout.axes.items(), layout.chunks, strict=True):
        operands += [dask.array.from_array(nodes, chunks=chunk), (name,)]
    columns = dask.array.blockwise(
        _evaluate_chunk,
        ("column", *layout.axes),
        *operands,
        align_arrays=False,
        new_axes={"column": len(record.spreads)},
        meta=np.empty((0,) * (1 + len(layout.axes))),
    )
    stacked = columns.reshape(len(layout.variables), *layout.shape)
    variables = {name: (layout.dimensions, stacked[i]) for i, name in enumerate(layout.variables)}
    return xarray.Dataset(variables, coords=layout.axes, attrs=layout.attributes)


def write_grid(surface: Surface, grid: Grid, path: PathLike, overwrite: bool, client: Any) -> None:
    _check_grid(grid, surface.record)
    check_grid_output(grid, len(surface.record.spreads), path, overwrite)
    layout = _layout(surface.record, grid)
    slices = [
        [slice(start, start + chunk) for start in range(0, len(nodes), chunk)]
        for nodes, chunk in zip(layout.axes.values(), layout.chunks, strict=True)
    ]
    total = math.prod(map(len, slices))
    with new_grid(layout, path, overwrite) as store, runtime_for(client) as runtime:
        shared = runtime.put(surface)

        def submit(window: tuple[slice, ...]) -> Handle:
            axes = [nodes[part] for nodes, part in zip(layout.axes.values(), window, strict=True)]
            target = store, layout.variables, tuple(layout.leading.values()), window
            return runtime.submit(_write_chunk, shared, *target, *axes, tile=None)

        pending = map(submit, itertools.product(*slices))
        running = deque(itertools.islice(pending, _QUEUED_CHUNKS_PER_THREAD * runtime.threads))
        for done in range(total):
            emit(Progress("Gridding", done, total))
            runtime.gather([running.popleft()])
            running.extend(itertools.islice(pending, 1))
        emit(Progress("Gridding", total, total))


def check_grid_output(grid: Grid, columns: int, path: PathLike, overwrite: bool) -> None:
    check_output(path, overwrite, size=8 * columns * math.prod(grid.shape))


def _evaluate_chunk(surface: Surface, *axes: Floats) -> Floats:
    """(columns, ..., y, x), from the axes in that order."""
    targets = np.stack(np.meshgrid(*axes, indexing="ij", copy=False)[::-1], axis=-1)
    values = surface.evaluate(targets.reshape(-1, len(axes)))
    return values[:, :, 0].T.reshape(-1, *targets.shape[:-1])


def _write_chunk(
    surface: Surface,
    store: Path,
    variables: tuple[str, ...],
    leading: tuple[int, ...],
    window: tuple[slice, ...],
    *axes: Floats,
) -> None:
    columns = _evaluate_chunk(surface, *axes)
    blocks = columns.reshape(len(variables), *leading, *columns.shape[1:])
    for name, block in zip(variables, blocks, strict=True):
        write_chunk(store, name, window, block)


def _check_grid(grid: Grid, record: ModelRecord) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be an rbfdask.Grid, not {type(grid).__name__}.")
    if len(grid.shape) != len(record.bounds):
        raise InputError(
            f"The model is {len(record.bounds)}-D and the grid {len(grid.shape)}-D. "
            "Give the grid one pair of bounds for each coordinate."
        )


def _layout(record: ModelRecord, grid: Grid) -> GridLayout:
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
    variables = variable_names(record.value_names or ("values",), taken=axes)
    return GridLayout(variables, leading, axes, _chunk_shape(grid.shape[::-1]), attributes)


def _chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """As near a cube of one tile's targets as the grid allows."""
    chunks, room = list(shape), float(TARGETS_PER_TILE)
    for done, axis in enumerate(np.argsort(shape)):
        chunks[axis] = min(shape[axis], max(round(room ** (1 / (len(shape) - done))), 1))
        room /= chunks[axis]
    return tuple(chunks)
