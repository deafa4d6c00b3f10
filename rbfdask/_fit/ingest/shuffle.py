"""Moving rows into the frame, and to the tiles that own their parts of the curve."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from rbfdask._base.arrays import Integers, join_columns
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, checked_batch
from rbfdask._geometry.curve import curve_keys, even_cuts
from rbfdask._geometry.frame import Frame
from rbfdask._runtime.runtime import Inbox, PerTile, Routes, Runtime

# A task splits its rows among at most this many receivers. More tiles take further rounds, so that
# the number of tasks does not grow as the square of the number of tiles.
FAN_OUT = 16
_LEAST_SAMPLE, _SAMPLE_PER_TILE = 1 << 16, 1 << 10


def shuffle(
    runtime: Runtime, statistics: InputStatistics, frame: Frame, tiles: int
) -> tuple[PerTile, Integers]:
    """Sort the rows into batches of about equal size. Return them and the keys that cut them."""
    share = min(max(_LEAST_SAMPLE, _SAMPLE_PER_TILE * tiles) / statistics.kept, 1.0)
    batches, samples = runtime.map_tiles_in_parts(
        2,
        _move_into_frame,
        statistics.batches,
        statistics.offsets,
        statistics.checksums,
        frame,
        share,
    )
    statistics.batches.clear()
    cuts = even_cuts(np.concatenate(runtime.gather(samples)), tiles)
    return deal(runtime, batches, len(cuts) + 1, partial(tiles_on_curve, cuts=cuts)), cuts


def deal(
    runtime: Runtime, batches: PerTile, count: int, tiles_of: Callable[[Batch], Integers]
) -> PerTile:
    """Send each row to one of ``count`` tiles, keeping the rows' order. Empty ``batches``."""
    # In each round, the tasks that hold the rows for a run of tiles split the run into shorter
    # runs, and send each row to a tile of its shorter run.
    groups = [(list(range(len(batches))), range(count))]
    held: PerTile | Inbox = PerTile([batch] for batch in batches)
    holders = len(batches)
    batches.clear()
    while isinstance(held, PerTile) or any(len(tiles) > 1 for _, tiles in groups):
        orders, later = PerTile([None] * holders), []
        senders: list[list[int]] = [[] for _ in range(count)]
        for members, tiles in groups:
            edges = _runs_within(tiles)
            steps = np.arange(len(members))[:, None] * np.diff(edges) // len(members)
            for member, receivers in zip(members, (edges[:-1] + steps).tolist(), strict=True):
                orders[member] = edges[1:-1], tuple(receivers)
                for receiver in receivers:
                    senders[receiver].append(member)
            runs = [range(start, stop) for start, stop in pairwise(edges.tolist())]
            later += [([tile for tile in run if senders[tile]], run) for run in runs]
        dealt = runtime.map_tiles(_deal, orders, held, tiles_of)
        groups, held, holders = later, Inbox(dealt, Routes(senders, are_bulky=True)), count
    return runtime.map_tiles(join_columns, held)


def _runs_within(tiles: range) -> Integers:
    rounds = max(math.ceil(math.log(len(tiles), FAN_OUT)), 1)
    ways = min(math.ceil(len(tiles) ** (1 / rounds)), len(tiles))
    return tiles.start + np.arange(ways + 1) * len(tiles) // ways


def _move_into_frame(
    batch: Batch, offset: int, checksum: int, frame: Frame, share: float
) -> tuple[Batch, Integers]:
    points = frame(checked_batch(batch, checksum).points)
    rows = np.random.default_rng(offset).integers(len(points), size=math.ceil(share * len(points)))
    sample = curve_keys(points if share == 1 else points[rows])
    return batch._replace(points=points, numbers=batch.numbers + offset), sample


def tiles_on_curve(batch: Batch, cuts: Integers) -> Integers:
    return np.searchsorted(cuts, curve_keys(batch.points), side="right")


def _deal(
    order: tuple[Integers, tuple[int, ...]] | None,
    parts: list[Batch],
    tiles_of: Callable[[Batch], Integers],
) -> dict[int, Batch]:
    if order is None:
        return {}
    batch, (edges, receivers) = parts[0] if len(parts) == 1 else join_columns(parts), order
    if len(receivers) == 1:
        return {receivers[0]: batch}
    ways = np.searchsorted(edges, tiles_of(batch), side="right")
    return {tile: batch.select(np.flatnonzero(ways == way)) for way, tile in enumerate(receivers)}
