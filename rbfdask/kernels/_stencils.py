"""Difference stencils: offsets with weights, what they annihilate, and their symmetries."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError

# A moment that is this small relative to its terms is taken to be zero.
_VANISHING = 1e-12
_MOST_OFFSETS = 200


def monomials(points: Floats, degree: int) -> Floats:
    """Evaluate the monomials up to ``degree`` at the points, with a column for each."""
    columns = [
        points[:, list(axes)].prod(axis=1)
        for total in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(points.shape[1]), total)
    ]
    return np.array(columns).reshape(len(columns), len(points)).T


@dataclass(frozen=True, eq=False)
class Stencil:
    offsets: Floats
    weights: Floats

    @classmethod
    def hexagonal(cls) -> "Stencil":
        half = np.array([[1, 0], [0.5, math.sqrt(0.75)], [-0.5, math.sqrt(0.75)]])
        return cls._around_centre(half)

    @classmethod
    def laplacian(cls, dimension: int) -> "Stencil":
        return cls._around_centre(np.eye(dimension))

    @classmethod
    def _around_centre(cls, half: Floats) -> "Stencil":
        weights = np.append(1.0, np.full(2 * len(half), -0.5 / len(half)))
        return cls(np.vstack([0 * half[:1], half, -half]), weights)

    @classmethod
    def checked(cls, offsets: Any, weights: Any) -> "Stencil":
        try:
            places, factors = np.array(offsets, np.float64), np.array(weights, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"A stencil's offsets and weights must be numbers: {error}") from None
        places = places[:, None] if places.ndim == 1 else places
        if places.ndim != 2 or not places.size or factors.shape != places.shape[:1]:
            raise InputError(
                "A stencil needs offsets of the shape (k, d) and weights of the shape (k,), not "
                f"{places.shape} and {factors.shape}."
            )
        if not (np.isfinite(places).all() and np.isfinite(factors).all()):
            raise InputError("A stencil's offsets and weights must be finite.")
        if len(places) > _MOST_OFFSETS:
            raise InputError(f"A stencil has at most {_MOST_OFFSETS} offsets, not {len(places)}.")
        if not cls(places, factors).merged().offsets.any():
            raise InputError(
                "A stencil needs an offset that is not zero, with a weight that is not."
            )
        return cls(places, factors)

    @property
    def dimension(self) -> int:
        return self.offsets.shape[1]

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.offsets, axis=1).max(initial=0.0))

    @cached_property
    def order(self) -> int:
        """The stencil annihilates the polynomials of any degree below this."""
        for degree in range(len(self.weights)):
            terms = monomials(self.offsets / self.radius, degree)
            sizes = np.abs(self.weights) @ np.abs(terms)
            if (np.abs(self.weights @ terms) > _VANISHING * sizes).any():
                return degree
        return len(self.weights) - 1

    def scaled(self, spacing: float) -> "Stencil":
        return Stencil(self.offsets * spacing, self.weights)

    def twice(self) -> "Stencil":
        """Compose the stencil with its reflection."""
        offsets = (self.offsets[:, None] - self.offsets).reshape(-1, self.dimension)
        return Stencil(offsets, np.outer(self.weights, self.weights).ravel()).merged()

    def merged(self) -> "Stencil":
        """Add up the weights at each offset, and drop those that are zero."""
        _, first, labels = np.unique(self._keys(), axis=0, return_index=True, return_inverse=True)
        weights, sizes = (np.bincount(labels, w) for w in (self.weights, np.abs(self.weights)))
        is_left = np.abs(weights) > _VANISHING * sizes
        return Stencil(self.offsets[first[is_left]], weights[is_left].astype(np.float64))

    def half(self) -> "Stencil":
        """Keep one offset of each opposite pair."""
        is_kept = [tuple(key) > tuple(-key) for key in self._keys()]
        return Stencil(self.offsets[is_kept], self.weights[is_kept])

    def is_unchanged_by(self, matrix: Floats) -> bool:
        offsets = np.vstack([self.offsets, self.offsets @ matrix])
        return not len(Stencil(offsets, np.append(self.weights, -self.weights)).merged().weights)

    @property
    def is_even(self) -> bool:
        return self.is_unchanged_by(-np.eye(self.dimension))

    def symbol(self, frequencies: Floats) -> Floats:
        """Return the sum of weight * cos(frequency . offset), omitting Taylor terms that cancel."""
        angles = frequencies @ self.offsets.T
        plain = np.cos(angles) @ self.weights
        is_low, first = np.abs(angles).max(axis=1) < 2, -(-self.order // 2)
        squares = -(angles[is_low] ** 2)
        series = sum(squares**k / math.factorial(2 * k) for k in range(first + 14, first - 1, -1))
        plain[is_low] = series @ self.weights
        return plain

    def sign(self) -> int:
        """Find the sign of an even stencil's Fourier symbol by trial; 0 if it has both."""
        generator = np.random.default_rng(0)
        lengths = np.geomspace(1e-2, 200, 20_000)[:, None] / self.radius
        frequencies = lengths * generator.standard_normal((len(lengths), self.dimension))
        sizes = np.minimum(np.linalg.norm(frequencies, axis=1) * self.radius, 1) ** self.order
        shares = self.symbol(frequencies) / (sizes * np.abs(self.weights).sum())
        return int((shares > 1e-11).any()) - int((shares < -1e-11).any())

    def _keys(self) -> Floats:
        return np.round(self.offsets / (self.radius or 1.0) * 2.0**40) + 0.0
