"""Geometries with their fields, and their vertices as a table."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._io.binary import as_labels, as_numbers, is_numeric
from rbfdask._io.column_names import is_height, role_of
from rbfdask._io.table import Part, Table
from rbfdask._io.text_cells import MISSING, NondetectError, as_number, is_nondetect, is_number
from rbfdask._io.text_layout import decimal_mark

# What a GIS adds by itself.
_MEASURES = re.compile(
    r"(shape|st)_*(le|len|leng|length|ar|area)\W*|(objectid|fid|id)_\d*|\w+_fid|gid|cat|perimeter",
    re.I,
)


class Features(NamedTuple):
    # An array of shapely's, with None where one is missing.
    geometries: np.ndarray
    # Arrow's columns by name, with a row for each geometry.
    fields: dict[str, Any]
    crs: str | None = None
    remark: str | None = None


# Any process can call it.
ReadFeatures = Callable[[], Features]


def table_of(
    source: str, first: Features, parts: Sequence[tuple[int, ReadFeatures]], nondetects: str | None
) -> Table:
    """A row for each vertex. ``parts`` read the features, with their estimated counts of rows."""
    import shapely

    vertices, owners = shapely.get_coordinates(first.geometries, include_z=True, return_index=True)
    if not len(vertices):
        raise InputError(f"{source} has no geometries. Check that it is the right file.")
    kinds = set(shapely.get_dimensions(first.geometries[np.unique(owners)]).tolist())
    axes = ["x", "y", "z"][: 2 + bool(np.isfinite(vertices[:, 2]).any())]
    taken = set(map(str.casefold, first.fields))
    names = [f"geometry_{axis}" if axis in taken else axis for axis in axes] + list(first.fields)
    numeric = [True] * len(axes) + [_has_numbers(field) for field in first.fields.values()]
    fields = {p: names[p] for p in range(len(axes), len(names)) if numeric[p]}
    spare = {p for p, name in fields.items() if _MEASURES.fullmatch(name)}
    places = {p for p, name in fields.items() if role_of(name) in ("x", "y")}
    spare |= {p for p in places if len(places) > 1 or len(names[p]) > 1}  # N alone is nitrogen
    if len(axes) == 3:
        z, others = vertices[:, 2], [first.fields[fields[p]] for p in fields.keys() - spare]
        repeats = (np.allclose(z, _numbers(f, "drop")[owners], atol=1e-3) for f in others)
        if others and (np.nanmin(z) == np.nanmax(z) or any(repeats)):
            spare.add(2)
    heights = [p for p in (*range(2, len(axes)), *fields) if p not in spare and is_height(names[p])]
    if kinds != {0} and len(heights) == 1:  # lines with a height are contours
        spare |= fields.keys() - set(heights)

    def split(_: list[int]) -> list[Part]:
        if 2 in kinds:
            warn_of_accuracy(
                f"{source} has polygons, whose vertices are taken as the points. That suits closed "
                "contours. For values that stand for whole areas, give their centroids."
            )
        return [
            Part(
                rows or len(vertices),
                partial(_load, read, list(first.fields), len(axes), nondetects),
                partial(_labels, read, list(first.fields), len(axes)),
            )
            for rows, read in parts
        ]

    return Table(
        source,
        names,
        numeric,
        split,
        roles=([0, 1], []),
        crs=first.crs,
        remark=first.remark,
        meanings=dict(enumerate(axes)),
        auxiliary=frozenset(spare),
    )


def _vertices(features: Features) -> tuple[np.ndarray, np.ndarray]:
    """With the number of each one's feature. One without geometry has a row of NaN."""
    import shapely

    vertices, owners = shapely.get_coordinates(
        features.geometries, include_z=True, return_index=True
    )
    empty = np.setdiff1d(np.arange(len(features.geometries)), owners)
    places = np.searchsorted(owners, empty)
    return np.insert(vertices, places, np.nan, axis=0), np.insert(owners, places, empty)


def _has_numbers(field: Any) -> bool:
    """They are often written as text. With leading zeros they are names."""
    if not (pyarrow.types.is_string(field.type) or pyarrow.types.is_large_string(field.type)):
        return is_numeric(field.type)
    cells = [cell.strip() for cell in field.drop_null()[:1000].to_pylist()]
    cells = [cell for cell in cells if cell not in MISSING]
    is_named = any(re.match(r"0\d", cell) for cell in cells)
    return bool(cells) and not is_named and all(is_number(c) or is_nondetect(c) for c in cells)


def _numbers(field: Any, nondetects: str | None) -> np.ndarray:
    if is_numeric(field.type):
        return as_numbers(field)
    with suppress(pyarrow.ArrowInvalid):
        return as_numbers(field)
    cells = [(cell or "").strip() for cell in field.to_pylist()]
    mark = decimal_mark(list(filter(is_number, cells)), "", "A field")
    try:
        return np.array([as_number(cell, mark, nondetects) for cell in cells])
    except NondetectError as error:
        raise InputError(
            f"A field has {str(error)!r}. Say what such cells count as, with ``nondetects``."
        ) from None


def _load(
    read: ReadFeatures, fields: list[str], axes: int, nondetects: str | None, positions: list[int]
) -> list[np.ndarray]:
    vertices, owners = _vertices(features := read())
    columns = [None] * axes + [features.fields[name] for name in fields]
    return [
        vertices[:, p] if p < axes else _numbers(columns[p], nondetects)[owners] for p in positions
    ]


def _labels(read: ReadFeatures, fields: list[str], axes: int, position: int) -> np.ndarray:
    vertices, owners = _vertices(features := read())
    if position < axes:
        return vertices[:, position]
    return as_labels(features.fields[fields[position - axes]])[owners]
