"""Coordinate reference systems. They are passed about and stored as WKT, and pyproj loads late."""

import re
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


def check_conversion(source: str, target: str) -> None:
    if "ballpark" in _transformer(source, target).description.lower():
        warn_of_accuracy(
            f"No datum shift from {crs_of(source).name} to {crs_of(target).name} is known, so none "
            "is made. Positions may be hundreds of metres out."
        )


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
