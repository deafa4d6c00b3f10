"""The linear system of a fit, (A + diag(smoothing)) alpha + P beta = f with P'alpha = 0."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.polynomials import OrthonormalPolynomials
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._solvers.anchoring import Anchoring, plan_anchoring
from rbfdask.kernels._composite import AnyProfile


def stencil_neighbours(dimension: int, is_analytic: bool, columns: int) -> int:
    """Near points screen far ones less in space, and for analytic kernels.

    All the value columns share the basis, so with more of them a wider one pays in iterations
    saved. An analytic kernel's would sooner be singular.
    """
    if is_analytic or dimension > LARGEST_TREE_DIMENSION:
        return 48
    return (48 if dimension > 2 else 24) + min(5 * (columns - 1), 36) * (dimension > 1)


@dataclass(frozen=True, eq=False)
class System:
    """What every part of the system has in common. All lengths are in the frame's units."""

    profile: AnyProfile
    polynomials: OrthonormalPolynomials
    # The kernel is positive definite on coefficients that annihilate this degree.
    required_degree: int
    # An analytic kernel loses definiteness by being flat, others by points lying close.
    is_analytic: bool
    # The 2-norm of the rounding error in a product of A with a unit vector: at the bulk of the
    # points, and at the few most remote.
    rounding: float
    remote_rounding: float
    remote_rows: Integers
    count: int
    # Of each column of the values, from which their least-squares polynomial has been removed.
    norms: Floats

    @property
    def dimension(self) -> int:
        return len(self.polynomials.terms.centre)

    @property
    def neighbours(self) -> int:
        return stencil_neighbours(self.dimension, self.is_analytic, len(self.norms))

    @cached_property
    def anchoring(self) -> Anchoring:
        return plan_anchoring(self.polynomials.terms, self.required_degree)


class Solution(NamedTuple):
    """``polynomial`` is in the orthonormal terms. ``residuals`` are relative, one to a column."""

    # Wherever the tiles are kept; and the norm of each column.
    coefficients: Any
    coefficient_norms: Floats
    polynomial: Floats
    residuals: Floats
    iterations: int
    # False if the solver stalled or broke down, whatever residual it had reached.
    converged: bool
    # What was added to the diagonal to keep it definite. The residuals are for the system without.
    shift: float = 0.0
    # Each column's dot with the values, from a solver whose coefficients are not alpha.
    energies: Floats | None = None
