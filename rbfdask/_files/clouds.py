"""Point clouds in LAS and LAZ."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._files.archives import check_unpacked_size
from rbfdask._files.table import ROWS_PER_PART, Part, Table

_POINTS_AT_ONCE = 50_000
_LEAST_RECORD_BYTES = 54


def read_cloud(file: Location, classes: tuple[int, ...]) -> Table:
    """Points that are marked as withheld are deleted ones, and so are no rows."""
    size, _ = file.stamp()
    start, records = struct.unpack("<II", file.read_bytes(96, 104))
    if start > size or records * _LEAST_RECORD_BYTES > start:  # laspy would read on for hours
        raise ValueError("its header is damaged")
    with _opened(file, with_extended_records=True) as reader:
        header = reader.header
    count, packed = header.point_count, header.are_points_compressed
    check_unpacked_size(file, size, count * header.point_format.size * packed)
    if not packed and start + count * header.point_format.size > size:
        raise ValueError("it is truncated")
    others = [each.name for each in header.point_format.dimensions if each.num_elements == 1]
    names = ["x", "y", "z", *others[3:]]

    def split(_: list[int]) -> list[Part]:
        if not count:
            raise InputError(f"{file} has no points. Check that it is the right file.")
        runs = [range(i, min(i + ROWS_PER_PART, count)) for i in range(0, count, ROWS_PER_PART)]
        return [Part(len(run), partial(_load, file, names, classes, run)) for run in runs]

    crs, remark = _crs_in(header, file)
    facts: dict[str, Any] = {"roles": ([0, 1], [2]), "crs": crs, "remark": remark}
    return Table(str(file), names, [True] * len(names), split, **facts)


def _crs_in(header: Any, file: Location) -> tuple[str | None, str | None]:
    from pyproj.exceptions import CRSError

    try:
        return as_wkt(header.parse_crs()), None
    except (CRSError, InputError):
        return None, f"The CRS in {file} cannot be used; --crs gives one"


@contextmanager
def _opened(file: Location, with_extended_records: bool = False) -> Iterator[Any]:
    import laspy

    # Tasks supply the threads.
    with (
        file.open() as stream,
        laspy.open(stream, laz_backend=laspy.LazBackend.Lazrs, read_evlrs=False) as reader,
    ):
        if with_extended_records and (records := reader.header.number_of_evlrs):
            room = file.stamp()[0] - reader.header.start_of_first_evlr
            if records * _LEAST_RECORD_BYTES > room:
                raise ValueError("it is truncated")
            reader.read_evlrs()
        yield reader


def _load(
    file: Location, names: list[str], classes: tuple[int, ...], run: range, positions: list[int]
) -> list[np.ndarray]:
    parts = []
    with _opened(file) as reader:
        reader.seek(run.start)
        for start in run[::_POINTS_AT_ONCE]:
            points = reader.read_points(wanted := min(_POINTS_AT_ONCE, run.stop - start))
            if len(points) < wanted:
                raise ValueError("it is truncated")
            kept = np.asarray(points.withheld) == 0
            if classes:
                kept &= np.isin(np.asarray(points.classification), classes)
            parts.append([np.asarray(points[names[p]], np.float64)[kept] for p in positions])
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
