"""Writing contour lines and meshes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.crs import describe_crs
from rbfdask._io.writing.contour_lines import as_geojson, as_geopackage

# By dimension.
CONTOUR_SUFFIXES = {2: (".gpkg", ".geojson"), 3: (".ply", ".obj")}
_ROWS_AT_ONCE = 1 << 18


class Contour(Protocol):
    @property
    def level(self) -> float: ...
    @property
    def vertices(self) -> Floats: ...
    @property
    def faces(self) -> Integers: ...
    @property
    def lines(self) -> list[Floats]: ...


def write_contours(
    contours: Sequence[Contour],
    crs: str | None,
    suffix: str,
    path: Path,
    units: str | None = None,
    attributes: Mapping[str, str] | None = None,
    maps: Sequence[str] | None = None,
) -> None:
    """Write lines or meshes, with the ``units`` of their levels and texts such as ``history``.

    Lines of several ``maps`` have the name of theirs, one for each contour, in a field.
    """
    metadata = ({"units": units} if units else {}) | dict(attributes or {})
    if suffix in CONTOUR_SUFFIXES[3]:
        stated = ({"crs": describe_crs(crs)} if crs else {}) | metadata
        comments = [" ".join([key, *text.splitlines()]) for key, text in stated.items()]
        (_write_ply if suffix == ".ply" else _write_obj)(contours, comments, path)
    else:
        fields = [
            {"level": float(each.level)} | ({"map": maps[i]} if maps else {})
            for i, each in enumerate(contours)
        ]
        lines = [
            (own, line) for own, each in zip(fields, contours, strict=True) for line in each.lines
        ]
        path.write_bytes((as_geopackage if suffix == ".gpkg" else as_geojson)(lines, crs, metadata))


def _write_ply(meshes: Sequence[Contour], comments: list[str], path: Path) -> None:
    """Write in double precision, which projected coordinates need."""
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *(f"comment {comment}" for comment in comments),
        f"element vertex {sum(len(mesh.vertices) for mesh in meshes)}",
        *(f"property double {name}" for name in ("x", "y", "z", "level")),
        f"element face {sum(len(mesh.faces) for mesh in meshes)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    with path.open("wb") as file:
        file.write("\n".join(header).encode("ascii", "backslashreplace"))
        for mesh in meshes:
            levels = np.full(len(mesh.vertices), mesh.level)
            file.write(np.column_stack([mesh.vertices, levels]).astype("<f8", copy=False).data)
        first = 0
        for mesh in meshes:
            faces = np.full(len(mesh.faces), 3, dtype=[("count", "u1"), ("corners", "<i4", 3)])
            faces["corners"], first = mesh.faces + first, first + len(mesh.vertices)
            file.write(faces.data)


def _write_obj(meshes: Sequence[Contour], comments: list[str], path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"# {comment}\n" for comment in comments)
        first = 1
        for mesh in meshes:
            file.write(f"o level_{mesh.level:.15g}\n")
            for line, table in (
                ("v %r %r %r\n", mesh.vertices),
                ("f %d %d %d\n", mesh.faces + first),
            ):
                for start in range(0, len(table), _ROWS_AT_ONCE):
                    rows = table[start : start + _ROWS_AT_ONCE]
                    file.write(line * len(rows) % tuple(rows.ravel().tolist()))
            first += len(mesh.vertices)
