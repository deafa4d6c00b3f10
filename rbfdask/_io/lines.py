"""Faults and breaklines: from a vector file, Surfer's BLN, a table of vertices, or Python."""

import re

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._io.columns.choosing import choose_target_columns
from rbfdask._io.columns.names import is_height
from rbfdask._io.formats.vector.features import Features
from rbfdask._io.opening import opened_table, reading_file
from rbfdask._io.options import ReadOptions
from rbfdask._io.placing import load_places
from rbfdask._io.polygons import (
    columns_named,
    runs_of_labels,
    shapes_of,
    single_parts,
    source_of_shapes,
    split_at_segments,
)
from rbfdask._io.reprojection import NamedCrs
from rbfdask._io.table import Table

# Words for the column that tells a table's lines apart, the likeliest first.
_LINE_WORDS = (
    "line",
    "fault",
    "breakline",
    "trace",
    "polyline",
    "string",
    "segment",
    "name",
    "id",
    "fid",
)


def read_lines(
    name: object, names: tuple[str, ...] | None, has_heights: bool
) -> tuple[list[Floats], NamedCrs]:
    """Read breaklines or faults. ``names`` are those of the points' coordinates."""
    with reading_file(file := source_of_shapes(name)):
        found = shapes_of(file, "breaklines" if has_heights else "faults")
        if isinstance(found, Features):
            lines, crs = _lines_of_shapes(file, found.geometries), (found.crs, found.assumes_crs)
        elif isinstance(found, list):
            lines, crs = _split_at_gaps(found, str(file)), (None, False)
        else:
            with opened_table(file, ReadOptions()) as table:
                lines = _lines_of_table(table, found, names, has_heights)
            crs = table.crs, False
    if not lines:
        raise InputError(f"{file} has no lines. Check that it is the right file.")
    if has_heights and not all(
        line.shape[1] > 2 and np.isfinite(line[:, 2]).all() for line in lines
    ):
        raise InputError(
            f"Some vertices in {file} have no height. Save the lines in 3-D, or as a table with z."
        )
    return [line[:, : 2 + has_heights] for line in lines], NamedCrs(*crs)


def _lines_of_shapes(file: object, shapes: np.ndarray) -> list[Floats]:
    """List the vertices of each line. An area stands for its outlines."""
    import shapely

    dimensions = shapely.get_dimensions(parts := single_parts(shapes))
    if (dimensions == 0).any():
        raise InputError(f"{file} has points, where lines are needed. Save the lines alone.")
    lines = [*parts[dimensions == 1], *shapely.get_rings(parts[dimensions == 2])]
    return [shapely.get_coordinates(line, include_z=True) for line in lines]


def _lines_of_table(
    table: Table, text: str, names: tuple[str, ...] | None, has_heights: bool
) -> list[Floats]:
    """Lines are parted by a column that names them, by GMT's ">", or by a row with no place."""
    columns = range(len(table.names))
    labels = columns_named(table, _LINE_WORDS)
    if any(table.names):
        positions = choose_target_columns(table, None, names, 2)
    else:
        positions = [c for c in columns if table.numeric[c]][:2]
    others = [c for c in columns if table.numeric[c] and c not in (*positions, *labels)]
    if has_heights:
        heights = [c for c in others if is_height(table.names[c])] or others
        positions = [*positions, *(heights if len(heights) == 1 else ())]
    unused = [c for c in columns if c not in positions and not is_height(table.names[c])]
    if unused and not labels and ">" not in text:
        raise InputError(
            f"{table.source}: {table.label(unused[0])} may tell its lines apart. If it does, "
            "name it line. If not, remove it."
        )
    vertices = load_places(table, positions)
    if labels:
        edges = [runs_of_labels(table, column) for column in labels]
        # A column that would leave a vertex alone numbers the vertices, and not the lines.
        parting = [own for own in edges if np.diff(own).min() > 1] or edges[:1]
        lines = np.split(vertices, np.unique(np.concatenate(parting))[1:-1])
    else:
        lines = _split_at_empty_rows(vertices, text) or split_at_segments(vertices, text)
    return _split_at_gaps(lines, table.source)


def _split_at_gaps(lines: list[Floats], source: str) -> list[Floats]:
    """Split lines at the vertices that have neither x nor y."""
    for line in lines:
        is_broken = ~np.isfinite(line[:, :2]).all(axis=1) & ~np.isnan(line[:, :2]).all(axis=1)
        if is_broken.any():
            raise InputError(
                f"{source}: the vertex at {line[is_broken.argmax(), :2].tolist()} lacks a "
                "coordinate. Give it, or remove the row."
            )
    pieces = [
        piece[np.isfinite(piece[:, :2]).all(axis=1)]
        for line in lines
        for piece in np.split(line, np.flatnonzero(np.isnan(line[:, :2]).any(axis=1)))
    ]
    return [piece for piece in pieces if len(piece)]


def _split_at_empty_rows(vertices: Floats, text: str) -> list[Floats]:
    """Split at empty rows, which the reader skips. Give nothing if they only space a file out."""
    blocks = re.split(r'^(?:[ \t,;"]*|[ \t]*>.*)$', text, flags=re.M)
    counts = [len(re.findall(r'^[ \t"]*[-+.\d]', block, flags=re.M)) for block in blocks]
    placed = np.flatnonzero(~np.isnan(vertices[:, 0]))
    if not text or 1 in counts or sum(counts) != len(placed):
        return []
    return np.split(
        vertices, placed[np.cumsum([count for count in counts if count][:-1], dtype=int)]
    )
