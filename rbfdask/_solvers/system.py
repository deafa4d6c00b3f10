"""The linear system of a fit, (A + diag(smoothing)) alpha + P beta = f with P'alpha = 0."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, Integers, column_norms
from rbfdask._geometry.polynomials import OrthonormalPolynomials, graded_exponents
from rbfdask.kernels._profile import Profile


@dataclass(frozen=True, eq=False)
class System:
    """What every part of the system has in common. All lengths are in the frame's units."""

    profile: Profile
    polynomials: OrthonormalPolynomials
    # The kernel is positive definite on coefficients that annihilate this degree.
    required_degree: int
    # An analytic kernel loses definiteness by being flat, others by points lying close.
    is_analytic: bool

    @property
    def dimension(self) -> int:
        return len(self.polynomials.terms.centre)

    @property
    def required_terms(self) -> int:
        return self.polynomials.terms.count_up_to(self.required_degree)

    @property
    def neighbours(self) -> int:
        """For each stencil. Near points screen far ones less in space and for analytic kernels."""
        return 48 if self.dimension > 2 or self.is_analytic else 24

    def local_polynomials(self) -> tuple[Floats, Integers]:
        """Unit axes, and the exponents of the monomials along them that stencils annihilate."""
        axes = self.polynomials.terms.axes
        unit_axes = np.ascontiguousarray(axes / np.linalg.norm(axes, axis=0))
        return unit_axes, graded_exponents(axes.shape[1], self.required_degree)


class Data(NamedTuple):
    """Distinct points along the curve, with values whose least-squares polynomial is removed."""

    points: Floats
    keys: Integers
    values: Floats
    smoothing: Floats

    @property
    def norms(self) -> Floats:
        return column_norms(self.values)


class Solution(NamedTuple):
    """``polynomial`` is in the orthonormal terms. ``residuals`` are relative, one to a column."""

    coefficients: Floats
    polynomial: Floats
    residuals: Floats
    iterations: int
    # False if the solver stalled or broke down, whatever residual it had reached.
    converged: bool
