"""Completing a grid's options from the data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from rbfdask._base.crs import is_geographic
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.options import pick
from rbfdask._base.units import in_other_units, in_units, is_on_the_ground, question_degrees
from rbfdask._io.cf_tables import Mesh
from rbfdask._io.conversion import height_unit
from rbfdask._io.polygons import Outline
from rbfdask._io.raster import Raster, plane_of
from rbfdask._jobs.description import GriddingJob, GridOptions, MapJob
from rbfdask._model.grid.covariates import for_nodes
from rbfdask._model.grid.mask import Mask
from rbfdask._model.grid.nodes import Grid, grid_of, snapped, spacing_per_axis
from rbfdask._model.grid.options import LayerOptions
from rbfdask._model.grid.request import GridRequest

Bounds = Sequence[tuple[float, float]]

# An automatic grid has about a node for each point, and never too few to show a surface.
_FEWEST_NODES = 10_000
# A map has at least so many nodes, and so many along each axis: in 1-D, in 2-D and above.
_MAP_NODES, _MAP_SIDES = (2_000, 100_000, 250_000), (100, 100, 20)
_IN_METRES = "EPSG:3857"
_ROUND_STEPS = ("5", "2.5", "2", "1")


def request_of(
    job: GriddingJob,
    grid: Grid,
    covariates: list[str],
    crs: str | None,
    like: Raster | Mesh | None = None,
    footprint: Outline | None = None,
) -> GridRequest:
    """For a model with these covariates, in this CRS."""
    options, suffix, mask = job.grid, PurePath(job.output).suffix.lower(), None
    distance, polygon = options.mask_distance, footprint or options.mask_polygon
    if distance:
        in_units("mask_distance", distance, crs)  # refuses a unit before the fit, if it must
    if distance or options.mask_hull or polygon:
        mask = Mask(distance=distance, hull=options.mask_hull, polygon=polygon)
    return replace(
        GridRequest.of(grid, mask, suffix, **pick(LayerOptions, dict(job))),
        covariates=for_nodes(covariates, job.covariates or {}, grid, crs),
        masks_unknown=isinstance(job, MapJob) and mask is None,
        warns_of_range=True,
        mesh=like if isinstance(like, Mesh) else None,
    )


def choose_grid(
    options: GridOptions,
    data_bounds: Bounds,
    point_count: int,
    geographic: bool = False,
    like: Raster | Mesh | None = None,
    is_map: bool = False,
    crs: str | None = None,
) -> Grid:
    if isinstance(like, Mesh):
        shape, places = like.places.shape[1::-1], like.places.reshape(-1, 2)
        grid = Grid([(0, count - 1) for count in shape], shape=shape)
        bounds: Bounds = list(zip(np.fmin.reduce(places), np.fmax.reduce(places), strict=True))
        emit(Notice(f"Grid: {shape[0]} x {shape[1]} curvilinear nodes (as in {like.source})"))
    elif like:
        grid = grid_of(plane_of(like) if len(data_bounds) == 2 else like)
        emit(Notice(f"Grid: {describe(grid)} (as in {like.source})"))
    else:
        plain = options.model_copy(update={"spacing": _plain_spacing(options, data_bounds, crs)})
        grid = _completed(plain, data_bounds, point_count, geographic, is_map)
        given = {"bounds": options.bounds, "spacing": options.spacing or options.shape}
        chosen = " and ".join(name for name, value in given.items() if not value)
        origin = f" ({chosen} chosen from the data)" if chosen else ""
        emit(Notice(f"Grid: {describe(grid)}{origin}"))
    if len(grid.bounds) == len(data_bounds):
        order = "that ``bounds`` is X0,X1,Y0,Y1"
        nodes = bounds if isinstance(like, Mesh) else grid.bounds
        warn_if_apart("The grid", nodes, data_bounds, geographic, order)
    return grid


def _plain_spacing(
    options: GridOptions, data_bounds: Bounds, crs: str | None
) -> list[float] | None:
    """In the coordinates' units. A length on the ground holds at the middle latitude."""
    if not (given := options.spacing):
        return None
    lengths = given if isinstance(given, list) else [given] * len(data_bounds)
    steps = [in_units("spacing", length, crs) for length in lengths]
    if len(steps) > 2 and isinstance(lengths[2], str) and crs:
        unit = abs(height_unit(crs) or 1.0)
        steps[2] = in_units("spacing", lengths[2], _IN_METRES) / unit
    if not is_geographic(crs) or len(steps) < 2:
        return steps
    bounds = _pairs(options.bounds, len(data_bounds)) if options.bounds else data_bounds
    if steps[1] > 180 or (steps[1] > 90 and not options.bounds):
        raise InputError(f"``spacing`` is {steps[1]:g} degrees. {in_other_units(steps[1])}")
    question_degrees("spacing", lengths[1], max(high - low for low, high in bounds[:2]))
    if is_on_the_ground(lengths[0]):
        steps[0] /= max(math.cos(math.radians(sum(bounds[1]) / 2)), 0.01)
    return steps


