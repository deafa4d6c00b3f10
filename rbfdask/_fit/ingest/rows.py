"""A fit's rows: points, values and each one's smoothing, which weights or errors may set."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, take_rows
from rbfdask._base.errors import InputError
from rbfdask._io.arrays import as_floats


class Rows(NamedTuple):
    """The rows of a fit, with masked entries as NaN: (n, d), (n, columns) and (n,)."""

    points: Floats
    values: Floats
    smoothing: Floats
    # The relative rounding of the type in which the coordinates came.
    precision: float
    # Each row's label, as it was given.
    groups: np.ndarray | None = None

    def select(self, rows: Integers) -> "Rows":
        points, values, smoothing = (np.take(table, rows, axis=0) for table in self[:3])
        return Rows(points, values, smoothing, self.precision, take_rows(self.groups, rows))


def as_rows(points: Any, values: Any, smoothing: Any, precision: float) -> Rows:
    """Some rows of arrays whose shapes have been checked."""
    coordinates, table = (
        array.reshape(len(array), math.prod(array.shape[1:]))
        for array in (as_floats("points", points), as_floats("values", values))
    )
    diagonal = np.broadcast_to(check_smoothing(smoothing), (len(table),))
    return Rows(coordinates, table, diagonal, precision)


def join_rows(parts: Sequence[Rows]) -> Rows:
    *tables, precisions, labels = zip(*parts, strict=True)
    points, values, smoothing = map(np.concatenate, tables)
    groups = None if labels[0] is None else np.concatenate(labels, dtype=object)
    return Rows(points, values, smoothing, max(precisions), groups)


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def check_smoothing(smoothing: Any) -> Floats:
    """Check a smoothing. For "auto", return the factor that will multiply the chosen one."""
    if is_auto(smoothing):
        return np.array(1.0)
    if isinstance(smoothing, str):
        raise InputError(
            f"``smoothing`` must be a number, one a point or 'auto', not {smoothing!r}."
        )
    given = as_floats("smoothing", smoothing)
    if (given < 0).any() or np.isinf(given).any() or (given.ndim == 0 and np.isnan(given)):
        raise InputError("``smoothing`` must be finite and not negative.")
    return given


def variances_of(weights: Any) -> Floats:
    """Turn weights into factors of the smoothing. A row of no weight gets NaN, and is dropped."""
    given = as_floats("weights", weights)
    if (given < 0).any():
        raise InputError(f"Weights must not be negative, as {given.min():g} is. Check for no-data.")
    return 1 / np.where(given > 1e-300, given, np.nan)


def weights_of(errors: Floats) -> Floats:
    if (errors < 0).any():
        raise InputError(f"Errors must not be negative, as {errors.min():g} is. Check for no-data.")
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / errors.astype(np.float64) ** 2


def check_weighable(smoothing: Any) -> None:
    if np.ndim(smoothing) or not smoothing:
        raise InputError(
            "Weights divide the smoothing, and an exact fit has none. Give the smoothing as 'auto' "
            "or as one number above zero."
        )
