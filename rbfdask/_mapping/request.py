"""Choosing what is asked of a grid: its nodes, its mask and its layers."""

import math
from dataclasses import replace

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import locate
from rbfdask._base.options import pick
from rbfdask._base.units import in_units
from rbfdask._figures.pictures import check_picture
from rbfdask._fit.ingest.statistics import InputStatistics
from rbfdask._geometry.sites import joined
from rbfdask._io.formats.cf.tables import CurvilinearGrid
from rbfdask._io.polygons import Outline, footprint_of
from rbfdask._io.writing.grids import EXPORTED, TABLES
from rbfdask._mapping.boundary import boundary_of
from rbfdask._mapping.contours import check_contours_of
from rbfdask._mapping.nodes import Like, choose_grid, mask_of, only_raster, with_spacing_of_largest
from rbfdask._mapping.options import EvaluateOptions, MapOptions
from rbfdask._mapping.stack import Stack
from rbfdask._mapping.survey import Survey
from rbfdask._model.grid.covariates import for_nodes
from rbfdask._model.grid.extent import goes_far_beyond
from rbfdask._model.grid.mask import shore_of
from rbfdask._model.grid.masking import warn_of_distance
from rbfdask._model.grid.nodes import Bounds, Grid
from rbfdask._model.grid.options import LayerOptions
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.layers import quantities_of
from rbfdask._model.surface import refuse_derivatives, refuse_with_gradients
from rbfdask._runtime.runtime import Runtime
from rbfdask.kernels._fourier import check_spectrum


def choose_request(runtime: Runtime, stack: Stack, options: MapOptions, suffix: str) -> GridRequest:
    survey, nodes, has_map_defaults = stack.survey, options.grid, not stack.survey.is_plain
    geographic, crs = survey.settings.geographic, survey.settings.crs
    bounds = _with_breaklines(stack)
    if stack.strays and nodes.bounds is None and survey.like is None:
        emit(
            Notice(
                f"Rows far from the rest, which are fitted but left off the grid: {stack.strays}"
            )
        )
    has_time, [rings] = survey.source.has_time, survey.source.constraints.within or [None]
    if has_map_defaults and survey.like is None and not survey.settings.unlike:
        nodes = with_spacing_of_largest(nodes, stack.sites, stack.largest)
    grid = choose_grid(
        nodes,
        bounds,
        stack.largest,
        geographic,
        survey.like,
        has_map_defaults,
        crs,
        has_time,
        rings,
    )
    if nodes.mask_distance:
        warn_of_distance(nodes.mask_distance, bounds[:2], crs)
    footprint = _footprint(survey) if nodes.mask_footprint else None
    covariates = list(survey.source.covariate_names)
    says_what_to_keep = nodes.mask_distance or nodes.mask_hull or footprint
    masks_beyond_survey = has_map_defaults and not says_what_to_keep and nodes.mask_polygon is None
    if shore := shore_of(rings):
        masks_beyond_survey = masks_beyond_survey and goes_far_beyond(shore, bounds, crs)
    lines = survey.source.constraints.breaklines
    if masks_beyond_survey and lines and isinstance(stack.rows, InputStatistics):
        area = boundary_of(runtime, lines, stack.rows, math.hypot(*grid.spacing))
        footprint = area and Outline(area, crs)
    request = request_of(options, suffix, grid, covariates, crs, survey.like, footprint)

    if request.covariates:
        refuse_derivatives(quantities_of(request.all_layers))
    if survey.settings.has_gradients:
        refuse_with_gradients(quantities_of(request.all_layers))
    if request.realisations and stack.labels:
        raise InputError(
            "``realisations`` are of one map. Leave ``by`` out, or save the maps' ``model`` and "
            "evaluate each."
        )
    if request.realisations:
        check_spectrum(survey.settings.kernel)
    if stack.labels and suffix in TABLES:
        raise InputError("A map for each of ``by`` needs .nc, .zarr or .tif. Rename the output.")
    request.check_for(survey.source.dimension, geographic, has_time)
    is_one_surface = stack.is_single and survey.source.columns == 1 and not request.realisations
    check_side_outputs(options, request, crs, is_one_surface)
    return replace(request, masks_beyond_survey=masks_beyond_survey)


def request_of(
    options: MapOptions | EvaluateOptions,
    suffix: str,
    grid: Grid,
    covariates: list[str],
    crs: str | None,
    like: Like | None,
    footprint: Outline | None = None,
) -> GridRequest:
    """Make the request for a model with these covariates, in this CRS."""
    if distance := options.grid.mask_distance:
        in_units("mask_distance", distance, crs)  # refuses a unit before the fit, if it must
    return GridRequest(
        grid,
        mask_of(options.grid, footprint),
        suffix if suffix in EXPORTED else None,
        covariates=for_nodes(covariates, options.covariates or {}, grid, crs),
        warns_of_range=True,
        curvilinear=like if isinstance(like, CurvilinearGrid) else None,
        **pick(LayerOptions, vars(options)),
    )


def check_side_outputs(
    options: MapOptions | EvaluateOptions,
    request: GridRequest,
    crs: str | None,
    is_one_surface: bool = True,
) -> None:
    """Refuse before the heavy work what could not be made after it."""
    for name in ("plot", "report", "contours"):
        if request.curvilinear and getattr(options, name, None):
            raise InputError(
                f"``{name}`` needs a regular grid, and that of ``like`` is curvilinear."
            )
    check_picture(options, len(request.grid.shape), request.grid.bounds)
    if isinstance(options, MapOptions) and options.contours:
        check_contours_of(request.grid, options, locate(options.contours), crs, is_one_surface)


def _with_breaklines(stack: Stack) -> Bounds:
    low, high, _ = joined(stack.sites)
    lines = stack.survey.source.constraints.breaklines
    places = np.vstack([low, high, *(line[:, :2] for line in lines)])
    return list(zip(places.min(axis=0).tolist(), places.max(axis=0).tolist(), strict=True))


def _footprint(survey: Survey) -> Outline:
    raster, files = only_raster(survey.inputs), survey.files
    if raster is None or len(raster.shape) != 2 or not raster.spacing:
        raise InputError("``mask_footprint`` needs one evenly spaced 2-D raster as the input.")
    variables = [raster.variables.index(name) for name in files.names or ()] or [0]
    reading = files.pieces[0].reading
    source = reading.conversion.source if reading.conversion else files.crs
    return footprint_of(raster, variables, reading.nodata)._replace(crs=source)
