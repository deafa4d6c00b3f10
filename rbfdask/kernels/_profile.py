"""A kernel as compiled loops see it: a function of squared distance, packed in floats.

One compiled routine serves every kernel. It picks the form once and then runs a short loop over a
whole buffer, so no loop is specialised, or compiled again, for a kernel.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from rbfdask._base.arrays import EPSILON, Floats
from rbfdask._jit.compiler import compiled, inlined, twin_of
from rbfdask._jit.simd import (
    NARROW,
    WIDE,
    Vector,
    full_narrow,
    full_wide,
    load_narrow,
    load_wide,
    maximum,
    minimum,
    quick_sqrt,
    sqrt,
    store,
    total,
    where_positive,
)
from rbfdask._jit.vector_math import decay, exp, log
from rbfdask.kernels._tables import Tabulated, look_up, look_up_plainly

# With u = shift + (r / scale)^2, z = sqrt(u), e the exponent and c the coefficients:
POWER = 0  # c0 u^e
POWER_LOG = 1  # u^e (c0 + c1 log u), for a whole e
GAUSSIAN = 2  # c0 exp(-u)
EXPONENTIAL = 3  # exp(-z) c(z) / z^pole, and any shorter terms of this form
COMPACT = 4  # max(1 - z, 0)^e c(z) / z^pole
TABLE = 5  # c0 source(u)

_FORM, _INVERSE_SQUARED_SCALE, _SHIFT, _EXPONENT, _POLE, _COEFFICIENTS = range(6)
# A packed exponential has a row for each term, whose length is in the exponent's place. A row
# has the inverse scale, the squared distance beyond which it is lost in rounding, the pole and c.
_RATE, _LOST_FROM, _TERMS_POLE, _TERMS_COEFFICIENTS = range(4)
_LEAST_NORMAL = np.finfo(np.float64).tiny


@dataclass(frozen=True)
class Profile:
    form: int
    coefficients: tuple[float, ...]
    exponent: float = 0.0
    scale: float = 1.0
    shift: float = 0.0
    pole: int = 0
    source: Tabulated | None = None
    # Whether the kernel is zero for z >= 1.
    ends: bool = False
    # The lowest power of r in which the kernel is not smooth at zero.
    cusp: float = math.inf
    # Exponentials that are added to this one, of ever shorter scales.
    shorter: tuple["Profile", ...] = ()

    # These are constant for a profile, and vary for a ``Composite``.
    radius = 0.0
    is_mirrored = is_swappable = True

    @property
    def packed(self) -> Floats:
        """The argument that ``apply_profile`` takes."""
        if self.form == EXPONENTIAL:
            return _packed_exponentials(self)
        head = [self.form, self.scale**-2, self.shift, self.exponent, self.pole, *self.coefficients]
        return np.concatenate([head, _packed_table(self.source) if self.source else []])

    @property
    def support(self) -> float:
        """The distance beyond which the kernel is zero. It is not analytic at that distance."""
        return self.scale if self.ends else math.inf

    @property
    def is_polyharmonic(self) -> bool:
        """Whether it is a positive power of r, perhaps times a logarithm."""
        return self.form in (POWER, POWER_LOG) and self.exponent > 0 and not self.shift

    def reach(self, negligible: float) -> float:
        """Return the distance beyond which the kernel is no larger than ``negligible``."""
        if self.ends:
            return self.scale
        distances = self.scale * 2.0 ** np.arange(-20 if self.source else 0, 40, 1 / 32)
        matters = ~(np.abs(self(distances**2)) <= negligible)
        last = np.flatnonzero(matters).max(initial=0)
        return math.inf if matters[-1] else float(distances[last + 1])

    def __call__(self, squared_distances: ArrayLike) -> Floats:
        squares = np.asarray(squared_distances, dtype=np.float64)
        buffer = np.append(squares, np.zeros(WIDE))
        _evaluate(self.packed, buffer, squares.size)
        return buffer[: squares.size].reshape(squares.shape)

    def at(self, steps: Floats) -> Floats:
        """Evaluate at displacements of the shape (..., d)."""
        return self(np.einsum("...i,...i", steps, steps))

    def between(self, targets: Floats, sources: Floats) -> Floats:
        return self(cdist(targets, sources, "sqeuclidean"))

    def on_lattice(self, axes: Sequence[Floats]) -> Floats:
        """Evaluate at every displacement on the lattice with these axes."""
        return self(reduce(np.add.outer, [axis**2 for axis in axes]))

    def magnitude(self, diameter: float) -> float:
        return magnitude_of(self, diameter)

    def rounding(self, squared_distances: Floats) -> Floats:
        """Estimate the values' rounding error, including the effect of rounded distances."""
        slopes = self.slope()(squared_distances) * squared_distances
        return EPSILON * (np.abs(self(squared_distances)) + np.abs(slopes))

    def slope(self) -> "Profile":
        """Return the profile of phi'(r) / r. Times the displacement, it gives the gradient."""
        return _slope(self)


