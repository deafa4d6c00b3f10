"""A stencil applied to a radial profile, without cancellation.

The plain sum of shifted profiles loses digits wherever the profile is smooth across the stencil:
far from its centre, and everywhere if the stencil is small beside the scale. There the Taylor
terms that the stencil annihilates are left out, and the remainder, an integral of a derivative
along each offset, is taken by Gauss's rule. Around a cusp, the smooth terms are left out instead.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import expit, roots_jacobi

from rbfdask._base.arrays import Floats
from rbfdask.kernels._composite import Composite, Terms, Zone, centred, collect, differentiate
from rbfdask.kernels._profile import EXPONENTIAL, GAUSSIAN, TABLE, Profile
from rbfdask.kernels._stencils import Stencil
from rbfdask.kernels._tables import Table, tabulate

# The plain sum is the quickest, and is used while its terms are at most this many times its peak.
_LOSS = 256
# These are distances from the nearest singularity, in stencil radii. Gauss's rule may begin at
# _NEAREST and must begin by _FARTHEST. At each of _THINNINGS it goes on with fewer nodes.
_NEAREST, _FARTHEST, _THINNINGS = 4, 64, (256, 8192)


def differenced(base: Profile, stencil: Stencil) -> Composite:
    """Return the sum of weight * base(|x - offset|) over the stencil."""
    identity = np.eye(stencil.dimension)
    mirrors = (identity - 2 * np.outer(axis, axis) for axis in identity)
    swaps = np.roll(identity, 1, axis=0), np.vstack([identity[1::-1], identity[2:]])
    return Composite(
        tuple(_zones(base, stencil)),
        (base,),
        stencil.radius,
        float(np.abs(stencil.weights).sum()),
        is_mirrored=all(map(stencil.is_unchanged_by, mirrors)),
        is_swappable=all(map(stencil.is_unchanged_by, swaps)),
    )


def _zones(base: Profile, stencil: Stencil) -> list[Zone]:
    radius, plain = stencil.radius, Zone(-1.0, _plain_sum(base, stencil))
    core = base.scale if base.cusp == math.inf else 0.0
    # An exponential varies on its own scale, however far its singularity is.
    widest = 4 * base.scale if base.form in (GAUSSIAN, EXPONENTIAL, TABLE) else math.inf
    distances = radius * np.append(0.0, 2.0 ** np.arange(0, 14, 0.25))
    clearances = np.minimum(np.hypot(distances, core), widest) / radius
    peak = np.abs(
        Composite((plain,), (base,)).at(np.vstack([stencil.offsets, 0 * stencil.offsets]))
    )
    sizes = np.abs(base((distances + radius) ** 2)) * np.abs(stencil.weights).sum()
    is_lossy = sizes > _LOSS * peak.max()
    is_smooth = (clearances >= _NEAREST) & (is_lossy | (distances >= _FARTHEST * radius))
    is_smooth &= distances < base.support - 2 * radius
    if not (stencil.order and is_smooth.any()):
        return [plain]

    first = int(is_smooth.argmax())
    zones = [plain] if first else []
    if first and is_lossy[0] and not core and distances[first] + radius < base.scale:
        zones = [Zone(-1.0, _plain_sum(_without_smooth_terms(base, stencil.order), stencil))]
    nodes = math.inf
    for row in (first, *np.searchsorted(clearances, _THINNINGS)):
        if row < first or row == len(distances) or distances[row] >= base.support - 2 * radius:
            continue
        if (needed := math.ceil(7.5 / math.log10(1.96 * clearances[row]))) < nodes:
            nodes, start = needed, distances[row] ** 2 if row else -1.0
            zones.append(Zone(start, _remainder_sum(base, stencil, needed)))
    # The support's edge is a singularity, but the terms near it are small enough to sum plainly.
    if base.support < math.inf:
        zones.append(plain._replace(start=(base.support - 2 * radius) ** 2))
    return zones


def _plain_sum(profile: Profile, stencil: Stencil) -> Terms:
    pairs = zip(stencil.offsets, stencil.weights.tolist(), strict=True)
    return collect((centred(profile, offset), weight) for offset, weight in pairs)


def _remainder_sum(base: Profile, stencil: Stencil, count: int) -> Terms:
    order, is_even = stencil.order, stencil.is_even
    nodes, shares = _gauss_rule(order, count, is_even)
    used = stencil.half() if is_even else stencil
    terms = []
    for offset, weight in zip(used.offsets, used.weights.tolist(), strict=True):
        derivative: Terms = ((centred(base, 0 * offset), weight),)
        for _ in range(order):
            derivative = differentiate(derivative, (-offset).tolist())
        terms += [
            (term._replace(centre=tuple((node * offset).tolist())), share * factor)
            for node, share in zip(nodes, shares.tolist(), strict=True)
            for term, factor in derivative
        ]
    return collect(terms)


@cache
def _gauss_rule(order: int, count: int, is_even: bool) -> tuple[Floats, Floats]:
    """Return Gauss's rule for the weight (1 - |t|)^(order - 1) / (order - 1)!.

    The interval is [-1, 1] for an even stencil, and [0, 1] otherwise.
    """
    nodes, weights = roots_jacobi(2 * count if is_even else count, order - 1, 0)
    nodes, weights = (nodes + 1) / 2, weights / weights.sum() / math.factorial(order)
    if not is_even:
        return nodes, weights
    # The rules of the two halves are exact enough to give the orthogonal polynomials on [-1, 1].
    nodes, weights = np.append(-nodes, nodes), np.append(weights, weights)
    terms = np.polynomial.chebyshev.chebvander(nodes, count - 1) * np.sqrt(weights)[:, None]
    basis = np.linalg.qr(terms)[0]
    roots, vectors = np.linalg.eigh(basis.T @ (nodes[:, None] * basis))
    shares = weights.sum() * vectors[0] ** 2
    return (roots - roots[::-1]) / 2, (shares + shares[::-1]) / 2


def _without_smooth_terms(base: Profile, order: int) -> Profile:
    degree = min((order - 1) // 2, math.ceil(base.cusp / 2) - 1)
    source = _Remainder(replace(base, scale=1.0), degree)
    return Profile(TABLE, (1.0,), scale=base.scale, source=source)


@dataclass(frozen=True)
class _Remainder:
    """A profile less its Taylor terms in u up to ``degree``, for u below 1."""

    profile: Profile
    degree: int

    def table(self) -> Table:
        if self.degree < 0:
            return tabulate(self.profile, 0, float(self.profile(0.0)))
        return tabulate(self._integral, 0, 0.0)

    def slope(self) -> "_Remainder":
        return _Remainder(self.profile.slope(), max(self.degree - 1, -1))

    def _integral(self, u: Floats) -> Floats:
        """Integrate by the tanh-sinh rule, which is not troubled by a pole at the end."""
        derivative, step = self.profile, 1 / 8
        for _ in range(self.degree + 1):
            derivative = derivative.slope()
        x = np.arange(-4.5, 3.5, step)
        t, rest = expit(np.pi * np.sinh(x)), expit(-np.pi * np.sinh(x))
        weights = step * np.pi * np.cosh(x) * t * rest ** (self.degree + 1)
        mean = derivative(u[..., None] * t) @ weights / math.factorial(self.degree)
        return (u / 2) ** (self.degree + 1) * mean
