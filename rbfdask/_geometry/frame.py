"""The map from users' coordinates to the unit cube, where all the work is done."""

import math
from dataclasses import dataclass

import numpy as np

from rbfdask._base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Frame:
    """Takes a point p to ``(matrix @ (p - origin) - corner) / unit``.

    Subtracting the origin first keeps the digits of coordinates with a large offset, and
    ``unit`` is a power of two, so an isotropic frame rounds next to nothing.
    """

    origin: Floats
    matrix: Floats
    corner: Floats
    unit: float

    @classmethod
    def around(cls, points: Floats, matrix: Floats) -> "Frame":
        """The frame that puts ``points``, once ``matrix`` is applied, in [0, 1)."""
        origin = bounding_box(points)[0]
        low, high = bounding_box(transform(points - origin, matrix))
        extent = float((high - low).max())
        return cls(origin, matrix, low, math.ldexp(1.0, math.frexp(extent)[1]))

    def __call__(self, points: Floats) -> Floats:
        moved = transform(points - self.origin, self.matrix)
        moved -= self.corner
        moved /= self.unit
        return moved

    @property
    def jacobian(self) -> Floats:
        return self.matrix / self.unit


def bounding_box(points: Floats) -> tuple[Floats, Floats]:
    # A column at a time is ten times faster than a reduction along the long axis.
    return np.array([x.min() for x in points.T]), np.array([x.max() for x in points.T])


def transform(points: Floats, matrix: Floats) -> Floats:
    """``points @ matrix.T``, rounded alike in every row so that equal points stay equal."""
    result = np.zeros((len(points), len(matrix)))
    for row, column in zip(*np.nonzero(matrix), strict=True):
        result[:, row] += matrix[row, column] * points[:, column]
    return result
