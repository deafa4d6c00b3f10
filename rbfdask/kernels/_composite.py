"""Functions of a displacement in several terms: B-splines, sums, and any kernel's derivatives.

Each is a sum of *terms*, a monomial times a radial profile about some centre. A derivative of such
a sum is another. Different sums may stand for one function in different *zones* of distance.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask._jit.compiler import compiled, inlined, twin_of
from rbfdask._jit.simd import (
    WIDE,
    aligned_zeros,
    full_wide,
    load_wide,
    padded,
    store,
    total,
    where_positive,
)
from rbfdask.kernels._profile import Profile, apply_plainly, apply_profile, magnitude_of

# This value in the place of a profile's form marks a packed kernel as a composite.
COMPOSITE = -1
_BATCH = 20 * WIDE


class Term(NamedTuple):
    """prod(y ** powers) profile(|y|^2), for y = x - centre."""

    profile: Profile
    centre: tuple[float, ...]
    powers: tuple[int, ...]


Terms = tuple[tuple[Term, float], ...]


class Zone(NamedTuple):
    """The terms that apply from beyond the squared distance ``start`` up to the next zone."""

    start: float
    terms: Terms


@dataclass(frozen=True)
class Composite:
    """A sum of shifted profiles, with the same interface as a ``Profile``."""

    zones: tuple[Zone, ...]
    # The function is a stencil applied to these profiles. The stencil has this radius, and its
    # absolute weights sum to ``weight``.
    bases: tuple[Profile, ...]
    radius: float = 0.0
    weight: float = 1.0
    # Whether the function is unchanged when an axis is reflected, and when two are exchanged.
    is_mirrored: bool = False
    is_swappable: bool = False
    # The value exactly at a term's centre. It is NaN for a derivative that does not exist there.
    at_centre: float = 0.0

    @property
    def packed(self) -> Floats:
        return _pack(self)

    @property
    def dimension(self) -> int:
        return len(self.zones[0].terms[0][0].centre)

    @property
    def support(self) -> float:
        """The distance within which the stencil meets no edge of a base's support."""
        return min(base.support for base in self.bases) - self.radius

    @property
    def cusp(self) -> float:
        return min(base.cusp for base in self.bases)

    def reach(self, negligible: float) -> float:
        return max(base.reach(negligible / self.weight) for base in self.bases) + self.radius

    def __call__(self, squared_distances: ArrayLike) -> Floats:
        """Evaluate along the first axis only, which is enough for estimates."""
        distances = np.sqrt(np.asarray(squared_distances, dtype=np.float64))
        return self.at(distances[..., None] * np.eye(self.dimension)[0])

    def at(self, steps: Floats) -> Floats:
        flat = np.ascontiguousarray(steps, dtype=np.float64).reshape(-1, self.dimension)
        return _evaluate(self.packed, flat).reshape(steps.shape[:-1])

    def between(self, targets: Floats, sources: Floats) -> Floats:
        out = np.empty((len(targets), len(sources)))
        for start in range(0, len(targets), 64):
            out[start : start + 64] = self.at(targets[start : start + 64, None] - sources)
        return out

    def on_lattice(self, axes: Sequence[Floats]) -> Floats:
        return self.at(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))

    def magnitude(self, diameter: float) -> float:
        return magnitude_of(self, diameter)

    def rounding(self, squared_distances: Floats) -> Floats:
        """Estimate the rounding error of the values at these squared distances."""
        squares = np.asarray(squared_distances) + self.radius**2
        out = np.zeros_like(squares)
        for start, terms in self.zones:
            sizes: dict[tuple[Profile, int], float] = defaultdict(float)
            for term, factor in terms:
                sizes[term.profile, sum(term.powers)] += abs(factor)
            inside = np.asarray(squared_distances) > start
            u = squares[inside]
            out[inside] = sum(c * u ** (k / 2) * f.rounding(u) for (f, k), c in sizes.items())
        return np.maximum(out, EPSILON * np.abs(self(squared_distances)))


