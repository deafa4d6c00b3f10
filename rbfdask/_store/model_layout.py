"""A model in zarr. docs/formats.md describes the layout."""

import math
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from rbfdask._base.arrays import Floats, Integers, join_columns, run_edges
from rbfdask._base.codecs import refuse_pickles
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, locate
from rbfdask._base.names import variable_names
from rbfdask._geometry.centres import Centres, HeldCentres, read_run, runs_of
from rbfdask._geometry.curve import curve_keys
from rbfdask._store.formats import (
    MODEL,
    MODELS,
    check_version,
    format_attributes,
    open_store,
    reaching,
    reading,
)
from rbfdask._store.lift_origin import with_lift_origin
from rbfdask._store.model_record import ModelRecord, as_attributes, from_attributes
from rbfdask._zarr import for_writing

CHUNK_ROWS = 1 << 16
# A model of up to this many points is read whole. A larger one is read as it is needed.
HELD_POINTS = 1 << 18

_ARRAYS = {
    "points": ("point", "axis"),
    "coefficients": ("point", "column"),
    "smoothing": ("point",),
}
_CACHED_CHUNKS, _CACHED_MODELS = 32, 4
_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class StoredCentres:
    """A model's centres and coefficients, read a chunk at a time."""

    store: Location
    count: int
    chunk_rows: int
    # By this the model is told from one that has replaced it since it was opened.
    identity: tuple[str, float]
    opening: str = field(default_factory=lambda: uuid.uuid4().hex)

    def take(self, rows: Integers) -> HeldCentres:
        chunks, within = np.divmod(rows, self.chunk_rows)
        edges = run_edges(chunks)
        parts = [
            _read_chunk(self, int(chunks[start])).take(within[start:stop])
            for start, stop in pairwise(edges)
        ]
        return join_columns(parts or [_read_chunk(self, 0).take(rows)])


StoredTerms = StoredCentres  # its name in ``_released_pickles``


def create_model(record: ModelRecord, store: Location) -> None:
    """A store for ``write_centres`` to fill, and ``complete_model`` to close."""
    attributes = format_attributes(MODEL) | {"complete": False} | as_attributes(record)
    with reaching(store):
        group = zarr.create_group(**for_writing(store), zarr_format=3, attributes=attributes)
        # No entry is NaN, so a chunk that goes missing shows, and a checksum guards the rest.
        create = partial(group.create_array, fill_value=np.nan, compressors=[Crc32cCodec()])
        for name, shape in record.shapes.items():
            chunks = min(CHUNK_ROWS, shape[0]), *shape[1:]
            create(name, shape=shape, dtype="float64", chunks=chunks, dimension_names=_ARRAYS[name])
        for name, table in record.tables.items():
            chunks = max(min(len(table), CHUNK_ROWS), 1), table.shape[1]
            dimensions = f"{name}_row", f"{name}_entry"
            create(name, data=table, chunks=chunks, dimension_names=dimensions)


def write_centres(names: Iterable[str], store: Location, start: int, centres: HeldCentres) -> None:
    """Write whole chunks, from the row ``start`` on."""
    with reaching(store):
        for name, table in zip(names, centres, strict=False):
            array = zarr.open_array(**for_writing(store / name), mode="r+", zarr_format=3)
            array[start : start + len(table)] = table


def complete_model(store: Location) -> None:
    for name in store.files():
        if name.endswith(".partial"):  # left by a worker that was killed
            (store / name).remove()
    with reaching(store):
        zarr.open_group(**for_writing(store), mode="r+", zarr_format=3).attrs["complete"] = True


def write_model(record: ModelRecord, centres: Centres, store: Location) -> None:
    create_model(record, store)
    for run in runs_of(centres):
        write_centres(record.shapes, store, run.start, read_run(centres, run))
    complete_model(store)


def write_models(models: Mapping[str, tuple[ModelRecord, Centres]], store: Location) -> None:
    """Write a group with the model of each map, in a folder named after the map's title."""
    folders = [variable_names([title.replace(" ", "_")], ["zarr.json"])[0] for title in models]
    if len(set(map(str.casefold, folders))) < len(folders):
        folders = [f"{folder}_{number}" for number, folder in enumerate(folders, 1)]
    attributes = format_attributes(MODELS) | {"maps": dict(zip(models, folders, strict=True))}
    with reaching(store):
        zarr.create_group(**for_writing(store), zarr_format=3, attributes=attributes)
    for folder, (record, centres) in zip(folders, models.values(), strict=True):
        write_model(record, centres, store / folder)


def read_model(store: Location) -> tuple[ModelRecord, Centres]:
    group = open_store(store, MODEL)
    if group.attrs.get("complete") is not True:
        raise InputError(f"{store} is an unfinished model: its writing stopped. Fit it again.")
    with reading(store):
        tables: Any = group.attrs.get("tables", [])
        record = from_attributes(
            dict(group.attrs), {name: _read_table(group[name]) for name in tables}
        )
        arrays: dict[str, Any] = {name: group[name] for name in record.shapes}
        _check_shapes(record, arrays)
        centres: Centres
        if (count := record.report.points_used) <= HELD_POINTS:
            centres = _read_rows(_arrays_in(group), slice(None))
        else:
            # Where nothing is listed, a missing chunk is noticed as it is read.
            for name, array in arrays.items() if store.is_listed else ():
                _check_chunks(store / name / "c", array)
            centres = StoredCentres(store, count, arrays["points"].chunks[0], _identity(group))
        return _migrated(group.attrs["rbfdask_format_version"], record, centres, store), centres


