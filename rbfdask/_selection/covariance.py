"""Fitting a family of kernels, its nugget and any stretch of the axes, by likelihood on patches."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from rbfdask._base.arrays import Floats
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._local.kriging import Scheme
from rbfdask._local.likelihood import Patches, likelihood_of
from rbfdask.kernels import Kernel, Sobolev, Sum
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._variation import variation_of

# The largest scale, in extents of the data. A larger one would change only the rounding.
MOST_SCALE = 4
# Bounds on the logarithm of the nugget over the kernel's variation between neighbours.
_NUGGETS = -10.0, 9.0
# Bounds on the logarithm of a term's weight.
_WEIGHTS = -14.0, 14.0
# Bounds on the logarithm of the stretch in one search. The patches are cut again for more.
_STRETCHES = -1.5, 1.5
# With less than this share of its peak, a smooth kernel's coefficients outgrow double precision.
_LEAST_NUGGET = 1e-9
_KEPT_KERNELS = 8
_STEP, _SEARCH = 1e-4, {"maxiter": 25, "ftol": 1e-4, "gtol": 1e-3}


class Covariance(NamedTuple):
    """A sum of Sobolev kernels and a nugget. Lengths are in the scaled sample's unit."""

    orders: tuple[float, ...]
    scales: tuple[float, ...]
    # The first weight is 1.
    weights: tuple[float, ...] = (1.0,)
    # What multiplies each row's smoothing.
    nugget: float = 0.0
    # Twice the negative log likelihood for each degree of freedom, but for a constant.
    cost: float = math.inf

    def kernel(self) -> Kernel:
        terms = [Sobolev(nu, s) for nu, s in zip(self.orders, self.scales, strict=True)]
        return terms[0] if len(terms) == 1 else Sum(tuple(zip(self.weights, terms, strict=True)))

    def profile(self, dimension: int) -> tuple[AnyProfile, float]:
        """Return the kernel's profile, and the nugget in the profile's units."""
        kernel = self.kernel()
        return kernel._profile(dimension, 1.0), self.nugget / kernel._amplitude(1.0)


@dataclass
class Likelihood:
    """The likelihood on patches whose values have no trend. A nugget that is not tuned is 1."""

    patches: Patches
    spacing: float
    tunes_nugget: bool
    least_scale: float | None = None

    def __post_init__(self) -> None:
        self._usual_factor, dimension = self.patches.usual_factor(), self.patches.points.shape[1]
        # A constant of each patch's own would follow the values, and flatter a short kernel.
        degree = 0 if len(self.patches.sizes) == 1 else -1
        self._trend = np.eye(dimension), graded_exponents(dimension, degree)
        # The steps of a search mostly change one number, and so often leave the kernel as it is.
        self._shape_of = lru_cache(_KEPT_KERNELS)(self._find_shape)

    def fit(self, start: Covariance) -> Covariance:
        return self._search(start, np.empty((0, *[self.patches.points.shape[1]] * 2)))[0]

    def fit_roughest(self) -> Covariance:
        """Fit the order 1/2, from a scale midway between the spacing and the extent."""
        return self.fit(Covariance((0.5,), (self.spacing**0.5,)))

    def fit_stretched(self, start: Covariance, basis: Floats) -> tuple[Covariance, Floats]:
        """Fit a covariance, and a stretch whose logarithm is a sum of these matrices."""
        return self._search(start, basis)

    def noise_floor(self, covariance: Covariance) -> tuple[float, float]:
        """Return the least nugget, and the nugget that equals the variation between neighbours."""
        _, _, peak, between = self._shape_of(*covariance[:3])
        unit = max(covariance.weights) / self._usual_factor
        return _LEAST_NUGGET * peak * unit, max(between, 1e-15) * unit

    def scored(self, covariance: Covariance, stretch: Floats | None = None) -> Covariance:
        patches, (profile, factor, *_) = self.patches, self._shape_of(*covariance[:3])
        if stretch is not None:
            patches = patches._replace(points=patches.points @ stretch.T)
        scheme = Scheme(profile, *self._trend)
        cost, singular_share = likelihood_of(scheme, patches, factor * covariance.nugget)
        return covariance._replace(cost=min(cost, 1e3) + singular_share)

    def _find_shape(self, *terms: Any) -> tuple[AnyProfile, float, float, float]:
        """Return the profile, and in its units a nugget of 1, its peak and its variation."""
        profile, factor = (
            Covariance(*terms)._replace(nugget=1.0).profile(self.patches.points.shape[1])
        )
        values = profile(self.spacing**2 * np.array([0.0, 1.0, 4.0])).tolist()
        return profile, factor, values[0], variation_of(*values)

    def _search(self, start: Covariance, basis: Floats) -> tuple[Covariance, Floats]:
        terms, stretches = len(start.orders), len(basis)

        def at(logs: Floats) -> tuple[Covariance, Any]:
            numbers = np.exp(logs).tolist()
            weights = (1.0, *numbers[terms : 2 * terms - 1])
            trial = Covariance(start.orders, tuple(numbers[:terms]), weights, nugget=1.0)
            if self.tunes_nugget:
                least, between = self.noise_floor(trial)
                trial = trial._replace(nugget=least + between * numbers[2 * terms - 1])
            stretch = _exponential(logs[2 * terms :], basis) if stretches else None
            return self.scored(trial, stretch), stretch

        scales = math.log(self.least_scale or self.spacing / 8), math.log(MOST_SCALE)
        bounds = [*[scales] * terms, *[_WEIGHTS] * (terms - 1)]
        bounds += [_NUGGETS if self.tunes_nugget else (0.0, 0.0), *[_STRETCHES] * stretches]
        # Far below the noise, a change of the nugget shows nothing. So it starts no lower.
        nugget = max(start.nugget / self.noise_floor(start)[1], 0.02)
        first = np.log([*start.scales, *start.weights[1:], nugget, *[1.0] * stretches])
        first = np.clip(first, *np.transpose(bounds))
        # The search's tolerance is relative to the cost, whose constant must not count.
        offset = at(first)[0].cost

        def cost_and_slopes(logs: Floats) -> tuple[float, Floats]:
            """Take forward differences here, as SciPy's own cost more than a small patch does."""
            cost, slopes = at(logs)[0].cost, np.zeros(len(logs))
            for axis, (low, high) in enumerate(bounds):
                if low < high:
                    moved = logs.copy()
                    moved[axis] += _STEP if logs[axis] + _STEP <= high else -_STEP
                    slopes[axis] = (at(moved)[0].cost - cost) / (moved[axis] - logs[axis])
            return cost - offset, slopes

        best = scipy.optimize.minimize(
            cost_and_slopes, first, method="L-BFGS-B", jac=True, bounds=bounds, options=_SEARCH
        )
        return at(best.x)


def _exponential(shares: Floats, basis: Floats) -> Floats:
    """Return the exponential of this sum of symmetric matrices."""
    logs, axes = np.linalg.eigh(basis.T @ shares)
    return axes * np.exp(logs) @ axes.T


def stretch_basis(dimension: int) -> Floats:
    """Span the symmetric matrices of trace zero, or in many dimensions only the diagonal ones."""
    axes = np.eye(dimension)
    basis = [np.diag(axes[i] - axes[-1]) for i in range(dimension - 1)]
    if dimension <= LARGEST_TREE_DIMENSION:
        pairs = zip(*np.triu_indices(dimension, 1), strict=True)
        basis += [np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i]) for i, j in pairs]
    return np.reshape(basis, (-1, dimension, dimension))
