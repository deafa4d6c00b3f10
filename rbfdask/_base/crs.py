"""Coordinate reference systems. They are passed about and stored as WKT, and pyproj loads late."""

import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.datum_shifts import tell_of_shift
from rbfdask._base.errors import InputError

if TYPE_CHECKING:
    import pyproj

WGS84 = "EPSG:4326"
# Stands for a vertical datum where heights have none.
ELLIPSOID = "the ellipsoid"

# PROJ would open these files. A bare name is one of its own grids.
_NAMES_A_PATH = re.compile(
    r"""(init|grids|file|model)\s*=\s*[^\s\]]*[/\\]|PARAMETERFILE\[[^\]]*,\s*"[^"]*[/\\]""", re.I
)
_ANGULAR_UNIT = re.compile(r'ANGLEUNIT\["([^"]*)",([-+.\deE]+)')
# A datum's short name, as in "NAVD 88 (Geoid 12B)".
_SHORT_NAME = re.compile(r"(?<![A-Z])([A-Z]{3,})[ _]?(\d{2,4})")


def as_wkt(crs: Any) -> str | None:
    """Convert anything that pyproj takes, such as "EPSG:2154", to WKT."""
    if crs is None:
        return None
    import pyproj

    try:
        found = None if _NAMES_A_PATH.search(str(crs)) else pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, ValueError, TypeError):
        raise InputError(
            f"{str(crs)[:80]!r} is not a known CRS. Give a code such as EPSG:32633, or WKT."
        ) from None
    if found is None or _NAMES_A_PATH.search(wkt := found.to_wkt()):
        raise InputError("A CRS may not name a file. Give a code such as EPSG:32633, or plain WKT.")
    if (plain := _ANGULAR_UNIT.sub(_as_plain_degree, wkt)) != wkt:
        return as_known(crs_of(plain))
    if found.is_geographic and not found.axis_info[0].unit_name.lower().startswith("degree"):
        raise InputError(f"{found.name} is not in degrees. Convert the points to a CRS that is.")
    return wkt


def _as_plain_degree(unit: re.Match[str]) -> str:
    """A degree is known by its size, since programs name it and round it in many ways."""
    error = abs(math.degrees(float(unit[2])) - 1)
    is_plain = error < 1e-12 and unit[1].lower().startswith("degree")
    return unit[0] if is_plain or error > 1e-3 else 'ANGLEUNIT["degree",0.0174532925199433'


@lru_cache(maxsize=32)
def crs_of(wkt: str) -> "pyproj.CRS":
    import pyproj

    return pyproj.CRS.from_user_input(wkt)


def is_geographic(wkt: str | None) -> bool:
    return wkt is not None and crs_of(wkt).is_geographic


def describe_crs(wkt: str) -> str:
    code = _unbound(crs_of(wkt)).to_authority(min_confidence=90)
    return crs_of(wkt).name + (f" ({':'.join(code)})" if code else "")


def code_of(crs: "pyproj.CRS", authority: str | None = None) -> str | None:
    """Return a code such as "EPSG:32633" if it is that CRS in all but name, and so in its datum.

    PROJ's own match takes any datum that has the same ellipsoid, if the CRS names none.
    """
    crs = _unbound(crs)
    is_named = crs.datum and not crs.datum.name.lower().startswith(("unknown", "undefined"))
    for match in crs.list_authority(authority, min_confidence=25 if crs.is_geographic else 70):
        listed = crs_of(code := f"{match.auth_name}:{match.code}")
        if match.confidence >= 90 or (is_named and crs.equals(listed, ignore_axis_order=True)):
            return code
    return None


def _unbound(crs: "pyproj.CRS") -> "pyproj.CRS":
    """Leave out the shift to WGS 84, or the geoid's file, that WKT1 may attach to a datum."""
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def are_alike(first: str, second: str) -> bool:
    """Heights, and the order in which the axes are listed, do not count."""
    flat = [crs_of(wkt).to_2d() for wkt in (first, second)]
    if flat[0].equals(flat[1], ignore_axis_order=True):
        return True
    codes = [code_of(crs) if crs.is_bound else ":".join(crs.to_authority() or ()) for crs in flat]
    return bool(codes[0]) and codes[0] == codes[1]


def horizontal_unit(wkt: str) -> float:
    """In metres, for a CRS that is not geographic."""
    return crs_of(wkt).axis_info[0].unit_conversion_factor


def vertical_unit(wkt: str | None) -> float | None:
    """In metres, and negative for depths. None if the CRS says nothing of heights."""
    axes = crs_of(wkt).axis_info if wkt else []
    signs = {"up": 1, "down": -1}
    return next(
        (signs[a.direction] * a.unit_conversion_factor for a in axes if a.direction in signs), None
    )


@lru_cache(maxsize=8)
def vertical_datum(wkt: str) -> str:
    """Name the datum of a CRS that has heights, as EPSG does if it is one of theirs."""
    import pyproj

    if not (heights := _last_part(wkt)).is_vertical:
        return ELLIPSOID
    document = heights.to_json_dict()
    datum = document.get("datum") or document["datum_ensemble"]
    for stated in filter(None, (datum.get("id"), document.get("id"))):
        with suppress(pyproj.exceptions.CRSError):
            code = stated["authority"], stated["code"]
            if "id" in datum:
                return pyproj.crs.Datum.from_authority(*code).name
            if listed := pyproj.CRS.from_authority(*code).datum:
                return listed.name
    short = _SHORT_NAME.findall(f"{datum['name']} {heights.name}")
    for name in (datum["name"], *map("".join, short)):
        with suppress(pyproj.exceptions.CRSError):
            if "Vertical" in (found := pyproj.crs.Datum.from_name(name)).type_name:
                return found.name
    return ELLIPSOID if "ellipsoid" in datum["name"].lower() else datum["name"]


