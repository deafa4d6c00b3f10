"""The linear system of a fit, (A + diag(smoothing)) alpha + P beta = f with P'alpha = 0."""

from dataclasses import dataclass

from rbfdask._base.arrays import Floats, Integers
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.polynomials import OrthonormalPolynomials
from rbfdask.kernels._composite import AnyProfile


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
    # What the points' layout calls for in the preconditioner's stencils.
    least_neighbours: int = 0
    # Whether the points fill only a surface in space, as on the sphere or with a lift.
    is_sheet: bool = False
    # The frame, if the points lie on its sphere.
    sphere: Frame | None = None
    # With gradients, a point has a row for its value and one for each component, in every
    # vector. Its smoothing is one for each, and NaN for a row without data, which stays zero.
    has_gradients: bool = False
    # With groups, the matrix gains τ²ZZ' for their indicators Z. τ² is this share of the variance
    # that is likeliest for the columns, of which the last are ``covariates``.
    groups: int = 0
    offset_share: float = 1.0
    covariates: int = 0

    @property
    def rows_per_point(self) -> int:
        return 1 + self.dimension * self.has_gradients

    @property
    def dimension(self) -> int:
        return len(self.polynomials.terms.centre)
