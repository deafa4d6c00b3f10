"""Signs that a file's values are not the plain quantities that a fit takes them for."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._io.column_names import is_height, words_of
from rbfdask._io.markers import is_usual_marker

# The warnings that an option answers, by its name.
ANSWERABLE = ("separate", "angles", "categories")

_DIRECTIONS = {"direction", "dir", "azimuth", "azi", "bearing", "heading", "aspect", "strike"}
_DIRECTIONS |= {"wdir", "winddir", "wd", "drct", "dipdir", "richtung", "windrichtung", "phase"}
_CODES = {"lithology", "litho", "lith", "rock", "class", "classification", "code", "category"}
_CODES |= {"type", "facies", "formation", "landuse", "landcover", "lulc", "zone", "unit", "domain"}
_AMOUNTS = {"count", "counts", "number", "n", "total", "value", "values"}
_MARKER = re.compile(r"-9(\.9+)?|-?(99+(\.9+)?|888+(\.8+)?|777+)|255|32767|65535|-?1e\+?\d+")
_SAMPLED, _FEWEST_ROWS = 20_000, 20
_MOST_NAMED_CODES, _MOST_CODES = 64, 10


def warn_of_values(
    points: Floats, values: Floats, names: Sequence[str] | None, answered: Collection[str]
) -> None:
    """For some of a file's rows. ``answered`` are the options that were given, either way."""
    is_placed, is_known = np.isfinite(points).all(axis=1), np.isfinite(values)
    is_partial = is_placed & is_known.any(axis=1) & ~is_known.all(axis=1)
    lost = int(is_known[is_partial].sum())
    if lost and "separate" not in answered:
        warn_of_accuracy(
            f"{lost:,} good values are dropped, because their rows lack another of the columns. "
            "To fit each column on its own rows, give ``separate=True`` to grid, or use map."
        )
    for number, column in enumerate(values.T):
        if len(column := column[is_placed & is_known[:, number]]) < _FEWEST_ROWS:
            continue
        name, sample = names[number] if names else "", column[:: len(column) // _SAMPLED + 1]
        where = f" in {name}" if name else ""
        is_open = {"angles", "categories"}.isdisjoint(answered)
        if found := _unusual_marker(column):
            marker, count, low, high = found
            warn_of_accuracy(
                f"{count:,} of the values{where} are {marker:.8g}, and the rest lie from {low:g} "
                f"to {high:g}. If that marks missing data, read it with ``nodata={marker:.8g}``. "
                "As it is, they are fitted."
            )
        elif is_open and _look_like_angles(name, sample):
            warn_of_accuracy(
                f"The values{where} look like directions, and the mean of 359 and 1 is not 180. "
                "Map them with ``angles=True``, or say that they are not with ``angles=False``."
            )
        elif is_open and _look_like_codes(name, sample):
            warn_of_accuracy(
                f"The values{where} look like codes, between which there is nothing. Map them with "
                "``categories=True``, or say that they are not with ``categories=False``."
            )


def _unusual_marker(column: Floats) -> tuple[float, int, float, float] | None:
    """An extreme that stands apart, with its count and the others' range."""
    for marker in (column.min(), column.max()):
        others = column[column != marker]
        if is_usual_marker(marker) or len(np.unique(others[:1000])) < _MOST_CODES:
            continue
        count, low, high = len(column) - len(others), others.min(), others.max()
        apart = max(low - marker, marker - high) / (high - low)
        if _MARKER.fullmatch(f"{marker:.6g}"):
            is_suspect = apart > (0.1 if count > 1 else 0.5)
        else:
            is_suspect = count > 2 and apart > 1 and marker % 1 == 0
        if is_suspect:
            return float(marker), count, float(low), float(high)
    return None


def _look_like_angles(name: str, sample: Floats) -> bool:
    """Only those that cross the seam of their turn come to harm."""
    start = -180 if sample.min() < 0 else 0
    turns = (sample - start) / 360
    if turns.min() < 0 or turns.max() > 1 or np.ptp(turns) < 0.5:
        return False
    if _DIRECTIONS & set(words_of(name)):
        return True
    first, middle, last = np.histogram(turns, [0, 0.125, 0.25, 0.75, 0.875, 1])[0][::2] / len(turns)
    return bool(np.ptp(turns) > 0.95 and min(first, last) > 0.1 and middle < 0.1)


def _look_like_codes(name: str, sample: Floats) -> bool:
    if (sample % 1).any():
        return False
    codes, words = np.unique(sample), set(words_of(name))
    if is_height(name) or words & _AMOUNTS or codes[0] < 0:
        return False
    if _CODES & set(words_of(name)[-1:]):
        return 1 < len(codes) <= min(_MOST_NAMED_CODES, len(sample) / 2)
    # Even steps are a rounded quantity's, such as contours', unless they count from the start.
    steps = np.unique(np.diff(codes))
    is_rounded = len(steps) == 1 and (steps[0] > 1 or codes[0] > 1)
    return 2 < len(codes) <= min(_MOST_CODES, len(sample) / 10) and not is_rounded
