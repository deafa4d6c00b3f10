"""A job of several maps on one grid. Each is fitted on its own rows, and kept for a rerun."""

import hashlib
import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._base.names import default_value_names, variable_names
from rbfdask._base.options import pick
from rbfdask._base.report import Report
from rbfdask._fit.ingest.rows import Rows
from rbfdask._fit.ingest.sources import source_of_arrays
from rbfdask._fit.ingest.statistics import read_statistics
from rbfdask._fit.plan import plan_fit
from rbfdask._io.arrays import finite_rows
from rbfdask._io.exports import TABLES
from rbfdask._io.pictures import MOST_DOTS
from rbfdask._jobs.opening import OpenedInputs
from rbfdask._jobs.options import StackOptions
from rbfdask._jobs.stacks.encodings import MOST_CLASSES, Angles, Categories, Encoding
from rbfdask._jobs.stacks.one_map import Outcome, Shared, Slot, make_map, make_small_map
from rbfdask._jobs.stacks.outcomes import announce, joined_report
from rbfdask._jobs.stacks.rows import read_stack
from rbfdask._model.grid.writing import kept_chunks, publish_store, started_grid
from rbfdask._runtime.choice import on_this_thread
from rbfdask._runtime.planning import Cost, Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Handle, Runtime
from rbfdask._store.grid_layout import CRS_VARIABLE, GridLayout, add_attributes
from rbfdask._store.runs import Run, digest
from rbfdask.kernels._names import describe_kernel

MOST_MAPS = 100_000
# Up to these, a map is one task. A larger one has all the workers, as any fit does.
SMALL_ROWS, _SMALL_NODES = 50_000, 4_000_000
# What even the least of fits takes, without and with choosing its model.
_LEAST_SECONDS = 0.02, 0.5


class _Map(NamedTuple):
    title: str
    group: int
    columns: list[int]
    slot: Slot


