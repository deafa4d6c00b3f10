"""Signs that a file's values are not the plain quantities that a fit takes them for."""

from collections.abc import Sequence

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._diagnostics.markers import unusual_marker
from rbfdask._io.columns.names import is_height, words_of
from rbfdask.findings import LikelyAngles, LikelyCodes

_DIRECTIONS = {"direction", "dir", "azimuth", "azi", "bearing", "heading", "aspect", "strike"}
_DIRECTIONS |= {"wdir", "winddir", "wd", "drct", "dipdir", "richtung", "windrichtung", "phase"}
_CODES = {"lithology", "litho", "lith", "rock", "class", "classification", "code", "category"}
_CODES |= {"type", "facies", "formation", "landuse", "landcover", "lulc", "zone", "unit", "domain"}
_AMOUNTS = {"count", "counts", "number", "n", "total", "value", "values"}
_AMOUNTS |= {"mm", "cm", "m", "ft", "pct", "percent", "ppm", "rain", "precip", "snow", "catch"}
# So many values show whether a column holds directions or codes.
_SAMPLED = 20_000
# Fewer rows show nothing.
_FEWEST_ROWS = 20
# A column of codes has at most so many distinct values.
_MOST_CODES = 10
# It may have more if its name says that it holds codes.
_MOST_NAMED_CODES = 64


def warn_of_values(
    points: Floats, values: Floats, names: Sequence[str] | None, is_kind_stated: bool
) -> None:
    """Judge some of a file's rows. The user may have said whether they are angles or codes."""
    is_placed, is_known = np.isfinite(points).all(axis=1), np.isfinite(values)
    for number, column in enumerate(values.T):
        if len(column := column[is_placed & is_known[:, number]]) < _FEWEST_ROWS:
            continue
        name, sample = names[number] if names else "", column[:: len(column) // _SAMPLED + 1]
        if found := unusual_marker(column, name or None):
            warn_of_accuracy(found)
        elif not is_kind_stated and _look_like_angles(name, sample):
            warn_of_accuracy(LikelyAngles(column=name or None))
        elif not is_kind_stated and _look_like_codes(name, sample):
            warn_of_accuracy(LikelyCodes(column=name or None))


def _look_like_angles(name: str, sample: Floats) -> bool:
    """Tell whether these are directions on both sides of north, which a plain fit gets wrong."""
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
    (codes, counts), words = np.unique(sample, return_counts=True), set(words_of(name))
    if is_height(name) or words & _AMOUNTS or codes[0] < 0:
        return False
    if _CODES & set(words_of(name)[-1:]):
        return 1 < len(codes) <= min(_MOST_NAMED_CODES, len(sample) / 2)
    # Even steps suggest a rounded quantity, such as contours, unless they count from 0 or 1.
    steps = np.unique(np.diff(codes))
    is_rounded = len(steps) == 1 and (steps[0] > 1 or codes[0] > 1)
    # Counts begin at zero, rise to one peak, and tail off.
    rising, falling = np.split(np.diff(counts), [counts.argmax()])
    is_counted = codes[0] == 0 and 3 * counts[-1] < counts.max() and (rising >= 0).all()
    is_counted &= (falling <= np.sqrt(counts[len(rising) : -1]) + 1).all()
    is_quantity = is_rounded or is_counted
    return 2 < len(codes) <= min(_MOST_CODES, len(sample) / 10) and not is_quantity
