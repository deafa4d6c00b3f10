"""The vertices of a PLY cloud or mesh."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.formats.sidecars import crs_beside
from rbfdask._io.table import Part, Table

_START = re.compile(rb"\s*ply\s+(?:format|comment) ", re.I)
_HEADER_END = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(?:\r?\n|\r)")
_LONGEST_HEADER = 1 << 16
_BYTE_ORDERS: dict[str, Any] = {"binary_little_endian": "<", "binary_big_endian": ">"}
# The other types have NumPy's names, such as float32.
_TYPES = {"char": "i1", "uchar": "u1", "int": "i4", "uint": "u4", "float": "f4"}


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
    """Read the vertices' properties, and nothing of the faces.

    Binary single precision stays, as it tells how the coordinates were rounded. Text is read as
    doubles whatever it declares, since a float would round a northing to half a metre.
    """
    if not (end := _HEADER_END.search(content, 0, _LONGEST_HEADER)):
        raise ValueError("its header has no end")
    lines = [line.split() for line in content[: end.start()].decode("latin-1").splitlines()]
    form = next((line[1] for line in lines if line[:1] == ["format"]), "")
    if form != "ascii" and form not in _BYTE_ORDERS:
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
        skipped = sum(rows for rows, _ in before)
        rows = [row for row in content[end.end() :].splitlines() if row.strip()]
        numbers = _numbers_in(rows[skipped : skipped + count], count, len(names), source)
        return dict(zip(names, numbers.T, strict=True))
    start = end.end() + sum(rows * _record_of(own).itemsize for rows, own in before if rows)
    record = _record_of(properties).newbyteorder(_BYTE_ORDERS[form])
    if any(record[field].kind not in "fiu" for field in record.names or ()):
        raise ValueError("its header names a type that is no number")
    if start + count * record.itemsize > len(content):
        raise ValueError("it is truncated")
    records = np.frombuffer(content, record, count, start)
    return {
        name: records[field].astype("f4" if record[field].str[1:] == "f4" else "f8")
        for name, field in zip(names, record.names or (), strict=True)
    }


def _numbers_in(rows: list[bytes], count: int, width: int, source: str) -> np.ndarray:
    if len(rows) < count:
        raise ValueError("it is truncated")
    for number, row in enumerate(rows, start=1):
        if len(row.split()) != width or row.lower().translate(None, b"0123456789+-.enaif \t"):
            raise InputError(
                f"{source}: vertex {number}, {row[:60].decode('latin-1')!r}, is not {width} "
                "numbers with spaces between them. Mend it."
            )
    return np.loadtxt(rows, ndmin=2)


def _record_of(properties: list[list[str]]) -> np.dtype:
    if any(own[0] == "list" for own in properties):
        raise ValueError("its faces come before its vertices")
    return np.dtype([("", _TYPES.get(own[0], own[0])) for own in properties])
