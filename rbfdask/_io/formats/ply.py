"""The vertices of a PLY cloud or mesh, through trimesh."""

import io
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from rbfdask._base.errors import InputError, ignoring
from rbfdask._base.locations import Location
from rbfdask._io.formats.sidecars import crs_beside
from rbfdask._io.table import Part, Table

_START = re.compile(rb"\s*ply\s+(?:format|comment) ", re.I)
_HEADER_END = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(?:\r?\n|\r)")
_LONGEST_HEADER = 1 << 16
# The other types have their bits in their names, as in float32.
_BYTES = {"char": 1, "short": 2, "int": 4, "float": 4, "double": 8}


def is_ply(start: bytes) -> bool:
    return bool(_START.match(start))


def read_ply(file: Location, content: Callable[[], bytes]) -> Table:
    """The value is z, as in a LAS file. The vertices' other properties are further columns."""
    columns = _vertices(content(), str(file))
    names = ["x", "y", "z", *(name for name in columns if name not in ("x", "y", "z"))]
    parts = [Part(len(columns["x"]), partial(_load, content, str(file), names))]
    crs, remark = crs_beside(file)
    is_numeric = [True] * len(names)
    return Table(
        str(file), names, is_numeric, lambda _: parts, roles=([0, 1], [2]), crs=crs, remark=remark
    )


def _load(
    content: Callable[[], bytes], source: str, names: list[str], positions: list[int]
) -> list[np.ndarray]:
    columns = _vertices(content(), source)
    return [columns[names[position]] for position in positions]


def _vertices(content: bytes, source: str) -> dict[str, np.ndarray]:
    """Single precision stays, as it tells how the coordinates were rounded."""
    with ignoring(Warning):
        from trimesh.exchange.ply import load_ply

        loaded = load_ply(io.BytesIO(_vertices_alone(content, source)), skip_materials=True)
    vertices = loaded["metadata"]["_ply_raw"]["vertex"]
    columns = {name: np.ravel(vertices["data"][name]) for name in vertices["properties"]}
    return {
        name: own.astype(np.float32 if own.dtype.str[1:] == "f4" else np.float64)
        for name, own in columns.items()
    }


def _vertices_alone(content: bytes, source: str) -> bytes:
    """Cut the file to its vertices, and declare text's numbers as doubles.

    trimesh refuses binary faces of mixed sizes, and would round a northing in text to half a metre.
    """
    if not (end := _HEADER_END.search(content, 0, _LONGEST_HEADER)):
        raise ValueError("its header has no end")
    lines = [line.split() for line in content[: end.start()].decode("latin-1").splitlines()]
    form = next((line[1] for line in lines if line[:1] == ["format"]), None)
    if form not in ("ascii", "binary_little_endian", "binary_big_endian"):
        raise ValueError("its header names no known format")
    elements: dict[str, tuple[int, list[list[str]]]] = {}
    for line in lines:
        if line[:1] == ["element"]:
            elements[line[1]] = int(line[2]), (properties := [])
        elif line[:1] == ["property"] and elements:
            properties.append(line[1:])
    count, properties = elements.get("vertex", (0, []))
    names = [own[-1].lower() if own[-1] in ("X", "Y", "Z") else own[-1] for own in properties]
    if count < 1 or not {"x", "y", "z"} <= set(names):
        raise InputError(
            f"{source} has no vertices with x, y and z. Check that it is the right file."
        )
    if any(own[0] == "list" for own in properties):
        raise InputError(
            f"{source} has lists among its vertices' properties. Save it without them."
        )
    before = list(elements.values())[: [*elements].index("vertex")]
    if form == "ascii":
        skipped, kinds = sum(rows for rows, _ in before), ["double"] * len(names)
        rows = [row for row in content[end.end() :].splitlines() if row.strip()]
        body = _checked_rows(rows[skipped : skipped + count], count, len(names), source)
    else:
        start = end.end() + sum(rows * _record_bytes(own) for rows, own in before if rows)
        kinds, size = [own[0] for own in properties], count * _record_bytes(properties)
        if len(body := content[start : start + size]) < size:
            raise ValueError("it is truncated")
    declared = "".join(f"property {kind} {name}\n" for kind, name in zip(kinds, names, strict=True))
    return f"ply\nformat {form} 1.0\nelement vertex {count}\n{declared}end_header\n".encode() + body


def _checked_rows(rows: list[bytes], count: int, width: int, source: str) -> bytes:
    if len(rows) < count:
        raise ValueError("it is truncated")
    for number, row in enumerate(rows, start=1):
        if len(row.split()) != width or row.lower().translate(None, b"0123456789+-.enaif \t"):
            raise InputError(
                f"{source}: vertex {number}, {row[:60].decode('latin-1')!r}, is not {width} "
                "numbers with spaces between them. Mend it."
            )
    return b"\n".join(rows)


def _record_bytes(properties: list[list[str]]) -> int:
    kinds = [own[0].removeprefix("u") for own in properties]
    if "list" in kinds:
        raise ValueError("its faces come before its vertices")
    return sum(_BYTES.get(kind) or int(kind.lstrip("intfloa")) // 8 for kind in kinds)
