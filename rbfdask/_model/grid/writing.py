"""Writing models on a grid, chunk by chunk, into a zarr store among a run's checkpoints."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._base.events import Notice, Stage, emit
from rbfdask._base.locations import Location
from rbfdask._base.transforms import Classes
from rbfdask._diagnostics.outputs import ranges_in, warn_of_overshoot
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._io.writing.grids import export_grid
from rbfdask._model.costs import DRAWS_PER_TILE
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.grid.request import GridRequest, facts_of
from rbfdask._model.grid.stated_error import with_stated_error
from rbfdask._model.latitude_first import check_grid_order
from rbfdask._model.layers import check_layers, quantities_of
from rbfdask._model.simulation.errors import batches_of, with_batch
from rbfdask._model.surface import Surface
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime
from rbfdask._store import grid_layout
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.grid_layout import ChunkIndex, GridLayout
from rbfdask._store.identity import open_ends
from rbfdask._store.runs import Run
from rbfdask.findings import EmptyMask

# The chunks of one map that are stored, with the ranges of their values.
Written = Mapping[ChunkIndex, Floats]


class Slot(NamedTuple):
    """One map's part of a grid."""

    # Those of its values, and then those of their layers.
    variables: tuple[str, ...]
    # How many columns of values it has.
    columns: int
    # Its place along the axis of labels, if there is one.
    label: tuple[int, ...] = ()


class GridStore(NamedTuple):
    location: Location
    # With any axis of labels first.
    layout: GridLayout
    checkpoints: CheckpointStore

    @classmethod
    def started(
        cls, layout: GridLayout, checkpoints: CheckpointStore, has_lines: bool
    ) -> "GridStore":
        """Make the store, unless an earlier run did. The layout then has that run's chunks."""
        started = checkpoints.read("grid")
        if (
            started is None
            # Chunks from model format 5 may have the faults and breaklines out of place.
            or started.get("lines", False) != has_lines
            or not grid_layout.is_sound(layout, checkpoints.folder / started["folder"])
        ):
            checkpoints.clear("grid")
            folder = CheckpointStore.fresh_name("grid")
            grid_layout.create_grid(layout, checkpoints.folder / folder)
            started = {"folder": folder, "chunks": layout.chunks, "lines": has_lines}
            checkpoints.write("grid", started)
        layout = layout._replace(chunks=tuple(started["chunks"]))
        return cls(checkpoints.store_in(started), layout, checkpoints)

    def written(self, runtime: Runtime, slots: Sequence[Slot]) -> dict[Slot, Written]:
        """Find the chunks of an earlier run that can still be read."""
        found: dict[Slot, dict[ChunkIndex, Floats]] = {slot: {} for slot in slots}
        for variables, columns in {slot[:2] for slot in slots}:
            named = sorted(self._stored(variables))
            windows, given = map(self.layout.window_of, named), (self.location, variables, columns)
            if not named:
                continue
            ranges = runtime.map_chunks(Stage.CHECKING_TILES, _stored_ranges, list(windows), *given)
            labelled = len(slots[0].label)
            for index, own in zip(named, ranges, strict=True):
                if own is not None:
                    found[Slot(variables, columns, index[:labelled])][index[labelled:]] = own
        return dict(found)

    def fill(
        self,
        runtime: Runtime,
        surface: Surface,
        request: GridRequest,
        recipe: Recipe,
        slot: Slot,
        written: Written,
    ) -> int:
        """Write the slot's chunks that are neither ``written`` nor masked, and count them all."""
        layout = self.layout.of_one_map(slot.variables, bool(slot.label))
        if written:
            total = math.prod(layout.counts)
            emit(Notice(f"{len(written):,} of the grid's {total:,} tiles are already written"))
        recipe = recipe._replace(leading=layout.stacked)
        shared = runtime.put(recipe), runtime.put(self._replace(layout=layout)), slot
        ranges = dict(written)
        axes = layout.of_one_map(slot.variables, bool(request.realisations))
        kept = [i for i in _in_turn(axes.counts) if recipe.may_keep(surface, axes.axes_of(i))]
        for batch in batches_for(request, surface, runtime.resources):
            if not (missing := [i for i in kept if not written.keys() >= {*_indices(batch, i)}]):
                continue
            own, seed = surface, (request.seed, request.stream)
            if batch:
                own = with_batch(runtime, surface, batch, seed, self.checkpoints)
            held = own.share(runtime, quantities_of(request.all_layers), self.checkpoints)
            done = len(kept) - len(missing)
            found = runtime.map_chunks(
                Stage.GRIDDING, _write_chunk, missing, held, *shared, done=done
            )
            del own, held
            for index, each in zip(missing, found, strict=True):
                ranges |= {} if each is None else dict.fromkeys(_indices(batch, index), each)
        self.checkpoints.clear("errors")
        warn_of_grid(surface, request, list(ranges.values()))
        return len(ranges)

    def finish(self, counts: Mapping[Slot, int], attributes: dict[str, Any]) -> None:
        """Check that the store has the chunks that ``fill`` counted, and add these attributes."""
        masked = 0
        for variables in {slot.variables for slot in counts}:
            stored = sum(count for slot, count in counts.items() if slot.variables == variables)
            if len(self._stored(variables)) < stored:
                raise OSError(f"chunks that the workers wrote are missing from {self.location}")
            masked = max(masked, math.prod(self.layout.counts) - stored)
        # Without their count, the absence of the masked chunks would be taken for damage.
        attributes = attributes | ({"masked_chunks": masked} if masked else {})
        grid_layout.add_attributes(self.location, **attributes)

    def export(self, runtime: Runtime, suffix: str | None) -> Location:
        """Convert the store to a file of this suffix, if there is one."""
        if suffix is None:
            return self.location
        self.checkpoints.clear("file")
        file = self.checkpoints.folder / CheckpointStore.fresh_name("file")
        export_grid(self.location, suffix, file, partial(runtime.streamed, Stage.EXPORTING))
        return file

    def _stored(self, variables: tuple[str, ...]) -> set[ChunkIndex]:
        return grid_layout.finished_chunks(self.layout._replace(variables=variables), self.location)


