"""What the CF conventions' attributes say of a variable: its role, its CRS and its valid cells."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rbfdask._base.crs import crs_of, horizontal_unit
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.units import metres_in, unit_ratio
from rbfdask._io.columns.names import axis_of
from rbfdask._io.formats.cf.mappings import crs_of_mapping
from rbfdask.findings import MostCellsInvalid

GEOGRAPHIC = ("longitude", "latitude")

_DEGREES = re.compile(
    r"(?!degs$|degrees$)(?:deg|degrees?|°)[_ ]?(e|east|w|west|n|north|s|south)", re.I
)
_STANDARD_NAMES = {
    "longitude": "longitude",
    "latitude": "latitude",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
}
_AXIS_TYPES = {"x": "x", "y": "y", "geox": "x", "geoy": "y", "lon": "longitude", "lat": "latitude"}
# What NetCDF leaves in cells that were never written. A byte has no such value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
_MARKER_NAMES = re.compile(r"no_?data(_?value|vals)?|fillvalue", re.I)
_PACKING = {"scale_factor": 1.0, "add_offset": 0.0}
_MOST_FLAGS = 8


def meaning_of_unit(unit: object) -> str | None:
    match = _DEGREES.fullmatch(str(unit).strip())
    return GEOGRAPHIC[match[1][0] in "nNsS"] if match else None


def stated_meaning(variable: Any) -> str | None:
    """Longitude, latitude, x or y, going by its attributes alone."""
    attributes = {key: str(value).strip().lower() for key, value in variable.attrs.items()}
    return (
        _STANDARD_NAMES.get(attributes.get("standard_name", ""))
        or meaning_of_unit(attributes.get("units"))
        or _AXIS_TYPES.get(attributes.get("_CoordinateAxisType", ""))
        or _AXIS_TYPES.get(attributes.get("axis", attributes.get("cartesian_axis", "")))
    )


def meaning_of(name: str, variable: Any) -> str | None:
    """The same, or else going by its name."""
    stated, axis = stated_meaning(variable), axis_of(name)
    if axis and axis.is_sure and (stated is None or stated == "xy"[axis.direction]):
        is_rotated = str(variable.attrs.get("standard_name")).startswith("grid_")
        return (GEOGRAPHIC if axis.is_geographic and not is_rotated else "xy")[axis.direction]
    return stated


def direction_of(meaning: str | None) -> int | None:
    return {"x": 0, "longitude": 0, "y": 1, "latitude": 1}.get(meaning or "")


def is_time(variable: Any) -> bool:
    attributes = variable.attrs
    return " since " in str(attributes.get("units")) or str(attributes.get("axis")) == "T"


def is_index(variable: Any) -> bool:
    """Whether a dimension's coordinate only counts its places."""
    if variable.ndim != 1 or variable.dtype.kind not in "fiu" or not variable.size:
        return False
    if str(variable.attrs.get("units", "1")) not in ("", "1", "none", "index"):
        return False
    nodes = variable.values
    return bool(nodes[0] in (0, 1) and (np.diff(nodes) == 1).all())


def units_of(variable: Any) -> dict[str, str]:
    return {key: str(variable.attrs[key]) for key in ("units", "calendar") if key in variable.attrs}


def crs_and_scales(
    dataset: Any, variable: Any, axes: Collection[str]
) -> tuple[str | None, dict[str, float]]:
    """The CRS of these coordinates of a variable, and what takes each to that CRS's unit."""
    from pyproj.exceptions import CRSError

    mapped = (v for v in (variable, *dataset.data_vars.values()) if "grid_mapping" in v.attrs)
    stated = next(
        (
            v.attrs["grid_mapping"]
            for v in mapped
            if set(variable.dims) <= set(v.dims) or v is variable
        ),
        "spatial_ref",
    )
    mapping, angles = _mapping_for(str(stated), axes), angular_scales(dataset, axes)
    if mapping not in dataset.variables:
        return None, angles
    attributes = dict(dataset.variables[mapping].attrs)
    units = {name: str(dataset.variables[name].attrs.get("units")) for name in axes}
    metres = {name: metres_in(unit) for name, unit in units.items()}
    if height := attributes.get("perspective_point_height"):  # a satellite's angles of scan
        metres |= {name: float(height) for name, unit in units.items() if unit.startswith("rad")}
    unit = max(filter(None, metres.values()), default=1.0)
    try:
        crs = crs_of_mapping(attributes, unit)
    except (InputError, CRSError, KeyError, ValueError, TypeError):
        emit(Notice(f"The grid mapping {mapping} cannot be read, so there is no CRS; see ``crs``"))
        return None, angles
    if crs is None or crs_of(crs).is_geographic:
        return crs, angles
    ratios = {name: unit_ratio(size, horizontal_unit(crs)) for name, size in metres.items()}
    return crs, {name: ratio for name, ratio in ratios.items() if ratio != 1}


