"""Users' arrays as checked floats. They are read, and never written to."""

from typing import Any

import numpy as np

from rbfdask._base.arrays import EPSILON, Booleans, Floats
from rbfdask._base.errors import InputError

Shape = tuple[int, ...]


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


def finite_rows(*tables: Floats) -> Booleans:
    keep = np.ones(len(tables[0]), dtype=bool)
    for table in tables:
        finite = np.isfinite(table)
        if not finite.all():
            keep &= finite.reshape(len(table), -1).all(axis=1)
    return keep


def check_shapes(points: Shape, values: Shape, smoothing: Shape) -> None:
    if len(points) == 1:
        points += (1,)
    if len(points) != 2 or points[1] == 0:
        raise InputError(f"points must have the shape (n, d), not {points}.")
    if values[:1] != points[:1]:
        raise InputError(
            f"points has the shape {points} and values {values}, but both need one row for each "
            f"point.{' Transpose the points.' if values[:1] == points[1:] else ''}"
        )
    if 0 in values:
        raise InputError(f"There is nothing to fit: values has the shape {values}.")
    if smoothing not in ((), points[:1]):
        raise InputError(
            f"``smoothing`` must be a number or, like any weights, have the shape {points[:1]}, "
            f"not {smoothing}."
        )


def with_axis(targets: Any, dimension: int, name: str = "targets") -> Any:
    """An array of the shape (..., dimension). In 1-D that last axis may be left out."""
    if dimension == 1 and targets.ndim < 2:
        return targets[..., None]
    if targets.shape[-1:] != (dimension,):
        raise InputError(
            f"The points are {dimension}-D, so {name} must have the shape (m, {dimension}), "
            f"not {targets.shape}."
        )
    return targets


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


def precision_of(points: Any) -> float:
    kinds = [points.dtype] if hasattr(points, "dtype") else list(getattr(points, "dtypes", []))
    floats = [kind for kind in kinds if isinstance(kind, np.dtype) and kind.kind == "f"]
    return max([EPSILON, *(float(np.finfo(kind).eps) for kind in floats)])


def has_geometries(data: Any) -> bool:
    """Tell a GeoDataFrame or a GeoSeries."""
    return hasattr(data, "get_coordinates") and hasattr(data, "geom_type")


def places_of_geometries(data: Any, crs: str | None, dimension: int) -> Floats:
    """Return a row for each point of a GeoDataFrame or a GeoSeries, in this CRS if it has one."""
    if not (data.geom_type.dropna() == "Point").all():
        raise InputError("The geometries must be points. Give their centroids or their vertices.")
    points = (data.to_crs(crs) if crs and data.crs else data).geometry
    return np.column_stack([getattr(points, axis) for axis in "xyz"[:dimension]])
