"""A model in zarr. docs/formats.md describes the layout."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.paths import PathLike
from rbfdask._base.report import Report
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.polynomials import Polynomials
from rbfdask._store.formats import MODEL, format_attributes, open_store, reading
from rbfdask._store.outputs import staged_output
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import kernel_from_dict, kernel_to_dict

_CHUNK_ROWS = 1 << 16


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelRecord:
    """All that a model is. ``points`` are in the frame, sorted along the curve."""

    kernel: Kernel
    degree: int
    frame: Frame
    points: Floats
    coefficients: Floats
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


def write_model(record: ModelRecord, path: PathLike, overwrite: bool) -> None:
    with staged_output(path, overwrite) as staged:
        attributes = format_attributes(MODEL) | {"complete": False} | _describe(record)
        group = zarr.create_group(staged, zarr_format=3, attributes=attributes)
        for name, columns in (("points", "axis"), ("coefficients", "column")):
            table = getattr(record, name)
            # No entry is NaN, so a chunk that goes missing shows, and a checksum guards the rest.
            array = group.create_array(
                name,
                shape=table.shape,
                dtype="float64",
                chunks=(min(_CHUNK_ROWS, len(table)), table.shape[1]),
                fill_value=np.nan,
                compressors=[ZstdCodec(level=1), Crc32cCodec()],
                dimension_names=("point", columns),
            )
            array[:] = table
        group.attrs["complete"] = True


def read_model(path: PathLike) -> ModelRecord:
    group = open_store(path, MODEL)
    if group.attrs.get("complete") is not True:
        raise InputError(f"{path} is an unfinished model: its writing stopped. Fit it again.")
    with reading(path):
        points, coefficients = (
            np.array(group[name], dtype=np.float64, order="C")
            for name in ("points", "coefficients")
        )
        if not (np.isfinite(points).all() and np.isfinite(coefficients).all()):
            raise ValueError("a chunk is missing")
        record = _restore(dict(group.attrs), points, coefficients)
        _check_shapes(record)
    return record


def _describe(record: ModelRecord) -> dict[str, Any]:
    frame, polynomials = record.frame, record.polynomials
    return {
        "kernel": kernel_to_dict(record.kernel),
        "frame": {
            "origin": frame.origin.tolist(),
            "matrix": frame.matrix.tolist(),
            "corner": frame.corner.tolist(),
            "unit": frame.unit,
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
    }


def _restore(attributes: dict[str, Any], points: Floats, coefficients: Floats) -> ModelRecord:
    def floats(nested: Any) -> Floats:
        return np.array(nested, dtype=np.float64)

    def names(key: str) -> tuple[str, ...] | None:
        return None if attributes[key] is None else tuple(attributes[key])

    frame, polynomial = attributes["frame"], attributes["polynomial"]
    axes, terms = floats(polynomial["axes"]), len(polynomial["exponents"])
    exponents = np.array(polynomial["exponents"], dtype=np.int64).reshape(terms, axes.shape[1])
    order = np.argsort(curve_keys(points), kind="stable")  # the layout promises no order
    return ModelRecord(
        kernel=kernel_from_dict(attributes["kernel"]),
        degree=polynomial["degree"],
        frame=Frame(
            floats(frame["origin"]), floats(frame["matrix"]), floats(frame["corner"]), frame["unit"]
        ),
        points=points[order],
        coefficients=coefficients[order],
        polynomials=Polynomials(floats(polynomial["centre"]), axes, exponents),
        polynomial_coefficients=floats(polynomial["coefficients"]).reshape(
            terms, coefficients.shape[1]
        ),
        spreads=floats(attributes["spreads"]),
        tol=attributes["tol"],
        bounds=tuple((low, high) for low, high in attributes["bounds"]),
        value_shape=tuple(attributes["value_shape"]),
        value_names=names("value_names"),
        coordinate_names=names("coordinate_names"),
        report=Report(**attributes["report"]),
        fingerprint=attributes["fingerprint"],
    )


def _check_shapes(record: ModelRecord) -> None:
    count, dimension = record.report.points_used, len(record.bounds)
    columns = math.prod(record.value_shape)
    expected = [
        (record.points, (count, dimension)),
        (record.coefficients, (count, columns)),
        (record.frame.matrix, (dimension, dimension)),
        (record.frame.origin, (dimension,)),
        (record.frame.corner, (dimension,)),
        (record.polynomials.centre, (dimension,)),
        (record.spreads, (columns,)),
    ]
    if any(array.shape != shape for array, shape in expected):
        raise ValueError("its arrays and its attributes disagree in size")
