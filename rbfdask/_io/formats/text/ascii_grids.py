"""Esri's and Surfer's grids in text.

GDAL finds a row by parsing all those before it, each time the file is opened. Here one scan notes
where the numbers are, so that any task can read its own rows alone.
"""

import re
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.formats.sidecars import crs_beside
from rbfdask._io.raster import Raster, Window, flipped, is_marker

_KEYS = rb"ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata_value|nodata"
# What an editor puts before the first letter.
_MARK = rb"[^!-~]{0,9}"
_ESRI_ENTRY = re.compile(rb"\s*(%s)[ \t]+(\S+)" % _KEYS, re.I)
_ESRI = re.compile(_MARK + rb"(?:\s*(?:%s)[ \t]+(?:[-+.,\d]\S*|nan|null)){5,8}" % _KEYS, re.I)
_SURFER = re.compile(_MARK + rb"DSAA" + rb"\s+(\S+)" * 8)
_SURFERS_BLANK = 1.70141e38
# The format's default, for a header that names none.
_ESRIS_BLANK = -9999.0
_HEADER_BYTES, _BLOCK_BYTES = 1024, 1 << 18
_MOST_NODES_ON_AN_AXIS = 10**7


class _Cells(NamedTuple):
    file: Location
    shape: tuple[int, int]
    is_north_first: bool
    nodata: float
    # Places in the file between two numbers, and how many numbers come before each.
    offsets: np.ndarray
    counts: np.ndarray


def open_ascii_grid(file: Location) -> Raster | None:
    head = file.read_bytes(0, _HEADER_BYTES)
    if esri := _ESRI.match(head):
        return _esri_grid(file, esri[0])
    return _surfer_grid(file, surfer) if (surfer := _SURFER.match(head)) else None


def _esri_grid(file: Location, header: bytes) -> Raster:
    keys = {k.decode().lower(): _numbers(text)[0] for k, text in _ESRI_ENTRY.findall(header)}
    keys = {key.replace("centre", "center"): number for key, number in keys.items()}
    try:
        steps = [keys.get("cellsize") or keys[f"d{axis}"] for axis in "xy"]
        counts = int(keys["ncols"]), int(keys["nrows"])
        corners = [
            keys[f"{axis}llcorner"]
            if f"{axis}llcorner" in keys
            else keys[f"{axis}llcenter"] - step / 2
            for axis, step in zip("xy", steps, strict=True)
        ]
    except KeyError:
        raise ValueError("its header lacks a size, a corner or a cellsize") from None
    nodata = keys.get("nodata_value", keys.get("nodata", _ESRIS_BLANK))
    bounds = [(c, c + n * step) for c, n, step in zip(corners, counts, steps, strict=True)]
    return _raster(file, len(header), counts, bounds, steps, "cell", nodata)


def _surfer_grid(file: Location, header: re.Match[bytes]) -> Raster:
    width, height, west, east, south, north, *_ = _numbers(b" ".join(header.groups())).tolist()
    steps = [(east - west) / (width - 1), (north - south) / (height - 1)]
    counts, bounds = (int(width), int(height)), [(west, east), (south, north)]
    return _raster(file, header.end(), counts, bounds, steps, "node", _SURFERS_BLANK)


def _raster(
    file: Location,
    start: int,
    counts: tuple[int, int],
    bounds: list[tuple[float, float]],
    steps: list[float],
    registration: str,
    nodata: float,
) -> Raster:
    is_sound = 0 < min(counts) <= max(counts) <= _MOST_NODES_ON_AN_AXIS and min(steps) > 0
    if not (is_sound and np.isfinite(bounds).all()):
        raise ValueError("its header is damaged")
    offsets, before = _index(file, file.stamp(), start)
    if before[-1] != counts[0] * counts[1]:
        raise InputError(
            f"{file} has {before[-1]:,} cells, and its header says {counts[0]:,} x {counts[1]:,}. "
            "Check that it is whole."
        )
    is_cell = registration == "cell"
    x, y = (
        low + step * (np.arange(count) + is_cell / 2)
        for (low, _), step, count in zip(bounds, steps, counts, strict=True)
    )
    crs, remark = crs_beside(file)
    return Raster(
        source=str(file),
        variables=["values"],
        axes={"y": y, "x": x},
        chunks=(1, counts[0]),
        dtype="float64",
        read=partial(_read, _Cells(file, counts[::-1], is_cell, nodata, offsets, before)),
        crs=crs,
        registration=registration,
        bounds=[(float(low), float(high)) for low, high in bounds],
        spacing=list(map(float, steps)),
        remark=remark,
    )


@lru_cache(maxsize=8)
def _index(file: Location, stamp: tuple[int, str], start: int) -> tuple[np.ndarray, np.ndarray]:
    offsets, counts, size = [start], [0], stamp[0]
    with file.open() as stream:
        while offsets[-1] < size:
            stream.seek(offsets[-1])
            is_blank = np.frombuffer(stream.read(_BLOCK_BYTES), np.uint8) <= ord(" ")
            if offsets[-1] + len(is_blank) < size:  # end between two numbers
                if not is_blank[1:].any():
                    raise ValueError("it has something other than numbers")
                is_blank = is_blank[: len(is_blank) - 1 - is_blank[::-1].argmax()]
            offsets.append(offsets[-1] + len(is_blank))
            counts.append(counts[-1] + int(np.count_nonzero(is_blank[:-1] & ~is_blank[1:])))
    return np.array(offsets), np.array(counts)


def _read(cells: _Cells, variable: int, window: Window) -> np.ndarray:
    height, width = cells.shape
    rows = flipped(window[0], height) if cells.is_north_first else window[0]
    first, last = (row * width for row in rows.indices(height)[:2])
    low = np.searchsorted(cells.counts, first, "right") - 1
    high = max(np.searchsorted(cells.counts, last), low)
    numbers = _numbers(cells.file.read_bytes(int(cells.offsets[low]), int(cells.offsets[high])))
    block = numbers[first - cells.counts[low] : last - cells.counts[low]].reshape(-1, width)
    block = block[:: -1 if cells.is_north_first else 1, window[1]]
    return np.where(is_marker(block, cells.nodata), np.nan, block)


def _numbers(text: bytes) -> np.ndarray:
    plain = text.replace(b",", b".").replace(b"null", b"nan").replace(b"\x1a", b" ")
    return np.array(plain.split(), dtype=np.float64)
