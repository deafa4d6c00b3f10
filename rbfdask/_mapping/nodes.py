"""Choosing a grid's nodes: as the options give them, as another raster's, or from the data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import are_alike, as_wkt, describe_crs, horizontal_unit, is_geographic
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.remarks import recording
from rbfdask._base.spelling import in_other_units
from rbfdask._base.times import TIME_ATTRIBUTES
from rbfdask._base.units import (
    as_duration,
    in_units,
    is_on_the_ground,
    metres_in,
    unit_ratio,
)
from rbfdask._diagnostics.coordinates import warn_of_degrees
from rbfdask._diagnostics.outputs import warn_if_apart
from rbfdask._geometry.sites import Site, joined
from rbfdask._io.columns.labels import describe_labels
from rbfdask._io.conversion import height_unit
from rbfdask._io.formats.cf.tables import CurvilinearGrid
from rbfdask._io.opening import curvilinear_in, find_files, open_raster, raster_in, warn_of_indices
from rbfdask._io.polygons import Outline
from rbfdask._io.raster import Raster, plane_of
from rbfdask._mapping.options import MapOptions
from rbfdask._mapping.steps import from_first_reading, is_set_time, round_down, time_step
from rbfdask._model.grid.extent import default_bounds
from rbfdask._model.grid.mask import Mask, shore_of
from rbfdask._model.grid.nodes import Bounds, Grid, grid_of, snapped, spacing_per_axis
from rbfdask._model.grid.options import AreaOptions, GridOptions

# A regular or a curvilinear grid, whose nodes another is to have.
Like = Raster | CurvilinearGrid

# An automatic grid has about a node for each point, and never too few to show a surface.
_FEWEST_NODES = 10_000
# A map has at least so many nodes, and so many along each axis: in 1-D, in 2-D and above.
_MAP_NODES, _MAP_SIDES = (2_000, 100_000, 250_000), (100, 100, 20)
# A box that has this much in common with the data's is plainly meant to cover them.
_LIKE_THE_DATA = 0.5
# One grid of several sites is nearly empty, and beyond this size few programs could open it.
_MOST_NODES_FOR_SITES = 250_000_000
_IN_METRES = "EPSG:3857"
# The slices of a map share about so many nodes.
_NODES_IN_SLICES = 500_000


def open_like(options: GridOptions) -> Like | None:
    if options.like is None:
        return None
    like = curvilinear_in(find_files([options.like])[0]) or open_raster(options.like)
    if isinstance(like, Raster):
        warn_of_indices(like)
    return like


def nodes_to_match(inputs: Sequence[Any], options: MapOptions) -> Like | None:
    """Open ``like``, or else the only input if it is a raster, to fill its holes in place."""
    if options.grid.like is not None:
        return open_like(options.grid)
    if options.grid.places_nodes or options.coords or options.to_crs is not None:
        return None
    if (raster := only_raster(inputs)) and options.by and len(raster.shape) == 3:
        raster = plane_of(raster)
    if raster and (crs := as_wkt(options.crs)) and not is_geographic(crs):
        unit = metres_in(raster.attributes.get([*raster.axes][-1], {}).get("units"))
        if unit_ratio(unit, horizontal_unit(crs)) != 1:  # its points leave its nodes' unit
            return None
    return raster if raster and raster.spacing else None


def only_raster(inputs: Sequence[Any]) -> Raster | None:
    files = find_files(inputs)
    return raster_in(files[0]) if len(files) == 1 else None


def check_crs_of(like: Like, crs: str | None) -> None:
    if like.assumes_crs and is_geographic(crs):
        return
    if like.crs and crs and not are_alike(like.crs, crs):
        raise InputError(
            f"{like.source} is in {describe_crs(like.crs)}, and the model in {describe_crs(crs)}. "
            "Fit the points with ``to_crs`` as the raster's."
        )


def mask_of(options: AreaOptions, footprint: Outline | None = None) -> Mask | None:
    polygon, exclude = footprint or options.mask_polygon, options.exclude_polygon
    if not (options.mask_distance or options.mask_hull) and polygon is None and exclude is None:
        return None
    return Mask(
        distance=options.mask_distance, hull=options.mask_hull, polygon=polygon, exclude=exclude
    )


def with_spacing_of_largest(options: GridOptions, sites: Sequence[Site], rows: int) -> GridOptions:
    """Give a map of several sites the spacing that its largest would have alone."""
    if len(sites) == 1 or options.bounds or options.spacing or options.shape:
        return options
    whole = joined(sites)
    spacing = _map_spacing(sites[0].bounds, rows * sites[0].rows // whole.rows)
    if (nodes := np.prod((whole.high - whole.low) / spacing + 1)) > _MOST_NODES_FOR_SITES:
        each = (",".join(f"{end:.12g}" for end in np.ravel(site.bounds)) for site in sites)
        raise InputError(
            f"The points are at {len(sites)} sites far apart, and one grid that shows them would "
            f"have {nodes:.2g} nodes. Map one at a time, with "
            f"{' or '.join(f'``bounds=({own})``' for own in each)}, or give a ``spacing``."
        )
    return replace(options, spacing=[*spacing])


def choose_grid(
    options: GridOptions,
    data_bounds: Bounds,
    point_count: int,
    geographic: bool = False,
    like: Like | None = None,
    has_map_defaults: bool = False,
    crs: str | None = None,
    has_time: bool = False,
    shore: Floats | None = None,
) -> Grid:
    """``shore`` has the rings of any that the model is within, which the grid then covers."""
    if isinstance(like, CurvilinearGrid):
        shape, places = like.places.shape[1::-1], like.places.reshape(-1, 2)
        grid = Grid([(0, count - 1) for count in shape], shape=shape)
        bounds: Bounds = list(zip(np.fmin.reduce(places), np.fmax.reduce(places), strict=True))
        emit(Notice(f"Grid: {shape[0]} x {shape[1]} curvilinear nodes (as in {like.source})"))
    elif like and has_time and len(like.shape) == len(data_bounds) - 1:
        plane = grid_of(like)
        nodes_of = {"bounds": [*np.ravel(plane.bounds)], "shape": [*plane.shape]}
        own = replace(options, like=None, registration=like.registration, **nodes_of)  # type: ignore[arg-type]
        grid = _in_slices(own, data_bounds, point_count, geographic, has_map_defaults, crs, True)
        emit(Notice(f"Grid: {describe(grid, has_time)} (as in {like.source})"))
    elif like:
        grid = grid_of(plane_of(like) if len(data_bounds) == 2 else like)
        emit(Notice(f"Grid: {describe(grid)} (as in {like.source})"))
    else:
        covered = data_bounds
        if options.bounds is None:
            area = shore_of(shore) if options.mask_polygon is None else options.mask_polygon
            with recording():  # The mask says the same when it is used.
                polygon = None if area is None else Mask(polygon=area)
            covered = default_bounds(polygon, data_bounds, point_count, geographic, crs)
        if has_time or (geographic and len(covered) == 3):
            grid = _in_slices(
                options, covered, point_count, geographic, has_map_defaults, crs, has_time
            )
        else:
            plain = replace(options, spacing=_plain_spacing(options, data_bounds, crs))
            grid = _completed(plain, covered, point_count, geographic, has_map_defaults)
        given = {"bounds": options.bounds, "spacing": options.spacing or options.shape}
        chosen = " and ".join(name for name, value in given.items() if not value)
        origin = f" ({chosen} chosen from the data)" if chosen else ""
        emit(Notice(f"Grid: {describe(grid, has_time)}{origin}"))
    if len(grid.bounds) == len(data_bounds):
        nodes = bounds if isinstance(like, CurvilinearGrid) else grid.bounds
        warn_if_apart("grid", nodes, data_bounds, geographic, has_time)
    return grid


def _in_slices(
    options: GridOptions,
    data_bounds: Bounds,
    point_count: int,
    geographic: bool,
    has_map_defaults: bool,
    crs: str | None,
    has_time: bool,
) -> Grid:
    """Choose a grid whose last axis has a unit of its own. The options may leave that axis out."""
    *space, ends = data_bounds
    bounds, spacing, shape, step, count = options.bounds, options.spacing, options.shape, None, None
    if bounds and len(bounds) != 2 * len(space):
        bounds, ends = bounds[:-2], _pairs(bounds, len(data_bounds))[-1]
    if (isinstance(spacing, list) and len(spacing) > len(space)) or (spacing and not space):
        *spacing, given = spacing if isinstance(spacing, list) else [spacing]
        step = as_duration("spacing", given) if has_time else _depth_in_units(given, crs)
    if shape and len(shape) > len(space):
        *shape, count = shape
    if not (step or count):
        step = time_step(*ends) if has_time else round_down(np.ptp(ends) / _MAP_SIDES[2] or 1.0)
    is_given = bool(options.bounds) and bounds is not options.bounds
    if step and has_time and is_set_time(ends[0]) and not (options.snap or is_given):
        ends = from_first_reading(*ends, step)
    elif step and (options.snap or not is_given) and ends[0] < ends[1]:
        ends = snapped(*ends, step)
    count = 1 if ends[0] == ends[1] else count
    registration = options.registration or "node"
    last = Grid([ends], None if count else step, [count] if count else None, registration)
    if not space:
        return last
    plain = replace(options, bounds=bounds, spacing=spacing, shape=shape)
    plain = replace(plain, spacing=_plain_spacing(plain, space, crs))
    nodes = max(point_count, _NODES_IN_SLICES * has_map_defaults) // last.shape[0]
    nodes = min(nodes, max(point_count, _MAP_NODES[1]))
    first = _completed(plain, space, nodes, geographic, has_map_defaults=False)
    whole, steps = [*first.bounds, *last.bounds], [*first.spacing, *last.spacing]
    if all(steps):
        return Grid(whole, steps, registration=registration)
    return Grid(whole, shape=[*first.shape, *last.shape], registration=registration)


def _depth_in_units(length: Any, crs: str | None) -> float:
    if not (isinstance(length, str) and crs):
        return in_units("spacing", length, crs)
    return in_units("spacing", length, _IN_METRES) / abs(height_unit(crs) or 1.0)


def _plain_spacing(options: GridOptions, data_bounds: Bounds, crs: str | None) -> list[Any] | None:
    """In the coordinates' units. A length on the ground holds at the middle latitude."""
    if not (given := options.spacing):
        return None
    lengths = given if isinstance(given, list) else [given] * len(data_bounds)
    steps = [in_units("spacing", length, crs) for length in lengths]
    if len(steps) > 2:
        steps[2] = _depth_in_units(lengths[2], crs)
    if not is_geographic(crs) or len(steps) < 2:
        return steps
    bounds = _pairs(options.bounds, len(data_bounds)) if options.bounds else data_bounds
    if steps[1] > 180 or (steps[1] > 90 and not options.bounds):
        raise InputError(f"``spacing`` is {steps[1]:g} degrees. {in_other_units(steps[1])}")
    warn_of_degrees("spacing", lengths[1], max(high - low for low, high in bounds[:2]))
    if is_on_the_ground(lengths[0]):
        steps[0] /= max(math.cos(math.radians(sum(bounds[1]) / 2)), 0.01)
    return steps


