"""How much a kernel varies over a distance: the yardstick for smoothing."""

from typing import Any

from rbfdask._base.arrays import Floats
from rbfdask.kernels._composite import AnyProfile


def variation(phi: AnyProfile, radius_squared: Floats) -> Floats:
    """Return the energy of a point's value less the mean of two at this radius on either side."""
    return variation_of(phi(0.0), phi(radius_squared), phi(4 * radius_squared))


def variation_of(at_zero: Any, at_radius: Any, at_twice: Any) -> Any:
    return abs(1.5 * at_zero - 2 * at_radius + 0.5 * at_twice)
