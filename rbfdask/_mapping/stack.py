"""A survey's rows parted into maps, by label and by column. A single map is a stack of one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.crs import crs_of, in_degrees
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.names import default_value_names, variable_names
from rbfdask._base.transforms import Angles, Classes, Transform
from rbfdask._diagnostics.markers import MarkerCounts, plain_markers, without_markers
from rbfdask._diagnostics.shared_rows import SharedRows, UnsharedRowsError
from rbfdask._fit.ingest.rows import Rows
from rbfdask._fit.ingest.sources import Source, source_of_arrays
from rbfdask._fit.ingest.statistics import InputStatistics, read_statistics, with_sites
from rbfdask._fit.plan import plan_fit
from rbfdask._fit.reading import identity_of, options_identity, read_input
from rbfdask._fit.vectors import POLAR_LATITUDE, in_space
from rbfdask._geometry.sites import Site, joined
from rbfdask._io.arrays import finite_rows
from rbfdask._io.columns.labels import Labels
from rbfdask._io.columns.names import components_among
from rbfdask._mapping.held_rows import HeldRows, LabelledRows
from rbfdask._mapping.labelling import bytes_to_hold, hold_rows
from rbfdask._mapping.survey import Survey
from rbfdask._model.grid.request import Columns, GridRequest
from rbfdask._model.grid.writing import Slot
from rbfdask._runtime.planning import STARTING_SECONDS, Cost, Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._selection.obeying import total_of_shares
from rbfdask._store.grid_layout import CRS_VARIABLE, GridLayout
from rbfdask._store.identity import Identity, digest
from rbfdask._store.runs import Run

MOST_MAPS = 100_000
# A map of up to so many rows is one task. A larger one has all the workers, as any fit does.
SMALL_ROWS = 50_000
# This marks a digest of rows that the workers made.
_BY_WORKERS = "rows-"
# What even the least of maps takes.
_LEAST_SECONDS = 0.05


class Map(NamedTuple):
    title: str
    # The positions of its value columns among the survey's.
    columns: tuple[int, ...]
    # Its place along the axis of labels, if there is one.
    label: tuple[int, ...]
    # How many rows have a place and a value, and how many there are in all.
    usable: int
    given: int
    transform: Transform | None = None
    # Whether its two columns are fitted as vectors in space, since they come near a pole.
    has_vectors: bool = False

    @property
    def group(self) -> int:
        """The number of its group of rows. Without labels there is only one."""
        return self.label[0] if self.label else 0

    @property
    def key(self) -> str:
        """The name of its record among the checkpoints."""
        return f"map.{self.columns[0]}.{self.group}"

    def source(self, described: Source, pieces: PerTile, crs: str | None) -> Source:
        """Wrap the ``pieces`` that have its own columns. ``described`` is the survey's source."""
        names, count = tuple(_names_of(described)[c] for c in self.columns), len(self.columns)
        if self.transform:
            count = self.transform.encode(np.zeros(1)).shape[1]
        count = 3 if self.has_vectors else count
        needed = described.dimension + 1 if len(pieces) == 1 else 0
        given = needed, names if described.drops_markers else None, crs
        return replace(
            described,
            load=lambda _: (self._as_fitted, pieces, *given),
            rows=self.given,
            rows_are_estimated=False,
            value_shape=() if count == 1 else (count,),
            value_names=names,
            units=described.units and tuple(described.units[c] for c in self.columns),
            transform=self.transform,
            has_vectors=self.has_vectors,
            grouping=None if self.has_vectors else described.grouping,
        )

    def _as_fitted(
        self, rows: Rows, needed: int, marked: tuple[str, ...] | None, crs: str | None
    ) -> Rows:
        if (usable := int(finite_rows(*rows[:3]).sum())) < needed:
            raise InputError(
                f"The map has {usable or 'no'} usable rows, and needs {needed}. Check the columns."
            )
        if self.transform:
            encoded = self.transform.encode(rows.values[:, 0])
            rows = rows._replace(values=np.hstack([encoded, rows.values[:, 1:]]))
        return _as_vectors(rows, marked, crs) if self.has_vectors else rows


