"""Contour lines as rows. A line has its height all along it, however few its vertices."""

import numpy as np

from rbfdask._base.arrays import Floats, Integers

# So many points are put along a line for each width of the space between the lines.
_POINTS_PER_WIDTH = 3
# The vertices suffice if at least this share of the lines' length is in edges within that width.
_WELL_DRAWN = 0.9
_MOST_POINTS = 2_000_000


def along_contours(
    shapes: np.ndarray, vertices: Floats, owners: Integers
) -> tuple[Floats, Integers]:
    """Add points to the long edges of level lines. ``owners`` has the shape of each vertex."""
    import shapely

    is_level = shapely.get_dimensions(shapes) > 0
    if is_level.sum() < 2:
        return vertices, owners
    is_edge = owners[1:] == owners[:-1]
    is_level[owners[1:][is_edge & (np.abs(np.diff(vertices[:, 2])) > 0)]] = False
    is_level &= np.isfinite(lengths := shapely.length(shapes)) & (lengths > 0)
    if is_level.sum() < 2:
        return vertices, owners
    length = lengths[is_level].sum()
    width = shapely.convex_hull(shapely.geometrycollections(shapes[is_level])).area / length
    edges = np.linalg.norm(np.diff(vertices[:, :2], axis=0), axis=1)[is_edge & is_level[owners[1:]]]
    if not width or edges[edges <= width].sum() >= _WELL_DRAWN * length:
        return vertices, owners
    finer, heights = shapes.copy(), np.full(len(shapes), np.nan)
    step = max(width / _POINTS_PER_WIDTH, length / _MOST_POINTS)
    finer[is_level], heights[owners] = shapely.segmentize(shapes[is_level], step), vertices[:, 2]
    vertices, owners = shapely.get_coordinates(finer, include_z=True, return_index=True)
    vertices[:, 2] = np.where(is_level[owners], heights[owners], vertices[:, 2])
    return vertices, owners
