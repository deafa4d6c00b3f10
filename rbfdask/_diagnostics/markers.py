"""Signs that some values are markers of missing data."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._io.columns.markers import MARKER_SLACK, MARKERS, are_usual_markers
from rbfdask.findings import LikelyMarker

# A marker is suspect if it is this share of the other values' range beyond them.
_APART = 0.1
# From so many ranges beyond them, a usual marker is taken as missing.
_FAR_APART = 1.0
# With fewer distinct values, the column may hold codes, and any of them may stand apart.
_FEWEST_DISTINCT = 10
# Markers that are also plausible as values.
_MARKER = re.compile(r"-9(\.9+)?|-?(99+(\.9+)?|888+(\.8+)?|777+)|255|32767|65535|-?1e\+?\d+")

# The markers of each column, by its position.
Markers = Mapping[int, Sequence[float]]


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


def warn_of_markers(markers: MarkerCounts, names: tuple[str, ...] | None) -> None:
    """Warn of the first usual marker that stands apart from the rest of its column."""
    for _, finding in itertools.islice(_standing_apart(markers, names, _APART), 1):
        warn_of_accuracy(finding)


def plain_markers(
    markers: MarkerCounts, names: tuple[str, ...] | None
) -> dict[int, list[LikelyMarker]]:
    """Find by column the usual markers that are too far from the rest to be values."""
    found: dict[int, list[LikelyMarker]] = {}
    for column, finding in _standing_apart(markers, names, _FAR_APART):
        found.setdefault(column, []).append(replace(finding, are_dropped=True))
    return found


def without_markers(values: Floats, missing: Markers) -> Floats:
    values = values.copy() if missing else values
    for column, markers in missing.items():
        for marker in markers:
            values[np.abs(values[:, column] - marker) <= MARKER_SLACK * abs(marker), column] = (
                np.nan
            )
    return values


def _standing_apart(
    markers: MarkerCounts, names: tuple[str, ...] | None, ranges: float
) -> Iterator[tuple[int, LikelyMarker]]:
    """Yield each usual marker that is so many ``ranges`` beyond the rest of its column."""
    for column, place in np.argwhere(markers.counts).tolist():
        marker, low, high = MARKERS[place], markers.least[column], markers.greatest[column]
        if low > high or max(low - marker, marker - high) > ranges * (high - low):
            name, count = names[column] if names else None, markers.counts[column, place]
            yield column, LikelyMarker(column=name, marker=marker, count=count, low=low, high=high)


def _count_markers(column: Floats) -> tuple[Integers, float, float]:
    low, high, counts = column.min(initial=np.inf), column.max(initial=-np.inf), [0] * len(MARKERS)
    is_other = np.ones(len(column), dtype=bool)
    for place, marker in enumerate(MARKERS):
        if low - (slack := MARKER_SLACK * abs(marker)) <= marker <= high + slack:
            is_marker = np.abs(column - marker) <= slack
            counts[place], is_other = int(is_marker.sum()), is_other & ~is_marker
    others = column[is_other]
    return np.array(counts), others.min(initial=np.inf), others.max(initial=-np.inf)


def unusual_marker(column: Floats, name: str | None) -> LikelyMarker | None:
    """Find an extreme that stands apart, though it is none of the usual markers."""
    for marker in (column.min(), column.max()):
        others = column[column != marker]
        if are_usual_markers(marker) or len(np.unique(others[:1000])) < _FEWEST_DISTINCT:
            continue
        count, low, high = len(column) - len(others), others.min(), others.max()
        apart = max(low - marker, marker - high) / (high - low)
        if _MARKER.fullmatch(f"{marker:.6g}"):
            is_suspect = apart > (0.1 if count > 1 else 0.5)
        else:
            is_suspect = count > 2 and apart > 1 and marker % 1 == 0
        if is_suspect:
            return LikelyMarker(column=name, marker=marker, count=count, low=low, high=high)
    return None