class Stack:
    """The rows are read, and the grid is chosen, on construction."""

    def __init__(self, runtime: Runtime, opened: OpenedInputs) -> None:
        self._runtime, self._opened, self._started = runtime, opened, time.perf_counter()
        self._data = data = read_stack(runtime, opened.files, opened.source)
        count, (points, values, *_) = opened.source.columns, data.rows
        self._names = opened.source.value_names or default_value_names(count)
        is_usable = finite_rows(points) & np.isfinite(values[:, :count]).any(axis=1)
        self._sizes = [int(is_usable[group].sum()) for group in data.groups]
        if not any(self._sizes):
            raise InputError("No row has both a place and a value. Check the columns chosen.")
        self._places = points[is_usable]
        self._request = opened.request_for(self._bounds(), max(self._sizes))
        if data.labels and self._request.suffix in TABLES:
            raise InputError(
                "A map for each of ``by`` needs .nc, .zarr or .tif. Rename the output."
            )
        self._layout = self._layout_of_one_map()
        self._maps = self._list_maps()

    def plan(self, resources: Resources, free: float) -> Plan:
        """The memory is that of the largest fit, and the rest is for all of them."""
        settings, count, largest = self._opened.settings, len(self._maps), max(self._sizes)
        columns = len(self._maps[0].columns)
        one = plan_fit(resources, settings, largest, columns + settings.covariates, None)
        share = sum(self._sizes) / largest / len(self._sizes)
        seconds = one.seconds * resources.threads * share + _LEAST_SECONDS[settings.is_assessed]
        grid = self._request.cost(largest, columns, settings.geographic)
        grid = grid._replace(
            tiles=count * grid.tiles, written=count * grid.written, seconds=count * grid.seconds
        )
        plan = make_plan(
            resources,
            sum(self._sizes),
            solver=one.solver,
            fit=Cost(tiles=count, seconds=count * seconds),
            targets=count * math.prod(self._request.grid.shape),
            evaluation=grid,
            free=free,
        )
        memory = max(one.memory_per_worker, plan.memory_per_worker)
        return replace(plan, memory_per_worker=memory, obstacle=one.obstacle or plan.obstacle)

    def write(self, run: Run) -> Report:
        runtime, opened = self._runtime, self._opened
        plan = self.plan(runtime.resources, run.room())
        plan.announce()
        plan.refuse_if_too_large()
        checkpoints = run.begin(self._identity())
        runtime.on_every_worker(checkpoints.check_reachable)
        store, stacked = started_grid(self._stacked_layout(), checkpoints)
        layout = self._layout._replace(chunks=stacked.chunks[-len(self._layout.axes) :])
        source = replace(opened.source, load=_no_rows, advise_on_repeats=_advice)
        shared = Shared(source, opened.settings, self._request, layout, checkpoints, store)
        outcomes = self._make_maps(shared, stacked)
        announce(outcomes)
        run.keep_work()
        report = joined_report(list(outcomes.values()), time.perf_counter() - self._started)
        blank = "; ".join(title for title, each in outcomes.items() if each.failure)[:10_000]
        facts: dict[str, Any] = {"points_used": report.points_used, "residual": report.residual}
        add_attributes(store, **facts, **({"blank_maps": blank} if blank else {}))
        dots = self._places[:: len(self._places) // MOST_DOTS + 1]
        publish_store(store, self._request, run, checkpoints, report, dots)
        return report

    def _finished_maps(self, shared: Shared, stacked: GridLayout) -> dict[str, Outcome]:
        """Those of an earlier run that have their record, and all their chunks whole."""
        recorded, kept, done = set(shared.checkpoints.folder.children()), {}, {}
        for each in self._maps:
            if f"{each.slot.key}.json" not in recorded:
                continue
            if (names := each.slot.variables) not in kept:
                own = stacked._replace(variables=names)
                chunks = kept_chunks(self._runtime, own, shared.store, 1)
                kept[names] = Counter(index[0] if each.slot.window else 0 for index in chunks)
            if kept[names][each.group] == math.prod(shared.layout.counts):
                done[each.title] = Outcome.from_data(shared.checkpoints.read(each.slot.key))
        return done

    def _make_maps(self, shared: Shared, stacked: GridLayout) -> dict[str, Outcome]:
        runtime, total, done = self._runtime, len(self._maps), self._finished_maps(shared, stacked)
        if done:
            emit(Notice(f"{len(done):,} of the {total:,} maps are already written"))
        left = [each for each in self._maps if each.title not in done]
        is_shared = total > 1 and math.prod(self._request.grid.shape) <= _SMALL_NODES
        small = [each for each in left if is_shared and self._sizes[each.group] <= SMALL_ROWS]
        common = runtime.put(shared)

        def submit(each: _Map) -> Handle:
            rows = self._rows_of(each)
            return runtime.submit(make_small_map, common, each.slot, rows, place=None)

        results: Iterator[Outcome] = runtime.in_order(
            Stage.MAPPING, map(submit, small), total, len(done)
        )
        done |= zip([each.title for each in small], results, strict=True)
        for each in left:
            if each.title not in done:
                done[each.title] = make_map(runtime, shared, each.slot, self._rows_of(each))
                emit(Progress(Stage.MAPPING, len(done), total))
        return {each.title: done[each.title] for each in self._maps}

    def _rows_of(self, each: _Map) -> Rows:
        covariates = range(len(self._names), self._opened.source.all_columns)
        return self._data.of(each.group, [*each.columns, *covariates])

    def _bounds(self) -> tuple[tuple[float, float], ...]:
        source = source_of_arrays(self._places, np.ones(len(self._places)), 0.0)
        with on_this_thread() as runtime:
            return read_statistics(runtime, source, False, self._opened.settings).bounds

    def _layout_of_one_map(self) -> GridLayout:
        settings = self._opened.settings
        kernel = "auto" if settings.chooses_kernel else describe_kernel(settings.kernel)
        facts = {"kernel": kernel, "degree": settings.degree}
        layout = self._request.layout_of(self._names, settings.crs, facts)
        for variable, classes in zip(layout.variables, self._data.class_names, strict=False):
            if not classes:
                continue
            meanings = " ".join("_".join(name.split()) for name in classes)
            codes = np.arange(1.0, len(classes) + 1).tolist()
            layout.descriptions[variable] |= {"flag_values": codes, "flag_meanings": meanings}
            listed = ", ".join(f"{i} {name}" for i, name in enumerate(classes[:MOST_CLASSES], 1))
            emit(Notice(f"Codes in {variable}: {listed}"))
        return layout

    def _stacked_layout(self) -> GridLayout:
        layout, labels = self._layout, self._data.labels
        if labels is None:
            return layout
        taken = (*layout.axes, *layout.places, *layout.variables, CRS_VARIABLE)
        [name] = variable_names([labels.name], taken)
        return layout._replace(
            axes={name: labels.nodes} | layout.axes,
            chunks=(1, *layout.chunks),
            descriptions=layout.descriptions | {name: {"long_name": name} | labels.attributes},
        )

    def _list_maps(self) -> list[_Map]:
        count, labels = len(self._names), self._data.labels
        parts = [[i] for i in range(count)] if self._opened.is_separate else [list(range(count))]
        if len(parts) * len(self._sizes) > MOST_MAPS:
            raise InputError(
                f"That is {len(parts) * len(self._sizes):,} maps, and the limit is {MOST_MAPS:,}. "
                "Check that ``by`` names a column with few distinct values."
            )
        groups = [""] if labels is None else list(map(labels.describe, range(len(labels.nodes))))
        if len(set(groups)) < len(groups):
            groups = [f"{group} ({number + 1})" for number, group in enumerate(groups)]
        maps = []
        for columns in parts:
            names = tuple(self._names[column] for column in columns)
            variables = tuple(
                v for i, v in enumerate(self._layout.variables) if i % count in columns
            )
            encoding = self._encoding(names[0], self._data.rows.values[:, columns[0]])
            for group, label in enumerate(groups):
                window = () if labels is None else (slice(group, group + 1),)
                slot = Slot(f"map.{columns[0]}.{group}", window, names, variables, encoding)
                title = f"{names[0] if len(parts) > 1 or not label else ''} {label}".strip()
                maps.append(_Map(title, group, columns, slot))
        return maps

    def _encoding(self, name: str, values: Floats) -> Encoding | None:
        if self._opened.job.angles:
            return Angles.of(name, values)
        return (
            Categories.of(name, values, self._request.dtype)
            if self._opened.job.categories
            else None
        )

    def _identity(self) -> dict[str, str]:
        rows, opened = hashlib.sha256(), self._opened
        for array in (*self._data.rows[:3], *self._data.groups):
            rows.update(np.ascontiguousarray(array).data)
        titles = [each.title for each in self._maps]
        options = opened.settings.as_data(), pick(StackOptions, dict(opened.job))
        data = rows.hexdigest(), titles, self._names, self._data.class_names
        return {"data": digest(data), "options": digest(options)} | self._request.identity


def _no_rows(runtime: Runtime) -> tuple[Any, ...]:
    raise AssertionError("each map brings its own rows")


def _advice() -> str:
    return "Look for another column that tells them apart, such as a depth or an hour."