def read_centres(store: Location, rows: slice) -> HeldCentres:
    with reading(store):
        group = zarr.open_group(**store.for_zarr, mode="r", zarr_format=3)
        return _read_rows(_arrays_in(group), rows)


def as_state(record: ModelRecord, centres: Centres) -> dict[str, Any]:
    """The same layout for a pickle: the attributes, and the arrays or else where they are."""
    state = format_attributes(MODEL) | as_attributes(record) | record.tables
    if isinstance(centres, StoredCentres):
        where = {"address": centres.store.address, "chunk_rows": centres.chunk_rows}
        return state | {"store": where}
    return state | dict(zip(record.shapes, read_run(centres, range(centres.count)), strict=False))


def from_state(state: dict[str, Any]) -> tuple[ModelRecord, Centres]:
    check_version("The pickle", MODEL, state["rbfdask_format_version"])
    record = from_attributes(dict(state), {name: state[name] for name in state.get("tables", [])})
    count = record.report.points_used
    centres: Centres
    if where := state.get("store"):
        identity = record.fingerprint, record.report.seconds
        centres = StoredCentres(locate(where["address"]), count, where["chunk_rows"], identity)
    else:
        smoothing = state["smoothing"] if record.is_smoothed else np.zeros(count)
        # The compiled loops take writable arrays, which a pickle's own buffers need not be.
        tables = state["points"], state["coefficients"], smoothing
        centres = HeldCentres(*(np.require(table, np.float64, ["C", "W"]) for table in tables))
    return _migrated(state["rbfdask_format_version"], record, centres, "The pickle"), centres


def _migrated(version: object, record: ModelRecord, centres: Centres, name: object) -> ModelRecord:
    return with_lift_origin(record, centres, name) if version == 5 else record


@lru_cache(maxsize=_CACHED_CHUNKS)
def _read_chunk(centres: StoredCentres, chunk: int) -> HeldCentres:
    with reading(centres.store):
        try:
            start = chunk * centres.chunk_rows
            return _read_rows(_arrays_of(centres), slice(start, start + centres.chunk_rows))
        finally:
            _opened(centres)


@lru_cache(maxsize=_CACHED_MODELS)
def _arrays_of(centres: StoredCentres) -> dict[str, Any]:
    """In an object store, opening these takes as many requests as reading a chunk does."""
    return _arrays_in(_opened(centres))


def _opened(centres: StoredCentres) -> zarr.Group:
    with suppress(FileNotFoundError):
        group = zarr.open_group(**centres.store.for_zarr, mode="r", zarr_format=3)
        if _identity(group) == centres.identity:
            return group
    raise InputError(
        f"The model in {centres.store.address} was removed or replaced after it was opened, or "
        "a worker cannot see it. A large model is read as it is needed: keep its store."
    )


def _arrays_in(group: zarr.Group) -> dict[str, Any]:
    return {
        name: group[name] for name in _ARRAYS if name != "smoothing" or group.attrs.get("smoothed")
    }


def _read_rows(arrays: dict[str, Any], rows: slice) -> HeldCentres:
    def read(name: str) -> Floats:
        refuse_pickles(arrays[name], "The model")
        return np.ascontiguousarray(arrays[name][rows], np.float64)

    points = read("points")
    smoothing = read("smoothing") if "smoothing" in arrays else np.zeros(len(points))
    centres = HeldCentres(points, read("coefficients"), smoothing)
    if not all(np.isfinite(table).all() for table in centres):
        raise ValueError("a chunk is missing")
    if (np.diff(curve_keys(centres.points)) < 0).any():
        raise ValueError("its points are out of order")
    return centres


def _read_table(array: Any) -> Floats:
    refuse_pickles(array, "The model")
    if not np.isfinite(table := np.asarray(array[...], np.float64)).all():
        raise ValueError("a chunk is missing")
    return table


def _identity(group: Any) -> tuple[str, float]:
    return group.attrs.get("fingerprint"), group.attrs.get("report", {}).get("seconds")


def _check_chunks(folder: Location, array: Any) -> None:
    """Notice a missing or shortened chunk without reading any."""
    is_plain = array.compressors == (Crc32cCodec(),)
    least = 8 * math.prod(array.chunks) + _CHECKSUM_BYTES if is_plain else 1
    if sum(size >= least for size in folder.files().values()) < array.nchunks:
        raise ValueError("a chunk is missing or short")


def _check_shapes(record: ModelRecord, arrays: dict[str, Any]) -> None:
    dimension, columns = (
        len(record.bounds) + record.frame.is_rotated + bool(record.frame.lift),
        math.prod(record.value_shape),
    )
    expected = [
        *((arrays[name], shape) for name, shape in record.shapes.items()),
        (record.spreads if record.deviations is None else record.deviations, (columns,)),
        (record.frame.matrix, (dimension, dimension)),
        (record.frame.origin, (dimension,)),
        (record.frame.corner, (dimension,)),
        (record.polynomials.centre, (dimension,)),
        (record.spreads, (columns,)),
    ]
    if any(array.shape != shape for array, shape in expected):
        raise ValueError("its arrays and its attributes disagree in size")
