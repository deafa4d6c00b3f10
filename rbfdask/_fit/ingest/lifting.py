"""Making the lift of any lines for the rows that have been read, and keeping those to a shore."""

import math
from dataclasses import replace

import numpy as np

from rbfdask._base.arrays import Floats, Integers
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._base.events import Notice, emit
from rbfdask._fit.constraints.given import check_lines_meet
from rbfdask._fit.ingest.statistics import Batch, InputStatistics, changed_rows, in_one_turn
from rbfdask._fit.settings import Settings
from rbfdask._geometry import sphere
from rbfdask._geometry.frame import Frame, bounding_box, enclosing_box
from rbfdask._geometry.outlines import as_area, as_table, is_within
from rbfdask._geometry.traces import Lines, lift_of
from rbfdask._runtime.runtime import Runtime
from rbfdask.findings import PointsOnLand

# A point is just outside a shore within this share of the points' extent, or their mean spacing.
_JUST_OUTSIDE = 0.01
# The spacing is measured on at most so many cells along each axis.
_CELLS_ON_A_SIDE = 2048


def within_shore(
    runtime: Runtime, statistics: InputStatistics, settings: Settings
) -> InputStatistics:
    """Leave out the rows that are far inland. Those just outside the shore stay where they are."""
    assert settings.lines
    if settings.lines.shore is None:
        return statistics
    west, count = statistics.box[0][0] if settings.geographic else None, statistics.kept
    shore, margin = shore_and_margin(statistics.box, count, settings)
    given = statistics.batches, runtime.put(shore), west, margin
    found = runtime.map_tiles_in_parts(2, _on_land, *given)
    outside, inland, boxes = zip(*runtime.gather(found[1]), strict=True)
    if 2 * sum(outside) > count and (sum(outside) == count or sum(outside) > 2 * sum(inland)):
        raise InputError(
            f"Of {count:,} points, {sum(outside):,} are outside ``within``. Check that it outlines "
            "the water and not the land, and check its CRS, its units and the order of x and y."
        )
    if near := sum(outside) - sum(inland):
        emit(
            Notice(f"Points just outside the shore, which count on their own side of it: {near:,}")
        )
    if not sum(inland):
        return statistics
    warn_of_accuracy(PointsOnLand(count=sum(inland), total=count, distance=float(margin)))
    statistics = changed_rows(runtime, statistics, Batch.select, found[0])
    return replace(statistics, box=enclosing_box(filter(None, boxes)))


def shore_and_margin(
    box: tuple[Floats, Floats], count: int, settings: Settings
) -> tuple[Floats, float]:
    """Return the shore, and how far outside it so many points in this box still count."""
    assert settings.lines
    shore = _in_points_turn(settings.lines, box, settings).shore
    assert shore is not None
    extents = np.minimum(box[1] - box[0], np.ptp(shore[:, :2], axis=0))
    return shore, max(_JUST_OUTSIDE * extents.max(), math.sqrt(extents.prod() / count))


def with_lift(runtime: Runtime, statistics: InputStatistics, settings: Settings) -> InputStatistics:
    assert settings.lines
    chart, box = settings.chart(), statistics.box
    lines = _in_points_turn(settings.lines, box, settings)
    check_lines_meet(lines, box)
    if settings.tangent:
        lines = _on_plane(lines, box, chart)
        box = enclosing_box(runtime.gather(runtime.map_tiles(_box_of, statistics.batches, chart)))
    extents, count = box[1] - box[0], statistics.kept
    wide = max(math.sqrt(extents.prod() / count), extents.max() / count) or 1.0
    # Cells that would hold a few points each show how much of the box the points occupy.
    side = max(3 * wide, extents.max() / _CELLS_ON_A_SIDE)
    cells = runtime.map_tiles(_occupied_cells, statistics.batches, chart, box[0], side)
    occupied = len(np.unique(np.concatenate(runtime.gather(cells))))
    close = min(side * math.sqrt(occupied / count), wide)
    ends = np.exp(statistics.value_ranges[:, 0]) if settings.log else statistics.value_ranges[:, 0]
    lift = lift_of(lines, box, (wide, close), settings.anisotropy[:2, :2], np.ptp(ends))
    return replace(statistics, lift=lift, spacing=close)


def _in_points_turn(lines: Lines, box: tuple[Floats, Floats], settings: Settings) -> Lines:
    """Move a regional shore or line by whole turns of longitude, to where the points are."""
    if not settings.geographic:
        return lines
    middle = (box[0][0] + box[1][0]) / 2

    def move(vertices: Floats) -> Floats:
        if np.ptp(vertices[:, 0]) > 180:
            return np.column_stack([_turned(vertices[:, 0], middle), vertices[:, 1]])
        return vertices - [360 * np.round((vertices[:, 0].mean() - middle) / 360), 0]

    return lines.moved(move)


def _turned(longitudes: Floats, middle: float) -> Floats:
    """Wrap the longitudes of a line that jumps at a seam. One that spans the Earth stays whole."""
    has_jumps = (np.abs(np.diff(longitudes)) > 180).any()
    wrapped = sphere.wrapped(longitudes, middle - 180)
    return wrapped if has_jumps and np.ptp(wrapped) < 180 else longitudes


def _on_plane(lines: Lines, box: tuple[Floats, Floats], chart: Frame) -> Lines:
    import shapely

    if lines.shore is not None:  # A whole ocean's would fold over.
        margin = min(np.ptp(box, axis=0).max(), sphere.REGION_DEGREES)
        water = shapely.make_valid(as_area(lines.shore))
        parts = shapely.get_parts(
            water.intersection(shapely.box(*box[0] - margin, *box[1] + margin))
        )
        water = shapely.multipolygons(parts[shapely.area(parts) > 0])
        lines = lines._replace(shore=as_table(shapely.segmentize(water, margin / 100)))
    return lines.moved(chart.unlifted)


def _on_land(
    batch: Batch, shore: Floats, west: float | None, margin: float
) -> tuple[Integers, tuple[int, int, tuple[Floats, Floats] | None]]:
    """Return the rows to keep, the counts of those outside and inland, and the kept ones' box."""
    places = in_one_turn(batch.points, west)
    is_outside = ~is_within(shore, places)
    is_inland = is_outside.copy()
    if is_outside.any():
        is_inland[is_outside] = ~is_within(shore, places[is_outside], margin)
    kept = np.flatnonzero(~is_inland)
    box = bounding_box(places[kept]) if len(kept) else None
    return kept, (int(is_outside.sum()), int(is_inland.sum()), box)


def _box_of(batch: Batch, chart: Frame) -> tuple[Floats, Floats]:
    return bounding_box(chart.unlifted(batch.points))


def _occupied_cells(batch: Batch, chart: Frame, low: Floats, side: float) -> Integers:
    return np.unique(((chart.unlifted(batch.points) - low) // side).astype(np.int64) @ [1 << 12, 1])
