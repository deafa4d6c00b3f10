"""The accuracy policy: what is returned, what with a warning, and what not at all."""

import math

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, ratio
from rbfdask._base.errors import TOO_FLAT, ConvergenceError
from rbfdask._solvers.solution import Solution
from rbfdask._system import System

# No model with a larger relative residual is returned, unless tol itself allows it.
WORST_RESIDUAL = 1e-3
# The floor is an estimate; a residual up to this many times it is put down to rounding.
_FLOOR_MARGIN = 10


def rounding_floors(system: System, coefficient_norms: Floats) -> Floats:
    """The relative residual that is left when every term of every sum is rounded once."""
    rounding = math.hypot(system.rounding, system.remote_rounding)
    return 4 * EPSILON + ratio(rounding * coefficient_norms, system.norms)


def judge(solution: Solution | None, system: System, tol: float) -> tuple[Solution, str | None]:
    """Pass a solution, with the warning it needs, or raise. None stands for a singular system."""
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
        if residual < 1e-12:
            return solution, (
                f"The fit reached {reached}, which is beyond double precision. Raise ``tol``."
            )
        return solution, (
            f"The fit reached {reached}: its coefficients are so large that rounding allows no "
            f"better. {_advice(system)} Or accept this accuracy by raising ``tol``."
        )
    cause = "rounding swamps its coefficients" if by_rounding else "the solver stalled"
    raise ConvergenceError(f"The fit reached only {reached}: {cause}. {_advice(system)}")


def _advice(system: System) -> str:
    if system.is_analytic:
        return TOO_FLAT
    return (
        "The usual cause is noisy values at nearly equal places, or a kernel too smooth for their "
        "layout. Add some smoothing, average close points, or use a rougher kernel such as linear."
    )
