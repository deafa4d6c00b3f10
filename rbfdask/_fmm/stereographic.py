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

# The images of most points are close to the origin, beside those of the few near the pole. Shifted
# into the usual unit square, they would lose digits.
CORNER = -0.5
# Where the plane may touch the sphere, in degrees from the frame's top: there, or along a spiral by
# the golden angle, which avoids the points of any lattice.
_SPIRAL = [(k * 137.5077 % 360, math.degrees(math.asin(k / 8.3 - 1))) for k in range(1, 16)]
_TOUCHING = np.array([(0.0, 0.0), *_SPIRAL])
# Sums round least near the top, so the first is kept unless another is this many times as clear.
_PREFERENCE = 256


def has_planar_form(profile: AnyProfile) -> bool:
    if not (isinstance(profile, Profile) and profile.is_polyharmonic and profile.scale == 1):
        return False
    return profile.form == POWER or profile.exponent == 1


class Projection(NamedTuple):
    """Onto the plane that touches the sphere at ``top``, from the opposite point, its *pole*."""

    top: Floats
    # Two along the plane and one out of the sphere, as rows.
    axes: Floats
    radius: float
    # The plane's unit of length, a power of two.
    unit: float = 1.0

    @classmethod
    def candidates(cls, frame: Frame) -> list["Projection"]:
        """Some pole among these is clear of the points. The first touches their centre."""
        top, radius = -frame.corner / frame.unit, RADIUS / frame.unit
        turns = local_axes(_TOUCHING) @ local_axes(_TOUCHING[:1])[0].T
        return [cls(top + radius * (axes[2] - [0, 0, 1]), axes, radius) for axes in turns]

    def clearance(self, points: Floats) -> float:
        """The least of the points' contractions, roughly. It is zero at the pole."""
        least = (points @ self.axes[2]).min() - self.top @ self.axes[2]
        return 1 + float(least) / (2 * self.radius)

    def images(self, points: Floats) -> Floats:
        """The same bits on any worker, as they decide a point's tile."""
        along, across, height = transform(points - self.top, self.axes).T
        depth = -height / self.radius
        # The two are equal, and each cancels on one half of the sphere.
        far_side = (along**2 + across**2) / (2 * self.radius**2 * np.maximum(depth, 1.0))
        lengths = self.unit * np.where(depth > 1, far_side, 1 - depth / 2)
        return np.column_stack([along / lengths, across / lengths])

    def log_contractions(self, images: Floats) -> Floats:
        squares = np.einsum("ij,ij->i", images, images)
        return -np.log1p(squares * (self.unit / (2 * self.radius)) ** 2)

    def holding(self, extent: float) -> "Projection":
        """In a unit that puts images within this ``extent`` of the origin in the unit square."""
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
        """Of the planar kernel, for this tolerance on the sphere's."""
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
        """All that the remainder needs of these sources: (2, 5, columns)."""
        terms = self._terms_of_squares(points)
        return np.array([terms @ weights, terms @ (log_contractions[:, None] * weights)])

    def remainder(self, points: Floats, log_contractions: Floats, moments: Floats) -> Floats:
        # |x - y|^2 pairs each term of x with the opposite one of y, but for the coordinates.
        paired = moments[:, [4, 1, 2, 3, 0]] * np.array([1, -2, -2, -2, 1])[:, None]
        paired *= self.profile.coefficients[1]
        plain, logarithmic = self._terms_of_squares(points).T @ paired
        return log_contractions[:, None] * plain + logarithmic

    def _terms_of_squares(self, points: Floats) -> Floats:
        """A row for each of 1, x, y, z and the squared length, from the top."""
        terms = np.ones((5, len(points)))
        steps = np.subtract(points.T, self.projection.top[:, None], out=terms[1:4])
        terms[4] = np.einsum("ij,ij->j", steps, steps)
        return terms
