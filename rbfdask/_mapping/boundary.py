"""A closed breakline round all the points, such as a shore, is the edge of their map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._fit.ingest.statistics import Batch, InputStatistics
from rbfdask._runtime.runtime import Runtime


def boundary_of(
    runtime: Runtime, lines: Sequence[Floats], statistics: InputStatistics, margin: float
) -> Any:
    """Return the area within the lines' closed rings, if it holds every point.

    It is grown by the ``margin``, so that the cells on a ring are kept.
    """
    import shapely

    merged = shapely.line_merge(shapely.MultiLineString([line[:, :2] for line in lines]))
    rings = [own for own in shapely.get_parts(merged) if own.is_closed and len(own.coords) > 3]
    if not rings or not statistics.batches:
        return None
    areas = shapely.make_valid([shapely.Polygon(ring.coords) for ring in rings])
    area = shapely.union_all(shapely.buffer(areas, margin))
    is_boundary = all(runtime.gather(runtime.map_tiles(_holds, statistics.batches, area)))
    return area if is_boundary else None


def _holds(batch: Batch, area: Any) -> bool:
    import shapely

    return bool(np.all(shapely.contains_xy(area, batch.points)))
