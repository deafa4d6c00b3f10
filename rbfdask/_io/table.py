"""What every reader gives: named columns, to be loaded once some are chosen."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError

# A table is read in parts of about this many rows.
ROWS_PER_PART = 1 << 19

Item = TypeVar("Item")
_NOTHING: Mapping[Any, Any] = MappingProxyType({})


def runs_of(count: int, step: int | None = None) -> list[slice]:
    """Cut so many rows into the runs of a table's parts. There is always one."""
    step = step or ROWS_PER_PART
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def batched(
    items: Iterable[Item], rows_of: Callable[[Item], int], most: int
) -> Iterator[list[Item]]:
    """Group consecutive items into batches of at most so many rows. A larger item is alone."""
    batch: list[Item] = []
    rows = 0
    for item in items:
        if batch and rows + rows_of(item) > most:
            yield batch
            batch, rows = [], 0
        batch.append(item)
        rows += rows_of(item)
    if batch:
        yield batch


class Part(NamedTuple):
    """Some consecutive rows. Any process can load them."""

    # An estimate.
    rows: int
    # The columns at these positions, with NaN for what is missing.
    load: Callable[[list[int]], list[np.ndarray]]
    # The same rows of one column as they are written: text, dates or numbers.
    load_labels: Callable[[int], np.ndarray] | None = None

    def labels(self, position: int) -> np.ndarray:
        return self.load_labels(position) if self.load_labels else self.load([position])[0]


class Table(NamedTuple):
    source: str
    # An empty name for a column that has none.
    names: list[str]
    numeric: list[bool]
    # Cuts the table into parts, of which the columns at these positions will be loaded.
    split: Callable[[list[int]], list[Part]]
    ordered: bool = True
    # The positions of the coordinates and of the values, where the format fixes them.
    roles: tuple[list[int], list[int]] | None = None
    crs: str | None = None
    # What was chosen for the user in opening it.
    remark: str | None = None
    # The usual names of columns that the file describes by other means, such as CF's attributes.
    meanings: Mapping[int, str] = _NOTHING
    # By column: ``units`` and any ``calendar``, as CF has them.
    attributes: Mapping[int, Mapping[str, str]] = _NOTHING
    # Columns that are never chosen unasked.
    auxiliary: frozenset[int] = frozenset()
    # Columns that seem to hold numbers, in a form that is not read.
    unreadable: frozenset[int] = frozenset()
    # The first rows, if they are known without loading a part: (rows, columns).
    head: np.ndarray | None = None
    # The time along which the same places are measured again, if the format says so.
    series: int | None = None
    # What the file says of its heights, if ``crs`` leaves that out.
    vertical_crs: str | None = None
    # Whether ``crs`` is only what the format implies, where the file names none.
    assumes_crs: bool = False

    def label(self, position: int) -> str:
        return self.names[position] or f"column {position + 1}"

    def known_as(self, position: int) -> str:
        return self.meanings.get(position, self.names[position])

    def distinct_names(self, positions: list[int]) -> tuple[str, ...] | None:
        names = tuple(self.names[position] for position in positions)
        return names if all(names) and len(set(names)) == len(names) else None

    def listing(self) -> str:
        shown = [
            f"{position + 1} {name}".strip() + ("" if numeric else " (not numbers)")
            for position, (name, numeric) in enumerate(zip(self.names, self.numeric, strict=True))
        ]
        return f"Its columns are: {', '.join(shown[:40])}{', ...' if len(shown) > 40 else ''}."

    def check_numeric(self, positions: list[int]) -> None:
        """Text is left to its parser, which can name the line."""
        for position in positions if self.head is None else ():
            if not self.numeric[position]:
                raise InputError(
                    f"{self.source}: {self.label(position)} does not hold real numbers. "
                    "Choose another column, or map classes with ``categories=True``. "
                    + self.listing()
                )

    def load(self, positions: list[int]) -> Floats:
        """Read all the rows of these columns in this process, as (rows, columns)."""
        parts = [np.column_stack(part.load(positions)) for part in self.split(positions)]
        return np.concatenate(parts, dtype=np.float64)

    def typical(self, positions: list[int]) -> list[float] | None:
        """The medians of these columns over some first rows."""
        if self.head is None:
            self.check_numeric(positions)
            rows = np.column_stack(self.split(positions)[0].load(positions))
        else:
            rows = self.head[:, positions]
        rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
        return np.median(rows, axis=0).tolist() if len(rows) else None
