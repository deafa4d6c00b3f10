"""The CRS of a CF grid mapping. pyproj reads the usual forms, and the others are put in those."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rbfdask._base.crs import as_wkt

_WKT_KEYS = ("crs_wkt", "spatial_ref")
# Programs write these beside CF's parameters, or in place of them.
_OTHER_KEYS = ("esri_pe_string", "epsg_code", "proj4", "proj4_params", "proj4text", "proj4string")
# Each projection takes one of each of these sets, and files often have another.
_SYNONYMS = (
    (
        "straight_vertical_longitude_from_pole",
        "longitude_of_central_meridian",
        "longitude_of_projection_origin",
    ),
    ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin"),
)
_ORIGIN, _PARALLEL = "latitude_of_projection_origin", "standard_parallel"
_SCALE = "scale_factor_at_projection_origin"
_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")
# An Earth smaller than this is given in kilometres.
_LEAST_RADIUS = 10_000


def crs_of_mapping(attributes: Mapping[str, Any], metres: float) -> str | None:
    """Return the mapping's WKT. The unit of its axes is so many metres."""
    import pyproj

    if wkt := next(filter(None, map(attributes.get, _WKT_KEYS)), None):
        return as_wkt(wkt)
    other = next(filter(None, map(attributes.get, _OTHER_KEYS)), None)
    if "grid_mapping_name" in attributes:
        try:
            return as_wkt(_from_parameters({k: _plain(v) for k, v in attributes.items()}, metres))
        except (pyproj.exceptions.CRSError, KeyError):
            if other is None:
                raise
    return as_wkt(None if other is None else str(other))


def _plain(attribute: Any) -> Any:
    """Make a number of an array with one entry, and numbers of text that holds them."""
    parts = re.split(r"[ ,]+", attribute.strip()) if isinstance(attribute, str) else attribute
    try:
        # By way of text, so that 0.9996 in single precision is 0.9996.
        numbers = [float(str(part)) for part in np.ravel(parts)]
    except ValueError:
        return attribute
    return numbers[0] if len(numbers) == 1 else numbers


def _from_parameters(given: dict[str, Any], metres: float) -> Any:
    import pyproj

    # CF has these in the axes' unit, and pyproj takes metres.
    given |= {key: given[key] * metres for key in {"false_easting", "false_northing"} & set(given)}
    for names in _SYNONYMS:
        if stated := [given[name] for name in names if name in given]:
            given = dict.fromkeys(names, stated[0]) | given
    _mend_projection(given)
    _mend_datum(given)
    document = pyproj.CRS.from_cf(given).to_json_dict()
    if given["grid_mapping_name"] == "oblique_mercator":  # pyproj would turn north away from y
        _set_parameter(document, "Angle from Rectified", given["azimuth_of_central_line"])
    if given["grid_mapping_name"] == "lambert_conformal_conic" and _SCALE in given:
        _set_parameter(document, "Scale factor", given[_SCALE])
    return pyproj.CRS.from_json_dict(document)


def _mend_projection(given: dict[str, Any]) -> None:
    name = given["grid_mapping_name"]
    if name in _CONES:
        parallels = np.ravel(given[_PARALLEL] if _PARALLEL in given else given[_ORIGIN]).tolist()
        # Given one parallel, pyproj moves Lambert's origin to it, and has the equator as Albers's
        # second. Only Lambert's form with one parallel has a scale.
        latitudes = {*parallels, given.get(_ORIGIN, parallels[0])}
        is_natural = name == "lambert_conformal_conic" and len(latitudes) == 1
        given[_PARALLEL] = parallels[0] if is_natural else [parallels[0], parallels[-1]]
    elif name == "polar_stereographic" and {_ORIGIN, _PARALLEL} <= set(given):
        given[_PARALLEL] = math.copysign(given[_PARALLEL], given[_ORIGIN])
    elif name == "mercator" and given.get(_PARALLEL):
        given.pop(_SCALE, None)
    elif name == "universal_transverse_mercator":
        given["grid_mapping_name"], zone = "transverse_mercator", given["utm_zone_number"]
        given["longitude_of_central_meridian"] = 6 * abs(zone) - 183
        given["scale_factor_at_central_meridian"] = 0.9996
        given.setdefault("false_easting", 5e5)
        given.setdefault("false_northing", 1e7 * (zone < 0))


def _mend_datum(given: dict[str, Any]) -> None:
    """pyproj takes WGS 84 for an ellipsoid that it cannot build, and a datum of a like name."""
    import pyproj

    for key in {"earth_radius", "semi_major_axis", "semi_minor_axis"} & set(given):
        given[key] *= 1000 if given[key] < _LEAST_RADIUS else 1
    if given.get("inverse_flattening") == 0:
        del given["inverse_flattening"]
    if given.get("inverse_flattening", 1) < 1:  # it is the flattening itself
        given["inverse_flattening"] **= -1
    if "semi_major_axis" in given and "inverse_flattening" not in given:
        given.setdefault("semi_minor_axis", given["semi_major_axis"])
    if not (name := str(given.get("horizontal_datum_name", ""))):
        return
    with suppress(pyproj.exceptions.CRSError):
        if re.fullmatch(r"\w+", name) and (same := pyproj.CRS(name)).name == name and same.datum:
            given["horizontal_datum_name"] = name = same.datum.name
    with suppress(pyproj.exceptions.CRSError):
        # A datum that is an ensemble, as WGS 84 is, shows its ellipsoid only within a CRS.
        own = pyproj.crs.GeographicCRS(datum=pyproj.crs.Datum.from_name(name)).ellipsoid
        radius = given.get("semi_major_axis", given.get("earth_radius"))
        if radius and own and abs(own.semi_major_metre - radius) > 1:
            del given["horizontal_datum_name"]


def _set_parameter(document: Any, name: str, value: float) -> None:
    """Change a projection's parameter in PROJJSON, however deep a datum shift has put it."""
    if isinstance(document, dict):
        if "value" in document and document["name"].startswith(name):
            document["value"] = value
        for key in document.keys() - {"transformation"}:
            _set_parameter(document[key], name, value)
    elif isinstance(document, list):
        for each in document:
            _set_parameter(each, name, value)
