"""Faults and breaklines: from a vector file, Surfer's BLN, or a table of vertices."""

import re
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats, Integers, run_edges
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, existing
from rbfdask._io.column_names import is_height, words_of
from rbfdask._io.columns import choose_target_columns
from rbfdask._io.opening import opened_table, reading_file
from rbfdask._io.options import ReadOptions
from rbfdask._io.polygons import shapes_in, split_at_segments
from rbfdask._io.table import Part, Table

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
    name: str, names: tuple[str, ...] | None, has_heights: bool
) -> tuple[list[Floats], str | None]:
    """Each line's vertices, and their CRS. ``names`` are those of the points' coordinates."""
    with reading_file(file := existing(name)):
        found = shapes_in(file, wants_areas=False)
        if not isinstance(found, str):
            lines, crs = _lines_of_shapes(file, found[0]), found[1]
        elif file.suffix == ".bln":
            lines, crs = _lines_of_bln(found), None
        else:
            with opened_table(file, ReadOptions()) as table:
                lines, crs = _lines_of_table(table, found, names, has_heights), table.crs
    if not lines:
        raise InputError(f"{file} has no lines. Check that it is the right file.")
    if has_heights and not all(
        line.shape[1] > 2 and np.isfinite(line[:, 2]).all() for line in lines
    ):
        raise InputError(
            f"Some vertices in {file} have no height. Save the lines in 3-D, or as a table with z."
        )
    return [line[:, : 2 + has_heights] for line in lines], crs


def _lines_of_shapes(file: Location, shapes: list[Any]) -> list[Floats]:
    """An area stands for its outlines."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts([shape for shape in shapes if shape is not None]))
    dimensions = shapely.get_dimensions(parts := parts[~shapely.is_empty(parts)])
    if (dimensions == 0).any():
        raise InputError(f"{file} has points, where lines are needed. Save the lines alone.")
    lines = [*parts[dimensions == 1], *shapely.get_rings(parts[dimensions == 2])]
    return [shapely.get_coordinates(line, include_z=True) for line in lines]


def _lines_of_bln(text: str) -> list[Floats]:
    """Each line is its count of vertices, and then a row for each."""
    rows = [re.split(r"[,\s]+", row.strip()) for row in text.splitlines() if row.strip()]
    lines, start = [], 0
    while start < len(rows):
        stop = start + 1 + int(rows[start][0])
        if not start + 1 < stop <= len(rows):
            raise ValueError(f"its row {start + 1} does not count the vertices that follow")
        lines.append(np.array([row[:3] for row in rows[start + 1 : stop]], dtype=float))
        start = stop
    return lines


def _lines_of_table(
    table: Table, text: str, names: tuple[str, ...] | None, has_heights: bool
) -> list[Floats]:
    """Lines are parted by a column that names them, by GMT's ">", or by a row with no place."""
    columns = range(len(table.names))
    labels = [c for word in _LINE_WORDS for c in columns if word in words_of(table.names[c])]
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
    parts = table.split([*positions, *labels])
    vertices = np.vstack([np.column_stack(part.load(positions)) for part in parts]).astype(float)
    is_placed = np.isfinite(vertices[:, :2]).all(axis=1)
    if len(broken := np.flatnonzero(~is_placed & ~np.isnan(vertices[:, :2]).all(axis=1))):
        raise InputError(
            f"{table.source}: the vertex at {vertices[broken[0], :2].tolist()} lacks a coordinate. "
            "Give it, or remove the row."
        )
    if labels:
        edges = [_runs_of_labels(parts, column) for column in labels]
        # A column that would leave a vertex alone numbers the vertices, and not the lines.
        parting = [own for own in edges if np.diff(own).min() > 1] or edges[:1]
        lines = np.split(vertices, np.unique(np.concatenate(parting))[1:-1])
    else:
        lines = _split_at_empty_rows(vertices, text) or split_at_segments(vertices, text)
    pieces = [
        piece[np.isfinite(piece[:, :2]).all(axis=1)]
        for line in lines
        for piece in np.split(line, np.flatnonzero(np.isnan(line[:, :2]).any(axis=1)))
    ]
    return [piece for piece in pieces if len(piece)]


def _split_at_empty_rows(vertices: Floats, text: str) -> list[Floats]:
    """The table's reader skips such rows. Gives nothing if they only space the file out."""
    blocks = re.split(r'^(?:[\s,;"]*|\s*>.*)$', text, flags=re.M)
    counts = [len(re.findall(r'^[ \t"]*[-+.\d]', block, flags=re.M)) for block in blocks]
    placed = np.flatnonzero(~np.isnan(vertices[:, 0]))
    if 1 in counts or sum(counts) != len(placed):
        return []
    return np.split(
        vertices, placed[np.cumsum([count for count in counts if count][:-1], dtype=int)]
    )


def _runs_of_labels(parts: list[Part], column: int) -> Integers:
    found = [p.load_labels(column) if p.load_labels else p.load([column])[0] for p in parts]
    return run_edges(np.unique(np.concatenate(found).astype(str), return_inverse=True)[1])
