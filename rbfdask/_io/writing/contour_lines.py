"""Contour lines as a GeoPackage or as GeoJSON.

Both are made in memory. GDAL reads a "!" in a path as an archive's, and has errors of its own for
a full disk.
"""

import io
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import WGS84, as_wkt, crs_of, describe_crs
from rbfdask._base.errors import InputError, ignoring
from rbfdask._io.conversion import conversion_between

# Each has its fields, which are its level and perhaps its map, and its vertices.
Lines = Sequence[tuple[dict[str, Any], Floats]]

# That of the ellipsoids WGS 84 and GRS 80, whose datums seldom differ by more than a few metres.
_MODERN_RADIUS = 6_378_137.0
# Of a degree: a tenth of a millimetre, which keeps the finest survey's lines smooth.
_DECIMALS = 9
_FIELD_TYPES = {"level": "float64", "map": "object"}


def as_geopackage(lines: Lines, crs: str | None, metadata: dict[str, str]) -> bytes:
    import pyogrio.raw
    import shapely

    shapes = np.array([shapely.LineString(vertices) for _, vertices in lines], dtype=object)
    names = list(lines[0][0]) if lines else ["level"]
    with ignoring(Warning):  # of a missing CRS
        pyogrio.raw.write(
            content := io.BytesIO(),
            shapely.to_wkb(shapes),
            [np.array([own[name] for own, _ in lines], _FIELD_TYPES[name]) for name in names],
            names,
            layer="contours",
            driver="GPKG",
            geometry_type="LineString",
            crs=crs,
            layer_metadata=metadata or None,
        )
    return content.getvalue()


def check_geojson_holds(crs: str) -> None:
    """Refuse a CRS with no known way to WGS 84, in which GeoJSON always is."""
    import pyproj

    flat = crs_of(crs).to_2d()
    is_modern = bool(flat.ellipsoid and flat.ellipsoid.semi_major_metre == _MODERN_RADIUS)
    try:
        pyproj.Transformer.from_crs(flat, WGS84, allow_ballpark=is_modern)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"GeoJSON is in WGS 84, and no way there from the model's CRS, {describe_crs(crs)}, is "
            "known. Write .gpkg, which keeps that CRS."
        ) from None


def as_geojson(lines: Lines, crs: str | None, metadata: dict[str, str]) -> bytes:
    """Follow RFC 7946. Lines with no CRS have no place on the Earth, and keep their numbers."""
    every = [vertices for _, vertices in lines]
    parts = map(_cut_at_antimeridian, _in_wgs84(every, crs)) if crs else ([one] for one in every)
    features = (_feature(fields, own) for (fields, _), own in zip(lines, parts, strict=True))
    listed = ",\n".join(json.dumps(feature, separators=(",", ":")) for feature in features)
    head = json.dumps(
        {"type": "FeatureCollection", "name": "contours", **metadata}, separators=(",", ":")
    )
    return f'{head[:-1]},"features":[\n{listed}\n]}}\n'.encode()


def _feature(fields: dict[str, Any], parts: list[Floats]) -> dict[str, Any]:
    listed = [part.tolist() for part in parts]
    kind, coordinates = (
        ("LineString", listed[0]) if len(parts) == 1 else ("MultiLineString", listed)
    )
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": fields, "geometry": geometry}


def _in_wgs84(lines: list[Floats], crs: str) -> list[Floats]:
    conversion = conversion_between(crs, str(as_wkt(WGS84)), ())
    if not (lines and conversion and conversion.moves):
        return lines
    conversion.announce()
    converted = np.column_stack(conversion.apply(list(np.vstack(lines).T)))
    return np.split(converted, np.cumsum([len(line) for line in lines[:-1]], dtype=np.int64))


def _cut_at_antimeridian(line: Floats) -> list[Floats]:
    """Return the parts of the line, each in its direction and with longitudes from -180 to 180."""
    import shapely

    line = np.column_stack([np.unwrap(line[:, 0], period=360), line[:, 1]])
    first = math.floor((line[:, 0].min() + 180) / 360)
    last = math.ceil((line[:, 0].max() - 180) / 360)
    if first >= last:
        return [(line - [360 * first, 0]).round(_DECIMALS)]
    parts = []
    for turn in range(first, last + 1):
        shifted = shapely.LineString(line - [360 * turn, 0])
        parts += shapely.get_parts(shapely.clip_by_rect(shifted, -180, -91, 180, 91)).tolist()
    return [shapely.get_coordinates(part).round(_DECIMALS) for part in parts]
