"""From what a user gave to the ``Source`` and the ``Settings`` of a fit, on every route."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rbfdask._base.checks import true_or_false
from rbfdask._base.crs import WGS84, as_wkt, is_geographic
from rbfdask._base.options import pick
from rbfdask._fit.constraints.combining import with_constraints
from rbfdask._fit.constraints.given import check_constraints
from rbfdask._fit.ingest.rows import is_auto
from rbfdask._fit.ingest.sources import Source, source_of_arrays, with_groups
from rbfdask._fit.options import ConstraintOptions, FitOptions
from rbfdask._fit.settings import Settings, check_settings, smoothing_for
from rbfdask._io.arrays import as_floats, column_names, has_geometries, places_of_geometries
from rbfdask._io.columns.names import geographic_order
from rbfdask._io.covariates import sampled_at
from rbfdask._io.times import with_seconds
from rbfdask._model.latitude_first import swapped
from rbfdask._runtime.choice import computing_on


def prepare(
    source: Source, arguments: Mapping[str, Any], is_assessed: bool = False
) -> tuple[Source, Settings]:
    """Check ``fit``'s arguments against the rows, once ``geographic`` and ``crs`` are settled."""
    is_noisy = source.is_weighted or bool(source.grouping)
    settings = check_settings(
        source.dimension,
        smoothing=smoothing_for(arguments.get("kernel"), arguments.get("smoothing"), is_noisy),
        geographic=bool(arguments.get("geographic")),
        crs=arguments.get("crs"),
        covariates=len(source.covariate_names),
        has_time=source.has_time,
        **pick(FitOptions, arguments),
    )
    settings = replace(settings, is_assessed=settings.is_assessed or is_assessed)
    constraints = check_constraints(source.dimension, **pick(ConstraintOptions, arguments))
    source = replace(source, constraints=constraints)
    return source, with_constraints(settings, source, arguments.get("kernel") is not None)


def prepare_arrays(points: Any, values: Any, **arguments: Any) -> tuple[Source, Settings]:
    """Do the same for rows that are given as ``fit`` takes them."""
    return prepare(*open_arrays(points, values, arguments))


def open_arrays(
    points: Any, values: Any, arguments: Mapping[str, Any]
) -> tuple[Source, dict[str, Any]]:
    """Return the rows, and the arguments with ``geographic`` and ``crs`` resolved for them."""
    crs = as_wkt(arguments.get("crs"))
    if has_geometries(points):
        points, crs = places_of_geometries(points, None, 2), crs or as_wkt(points.crs)
    names = column_names(points)
    points, has_time = with_seconds(points)
    if (geographic := arguments.get("geographic")) is None:
        # With a third coordinate, these options take degrees as planar.
        given = arguments.get("anisotropy")
        is_planar = any(arguments.get(name) is not None for name in ("block_size", "gradients"))
        is_planar |= given is not None and not is_auto(given)
        geographic = _are_degrees(points, crs, may_have_more=has_time or not is_planar)
    is_latitude_first = False
    if true_or_false("geographic", geographic):
        crs = crs or as_wkt(WGS84)
        is_latitude_first = geographic_order(names) == [1, 0]
        if names and is_latitude_first:
            points = points[[names[1], names[0], *names[2:]]]
        arguments = {
            **arguments,
            "inequalities": _ordered(arguments.get("inequalities"), is_latitude_first),
        }
    weights, groups = arguments.get("weights"), arguments.get("groups")
    is_noisy = weights is not None or groups is not None
    smoothing = smoothing_for(arguments.get("kernel"), arguments.get("smoothing"), is_noisy)
    with computing_on(arguments.get("client")):
        covariates = sampled_at(points, arguments.get("covariates"), crs)
        source = source_of_arrays(points, values, smoothing, weights, covariates)
    source = replace(
        with_groups(source, groups), is_latitude_first=is_latitude_first, has_time=has_time
    )
    return source, {**arguments, "geographic": geographic, "crs": crs}


def _ordered(inequalities: Any, is_latitude_first: bool) -> Any:
    """Put longitude first in the bounds' places. Without names, they are in the points' order."""
    if not isinstance(inequalities, tuple | list) or not inequalities:
        return inequalities
    places, *ends = inequalities
    order = geographic_order(column_names(places))
    if order == [1, 0] or (order is None and is_latitude_first):
        places = swapped(as_floats("inequalities", places))
    return places, *ends


def _are_degrees(points: Any, crs: str | None, may_have_more: bool) -> bool:
    """Tell whether the CRS, or else the columns' names, say longitude and latitude."""
    shape = getattr(points, "shape", None) or (0, np.size(points[0]) if len(points) else 0)
    if len(shape) != 2 or shape[1] < 2 or (shape[1] > 2 and not may_have_more):
        return False
    return is_geographic(crs) if crs else bool(geographic_order(column_names(points)))
