"""Derivatives by finite differences, for a mean whose variance has none in closed form."""

from collections.abc import Callable

import numpy as np

from rbfdask._base.arrays import Floats


def differences(evaluate: Callable[[Floats], Floats], targets: Floats, steps: Floats) -> Floats:
    """Differentiate along each coordinate, which becomes the last axis.

    The variance may step between neighbouring stencils. A side that is much the steeper is taken to
    cross such a step, and is passed over.
    """
    here, slopes = evaluate(targets), []
    for shift, step in zip(np.diag(steps), steps, strict=True):
        ahead, behind = evaluate(targets + shift) - here, here - evaluate(targets - shift)
        gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
        are_alike = np.abs(ahead - behind) < np.abs(gentler)
        slopes.append(np.where(are_alike, (ahead + behind) / 2, gentler) / step)
    return np.stack(slopes, axis=-1)
