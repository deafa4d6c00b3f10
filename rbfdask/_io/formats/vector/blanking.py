"""Surfer's blanking files (BLN): for each line a count and a flag, and then its vertices."""

import re
from contextlib import suppress

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.formats.vector.features import Features

_CELL = re.compile(r'"[^"]*"|[^,;\s"]+')


def read_blanking(text: str, file: Location) -> Features:
    import shapely

    rows = [(n, _cells(row)) for n, row in enumerate(text.splitlines(), start=1)]
    rows = [(n, cells) for n, cells in rows if cells and not cells[0].startswith("#")]
    shapes, flags, start = [], [], 0
    while start < len(rows):
        number, header = rows[start]
        (count,) = _numbers(file, number, header[:1])
        if not (count.is_integer() and 0 < count < len(rows) - start):
            raise InputError(
                f"{file}, line {number}: {header[0]} does not count the vertices that follow. In "
                "Surfer's BLN, each line begins with its count and its flag, as in 5,1."
            )
        own = rows[start + 1 : (start := start + 1 + int(count))]
        if len(widths := {min(len(cells), 3) for _, cells in own}) > 1 or widths == {1}:
            number = min(own, key=lambda row: len(row[1]))[0]
            raise InputError(f"{file}, line {number}: a coordinate is missing. Mend that line.")
        vertices = np.array([_numbers(file, n, cells[:3]) for n, cells in own])
        shapes.append(shapely.linestrings(vertices) if count > 1 else shapely.points(vertices[0]))
        # The flag may be left out, and a name may follow it.
        flags.append(bool(header[1:] and re.fullmatch(r"\+?0*1(\.0*)?", header[1])))
    return Features(np.array(shapes, object), {}, blanks=np.array(flags, bool))


def blanking_by_content(text: str, file: Location) -> Features | None:
    """Recognise one under another suffix: its counts must add up, and its outlines be closed."""
    import shapely

    if re.match(r"\d+[,;\s]+[01](?![\d.])", text):
        with suppress(InputError):
            if shapely.is_closed((found := read_blanking(text, file)).geometries).all():
                return found
    return None


def _cells(row: str) -> list[str]:
    # Between semicolons or tabs, a comma marks decimals.
    row = re.sub(r"(?<=\d),(?=\d)", ".", row) if re.search(r"[^,\s][;\t]+[^,\s]", row) else row
    return [bare for cell in _CELL.findall(row) if (bare := cell.strip('" '))]


def _numbers(file: Location, number: int, cells: list[str]) -> list[float]:
    with suppress(ValueError):
        if np.isfinite(found := [float(cell) for cell in cells]).all():
            return found
    raise InputError(
        f"{file}, line {number}: {' '.join(cells)[:60]!r} is not numbers. Mend or remove that line."
    )
