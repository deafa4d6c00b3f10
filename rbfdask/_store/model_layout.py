"""A model in zarr. docs/formats.md describes the layout."""

import math
import uuid
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from rbfdask._base.arrays import Floats, Integers, join_columns, run_edges
from rbfdask._base.codecs import refuse_pickles
from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location, locate
from rbfdask._base.report import Report
from rbfdask._geometry.centres import DERIVATIVES, Centres, HeldCentres, read_run, runs_of
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.polynomials import Polynomials
from rbfdask._store.formats import (
    MODEL,
    check_version,
    format_attributes,
    open_store,
    reaching,
    reading,
)
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import kernel_from_dict, kernel_to_dict

CHUNK_ROWS = 1 << 16
# A model of up to this many points is read whole. A larger one is read as it is needed.
HELD_POINTS = 1 << 18

_ARRAYS = {
    "points": ("point", "axis"),
    "coefficients": ("point", "column"),
    "smoothing": ("point",),
}
_CACHED_CHUNKS = 32
_CHECKSUM_BYTES = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelRecord:
    """All that a model is, but for its centres and their coefficients."""

    kernel: Kernel
    degree: int
    frame: Frame
    polynomials: Polynomials
    polynomial_coefficients: Floats
    # The rms of each column less its least-squares polynomial, to which ``tol`` is relative.
    spreads: Floats
    tol: float
    bounds: tuple[tuple[float, float], ...]
    value_shape: tuple[int, ...]
    value_names: tuple[str, ...] | None
    coordinate_names: tuple[str, ...] | None
    report: Report
    # A digest of the data and the options, by which a rerun knows its own result.
    fingerprint: str
    # What takes the power function in the frame to each column's standard deviation. Format 1 has
    # none, and does not say whether it was smoothed.
    deviations: Floats | None
    is_smoothed: bool
    # Whether the coefficients are those of a cubic spline's pieces, in place of alpha.
    is_piecewise: bool
    crs: str | None = None
    # Whether the values' logarithms were fitted, and what the result is cut off at.
    log: bool = False
    limits: tuple[float, float] | None = None

    @property
    def column_names(self) -> tuple[str, ...]:
        count = len(self.spreads)
        unnamed = ["values"] if count == 1 else [f"values_{i + 1}" for i in range(count)]
        return self.value_names or tuple(unnamed)

    @property
    def power_unit(self) -> float:
        """What takes the power function from the frame to the kernel's own units."""
        return math.sqrt(self.kernel._amplitude(self.frame.unit))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the arrays that are stored."""
        count, columns = self.report.points_used, math.prod(self.value_shape)
        return {
            "points": (count, len(self.frame.origin)),
            "coefficients": (count, columns * (DERIVATIVES if self.is_piecewise else 1)),
        } | ({"smoothing": (count,)} if self.is_smoothed else {})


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
    attributes = format_attributes(MODEL) | {"complete": False} | _describe(record)
    with reaching(store):
        group = zarr.create_group(**store.for_zarr, zarr_format=3, attributes=attributes)
        for name, shape in record.shapes.items():
            # No entry is NaN, so a chunk that goes missing shows, and a checksum guards the rest.
            group.create_array(
                name,
                shape=shape,
                dtype="float64",
                chunks=(min(CHUNK_ROWS, shape[0]), *shape[1:]),
                fill_value=np.nan,
                compressors=[Crc32cCodec()],
                dimension_names=_ARRAYS[name],
            )


def write_centres(record: ModelRecord, store: Location, start: int, centres: HeldCentres) -> None:
    """Write whole chunks, from the row ``start`` on."""
    with reaching(store):
        for name, table in zip(record.shapes, centres, strict=False):
            array = zarr.open_array(**(store / name).for_zarr, mode="r+", zarr_format=3)
            array[start : start + len(table)] = table


def complete_model(store: Location) -> None:
    for name in store.files():
        if name.endswith(".partial"):  # left by a worker that was killed
            (store / name).remove()
    with reaching(store):
        zarr.open_group(**store.for_zarr, mode="r+", zarr_format=3).attrs["complete"] = True


def write_model(record: ModelRecord, centres: Centres, store: Location) -> None:
    create_model(record, store)
    for run in runs_of(centres):
        write_centres(record, store, run.start, read_run(centres, run))
    complete_model(store)


def read_model(store: Location) -> tuple[ModelRecord, Centres]:
    group = open_store(store, MODEL)
    if group.attrs.get("complete") is not True:
        raise InputError(f"{store} is an unfinished model: its writing stopped. Fit it again.")
    with reading(store):
        record = _restore(dict(group.attrs))
        arrays: dict[str, Any] = {name: group[name] for name in record.shapes}
        _check_shapes(record, arrays)
        count = record.report.points_used
        if count <= HELD_POINTS:
            return record, _read_rows(group, slice(None))
        for name, array in arrays.items():
            _check_chunks(store / name / "c", array)
        return record, StoredCentres(store, count, arrays["points"].chunks[0], _identity(group))


def as_state(record: ModelRecord, centres: Centres) -> dict[str, Any]:
    """The same layout for a pickle: the attributes, and the arrays or else where they are."""
    state = format_attributes(MODEL) | _describe(record)
    if isinstance(centres, StoredCentres):
        where = {"address": centres.store.address, "chunk_rows": centres.chunk_rows}
        return state | {"store": where}
    return state | dict(zip(record.shapes, read_run(centres, range(centres.count)), strict=False))


def from_state(state: dict[str, Any]) -> tuple[ModelRecord, Centres]:
    check_version("The pickle", MODEL, state["rbfdask_format_version"])
    record = _restore(dict(state))
    count = record.report.points_used
    if where := state.get("store"):
        identity = record.fingerprint, record.report.seconds
        return record, StoredCentres(locate(where["address"]), count, where["chunk_rows"], identity)
    smoothing = state["smoothing"] if record.is_smoothed else np.zeros(count)
    # The compiled loops take writable arrays, which a pickle's own buffers need not be.
    tables = state["points"], state["coefficients"], smoothing
    return record, HeldCentres(*(np.require(table, np.float64, ["C", "W"]) for table in tables))


@lru_cache(maxsize=_CACHED_CHUNKS)
def _read_chunk(centres: StoredCentres, chunk: int) -> HeldCentres:
    def opened() -> zarr.Group:
        if (centres.store / "zarr.json").is_file():
            group = zarr.open_group(**centres.store.for_zarr, mode="r", zarr_format=3)
            if _identity(group) == centres.identity:
                return group
        raise InputError(
            f"The model in {centres.store.address} was removed or replaced after it was opened, or "
            "a worker cannot see it. A large model is read as it is needed: keep its store."
        )

    with reading(centres.store):
        try:
            start = chunk * centres.chunk_rows
            return _read_rows(opened(), slice(start, start + centres.chunk_rows))
        finally:
            opened()


def _read_rows(group: Any, rows: slice) -> HeldCentres:
    def read(name: str) -> Floats:
        array = group[name]
        refuse_pickles(array, "The model")
        return np.ascontiguousarray(array[rows], np.float64)

    points = read("points")
    smoothing = read("smoothing") if group.attrs.get("smoothed") else np.zeros(len(points))
    centres = HeldCentres(points, read("coefficients"), smoothing)
    if not all(np.isfinite(table).all() for table in centres):
        raise ValueError("a chunk is missing")
    if (np.diff(curve_keys(centres.points)) < 0).any():
        raise ValueError("its points are out of order")
    return centres


def _identity(group: Any) -> tuple[str, float]:
    return group.attrs.get("fingerprint"), group.attrs.get("report", {}).get("seconds")


def _check_chunks(folder: Location, array: Any) -> None:
    """Notice a missing or shortened chunk without reading any."""
    is_plain = array.compressors == (Crc32cCodec(),)
    least = 8 * math.prod(array.chunks) + _CHECKSUM_BYTES if is_plain else 1
    if sum(size >= least for size in folder.files().values()) < array.nchunks:
        raise ValueError("a chunk is missing or short")


def _describe(record: ModelRecord) -> dict[str, Any]:
    frame, polynomials = record.frame, record.polynomials
    return {
        "kernel": kernel_to_dict(record.kernel),
        "frame": {
            "origin": frame.origin.tolist(),
            "matrix": frame.matrix.tolist(),
            "corner": frame.corner.tolist(),
            "unit": frame.unit,
            "spherical": frame.is_spherical,
        },
        "polynomial": {
            "degree": record.degree,
            "centre": polynomials.centre.tolist(),
            "axes": polynomials.axes.tolist(),
            "exponents": polynomials.exponents.tolist(),
            "coefficients": record.polynomial_coefficients.tolist(),
        },
        "spreads": record.spreads.tolist(),
        "tol": record.tol,
        "bounds": record.bounds,
        "value_shape": record.value_shape,
        "value_names": record.value_names,
        "coordinate_names": record.coordinate_names,
        "report": asdict(record.report),
        "fingerprint": record.fingerprint,
        "deviations": None if record.deviations is None else record.deviations.tolist(),
        "smoothed": record.is_smoothed,
        "piecewise": record.is_piecewise,
        "crs": record.crs,
        "log": record.log,
        "limits": record.limits and [end if math.isfinite(end) else None for end in record.limits],
    }


def _restore(attributes: dict[str, Any]) -> ModelRecord:
    def floats(nested: Any) -> Floats:
        return np.array(nested, dtype=np.float64)

    def names(key: str) -> tuple[str, ...] | None:
        return None if attributes[key] is None else tuple(attributes[key])

    if attributes["rbfdask_format_version"] == 1:
        attributes |= {"deviations": None, "smoothed": False, "piecewise": False}
    if attributes["rbfdask_format_version"] <= 2:
        frame = attributes["frame"] | {"spherical": False}
        attributes |= {"frame": frame, "crs": None, "log": False, "limits": None}
    low, high = attributes["limits"] or (None, None)
    limits = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    frame, polynomial = attributes["frame"], attributes["polynomial"]
    origin, matrix, corner = (floats(frame[key]) for key in ("origin", "matrix", "corner"))
    axes, terms = floats(polynomial["axes"]), len(polynomial["exponents"])
    exponents = np.array(polynomial["exponents"], dtype=np.int64).reshape(terms, axes.shape[1])
    return ModelRecord(
        kernel=kernel_from_dict(attributes["kernel"]),
        degree=polynomial["degree"],
        frame=Frame(origin, matrix, corner, frame["unit"], frame["spherical"]),
        polynomials=Polynomials(floats(polynomial["centre"]), axes, exponents),
        polynomial_coefficients=floats(polynomial["coefficients"]).reshape(
            terms, len(attributes["spreads"])
        ),
        spreads=floats(attributes["spreads"]),
        tol=attributes["tol"],
        bounds=tuple((low, high) for low, high in attributes["bounds"]),
        value_shape=tuple(attributes["value_shape"]),
        value_names=names("value_names"),
        coordinate_names=names("coordinate_names"),
        report=Report(**attributes["report"]),
        fingerprint=attributes["fingerprint"],
        deviations=None if attributes["deviations"] is None else floats(attributes["deviations"]),
        is_smoothed=attributes["smoothed"],
        is_piecewise=attributes["piecewise"],
        crs=as_wkt(attributes["crs"]),
        log=attributes["log"],
        limits=attributes["limits"] and limits,
    )


def _check_shapes(record: ModelRecord, arrays: dict[str, Any]) -> None:
    dimension, columns = (
        len(record.bounds) + record.frame.is_spherical,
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
