"""Convex hulls, including those of points that lie in a line or a plane."""

import numpy as np
from scipy.spatial import ConvexHull

from rbfdask._base.arrays import Floats

_FLAT = 1e-10


def hull_of(points: Floats) -> tuple[Floats, Floats]:
    """Return the vertices, and each face as (n, c), with |n| = 1 and n . x + c <= 0 inside."""
    centre = points.mean(axis=0)
    axes = np.linalg.svd(np.linalg.qr(points - centre, mode="r"))[2]
    along = (points - centre) @ axes.T
    low, high = along.min(axis=0), along.max(axis=0)
    thick = high - low > _FLAT * (high - low).max()
    # Qhull is not given the flat directions, so the bounding box closes the hull in those.
    normals, offsets = np.vstack([axes, -axes]), np.concatenate([-high, low])
    corners = np.concatenate([along.argmin(axis=0), along.argmax(axis=0)])
    if thick.sum() > 1:
        sizes = (high - low)[thick]
        hull = ConvexHull(along[:, thick] / sizes)
        faces = (hull.equations[:, :-1] / sizes) @ axes[thick]
        lengths = np.linalg.norm(faces, axis=1)
        normals = np.vstack([normals, faces / lengths[:, None]])
        offsets, corners = np.concatenate([offsets, hull.equations[:, -1] / lengths]), hull.vertices
    return points[np.unique(corners)], np.column_stack([normals, offsets - normals @ centre])
