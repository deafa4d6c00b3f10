"""The labels of the lines, ships or stations that each have an offset of their own."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Integers
from rbfdask._base.errors import InputError

# The rows that lack a label are one group, whose label is None.
Label = int | float | str | None

# The offsets' equations are a dense matrix in the driver, which at this size takes 800 MB.
MOST_GROUPS = 10_000
# The number of a row that has no offset, or of a target whose group the model does not know.
NO_GROUP = -1


class Grouping(NamedTuple):
    """Where a fit's groups come from."""

    name: str | None = None
    # Whether the labels are a file's text, in which whole numbers stand for themselves.
    is_text: bool = False
    # Whether nobody asked for them, so that they are used only if they validate better.
    is_optional: bool = False


def as_cells(labels: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Check that users' labels have this shape, and return them as a flat array."""
    labels = labels.compute() if hasattr(labels, "compute") else labels
    cells = np.array(labels, object) if isinstance(labels, list | tuple) else np.asarray(labels)
    if np.ma.is_masked(labels):
        cells = np.where(labels.mask, None, cells)  # type: ignore[call-overload]
    if cells.shape != shape:
        raise InputError(
            f"``groups`` must have a label for each point, and so the shape {shape}, not "
            f"{cells.shape}."
        )
    return cells.ravel()


def coded(cells: np.ndarray) -> tuple[list[Label], Integers]:
    """Return the distinct labels, and each cell's place among them."""
    import pandas

    codes, distinct = pandas.factorize(cells, use_na_sentinel=False)
    return [None if pandas.isna(cell) else _plain(cell) for cell in distinct], codes


def united(pieces: Iterable[Sequence[Label]], is_text: bool) -> list[Label]:
    """List the labels of all the pieces in order. Those that are written alike are one."""
    labels = [*{str(label): label for piece in pieces for label in piece}.values()]
    if is_text and all(
        own is None or re.fullmatch(r"0|-?[1-9]\d{0,14}", str(own)) for own in labels
    ):
        labels = [label if label is None else int(label) for label in labels]
    return sorted(labels, key=lambda own: (own is None, isinstance(own, str), own or 0))


def numbers_among(known: Sequence[Label], labels: Sequence[Label]) -> Integers:
    numbers = {str(label): number for number, label in enumerate(known)}
    return np.array([numbers.get(str(label), NO_GROUP) for label in labels], dtype=np.int32)


def _plain(cell: Any) -> Label:
    if isinstance(cell, date):
        cell = np.datetime64(cell.replace(tzinfo=None) if isinstance(cell, datetime) else cell)
    if isinstance(cell, np.datetime64):
        return str(np.datetime_as_string(cell, "auto"))
    if isinstance(cell, int | np.integer | np.bool_):
        return int(cell)
    if isinstance(cell, float | np.floating) and np.isfinite(cell):
        return int(cell) if cell % 1 == 0 else float(str(cell))
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip() or None
