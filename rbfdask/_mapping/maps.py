"""Fitting and gridding each map of a stack, or taking it from an earlier run."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfdask._base.errors import ConvergenceError, InputError, marked_text, warn_of_accuracy
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._base.remarks import recording
from rbfdask._diagnostics.outputs import warn_if_no_skill
from rbfdask._fit.ingest.rows import Rows
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._fit.pipeline import Fitted, fit_rows, run_fit
from rbfdask._fit.reading import read_input
from rbfdask._fit.settings import Settings
from rbfdask._io.columns.repeats import column_that_tells_apart
from rbfdask._mapping.outcomes import Outcome, announce, read_outcome, write_outcome
from rbfdask._mapping.stack import SMALL_ROWS, Map, Stack
from rbfdask._model.grid.recipe import Recipe
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.grid.stated_error import with_stated_error
from rbfdask._model.grid.writing import GridStore, Slot, Written, ranges_of_values, warn_of_grid
from rbfdask._model.surface import Surface
from rbfdask._runtime.choice import on_this_thread
from rbfdask._runtime.runtime import Handle, PerTile, Runtime
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.grid_layout import GridLayout
from rbfdask._store.identity import Identity
from rbfdask._store.runs import Run
from rbfdask.findings import RepeatsDisagree

# A map of more nodes has all the workers, as one of many rows does.
_SMALL_NODES = 4_000_000
# A grid that is not written is checked at so many nodes.
_CHECKED_NODES = 20_000


class _Shared(NamedTuple):
    """What the maps of a stack have in common."""

    # It describes the rows, and loads none.
    source: Source
    settings: Settings
    request: GridRequest
    store: GridStore | None
    keeps_models: bool


def make_maps(
    runtime: Runtime,
    stack: Stack,
    request: GridRequest,
    layout: GridLayout,
    run: Run | None,
    keeps_models: bool,
) -> tuple[list[Outcome], GridStore | None]:
    """Fit each map, and fill its slot of a grid among the run's checkpoints, if there is a run."""
    identity, store = stack.identity(runtime, run), None
    if run:
        checkpoints = run.begin(identity | request.identity)
        runtime.on_every_worker(checkpoints.check_reachable)
        store = GridStore.started(layout, checkpoints, bool(stack.survey.settings.lines))
    if not stack.is_single:
        outcomes = _make_many(runtime, stack, request, layout, store, keeps_models)
        if run:
            run.keep_work()
        return outcomes, store
    surface = fit_single(runtime, stack, identity, store.checkpoints if store else None).surface
    if run:
        run.keep_work()
    slot = stack.slot_of(stack.maps[0], layout)
    written = store.written(runtime, [slot])[slot] if store else {}
    surface, chunks = _grid_map(runtime, surface, request, store, slot, written)
    return [Outcome(stack.largest, surface.record.report, chunks, surface)], store


def fit_single(
    runtime: Runtime, stack: Stack, identity: Identity, checkpoints: CheckpointStore | None
) -> Fitted:
    """Fit a stack of one. Its stages leave checkpoints, and its failure is the run's."""
    survey, [only] = stack.survey, stack.maps
    if isinstance(statistics := stack.rows, InputStatistics):
        source = survey.source
    else:
        source = only.source(survey.source, stack.rows_of(runtime, only), survey.settings.crs)
        statistics = read_input(runtime, source, survey.settings)
    fitted = fit_rows(runtime, source, statistics, survey.settings, identity, checkpoints)
    if isinstance(found := fitted.disagreement, RepeatsDisagree):
        found = replace(
            found, column=column_that_tells_apart(survey.files.pieces[0], survey.reading)
        )
        # A chosen smoothing takes them for repeated measurements, as nothing says otherwise.
        found = None if survey.settings.tunes_smoothing and not found.column else found
    if found:
        warn_of_accuracy(found)
    return fitted


