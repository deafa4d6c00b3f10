"""The CRS of a LAS file. Before version 1.4 it is in GeoTIFF's keys, which laspy reads in part."""

import math
import struct
from contextlib import suppress
from typing import Any

from rbfdask._base.crs import (
    ELLIPSOID,
    as_known,
    as_wkt,
    crs_of,
    horizontal_unit,
    is_geographic,
    vertical_datum,
    with_unit,
)
from rbfdask._base.errors import InputError
from rbfdask._base.units import US_FOOT
from rbfdask._io.formats.gdal import crs_in_geotiff

_MODEL, _PROJECTED, _UNIT = 1024, 3072, 3076
_VERTICAL, _VERTICAL_DATUM, _VERTICAL_UNIT = 4096, 4098, 4099
_USER_DEFINED = 32767
_METRES = {9001: 1.0, 9002: 0.3048, 9003: US_FOOT}
_ELLIPSOIDS = {4979, *range(5001, 5034)}
_DATUMS = range(5100, 5107)
# The keys that hold a projection's own numbers.
_PARAMETERS = range(3078, 3097)
_TIFF_TYPES = {34735: (3, 2), 34736: (12, 8), 34737: (2, 1)}


def crs_in_header(header: Any) -> tuple[str | None, str | None]:
    """Also any separate CRS of its heights. Raise InputError if it has one that cannot be used."""
    from pyproj.exceptions import CRSError

    records = [*header.vlrs, *(header.evlrs or ())]
    own = {r.record_id: r for r in records if r.user_id == "LASF_Projection"}
    try:
        if getattr(own.get(2112), "string", "").strip("\0 ") or 34735 not in own:
            return as_wkt(header.parse_crs()), None
        keys = {key.id: key.value_offset for key in own[34735].geo_keys}
        return (crs := _horizontal(header, keys, own)), _vertical(keys, crs)
    except (CRSError, AttributeError) as error:
        raise InputError(str(error)) from None


def _horizontal(header: Any, keys: dict[int, int], records: dict[int, Any]) -> str | None:
    if 0 < keys.get(_PROJECTED, 0) < _USER_DEFINED:
        crs, unit = str(as_wkt(keys[_PROJECTED])), _METRES.get(keys.get(_UNIT, 0))
        is_other = unit and not math.isclose(unit, horizontal_unit(crs))
        return with_unit(crs, unit) if unit and is_other and crs_of(crs).is_projected else crs
    if keys.get(_MODEL) != 1 and keys.get(_PROJECTED) != _USER_DEFINED:
        return as_wkt(header.parse_crs())
    is_defined = any(key in keys for key in _PARAMETERS) or 0 < keys.get(3074, 0) < _USER_DEFINED
    found = crs_in_geotiff(_as_geotiff(records)) if is_defined else None
    if not found or not crs_of(found).is_projected:
        raise InputError("its projection is not defined")
    return as_known(crs_of(found).to_2d())


def _vertical(keys: dict[int, int], crs: str | None) -> str | None:
    """GeoTIFF 1.0 has a datum's or an ellipsoid's code where later files have a CRS's."""
    import pyproj

    code, unit = keys.get(_VERTICAL, 0), _METRES.get(keys.get(_VERTICAL_UNIT, 0))
    datum, direction = "unknown", "up"
    if code in _ELLIPSOIDS:
        datum = ELLIPSOID
    elif code in _DATUMS or (code in (0, _USER_DEFINED) and _VERTICAL_DATUM in keys):
        with suppress(pyproj.exceptions.CRSError):
            datum = pyproj.crs.Datum.from_epsg(
                code if code in _DATUMS else keys[_VERTICAL_DATUM]
            ).name
    elif code and str(code) in pyproj.database.get_codes("EPSG", "VERTICAL_CRS", True):
        listed = pyproj.CRS.from_epsg(code)
        if unit is None:
            return listed.to_wkt()
        datum, direction = vertical_datum(listed.to_wkt()), listed.axis_info[0].direction
    if unit is None and datum == "unknown":
        return None
    unit = unit or (horizontal_unit(crs) if crs and not is_geographic(crs) else 1.0)
    return (
        f'VERTCRS["{datum} height",VDATUM["{datum}"],CS[vertical,1],'
        f'AXIS["height",{direction},LENGTHUNIT["unit",{unit!r}]]]'
    )


def _as_geotiff(records: dict[int, Any]) -> bytes:
    """A picture of one pixel with these records, which are TIFF's tags of the same numbers."""
    tags = [(256, 3, 1, 1), (257, 3, 1, 1), (258, 3, 1, 8), (262, 3, 1, 1), (273, 4, 1, 8)]
    tags.append((279, 4, 1, 1))
    body = b"\0\0"
    for tag in sorted(_TIFF_TYPES.keys() & records.keys()):
        (kind, size), content = _TIFF_TYPES[tag], records[tag].record_data_bytes().ljust(8, b"\0")
        tags.append((tag, kind, len(content) // size, 8 + len(body)))
        body += content + b"\0" * (len(content) % 2)
    directory = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *t) for t in tags)
    return b"II*\0" + struct.pack("<I", 8 + len(body)) + body + directory + b"\0" * 4
