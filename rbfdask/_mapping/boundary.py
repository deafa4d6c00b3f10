"""A closed breakline round all the points, such as a shore, is the edge of their map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.events import Notice, emit
from rbfdask._fit.ingest.statistics import Batch, InputStatistics
from rbfdask._runtime.runtime import Runtime

# A shore from an old map may leave out a few of the soundings.
_SHARE_OUTSIDE, _MOST_OUTSIDE = 0.03, 100


def boundary_of(
    runtime: Runtime, lines: Sequence[Floats], statistics: InputStatistics, margin: float
) -> Any:
    """Return the area within the lines' closed rings, if it holds nearly all the points.

    It is grown by the ``margin``, so that the cells on a ring are kept, and by any point outside.
    Islands without points are left out.
    """
    import shapely

    merged = shapely.line_merge(shapely.MultiLineString(list(lines)))
    rings = [own for own in shapely.get_parts(merged) if own.is_closed and len(own.coords) > 3]
    if not rings or not statistics.batches:
        return None
    areas = shapely.make_valid([shapely.Polygon(ring.coords) for ring in rings])
    area = shapely.union_all(shapely.buffer(areas, margin))
    outside = np.vstack(runtime.gather(runtime.map_tiles(_outside, statistics.batches, area)))
    if len(outside) > min(_SHARE_OUTSIDE * statistics.kept, _MOST_OUTSIDE):
        return None
    emit(Notice("A closed breakline surrounds the points, so the map ends there"))
    for island in _islands(rings, areas, margin):
        if not any(runtime.gather(runtime.map_tiles(_has_any, statistics.batches, island))):
            area = area.difference(island)
    return shapely.union_all([area, *shapely.buffer(shapely.points(outside), 2 * margin)])


def _islands(rings: Sequence[Any], areas: np.ndarray, margin: float) -> list[Any]:
    """List the areas within level rings that are at the level of a ring around them."""
    import shapely

    heights = [shapely.get_coordinates(ring, include_z=True)[:, 2] for ring in rings]
    levels = np.array([own[0] if np.ptp(own) == 0 else np.nan for own in heights])
    outer, inner = shapely.STRtree(areas).query(areas, "contains_properly")
    return list(shapely.buffer(areas[np.unique(inner[levels[outer] == levels[inner]])], -margin))


def _has_any(batch: Batch, area: Any) -> bool:
    import shapely

    return bool(np.any(shapely.contains_xy(area, batch.points)))


def _outside(batch: Batch, area: Any) -> Floats:
    import shapely

    return batch.points[~shapely.contains_xy(area, batch.points)][: _MOST_OUTSIDE + 1]
