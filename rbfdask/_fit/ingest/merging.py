"""Merging repeats, so that the tiles hold distinct points in the order of the curve.

Each tile merges its own rows. The few that could have a repeat in another tile go, with their own
repeats, to one task that merges them all.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers, join_columns
from rbfdask._base.errors import InputError
from rbfdask._base.events import Stage
from rbfdask._fit.ingest.statistics import Batch
from rbfdask._geometry.curve import curve_keys, sort_along_curve
from rbfdask._geometry.frame import oblique_heights
from rbfdask._geometry.repeats import label_repeats, weigh_by_smoothing
from rbfdask._geometry.spacing import typical_spacing
from rbfdask._local.likelihood import Scatter
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask.findings import DetailMerged, RepeatsDisagree
from rbfdask.kernels import Kernel

# Two points can be told apart if the kernel between them differs from its value at zero by this
# fraction of its range, which is about fifty rounding errors.
_SEPARABLE = 1e-14
# Distinct points that merge are taken as lost detail, not as repeated measurements, if one place
# has more than _CROWD of them or _CROWD_SHARE of all rows, or they span _AXIS_SHARE of an axis.
_CROWD, _CROWD_SHARE, _AXIS_SHARE = 100, 0.5, 1e-4
# Repeats draw a warning if they are at least _MANY_REPEATS of the rows, and differ by at least
# _WIDE_SHARE of the values' range.
_MANY_REPEATS, _WIDE_SHARE = 0.2, 0.04


class Repeats(NamedTuple):
    """Statistics of the rows that one merging task removed."""

    rows: int
    # The number of the first removed row, and of the row that it repeats.
    first: tuple[int, int] | None
    # Of the removed rows that were not exactly at their place: their count, the most at one place,
    # and their largest offset along each axis.
    moved: int
    crowd: int
    spans: Floats
    scatter: Scatter
    # For each column, the sum of the squared differences from the places' means.
    squares: Floats | float = 0.0
    # Whether rows of different groups share a place. They stay apart, as their offsets differ.
    has_crossings: bool = False


def merge_radius(kernel: Kernel, extent: float, unit: float) -> float:
    """Return the distance in the frame below which double precision cannot separate points."""
    if isinstance(kernel._scale, float):
        extent = min(extent, kernel._scale / unit)
    return extent * _SEPARABLE ** (1 / min(kernel._cusp, 2))


def merge_repeats(
    runtime: Runtime, batches: PerTile, cuts: Integers, radius: float, rule: str
) -> tuple[Tiling, list[Repeats]]:
    """Return tiles with one row for each place, and statistics of the rows removed.

    The tiles' first row numbers are not yet set.
    """
    tiles = PerTile(range(len(batches)))
    merged, doubtful, own = runtime.map_tiles_in_parts(
        3, _merge_tile, tiles, batches, cuts, radius, rule
    )
    border, shared = runtime.submit_parts(2, _merge_border, list(doubtful), radius, rule)
    handles, sizes = runtime.map_tiles_in_parts(2, _settle, tiles, merged, border, cuts)
    del merged, doubtful, border
    counts = runtime.gather_with_progress(Stage.SORTING, sizes)
    repeats: list[Repeats] = runtime.gather([*own, shared])
    if rule == "error" and (firsts := [each.first for each in repeats if each.first]):
        again, first = min(firsts)
        raise InputError(
            f"{sum(each.rows for each in repeats):,} points repeat another's place; the first is "
            f"row {again}, a repeat of row {first} (counting from 0). Remove them, or set "
            "duplicates to 'mean' or 'first'."
        )
    filled = PerTile(handle for handle, count in zip(handles, counts, strict=True) if count)
    return Tiling(runtime, filled, np.cumsum([0, *filter(None, counts)])), repeats


def lost_detail_warning(
    tiling: Tiling, repeats: list[Repeats], extents: Floats, radius: float
) -> DetailMerged | None:
    """Return a warning if merging removed the survey's detail, and not just repeated readings."""
    moved = sum(each.moved for each in repeats)
    if not moved:
        return None
    rows = int(tiling.edges[-1]) + sum(each.rows for each in repeats)
    spans = np.max([each.spans for each in repeats], axis=0)
    # An offset as small as rounding is not detail, even along an axis with no extent.
    spans_an_axis = ((spans > _AXIS_SHARE * extents) & (spans > 16 * EPSILON)).any()
    is_crowded = max(each.crowd for each in repeats) > min(_CROWD, _CROWD_SHARE * rows)
    if not (spans_an_axis or is_crowded or typical_spacing(tiling) <= 10 * radius):
        return None
    return DetailMerged(count=moved)


