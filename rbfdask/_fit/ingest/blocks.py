"""Reducing the rows in each block of a lattice to their mean or median."""

from dataclasses import replace
from functools import partial

import numpy as np

from rbfdask._base.arrays import Floats, Integers, run_edges
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, Stage, emit
from rbfdask._fit.ingest.shuffle import deal
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, checked_batch
from rbfdask._fit.settings import Settings
from rbfdask._geometry.repeats import weigh_by_smoothing
from rbfdask._geometry.sphere import wrapped
from rbfdask._runtime.runtime import PerTile, Runtime

_ROWS_PER_GROUP = 1 << 19
# A point on a block's edge belongs to the upper block, even if the division rounds down.
_EDGE_SLACK = 1e-9


def in_blocks(runtime: Runtime, statistics: InputStatistics, settings: Settings) -> InputStatistics:
    """Replace the rows by one row for each block.

    Blocks are assigned to groups by a hash, so that a task needs only its own group's rows.
    """
    assert settings.block_size
    if np.abs(statistics.box).max() / settings.block_size > 2**50:
        raise InputError(f"A block size of {settings.block_size:g} is lost in rounding. Raise it.")
    groups = -(-statistics.kept // _ROWS_PER_GROUP)
    given = statistics.batches, statistics.offsets, statistics.checksums, settings
    numbered = runtime.map_tiles(_numbered, *given)
    statistics.batches.clear()
    del given
    dealt = deal(runtime, numbered, groups, partial(_groups_of, settings=settings, groups=groups))
    reduced, counts = runtime.map_tiles_in_parts(2, _reduce, dealt, settings)
    del dealt
    tallies = runtime.gather_with_progress(Stage.REDUCING_BLOCKS, counts)
    used = [group for group, (count, _) in enumerate(tallies) if count]
    blocks = sum(count for count, _ in tallies)
    emit(
        Notice(f"The block {settings.block_method} leaves {blocks:,} of {statistics.kept:,} points")
    )
    return replace(
        statistics,
        batches=PerTile(reduced[group] for group in used),
        offsets=PerTile([0] * len(used)),
        counts=PerTile(tallies[group][0] for group in used),
        checksums=PerTile(tallies[group][1] for group in used),
        blocked=statistics.kept - blocks,
    )


def _cells(batch: Batch, settings: Settings) -> Integers:
    """Rows with different offsets never share a block."""
    assert settings.block_size
    cells = np.floor(batch.points / settings.block_size + _EDGE_SLACK).astype(np.int64)
    return cells if batch.groups is None else np.column_stack([cells, batch.groups])


def _numbered(batch: Batch, offset: int, checksum: int, settings: Settings) -> Batch:
    batch = checked_batch(batch, checksum)._replace(numbers=batch.numbers + offset)
    # Longitudes can be averaged only if they are wrapped into the same range.
    if settings.geographic:
        longitudes = wrapped(batch.points[:, 0], 0.0)
        batch = batch._replace(points=np.column_stack([longitudes, batch.points[:, 1]]))
    return batch


def _groups_of(batch: Batch, settings: Settings, groups: int) -> Integers:
    hashes = np.zeros(len(batch.numbers), dtype=np.uint64)
    for cells in _cells(batch, settings).T:
        hashes = (hashes + cells.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return ((hashes >> np.uint64(32)) % np.uint64(groups)).astype(np.int64)


def _reduce(batch: Batch, settings: Settings) -> tuple[Batch, tuple[int, int]]:
    if not len(batch.numbers):
        return batch, (0, 0)
    cells = _cells(batch, settings)
    # The sort is stable, so a block's rows keep the input's order.
    order = np.lexsort(cells.T)
    batch, cells = batch.select(order), cells[order]
    labels = np.concatenate([[0], np.cumsum((cells[1:] != cells[:-1]).any(axis=1))])
    starts = run_edges(labels)[:-1]
    weights, smoothing = weigh_by_smoothing(batch.smoothing, labels)
    typical = _means if settings.block_method == "mean" else _medians

    def reduced(table: Floats) -> Floats:
        return np.column_stack([typical(column, weights, labels, starts) for column in table.T])

    blocks = batch.select(starts)._replace(
        points=reduced(batch.points), values=reduced(batch.values), smoothing=smoothing
    )
    blocks = blocks.select(np.argsort(blocks.numbers))
    return blocks, (len(starts), blocks.checksum())


def _means(column: Floats, weights: Floats, labels: Integers, starts: Integers) -> Floats:
    return column[starts] + np.bincount(labels, weights * (column - column[starts][labels]))


def _medians(column: Floats, weights: Floats, labels: Integers, starts: Integers) -> Floats:
    """Return weighted medians. Where the weight splits evenly between two entries, average them."""
    order = np.lexsort((column, labels))
    totals = np.cumsum(weights[order])
    shares = totals - np.concatenate([[0.0], totals])[starts][labels]
    below = (np.bincount(labels, shares < 0.5 + slack).astype(np.int64) for slack in (-1e-9, 1e-9))
    lower, upper = (column[order[starts + count]] for count in below)
    return lower + (upper - lower) / 2