def magnitude_of(profile: Callable[[Floats], Floats], diameter: float) -> float:
    """Return the largest absolute value between points at most ``diameter`` apart."""
    return float(np.abs(profile(np.linspace(0.0, diameter, 65) ** 2)).max())


@lru_cache(maxsize=64)
def _packed_table(source: Tabulated) -> Floats:
    return source.table().packed


def sum_of_exponentials(parts: Sequence[tuple[Profile, float]]) -> Profile:
    """Add these with their weights. They then share each distance's square root."""
    longest, *shorter = (
        replace(part, coefficients=tuple(weight * c for c in part.coefficients))
        for part, weight in sorted(parts, key=lambda each: -each[0].scale)
    )
    return replace(longest, shorter=tuple(shorter), cusp=min(part.cusp for part, _ in parts))


@lru_cache(maxsize=64)
def _packed_exponentials(profile: Profile) -> Floats:
    terms = profile, *profile.shorter
    width = _TERMS_COEFFICIENTS + max(len(term.coefficients) for term in terms)
    packed = [EXPONENTIAL, 1.0, 0.0, width, max(term.pole for term in terms)]
    for term in terms:
        row = [1 / term.scale, _lost_from(term, profile) ** 2, term.pole, *term.coefficients]
        packed += row + [0.0] * (width - len(row))
    return np.array(packed)


def _lost_from(term: Profile, longest: Profile) -> float:
    """Return a distance beyond which adding this term to the longest changes no bit of that."""
    own, other = term.coefficients, longest.coefficients
    if term.scale == longest.scale or term.pole or longest.pole or min(*own, *other) <= 0:
        return math.inf
    # No power of z that matters exceeds this one of e, as the term is zero beyond z = 701.
    exponent = 40 + max(math.log(sum(own)) - math.log(other[0]), 0) + 7 * (len(own) - 1)
    return min(exponent / (1 / term.scale - 1 / longest.scale), 1e100)


@lru_cache(maxsize=1024)
def _slope(profile: Profile) -> Profile:
    if profile.shorter:
        longest = _slope(replace(profile, shorter=()))
        return replace(longest, shorter=tuple(map(_slope, profile.shorter)))
    form, e, pole = profile.form, profile.exponent, profile.pole
    c = np.array(profile.coefficients) / profile.scale**2
    if profile.source:
        return replace(profile, coefficients=(c[0],), source=profile.source.slope())
    if form == POWER:
        return replace(profile, coefficients=(2 * e * c[0],), exponent=e - 1)
    if form == POWER_LOG and e == 0:
        return replace(profile, form=POWER, coefficients=(2 * c[1],), exponent=-1.0)
    if form == POWER_LOG:
        terms = (2 * (e * c[0] + c[1]), 2 * e * c[1])
        return replace(profile, coefficients=terms, exponent=e - 1)
    if form == GAUSSIAN:
        return replace(profile, coefficients=(-2 * c[0],))
    # The derivative of c / z^pole is this over z^(pole + 1).
    inner = (np.arange(len(c)) - pole) * c
    if form == EXPONENTIAL:
        rising, falling = np.append(inner, 0.0), np.append(0.0, c)
    elif e > 0:
        rising, falling, e = np.append(inner, 0.0), np.append(0.0, inner + e * c), e - 1
    else:
        rising, falling = inner, 0 * c
    # The smoother the kernel, the more leading terms cancel. They must become exact zeros.
    is_left = np.abs(rising - falling) > 1e-12 * np.abs(falling)
    cancelled = min(int(is_left.argmax()), pole + 2)
    left = np.where(is_left, rising - falling, 0.0)[cancelled:]
    return replace(profile, coefficients=tuple(left), exponent=e, pole=pole + 2 - cancelled)