def _completed(
    options: GridOptions, data_bounds: Bounds, point_count: int, geographic: bool, is_map: bool
) -> Grid:
    dimension, spacing = len(data_bounds), None
    bounds = list(data_bounds if options.bounds is None else _pairs(options.bounds, dimension))
    if options.spacing:
        spacing = spacing_per_axis(options.spacing, dimension)
    elif not options.shape:
        spacing = (_map_spacing if is_map else _round_spacing)(bounds, point_count)
    if options.bounds is None and spacing:
        bounds = [snapped(*pair, step) for pair, step in zip(bounds, spacing, strict=True)]
        if geographic and spacing[1] <= 90:  # the nodes stop short of a pole that is no multiple
            last = snapped(90.0, 90.0, spacing[1])[0]
            bounds[1] = (
                min(max(bounds[1][0], -last), last - spacing[1]),
                max(min(bounds[1][1], last), spacing[1] - last),
            )
    return Grid(bounds, spacing, options.shape, options.registration or "node", snap=options.snap)


def warn_if_apart(
    subject: str, bounds: Bounds, data_bounds: Bounds, geographic: bool, order: str
) -> None:
    """Swapped axes or other units put the targets far off, where any model gives nonsense."""
    if geographic:
        turns = round((sum(data_bounds[0]) - sum(bounds[0])) / 720)
        bounds = [(bounds[0][0] + 360 * turns, bounds[0][1] + 360 * turns), bounds[1]]
    size = max(high - low for low, high in data_bounds)
    gaps = [max(a - d, c - b) for (a, b), (c, d) in zip(bounds, data_bounds, strict=True)]
    if max(gaps) > size:
        shown = ",".join(f"{bound:.12g}" for pair in data_bounds for bound in pair)
        message = f"{subject} lies far outside the data ({shown}). Check the units, and {order}."
        warn_of_accuracy(message)


def describe(grid: Grid) -> str:
    steps = grid.spacing[:1] if len(set(grid.spacing)) == 1 else grid.spacing
    return (
        f"{' x '.join(map(str, grid.shape))} {grid.registration}s, "
        f"bounds {','.join(f'{bound:.12g}' for pair in grid.bounds for bound in pair)}, "
        f"spacing {','.join(f'{step:.12g}' for step in steps)}"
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
    return [_round_down(min(step, extent or step)) for extent in extents]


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
    return [_round_down(min(step, extent / least or step)) for extent in extents]


def _round_down(step: float) -> float:
    step *= 1 + 1e-9  # a round number that arithmetic left a little short
    candidates = (float(f"{digits}e{math.floor(math.log10(step))}") for digits in _ROUND_STEPS)
    return next((candidate for candidate in candidates if candidate <= step), step)
