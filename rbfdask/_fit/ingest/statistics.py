"""The first passes over the rows: dropping what is missing, counting, bounding and digesting."""

import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, take_rows
from rbfdask._base.errors import InputError
from rbfdask._base.events import Stage
from rbfdask._base.groups import (
    MOST_GROUPS,
    NO_GROUP,
    Grouping,
    Label,
    coded,
    numbers_among,
    united,
)
from rbfdask._base.remarks import Remarks, pass_on, with_remarks
from rbfdask._diagnostics.markers import MarkerCounts, Markers, without_markers
from rbfdask._diagnostics.shared_rows import SharedRows
from rbfdask._fit.ingest.rows import Rows
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.settings import Settings
from rbfdask._geometry import sphere
from rbfdask._geometry.frame import Frame, bounding_box, enclosing_box
from rbfdask._geometry.lift import Lift
from rbfdask._geometry.sites import Site, find_sites
from rbfdask._io.arrays import finite_rows
from rbfdask._runtime.runtime import PerTile, Runtime, place_of


class Batch(NamedTuple):
    """Finite rows. ``numbers`` ascend, and say where the rows were in the user's input."""

    points: Floats
    values: Floats
    smoothing: Floats
    numbers: Integers
    # Each row's place among the labels of the groups.
    groups: Integers | None = None

    def select(self, rows: Integers) -> "Batch":
        return Batch._make(take_rows(column, rows) for column in self)

    @classmethod
    def exact(cls, points: Floats, values: Floats) -> "Batch":
        """Rows of one value each, and no smoothing."""
        count = len(points)
        return cls(np.array(points), np.array(values)[:, None], np.zeros(count), np.arange(count))

    def checksum(self) -> int:
        checksum = 0
        for column in self[: 4 + (self.groups is not None)]:
            checksum = zlib.crc32(np.ascontiguousarray(column).data, checksum)
        return checksum


class _Tally(NamedTuple):
    given: int
    kept: int
    precision: float
    box: tuple[Floats, Floats] | None
    value_ranges: Floats
    largest_smoothing: float
    checksum: int
    markers: MarkerCounts
    shared: SharedRows
    # The least and the greatest, in the turns that begin at -180 and at 0.
    longitudes: Floats | None
    remarks: Remarks
    # The labels that the batch's own numbers of groups stand for.
    labels: list[Label]


@dataclass(frozen=True, eq=False, kw_only=True)
class InputStatistics:
    """The rows as the workers hold them, with their counts and their ranges.

    ``batches`` holds a handle for each piece with any finite row. Sorting empties it.
    """

    batches: PerTile
    # For each batch, the rows before it in the input, and the finite rows in it.
    offsets: PerTile
    counts: PerTile
    # A lost batch is read again, and must then be the same.
    checksums: PerTile
    given: int
    box: tuple[Floats, Floats]
    precision: float
    # The least and the greatest of each column, as fitted: (2, columns), with any covariates last.
    value_ranges: Floats
    largest_smoothing: float
    markers: MarkerCounts
    covariate_names: tuple[str, ...]
    # When the reading began, by ``time.perf_counter``.
    started: float
    # The rows that reducing blocks has removed.
    blocked: int = 0
    # For each blunder removed: its row's number, its place, its values, and those expected there.
    outliers: Floats | None = None
    # With faults or breaklines: their lift, and the points' spacing where there are any.
    lift: Lift | None = None
    spacing: float = 1.0
    # The largest first. Stray rows are in none.
    sites: Sequence[Site] = ()
    # Those of the groups that have offsets. There are none, or at least two.
    labels: Sequence[Label] = ()

    @property
    def largest_values(self) -> Floats:
        return np.where(np.isfinite(self.value_ranges), np.abs(self.value_ranges), 0.0).max(axis=0)

    @property
    def kept(self) -> int:
        return sum(self.counts)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return tuple(zip(self.box[0].tolist(), self.box[1].tolist(), strict=True))


