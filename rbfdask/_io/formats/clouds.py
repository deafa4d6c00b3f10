"""Point clouds in LAS and LAZ."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._base.locations import Location
from rbfdask._io.formats.archives import check_unpacked_size
from rbfdask._io.formats.geokeys import crs_in_header
from rbfdask._io.formats.sidecars import unusable_crs
from rbfdask._io.table import ROWS_PER_PART, Part, Table, batched

_POINTS_AT_ONCE = 50_000
_LEAST_RECORD_BYTES = 54
# Low and high.
_NOISE_CLASSES = (7, 18)
# Reads one part's points, some at a time, as laspy's records.
_Records = Callable[[], Iterator[Any]]


class _Chunk(NamedTuple):
    """A chunk of a LAZ file: where its bytes start, how many they are, and its count of points."""

    start: int
    size: int
    points: int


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
        parts = _parts_by_chunks(file, header) if packed else None
        return [
            Part(rows, partial(_load, records, names, _no_data_of(header), classes))
            for rows, records in parts or _parts_by_count(file, count)
        ]

    table = Table(str(file), names, [True] * len(names), split, roles=([0, 1], [2]))
    try:
        crs, vertical_crs = crs_in_header(header)
    except InputError:
        return table._replace(remark=unusable_crs(file))
    return table._replace(crs=crs, vertical_crs=vertical_crs)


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


def _parts_by_count(file: Location, count: int) -> list[tuple[int, _Records]]:
    runs = (range(i, min(i + ROWS_PER_PART, count)) for i in range(0, count, ROWS_PER_PART))
    return [(len(run), partial(_records_in_run, file, run)) for run in runs]


def _parts_by_chunks(file: Location, header: Any) -> list[tuple[int, _Records]] | None:
    """Whole chunks of a LAZ file, if they vary in size, as in COPC. lazrs cannot seek in those."""
    import lazrs

    compression = lazrs.LazVlr(_compression_of(header))
    if not compression.uses_variable_size_chunks():
        return None
    with file.open() as stream:
        stream.seek(header.offset_to_point_data)
        table = lazrs.read_chunk_table(stream, compression)
        start = stream.tell()
    edges = list(accumulate((size for _, size in table), initial=start))
    chunks = [_Chunk(at, size, points) for at, (points, size) in zip(edges, table, strict=False)]
    if sum(points for points, _ in table) != header.point_count or edges[-1] > file.stamp()[0]:
        raise ValueError("its table of chunks does not match its points")
    return [
        (sum(chunk.points for chunk in group), partial(_records_in_chunks, file, group))
        for group in batched((c for c in chunks if c.points), lambda c: c.points, ROWS_PER_PART)
    ]


def _compression_of(header: Any) -> bytes:
    return header.vlrs.get("LasZipVlr")[0].record_data


def _records_in_run(file: Location, run: range) -> Iterator[Any]:
    with _opened(file) as reader:
        reader.seek(run.start)
        for start in run[::_POINTS_AT_ONCE]:
            points = reader.read_points(wanted := min(_POINTS_AT_ONCE, run.stop - start))
            if len(points) < wanted:
                raise ValueError("it is truncated")
            yield points


def _records_in_chunks(file: Location, chunks: list[_Chunk]) -> Iterator[Any]:
    import laspy
    import lazrs

    with _opened(file) as reader, file.open() as stream:
        header, layout = reader.header, reader.header.point_format
        for start, size, points in chunks:
            stream.seek(start)
            unpacked = bytearray(points * layout.size)
            lazrs.decompress_points_with_chunk_table(
                stream.read(size), _compression_of(header), unpacked, [(points, size)]
            )
            records = np.frombuffer(unpacked, layout.dtype())
            yield laspy.ScaleAwarePointRecord(records, layout, header.scales, header.offsets)


def _no_data_of(header: Any) -> dict[str, Any]:
    """Return the stored number that marks a missing value, for each extra field that has one."""
    fields = (f for record in header.vlrs.get("ExtraBytesVlr") for f in record.extra_bytes_structs)
    # In a field of no type, the flags are its length.
    return {f.format_name(): f.no_data[0] for f in fields if f.data_type and f.no_data is not None}


def _field(points: Any, name: str, no_data: dict[str, Any]) -> np.ndarray:
    """The marker is compared before any scale and offset."""
    values = np.asarray(points[name], np.float64)
    return (
        np.where(points.array[name] == no_data[name], np.nan, values) if name in no_data else values
    )


def _load(
    records: _Records,
    names: list[str],
    no_data: dict[str, Any],
    classes: tuple[int, ...],
    positions: list[int],
) -> list[np.ndarray]:
    parts, noise = [], 0
    for points in records():
        kept, own = np.asarray(points.withheld) == 0, np.asarray(points.classification)
        if classes:
            kept &= np.isin(own, classes)
        else:
            is_noise = kept & np.isin(own, _NOISE_CLASSES)
            kept, noise = kept & ~is_noise, noise + int(is_noise.sum())
        parts.append([_field(points, names[p], no_data)[kept] for p in positions])
    if noise:
        emit(Notice("points that are classed as noise are left out; see ``classes``", count=noise))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
