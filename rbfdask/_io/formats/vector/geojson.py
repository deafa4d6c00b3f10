"""GeoJSON, as one document or as a feature on each line."""

import json
import re
from typing import Any

import numpy as np

from rbfdask._base.crs import WGS84, as_wkt
from rbfdask._io.formats.vector.features import Features, text_fields
from rbfdask._io.reprojection import could_be_degrees

_START = re.compile(rb'[\s\x1e]*\{\s*"')


def is_json(start: bytes) -> bool:
    return bool(_START.match(start))


def read_geojson(content: bytes) -> Features:
    import shapely

    content = content.replace(b"\x1e", b"")
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        document = {"features": [json.loads(line) for line in content.splitlines() if line.strip()]}
    features = features_in(document)
    # The standard allows nothing but WGS 84, though programs write whatever they have.
    if features.crs is None and could_be_degrees(shapely.get_coordinates(features.geometries)):
        return features._replace(crs=as_wkt(WGS84), assumes_crs=True)
    return features


def features_in(document: dict[str, Any]) -> Features:
    """Return the features of a collection, a feature or a bare geometry, with any CRS it names."""
    if "features" not in document and "type" not in document:
        raise ValueError("it is JSON, but not GeoJSON")
    listed = [each or {} for each in document.get("features", [document])]
    shapes = [
        each.get("geometry", None if each.get("type") == "Feature" else each) for each in listed
    ]
    with np.errstate(invalid="ignore"):
        geometries = np.array(list(map(_geometry, shapes)), object)
    named = (document.get("crs") or {}).get("properties", {})
    fields = text_fields([each.get("properties") or {} for each in listed])
    return Features(geometries, fields, as_wkt(named.get("name") or named.get("code")))


def _geometry(given: dict[str, Any] | None) -> Any:
    import shapely

    if not given:
        return None
    if "geometries" in given:
        return shapely.GeometryCollection(list(map(_geometry, given["geometries"])))
    if not (coordinates := _positions(given["coordinates"])):
        return None
    return shapely.geometry.shape({"type": given["type"], "coordinates": coordinates})


def _positions(nested: Any) -> list[Any]:
    """Drop the measures that follow z, and the parts that are empty. A null z becomes NaN."""
    if nested is None or not len(nested):
        return []
    if not any(isinstance(each, list | tuple | np.ndarray) for each in nested):
        if nested[0] is None or nested[1] is None:
            return []
        return list(nested[:2] if len(nested) < 3 or nested[2] is None else nested[:3])
    parts = [own for each in nested if (own := _positions(each))]
    if parts and not isinstance(parts[0][0], list) and len(set(map(len, parts))) > 1:
        return [[*position, np.nan][:3] for position in parts]
    return parts
