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
    """
    import shapely

    merged = shapely.line_merge(shapely.MultiLineString([line[:, :2] for line in lines]))
    rings = [own for own in shapely.get_parts(merged) if own.is_closed and len(own.coords) > 3]
    if not rings or not statistics.batches:
        return None
    areas = shapely.make_valid([shapely.Polygon(ring.coords) for ring in rings])
    area = shapely.union_all(shapely.buffer(areas, margin))
    outside = np.vstack(runtime.gather(runtime.map_tiles(_outside, statistics.batches, area)))
    if len(outside) > min(_SHARE_OUTSIDE * statistics.kept, _MOST_OUTSIDE):
        return None
    emit(Notice("A closed breakline surrounds the points, so the map ends there"))
    return shapely.union_all([area, *shapely.buffer(shapely.points(outside), 2 * margin)])


def _outside(batch: Batch, area: Any) -> Floats:
    import shapely

    return batch.points[~shapely.contains_xy(area, batch.points)][: _MOST_OUTSIDE + 1]
