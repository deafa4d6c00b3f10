"""Fitting a family of kernels, its nugget and any stretch of the axes, by likelihood on patches."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from rbfdask._base.arrays import Floats
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._local.kriging import Scheme
from rbfdask._local.likelihood import Patches, Scatter, score
from rbfdask.kernels import Kernel, Sobolev, Sum
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._variation import variation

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
_SEARCH = {"maxiter": 25, "eps": 1e-4, "ftol": 1e-4, "gtol": 1e-3}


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


class Likelihood(NamedTuple):
    """The likelihood on patches whose values have no trend. A nugget that is not tuned is 1."""

    patches: Patches
    spacing: float
    tunes_nugget: bool
    least_scale: float | None = None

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
        profile = covariance.profile(self.patches.points.shape[1])[0]
        unit = max(covariance.weights) / self.patches.usual_factor()
        between = float(variation(profile, np.array(self.spacing**2)))
        return _LEAST_NUGGET * float(profile(0.0)) * unit, max(between, 1e-15) * unit

    def scored(self, covariance: Covariance, stretch: Floats | None = None) -> Covariance:
        patches, dimension = self.patches, self.patches.points.shape[1]
        if stretch is not None:
            patches = patches._replace(points=patches.points @ stretch.T)
        # A constant of each patch's own would follow the values, and flatter a short kernel.
        exponents = graded_exponents(dimension, 0 if len(patches.sizes) == 1 else -1)
        profile, nugget = covariance.profile(dimension)
        found = score(Scheme(profile, np.eye(dimension), exponents), patches, nugget, Scatter())
        return covariance._replace(cost=min(found.likelihood, 1e3) + found.singular_share)

    def _search(self, start: Covariance, basis: Floats) -> tuple[Covariance, Floats]:
        terms, stretches = len(start.orders), len(basis)

        def at(logs: Floats) -> tuple[Covariance, Floats]:
            numbers = np.exp(logs).tolist()
            weights = (1.0, *numbers[terms : 2 * terms - 1])
            trial = Covariance(start.orders, tuple(numbers[:terms]), weights, nugget=1.0)
            if self.tunes_nugget:
                least, between = self.noise_floor(trial)
                trial = trial._replace(nugget=least + between * numbers[2 * terms - 1])
            stretch = scipy.linalg.expm(np.tensordot(logs[2 * terms :], basis, 1))
            return self.scored(trial, stretch if stretches else None), stretch

        scales = math.log(self.least_scale or self.spacing / 8), math.log(MOST_SCALE)
        bounds = [*[scales] * terms, *[_WEIGHTS] * (terms - 1)]
        bounds += [_NUGGETS if self.tunes_nugget else (0.0, 0.0), *[_STRETCHES] * stretches]
        # Far below the noise, a change of the nugget shows nothing. So it starts no lower.
        nugget = max(start.nugget / self.noise_floor(start)[1], 0.02)
        first = np.log([*start.scales, *start.weights[1:], nugget, *[1.0] * stretches])
        first = np.clip(first, *np.transpose(bounds))
        # The search's tolerance is relative to the cost, whose constant must not count.
        offset = at(first)[0].cost
        best = scipy.optimize.minimize(
            lambda logs: at(logs)[0].cost - offset,
            first,
            method="L-BFGS-B",
            bounds=bounds,
            options=_SEARCH,
        )
        return at(best.x)


def stretch_basis(dimension: int) -> Floats:
    """Span the symmetric matrices of trace zero, or in many dimensions only the diagonal ones."""
    axes = np.eye(dimension)
    basis = [np.diag(axes[i] - axes[-1]) for i in range(dimension - 1)]
    if dimension <= LARGEST_TREE_DIMENSION:
        pairs = zip(*np.triu_indices(dimension, 1), strict=True)
        basis += [np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i]) for i, j in pairs]
    return np.reshape(basis, (-1, dimension, dimension))
