"""``Sum``: sums and multiples of kernels, evaluated together in one fast sum."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import positive_number
from rbfdask._base.errors import InputError
from rbfdask.kernels._composite import AnyProfile, Composite, Zone, centred, collect
from rbfdask.kernels._families import Kernel, RadialKernel
from rbfdask.kernels._profile import EXPONENTIAL, sum_of_exponentials

_MOST_TERMS = 16


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    """A sum of radial kernels with positive weights, as ``+`` and ``*`` make it.

    Each must have a number as its scale. One with a compact support cannot be added to others.

    Parameters
    ----------
    terms : sequence of (weight, kernel)
        The kernels and what they are multiplied by.

    Examples
    --------
    >>> from rbfdask import kernels
    >>> nested = kernels.Sobolev(0.5, 30.0) + 0.2 * kernels.Sobolev(1.5, 900.0)
    >>> nested([0, 30]).round(3)
    array([1.2  , 0.568])
    >>> nested.terms[1]
    (0.2, Sobolev(nu=1.5, scale=900.0))
    """

    terms: tuple[tuple[float, Kernel], ...]

    def __post_init__(self) -> None:
        terms: list[tuple[float, Kernel]] = []
        for weight, kernel in self.terms:
            weight = positive_number("A kernel's weight", weight)
            inner = terms_of(kernel)
            terms += [(positive_number("A kernel's weight", weight * w), k) for w, k in inner]
        if not 0 < len(terms) <= _MOST_TERMS:
            raise InputError(f"A sum takes from 1 to {_MOST_TERMS} kernels, not {len(terms)}.")
        for _, kernel in terms:
            _check_term(kernel, is_alone=len(terms) == 1)
        object.__setattr__(self, "terms", tuple(terms))

    def __repr__(self) -> str:
        return " + ".join(f"{weight!r} * {kernel!r}" for weight, kernel in self.terms)

    def __call__(self, r: ArrayLike, dimension: int = 2) -> Floats:
        """Evaluate phi at the distances ``r``."""
        parts: list[Any] = [(weight, kernel) for weight, kernel in self.terms]
        return np.sum([weight * kernel(r, dimension) for weight, kernel in parts], axis=0)

    @property
    def min_degree(self) -> int:
        return max(kernel.min_degree for _, kernel in self.terms)

    @property
    def dimensions(self) -> range:
        return min((kernel.dimensions for _, kernel in self.terms), key=len)

    @property
    def _cusp(self) -> float:
        return min(kernel._cusp for _, kernel in self.terms)

    def _profile(self, dimension: int, unit: float) -> AnyProfile:
        return _profile_of(self, dimension, unit)

    def _amplitude(self, unit: float) -> float:
        return max(weight * kernel._amplitude(unit) for weight, kernel in self.terms)

    def _check_dimension(self, dimension: int) -> None:
        for _, kernel in self.terms:
            kernel._check_dimension(dimension)


def terms_of(kernel: Kernel) -> tuple[tuple[float, Kernel], ...]:
    return kernel.terms if isinstance(kernel, Sum) else ((1.0, kernel),)


def _check_term(kernel: Any, is_alone: bool) -> None:
    if not isinstance(kernel, RadialKernel):
        raise InputError(f"Only radial kernels can be added or multiplied, and {kernel!r} is not.")
    kernel._check_formula()
    if kernel._scale == "auto":
        raise InputError(
            f"{kernel!r} needs a number as its scale to be added or multiplied. To have a sum "
            "chosen from the data, give ``kernel='auto'``."
        )
    # The FMM expands no pair of boxes that spans or passes a support's edge, so the other terms
    # would be summed directly.
    if not is_alone and kernel._profile(1, float(kernel._scale or 1.0)).ends:
        raise InputError(
            f"{kernel!r} has a compact support, so it cannot be added to other kernels. "
            "Use a Sobolev kernel with a short scale in its place."
        )


@lru_cache(maxsize=64)
def _profile_of(kernel: Sum, dimension: int, unit: float) -> AnyProfile:
    amplitude, parts = kernel._amplitude(unit), []
    for weight, term in kernel.terms:
        assert isinstance(term, RadialKernel)
        parts.append((term._profile(dimension, unit), weight * term._amplitude(unit) / amplitude))
    if len(parts) == 1:
        return parts[0][0]
    if all(profile.form == EXPONENTIAL for profile, _ in parts):
        return sum_of_exponentials(parts)
    terms = collect((centred(profile, [0] * dimension), weight) for profile, weight in parts)
    return Composite(
        (Zone(-1.0, terms),),
        tuple(profile for profile, _ in parts),
        weight=sum(weight for _, weight in parts),
        is_mirrored=True,
        is_swappable=True,
    )
