"""Contrasts that annihilate slopes too, for the linear kernel in space.

That kernel asks only for constants. Yet it is the biharmonic spline, for which a slope has no
energy within the data. A contrast that lets a little of a slope through gives smooth residuals too
much weight, and the sum of that over all the points makes the iterations grow with their count.

So a stencil that lies well within the data is solved as if a steep random slope were added to the
field. At the data's edge, or among a few drill holes, a slope has energy, and none is added.
"""

import math

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._jit.compiler import compiled
from rbfdask._jit.simd import NARROW, load_narrow, store
from rbfdask._system import System
from rbfdask.kernels._profile import Profile

# The ratio of the slope's variance across a stencil to the kernel's.
_STEEPNESS = 30.0
# A stencil lies within the data if its rms radius is below _WIDEST of their extent, its centroid is
# within _OFF_CENTRE radii of its members' centroid, and it has _ROUNDNESS of a ball's volume.
_WIDEST, _OFF_CENTRE, _ROUNDNESS = 0.12, 0.28, 0.7
# With fewer points than this, CG takes few iterations anyway.
_LEAST_POINTS = 50_000


def slope_variance(system: System) -> float:
    """Return the slope's variance in a stencil of unit radius, or 0 if it would not help."""
    profile = system.profile
    is_linear = isinstance(profile, Profile) and profile.is_polyharmonic and profile.cusp == 1
    if not is_linear or system.dimension != 3 or system.is_sheet or system.count < _LEAST_POINTS:
        return 0.0
    return _STEEPNESS * profile.magnitude(1.0)


@compiled
def add_slope(
    variance: float, coordinates: Floats, earlier: int, anchor: int, matrix: Floats
) -> None:
    """Add a random slope's covariance to the matrix, if the stencil lies within the data.

    Only the upper triangle is updated, and ``coordinates``, (3, points), is overwritten. The
    ``anchor`` may be distant, so the slope is not applied to it.
    """
    (size, width), moments, off_centre = matrix.shape, np.zeros((3, 3)), 0.0
    for axis in range(3):
        total = of_members = 0.0
        coordinates[axis, anchor] = 0.0
        for j in range(size):
            total += coordinates[axis, j]
            of_members += coordinates[axis, j] if j >= earlier else 0.0
        centroid = total / (size - 1)
        off_centre += (of_members / (size - earlier) - centroid) ** 2
        for j in range(width):
            coordinates[axis, j] -= coordinates[axis, j] if j == anchor else centroid
        for other in range(axis + 1):
            for j in range(size):
                moments[axis, other] += coordinates[axis, j] * coordinates[other, j] / (size - 1)
    xx, yy, zz = moments[0, 0], moments[1, 1], moments[2, 2]
    xy, xz, yz = moments[1, 0], moments[2, 0], moments[2, 1]
    square = xx + yy + zz
    determinant = xx * yy * zz + 2 * xy * xz * yz - xx * yz * yz - yy * xz * xz - zz * xy * xy
    is_round = determinant > _ROUNDNESS**2 * (square / 3) ** 3
    if not (is_round and square < _WIDEST**2 and off_centre < _OFF_CENTRE**2 * square):
        return
    scale = variance / math.sqrt(square)
    for i in range(size):
        for j in range(i - i % NARROW, width, NARROW):
            row = load_narrow(matrix, (i, j))
            for axis in range(3):
                row += scale * coordinates[axis, i] * load_narrow(coordinates, (axis, j))
            store(matrix, (i, j), row)