def read_statistics(
    runtime: Runtime,
    source: Source,
    keep: bool = True,
    settings: Settings | None = None,
    missing: Markers | None = None,
) -> InputStatistics:
    """Read all the rows. Without ``keep``, they are only counted.

    ``missing`` has the markers that an earlier reading found, whose remarks are not repeated.
    """
    log, geographic = (settings.log, settings.geographic) if settings else (False, False)
    started = time.perf_counter()
    batches, handles = runtime.map_tiles_in_parts(
        2, _clean, keep, source.columns, log, geographic, missing or {}, *source.load(runtime)
    )
    tallies: list[_Tally] = runtime.gather_with_progress(Stage.READING, handles)
    if not source.accepts_lost_rows:
        SharedRows(*map(sum, zip(*(tally.shared for tally in tallies), strict=True))).check()
    pass_on(tally.remarks for tally in tallies if not missing)
    offsets = np.cumsum([0] + [tally.given for tally in tallies]).tolist()
    used = [piece for piece, tally in enumerate(tallies) if tally.kept]
    boxes = [tally.box for tally in tallies if tally.box]
    box = enclosing_box(boxes or [(np.zeros(source.dimension),) * 2])
    if geographic and used:
        sphere.check_degrees(np.abs(box).max(axis=0), "The points")
        turns = np.array([tallies[piece].longitudes for piece in used])
        box[0][0], box[1][0] = _narrowest(box[0][0], box[1][0], turns)
    statistics = InputStatistics(
        batches=PerTile(batches[piece] for piece in used if keep),
        offsets=PerTile(offsets[piece] for piece in used),
        counts=PerTile(tallies[piece].kept for piece in used),
        checksums=PerTile(tallies[piece].checksum for piece in used),
        given=offsets[-1],
        box=box,
        precision=max(tally.precision for tally in tallies),
        value_ranges=joined_ranges([tally.value_ranges for tally in tallies]),
        largest_smoothing=max(tally.largest_smoothing for tally in tallies),
        markers=MarkerCounts.joined([tally.markers for tally in tallies]),
        covariate_names=source.covariate_names,
        started=started,
    )
    if not source.grouping:
        return statistics
    return _with_labels(runtime, statistics, [tallies[i].labels for i in used], source.grouping)


