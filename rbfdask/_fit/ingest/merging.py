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
from rbfdask.kernels import Kernel

# Two points are told apart if the kernel between them differs from that at zero by this share
# of its range, some fifty roundings.
_SEPARABLE = 1e-14
# Distinct points in one place are no repeated measurement if they are more than this many, or
# this share of all the rows, or span this share of an axis.
_CROWD, _CROWD_SHARE, _AXIS_SHARE = 100, 0.5, 1e-4
# Repeats are questioned from this share of the rows, if they differ by this share of the range.
_MANY_REPEATS, _WIDE_SHARE = 0.2, 0.04


class Repeats(NamedTuple):
    """The rows that some merging removed."""

    rows: int
    # The number of the first such row, and of the row that it repeats.
    first: tuple[int, int] | None
    # Those that were not exactly at their place: how many, the most at one, how far on each axis.
    moved: int
    crowd: int
    spans: Floats
    scatter: Scatter
    # For each column, the sum of the squared differences from the places' means.
    squares: Floats | float = 0.0


def merge_radius(kernel: Kernel, extent: float, unit: float) -> float:
    """The distance in the frame below which double precision cannot separate two points."""
    if isinstance(kernel._scale, float):
        extent = min(extent, kernel._scale / unit)
    return extent * _SEPARABLE ** (1 / min(kernel._cusp, 2))


def merge_repeats(
    runtime: Runtime, batches: PerTile, cuts: Integers, radius: float, rule: str
) -> tuple[Tiling, list[Repeats]]:
    """Tiles with one row for each place. They do not yet know where they start."""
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
) -> str | None:
    """Warn if merging took away the survey's own detail, and not just repeated measurements."""
    moved = sum(each.moved for each in repeats)
    if not moved:
        return None
    rows = int(tiling.edges[-1]) + sum(each.rows for each in repeats)
    spans = np.max([each.spans for each in repeats], axis=0)
    # An offset at the level of rounding is no detail, even along an axis without extent.
    spans_an_axis = ((spans > _AXIS_SHARE * extents) & (spans > 16 * EPSILON)).any()
    is_crowded = max(each.crowd for each in repeats) > min(_CROWD, _CROWD_SHARE * rows)
    if not (spans_an_axis or is_crowded or typical_spacing(tiling) <= 10 * radius):
        return None
    return (
        f"{moved:,} distinct points were merged with their neighbours, as double precision "
        "cannot separate them at the extent of the whole data. Look for a stray point far from "
        "the rest or, if the axes are in different units, set the anisotropy."
    )


def disagreement_warning(repeats: list[Repeats], count: int, ranges: Floats) -> str | None:
    """Many repeats that differ by much of the values' range are of different things."""
    if (rows := sum(each.rows for each in repeats)) < max(_MANY_REPEATS * (count + rows), 3):
        return None
    columns, widths = ranges.shape[1], ranges[1] - ranges[0]
    squares = sum(np.resize(each.squares, columns) for each in repeats)
    share = float(np.max(np.sqrt(squares / rows) / np.where(widths > 0, widths, np.inf)))
    if share < _WIDE_SHARE:
        return None
    return (
        f"{rows:,} rows repeat another's place and are averaged, but they differ widely: by "
        f"{share:.0%} of the values' range, rms."
    )


def _merge_tile(
    tile: int, batch: Batch, cuts: Integers, radius: float, rule: str
) -> tuple[Batch, Batch, Repeats]:
    labels = label_repeats(batch.points, radius)
    # Keys grow with every coordinate, so two corners bound those of a box around a point.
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
    if (keys[1:] == keys[:-1]).any():  # finer than the curve: their order must not be chance
        order = order[np.lexsort((oblique_heights(batch.points[order]), keys))]
    return Tile(0, *(np.take(column, order, axis=0) for column in batch[:3])), len(order)


def _merge(batch: Batch, labels: Integers, rule: str) -> tuple[Batch, Repeats]:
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

    # These weights give the very fit that the separate rows would.
    weights, smoothing = weigh_by_smoothing(batch.smoothing, labels)

    def mean(differences: Floats) -> Floats:
        return np.column_stack([np.bincount(labels, weights * column) for column in differences.T])

    values = merged.values + mean(batch.values - merged.values[labels])
    merged = merged._replace(
        points=merged.points + mean(offsets), values=values, smoothing=smoothing
    )
    # A row that was merely copied is no second measurement.
    is_other = (batch.values != batch.values[firsts][labels]).any(axis=1) & (batch.smoothing > 0)
    rows = np.isin(labels, labels[is_other]) & (batch.smoothing > 0)
    with np.errstate(over="ignore"):
        squares = (batch.values - values[labels]) ** 2
        weighted = (squares[rows] / batch.smoothing[rows, None]).sum(axis=0)
        scatter = Scatter(int(is_other.sum()), weighted)
        return merged, repeats._replace(scatter=scatter, squares=squares.sum(axis=0))