def _completed(
    options: GridOptions,
    data_bounds: Bounds,
    point_count: int,
    geographic: bool,
    has_map_defaults: bool,
) -> Grid:
    dimension, spacing = len(data_bounds), None
    bounds = list(data_bounds if options.bounds is None else _pairs(options.bounds, dimension))
    if options.bounds and dimension == 2:
        _refuse_corners(options.bounds, data_bounds)
    if options.spacing:
        spacing = spacing_per_axis(options.spacing, dimension)
    elif not options.shape:
        spacing = (_map_spacing if has_map_defaults else _round_spacing)(bounds, point_count)
    if options.bounds is None and spacing:
        bounds = [snapped(*pair, step) for pair, step in zip(bounds, spacing, strict=True)]
        if geographic and spacing[1] <= 90:  # the nodes stop short of a pole that is no multiple
            last = snapped(90.0, 90.0, spacing[1])[0]
            bounds[1] = (
                min(max(bounds[1][0], -last), last - spacing[1]),
                max(min(bounds[1][1], last), spacing[1] - last),
            )
    return Grid(bounds, spacing, options.shape, options.registration or "node", snap=options.snap)


def _refuse_corners(numbers: Sequence[Any], data_bounds: Bounds) -> None:
    """A GIS gives a box as its two corners, which read as our bounds make an absurd grid."""

    def likeness(bounds: Any) -> float:
        """Return the area shared with the data's bounds, over that of the box round both."""
        lows, highs = np.transpose([bounds, data_bounds], (2, 0, 1))
        shared = np.prod(np.maximum(highs.min(axis=0) - lows.max(axis=0), 0))
        return float(shared / (np.prod(highs.max(axis=0) - lows.min(axis=0)) or 1))

    x0, y0, x1, y1 = numbers
    if likeness([(x0, x1), (y0, y1)]) > _LIKE_THE_DATA > 10 * likeness([(x0, y0), (x1, y1)]):
        raise InputError(
            "``bounds`` seems to be two corners. Give each axis's ends in turn, as in "
            f"``bounds=({x0:.12g}, {x1:.12g}, {y0:.12g}, {y1:.12g})``."
        )