@compiled
def _evaluate(profile: Floats, buffer: Floats, count: int) -> None:
    apply_profile(profile, buffer, count)


@twin_of(_evaluate)
def _evaluate_plainly(profile: Floats, buffer: Floats, count: int) -> None:
    buffer[:count] = apply_plainly(profile, buffer[:count])


@np.errstate(all="ignore")
def apply_plainly(profile: Floats, squares: Floats) -> Floats:
    """Compute the same values as ``apply_profile``, in NumPy."""
    (form, stretch, shift, exponent, pole), c = profile[:_COEFFICIENTS], profile[_COEFFICIENTS:]
    u = squares if (stretch, shift) == (1, 0) else shift + stretch * squares
    if form == TABLE:
        return c[0] * look_up_plainly(c[1:], u)
    if form == POWER_LOG:
        values = np.log(u + _LEAST_NORMAL)
        values *= c[1]
        values += c[0]
        values *= u if exponent == 1 else u**exponent
        return values
    if form == POWER:
        return np.where(u == 0, 0.0, c[0] * u**exponent)
    if form == GAUSSIAN:
        return c[0] * np.exp(-u)
    r = np.sqrt(u)
    if form == COMPACT:
        z = np.minimum(r, 1.0)
        return _times_polynomial(np.where(z < 1, (1 - z) ** exponent, 0.0), z, c, pole)
    terms = []
    for row in c.reshape(-1, int(exponent)):
        z = np.minimum(r * row[_RATE], 701.0)
        terms.append(_times_polynomial(np.exp(-z), z, row[_TERMS_COEFFICIENTS:], row[_TERMS_POLE]))
    return reduce(np.add, terms)


def _times_polynomial(values: Floats, z: Floats, coefficients: Floats, pole: float) -> Floats:
    values *= reduce(lambda higher, term: higher * z + term, coefficients[::-1])
    return np.where(z > 0, values / z**pole, 0.0) if pole else values


@inlined
def apply_profile(profile: Floats, buffer: Floats, count: int) -> None:
    """Replace ``count`` squared distances in ``buffer`` by the kernel's values.

    The rest of the last wide vector may be overwritten too. The value at a pole is zero.
    """
    form, factor, exponent = profile[_FORM], profile[_COEFFICIENTS], profile[_EXPONENT]
    stretch, shift, whole = profile[_INVERSE_SQUARED_SCALE], profile[_SHIFT], int(exponent)
    vectors = range(0, count, WIDE)
    if stretch != 1.0 or shift != 0.0:
        for i in vectors:
            store(buffer, i, shift + stretch * load_wide(buffer, i))
    if form == POWER_LOG or (form == POWER and exponent - whole == 0.5):
        parameters = polyharmonic_parameters(profile)
        for i in vectors:
            store(buffer, i, polyharmonic(load_wide(buffer, i), *parameters, False))
    elif form == POWER:
        for i in vectors:
            u = load_wide(buffer, i)
            store(buffer, i, where_positive(u, factor * _power(u, exponent)))
    elif form == GAUSSIAN:
        for i in vectors:
            store(buffer, i, factor * exp(0.0 - load_wide(buffer, i)))
    elif form == TABLE:
        look_up(profile[_COEFFICIENTS + 1 :], factor, buffer, count)
    elif form == COMPACT:
        _apply_compact(profile, buffer, count)
    else:
        _apply_exponential(profile, buffer, count)


@inlined
def is_plain_polyharmonic(profile: Floats) -> bool:
    """Tell whether the profile is just ``polyharmonic`` of the unscaled squared distance."""
    form, is_plain = profile[_FORM], profile[_INVERSE_SQUARED_SCALE] == 1 and profile[_SHIFT] == 0
    return is_plain and (
        form == POWER_LOG
        or (form == POWER and profile[_EXPONENT] % 1 == 0.5 and profile[_EXPONENT] > 0)
    )