AnyProfile = Profile | Composite
# A kernel as a function of squared distances.
OfSquares = Callable[[Floats], Floats]


def collect(terms: Iterable[tuple[Term, float]]) -> Terms:
    factors: dict[Term, float] = defaultdict(float)
    for term, factor in terms:
        factors[term] += factor
    return tuple((term, factor) for term, factor in factors.items() if factor)


def centred(profile: Profile, centre: Iterable[float]) -> Term:
    place = tuple(map(float, centre))
    return Term(profile, place, (0,) * len(place))


def differentiate(terms: Terms, direction: Iterable[float]) -> Terms:
    def changed(powers: tuple[int, ...], axis: int, by: int) -> tuple[int, ...]:
        return (*powers[:axis], powers[axis] + by, *powers[axis + 1 :])

    return collect(
        part
        for axis, share in enumerate(direction)
        for (profile, centre, powers), factor in terms
        for part in (
            (Term(profile.slope(), centre, changed(powers, axis, 1)), share * factor),
            (Term(profile, centre, changed(powers, axis, -1)), share * factor * powers[axis]),
        )
    )


@lru_cache(maxsize=256)
def derivative_of(profile: AnyProfile, dimension: int, axes: tuple[int, ...]) -> AnyProfile:
    """Differentiate a profile along each of these axes in turn."""
    if not axes:
        return profile
    if isinstance(profile, Profile):
        profile = Composite((Zone(-1.0, ((centred(profile, [0] * dimension), 1.0),)),), (profile,))
    zones = profile.zones
    for direction in np.eye(dimension)[list(axes)].tolist():
        zones = tuple(Zone(start, differentiate(terms, direction)) for start, terms in zones)
    is_undefined = len(axes) > 1 and profile.cusp <= len(axes)
    return replace(profile, zones=zones, at_centre=math.nan if is_undefined else 0.0)


@lru_cache(maxsize=64)
def _pack(composite: Composite) -> Floats:
    """Pack a header, the profiles and the zones into the array that ``apply_composite`` reads."""
    profiles = {term.profile: term.profile.packed for z in composite.zones for term, _ in z.terms}
    stops = 3 + np.cumsum([len(packed) for packed in profiles.values()])
    spans = {f: (stop - len(profiles[f]), stop) for f, stop in zip(profiles, stops, strict=True)}
    program: list[float] = []
    starts = [zone.start for zone in composite.zones]
    for (start, terms), stop in zip(composite.zones, [*starts[1:], math.inf], strict=True):
        groups = defaultdict(list)
        for (profile, centre, powers), factor in terms:
            groups[profile, centre].append((factor, *powers))
        body = [
            number
            for (profile, centre), monomials in groups.items()
            for part in (spans[profile], [len(monomials)], centre, *monomials)
            for number in part
        ]
        program += [start, stop, len(body), *body]
    header = [COMPOSITE, composite.at_centre, stops[-1]]
    return np.concatenate([header, *profiles.values(), program])


def plain_kernel(packed: Floats, dimension: int) -> OfSquares | None:
    """Return a packed kernel as a NumPy function, or None if it is not radial."""
    if packed[0] != COMPOSITE:
        return partial(apply_plainly, packed)
    start, stop, length, *body = packed[int(packed[2]) :].tolist()
    if packed[1] != 0 or start >= 0 or stop < math.inf or length != len(body):
        return None
    parts, width = [], 4 + 2 * dimension
    # Each group must have one term: its profile's span, a count of 1, its centre, its factor and
    # its powers.
    for position in range(0, len(body), width):
        first, last, count, *term = body[position : position + width]
        factor, profile = term.pop(dimension), packed[int(first) : int(last)]
        if count != 1 or any(term):
            return None
        parts.append((factor, profile))
    return lambda squares: reduce(np.add, (c * apply_plainly(own, squares) for c, own in parts))


