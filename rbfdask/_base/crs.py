"""Coordinate reference systems. They are passed about and stored as WKT, and pyproj loads late."""

import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError, warn_of_accuracy

if TYPE_CHECKING:
    import pyproj

WGS84 = "EPSG:4326"

# PROJ would open these files. A bare name is one of its own grids.
_NAMES_A_PATH = re.compile(
    r"""(init|grids|file|model)\s*=\s*[^\s\]]*[/\\]|PARAMETERFILE\[[^\]]*,\s*"[^"]*[/\\]""", re.I
)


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
    if found.is_geographic and not found.axis_info[0].unit_name.lower().startswith("degree"):
        raise InputError(f"{found.name} is not in degrees. Convert the points to a CRS that is.")
    return wkt


@lru_cache(maxsize=32)
def crs_of(wkt: str) -> "pyproj.CRS":
    import pyproj

    return pyproj.CRS.from_user_input(wkt)


def is_geographic(wkt: str | None) -> bool:
    return wkt is not None and crs_of(wkt).is_geographic


def describe_crs(wkt: str) -> str:
    code = crs_of(wkt).to_authority(min_confidence=90)
    return crs_of(wkt).name + (f" ({':'.join(code)})" if code else "")


def are_alike(first: str, second: str) -> bool:
    """Heights, and the order in which the axes are listed, do not count."""
    flat = [crs_of(wkt).to_2d() for wkt in (first, second)]
    if flat[0].equals(flat[1], ignore_axis_order=True):
        return True
    codes = [crs.to_authority() for crs in flat]
    return codes[0] is not None and codes[0] == codes[1]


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


def vertical_datum(wkt: str) -> str:
    """Its name, for a CRS that has heights."""
    crs = crs_of(wkt)
    datum = crs.sub_crs_list[-1].datum if crs.is_compound else None
    return datum.name if datum else "the ellipsoid"


@lru_cache(maxsize=8)
def with_unit(wkt: str, metres: float) -> str:
    """The same projection, with its coordinates in a unit of so many metres."""
    import pyproj

    crs = crs_of(wkt).to_2d()
    # EPSG lists "... (ftUS)" beside many a projection, with its false easting rounded anew.
    for listed in pyproj.database.query_crs_info("EPSG", pyproj.enums.PJType.PROJECTED_CRS):
        if listed.name.startswith(f"{crs.name} (ft"):
            sibling = str(as_wkt(int(listed.code)))
            origin = np.ravel(convert(sibling, wkt, np.zeros(1), np.zeros(1)))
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

    heights = [crs_of(other), *crs_of(other).sub_crs_list][-1]
    if not heights.is_vertical:
        return wkt
    name = f"{crs_of(wkt).name} + {heights.name}"
    return pyproj.crs.CompoundCRS(name, [crs_of(wkt), heights]).to_wkt()


def as_known(crs: "pyproj.CRS") -> str:
    """As WKT, with EPSG's name and code if it is one of theirs in all but name."""
    code = crs.to_epsg()
    return str(as_wkt(code or crs))


def check_conversion(source: str, target: str) -> None:
    _warn_if_ballpark(source, target, _transformer(source, target).description, "")


def check_conversion_at(source: str, target: str, east: Floats, north: Floats) -> None:
    """Given several operations, PROJ picks one at each point, and may fall back on no shift."""
    import pyproj

    transformer, rows = _transformer(source, target), np.flatnonzero(np.isfinite(east + north))
    if "ballpark" in transformer.description.lower() or not len(rows):
        return
    outermost = {find(axis[rows]) for find in (np.argmin, np.argmax) for axis in (east, north)}
    for row in rows[sorted(outermost)]:
        transformer.transform(x := float(east[row]), y := float(north[row]))
        with suppress(pyproj.exceptions.ProjError):  # it has one operation only
            used = transformer.get_last_used_operation().description
            if _warn_if_ballpark(source, target, used, f" at ({x:.7g}, {y:.7g})"):
                return


def _warn_if_ballpark(source: str, target: str, operation: str, where: str) -> bool:
    if is_ballpark := "ballpark" in operation.lower():
        warn_of_accuracy(
            f"No datum shift from {crs_of(source).name} to {crs_of(target).name} is known{where}, "
            f"so none is made{' there' if where else ''}. Positions may be hundreds of metres out."
        )
    return is_ballpark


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


def convert(source: str, target: str, east: Floats, north: Floats) -> tuple[Floats, Floats]:
    """East comes first, whatever order a CRS declares. NaN stays NaN."""
    given = np.array([east, north], dtype=np.float64)
    converted = np.array(_transformer(source, target).transform(*map(_as_buffer, given)))
    is_missing = ~np.isfinite(given).all(axis=0)
    if (is_lost := ~np.isfinite(converted).all(axis=0) & ~is_missing).any():
        x, y = given[:, is_lost.argmax()]
        raise InputError(
            f"The point ({x:g}, {y:g}) cannot be converted from {crs_of(source).name} to "
            f"{crs_of(target).name}. Check ``crs``, and the order of the columns."
        )
    converted[:, is_missing] = np.nan
    return converted[0], converted[1]


def _as_buffer(column: Floats) -> Any:
    # pyproj takes an array of one entry for a number, of which NumPy warns.
    return column.tolist() if len(column) == 1 else column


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
