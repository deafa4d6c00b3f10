"""A program that fills Numba's cache, by running some loops on small inputs.

python -m rbfdask._cli.compiling solves|sums|all
"""

import gc
import sys

import numpy as np

from rbfdask._fmm.field import Field
from rbfdask._fmm.p2p import NearBlocks, p2p_sum
from rbfdask._fmm.p2p_single import add_single_sum
from rbfdask._fmm.single_forms import single_form
from rbfdask._fmm.summary import summarise
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._precond.factor import factor_with_polynomials
from rbfdask._precond.stencils import Stencils
from rbfdask._runtime.sharing import each_run_of
from rbfdask.kernels._profile import POWER_LOG, Profile

_POINTS = np.random.default_rng(0).random((8_000, 2))
_THIN_PLATE = Profile(POWER_LOG, (0.0, 0.5), exponent=1.0)


def compile_solves() -> None:
    stencils = Stencils(np.array([0, 9]), np.array([1]), np.arange(9, dtype=np.uint32))
    plane = 3, np.eye(2), np.eye(3, 2, -1, dtype=np.int64)
    factor_with_polynomials(_THIN_PLATE, plane, _POINTS[:9], np.zeros(9), stencils, 0.0)


def compile_sums() -> None:
    """Compile the FMM. P2P comes first, since the fit compiles some of the rest meanwhile."""
    blocks, weights = NearBlocks.everything(1, 1), np.ones((len(_POINTS), 1))
    if form := single_form(_THIN_PLATE, 2, 1.0):
        add_single_sum(form, blocks, _POINTS, _POINTS, weights, False, np.zeros_like(weights))
    p2p_sum(_THIN_PLATE, blocks, _POINTS, _POINTS, weights)
    points = _POINTS[sort_along_curve(_POINTS)[0]]
    centres = HeldCentres(points, weights, np.zeros(len(points)))
    summary = summarise(each_run_of(centres, None), _THIN_PLATE, np.ones(1), 1e-6)
    Field(_THIN_PLATE, centres, 1, lambda: summary)(points)


def compile_all() -> None:
    """Compile the loops of both solvers, of a kernel's choice, and of a map with its errors."""
    import rbfdask

    compile_sums()
    values = np.sin(9 * _POINTS).sum(axis=1) + 0.1 * np.random.default_rng(1).random(len(_POINTS))
    for count in (1_000, len(_POINTS)):
        model = rbfdask.fit(_POINTS[:count], values[:count], "auto")
        model(_POINTS), model.std(_POINTS)


if __name__ == "__main__":
    gc.disable()  # the process is short, and a fit waits for it
    {"solves": compile_solves, "sums": compile_sums, "all": compile_all}[sys.argv[1]]()
