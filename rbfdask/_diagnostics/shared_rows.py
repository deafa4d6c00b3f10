"""What value columns that share a fit lose: each row that any of them lacks."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask.findings import ValuesDropped

# Losing this share of the rows widens their spacing by a twentieth.
_MOST_LOST = 0.1


class UnsharedRowsError(InputError):
    """The columns have too few rows in common to share a fit."""


class SharedRows(NamedTuple):
    # The rows with a place that have every value, and those that have only some.
    whole: int = 0
    partial: int = 0
    # The values in the partial rows.
    lost_values: int = 0

    @classmethod
    def of(cls, points: Floats, values: Floats) -> "SharedRows":
        known = np.isfinite(values).sum(axis=1) * np.isfinite(points).all(axis=1)
        partial = known[(known > 0) & (known < values.shape[1])]
        return cls(int(np.count_nonzero(known)) - len(partial), len(partial), int(partial.sum()))

    @property
    def are_too_few(self) -> bool:
        return self.partial > _MOST_LOST * (self.whole + self.partial)

    def check(self) -> None:
        """Refuse a large loss, and warn of a small one."""
        if self.are_too_few:
            raise UnsharedRowsError(
                f"Only {self.whole:,} of {self.whole + self.partial:,} rows have every value, and "
                "columns that share a model can use no others. Fit one column at a time, or use "
                "map, grid or make_map with no ``report`` and no ``outliers``, which do that."
            )
        if self.partial:
            warn_of_accuracy(ValuesDropped(count=self.lost_values, rows=self.partial))
