"""A model at the targets in a file. They stream through the workers, and keep their order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, Stage, emit
from rbfdask._base.locations import Location, made_on_disk
from rbfdask._base.names import axis_names, variable_names
from rbfdask._base.remarks import pass_on, recording, with_remarks
from rbfdask._base.times import TIME_ATTRIBUTES
from rbfdask._diagnostics.outputs import ranges_in, warn_if_apart, warn_of_overshoot
from rbfdask._geometry.frame import bounding_box, enclosing_box
from rbfdask._io.arrays import finite_rows
from rbfdask._io.covariates import Covariate, with_covariates
from rbfdask._io.options import ReadOptions
from rbfdask._io.pieces import Piece, in_batches, read_groups
from rbfdask._io.points import open_targets, read_rows
from rbfdask._io.writing.tables import WRITERS, Metadata
from rbfdask._mapping.options import EvaluateOptions
from rbfdask._model import costs
from rbfdask._model.grid.covariates import for_regions
from rbfdask._model.grid.request import layer_units
from rbfdask._model.integrals import transform
from rbfdask._model.layers import (
    check_layers,
    in_precision,
    layers_of,
    quantities_of,
    with_layer_names,
)
from rbfdask._model.profiles import along_profile, profile_layers, station_names, stations_along
from rbfdask._model.quantities import Quantities
from rbfdask._model.simulation.errors import with_realisations
from rbfdask._model.surface import Surface
from rbfdask._model.targets import group_numbers
from rbfdask._runtime.planning import Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime
from rbfdask._runtime.sharing import TARGETS_PER_TILE
from rbfdask._store.runs import Run


class ScatteredTargets:
    """A file of targets, or of lines to sample. It is read on construction, to check its rows."""

    def __init__(self, runtime: Runtime, surface: Surface, options: EvaluateOptions) -> None:
        self._runtime, self._surface, self._options = runtime, surface, options
        record = surface.record
        self._layers, dimension = options.all_layers, len(record.bounds)
        if options.is_profile:
            self._layers = profile_layers(record, self._layers)
        check_layers(surface, options)
        self._leading = self._open_lines() if options.is_profile else self._open_points()

        own = record.column_names
        names = with_layer_names(own, self._layers, dimension)
        if options.realisations:
            names[: len(own)] = [f"{name}_{n}" for n in range(options.realisations) for name in own]
        if options.fourier:
            names = [f"{name}_{part}" for part in ("real", "imag") for name in names]
        types = ["float64"] * len(self._leading) + [options.dtype] * len(names)
        types[0] = "int64" if options.is_profile else types[0]
        self._columns = dict(zip(variable_names([*self._leading, *names]), types, strict=True))
        self._units: dict[str, dict[str, str]] = {}
        if record.has_time and not options.is_profile:
            self._units[[*self._columns][dimension - 1]] = TIME_ATTRIBUTES
        for number, unit in enumerate(() if options.fourier else record.units or ()):
            units = layer_units(unit, self._layers, dimension, record.crs)
            units[:1] *= options.realisations or 1
            columns = [*self._columns][len(self._leading) + number :: len(own)]
            self._units |= {
                k: {"units": known} for k, known in zip(columns, units, strict=True) if known
            }

    def _open_points(self) -> Sequence[str]:
        """Count and check the rows. Return the names of the coordinates."""
        runtime, options, record = self._runtime, self._options, self._surface.record
        dimension, geographic = len(record.bounds), record.frame.is_spherical
        if options.crs and not record.crs:
            raise InputError("The model has no CRS to convert the targets to. Leave ``crs`` out.")
        reading = ReadOptions.of(
            options,
            to_crs=record.crs,
            assumes_to_crs=True,
            geographic=geographic,
            takes_time=record.has_time,
            keeps_numbers=False,
            covariates=_covariates_of(list(record.report.covariates), options.covariates or {}),
        )
        files = open_targets(str(options.at), reading, record.coordinate_names, dimension)
        self._batches: Sequence[Any] = in_batches(files.pieces)
        self._covariates: Sequence[Covariate] = files.covariates
        handles = [
            runtime.submit(with_remarks, _survey, each, dimension, place=None)
            for each in self._batches
        ]
        surveys, remarks = zip(*runtime.gather_with_progress(Stage.READING, handles), strict=True)
        pass_on(remarks)
        counts, missing, boxes = zip(*surveys, strict=True)
        self._count = sum(counts)
        emit(Notice(f"Targets: {self._count:,}; {sum(missing):,} lack a coordinate and give NaN"))
        if any(boxes) and not options.fourier:
            bounds = np.transpose(enclosing_box(filter(None, boxes))).tolist()
            warn_if_apart("table", bounds, record.bounds, geographic, record.has_time)
        return files.coordinate_names or axis_names(dimension, record.has_time)

    def _open_lines(self) -> Sequence[str]:
        """Lay the stations. Return the names of the columns that place them."""
        options, record = self._options, self._surface.record
        spacing: Any = options.grid.spacing
        stations = stations_along(options.at, spacing, record)
        self._batches = np.split(stations, range(TARGETS_PER_TILE, len(stations), TARGETS_PER_TILE))
        [self._covariates], self._count = for_regions([record], options.covariates), len(stations)
        return station_names(record)

    def plan(self, resources: Resources, free: float) -> Plan:
        record, points = self._surface.record, self._surface.centres.count
        sizes = (
            self._count,
            len(self._batches),
            points,
            len(record.frame.origin),
            len(record.spreads),
        )
        # Targets in no order make every batch read the whole model.
        passes, draws = len(self._batches), self._options.realisations or 0
        cost = costs.evaluation_cost(*sizes, self._layers, passes, draws)
        # A batch of targets has all its realisations at once.
        cost = cost._replace(working=cost.working + 40.0 * draws * self._count / passes)
        cost = cost._replace(written=8.0 * len(self._columns) * self._count)
        return make_plan(resources, points, targets=self._count, evaluation=cost, free=free)

    def write(self, run: Run, provenance: dict[str, str]) -> Location:
        runtime = self._runtime
        plan = self.plan(runtime.resources, run.room())
        plan.announce()
        plan.refuse_if_too_large()
        staged = run.begin(None).folder / "table"
        surface, options = self._surface, self._options
        if options.realisations:
            surface = with_realisations(runtime, surface, options.realisations, options.seed)
        held = surface.share(runtime, () if options.fourier else quantities_of(self._layers))
        shared = held, options, runtime.put(self._covariates)
        task = _evaluate_stations if options.is_profile else _evaluate
        handles = (runtime.submit(task, *shared, each, place=None) for each in self._batches)
        blocks = runtime.in_order(Stage.EVALUATING, handles, len(self._batches))
        record, ranges = self._surface.record, list[Floats]()
        values = slice(len(self._leading), len(self._leading) + len(record.column_names))

        def noting_ranges(block: Floats) -> Floats:
            ranges.append(ranges_in(block[:, values]))
            return block

        with made_on_disk(staged) as path:
            table = self._columns, self._count, map(noting_ranges, blocks)
            WRITERS[run.target.suffix](*table, path, Metadata(self._units, provenance))
        if not (options.fourier or options.realisations):
            warn_of_overshoot("table", record, ranges)
        return staged


def _covariates_of(names: list[str], given: dict[str, str | None]) -> dict[str, str | None]:
    """Each is a column of the targets, unless it is given a raster."""
    if unknown := {name.casefold() for name in given} - {name.casefold() for name in names}:
        raise InputError(f"The model has no covariate {min(unknown)}. Leave it out.")
    rasters = {name.casefold(): raster for name, raster in given.items()}
    return {name: rasters.get(name.casefold()) for name in names}


def _read(pieces: Sequence[Piece], dimension: int) -> Floats:
    return read_rows(pieces, dimension)[0].astype(np.float64, copy=False)


def _survey(
    pieces: Sequence[Piece], dimension: int
) -> tuple[int, int, tuple[Floats, Floats] | None]:
    targets = _read(pieces, dimension)
    finite = targets[finite_rows(targets)]
    return len(targets), len(targets) - len(finite), bounding_box(finite) if len(finite) else None


def _evaluate(
    surface: Surface,
    options: EvaluateOptions,
    covariates: Sequence[Covariate],
    pieces: Sequence[Piece],
) -> Floats:
    """The rows keep the coordinates that they came with."""
    dimension = len(surface.record.bounds)
    with recording():  # the survey of the targets has said it all
        parts = [read_rows([piece], dimension, converts=False) for piece in pieces]
        given = [points.astype(np.float64, copy=False) for points, _ in parts]
        targets = np.vstack(list(map(_converted, given, pieces)))
    if options.fourier:
        spectrum = transform(surface, targets)
        found = np.hstack([spectrum.real, spectrum.imag])
    else:
        table = with_covariates(targets, np.vstack([table for _, table in parts]), covariates)
        if has_groups := bool(pieces[0].reading.groups):
            table = np.column_stack([table, group_numbers(surface.record, read_groups(pieces))])
        quantities = Quantities(surface, np.hstack([targets, table]), has_groups=has_groups)
        found = layers_of(quantities, surface, options.all_layers)
    return np.hstack([np.vstack(given), in_precision(found, options.dtype)])


def _evaluate_stations(
    surface: Surface, options: EvaluateOptions, covariates: Sequence[Covariate], stations: Floats
) -> Floats:
    found = along_profile(options.all_layers, covariates, surface, stations[:, 2:])
    return np.hstack([stations, in_precision(found, options.dtype)])


def _converted(points: Floats, piece: Piece) -> Floats:
    conversion = piece.reading.conversion
    return np.column_stack(conversion.apply(list(points.T))) if conversion else points