def describe(grid: Grid, has_time: bool = False) -> str:
    steps = grid.spacing[:1] if len(set(grid.spacing)) == 1 and not has_time else grid.spacing
    bounds = [f"{bound:.12g}" for pair in grid.bounds for bound in pair]
    if has_time:
        bounds[-2:] = describe_labels(np.array(grid.bounds[-1]), TIME_ATTRIBUTES)
    return (
        f"{' x '.join(map(str, grid.shape))} {grid.registration}s, bounds {','.join(bounds)}, "
        f"spacing {','.join(f'{step:.12g}' for step in steps)}{'s' * has_time}"
    )


def _pairs(numbers: Sequence[Any], dimension: int) -> Bounds:
    if len(numbers) != 2 * dimension:
        raise InputError(
            f"The data are {dimension}-D, so ``bounds`` needs {2 * dimension} numbers "
            f"(x0,x1,y0,y1,...), not {len(numbers)}."
        )
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _round_spacing(bounds: Bounds, point_count: int) -> list[float]:
    """One round step for all the axes, but for those shorter than it, which get their own."""
    nodes = max(point_count, _FEWEST_NODES)
    extents = [high - low if 0 < high - low < math.inf else 0.0 for low, high in bounds]
    spanned, step = sorted(filter(None, extents)), 1.0
    while spanned:
        step = math.exp((sum(map(math.log, spanned)) - math.log(nodes)) / len(spanned))
        if step <= spanned.pop(0):
            break
    return [round_down(min(step, extent or step)) for extent in extents]


def _map_spacing(bounds: Bounds, point_count: int) -> list[float]:
    """One step as far as can be, but an axis that would get too few nodes has its own."""
    kind = min(len(bounds), 3) - 1
    nodes, least = float(max(point_count, _MAP_NODES[kind])), _MAP_SIDES[kind]
    least = min(least, math.floor(nodes ** (1 / len(bounds))))
    extents = [high - low if 0 < high - low < math.inf else 0.0 for low, high in bounds]
    spanned, step = sorted(filter(None, extents)), 1.0
    while spanned:
        step = math.exp((sum(map(math.log, spanned)) - math.log(nodes)) / len(spanned))
        if step * least <= spanned.pop(0):
            break
        nodes /= least
    return [round_down(min(step, extent / least or step)) for extent in extents]
