"""What every reader gives: named columns, to be loaded once some are chosen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A table is read in parts of about this many rows.
ROWS_PER_PART = 1 << 19


class Part(NamedTuple):
    """Some consecutive rows. Any process can load them."""

    # An estimate.
    rows: int
    # The columns at these positions, with NaN for what is missing.
    load: Callable[[list[int]], list[np.ndarray]]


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

    def label(self, position: int) -> str:
        return self.names[position] or f"column {position + 1}"

    def distinct_names(self, positions: list[int]) -> tuple[str, ...] | None:
        names = tuple(self.names[position] for position in positions)
        return names if all(names) and len(set(names)) == len(names) else None

    def listing(self) -> str:
        shown = [
            f"{position + 1} {name}".strip() + ("" if numeric else " (not numbers)")
            for position, (name, numeric) in enumerate(zip(self.names, self.numeric, strict=True))
        ]
        return f"Its columns are: {', '.join(shown[:40])}{', ...' if len(shown) > 40 else ''}."
