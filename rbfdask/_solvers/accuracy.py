"""The accuracy policy: what is returned, what with a warning, and what not at all."""

import math

import numpy as np
from scipy.spatial.distance import pdist

from rbfdask._base.arrays import EPSILON, Floats, column_norms, ratio
from rbfdask._base.errors import AccuracyWarning, ConvergenceError
from rbfdask._solvers.system import Data, Solution, System

# No model with a larger relative residual is returned, unless tol itself allows it.
WORST_RESIDUAL = 1e-3
# The floor is an estimate; a residual up to this many times it is put down to rounding.
_FLOOR_MARGIN = 10
_SAMPLED_POINTS = 256


class Rounding:
    """Estimates the least residual that double precision allows."""

    def __init__(self, system: System, data: Data) -> None:
        count = len(data.points)
        squares = pdist(data.points[:: -(-count // _SAMPLED_POINTS)], "sqeuclidean")
        typical = float(np.mean(system.profile(squares) ** 2)) if len(squares) else 0.0
        # A short kernel's few large entries escape the sample.
        self._column_norm = math.sqrt(count * typical + 10 * float(system.profile(0.0)) ** 2)
        self._value_norms = data.norms

    def floors(self, coefficient_norms: Floats) -> Floats:
        """The relative residual left when every term of every sum is rounded once."""
        return EPSILON * (4 + ratio(self._column_norm * coefficient_norms, self._value_norms))


def judge(
    solution: Solution | None, system: System, data: Data, tol: float
) -> tuple[Solution, AccuracyWarning | None]:
    """Pass a solution, with the warning it needs, or raise. None stands for a singular system."""
    if solution is None:
        raise ConvergenceError(f"The system is singular in double precision. {_advice(system)}")
    residual = float(solution.residuals.max())
    if residual <= tol:
        return solution, None
    floors = Rounding(system, data).floors(column_norms(solution.coefficients))
    by_rounding = bool((solution.residuals <= np.maximum(tol, _FLOOR_MARGIN * floors)).all())
    reached = f"a relative residual of {residual:.1e}, not tol={tol:g}"
    if by_rounding and solution.converged and residual <= WORST_RESIDUAL:
        if residual < 1e-12:
            return solution, AccuracyWarning(
                f"The fit reached {reached}, which is beyond double precision. Raise tol."
            )
        return solution, AccuracyWarning(
            f"The fit reached {reached}: its coefficients are so large that rounding allows no "
            f"better. {_advice(system)} Or accept this accuracy by raising tol."
        )
    cause = "rounding swamps its coefficients" if by_rounding else "the solver stalled"
    raise ConvergenceError(f"The fit reached only {reached}: {cause}. {_advice(system)}")


def _advice(system: System) -> str:
    if system.is_analytic:
        return (
            "The kernel is too flat for the spacing of the points. Use a smaller scale, "
            "some smoothing, or a rougher kernel such as sobolev."
        )
    return (
        "The usual cause is noisy values at nearly equal places, or a kernel too smooth for them. "
        "Add some smoothing, average close points, or use a rougher kernel such as linear."
    )
