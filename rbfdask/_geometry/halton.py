"""Halton's evenly spread points. Importing SciPy's version takes longer than a small map."""

import itertools

import numpy as np

from rbfdask._base.arrays import Floats


def halton_points(count: int, dimension: int) -> Floats:
    """Return Halton's points in the unit cube, skipping the first, which is the origin."""
    primes = (n for n in itertools.count(2) if all(n % factor for factor in range(2, n)))
    points = np.zeros((count, dimension))
    for axis, base in zip(range(dimension), primes, strict=False):
        rest, worth = np.arange(1, count + 1), 1 / base
        while rest.any():
            rest, digits = np.divmod(rest, base)
            points[:, axis] += digits * worth
            worth /= base
    return points
