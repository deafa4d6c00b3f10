"""Array types, and helpers for runs of indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.integer]
Booleans = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)


def indices_in(starts: Integers, stops: Integers) -> Integers:
    """Concatenate ``arange(start, stop)`` over all the runs."""
    sizes = stops - starts
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def run_edges(labels: Integers) -> Integers:
    """Where each run of equal labels starts, followed by the length of ``labels``."""
    starts_run = np.ones(len(labels) + 1, dtype=bool)
    starts_run[1:-1] = labels[1:] != labels[:-1]
    return np.flatnonzero(starts_run)


def column_dots(left: Floats, right: Floats) -> Floats:
    """The dot product of each column of ``left`` with the same column of ``right``."""
    return np.einsum("ij,ij->j", left, right)


def column_norms(table: Floats) -> Floats:
    return np.sqrt(column_dots(table, table))


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, giving zero where the denominator is zero."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)


def select_rows(columns: Any, rows: Integers | Booleans | slice) -> Any:
    """A named tuple of arrays, with these rows of each field."""
    return type(columns)(*(column[rows] for column in columns))


def join_columns(parts: Sequence[Any]) -> Any:
    """Named tuples of arrays as one, each field end to end. A field of None stays so."""
    fields = zip(*parts, strict=True)
    return type(parts[0])(*(None if own[0] is None else np.concatenate(own) for own in fields))


def take_rows(table: Any, rows: Any) -> Any:
    """Select rows of an array that may be absent."""
    return None if table is None else np.take(table, rows, axis=0)
