"""How much a kernel varies over a distance: the yardstick for smoothing."""

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask.kernels._composite import AnyProfile


def variation(phi: AnyProfile, radius_squared: Floats) -> Floats:
    """Return the energy of a point's value less the mean of two at this radius on either side."""
    return np.abs(1.5 * phi(0.0) - 2 * phi(radius_squared) + 0.5 * phi(4 * radius_squared))