def _make_many(
    runtime: Runtime,
    stack: Stack,
    request: GridRequest,
    layout: GridLayout,
    store: GridStore | None,
    keeps_models: bool,
) -> list[Outcome]:
    """Make each map that an earlier run has not. One that cannot be fitted is left blank."""
    slots = {each: stack.slot_of(each, layout) for each in stack.maps}
    written = store.written(runtime, list(slots.values())) if store else {}
    done = _finished_earlier(store, slots, written, keeps_models) if store else {}
    if done:
        emit(Notice(f"{len(done):,} of the {len(slots):,} maps are already written"))

    described = replace(stack.survey.source, load=_no_rows)
    shared = _Shared(described, stack.survey.settings, request, store, keeps_models)

    def arguments(each: Map) -> tuple[Map, list[Handle], Slot, Written]:
        return each, list(stack.rows_of(runtime, each)), slots[each], written.get(slots[each], {})

    small = [each for each in slots if each not in done and each.usable <= SMALL_ROWS]
    if math.prod(request.grid.shape) > _SMALL_NODES:
        small = []
    common = runtime.put(shared)
    handles = (runtime.submit(_as_a_task, common, *arguments(each), place=None) for each in small)
    done |= zip(small, runtime.in_order(Stage.MAPPING, handles, len(slots), len(done)), strict=True)
    for each in slots:
        if each not in done:
            done[each] = _make_one(runtime, shared, *arguments(each))
            emit(Progress(Stage.MAPPING, len(done), len(slots)))
    announce({each.title: done[each] for each in slots})
    return [done[each] for each in slots]


def _finished_earlier(
    store: GridStore, slots: dict[Map, Slot], written: dict[Slot, Written], needs_models: bool
) -> dict[Map, Outcome]:
    recorded, done = set(store.checkpoints.folder.children()), {}
    for each, slot in slots.items():
        if f"{each.key}.json" in recorded:
            counts = len(written[slot]), math.prod(store.layout.counts[len(slot.label) :])
            if outcome := read_outcome(store.checkpoints, each.key, *counts, needs_models):
                done[each] = outcome
    return done


def _as_a_task(
    shared: _Shared, each: Map, rows: list[Rows], slot: Slot, written: Written
) -> Outcome:
    with on_this_thread() as runtime:
        return _make_one(runtime, shared, each, runtime.put_tiles(rows), slot, written)


def _make_one(
    runtime: Runtime, shared: _Shared, each: Map, rows: list[Handle], slot: Slot, written: Written
) -> Outcome:
    with recording() as remarks:
        try:
            surface, _, disagreement = run_fit(
                runtime,
                each.source(shared.source, PerTile(rows), shared.settings.crs),
                shared.settings,
            )
        except (InputError, ConvergenceError) as error:
            outcome = Outcome(each.given, failure=marked_text(error))
        else:
            if disagreement:
                warn_of_accuracy(disagreement)
            surface, chunks = _grid_map(
                runtime, surface, shared.request, shared.store, slot, written
            )
            kept = Surface(surface.record, surface.centres) if shared.keeps_models else None
            outcome = Outcome(each.given, surface.record.report, chunks, kept)
    outcome = outcome._replace(warnings=remarks.warnings)
    if shared.store:
        write_outcome(shared.store.checkpoints, each.key, outcome)
    return outcome


def _grid_map(
    runtime: Runtime,
    surface: Surface,
    request: GridRequest,
    store: GridStore | None,
    slot: Slot,
    written: Written,
) -> tuple[Surface, int]:
    """Write the map's chunks or, without a store, only check a coarse copy.

    Return the surface, which now states this map's error, and the count of chunks.
    """
    recipe, chunks = Recipe.of(surface, request, (slot.columns,), runtime), 0
    if store:
        own = replace(request, stream=store.layout.variables.index(slot.variables[0]))
        chunks = store.fill(runtime, surface, own, recipe, slot, written)
    else:
        axes = request.coarser(_CHECKED_NODES).grid.axes[::-1]
        blocks = recipe._replace(layers=(), cells=None).chunk(surface, axes)
        ranges = [] if blocks is None else [ranges_of_values(blocks, slot.columns, blocks.ndim - 1)]
        warn_of_grid(surface, request, ranges)
    warn_if_no_skill(surface.record)
    surface = with_stated_error(runtime, surface, recipe, request.grid.axes[::-1])
    return _with_outline(surface, request), chunks


def _with_outline(surface: Surface, request: GridRequest) -> Surface:
    """Record a plain polygon that masked the map, so that the model's total is the map's."""
    mask = request.mask
    if not (mask and mask._outline) or (mask._polygon and any(mask._polygon[3:])):
        return surface
    outline = mask._outline.hex(), mask._outline_crs, request.masks_beyond_survey
    return Surface(replace(surface.record, outline=outline), surface.centres)


def _no_rows(runtime: Runtime) -> tuple[np.ndarray, ...]:
    raise AssertionError("each map brings its own rows")
