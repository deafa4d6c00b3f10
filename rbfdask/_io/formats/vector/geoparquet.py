"""GeoParquet, with its geometries as WKB or in any of GeoArrow's encodings."""

import json
from functools import partial
from typing import Any

import numpy as np
import pyarrow

from rbfdask._base.crs import WGS84, as_wkt
from rbfdask._base.locations import Location
from rbfdask._io.formats.binary import parquet_dataset, row_groups
from rbfdask._io.formats.vector.features import Features, ReadFeatures

# For each encoding, shapely's functions that build its nested lists, from the inside out.
_BUILDERS = {
    "point": ("points",),
    "multipoint": ("points", "multipoints"),
    "linestring": ("linestrings",),
    "multilinestring": ("linestrings", "multilinestrings"),
    "polygon": ("linearrings", "polygons"),
    "multipolygon": ("linearrings", "polygons", "multipolygons"),
}


def geoparquet_parts(file: Location) -> list[tuple[int, ReadFeatures]]:
    """Return the readers of its parts, with their counts of rows. Plain Parquet has none."""
    dataset = parquet_dataset(file)
    if not (stated := (dataset.schema.metadata or {}).get(b"geo")):
        return []
    described = json.loads(stated)
    column = described["columns"][name := described["primary_column"]]
    crs = column.get("crs", WGS84)
    crs = as_wkt(json.dumps(crs) if isinstance(crs, dict) else crs)
    encoding = column.get("encoding", "WKB").lower().removeprefix("geoarrow.")
    groups = row_groups(dataset, [name], file)
    return [(rows, partial(_read, own, name, encoding, crs)) for rows, own in groups if rows]


def _read(fragment: Any, column: str, encoding: str, crs: str | None) -> Features:
    import shapely

    table = fragment.to_table(use_threads=False)
    shapes = table[column].combine_chunks()
    shapes = getattr(shapes, "storage", shapes)
    with np.errstate(invalid="ignore"):
        if pyarrow.types.is_nested(shapes.type):
            geometries = _built(shapes, _BUILDERS[encoding if encoding != "wkb" else "point"])
        else:
            geometries = shapely.from_wkb(shapes.to_numpy(zero_copy_only=False))
    names = [name for name in table.column_names if name != column and not name.startswith("__")]
    return Features(geometries, {name: table[name] for name in names}, crs)


def _built(shapes: Any, builders: tuple[str, ...]) -> np.ndarray:
    """Build GeoArrow's geometries, with None for those that are null or empty at any level."""
    import pyarrow.compute
    import shapely

    built, build = np.full(len(shapes), None, object), getattr(shapely, builders[-1])
    if builders == ("points",):
        places = _places(shapes)
        is_placed = ~np.isnan(places[:, :2]).any(axis=1)
        built[is_placed] = build(places[is_placed])
        return built
    lengths = pyarrow.compute.list_value_length(shapes).fill_null(0).to_numpy()
    if len(builders) == 1:
        is_given = ~np.isnan((members := _places(shapes.flatten()))[:, :2]).any(axis=1)
    else:
        is_given = ~shapely.is_missing(members := _built(shapes.flatten(), builders[:-1]))
    if is_given.any():
        owners = np.repeat(np.arange(len(shapes)), lengths)
        build(members[is_given], indices=owners[is_given], out=built)
    return built


def _places(positions: Any) -> np.ndarray:
    """Return x, y and any z, with NaN for a null. The numbers beneath a null mean nothing."""
    given = positions.drop_null()
    if pyarrow.types.is_struct(given.type):
        axes = [axis for axis in "xyz" if given.type.get_field_index(axis) >= 0]
        numbers = np.column_stack([given.field(axis).to_numpy(False) for axis in axes])
    else:
        numbers = given.flatten().to_numpy(False).reshape(-1, given.type.list_size)
        numbers = numbers[:, : 2 if given.type.value_field.name == "xym" else 3]
    places = np.full((len(positions), numbers.shape[1]), np.nan)
    places[positions.is_valid().to_numpy(False)] = numbers
    return places