def disagreement_warning(
    repeats: list[Repeats], count: int, ranges: Floats
) -> RepeatsDisagree | None:
    """Return a warning if many repeats differ widely, and so probably measure different things."""
    if (rows := sum(each.rows for each in repeats)) < max(_MANY_REPEATS * (count + rows), 3):
        return None
    columns, widths = ranges.shape[1], ranges[1] - ranges[0]
    squares = sum(np.resize(each.squares, columns) for each in repeats)
    share = float(np.max(np.sqrt(squares / rows) / np.where(widths > 0, widths, np.inf)))
    if share < _WIDE_SHARE:
        return None
    return RepeatsDisagree(count=rows, share=share)


def _merge_tile(
    tile: int, batch: Batch, cuts: Integers, radius: float, rule: str
) -> tuple[Batch, Batch, Repeats]:
    labels = label_repeats(batch.points, radius)
    # Keys grow with every coordinate, so a box's lowest and highest corners bound all its keys.
    margin, is_doubtful = 2 * radius + 4 * EPSILON, np.zeros(len(labels), dtype=bool)
    if tile > 0:
        is_doubtful[labels[curve_keys(batch.points - margin) < cuts[tile - 1]]] = True
    if tile < len(cuts):
        is_doubtful[labels[curve_keys(batch.points + margin) >= cuts[tile]]] = True
    doubtful = batch.select(np.flatnonzero(is_doubtful[labels]))
    if len(doubtful.numbers):
        sure = np.flatnonzero(~is_doubtful[labels])
        batch, labels = batch.select(sure), (np.cumsum(~is_doubtful) - 1)[labels[sure]]
    merged, repeats = _merge(batch, labels, rule)
    return merged, doubtful, repeats


def _merge_border(batches: list[Batch], radius: float, rule: str) -> tuple[Batch, Repeats]:
    batch = join_columns(batches)
    batch = batch.select(np.argsort(batch.numbers))
    return _merge(batch, label_repeats(batch.points, radius), rule)


def _settle(tile: int, merged: Batch, border: Batch, cuts: Integers) -> tuple[Tile, int]:
    homes = np.searchsorted(cuts, curve_keys(border.points), side="right")
    batch = join_columns([merged, border.select(np.flatnonzero(homes == tile))])
    order, keys = sort_along_curve(batch.points)
    # Points too close for the curve to separate still need a reproducible order.
    if (keys[1:] == keys[:-1]).any():
        ties = [] if batch.groups is None else [batch.groups[order]]
        order = order[np.lexsort((*ties, oblique_heights(batch.points[order]), keys))]
    batch = batch.select(order)
    return Tile(0, batch.points, batch.values, batch.smoothing, batch.groups), len(order)


def _merge(batch: Batch, labels: Integers, rule: str) -> tuple[Batch, Repeats]:
    if batch.groups is None or labels.max(initial=-1) + 1 == len(labels):
        return _merge_places(batch, labels, rule)
    pairs, parted = np.unique((labels << 32) + batch.groups + 1, return_inverse=True)
    merged, repeats = _merge_places(batch, parted, rule)
    return merged, repeats._replace(has_crossings=len(pairs) > labels.max() + 1)


def _merge_places(batch: Batch, labels: Integers, rule: str) -> tuple[Batch, Repeats]:
    places = int(labels.max(initial=-1)) + 1
    if places == len(labels):
        return batch, Repeats(0, None, 0, 0, np.zeros(batch.points.shape[1]), Scatter())
    firsts = np.full(places, len(labels))
    np.minimum.at(firsts, labels, np.arange(len(labels)))
    merged = batch.select(firsts)
    again = int(np.argmax(firsts[labels] != np.arange(len(labels))))
    offsets = batch.points - merged.points[labels]
    moved = labels[offsets.any(axis=1)]
    repeats = Repeats(
        rows=len(labels) - places,
        first=(int(batch.numbers[again]), int(merged.numbers[labels[again]])),
        moved=len(moved),
        crowd=int(np.bincount(moved).max(initial=0)),
        spans=np.abs(offsets).max(axis=0),
        scatter=Scatter(),
    )
    if rule != "mean":
        return merged, repeats

    # These weights give the same fit as the separate rows would.
    weights, smoothing = weigh_by_smoothing(batch.smoothing, labels)

    def mean(differences: Floats) -> Floats:
        return np.column_stack([np.bincount(labels, weights * column) for column in differences.T])

    values = merged.values + mean(batch.values - merged.values[labels])
    merged = merged._replace(
        points=merged.points + mean(offsets), values=values, smoothing=smoothing
    )
    # An exact copy of a row does not count as a second measurement.
    is_other = (batch.values != batch.values[firsts][labels]).any(axis=1) & (batch.smoothing > 0)
    rows = np.isin(labels, labels[is_other]) & (batch.smoothing > 0)
    with np.errstate(over="ignore"):
        squares = (batch.values - values[labels]) ** 2
        weighted = (squares[rows] / batch.smoothing[rows, None]).sum(axis=0)
        scatter = Scatter(int(is_other.sum()), weighted)
        return merged, repeats._replace(scatter=scatter, squares=squares.sum(axis=0))
