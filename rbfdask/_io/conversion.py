"""Taking rows from one CRS to another, with their heights where both say what those are."""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.crs import (
    are_alike,
    check_conversion,
    check_conversion_at,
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
            east, north = convert(self.source, self.target, *columns[:2])
            check_conversion_at(self.source, self.target, *columns[:2])
            columns[:2] = east, north
        for column in self.heights if self.factor != 1 else ():
            columns[column] = columns[column].astype(np.float64) * self.factor
        return columns

    def announce(self) -> None:
        source, target = self.source, self.target
        emit(Notice(f"Converting from {describe_crs(source)} to {describe_crs(target)}"))
        if self.moves:
            check_conversion(source, target)
        if self.factor != 1 and self.heights:
            emit(Notice(f"Heights are multiplied by {self.factor:.7g}"))
        elif self.factor != 1:
            warn_of_accuracy(
                "The two CRSs have heights in different units, but no column chosen is named as a "
                "height, so none is converted. If one is, name it z or height."
            )
        if datums := _other_datums(source, target):
            warn_of_accuracy(
                "Heights are not shifted from {} to {}, which needs a model of the geoid. They "
                "stay above the first, and may be tens of metres out.".format(*datums)
            )
        unit = height_unit(source) if self.heights and not vertical_unit(target) else None
        if (
            unit
            and not is_geographic(target)
            and unit_ratio(abs(unit), horizontal_unit(target)) != 1
        ):
            warn_of_accuracy(
                f"Heights stay in their unit of {abs(unit):.4g} m, which is not that of x and y, "
                "so slopes mix the two. To convert them, give a ``to_crs`` with a vertical part, "
                "as in EPSG:6342+5703."
            )


def _other_datums(source: str, target: str) -> tuple[str, str] | None:
    if not (vertical_unit(source) and vertical_unit(target)):
        return None
    first, second = vertical_datum(source), vertical_datum(target)
    return None if first == second or "unknown" in (first, second) else (first, second)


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
    """In metres. A projection that says nothing of heights is taken to have them in its unit."""
    return vertical_unit(crs) or (None if is_geographic(crs) else horizontal_unit(crs))