def check_request(surface: Surface, request: GridRequest) -> None:
    record = surface.record
    request.check_for(len(record.bounds), record.frame.is_spherical, record.has_time)
    check_layers(surface, request)
    if surface.record.is_latitude_first and not request.curvilinear:
        check_grid_order(request.grid, surface.record.bounds)
    if isinstance(transform := surface.record.transform, Classes):
        transform.check_dtype(surface.record.column_names[0], request.dtype)


def batches_for(request: GridRequest, surface: Surface, resources: Resources) -> list[range]:
    """List the runs of realisations that are gridded together, or one empty run for none."""
    if not request.realisations:
        return [range(0)]
    return batches_of(request.realisations, surface, resources, DRAWS_PER_TILE)


def sizes_of(surface: Surface) -> tuple[int, int, int]:
    """Return what a request's cost depends on."""
    return surface.centres.count, len(surface.record.spreads), len(surface.record.frame.origin)


def fill_grid(
    runtime: Runtime,
    surface: Surface,
    request: GridRequest,
    run: Run,
    attributes: dict[str, Any] | None = None,
) -> GridStore:
    """Grid a model that was fitted outside this run."""
    check_request(surface, request)
    plan, record = request.plan(runtime.resources, run.room(), *sizes_of(surface)), surface.record
    plan.announce()
    plan.refuse_if_too_large()
    identity = {"model": record.fingerprint, "limits": open_ends(record.limits)}
    checkpoints = run.begin(identity | request.identity)
    run.keep_work()
    runtime.on_every_worker(checkpoints.check_reachable)
    store = GridStore.started(request.layout(record), checkpoints, bool(record.frame.lift))
    slot = Slot(store.layout.variables, math.prod(record.given_shape))
    recipe = Recipe.of(surface, request, (slot.columns,), runtime)
    count = store.fill(
        runtime, surface, request, recipe, slot, store.written(runtime, [slot])[slot]
    )
    stated = with_stated_error(runtime, surface, recipe, request.grid.axes[::-1]).record
    store.finish({slot: count}, facts_of(stated) | (attributes or {}))
    return store


def warn_of_grid(surface: Surface, request: GridRequest, ranges: Sequence[Floats]) -> None:
    """``ranges`` are those of the values in each chunk that is not masked."""
    if not ranges:
        warn_of_accuracy(EmptyMask())
    elif request.warns_of_range and not request.realisations:
        is_masked = request.masks_beyond_survey or request.mask is not None
        warn_of_overshoot("grid", surface.record, ranges, is_masked)


def ranges_of_values(blocks: Floats, columns: int, dimension: int) -> Floats:
    return ranges_in(blocks.reshape(-1, math.prod(blocks.shape[-dimension:]))[:columns].T)


def _stored_ranges(
    store: Location, variables: tuple[str, ...], columns: int, window: tuple[slice, ...]
) -> Floats | None:
    blocks = grid_layout.read_window(store, variables, window)
    return None if blocks is None else ranges_of_values(blocks, columns, len(window))


def _write_chunk(
    surface: Surface, recipe: Recipe, store: GridStore, slot: Slot, index: ChunkIndex
) -> Floats | None:
    """Return the ranges of its values, or None if there was nothing to write."""
    store.checkpoints.check_reachable()
    indices = _indices(surface.realisations, index)
    axes = store.layout.axes_of(indices[0])[-len(index) :]
    if (blocks := recipe.chunk(surface, axes)) is None:
        return None
    store.checkpoints.check_reachable()
    window = (*(slice(i, i + 1) for i in slot.label), *store.layout.window_of(indices[0]))
    if numbers := surface.realisations:
        window = slice(numbers.start, numbers.stop), *window[1:]
    for name, block in zip(slot.variables, blocks, strict=True):
        grid_layout.write_chunk(store.location, name, window, block[(None,) * len(slot.label)])
    return ranges_of_values(blocks, slot.columns, len(indices[0]))


def _in_turn(counts: list[int]) -> list[ChunkIndex]:
    """List the chunks along Morton's curve, so that each finds most of its centres still cached."""
    indices = np.indices(counts).reshape(len(counts), -1).T
    order = sort_along_curve(indices / (1 << max(counts).bit_length()))[0]
    return list(map(tuple, indices[order].tolist()))


def _indices(realisations: range, index: ChunkIndex) -> list[ChunkIndex]:
    """List the chunks at one place of the grid: one for each realisation, or else the only one."""
    return [(number, *index) for number in realisations] or [index]
