"""One map of a stack: its fit, and its part of the grid."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import ConvergenceError, InputError, marked_text
from rbfdask._base.events import Stage
from rbfdask._base.locations import Location
from rbfdask._base.remarks import recording
from rbfdask._base.report import Report
from rbfdask._fit.ingest.rows import Rows
from rbfdask._fit.ingest.sources import Source, source_of_rows
from rbfdask._fit.pipeline import run_fit
from rbfdask._fit.settings import Settings
from rbfdask._io.arrays import finite_rows
from rbfdask._jobs.stacks.encodings import Encoding
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.layers import quantities_of
from rbfdask._model.overshoot import ranges_in, warn_of_overshoot
from rbfdask._model.surface import Surface
from rbfdask._runtime.choice import on_this_thread
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.grid_layout import ChunkIndex, GridLayout, write_chunk


class Shared(NamedTuple):
    """What the maps of a stack have in common."""

    # It describes the rows, and has none.
    source: Source
    settings: Settings
    request: GridRequest
    # That of one map, without any axis of labels.
    layout: GridLayout
    checkpoints: CheckpointStore
    store: Location


class Slot(NamedTuple):
    """A map's place in the stack."""

    # The name of its record among the checkpoints.
    key: str
    # Along the axis of labels, if there is one.
    window: tuple[slice, ...]
    value_names: tuple[str, ...]
    # Those of its values, and then those of their layers.
    variables: tuple[str, ...]
    encoding: Encoding | None


class Outcome(NamedTuple):
    rows: int
    # Either this, or why the map is blank.
    report: Report | None
    failure: str | None
    warnings: list[str]

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Outcome":
        report = Report(**data["report"]) if data["report"] else None
        return cls(data["rows"], report, data["failure"], data["warnings"])

    def as_data(self) -> dict[str, Any]:
        return self._asdict() | {"report": self.report and asdict(self.report)}


def make_small_map(shared: Shared, slot: Slot, rows: Rows) -> Outcome:
    with on_this_thread() as runtime:
        return make_map(runtime, shared, slot, rows)


def make_map(runtime: Runtime, shared: Shared, slot: Slot, rows: Rows) -> Outcome:
    """A map that cannot be fitted is written blank."""
    surface, failure = None, None
    with recording() as remarks:
        try:
            surface = _fitted(runtime, shared, slot, rows)
        except (InputError, ConvergenceError) as error:
            failure = marked_text(error)
        ranges = _write_map(runtime, shared, slot, surface)
        if surface and not slot.encoding:
            warn_of_overshoot("grid", surface.record, ranges)
    outcome = Outcome(
        len(rows.points), surface.record.report if surface else None, failure, remarks.warnings
    )
    shared.checkpoints.write(slot.key, outcome.as_data())
    return outcome


def _fitted(runtime: Runtime, shared: Shared, slot: Slot, rows: Rows) -> Surface:
    usable, names = int(finite_rows(*rows[:3]).sum()), slot.value_names
    if usable <= shared.source.dimension:
        needed = shared.source.dimension + 1
        raise InputError(f"It has {usable or 'no'} usable rows, and a map needs {needed}.")
    columns = len(names)
    if slot.encoding:
        encoded = slot.encoding.encode(rows.values[:, 0])
        rows, columns = (
            rows._replace(values=np.hstack([encoded, rows.values[:, 1:]])),
            encoded.shape[1],
        )
    source = replace(
        shared.source,
        load=source_of_rows(rows).load,
        rows=len(rows.points),
        rows_are_estimated=False,
        value_shape=() if columns == 1 else (columns,),
        value_names=None if slot.encoding else names,
    )
    return Surface(*run_fit(runtime, source, shared.settings)[:2])


def _write_map(
    runtime: Runtime, shared: Shared, slot: Slot, surface: Surface | None
) -> list[Floats]:
    """Return the ranges of its chunks' values."""
    request, layout, recipe = shared.request, shared.layout, None
    if surface:
        count = len(surface.record.spreads) if slot.encoding else len(slot.variables)
        recipe = Recipe.of(surface, request, (count,), runtime)
        recipe = recipe._replace(supported=None, dtype="float64") if slot.encoding else recipe
    held = surface.share(runtime, quantities_of(request.layers)) if surface else None
    given = held, runtime.put(recipe), runtime.put(shared), runtime.put(slot)
    chunks = list(np.ndindex(*layout.counts))
    return runtime.map_chunks(Stage.GRIDDING, _write_chunk, chunks, *given)


def _write_chunk(
    surface: Surface | None, recipe: Recipe | None, shared: Shared, slot: Slot, index: ChunkIndex
) -> Floats:
    axes, window = shared.layout.axes_of(index), (*slot.window, *shared.layout.window_of(index))
    blocks = recipe.chunk(surface, axes) if surface and recipe else None
    if blocks is None:
        blocks = np.full((len(slot.variables), *map(len, axes)), np.nan)
    elif slot.encoding:
        blocks = slot.encoding.decode(blocks)
    shared.checkpoints.check_reachable()
    for name, block in zip(slot.variables, blocks, strict=True):
        write_chunk(shared.store, name, window, block[(None,) * len(slot.window)])
    return ranges_in(blocks[: len(slot.value_names)].reshape(len(slot.value_names), -1).T)
