"""Signs that coordinates or lengths are not in the precision or the units that a fit assumes."""

import math

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._base.units import METRES_PER_DEGREE, Length
from rbfdask._geometry.lift import Lift
from rbfdask._io.columns.names import is_height
from rbfdask.findings import CoordinatesRounded, FaultsFarFromPoints, LengthInDegrees, UnlikeExtents

# Rounding matters from this share of the points' spacing on.
_COARSE = 0.1
# From this ratio on, the axes' extents suggest two units.
_UNLIKE = 1e4
# In a vertical section, things change much faster downwards even if the units are the same.
_UNLIKE_IN_A_SECTION = 100
# Beyond this ratio, the short extent is only rounding.
_FLAT = 1e11
# The points' lifted coordinate must span this share of a fault's jump to say anything of it.
_FELT_SHARE = 0.05


def warn_of_rounding(box: tuple[Floats, Floats], count: int, precision: float) -> None:
    """Warn if the coordinates' type cannot resolve the spacing of ``count`` points in the box."""
    sizes, extents = np.abs(box).max(axis=0), box[1] - box[0]
    if precision < 1e-12 or not sizes.any():
        return
    # Along an axis without extent, rounding moves no point against another.
    spanned = extents > 0 if extents.any() else sizes > 0
    size = float(sizes[spanned].max())
    step = math.ldexp(precision, math.frexp(size)[1] - 1)
    spacing = (np.prod(extents[spanned]) / count) ** (1 / spanned.sum())
    # Points that start near zero have lost nothing to an offset.
    if step < _COARSE * spacing or size < 4 * extents.max():
        return
    dtype = "float32" if precision < 1e-4 else "float16"
    warn_of_accuracy(CoordinatesRounded(dtype=dtype, size=size, step=step, spacing=spacing))


def warn_of_extents(box: tuple[Floats, Floats], names: tuple[str, ...] | None) -> None:
    """Warn if one axis is so short beside another that the two may be in different units."""
    extents, least = box[1] - box[0], _UNLIKE
    if names and len(names) == 2 and sum(map(is_height, names)) == 1:
        least = _UNLIKE_IN_A_SECTION
    if short := [each for each in extents if least * each < extents.max() < _FLAT * each]:
        warn_of_accuracy(UnlikeExtents(extents=tuple(extents), short=min(short)))


def warn_of_degrees(option: str, length: Length, usual: float) -> None:
    """Warn of a plain length on the sphere that is beyond ``usual``, and so may be in metres."""
    if not isinstance(length, str) and length >= 1 and length > usual:
        kilometres = length * METRES_PER_DEGREE / 1000
        warn_of_accuracy(LengthInDegrees(option=option, degrees=length, kilometres=kilometres))


def warn_of_remote_faults(lift: Lift, extent: float) -> None:
    """Warn if the points' ``extent`` along the lifted axis shows that none is near a fault."""
    if extent < _FELT_SHARE * lift.largest_jump:
        warn_of_accuracy(FaultsFarFromPoints())
