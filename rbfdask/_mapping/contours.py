"""Contours of a stored model, of a stored grid, or of the maps of a run."""

import math
import tempfile
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Location, locate, made_on_disk
from rbfdask._base.options import given_in
from rbfdask._base.report import Report
from rbfdask._io.formats.cf.tables import CurvilinearGrid
from rbfdask._io.opening import open_raster
from rbfdask._io.raster import Raster, as_bands
from rbfdask._io.writing.contour_lines import check_geojson_holds
from rbfdask._io.writing.meshes import CONTOUR_SUFFIXES, write_contours
from rbfdask._mapping.delivery import Delivery
from rbfdask._mapping.nodes import check_crs_of, choose_grid, mask_of, open_like
from rbfdask._mapping.options import MOST_LEVELS, ContourOptions, LevelOptions, MapOptions
from rbfdask._mapping.provenance import provenance
from rbfdask._model.grid.in_polygon import polygon_conditions
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.nodes import Grid, grid_of
from rbfdask._model.isosurface.extraction import Overview, check_contours
from rbfdask._model.isosurface.result import Isosurface
from rbfdask._model.isosurface.stored import StoredGrid
from rbfdask._model.surface import Surface
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.planning import Plan, make_plan
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.formats import MODEL, MODELS, kind_of, refuse_unfinished
from rbfdask._store.model_layout import read_model
from rbfdask.findings import EmptyMask, NoContours

# By dimension: the fewest nodes that a grid is given unasked, so that contours look smooth.
_LEAST_NODES = {2: 250_000, 3: 1_000_000}
# With no interval given, about so many levels span the data.
_USUAL_LEVELS = 12
# A surface that goes far beyond its data gets a wider interval, so that it has about so many.
_MOST_UNASKED_LEVELS = 100
# Tracing a stored grid fits nothing.
_NO_FIT = Report(
    points_read=0,
    points_used=0,
    merged=0,
    dropped=0,
    solver="",
    iterations=0,
    residual=0,
    seconds=0,
)


class Contouring(NamedTuple):
    """What is to be traced: a model on a grid within a mask, or else each of some stored maps."""

    grid: Grid
    crs: str | None
    unit: str | None
    model: Surface | None = None
    mask: Mask | None = None
    maps: Mapping[str, StoredGrid] = {}
    # Whether the maps are those of a stack's labels, of which there may be only one.
    has_labels: bool = False

    @classmethod
    def of(cls, source: str, output: Location, options: ContourOptions) -> "Contouring":
        refuse_unfinished(store := locate(source))
        if kind_of(store) in (MODEL, MODELS):
            contouring = _of_model(Surface(*read_model(store)), options)
        else:
            contouring = _of_file(open_raster(store), output, options)
        check_contours_of(contouring.grid, options, output, contouring.crs)
        return contouring

    def plan(self, resources: Resources, free: float) -> Plan:
        nodes = math.prod(self.grid.shape) * max(len(self.maps), 1)
        return make_plan(
            resources, self.model.centres.count if self.model else 0, targets=nodes, free=free
        )

    def write(
        self,
        runtime: Runtime,
        options: LevelOptions,
        suffix: str,
        path: Path,
        attributes: dict[str, str],
    ) -> None:
        """Choose the levels, trace each map or the model, and write the contours to ``path``."""
        tracers: dict[str, Overview | StoredGrid]
        tracers = {
            name: each.closing(options.close).measured(runtime) for name, each in self.maps.items()
        }
        if self.model:
            tracers[""] = Overview.of(self.model, self.grid, self.mask, runtime, options.close)
        if options.levels is None:
            ranges = [each.value_range for each in tracers.values()]
            interval = options.interval or _round_interval(ranges, self.model)
            traced = [_at_multiples(runtime, each, interval) for each in tracers.values()]
        else:
            levels = np.unique(options.levels).tolist()
            traced = [each.trace(runtime, levels) for each in tracers.values()]
        found = [
            (k, one)
            for k, own in zip(tracers, traced, strict=True)
            for one in own
            if len(one.faces)
        ]
        if not found:
            is_masked = all(low > high for low, high in (t.value_range for t in tracers.values()))
            warn_of_accuracy(EmptyMask() if is_masked else NoContours())
        names = [name for name, _ in found] if len(tracers) > 1 or self.has_labels else None
        contours = [contour for _, contour in found]
        attributes = attributes | _volumes_of(contours)
        write_contours(contours, self.crs, suffix, path, self.unit, attributes, names)