class Stack(NamedTuple):
    survey: Survey
    maps: list[Map]
    # The largest first. Stray rows are in none.
    sites: Sequence[Site]
    strays: int
    # The workers have them: as one map of quantities is fitted, or else as they were read.
    rows: InputStatistics | HeldRows

    @property
    def labels(self) -> Labels | None:
        return self.rows.labels if isinstance(self.rows, HeldRows) else None

    @property
    def is_single(self) -> bool:
        """Whether there is one fit. It may still have a label."""
        return len(self.maps) == 1

    @property
    def largest(self) -> int:
        """The count of rows in the largest map."""
        return max(each.usable for each in self.maps)

    def rows_of(self, runtime: Runtime, each: Map) -> PerTile:
        """Vectors come in one piece, since their markers are judged before they are turned."""
        assert isinstance(self.rows, HeldRows)
        is_whole = each.usable <= SMALL_ROWS or each.has_vectors
        covariates = range(self.survey.source.columns, self.survey.source.all_columns)
        return self.rows.of(runtime, each.group, [*each.columns, *covariates], is_whole)

    def identity(self, runtime: Runtime, run: Run | None = None) -> Identity:
        """If the ``run`` is an earlier version's of the same rows, this keeps its digest."""
        survey, rows = self.survey, self.rows
        if isinstance(rows, InputStatistics):
            return identity_of(runtime, survey.source, rows, survey.settings)
        rest = [each.title for each in self.maps], _names_of(survey.source), rows.class_names
        own = _BY_WORKERS + digest([rows.digest, *rest, *survey.source.constraints.digests()])
        earlier = run and run.earlier_data()
        # An earlier version held all the rows in the driver, and refused any more.
        could_hold = bytes_to_hold(survey.source) <= Resources.of_this_process().memory
        if earlier and not earlier.startswith(_BY_WORKERS) and could_hold:
            released = [rows.released_digest(runtime), *rest, *survey.source.constraints.digests()]
            own = digest(released) if digest(released) == earlier else own
        parting = ("by", "separate", "angles", "categories", "vectors")
        return {
            **options_identity(survey.source, survey.settings),
            **{name: getattr(survey.options, name, None) for name in parting},
            "data": own,
        }

    def plan(
        self, resources: Resources, free: float | None, request: GridRequest | None, is_final: bool
    ) -> Plan:
        """Plan the run: memory for the largest map, and time and disk for all of them."""
        source, settings, count = self.survey.source, self.survey.settings, len(self.maps)
        settings = settings.placed(*joined(self.sites)[:2])
        points, columns = self.largest + source.constraints.rows, len(self.maps[0].columns)
        columns += settings.covariates
        nodes = math.prod(request.grid.shape) if request else 0
        grid = request.cost(points, columns, settings.dimension) if request else None
        if self.is_single or grid is None:
            return plan_fit(
                resources, source, settings, points, columns, free, nodes, grid, is_final
            )
        one = plan_fit(resources, source, settings, points, columns, None)
        alone = plan_fit(resources._replace(threads=1), source, settings, points, columns, None)
        rows = sum({each.label: each.usable for each in self.maps}.values())
        share = sum(each.usable for each in self.maps) / count / points
        seconds = (alone.seconds - STARTING_SECONDS) * share + _LEAST_SECONDS
        plan = make_plan(
            resources,
            rows,
            solver=one.solver,
            fit=Cost(tiles=count, seconds=count * seconds),
            targets=count * nodes,
            evaluation=grid._replace(
                tiles=count * grid.tiles, written=count * grid.written, seconds=count * grid.seconds
            ),
            free=math.inf if free is None else free,
        )
        memory = max(one.memory_per_worker, plan.memory_per_worker)
        return replace(plan, memory_per_worker=memory, obstacle=one.obstacle or plan.obstacle)

    def layout(self, request: GridRequest) -> GridLayout:
        """Lay out the grid of all the maps, with any axis of labels first."""
        source, labels = self.survey.source, self.labels
        names = _names_of(source) if isinstance(self.rows, HeldRows) else source.value_names
        transforms = {column: each.transform for each in self.maps for column in each.columns}
        columns = Columns(names, source.value_shape, source.units, list(transforms.values()))
        layout = request.layout_of(columns, self.survey.settings.crs, source.has_time)
        for axis, unit in zip(
            reversed(layout.axes), self.survey.files.coordinate_units, strict=False
        ):
            if unit and not request.curvilinear:
                layout.descriptions[axis].setdefault("units", unit)
        if labels is None:
            return layout
        taken = (*layout.axes, *layout.places, *layout.variables, CRS_VARIABLE)
        [name] = variable_names([labels.name], taken)
        return layout._replace(
            axes={name: labels.nodes} | layout.axes,
            chunks=(1, *layout.chunks),
            descriptions=layout.descriptions | {name: {"long_name": name} | labels.attributes},
        )

    def slot_of(self, each: Map, layout: GridLayout) -> Slot:
        variables, count = layout.variables, self.survey.source.columns
        if each.columns != tuple(range(count)):
            firsts = range(0, len(variables), count)
            variables = tuple(variables[first + own] for first in firsts for own in each.columns)
        return Slot(variables, len(each.columns), each.label)


