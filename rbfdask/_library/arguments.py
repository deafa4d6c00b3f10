"""Users' arrays as checked floats. They are read, and never written to."""

import math
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask._base.errors import InputError


class Rows(NamedTuple):
    """The rows of a fit, with masked entries as NaN: (n, d), (n, columns) and (n,)."""

    points: Floats
    values: Floats
    smoothing: Floats
    value_shape: tuple[int, ...]
    # The relative rounding of the type in which the coordinates came.
    precision: float


def as_floats(name: str, data: Any) -> Floats:
    """Any array of real numbers as float64, with NaN for what is masked or missing."""
    if hasattr(data, "compute"):
        data = data.compute()
    try:
        array = np.ma.asarray(data) if isinstance(data, list | tuple) else np.asanyarray(data)
        if array.dtype == object and hasattr(data, "isna"):  # pandas' own missing values
            array = np.where(data.isna(), np.nan, array)
        if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real. Give real and imaginary parts as two columns.")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be numbers, not {array.dtype.name}. Convert them first.")
    return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))


def check_rows(points: Any, values: Any, smoothing: Any) -> Rows:
    coordinates, table = as_floats("points", points), as_floats("values", values)
    if coordinates.ndim == 1:
        coordinates = coordinates[:, None]
    if coordinates.ndim != 2 or coordinates.shape[1] == 0:
        raise InputError(f"points must have the shape (n, d), not {coordinates.shape}.")
    count = len(coordinates)
    if table.ndim == 0 or len(table) != count:
        transposed = table.ndim and len(table) == coordinates.shape[1]
        raise InputError(
            f"points has the shape {coordinates.shape} and values {table.shape}, but both need "
            f"one row for each point.{' Transpose the points.' if transposed else ''}"
        )
    if table.size == 0:
        raise InputError(f"There is nothing to fit: values has the shape {table.shape}.")
    columns = table.reshape(count, math.prod(table.shape[1:]))
    smoothing = _check_smoothing(smoothing, count)
    return Rows(coordinates, columns, smoothing, table.shape[1:], _precision(points))


def column_names(data: Any) -> tuple[str, ...] | None:
    """The labels of a data frame's columns, or the name of a series, if they are distinct text."""
    if hasattr(data, "columns"):
        labels = list(data.columns)
    elif hasattr(data, "to_pandas") or hasattr(data, "to_frame"):
        labels = [getattr(data, "name", None)] if getattr(data, "ndim", 0) == 1 else [None]
    else:
        return None
    usable = all(isinstance(label, str) and label for label in labels)
    return tuple(labels) if usable and len(set(labels)) == len(labels) else None


def check_anisotropy(anisotropy: Any, dimension: int) -> Floats:
    """The matrix that is applied to the points."""
    if anisotropy is None:
        return np.eye(dimension)
    given = as_floats("anisotropy", anisotropy)
    if given.shape not in ((dimension,), (dimension, dimension)):
        raise InputError(
            f"anisotropy must be {dimension} length scales or a ({dimension}, {dimension}) matrix, "
            f"not of the shape {given.shape}."
        )
    if not np.isfinite(given).all():
        raise InputError("anisotropy must be finite.")
    if given.ndim == 1:
        if (given < np.finfo(np.float64).tiny).any():
            raise InputError(f"anisotropy's length scales must be positive, not {given.tolist()}.")
        return np.diag(1 / given)
    if np.linalg.matrix_rank(given) < dimension:
        raise InputError(
            "The anisotropy matrix is singular, so it would put distinct points together."
        )
    return given.copy()


def _check_smoothing(smoothing: Any, count: int) -> Floats:
    if isinstance(smoothing, str):
        raise InputError(
            f"smoothing={smoothing!r} is not supported. Give a number, or one a point."
        )
    given = as_floats("smoothing", smoothing)
    if given.shape not in ((), (count,)):
        raise InputError(
            f"smoothing must be a number or have the shape ({count},), not {given.shape}."
        )
    if (given < 0).any() or np.isinf(given).any() or np.isnan(given).all():
        raise InputError("smoothing must be finite and not negative.")
    return np.broadcast_to(given, (count,))


def _precision(points: Any) -> float:
    kinds = [points.dtype] if hasattr(points, "dtype") else list(getattr(points, "dtypes", []))
    floats = [kind for kind in kinds if isinstance(kind, np.dtype) and kind.kind == "f"]
    return max([EPSILON, *(float(np.finfo(kind).eps) for kind in floats)])
