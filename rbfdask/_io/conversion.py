"""Taking rows from one CRS to another, with their heights where both say what those are."""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.crs import (
    ELLIPSOID,
    are_alike,
    convert,
    describe_crs,
    horizontal_unit,
    is_geographic,
    vertical_datum,
    vertical_unit,
)
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._base.units import unit_ratio
from rbfdask.findings import HeightsInOtherUnit, HeightsNotShifted, NoHeightColumn


class Conversion(NamedTuple):
    source: str
    target: str
    # Whether the first two columns change at all.
    moves: bool
    # The columns that hold heights, and what takes them to the target's unit.
    heights: tuple[int, ...]
    factor: float

    def apply(self, columns: list[np.ndarray]) -> list[np.ndarray]:
        columns = list(columns)
        if self.moves:
            columns[:2] = convert(self.source, self.target, columns[0], columns[1])
        for column in self.heights if self.factor != 1 else ():
            columns[column] = columns[column].astype(np.float64) * self.factor
        return columns

    def announce(self) -> None:
        source, target = self.source, self.target
        emit(Notice(f"Converting from {describe_crs(source)} to {describe_crs(target)}"))
        if self.factor != 1 and self.heights:
            emit(Notice(f"Heights are multiplied by {self.factor:.7g}"))
        elif self.factor != 1:
            warn_of_accuracy(NoHeightColumn())
        if datums := _other_datums(source, target):
            warn_of_accuracy(
                HeightsNotShifted(
                    source=datums[0], target=datums[1], is_ellipsoidal=ELLIPSOID in datums
                )
            )
        unit = height_unit(source) if self.heights and not vertical_unit(target) else None
        if (
            unit
            and not is_geographic(target)
            and unit_ratio(abs(unit), horizontal_unit(target)) != 1
        ):
            warn_of_accuracy(HeightsInOtherUnit(unit=abs(unit)))


def _other_datums(source: str, target: str) -> tuple[str, str] | None:
    if not (vertical_unit(source) and vertical_unit(target)):
        return None
    first, second = vertical_datum(source), vertical_datum(target)
    is_unknown = "unknown" in (first.lower(), second.lower())
    return None if first == second or is_unknown else (first, second)


def conversion_between(source: str, target: str, heights: tuple[int, ...]) -> Conversion | None:
    given, wanted = vertical_unit(source), vertical_unit(target)
    if wanted and not given and heights:
        given = height_unit(source)
    factor = given / wanted if given and wanted and not math.isclose(given, wanted) else 1.0
    moves = not are_alike(source, target)
    if moves or factor != 1 or _other_datums(source, target):
        return Conversion(source, target, moves, heights, factor)
    return None


def height_unit(crs: str) -> float | None:
    """Return the heights' unit in metres. A projection that states none lends them its own."""
    return vertical_unit(crs) or (None if is_geographic(crs) else horizontal_unit(crs))