def read_stack(runtime: Runtime, survey: Survey, keep: bool = True) -> Stack:
    """Read the rows. Without ``keep``, a single map's are only counted, for a plan."""
    source, names = survey.source, _names_of(survey.source)
    if not (
        survey.files.group or survey.is_separate or survey.options.coding or survey.options.vectors
    ):
        try:
            statistics = read_input(runtime, source, survey.settings, keep)
        except UnsharedRowsError:
            if not survey.may_separate:
                raise
        else:
            whole = Map(
                names[0], tuple(range(source.columns)), (), statistics.kept, statistics.given
            )
            return Stack(survey, [whole], *_sites_of(statistics), statistics)

    held = hold_rows(runtime, survey.files, source)
    shared = held.shared
    is_shared = source.columns > 1 and not survey.is_separate
    if is_shared and survey.may_separate and any(each.are_too_few for each in shared):
        emit(Notice("The columns have gaps in different rows, so each is fitted on its own"))
        survey = survey._replace(is_separate=True)
    elif survey.is_separate and _are_shares(survey, held):
        emit(Notice("The columns are shares of one whole, so they share a model"))
        survey = survey._replace(is_separate=False)
    counts = [each.whole + each.partial for each in shared]
    if not any(counts):
        raise InputError("No row has both a place and a value. Check the columns chosen.")
    sites = _sites_of(_statistics_of(runtime, held, survey))
    return Stack(survey, _list_maps(runtime, survey, held, counts), *sites, held)


def _are_shares(survey: Survey, held: HeldRows) -> bool:
    values = held.sample.values[:, : survey.source.columns]
    shared = SharedRows(*map(sum, zip(*held.shared, strict=True)))
    is_open = survey.may_separate and not survey.options.coding
    return is_open and bool(total_of_shares(values)) and not shared.are_too_few


def _names_of(source: Source) -> tuple[str, ...]:
    return source.value_names or default_value_names(source.columns)


