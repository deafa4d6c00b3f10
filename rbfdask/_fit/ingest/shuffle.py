"""Moving rows into the frame, and to the tiles that own their parts of the curve."""

import math

import numpy as np

from rbfdask._base.arrays import Integers, join_columns
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, checked_batch
from rbfdask._geometry.curve import curve_keys
from rbfdask._geometry.frame import Frame
from rbfdask._runtime.runtime import Handle, PerTile, Runtime, place_of

# A task parts its rows in at most this many ways. More tiles take further rounds, so that tasks
# do not grow as the square of the tiles.
FAN_OUT = 16
_LEAST_SAMPLE, _SAMPLE_PER_TILE = 1 << 16, 1 << 10


def shuffle(
    runtime: Runtime, statistics: InputStatistics, frame: Frame, tiles: int
) -> tuple[PerTile, Integers]:
    """Batches of about equal size, and the first key of each but the first."""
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
    sample = np.sort(np.concatenate(runtime.gather(samples)))
    cuts = np.unique(sample[np.arange(1, tiles) * len(sample) // tiles])
    cuts = cuts[cuts > sample[0]]
    placed = [(batch, place_of(piece, len(batches))) for piece, batch in enumerate(batches)]
    del batches
    return PerTile(_route(runtime, placed, cuts, range(len(cuts) + 1))), cuts


def _route(
    runtime: Runtime, batches: list[tuple[Handle, float]], cuts: Integers, tiles: range
) -> list[Handle]:
    """Deal batches that belong to these ``tiles`` out to them. The rows keep their order."""
    count = len(cuts) + 1
    if len(tiles) == 1:
        parts = [batch for batch, _ in batches]
        return [runtime.submit(join_columns, parts, place=place_of(tiles[0], count))]
    rounds = math.ceil(math.log(len(tiles), FAN_OUT))
    ways = min(math.ceil(len(tiles) ** (1 / rounds)), len(tiles))
    edges = tiles.start + np.arange(ways + 1) * len(tiles) // ways
    dealt = [
        runtime.submit_parts(ways, _deal, batch, cuts[edges[1:-1] - 1], place=place)
        for batch, place in batches
    ]
    batches.clear()
    routed = []
    for way in range(ways):
        own, parts = range(edges[way], edges[way + 1]), [each.pop(0) for each in dealt]
        groups = np.array_split(np.arange(len(parts)), min(len(own), len(parts)))
        places = [place_of(tile, count) for tile in own]
        joined = [
            (runtime.submit(join_columns, [parts[i] for i in group], place=place), place)
            for group, place in zip(groups, places, strict=False)
        ]
        routed += [joined[0][0]] if len(own) == 1 else _route(runtime, joined, cuts, own)
    return routed


def _move_into_frame(
    batch: Batch, offset: int, checksum: int, frame: Frame, share: float
) -> tuple[Batch, Integers]:
    points = frame(checked_batch(batch, checksum).points)
    rows = np.random.default_rng(offset).integers(len(points), size=math.ceil(share * len(points)))
    sample = curve_keys(points if share == 1 else points[rows])
    return batch._replace(points=points, numbers=batch.numbers + offset), sample


def _deal(batch: Batch, cuts: Integers) -> tuple[Batch, ...]:
    ways = np.searchsorted(cuts, curve_keys(batch.points), side="right")
    return tuple(batch.select(np.flatnonzero(ways == way)) for way in range(len(cuts) + 1))