def _last_part(wkt: str) -> "pyproj.CRS":
    crs = _unbound(crs_of(wkt))
    return _unbound([crs, *crs.sub_crs_list][-1])


@lru_cache(maxsize=8)
def with_unit(wkt: str, metres: float) -> str:
    """The same projection, with its coordinates in a unit of so many metres."""
    import pyproj

    crs = crs_of(wkt).to_2d()
    # EPSG lists "... (ftUS)" beside many a projection, with its false easting rounded anew.
    for listed in pyproj.database.query_crs_info("EPSG", pyproj.enums.PJType.PROJECTED_CRS):
        if listed.name.startswith(f"{crs.name} (ft"):
            sibling = str(as_wkt(int(listed.code)))
            origin = np.ravel(convert(sibling, wkt, np.zeros(1), np.zeros(1), is_quiet=True))
            if math.isclose(horizontal_unit(sibling), metres) and np.abs(origin).max() < 0.01:
                return sibling
    document = crs.to_json_dict()
    projected = document.get("source_crs", document)
    projected.pop("id", None)
    projected["name"] += f" in units of {metres:.7g} m"
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "unit", "conversion_factor": metres}
    return pyproj.CRS.from_json_dict(document).to_wkt()


def with_heights_of(wkt: str, other: str) -> str:
    """Join a CRS with a vertical one, or with the vertical part of a compound one."""
    import pyproj

    heights = _last_part(other)
    if not heights.is_vertical:
        return wkt
    name = f"{crs_of(wkt).name} + {heights.name}"
    return pyproj.crs.CompoundCRS(name, [crs_of(wkt), heights]).to_wkt()


def as_known(crs: "pyproj.CRS") -> str:
    """As WKT, with EPSG's name and code if it is one of theirs in all but name."""
    return str(as_wkt((not crs.is_bound and code_of(crs, "EPSG")) or crs))


def tell_of_shift_near(source: str, target: str, east: float, north: float) -> None:
    """Report the datum shift at this place of the target's, moved into the source's area of use."""
    with suppress(InputError):
        place = convert(target, WGS84, np.array([east]), np.array([north]), is_quiet=True)
        if (area := crs_of(source).area_of_use) and area.west < area.east:
            place = place[0].clip(area.west, area.east), place[1].clip(area.south, area.north)
        convert(source, target, *convert(WGS84, source, *place, is_quiet=True))


def is_within_area(wkt: str, east: float, north: float) -> bool | None:
    """Whether a place is in or near a projection's area of use; None if it states none."""
    crs = crs_of(wkt).to_2d()
    code = None if crs.area_of_use else crs.to_epsg()
    area = (crs_of(f"EPSG:{code}") if code else crs).area_of_use
    if area is None or crs.geodetic_crs is None:
        return None
    longitude, latitude = _transformer(wkt, crs.geodetic_crs.to_wkt()).transform(east, north)
    if not np.isfinite([longitude, latitude]).all():
        return False
    width = (area.east - area.west) % 360 or 360
    across, up = max(width / 2, 1.0), max((area.north - area.south) / 10, 1.0)
    is_across = (longitude - area.west + across) % 360 <= width + 2 * across
    return bool(is_across and area.south - up <= latitude <= area.north + up)


def convert(
    source: str, target: str, east: Floats, north: Floats, is_quiet: bool = False
) -> tuple[Floats, Floats]:
    """Convert places, and say how good any datum shift is. East comes first; NaN stays NaN."""
    given = np.array([east, north], dtype=np.float64)
    converted = converted_or_nan(source, target, given.T).T.copy()
    is_missing = ~np.isfinite(given).all(axis=0)
    if (is_lost := ~np.isfinite(converted).all(axis=0) & ~is_missing).any():
        x, y = given[:, is_lost.argmax()]
        raise InputError(
            f"The point ({x:g}, {y:g}) cannot be converted from {crs_of(source).name} to "
            f"{crs_of(target).name}. Check ``crs``, and the order of the columns."
        )
    converted[:, is_missing] = np.nan
    if not is_quiet:
        flat = crs_of(source).to_2d(), crs_of(target).to_2d()
        tell_of_shift(_transformer(source, target), *flat, *given)
    return converted[0], converted[1]


def converted_or_nan(source: str, target: str, places: Floats) -> Floats:
    """Convert (n, 2) places. Those beyond the reach of either CRS become NaN."""
    # Spare rows, since pyproj takes an array of one entry for a number.
    given = np.vstack([places[:, :2], np.zeros((2, 2))])
    found = np.column_stack(_transformer(source, target).transform(*given.T))[:-2]
    return np.where(np.isfinite(found).all(axis=1, keepdims=True), found, np.nan)


def in_degrees(places: Floats, crs: str | None) -> Floats:
    """Return the longitude and the latitude of places in this CRS."""
    if crs is None or is_geographic(crs):
        return places[:, :2]
    return converted_or_nan(crs, WGS84, places)


@lru_cache(maxsize=8)
def _transformer(source: str, target: str) -> "pyproj.Transformer":
    import pyproj

    try:
        flat = crs_of(source).to_2d(), crs_of(target).to_2d()
        return pyproj.Transformer.from_crs(*flat, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"There is no conversion from {crs_of(source).name} to {crs_of(target).name}. "
            "Check both."
        ) from None