def _list_maps(runtime: Runtime, survey: Survey, held: HeldRows, counts: list[int]) -> list[Map]:
    names, labels = _names_of(survey.source), held.labels
    every = tuple(range(len(names)))
    parts = [(column,) for column in every] if survey.is_separate else [every]
    if vectors := _components_of(runtime, survey, held):
        is_polar = _is_polar(runtime, survey, held)
        vectors = vectors if is_polar else tuple(sorted(vectors))
        parts = [vectors, *((column,) for column in every if column not in vectors)]
    if len(parts) * len(counts) > MOST_MAPS:
        raise InputError(
            f"That is {len(parts) * len(counts):,} maps, and the limit is {MOST_MAPS:,}. "
            "Check that ``by`` names a column with few distinct values."
        )
    groups = [""] if labels is None else list(map(labels.describe, range(len(labels.nodes))))
    if len(set(groups)) < len(groups):
        groups = [f"{group} ({number + 1})" for number, group in enumerate(groups)]
    maps, given = [], held.given
    for columns in parts:
        name = ",".join(names[c] for c in columns) if columns == vectors else names[columns[0]]
        transform = _transform_of(survey, held, columns[0])
        for number, group in enumerate(groups):
            title = f"{name if len(parts) > 1 or not group else ''} {group}".strip()
            label, has_vectors = (number,) if labels else (), columns == vectors and is_polar
            maps.append(
                Map(title, columns, label, counts[number], given[number], transform, has_vectors)
            )
    if len({each.title for each in maps}) < len(maps):  # as for the labels "a" and "a "
        maps = [each._replace(title=f"{each.title} ({i})") for i, each in enumerate(maps, 1)]
    return maps


def _components_of(runtime: Runtime, survey: Survey, held: HeldRows) -> tuple[int, ...]:
    """Return the columns of east and north: if asked, or if their names say so near a pole."""
    options, found = survey.options, components_among(_names_of(survey.source))
    if options.vectors:
        return found or (0, 1)
    is_open = options.vectors is None and survey.is_separate and survey.may_separate
    # In a file that is projected, they may well be along its own axes.
    is_open &= survey.files.pieces[0].reading.is_in_degrees
    if not (found and is_open and _is_polar(runtime, survey, held)) or options.against_vectors:
        return ()
    east, north = (_names_of(survey.source)[column] for column in found)
    emit(Notice(f"{east} and {north} are taken as one field of vectors, as they come near a pole"))
    return found


def _is_polar(runtime: Runtime, survey: Survey, held: HeldRows) -> bool:
    crs = survey.settings.crs
    if not (survey.settings.geographic or (crs and crs_of(crs).is_projected)):
        return False
    return any(runtime.gather(runtime.map_tiles(_come_near_a_pole, held.buckets, crs)))


def _come_near_a_pole(rows: LabelledRows, crs: str | None) -> bool:
    return bool((np.abs(in_degrees(rows.points, crs)[:, 1]) > POLAR_LATITUDE).any())


def _as_vectors(rows: Rows, marked: tuple[str, ...] | None, crs: str | None) -> Rows:
    """Turn the components into vectors in space, in which no marker would show.

    ``marked`` has their names, if markers are to be dropped.
    """
    values = rows.values
    if marked:
        markers = plain_markers(MarkerCounts.of(values[finite_rows(values)]), marked)
        for finding in itertools.chain(*markers.values()):
            warn_of_accuracy(finding)
        values = without_markers(values, {c: [m.marker for m in own] for c, own in markers.items()})
    return rows._replace(values=in_space(in_degrees(rows.points, crs), values), groups=None)


def _transform_of(survey: Survey, held: HeldRows, column: int) -> Transform | None:
    name, values = _names_of(survey.source)[column], held.sample.values[:, column]
    if not survey.options.categories:
        return Angles.of(name, values) if survey.options.angles else None
    dtype: Any = getattr(survey.options, "dtype", "float64")
    classes = Classes.of(name, values, held.class_names[column], dtype)
    if listed := ", ".join(f"{code} {own}" for code, own in enumerate(classes.names, 1)):
        emit(Notice(f"Codes in {name}: {listed}"))
    return classes


def _statistics_of(runtime: Runtime, held: HeldRows, survey: Survey) -> InputStatistics:
    """Describe the distinct places of all the maps."""
    some, places = held.sample.points, held.places(runtime, survey.source.columns)
    source = source_of_arrays(some, np.ones(len(some)), 0.0)
    source = replace(source, load=lambda _: (Rows._make, places))
    statistics = read_statistics(runtime, source, True, survey.settings)
    return with_sites(runtime, statistics, survey.settings)


def _sites_of(statistics: InputStatistics) -> tuple[Sequence[Site], int]:
    return statistics.sites, statistics.kept - joined(statistics.sites).rows
