"""Signs that the rows are not what their owner thinks."""

import math
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._io.column_names import is_height
from rbfdask._io.markers import MARKER_SLACK, MARKERS

# A marker is suspect if it is this share of the other values' range beyond them.
_APART = 0.1
# Rounding matters from this share of the points' spacing on.
_COARSE = 0.1
# Between these, the axes' extents suggest two units. Beyond, the short one is rounding.
_UNLIKE_EXTENTS = 1e4, 1e11
# In a vertical section, things change much faster downwards even if the units are the same.
_LONG_SECTION = 100


class MarkerCounts(NamedTuple):
    """For each column: how often each usual no-data marker is in it, and the others' range."""

    counts: Integers
    least: Floats
    greatest: Floats

    @classmethod
    def of(cls, values: Floats) -> "MarkerCounts":
        return cls(*map(np.array, zip(*map(_count_markers, values.T), strict=True)))

    @classmethod
    def joined(cls, parts: list["MarkerCounts"]) -> "MarkerCounts":
        counts, least, greatest = map(np.array, zip(*parts, strict=True))
        return cls(counts.sum(axis=0), least.min(axis=0), greatest.max(axis=0))

    def warning(self, names: tuple[str, ...] | None) -> str | None:
        for column, place in zip(*np.nonzero(self.counts), strict=True):
            marker, low, high = MARKERS[place], self.least[column], self.greatest[column]
            if low > high or max(low - marker, marker - high) > _APART * (high - low):
                rest = f", and the rest lie from {low:g} to {high:g}" if low <= high else ""
                where = f" in {names[column]}" if names else ""
                return (
                    f"{self.counts[column, place]:,} of the values{where} are {marker:.8g}{rest}. "
                    f"If that marks missing data, read it with ``nodata={marker:.8g}``, or make "
                    "them NaN. As it is, they are fitted."
                )
        return None


def _count_markers(column: Floats) -> tuple[Integers, float, float]:
    low, high, counts = column.min(initial=np.inf), column.max(initial=-np.inf), [0] * len(MARKERS)
    is_other = np.ones(len(column), dtype=bool)
    for place, marker in enumerate(MARKERS):
        if low - (slack := MARKER_SLACK * abs(marker)) <= marker <= high + slack:
            is_marker = np.abs(column - marker) <= slack
            counts[place], is_other = int(is_marker.sum()), is_other & ~is_marker
    others = column[is_other]
    return np.array(counts), others.min(initial=np.inf), others.max(initial=-np.inf)


def rounding_warning(box: tuple[Floats, Floats], count: int, precision: float) -> str | None:
    sizes, extents = np.abs(box).max(axis=0), box[1] - box[0]
    if precision < 1e-12 or not sizes.any():
        return None
    # Along an axis without extent, rounding moves no point against another.
    spanned = extents > 0 if extents.any() else sizes > 0
    size = float(sizes[spanned].max())
    step = math.ldexp(precision, math.frexp(size)[1] - 1)
    spacing = (np.prod(extents[spanned]) / count) ** (1 / spanned.sum())
    # Points that start near zero have lost nothing to an offset.
    if step < _COARSE * spacing or size < 4 * extents.max():
        return None
    kind = "float32" if precision < 1e-4 else "float16"
    return (
        f"The coordinates are {kind}, whose rounding near {size:.3g} is {step:.3g}, and the points "
        f"are about {spacing:.2g} apart. Rounding has moved them, and may have merged some. Read "
        "them as float64 from their source."
    )


def extent_warning(box: tuple[Floats, Floats], names: tuple[str, ...] | None) -> str | None:
    extents, (least, most) = box[1] - box[0], _UNLIKE_EXTENTS
    if names and len(names) == 2 and sum(map(is_height, names)) == 1:
        least = _LONG_SECTION
    if not (thin := [e for e in extents if least * e < extents.max() < most * e]):
        return None
    scales = ",".join(f"{extent or 1:.2g}" for extent in extents)
    return (
        f"The points span {extents.max():.3g} along one axis and {min(thin):.3g} along another, "
        "which then hardly counts in their distances. If the axes are in different units, or one "
        f"is vertical, set the ``anisotropy``, such as to {scales}."
    )