@inlined
def polyharmonic_parameters(profile: Floats) -> tuple[bool, int, float, float]:
    has_log = profile[_FORM] == POWER_LOG
    return (
        has_log,
        int(profile[_EXPONENT]),
        profile[_COEFFICIENTS],
        profile[_COEFFICIENTS + has_log],
    )


@inlined
def polyharmonic(
    u: Vector, has_log: bool, whole: int, factor: float, log_factor: float, is_quick: bool
) -> Vector:
    if has_log:
        return _times_power(factor + log_factor * log(u), u, whole)
    return _times_power(factor * (quick_sqrt(u) if is_quick else sqrt(u)), u, whole)


@inlined
def _apply_compact(profile: Floats, buffer: Floats, count: int) -> None:
    exponent, pole = int(profile[_EXPONENT]), int(profile[_POLE])
    following = sqrt(load_wide(buffer, 0)) if count else full_wide(0.0)
    for i in range(0, count, WIDE):
        # The next square roots are started now, while the processor's divider would be idle.
        z, following = following, sqrt(load_wide(buffer, i + WIDE if i + WIDE < count else i))
        z = minimum(z, 1.0)
        value = _over_pole(_polynomial(profile, _COEFFICIENTS, len(profile), z), z, pole)
        store(buffer, i, where_positive(1.0 - z, _times_power(value, 1.0 - z, exponent)))


@inlined
def _apply_exponential(profile: Floats, buffer: Floats, count: int) -> None:
    """Apply the exponential form in narrow vectors. Wide ones would spill AVX2's registers."""
    width, end, has_poles = int(profile[_EXPONENT]), len(profile), profile[_POLE] > 0
    while end > _COEFFICIENTS + width and _are_beyond(
        buffer, count, profile[end - width + _LOST_FROM]
    ):
        end -= width
    following = sqrt(load_narrow(buffer, 0)) if count else full_narrow(0.0)
    for i in range(0, count, NARROW):
        r, following = following, sqrt(load_narrow(buffer, i + NARROW if i + NARROW < count else i))
        value, row = full_narrow(0.0), _COEFFICIENTS
        while row < end:
            # Beyond z = 701 the exponential is zero, and the polynomial must not overflow.
            z = minimum(r * profile[np.uint64(row + _RATE)], 701.0)
            factor = _polynomial(profile, row + _TERMS_COEFFICIENTS, row + width, z)
            if has_poles:
                factor = _over_pole(factor, z, int(profile[row + _TERMS_POLE]))
            value += factor * decay(z)
            row += width
        store(buffer, i, value)


@inlined
def _are_beyond(squares: Floats, count: int, limit: float) -> bool:
    if not (count and squares[0] > limit):
        return False
    within = full_narrow(0.0)
    for i in range(0, count, NARROW):
        within += maximum(limit - load_narrow(squares, i), 0.0)
    return total(within) == 0


@inlined
def _polynomial(coefficients: Floats, start: int, stop: int, z: Vector) -> Vector:
    value, position = 0.0 * z + coefficients[np.uint64(stop - 1)], stop - 2
    while position >= start:
        value = value * z + coefficients[np.uint64(position)]
        position -= 1
    return value


@inlined
def _over_pole(value: Vector, z: Vector, pole: int) -> Vector:
    return where_positive(z, _times_power(value, 1.0 / z, pole)) if pole else value


@inlined
def _power(u: Vector, exponent: float) -> Vector:
    whole = int(exponent)
    if exponent < 0 and whole - exponent == 0.5:
        return 1.0 / _times_power(sqrt(u), u, -whole)
    if exponent < 0 and whole == exponent:
        return 1.0 / _times_power(u, u, -whole - 1)
    return exp(exponent * log(u))


@inlined
def _times_power(value: Vector, base: Vector, exponent: int) -> Vector:
    if exponent == 1:
        return value * base
    while exponent > 0:
        if exponent & 1:
            value *= base
        base *= base
        exponent >>= 1
    return value
