"""The sites of a survey: a few groups of points that are farther apart than they are large.

The points are cut along the axes at their widest gaps, so their order and pieces do not matter.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._geometry.frame import bounding_box, enclosing_box
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION

# Calls a function on each piece of the points, with further arguments, and lists the results.
EachPiece = Callable[..., list[Any]]

# Sites are at least so many times as far apart as the largest is long.
_APART = 1.5
# More groups than this are the clusters of one survey.
_MOST_SITES = 3
# A group of fewer rows, or at one place, is stray. The largest site must have the second number.
_FEWEST_ROWS, _FEWEST_IN_LARGEST = 8, 12
# Strays may be so many rows, or this share of them.
_FEW_STRAYS, _STRAY_SHARE = 2, 0.02
_MOST_CUTS = 8
# A gap is a run of empty bins along an axis, of at least this share of the group's length.
_BINS, _LEAST_GAP = 64, 0.1


class Site(NamedTuple):
    low: Floats
    high: Floats
    rows: int

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return tuple(zip(self.low.tolist(), self.high.tolist(), strict=True))

    @property
    def length(self) -> float:
        return float((self.high - self.low).max())

    def holds(self, points: Floats) -> Booleans:
        columns = zip(points.T, self.low, self.high, strict=True)
        return np.logical_and.reduce([(low <= x) & (x <= high) for x, low, high in columns])


class _Gap(NamedTuple):
    width: float
    axis: int
    middle: float


def find_sites(each: EachPiece, whole: Site) -> list[Site]:
    """List the sites, the largest first. Stray rows are in none. Usually ``whole`` is the one."""
    found = [whole]
    if whole.rows <= _FEWEST_IN_LARGEST or len(whole.low) > LARGEST_TREE_DIMENSION:
        return found
    groups, narrowest = [(whole, _widest_gap(each, whole))], np.inf
    for _ in range(_MOST_CUTS):
        groups.sort(key=lambda group: group[1].width)
        site, gap = groups.pop()
        if not gap.width:
            break
        narrowest = min(narrowest, gap.width)
        halves = map(joined, zip(*each(_halves, site, gap), strict=True))
        groups += [(half, _widest_gap(each, half)) for half in halves]
        found = _as_sites([group for group, _ in groups], whole, narrowest) or found
    return found


def joined(sites: Sequence[Site]) -> Site:
    box = enclosing_box([(site.low, site.high) for site in sites if site.rows])
    return Site(*box, sum(site.rows for site in sites))


def _as_sites(groups: list[Site], whole: Site, gap: float) -> list[Site]:
    """Return the groups that are not stray, or none if the groups are parts of one survey."""
    sites = [group for group in groups if group.rows >= _FEWEST_ROWS and group.length]
    sites.sort(key=lambda site: (-site.rows, site.bounds))
    strays = whole.rows - sum(site.rows for site in sites)
    if not 1 <= len(sites) <= _MOST_SITES or strays > max(_FEW_STRAYS, _STRAY_SHARE * whole.rows):
        return []
    # Flat groups, such as the readings of two dates, are slices of one survey.
    spanned = joined(sites).high > joined(sites).low
    are_slices = any((site.high == site.low)[spanned].any() for site in sites)
    are_apart = gap >= _APART * max(group.length for group in groups)
    return sites if are_apart and not are_slices and sites[0].rows >= _FEWEST_IN_LARGEST else []


def _widest_gap(each: EachPiece, site: Site) -> _Gap:
    widest = _Gap(0.0, 0, 0.0)
    for axis, is_filled in enumerate(np.any(each(_filled_bins, site), axis=0)):
        filled, size = np.flatnonzero(is_filled), (site.high[axis] - site.low[axis]) / _BINS
        if len(empty := np.diff(filled) - 1):
            middle = site.low[axis] + size * (filled[empty.argmax()] + 1 + empty.max() / 2)
            widest = max(widest, _Gap(float(size * empty.max()), axis, float(middle)))
    return widest if widest.width >= _LEAST_GAP * site.length else widest._replace(width=0.0)


def _filled_bins(points: Floats, site: Site) -> Booleans:
    filled, is_within = np.zeros((points.shape[1], _BINS), dtype=bool), site.holds(points)
    for axis, (low, high) in enumerate(site.bounds):
        bins = (points[is_within, axis] - low) / (high - low or 1.0) * _BINS
        filled[axis, np.minimum(bins.astype(np.int64), _BINS - 1)] = True
    return filled


def _halves(points: Floats, site: Site, gap: _Gap) -> list[Site]:
    is_within, is_low = site.holds(points), points[:, gap.axis] < gap.middle
    parts = (points[is_within & is_half] for is_half in (is_low, ~is_low))
    return [Site(*(bounding_box(part) if len(part) else site[:2]), len(part)) for part in parts]
