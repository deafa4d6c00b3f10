"""The accuracy policy: which solutions are returned, returned with a warning, or refused."""

import math
from functools import partial

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, ratio
from rbfdask._base.errors import TOO_FLAT, TOO_NOISY, ConvergenceError
from rbfdask._solvers.solution import Solution
from rbfdask._system import System
from rbfdask.findings import ToleranceMissed

# No model with a larger relative residual is returned, unless tol itself allows it.
WORST_RESIDUAL = 1e-3
# The floor is an estimate; a residual up to this many times it is put down to rounding.
_FLOOR_MARGIN = 10


def rounding_floors(system: System, coefficient_norms: Floats) -> Floats:
    """Return the relative residual that is left if every term of every sum is rounded once."""
    rounding = math.hypot(system.rounding, system.remote_rounding)
    return 4 * EPSILON + ratio(rounding * coefficient_norms, system.norms)


def judge(
    solution: Solution | None, system: System, tol: float
) -> tuple[Solution, ToleranceMissed | None]:
    """Return the solution and any warning that it needs, or raise if it is too inaccurate.

    A ``solution`` of None stands for a singular system.
    """
    if solution is None:
        raise ConvergenceError(f"The system is singular in double precision. {_advice(system)}")
    residual = float(solution.residuals.max())
    if residual <= tol:
        return solution, None
    sizes = solution.coefficient_norms
    floors = rounding_floors(system, sizes) + ratio(solution.shift * sizes, system.norms)
    by_rounding = bool((solution.residuals <= np.maximum(tol, _FLOOR_MARGIN * floors)).all())
    reached = f"a relative residual of {residual:.1e}, not ``tol={tol:g}``"
    if by_rounding and solution.converged and residual <= WORST_RESIDUAL:
        missed = partial(ToleranceMissed, residual=residual, tol=tol)
        if residual < 1e-12:
            return solution, missed(cause="precision")
        return solution, missed(cause="flat_kernel" if system.is_analytic else "close_points")
    cause = "rounding swamps its coefficients" if by_rounding else "the solver stalled"
    raise ConvergenceError(f"The fit reached only {reached}: {cause}. {_advice(system)}")


def _advice(system: System) -> str:
    return TOO_FLAT if system.is_analytic else TOO_NOISY
