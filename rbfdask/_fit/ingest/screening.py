"""Taking the blunders out of the rows, before anything is chosen from them."""

import math
from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._fit import costs
from rbfdask._fit.ingest.shuffle import shuffle
from rbfdask._fit.ingest.statistics import (
    Batch,
    InputStatistics,
    find_frame,
    ranges_of,
    with_batches,
)
from rbfdask._fit.settings import Settings
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.nearest import search_tree
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._selection.blunders import NEIGHBOURS, find_blunders
from rbfdask._selection.tracks import find_bad_tracks, with_exact_ends

# A row's verdict depends on its neighbours' errors, and so on rows a few stencils away.
_STENCILS_AWAY = 3
# Tracks are judged from at most so many rows, which bounds the time and memory of that one task.
_MOST_ROWS = 1 << 19


def without_blunders(
    runtime: Runtime, statistics: InputStatistics, settings: Settings
) -> InputStatistics:
    """Remove the blunders. Each tile judges its own rows, and sees all the rows near borders."""
    emit(Progress(Stage.SCREENING))
    columns = len(statistics.largest_values)
    tiles = costs.tile_count(statistics.kept, columns, settings, runtime.resources)
    frame, _ = find_frame(runtime, statistics, settings)
    on_tracks = _bad_tracks(runtime, statistics, frame, settings)
    copy = replace(statistics, batches=PerTile(statistics.batches))  # sorting empties it
    sorted_rows, cuts = shuffle(runtime, copy, frame, tiles)
    numbers = PerTile(range(len(sorted_rows)))
    borders = runtime.map_tiles(_near_borders, numbers, sorted_rows, cuts)
    border = runtime.submit(join_columns, list(borders))
    options = settings.covariates, settings.robust is None
    verdicts = runtime.map_tiles(_judge, numbers, sorted_rows, border, cuts, on_tracks[0], *options)
    alone = runtime.gather_with_progress(Stage.SCREENING, verdicts)
    found, expected = map(np.concatenate, zip(on_tracks, *alone, strict=True))
    del sorted_rows, borders, border, verdicts
    batches, tallies = runtime.map_tiles_in_parts(
        2, _remove, statistics.batches, statistics.offsets, found
    )
    statistics.batches.clear()
    counts, checksums, ranges, removed = zip(*runtime.gather(tallies), strict=True)
    blunders = join_columns(removed)
    blunders = blunders.select(np.argsort(blunders.numbers))
    observed = blunders.values[:, : expected.shape[1]]
    values = np.hstack([observed, expected[np.argsort(found)]])
    emit(Notice(f"Blunders left out: {len(found):,} of {statistics.kept:,} rows"))
    return replace(
        with_batches(statistics, batches, counts, checksums, ranges),
        outliers=np.column_stack(
            [blunders.numbers, blunders.points, np.exp(values) if settings.log else values]
        ),
    )


def _bad_tracks(
    runtime: Runtime, statistics: InputStatistics, frame: Frame, settings: Settings
) -> tuple[Integers, Floats]:
    """Return the numbers of the rows on bad tracks, and the values expected there.

    A track crosses many tiles, so one task judges them all, from evenly thinned rows.
    """
    # A drill hole may well differ from all the others, so only maps have bad tracks.
    if settings.robust is None or len(statistics.box[0]) != 2:
        columns = len(statistics.largest_values) - settings.covariates
        return np.empty(0, dtype=np.int64), np.empty((0, columns))
    stride, pieces = math.ceil(statistics.kept / _MOST_ROWS), statistics.batches
    # Ranks count the rows that were kept, so that missing rows leave no holes.
    starts = PerTile(np.cumsum([0, *statistics.counts[:-1]]).tolist())
    thinned = runtime.map_tiles(_thinned, pieces, statistics.offsets, starts, frame, stride)
    judged = runtime.submit(_judge_tracks, list(thinned), settings.covariates)
    bad, numbers, expected = runtime.gather([judged])[0]
    if len(bad) and stride > 1:
        around = runtime.map_tiles(_around, pieces, statistics.offsets, starts, frame, stride, bad)
        parts, ranks = zip(*runtime.gather(around), strict=True)
        rows, is_seen = join_columns(parts), np.concatenate(ranks) % stride == 0
        values = rows.values[:, : expected.shape[1]]
        is_bad = np.isin(rows.numbers[is_seen], numbers)
        every = rows.numbers[with_exact_ends(rows.points, values, is_seen, is_bad)]
        return every, np.column_stack([np.interp(every, numbers, own) for own in expected.T])
    return numbers, expected


