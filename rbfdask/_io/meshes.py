"""Writing contour lines and meshes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.crs import crs_of, describe_crs
from rbfdask._base.errors import InputError, ignoring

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


def check_crs_is_held(suffix: str, crs: str | None) -> None:
    if suffix == ".geojson" and crs and not crs_of(crs).to_2d().to_authority():
        raise InputError(
            f"GeoJSON holds only a CRS that has a code, and {describe_crs(crs)} has none. "
            "Write .gpkg."
        )


def write_contours(contours: Sequence[Contour], crs: str | None, suffix: str, path: Path) -> None:
    named = " ".join(describe_crs(crs).split()) if crs else None
    if suffix == ".ply":
        _write_ply(contours, named, path)
    elif suffix == ".obj":
        _write_obj(contours, named, path)
    else:
        _write_lines(contours, crs, suffix, path)


def _write_lines(contours: Sequence[Contour], crs: str | None, suffix: str, path: Path) -> None:
    import pyogrio.raw
    import shapely

    lines = [(each.level, shapely.LineString(line)) for each in contours for line in each.lines]
    levels, shapes = np.array([level for level, _ in lines]), [shape for _, shape in lines]
    if crs and suffix == ".geojson":
        crs = ":".join(crs_of(crs).to_2d().to_authority())
    with ignoring(Warning):  # of a missing CRS
        pyogrio.raw.write(
            named := path.with_suffix(suffix),
            shapely.to_wkb(np.array(shapes, dtype=object)),
            [levels],
            ["level"],
            layer="contours",
            driver="GPKG" if suffix == ".gpkg" else "GeoJSON",
            geometry_type="LineString",
            crs=crs,
        )
    named.replace(path)


def _write_ply(meshes: Sequence[Contour], crs: str | None, path: Path) -> None:
    """In double precision, which projected coordinates need."""
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *([f"comment crs {crs}"] if crs else []),
        f"element vertex {sum(len(mesh.vertices) for mesh in meshes)}",
        *(f"property double {name}" for name in ("x", "y", "z", "level")),
        f"element face {sum(len(mesh.faces) for mesh in meshes)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    with path.open("wb") as file:
        file.write("\n".join(header).encode("ascii", "replace"))
        for mesh in meshes:
            levels = np.full(len(mesh.vertices), mesh.level)
            file.write(np.column_stack([mesh.vertices, levels]).astype("<f8", copy=False).data)
        first = 0
        for mesh in meshes:
            faces = np.full(len(mesh.faces), 3, dtype=[("count", "u1"), ("corners", "<i4", 3)])
            faces["corners"], first = mesh.faces + first, first + len(mesh.vertices)
            file.write(faces.data)


def _write_obj(meshes: Sequence[Contour], crs: str | None, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write(f"# crs {crs}\n" if crs else "")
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
