"""The map from users' coordinates to the unit cube, where all the work is done."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._geometry import sphere
from rbfdask._geometry.lift import Lift


@dataclass(frozen=True, eq=False)
class Frame:
    """The map from a point p to ``(matrix @ (p - origin) - corner) / unit``.

    Subtracting the origin first keeps the digits of coordinates with a large offset. ``unit`` is a
    power of two, so an isotropic frame adds almost no rounding.

    Before that, p goes through any changes of coordinates. A spherical frame turns longitude and
    latitude into points in space. Those go to the plane at its ``tangent`` or, without one, its
    matrix rotates their centre to the top. A ``lift`` then adds w as the last coordinate.
    """

    origin: Floats
    matrix: Floats
    corner: Floats
    unit: float
    is_spherical: bool = False
    lift: Lift | None = None
    tangent: sphere.Tangent | None = None

    @classmethod
    def around(cls, origin: Floats, matrix: Floats, low: Floats, high: Floats) -> "Frame":
        """Make the frame that maps this box of ``matrix @ (p - origin)`` into [0, 1)."""
        extent = float((high - low).max())
        return cls(origin, matrix, low, math.ldexp(1.0, math.frexp(extent)[1]))

    def __call__(self, points: Floats) -> Floats:
        return self.placed(self.charted(points))

    def charted(self, points: Floats) -> Floats:
        """Change users' coordinates to those in which the kernel is stationary."""
        points = self.unlifted(points)
        return self.lift.lifted(points) if self.lift else points

    def unlifted(self, points: Floats) -> Floats:
        points = self.in_space(points)
        return sphere.on_plane(points, self.tangent) if self.tangent else points

    def placed(self, points: Floats) -> Floats:
        """Frame points that are ``charted`` already."""
        # Each axis gets a row, because NumPy is slow along a dimension of length two or three.
        steps = np.subtract(points.T, self.origin[:, None], order="C")
        moved = np.empty((len(points), len(self.matrix)))
        for axis, (row, corner) in enumerate(zip(self.matrix, self.corner, strict=True)):
            along = sum(row[column] * steps[column] for column in np.flatnonzero(row))
            np.divide(along - corner, self.unit, out=moved[:, axis])
        return moved

    def flat(self, points: Floats) -> Floats:
        """Frame the points as if the lift were zero."""
        return self.placed(np.pad(self.unlifted(points), [(0, 0), (0, 1)]))

    def in_space(self, points: Floats) -> Floats:
        return sphere.embed(points) if self.is_spherical else points

    def back_in_space(self, framed: Floats) -> Floats:
        """Undo all but the turning of longitude and latitude into points in space."""
        places = (framed * self.unit + self.corner) @ np.linalg.inv(self.matrix).T + self.origin
        places = places[:, :2] if self.lift else places
        return sphere.off_plane(places, self.tangent) if self.tangent else places

    @property
    def is_rotated(self) -> bool:
        """Whether the points stay on the sphere, and the matrix turns it."""
        return self.is_spherical and not self.tangent

    @property
    def is_on_sphere(self) -> bool:
        """Whether the framed points are those of the sphere, with no further coordinate."""
        return self.is_rotated and len(self.origin) == 3

    @property
    def anisotropy(self) -> Floats:
        """The matrix along users' axes. On the sphere, those are east and north."""
        if self.is_rotated:
            return np.diag([1.0, 1.0, *self.matrix.diagonal()[3:]])
        return self.matrix[:2, :2] if self.lift else self.matrix

    @property
    def metric(self) -> Floats:
        """The matrix that takes steps ``in_space`` to the kernel's distances, without any w."""
        if self.tangent:
            return self.anisotropy @ sphere.projection(self.tangent, len(self.anisotropy) + 1)
        return np.diag([1.0, *self.anisotropy.diagonal()]) if self.is_spherical else self.anisotropy

    @property
    def jacobian(self) -> Floats:
        return self.matrix / self.unit


def bounding_box(points: Floats) -> tuple[Floats, Floats]:
    # A column at a time is ten times faster than a reduction along the long axis.
    return np.array([x.min() for x in points.T]), np.array([x.max() for x in points.T])


def enclosing_box(boxes: Iterable[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    return bounding_box(np.array([corner for box in boxes for corner in box]))


def box_gaps(boxes: Iterable[tuple[Floats, Floats]]) -> Floats:
    """Return the matrix of distances between the boxes."""
    low, high = (np.array(corners).T for corners in zip(*boxes, strict=True))
    steps = (np.subtract.outer(*axis) for axis in zip(low, high, strict=True))
    return np.sqrt(sum(np.maximum(np.maximum(step, step.T), 0.0) ** 2 for step in steps))


def oblique_heights(points: Floats) -> Floats:
    """Project the points on an oblique direction, so that few on a lattice get equal heights."""
    direction = np.cos(1.0 + np.arange(points.shape[1]) ** 2)
    return transform(points, direction[None] / np.linalg.norm(direction))[:, 0]


def transform(points: Floats, matrix: Floats) -> Floats:
    """Return ``points @ matrix.T``, rounded alike in every row so that equal points stay equal."""
    result = np.zeros((len(points), len(matrix)))
    for row, column in zip(*np.nonzero(matrix), strict=True):
        result[:, row] += matrix[row, column] * points[:, column]
    return result