def _thinned(batch: Batch, offset: int, start: int, frame: Frame, stride: int) -> Batch:
    return _framed(batch, np.arange(-start % stride, len(batch.numbers), stride), offset, frame)


def _around(
    batch: Batch, offset: int, start: int, frame: Frame, stride: int, bad: Integers
) -> tuple[Batch, Integers]:
    """Select the rows within a stride of these thinned rows, and give their ranks."""
    ranks = start + np.arange(len(batch.numbers))
    nearby = np.stack([ranks - 1, ranks, ranks + stride]) // stride
    rows = np.flatnonzero(np.isin(nearby, bad).any(axis=0))
    return _framed(batch, rows, offset, frame), ranks[rows]


def _framed(batch: Batch, rows: Integers, offset: int, frame: Frame) -> Batch:
    batch = batch.select(rows)
    return batch._replace(points=frame(batch.points), numbers=batch.numbers + offset)


def _judge_tracks(parts: list[Batch], covariates: int) -> tuple[Integers, Integers, Floats]:
    """Return the bad rows' places among these rows, their numbers, and the values expected."""
    rows = join_columns(parts)
    values, explained = _explained(rows.values, covariates)
    is_bad, expected = find_bad_tracks(rows.points, values - explained)
    return np.flatnonzero(is_bad), rows.numbers[is_bad], expected + explained[is_bad]


def _near_borders(tile: int, batch: Batch, cuts: Integers) -> Batch:
    """Select the rows that are within a few stencils of another tile.

    A stencil's size is the distance to a row some way along the curve, in the nearer direction.
    """
    order = np.argsort(curve_keys(batch.points))
    points, rows = batch.points[order], np.arange(len(order))
    ends = (np.clip(rows + lag, 0, max(len(rows) - 1, 0)) for lag in (-NEIGHBOURS, NEIGHBOURS))
    before, after = (np.abs(points[end] - points).max(axis=1, keepdims=True) for end in ends)
    margins = _STENCILS_AWAY * np.minimum(before, after)
    is_near = (rows < 4 * NEIGHBOURS) | (rows >= len(rows) - 4 * NEIGHBOURS)
    # Keys grow with every coordinate, so two corners bound those of a box around a point.
    if tile > 0:
        is_near |= curve_keys(points - margins) < cuts[tile - 1]
    if tile < len(cuts):
        is_near |= curve_keys(points + margins) >= cuts[tile]
    return batch.select(order[is_near])


def _judge(
    tile: int,
    batch: Batch,
    border: Batch,
    cuts: Integers,
    on_tracks: Integers,
    covariates: int,
    only_spikes: bool,
) -> tuple[Integers, Floats]:
    """Return the numbers of the tile's blunders, and the values expected there."""
    is_foreign = np.searchsorted(cuts, curve_keys(border.points), side="right") != tile
    rows = join_columns([batch, border.select(np.flatnonzero(is_foreign))])
    order = np.lexsort((rows.values[:, 0], curve_keys(rows.points)))
    is_bad = np.isin(rows.numbers, on_tracks)
    removed, order = rows.points[is_bad], order[~is_bad[order]]
    rows = rows.select(order)
    # The rows beside a bad track have lost witnesses, so only spikes are taken from them.
    is_spared = np.full(len(order), only_spikes)
    if len(removed) and len(order) >= NEIGHBOURS:
        is_spared[search_tree(rows.points).query(removed, NEIGHBOURS)[1]] = True
    values, explained = _explained(rows.values, covariates)
    found, expected = find_blunders(rows.points, values - explained, is_spared)
    expected += explained[found]
    is_own = order[found] < len(batch.numbers)
    return rows.numbers[found[is_own]], expected[is_own]


def _explained(table: Floats, covariates: int) -> tuple[Floats, Floats]:
    """Return the values, and the part of them that the covariates explain from row to row."""
    if not covariates:
        return table, np.broadcast_to(0.0, table.shape)
    steps = np.diff(table, axis=0)  # a station on a peak is cold for a reason
    slopes = np.linalg.lstsq(steps[:, -covariates:], steps[:, :-covariates])[0]
    return table[:, :-covariates], table[:, -covariates:] @ slopes


def _remove(
    batch: Batch, offset: int, blunders: Integers
) -> tuple[Batch, tuple[int, int, Floats, Batch]]:
    is_blunder = np.isin(batch.numbers + offset, blunders)
    kept, removed = (batch.select(np.flatnonzero(rows)) for rows in (~is_blunder, is_blunder))
    removed = removed._replace(numbers=removed.numbers + offset)
    return kept, (len(kept.numbers), kept.checksum(), ranges_of(kept.values), removed)