def angular_scales(dataset: Any, names: Collection[str]) -> dict[str, float]:
    """What takes any longitude or latitude among these to degrees east or north."""
    scales = {}
    for name in names:
        unit = str(dataset.variables[name].attrs.get("units")).strip()
        if (match := _DEGREES.fullmatch(unit)) and match[1][0] in "wWsS":
            scales[name] = -1.0
        elif unit.startswith("rad") and meaning_of(name, dataset.variables[name]) in GEOGRAPHIC:
            scales[name] = 180 / np.pi
    return scales


def valid_cells(variable: Any, name: str) -> np.ndarray:
    """Its cells, unpacked, with NaN outside the valid range and where nothing was written."""
    cells, packing = variable.values, variable.encoding
    stored = np.dtype(packing.get("dtype", cells.dtype))
    step, offset = (float(np.ravel(packing.get(k, v))[0]) for k, v in _PACKING.items())
    slack = abs(step) / 2 if stored.kind in "iu" else 0.0
    with np.errstate(invalid="ignore"):
        is_bad = np.abs(cells / _DEFAULT_FLOAT_FILL - 1) < 1e-6
        fill = _DEFAULT_FILLS.get(f"{stored.kind}{stored.itemsize}")
        if fill and packing.get("_FillValue") is None and "_Unsigned" not in packing:
            is_bad |= np.abs(cells - (fill * step + offset)) < slack
        for marker in _unconventional_markers(variable):
            unpacked = marker * step + offset
            is_bad |= np.abs(cells - unpacked) <= (slack or 2e-7 * abs(unpacked))
        is_outside = np.zeros_like(is_bad)
        for end, side in _valid_ends(variable.attrs):
            if stored.kind in "iu" and end.dtype.kind == "f" and (step, offset) != (1, 0):
                limit = float(end)  # written in the unpacked type, and so in its units
            else:
                is_unsigned = str(packing.get("_Unsigned")).lower() == "true"
                count = int(end) % 256**stored.itemsize if is_unsigned else float(end)
                limit, side = count * step + offset, side * np.sign(step)
            is_outside |= side * (cells - limit) > slack + 2e-7 * abs(limit) * (not slack)
        if meaning_of(name, variable) == "longitude":  # any turn will do
            is_outside &= np.abs(cells) > 360
    if (is_outside := is_outside & ~is_bad).any():
        _tell_of_invalid(name, cells[is_outside], int(np.isfinite(cells).sum()))
    is_bad |= is_outside
    return np.where(is_bad, np.nan, cells) if is_bad.any() else cells


def _unconventional_markers(variable: Any) -> list[float]:
    """List the markers that xarray passes over: those in text, or under other programs' names."""
    stated = [given for key, given in variable.attrs.items() if _MARKER_NAMES.fullmatch(key)]
    if isinstance(text := variable.encoding.get("missing_value"), str):
        stated.append(text)
    markers: list[float] = []
    for given in stated:
        with suppress(ValueError, TypeError):
            markers += filter(np.isfinite, np.ravel(given).astype(float).tolist())
    return markers


def _tell_of_invalid(name: str, invalid: np.ndarray, count: int) -> None:
    # A few distinct numbers are flags. Many are data, under a range that is wrong.
    if 2 * len(invalid) > count and len(np.unique(invalid[:10_000])) > _MOST_FLAGS:
        warn_of_accuracy(MostCellsInvalid(variable=name, count=len(invalid)))
    else:
        emit(
            Notice(
                f"cells of {name} are outside its valid range, and are left out", count=len(invalid)
            )
        )


def _valid_ends(attributes: Mapping[str, Any]) -> list[tuple[Any, int]]:
    """Each with -1 if it is the least, and 1 if the greatest."""
    ends = [*np.ravel(attributes.get("valid_range", ()))]
    if len(ends) != 2:
        ends = [[*np.ravel(attributes.get(key, ())), None][0] for key in ("valid_min", "valid_max")]
    pairs = zip(ends, (-1, 1), strict=True)
    return [(end, side) for end, side in pairs if isinstance(end, np.number)]


def _mapping_for(attribute: str, axes: Collection[str]) -> str | None:
    """The long form is like "national: x y wgs84: lat lon"."""
    if ":" not in attribute:
        return attribute.strip()
    _, *parts = re.split(r"(\S+?)\s*:", attribute)
    listed = dict(zip(parts[::2], map(str.split, parts[1::2]), strict=True))
    return next((name for name, own in listed.items() if set(own) & set(axes)), None)