def trace_contours(source: str, output: str, options: ContourOptions, client: Any) -> Report:
    delivery = Delivery([source], output, options)
    contouring = Contouring.of(source, locate(output), options)
    report = contouring.model.record.report if contouring.model else _NO_FIT
    with delivery.claimed() as run, runtime_for(client) as runtime:
        assert run
        contouring.plan(runtime.resources, run.room()).announce()
        staged = run.begin(None).folder / "contours"
        with made_on_disk(staged) as path:
            attributes = provenance("contour", [source], options)
            contouring.write(runtime, options, delivery.suffix, path, attributes)
        delivery.publish(staged, report)
    return report


def contours_of_maps(
    runtime: Runtime,
    raster: Raster,
    variables: Collection[str],
    options: MapOptions,
    attributes: Mapping[str, Any],
) -> bytes:
    """Trace these variables of a grid that was just made, and return the file's content."""
    suffix = locate(options.contours).suffix
    contouring = _of_raster(raster, variables, suffix, None)
    with tempfile.TemporaryDirectory(prefix="rbfdask-") as folder:
        told = {name: attributes[name] for name in ("rbfdask_options", "history")}
        contouring.write(runtime, options, suffix, path := Path(folder, "contours"), told)
        return path.read_bytes()


def check_contours_of(
    grid: Grid,
    options: LevelOptions,
    output: Location,
    crs: str | None,
    is_one_surface: bool = True,
) -> None:
    dimension, suffix = len(grid.shape), output.suffix
    if dimension not in CONTOUR_SUFFIXES or min(grid.shape) < 2:
        raise InputError("Contours need a 2-D or 3-D grid, with two nodes or more along each axis.")
    if suffix not in (suffixes := CONTOUR_SUFFIXES[dimension]):
        raise InputError(
            f"The surface is {dimension}-D, so its contours go to {' or '.join(suffixes)}. "
            f"Rename {output}."
        )
    if suffix == ".geojson" and crs:
        check_geojson_holds(crs)
    if dimension == 3 and options.levels is None and options.interval is None:
        raise InputError("A mesh needs ``levels`` or an ``interval``. Give one.")
    if dimension == 3 and not is_one_surface:
        raise InputError(
            "A mesh is of one column and one label. Map each alone, with its own ``contours``."
        )


def _volumes_of(contours: Sequence[Isosurface]) -> dict[str, str]:
    """Tell what each mesh encloses, and return that for the file's comments."""
    volumes = {}
    for mesh in (each for each in contours if each.vertices.shape[1] == 3):
        if (volume := mesh.volume) is None:
            emit(Notice(f"The mesh at {mesh.level:g} is open; for its volume, give ``close``"))
        else:
            emit(Notice(f"The mesh at {mesh.level:g} encloses a volume of {volume:.7g}"))
            volumes[f"volume_at_{mesh.level:.15g}"] = f"{volume:.10g}"
    return volumes


def _of_model(surface: Surface, options: ContourOptions) -> Contouring:
    record = surface.record
    if options.variable and options.variable not in record.column_names:
        raise InputError(f"The model has {', '.join(record.column_names)}. Leave ``variable`` out.")
    if isinstance(like := open_like(options.grid), CurvilinearGrid):
        raise InputError("Contours need a regular grid, and that of ``like`` is curvilinear.")
    if like:
        check_crs_of(like, record.crs)
    count = max(surface.centres.count, _LEAST_NODES.get(len(record.bounds), 0))
    is_spherical = record.frame.is_spherical
    bounds = record.surveyed or record.bounds
    grid = choose_grid(
        options.grid,
        bounds,
        count,
        is_spherical,
        like,
        False,
        record.crs,
        record.has_time,
        record.shore,
    )
    check_contours(surface, grid)
    unit = record.units[0] if record.units else None
    return Contouring(grid, record.crs, unit, surface, mask_of(options.grid))


