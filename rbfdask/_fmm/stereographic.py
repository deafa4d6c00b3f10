"""A polyharmonic sum on the sphere, as one in the stereographic plane.

There a chord is r = d sqrt(c c'), for the distance d between two points' images and the map's
*contractions* c and c' at them. So a power of r is that power of d, with a factor at each end, and
the thin plate gains only r^2 (log c + log c'), which has low rank. The identities are exact, and a
series in the plane has far fewer terms than one in space.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._fmm.expansion import Expansion
from rbfdask._geometry.frame import Frame, transform
from rbfdask._geometry.sphere import RADIUS, local_axes
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._profile import POWER, POWER_LOG, Profile

# The tree's square is centred on the origin. Most images are close to the origin compared with the
# few near the pole, and would lose digits if they were shifted into the usual unit square.
CORNER = -0.5
# The places where the plane may touch the sphere, in degrees from the frame's top. They are the top
# itself, and a spiral by the golden angle, which avoids the points of any lattice.
_SPIRAL = [(k * 137.5077 % 360, math.degrees(math.asin(k / 8.3 - 1))) for k in range(1, 16)]
_TOUCHING = np.array([(0.0, 0.0), *_SPIRAL])
# Sums round least near the top, so the first projection is kept unless another has this many times
# its clearance.
_PREFERENCE = 256


def has_planar_form(profile: AnyProfile) -> bool:
    if not (isinstance(profile, Profile) and profile.is_polyharmonic and profile.scale == 1):
        return False
    return profile.form == POWER or profile.exponent == 1


class Projection(NamedTuple):
    """The projection onto the plane that touches the sphere at ``top``.

    It projects from the opposite point, its *pole*.
    """

    top: Floats
    # The rows are two unit vectors along the plane and one out of the sphere.
    axes: Floats
    radius: float
    # The plane's unit of length, a power of two.
    unit: float = 1.0

    @classmethod
    def candidates(cls, frame: Frame) -> list["Projection"]:
        """List projections, at least one of which has its pole clear of the points.

        The first touches the sphere at the points' centre.
        """
        top, radius = -frame.corner / frame.unit, RADIUS / frame.unit
        turns = local_axes(_TOUCHING) @ local_axes(_TOUCHING[:1])[0].T
        return [cls(top + radius * (axes[2] - [0, 0, 1]), axes, radius) for axes in turns]

    def clearance(self, points: Floats) -> float:
        """Estimate the least of the points' contractions. It is zero for a point at the pole."""
        least = (points @ self.axes[2]).min() - self.top @ self.axes[2]
        return 1 + float(least) / (2 * self.radius)

    def images(self, points: Floats) -> Floats:
        """Project the points. The images decide their tiles, so every worker must round alike."""
        along, across, height = transform(points - self.top, self.axes).T
        depth = -height / self.radius
        # Two equal formulas are used, since each loses digits on one half of the sphere.
        far_side = (along**2 + across**2) / (2 * self.radius**2 * np.maximum(depth, 1.0))
        lengths = self.unit * np.where(depth > 1, far_side, 1 - depth / 2)
        return np.column_stack([along / lengths, across / lengths])

    def log_contractions(self, images: Floats) -> Floats:
        squares = np.einsum("ij,ij->i", images, images)
        return -np.log1p(squares * (self.unit / (2 * self.radius)) ** 2)

    def holding(self, extent: float) -> "Projection":
        """Choose a unit that puts images within ``extent`` of the origin in the tree's square."""
        return self._replace(unit=self.unit * math.ldexp(2.0, math.frexp(extent)[1]))


def best_projection(candidates: list[Projection], clearances: Floats) -> Projection:
    is_clear = _PREFERENCE * clearances[0] > clearances.max()
    return candidates[0 if is_clear else int(clearances.argmax())]


class PlanarForm(NamedTuple):
    """The kernel is ``factors`` at both ends times the planar one, plus the ``remainder``."""

    profile: Profile
    projection: Projection

    @property
    def magnification(self) -> float:
        """The most by which the factors can multiply an error in the planar kernel."""
        return float(self.projection.unit ** (2 * self.profile.exponent))

    @property
    def has_remainder(self) -> bool:
        return self.profile.form == POWER_LOG

    def expansion(self, tolerance: float, columns: int) -> Expansion:
        """Return the planar kernel's expansion that meets this tolerance on the sphere."""
        planar = self.profile
        if self.has_remainder:
            constant, of_log = planar.coefficients
            constant += of_log * math.log(self.magnification)
            planar = replace(planar, coefficients=(constant, of_log))
        expansion = Expansion.within(planar, 2, tolerance / self.magnification)
        return replace(expansion.for_work(columns, is_mutual=True), corner=CORNER)

    def factors(self, log_contractions: Floats) -> Floats:
        own = self.projection.unit * np.exp(log_contractions)
        return own[:, None] ** self.profile.exponent

    def moments(self, points: Floats, log_contractions: Floats, weights: Floats) -> Floats:
        """Return the sums over these sources that ``remainder`` needs, as (2, 5, columns)."""
        terms = self._terms_of_squares(points)
        return np.array([terms @ weights, terms @ (log_contractions[:, None] * weights)])

    def remainder(self, points: Floats, log_contractions: Floats, moments: Floats) -> Floats:
        # In |x - y|^2, the 1 and the squared length of x pair with each other's term of y, and each
        # coordinate pairs with the same coordinate.
        paired = moments[:, [4, 1, 2, 3, 0]] * np.array([1, -2, -2, -2, 1])[:, None]
        paired *= self.profile.coefficients[1]
        plain, logarithmic = self._terms_of_squares(points).T @ paired
        return log_contractions[:, None] * plain + logarithmic

    def _terms_of_squares(self, points: Floats) -> Floats:
        """Return rows of 1, x, y, z and the squared length, measured from the top."""
        terms = np.ones((5, len(points)))
        steps = np.subtract(points.T, self.projection.top[:, None], out=terms[1:4])
        terms[4] = np.einsum("ij,ij->j", steps, steps)
        return terms