def _with_labels(
    runtime: Runtime, statistics: InputStatistics, pieces: list[list[Label]], grouping: Grouping
) -> InputStatistics:
    """Number the groups alike in all the batches."""
    labels = united(pieces, grouping.is_text)
    if len(labels) > MOST_GROUPS and not grouping.is_optional:
        raise InputError(
            f"``groups`` has over {MOST_GROUPS:,} labels, which is the limit. Check that it names "
            "lines or stations, and not rows, or join its groups into larger ones."
        )
    # A column that all but numbers the rows names no lines.
    most = min(MOST_GROUPS, statistics.kept // 3) if grouping.is_optional else MOST_GROUPS
    if not 1 < len(labels) <= most:
        return without_groups(runtime, statistics)
    numbers = PerTile(numbers_among(labels, own) for own in pieces)
    return replace(changed_rows(runtime, statistics, _renumbered, numbers), labels=labels)


def without_groups(runtime: Runtime, statistics: InputStatistics) -> InputStatistics:
    return replace(changed_rows(runtime, statistics, _renumbered, None), labels=())


def _renumbered(batch: Batch, numbers: Integers | None) -> Batch:
    return batch._replace(groups=take_rows(numbers, batch.groups))


def changed_rows(
    runtime: Runtime, statistics: InputStatistics, change: Callable[..., Batch], *args: Any
) -> InputStatistics:
    """Replace each batch by ``change(batch, *args)``, and empty the old ones."""
    if not statistics.batches:
        return statistics
    batches, tallies = runtime.map_tiles_in_parts(2, _changed, statistics.batches, change, *args)
    statistics.batches.clear()
    return with_batches(statistics, batches, *zip(*runtime.gather(tallies), strict=True))


def with_batches(
    statistics: InputStatistics,
    batches: Sequence[Any],
    counts: Sequence[int],
    checksums: Sequence[int],
    ranges: Sequence[Floats],
) -> InputStatistics:
    """Put these batches in place of the old ones, leaving out any that have no rows."""
    used = [piece for piece, count in enumerate(counts) if count]
    return replace(
        statistics,
        batches=PerTile(batches[piece] for piece in used),
        offsets=PerTile(statistics.offsets[piece] for piece in used),
        counts=PerTile(counts[piece] for piece in used),
        checksums=PerTile(checksums[piece] for piece in used),
        value_ranges=joined_ranges(ranges),
    )


def _changed(
    batch: Batch, change: Callable[..., Batch], *args: Any
) -> tuple[Batch, tuple[int, int, Floats]]:
    batch = change(batch, *args)
    return batch, (len(batch.numbers), batch.checksum(), ranges_of(batch.values))


def with_sites(
    runtime: Runtime, statistics: InputStatistics, settings: Settings
) -> InputStatistics:
    """Find the sites or, if the rows were only counted, take them all as one.

    They are apart in space. Surveys of one place at two times are one site.
    """
    (low, high), batches, space = statistics.box, statistics.batches, -settings.unlike or None
    whole = Site(low[:space], high[:space], statistics.kept)
    west = low[0] if settings.geographic else None

    def each(function: Callable[..., Any], *args: Any) -> list[Any]:
        return runtime.gather(runtime.map_tiles(_of_places, batches, west, space, function, *args))

    axes = len(whole.low)
    sites = [
        Site(np.append(own.low, low[axes:]), np.append(own.high, high[axes:]), own.rows)
        for own in (find_sites(each, whole) if batches else [whole])
    ]
    return replace(statistics, sites=sites)


def _of_places(
    batch: Batch, west: float | None, space: int | None, function: Callable[..., Any], *args: Any
) -> Any:
    return function(in_one_turn(batch.points[:, :space], west), *args)


def in_one_turn(points: Floats, west: float | None) -> Floats:
    """Put longitudes in the turn that begins at ``west``. None leaves planar points as they are."""
    if west is None or ((points[:, 0] >= west) & (points[:, 0] < west + 360)).all():
        return points
    return np.column_stack(
        [np.maximum(sphere.wrapped(points[:, 0], west - 1e-9), west), points[:, 1:]]
    )


def with_rows(runtime: Runtime, statistics: InputStatistics, rows: Batch) -> InputStatistics:
    """A copy with further rows, which are numbered after the input's."""
    count, joined = len(rows.points), replace(statistics, batches=PerTile(statistics.batches))
    if not count:
        return joined
    if statistics.labels:
        rows = rows._replace(groups=np.full(count, NO_GROUP, dtype=np.int32))
    joined.batches.append(runtime.put(rows, place_of(len(joined.batches), len(joined.batches) + 1)))
    return replace(
        joined,
        offsets=PerTile([*statistics.offsets, statistics.given]),
        counts=PerTile([*statistics.counts, count]),
        checksums=PerTile([*statistics.checksums, rows.checksum()]),
        given=statistics.given + count,
        box=enclosing_box([statistics.box, bounding_box(rows.points)]),
        value_ranges=joined_ranges([statistics.value_ranges, ranges_of(rows.values)]),
    )


def ranges_of(values: Floats) -> Floats:
    return np.array([[x.min(initial=np.inf), x.max(initial=-np.inf)] for x in values.T]).T


def joined_ranges(ranges: Sequence[Floats]) -> Floats:
    return np.array([np.min(ranges, axis=0)[0], np.max(ranges, axis=0)[1]])


def digest_rows(runtime: Runtime, statistics: InputStatistics) -> str:
    """Hash the rows in a way that does not depend on how they are cut into pieces."""
    shares = runtime.gather(runtime.map_tiles(digest_of, statistics.batches, statistics.offsets))
    return f"{statistics.given}-{sum(shares) % 2**64:016x}"


def checked_batch(batch: Batch, checksum: int) -> Batch:
    if batch.checksum() != checksum:
        raise InputError(
            "Rows that were lost with a worker came out differently when read again. Keep the "
            "input unchanged during a fit or, if it is random, store it first."
        )
    return batch


def find_frame(
    runtime: Runtime, statistics: InputStatistics, settings: Settings
) -> tuple[Frame, Floats]:
    """The frame, and the points' extent in it along each axis."""
    origin, matrix = statistics.box[0], settings.anisotropy
    chart = settings.chart(statistics.lift)
    if settings.tangent:
        origin = chart.unlifted(origin[None])[0]
    elif settings.geographic:
        total = np.sum(runtime.gather(runtime.map_tiles(_sum_in_space, statistics.batches)), axis=0)
        centre = sphere.degrees_of(total[None])
        origin = np.append(sphere.embed(centre)[0], origin[2:])
        matrix = matrix @ sphere.turning((centre[0, 0], centre[0, 1]), len(matrix))
    if statistics.lift:
        origin = np.append(origin, 0.0)
    turning = replace(chart, origin=origin, matrix=matrix)
    low, high = enclosing_box(
        runtime.gather(runtime.map_tiles(_framed_box, statistics.batches, turning))
    )
    frame = replace(turning, corner=low, unit=Frame.around(origin, matrix, low, high).unit)
    return frame, (high - low) / frame.unit


def _clean(
    keep: bool,
    columns: int,
    log: bool,
    geographic: bool,
    missing: Markers,
    read: Callable[..., Rows],
    *args: Any,
) -> tuple[Batch | None, _Tally]:
    rows, remarks = with_remarks(read, *args)
    given, rows = len(rows.points), rows._replace(values=without_markers(rows.values, missing))
    batch, finite = Batch(*rows[:3], np.arange(given)), finite_rows(*rows[:3])
    shared = SharedRows(whole=given)
    if not finite.all():
        shared = SharedRows.of(rows.points, rows.values[:, :columns])
        batch = batch.select(np.flatnonzero(finite))
    kept, markers, longitudes = len(batch.numbers), MarkerCounts.of(batch.values), None
    labels: list[Label] = []
    if rows.groups is not None:
        labels, groups = coded(rows.groups[batch.numbers])
        batch = batch._replace(groups=groups)
    if log:
        values, covariates = np.hsplit(batch.values, [columns])
        batch = batch._replace(values=np.hstack([_logarithms(values), covariates]))
    if geographic and kept:
        turns = np.array([sphere.wrapped(batch.points[:, 0], west) for west in (-180.0, 0.0)])
        longitudes = np.array([turns.min(axis=1), turns.max(axis=1)])
    box = bounding_box(batch.points) if kept else None
    summary = ranges_of(batch.values), batch.smoothing.max(initial=0.0), batch.checksum()
    labels = labels[: MOST_GROUPS + 1]
    counted = given, kept, rows.precision, box
    tally = _Tally(*counted, *summary, markers, shared, longitudes, remarks, labels)
    return batch if keep else None, tally


def _logarithms(values: Floats) -> Floats:
    if (least := values.min(initial=1.0)) <= 0:
        raise InputError(
            f"The logarithm needs values above zero, and one is {least:g}. If that marks missing "
            "data, read it with ``nodata=``. To keep a surface from being negative, use "
            "``limits=(0, None)``."
        )
    return np.log(values)


def _narrowest(west: float, east: float, turns: Floats) -> tuple[float, float]:
    """The longitudes' bounds as given, unless the points lie across that convention's seam."""
    others = zip(turns[:, 0].min(axis=0), turns[:, 1].max(axis=0), strict=True)
    low, high = min(others, key=lambda pair: round(pair[1] - pair[0], 6))
    is_better = east - west > 360 or (east - west > 180 and high - low < 0.75 * (east - west))
    return (low, high) if is_better else (west, east)


def digest_of(batch: Batch, offset: int) -> int:
    """The sum of the rows' hashes, each by SplitMix64's mixing. Stored runs depend on it."""
    state = (batch.numbers + offset).astype(np.uint64)
    groups = [] if batch.groups is None else [batch.groups.astype(np.int64)]
    for column in (np.ones(1), *batch.points.T, *batch.values.T, batch.smoothing, *groups):
        state += column.view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return int(state.sum())


def _sum_in_space(batch: Batch) -> Floats:
    return sphere.embed(batch.points[:, :2]).sum(axis=0)


def _framed_box(batch: Batch, frame: Frame) -> tuple[Floats, Floats]:
    return bounding_box(frame(batch.points))
