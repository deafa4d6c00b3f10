"""Run as a program, this leaves the FMM's loops in Numba's cache, by taking a small sum."""

import numpy as np

from rbfdask._fmm.field import Field
from rbfdask._fmm.p2p import direct_sum
from rbfdask._fmm.summary import summarise
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._runtime.sharing import each_run_of
from rbfdask.kernels._profile import POWER_LOG, Profile

_POINTS = 8_000


def compile_sums() -> None:
    points, weights = np.random.default_rng(0).random((_POINTS, 2)), np.ones((_POINTS, 1))
    profile = Profile(POWER_LOG, (0.0, 0.5), exponent=1.0)
    direct_sum(profile, points[:1], points, weights)  # before those that a fit compiles first
    centres = HeldCentres(points[sort_along_curve(points)[0]], weights, np.zeros(_POINTS))
    summary = summarise(each_run_of(centres, None), profile, np.ones(1), 1e-6)
    Field(profile, centres, 1, lambda: summary)(points)


if __name__ == "__main__":
    compile_sums()
