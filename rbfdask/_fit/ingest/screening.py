"""Taking the blunders out of the rows, before anything is chosen from them."""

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
    joined_ranges,
    ranges_of,
)
from rbfdask._fit.settings import Settings
from rbfdask._geometry.curve import curve_keys
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._selection.blunders import NEIGHBOURS, find_blunders

# A row's verdict depends on its neighbours' errors, and so on rows a few stencils away.
_STENCILS_AWAY = 3


def without_blunders(
    runtime: Runtime, statistics: InputStatistics, settings: Settings
) -> InputStatistics:
    """Remove the blunders. Each tile judges its own rows, and sees all the rows near borders."""
    emit(Progress(Stage.SCREENING))
    columns = len(statistics.largest_values)
    tiles = costs.tile_count(statistics.kept, columns, settings, runtime.resources)
    frame, _ = find_frame(runtime, statistics, settings)
    copy = replace(statistics, batches=PerTile(statistics.batches))  # sorting empties it
    sorted_rows, cuts = shuffle(runtime, copy, frame, tiles)
    numbers = PerTile(range(len(sorted_rows)))
    borders = runtime.map_tiles(_near_borders, numbers, sorted_rows, cuts)
    border = runtime.submit(join_columns, list(borders))
    verdicts = runtime.map_tiles(
        _judge, numbers, sorted_rows, border, cuts, settings.covariates, settings.robust is None
    )
    found, expected = map(
        np.concatenate, zip(*runtime.gather_with_progress(Stage.SCREENING, verdicts), strict=True)
    )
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
    used = [piece for piece, count in enumerate(counts) if count]
    return replace(
        statistics,
        batches=PerTile(batches[piece] for piece in used),
        offsets=PerTile(statistics.offsets[piece] for piece in used),
        counts=PerTile(counts[piece] for piece in used),
        checksums=PerTile(checksums[piece] for piece in used),
        value_ranges=joined_ranges(ranges),
        outliers=np.column_stack(
            [blunders.numbers, blunders.points, np.exp(values) if settings.log else values]
        ),
    )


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
    tile: int, batch: Batch, border: Batch, cuts: Integers, covariates: int, only_spikes: bool
) -> tuple[Integers, Floats]:
    """Return the numbers of the tile's blunders, and the values expected there."""
    is_foreign = np.searchsorted(cuts, curve_keys(border.points), side="right") != tile
    rows = join_columns([batch, border.select(np.flatnonzero(is_foreign))])
    order = np.lexsort((rows.values[:, 0], curve_keys(rows.points)))
    rows = rows.select(order)
    values, explained = rows.values[:, : rows.values.shape[1] - covariates], 0.0
    if covariates:  # a station on a peak is cold for a reason
        steps = np.diff(rows.values, axis=0)
        slopes = np.linalg.lstsq(steps[:, -covariates:], steps[:, :-covariates])[0]
        explained = rows.values[:, -covariates:] @ slopes
    found, expected = find_blunders(rows.points, values - explained, only_spikes)
    expected += np.broadcast_to(explained, values.shape)[found]
    is_own = order[found] < len(batch.numbers)
    return rows.numbers[found[is_own]], expected[is_own]


def _remove(
    batch: Batch, offset: int, blunders: Integers
) -> tuple[Batch, tuple[int, int, Floats, Batch]]:
    is_blunder = np.isin(batch.numbers + offset, blunders)
    kept, removed = (batch.select(np.flatnonzero(rows)) for rows in (~is_blunder, is_blunder))
    removed = removed._replace(numbers=removed.numbers + offset)
    return kept, (len(kept.numbers), kept.checksum(), ranges_of(kept.values), removed)