def _of_file(raster: Raster, output: Location, options: ContourOptions) -> Contouring:
    if others := set(given_in(options.grid)) - {"mask_polygon", "exclude_polygon"}:
        raise InputError(
            f"{raster.source} is a grid, which has its own nodes and no data points. Leave "
            f"``{min(others)}`` out, or contour a model."
        )
    if (variable := options.variable or raster.variables[0]) not in raster.variables:
        listed = ", ".join(raster.variables[:20])
        raise InputError(f"{raster.source} has no ``variable`` {variable}. It has {listed}.")
    if options.variable is None and len(raster.variables) > 1:
        emit(
            Notice(f"Tracing {variable}, the first of {len(raster.variables):,}; see ``variable``")
        )
    return _of_raster(raster, [variable], output.suffix, mask_of(options.grid))


def _of_raster(
    raster: Raster, variables: Collection[str], suffix: str, mask: Mask | None
) -> Contouring:
    """For lines, each plane of a stack is a map of its own."""
    chosen = [number for number, name in enumerate(raster.variables) if name in variables]
    units = {raster.attributes.get(name, {}).get("units") for name in variables}
    if any("rbfdask_transform" in raster.attributes.get(name, {}) for name in variables):
        raise InputError("Directions and classes have no contours. Draw their map instead.")
    flat = as_bands(raster) if suffix in CONTOUR_SUFFIXES[2] else raster
    planes, grid = len(flat.variables) // len(raster.variables), grid_of(flat)
    polygons = polygon_conditions(mask, grid.bounds, flat.crs) if mask else []
    bands = [number * planes + plane for number in chosen for plane in range(planes)]
    maps = {
        flat.variables[band]: StoredGrid(partial(flat.read, band), grid, flat.dtype, polygons)
        for band in bands
    }
    unit = units.pop() if len(units) == 1 else None
    return Contouring(grid, flat.crs, unit, maps=maps, has_labels=flat is not raster)


def _at_multiples(
    runtime: Runtime, tracer: Overview | StoredGrid, interval: float
) -> list[Isosurface]:
    """Trace each multiple that the surface takes within the grid, also beyond the data's range."""
    low, high = tracer.value_range
    if low > high:  # the mask leaves nothing
        return []
    if not (high - low) / interval <= MOST_LEVELS:
        raise InputError(
            f"The surface spans {high - low:.3g} within the grid, which is over {MOST_LEVELS:,} "
            "times the ``interval``. Raise it, or give narrower ``bounds``."
        )
    found: dict[int, Isosurface] = {}
    wanted = list(range(math.ceil(low / interval) - 1, math.floor(high / interval) + 2))
    while wanted:
        levels = [float(f"{multiple * interval:.15g}") for multiple in wanted]
        found |= zip(wanted, tracer.trace(runtime, levels), strict=True)
        # A peak between the overview's nodes may pass the outermost level, and then the next too.
        # On the side that is not closed, every further level would enclose the whole grid.
        ends = {"below": (min(found), -1), "above": (max(found), 1)}
        sought = [own for side, own in ends.items() if tracer.closed in (None, side)]
        wanted = [end + step for end, step in sought if len(found[end].faces)]
    return [found[multiple] for multiple in sorted(found)]


def _round_interval(ranges: Sequence[tuple[float, float]], model: Surface | None) -> float:
    span = max(max(high for _, high in ranges) - min(low for low, _ in ranges), 0.0)
    of_values = model.record.value_ranges if model else None
    of_data = span if of_values is None else float(np.ptp(of_values[:, 0]))
    rough = max(of_data / _USUAL_LEVELS, span / _MOST_UNASKED_LEVELS) or 1.0
    if not math.isfinite(rough):
        raise InputError("The surface overflows within the grid. Give narrower ``bounds``.")
    steps = 10.0 ** math.floor(math.log10(rough)) * np.array([1, 2, 5, 10])
    interval = float(steps[np.abs(np.log(steps / rough)).argmin()])
    emit(Notice(f"Contours every {interval:g}"))
    return interval
