"""A user's function, known by its samples. Workers and stored models then need none of its code."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask.kernels import _tables as tables
from rbfdask.kernels._tables import LOWEST_OCTAVE, PIECES, TERMS, Table

_LAST_OCTAVE = 128
# These are fractions of the function's size. Its table may err by _ACCURACY. It counts as decayed
# below _DECAYED. Samples show its slope once it has moved by _MOVED from its value at zero.
_ACCURACY, _DECAYED, _MOVED = 1e-12, 1e-40, 1e-6


@dataclass(frozen=True)
class Sampled:
    """Samples of f(``stretch`` sqrt(u)) at a table's places, as little-endian floats."""

    samples: bytes = field(repr=False)
    stretch: float
    # If the function ``decays`` it is zero beyond the samples, and otherwise it is unknown there.
    # If it ``ends``, its support has an edge at which it is not smooth.
    decays: bool
    ends: bool
    derivative: int = 0

    @classmethod
    def of(cls, function: Callable[[Floats], Any]) -> "Sampled":
        def at(z: Floats) -> Floats:
            return _call(function, z)

        z = np.sqrt(tables.places(_LAST_OCTAVE))
        samples = at(z)
        finite = int(np.append(np.isfinite(samples).all(axis=1), False).argmin()) // PIECES * PIECES
        size = np.abs(samples[:finite]).max(initial=0.0)
        matter = np.flatnonzero(np.abs(samples[:finite]).ravel() > _DECAYED * size)
        last = int(matter.max(initial=0))
        pieces = min((last // (TERMS * PIECES) + 1) * PIECES, finite)
        decays = last < (finite - PIECES) * TERMS
        if not decays and finite < (20 - LOWEST_OCTAVE) * PIECES:
            raise InputError(f"The kernel's function is not finite near z = {z[finite, 0]:.3g}.")
        if size == 0:
            raise InputError("The kernel's function is zero everywhere. Check it.")
        edge = _edge_of_support(at, z.flat[last], z.flat[last + 1], size) if decays else None
        if edge:
            samples, pieces = at(edge * np.sqrt(tables.places(0))), -LOWEST_OCTAVE * PIECES
        sampled = cls(samples[:pieces].astype("<f8").tobytes(), edge or 1.0, decays, bool(edge))
        sampled._check_against(at, float(at(np.zeros(1))[0]))
        return sampled

    @property
    def values(self) -> Floats:
        return np.frombuffer(self.samples, "<f8").reshape(-1, TERMS)

    @property
    def places(self) -> Floats:
        return tables.places(LOWEST_OCTAVE + len(self.values) // PIECES)

    @property
    def size(self) -> float:
        """The largest absolute value: over all z if that is bounded, and otherwise up to z = 1."""
        sizes = np.abs(self.values)
        is_bounded = self.decays or sizes[-PIECES:].max() <= 1.001 * sizes[:-PIECES].max()
        return float((sizes if is_bounded else sizes[self.places <= 1]).max())

    def moved_by(self, share: float) -> int:
        """Find the first piece where f has moved from f(0) by this fraction of its range."""
        moves = np.abs(self.values[:, 0] - self.values[0, 0])
        return int((moves >= share * min(self.size, moves.max())).argmax())

    @property
    def leading_power(self) -> float:
        """The p in f(z) - f(0) ~ z^p."""
        first = min(self.moved_by(_MOVED), len(self.values) - PIECES - 1)
        near, far = self.values[[first, first + PIECES], 0] - self.values[0, 0]
        power = 2 * math.log2(far / near) if near and far / near > 1 else 1.0
        return round(power) if abs(power - round(power)) < 0.01 else power

    @property
    def is_analytic(self) -> bool:
        """Whether the function is a power series in u around zero."""
        pieces = max(self.moved_by(0.02), 2 * PIECES)
        u, values = self.places[:pieces].ravel(), self.values[:pieces].ravel()
        terms = chebyshev.chebvander(2 * u / u[-1] - 1, 12)
        misfit = values - terms @ np.linalg.lstsq(terms, values)[0]
        return not self.ends and bool(np.abs(misfit).max() < 1e-13 * self.size)

    def table(self) -> Table:
        rows, above = tables.interpolate(self.values), 0.0 if self.decays else math.nan
        if not self.derivative:
            return Table(rows, float(self.values[0, 0]), above)
        widths = tables.half_widths(len(rows))[:, None]
        for step in range(self.derivative):
            rows = np.pad(polynomial.polyder(rows, axis=1), [(0, 0), (0, 1)]) * 2 / widths
            # Nearer to zero the differences are only rounding, so the leading power is used.
            first, power = self.moved_by(_MOVED), self.leading_power / 2 - 1 - step
            start = self.places[first, TERMS // 2]
            at_start = polynomial.polyval(tables.NODES[TERMS // 2], rows[first])
            rows[:first] = tables.interpolate(at_start * (self.places[:first] / start) ** power)
        return Table(rows, float(rows[0, 0]) if power == 0 else 0.0, above)

    def slope(self) -> "Sampled":
        return replace(self, derivative=self.derivative + 1)

    def _check_against(self, at: Callable[[Floats], Floats], at_zero: float) -> None:
        between = np.array([-0.999, -0.4, 0.0, 0.7, 0.999])
        z = self.stretch * np.sqrt(
            tables.places(LOWEST_OCTAVE + len(self.values) // PIECES, between)
        )
        expected, found = at(z), polynomial.polyval(between, self.table().rows.T)
        allowed = _ACCURACY * np.maximum(np.abs(self.values).max(axis=1, keepdims=True), self.size)
        if not (is_close := np.abs(found - expected) <= allowed).all():
            raise InputError(
                f"The kernel's function has a kink, a pole, noise or fast waves near "
                f"z = {z[~is_close][0]:.3g}. It must be smooth to twelve digits, except at zero "
                "and at the edge of its support."
            )
        if abs(self.values[0, 0] - self.values[8 * PIECES, 0]) > 0.01 * self.size:
            raise InputError(
                "The kernel's function has no limit at zero, so it cannot interpolate."
            )
        near, far = self.values[[0, 8 * PIECES], 0]
        if abs(at_zero - near) > 1e-9 * self.size + 100 * abs(far - near):
            raise InputError(
                f"The kernel's function jumps at zero, by {at_zero - near:.3g}. Leave the jump "
                "out, and give it as the smoothing."
            )


def _call(function: Callable[[Floats], Any], z: Floats) -> Floats:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(z.flatten()))
        if values.dtype.kind not in "fiu":
            raise TypeError(f"it gave {values.dtype.name}")
        return values.astype(np.float64).reshape(z.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The kernel's function must take a NumPy array of distances and give a real number "
            f"for each ({error}). Write it with NumPy's functions."
        ) from error


def _edge_of_support(
    at: Callable[[Floats], Floats], inside: float, outside: float, size: float
) -> float | None:
    """Find the edge of the support by bisection. Return None if the function only fades away."""
    before, after = at(np.array([0.95 * inside, outside]))
    if after != 0 or abs(before) < 1e-25 * size:
        return None
    while inside < (middle := (inside + outside) / 2) < outside:
        inside, outside = (middle, outside) if at(np.array([middle]))[0] else (inside, middle)
    return float(outside)