@compiled
def workspace(dimension: int, count: int) -> Floats:
    """Allocate buffers for ``apply_composite``, whose first rows take a displacement's axes."""
    return aligned_zeros(dimension + 3, padded(count, WIDE))


@compiled
def apply_composite(packed: Floats, work: Floats, count: int, out: Floats) -> None:
    """Write the values at ``count`` displacements to ``out``, zero-padded to a wide vector."""
    dimension, stop = len(work) - 3, padded(count, WIDE)
    squares, sums = work[dimension], work[dimension + 1]
    for axis in range(dimension):
        work[axis, count:stop] = work[axis, 0]
    _squares_from(work, packed, -1, stop, squares)
    position = int(packed[2])
    while position < len(packed):
        start, end = packed[position], position + 3 + int(packed[position + 2])
        if _count_beyond(squares, stop, start) > _count_beyond(squares, stop, packed[position + 1]):
            sums[:stop] = 0.0
            group = position + 3
            while group < end:
                _add_group(packed, group, work, stop)
                group += 3 + dimension + int(packed[group + 2]) * (1 + dimension)
            for i in range(0, stop, WIDE):
                is_in = where_positive(load_wide(squares, i) - start, 1.0)
                kept = where_positive(1.0 - is_in, load_wide(out, i))
                store(out, i, kept + where_positive(is_in, load_wide(sums, i)))
        position = end
    for i in range(count):
        if not squares[i] < np.inf:
            out[i] = np.nan
    out[count:stop] = 0.0


@inlined
def _count_beyond(squares: Floats, stop: int, start: float) -> float:
    counts = full_wide(0.0)
    for i in range(0, stop, WIDE):
        counts += where_positive(load_wide(squares, i) - start, 1.0)
    return total(counts)


@inlined
def _squares_from(work: Floats, packed: Floats, centre: int, stop: int, out: Floats) -> None:
    """Write the squared distances from a centre to ``out``.

    ``centre`` is the centre's position in ``packed``, or is negative for the origin.
    """
    for i in range(0, stop, WIDE):
        square = full_wide(0.0)
        for axis in range(len(work) - 3):
            step = load_wide(work, (axis, i)) - (packed[centre + axis] if centre >= 0 else 0.0)
            square += step * step
        store(out, i, square)


@inlined
def _add_group(packed: Floats, group: int, work: Floats, stop: int) -> None:
    """Add the terms that share a profile and a centre."""
    dimension, centre = len(work) - 3, group + 3
    sums, values = work[dimension + 1], work[dimension + 2]
    _squares_from(work, packed, centre, stop, values)
    if packed[1] != 0.0:
        for i in range(stop):
            sums[i] += packed[1] if values[i] == 0.0 else 0.0
    apply_profile(packed[int(packed[group]) : int(packed[group + 1])], values, stop)
    for monomial in range(int(packed[group + 2])):
        first = centre + dimension + monomial * (1 + dimension)
        for i in range(0, stop, WIDE):
            product = packed[first] * load_wide(values, i)
            for axis in range(dimension):
                for _ in range(int(packed[first + 1 + axis])):
                    product *= load_wide(work, (axis, i)) - packed[centre + axis]
            store(sums, i, load_wide(sums, i) + product)


@compiled
def _evaluate(packed: Floats, steps: Floats) -> Floats:
    work, out = workspace(steps.shape[1], _BATCH), np.zeros(len(steps) + WIDE)
    for start in range(0, len(steps), _BATCH):
        count = min(_BATCH, len(steps) - start)
        for axis in range(steps.shape[1]):
            for i in range(count):
                work[axis, i] = steps[start + i, axis]
        apply_composite(packed, work, count, out[start:])
    return out[: len(steps)]


@twin_of(_evaluate)
def _evaluate_plainly(packed: Floats, steps: Floats) -> Any:
    kernel = plain_kernel(packed, steps.shape[1])
    return kernel(np.einsum("ij,ij->i", steps, steps)) if kernel else NotImplemented
