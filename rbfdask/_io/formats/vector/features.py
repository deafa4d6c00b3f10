"""Geometries with their fields, and their vertices as a table."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow

from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._io.columns.names import is_height, role_of
from rbfdask._io.formats.binary import as_labels, as_numbers, is_numeric
from rbfdask._io.formats.text.cells import (
    MISSING,
    NondetectError,
    ThousandsError,
    as_number,
    decimal_mark,
    is_nondetect,
    is_number,
    proven_separators,
)
from rbfdask._io.formats.vector.contour_lines import along_contours
from rbfdask._io.options import ReadOptions
from rbfdask._io.table import Part, Table
from rbfdask.findings import Finding, PolygonsAsPoints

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
    # What was left out or guessed at, and could change the result.
    findings: tuple[Finding, ...] = ()
    # Whether ``crs`` is only what the format implies, where the file names none.
    assumes_crs: bool = False
    # The fields that are never chosen unasked.
    auxiliary: frozenset[str] = frozenset()
    # That of x and y, if the file states it.
    unit: str | None = None
    # For each outline, whether a mask blanks its inside, if the format says so.
    blanks: np.ndarray | None = None


# Any process can call it.
ReadFeatures = Callable[[], Features]
# What a file is read for, which decides among its layers and its kinds of shape.
Purpose = Literal["points", "faults", "breaklines", "mask"]


def text_fields(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Turn each feature's own fields into columns of text, with nulls where it lacks one."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = ((name, [row.get(name) for row in rows]) for name in names)
    return {
        name: pyarrow.chunked_array([[c if c is None else str(c) for c in cells]], pyarrow.string())
        for name, cells in columns
    }


def table_of(source: str, parts: Sequence[tuple[int, ReadFeatures]], options: ReadOptions) -> Table:
    """A row for each vertex. ``parts`` read the features, with their estimated counts of rows."""
    import shapely

    for _, read in parts:
        first = read()
        if shapely.get_num_coordinates(first.geometries).any():
            break
    else:
        raise InputError(f"{source} has no geometries. Check that it is the right file.")
    vertices, owners = shapely.get_coordinates(first.geometries, include_z=True, return_index=True)
    kinds = set(shapely.get_dimensions(first.geometries[np.unique(owners)]).tolist())
    axes = ["x", "y", "z"][: 2 + bool(np.isfinite(vertices[:, 2]).any())]
    taken = set(map(str.casefold, first.fields))
    names = [f"geometry_{axis}" if axis in taken else axis for axis in axes] + list(first.fields)
    numeric = [True] * len(axes) + [has_numbers(field) for field in first.fields.values()]
    fields = {p: names[p] for p in range(len(axes), len(names)) if numeric[p]}
    spare = {p for p, name in fields.items() if _MEASURES.fullmatch(name)}
    spare |= {p for p, name in fields.items() if name in first.auxiliary}
    places = {p for p, name in fields.items() if role_of(name) in ("x", "y")}
    spare |= {p for p in places if len(places) > 1 or len(names[p]) > 1}  # N alone is nitrogen
    if len(axes) == 3:
        z, others = vertices[:, 2], [first.fields[fields[p]] for p in fields.keys() - spare]
        repeats = (np.allclose(z, numbers_in(f, "drop")[owners], atol=1e-3) for f in others)
        if others and (np.nanmin(z) == np.nanmax(z) or any(repeats)):
            spare.add(2)
    heights = [p for p in (*range(2, len(axes)), *fields) if p not in spare and is_height(names[p])]
    if kinds != {0} and len(heights) == 1:  # lines with a height are contours
        spare |= fields.keys() - set(heights)

    def split(positions: list[int]) -> list[Part]:
        for finding in first.findings:
            warn_of_accuracy(finding)
        if 2 in kinds:
            are_contours = any(is_height(names[p]) for p in positions) or _nest(first.geometries)
            warn_of_accuracy(PolygonsAsPoints(files=(source,), are_contours=are_contours))
        layout = options.follows_lines, list(first.fields), len(axes)
        return [
            Part(
                rows or len(vertices),
                partial(_load, read, *layout, options.nondetects),
                partial(_labels, read, *layout),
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
        attributes={axis: {"units": first.unit} for axis in (0, 1) if first.unit},
        auxiliary=frozenset(spare),
        assumes_crs=first.assumes_crs,
    )


def _nest(shapes: np.ndarray) -> bool:
    """Tell whether most of the polygons' outer rings are within another's."""
    import shapely

    parts = shapely.get_parts(shapes)
    filled = shapely.polygons(shapely.get_exterior_ring(parts[shapely.get_dimensions(parts) == 2]))
    outer, inner = shapely.STRtree(filled).query(filled, "contains_properly")
    return 2 * len(np.unique(inner[outer != inner])) >= len(filled)


def _vertices(features: Features, follows_lines: bool) -> tuple[np.ndarray, np.ndarray]:
    """With the number of each one's feature. One without geometry has a row of NaN."""
    import shapely

    vertices, owners = shapely.get_coordinates(
        features.geometries, include_z=True, return_index=True
    )
    if follows_lines:
        vertices, owners = along_contours(features.geometries, vertices, owners)
    empty = np.setdiff1d(np.arange(len(features.geometries)), owners)
    places = np.searchsorted(owners, empty)
    return np.insert(vertices, places, np.nan, axis=0), np.insert(owners, places, empty)


def has_numbers(field: Any) -> bool:
    """They are often written as text. With leading zeros they are names."""
    if not (pyarrow.types.is_string(field.type) or pyarrow.types.is_large_string(field.type)):
        return is_numeric(field.type)
    cells = [cell.strip() for cell in field.drop_null()[:1000].to_pylist()]
    cells = [cell for cell in cells if cell not in MISSING]
    is_named = any(re.match(r"0\d", cell) for cell in cells)
    return bool(cells) and not is_named and all(is_number(c) or is_nondetect(c) for c in cells)


def numbers_in(field: Any, nondetects: str | None) -> np.ndarray:
    with suppress(pyarrow.ArrowInvalid):
        return as_numbers(field)
    cells = [(cell or "").strip() for cell in field.to_pylist()]
    mark, separators = decimal_mark(cells), proven_separators(cells)
    try:
        return np.array([as_number(cell, mark, nondetects, separators) for cell in cells])
    except ThousandsError as error:
        raise InputError(
            f"A field has {str(error)!r}, whose separator could mark decimals or thousands. "
            "Save it as numbers."
        ) from None
    except NondetectError as error:
        raise InputError(
            f"A field has {str(error)!r}. Say what such cells count as, with ``nondetects``."
        ) from None


def _load(
    read: ReadFeatures,
    follows_lines: bool,
    fields: list[str],
    axes: int,
    nondetects: str | None,
    positions: list[int],
) -> list[np.ndarray]:
    vertices, owners = _vertices(features := read(), follows_lines)
    columns = [None] * axes + [features.fields[name] for name in fields]
    return [
        vertices[:, p] if p < axes else numbers_in(columns[p], nondetects)[owners]
        for p in positions
    ]


def _labels(
    read: ReadFeatures, follows_lines: bool, fields: list[str], axes: int, position: int
) -> np.ndarray:
    vertices, owners = _vertices(features := read(), follows_lines)
    if position < axes:
        return vertices[:, position]
    return as_labels(features.fields[fields[position - axes]])[owners]
