"""The kernel families. Each sign makes its kernel conditionally positive definite."""

import copy
import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import finite_number, positive_number, whole_number
from rbfdask._base.errors import InputError
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._matern import Matern
from rbfdask.kernels._profile import (
    COMPACT,
    EXPONENTIAL,
    GAUSSIAN,
    POWER,
    POWER_LOG,
    TABLE,
    Profile,
)

Scale = float | Literal["auto"]

ANY_DIMENSION = range(1, sys.maxsize)

# Higher powers and orders overflow, and are far past what double precision can solve.
_LARGEST_POWER = 32
# A rougher Sobolev kernel is still short of 1 at the smallest distance in its table.
_LEAST_NU = 0.1


class Kernel(ABC):
    """A function of the step between two points: in kriging, the covariance.

    Kernels are immutable and compare by value. ``+`` and ``*`` make a ``Sum`` of them. For a
    function of your own, use ``Radial``.

    Examples
    --------
    >>> from rbfdask import kernels
    >>> thin_plate = kernels.Polyharmonic(2)
    >>> isinstance(thin_plate, kernels.Kernel), thin_plate.order, thin_plate.min_degree
    (True, 2, 1)
    """

    @property
    def min_degree(self) -> int:
        """The least polynomial degree with which interpolation is always solvable; -1 for none."""
        return -1

    @property
    def order(self) -> int:
        """The order of its conditional positive definiteness: one more than ``min_degree``."""
        return self.min_degree + 1

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that makes its formula conditionally positive definite."""
        return 1

    @property
    def dimensions(self) -> range:
        """The dimensions in which it is conditionally positive definite."""
        return ANY_DIMENSION

    @abstractmethod
    def __call__(self, r: ArrayLike, /) -> Floats: ...

    def __add__(self, other: "Kernel") -> "Kernel":
        from rbfdask.kernels._sums import Sum

        return Sum(((1.0, self), (1.0, other))) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, weight: float) -> "Kernel":
        from rbfdask.kernels._sums import Sum

        return Sum(((weight, self),)) if isinstance(weight, Real) else NotImplemented

    __rmul__ = __mul__

    @property
    def _cusp(self) -> float:
        """The lowest power of r in which phi is not smooth at zero; infinite if there is none."""
        return math.inf

    @property
    def _scale(self) -> Scale | None:
        return None

    @property
    def _spacings_per_scale(self) -> float:
        """A scale that suits most data, in point spacings."""
        return 1.0

    def _with_scale(self, scale: Scale) -> Self:
        raise NotImplementedError

    def _profile(self, dimension: int, unit: float) -> AnyProfile:
        """Return the kernel for distances in multiples of ``unit``, over its ``_amplitude``."""
        raise NotImplementedError

    def _amplitude(self, unit: float) -> float:
        """Return the factor that turns ``_profile`` into phi, apart from polynomial terms."""
        return 1.0

    @property
    def _built_in(self) -> type[Any]:
        """The kernel's class or, for a user's subclass, the built-in class that it extends."""
        return next(k for k in type(self).__mro__ if k.__module__.startswith("rbfdask.kernels"))

    def _check_formula(self) -> None:
        """Refuse a subclass that changes the formula, which loops and stores would ignore."""
        own, ours = type(self), self._built_in
        for name in ("__call__", "sign", "_formula", "_profile"):
            if getattr(own, name, None) is not getattr(ours, name, None):
                raise InputError(
                    f"{own.__name__} overrides {name}, which a fit would not use. To fit a "
                    "function of your own, give it as rbfdask.kernels.Radial(function, scale)."
                )

    def _check_dimension(self, dimension: int) -> None:
        if dimension not in (valid := self.dimensions):
            which = f"{valid[0]}-D" if len(valid) == 1 else f"up to {valid[-1]}-D"
            raise InputError(
                f"{self!r} is valid in {which} only, and the points are {dimension}-D. "
                "Choose another kernel or stencil."
            )

    def _as_data(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self._built_in)}

    @classmethod
    def _from_data(cls, data: dict[str, Any]) -> Self:
        return cls(**data)


class RadialKernel(Kernel):
    """A function phi(r) of distance alone."""

    def __call__(self, r: ArrayLike, dimension: int = 2) -> Floats:
        """Evaluate phi at the distances ``r``. Only Wendland's kernels use the ``dimension``."""
        return self._profile(dimension, 1.0)(np.square(r, dtype=np.float64))

    def _profile(self, dimension: int, unit: float) -> Profile:
        return replace(self._formula(dimension, unit), cusp=self._cusp)

    @abstractmethod
    def _formula(self, dimension: int, unit: float) -> Profile: ...


class ScaledKernel(RadialKernel):
    """A function of z = r / scale."""

    scale: Scale

    def __post_init__(self) -> None:
        if not (isinstance(self.scale, str) and self.scale == "auto"):
            object.__setattr__(self, "scale", positive_number("scale", self.scale))

    @property
    def _scale(self) -> Scale:
        return self.scale

    def _with_scale(self, scale: Scale) -> Self:
        changed = copy.copy(self)
        object.__setattr__(changed, "scale", scale)
        changed.__post_init__()
        return changed

    def _scale_in(self, unit: float) -> float:
        if self.scale == "auto":
            raise InputError(
                "This kernel's scale is 'auto', which only a fit can choose. "
                "Give a number, or use the fitted model's kernel."
            )
        if not 1e-100 < self.scale / unit < 1e100:
            raise InputError(
                f"A scale of {self.scale:g} is out of all proportion to points that span about "
                f"{unit:g}. Give it in the units of the coordinates."
            )
        return self.scale / unit


@dataclass(frozen=True)
class Polyharmonic(RadialKernel):
    """±r^power, or ±r^power log r for an even power.

    Parameters
    ----------
    power : float
        1 is ``linear``, 2 ``thin_plate_spline``, 3 ``cubic`` and 5 ``quintic``.

    Examples
    --------
    >>> from rbfdask import kernels
    >>> kernels.Polyharmonic(3)([1, 2]).round(6)
    array([1., 8.])
    """

    power: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "power", _bounded("power", positive_number("power", self.power)))

    @property
    def min_degree(self) -> int:
        return int(self.power // 2)

    @property
    def sign(self) -> int:
        return (-1) ** self.order

    @property
    def _cusp(self) -> float:
        return self.power

    def _formula(self, dimension: int, unit: float) -> Profile:
        if self.power % 2 == 0:
            return Profile(POWER_LOG, (0.0, self.sign / 2), self.power / 2)
        return Profile(POWER, (self.sign,), self.power / 2)

    def _amplitude(self, unit: float) -> float:
        with np.errstate(over="ignore", under="ignore"):
            return float(np.float64(unit) ** self.power)


@dataclass(frozen=True)
class Sobolev(ScaledKernel):
    """z^nu K_nu(z) for z = r / scale, scaled to 1 at 0: the Matérn covariance.

    Parameters
    ----------
    nu : float
        The smoothness. 1.5 gives (1 + z) e^-z; such half-integers are the quickest to sum.
    scale : float or "auto"
        The length by which r is divided. By default a fit chooses it from the values.

    Examples
    --------
    >>> from rbfdask import kernels
    >>> kernels.Sobolev(nu=0.5, scale=10)([0, 10]).round(4)
    array([1.    , 0.3679])
    >>> kernels.Sobolev.for_space(order=3, dimension=2).nu
    2.0
    """

    nu: float = 1.5
    scale: Scale = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "nu", _bounded("nu", positive_number("nu", self.nu)))
        if self.nu < _LEAST_NU:
            raise InputError(f"nu must be at least {_LEAST_NU}, not {self.nu:g}.")

    @classmethod
    def for_space(cls, order: float, dimension: int, scale: Scale = "auto") -> "Sobolev":
        """Make the kernel whose native space is the Sobolev space of this order on R^dimension."""
        half = whole_number("dimension", dimension, 1) / 2
        if finite_number("order", order) <= half:
            raise InputError(
                f"In {dimension}-D the order must be above {half:g}, or the space's functions have "
                f"no values at points. It is {order:g}."
            )
        return cls(order - half, scale)

    def __call__(self, r: ArrayLike, dimension: int = 2) -> Floats:
        if self.nu % 1 == 0.5:
            return super().__call__(r)
        # Unlike the table, this keeps its relative accuracy far into the tail.
        return Matern(self.nu)(np.asarray(np.square(np.divide(r, self._scale_in(1.0)))))

    @property
    def _spacings_per_scale(self) -> float:
        return 8.0

    @property
    def _cusp(self) -> float:
        return 2 * self.nu

    def _formula(self, dimension: int, unit: float) -> Profile:
        if self.nu % 1 != 0.5:
            return Profile(TABLE, (1.0,), scale=self._scale_in(unit), source=Matern(self.nu))
        m = int(self.nu)
        terms = tuple(2**k * math.comb(m, k) / math.perm(2 * m, k) for k in range(m + 1))
        return Profile(EXPONENTIAL, terms, scale=self._scale_in(unit))


@dataclass(frozen=True)
class Wendland(ScaledKernel):
    """Wendland's polynomial in z = r / scale, which is zero for z >= 1.

    Up to three dimensions, smoothness 2 is (1 - z)^4 (1 + 4z). Above, the exponent rises so that
    the kernel stays positive definite.

    Parameters
    ----------
    smoothness : {0, 2, 4, 6}
        The number of continuous derivatives.
    scale : float or "auto"
        The length by which r is divided. By default a fit chooses it from the values.

    Examples
    --------
    >>> from rbfdask import kernels
    >>> kernels.Wendland(2, scale=10)([0, 5, 10]).round(4)
    array([1.    , 0.1875, 0.    ])
    """

    smoothness: int = 2
    scale: Scale = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "smoothness", whole_number("smoothness", self.smoothness, 0))
        if self.smoothness not in (0, 2, 4, 6):
            raise InputError(
                f"smoothness must be 0, 2, 4 or 6, not {self.smoothness}: Wendland's polynomials "
                "have an even number of continuous derivatives."
            )

    @property
    def _cusp(self) -> float:
        return self.smoothness + 1

    @property
    def _spacings_per_scale(self) -> float:
        return 16.0

    def _formula(self, dimension: int, unit: float) -> Profile:
        k = self.smoothness // 2
        m = max(dimension, 3) // 2 + k + 1
        terms = [
            (1.0,),
            (1.0, m + 1.0),
            (1.0, m + 2.0, (m + 1) * (m + 3) / 3),
            (1.0, m + 3.0, (2 * m * m + 12 * m + 15) / 5, (m + 1) * (m + 3) * (m + 5) / 15),
        ][k]
        return Profile(COMPACT, terms, m + k, scale=self._scale_in(unit), ends=True)


@dataclass(frozen=True)
class Gaussian(ScaledKernel):
    """exp(-z^2) for z = r / scale. A scale of over a few point spacings is too flat to solve.

    Parameters
    ----------
    scale : float or "auto"
        The length by which r is divided. By default a fit chooses it from the values.

    Examples
    --------
    >>> from rbfdask import kernels
    >>> kernels.Gaussian(scale=10)([0, 10]).round(4)
    array([1.    , 0.3679])
    """

    scale: Scale = "auto"

    def _formula(self, dimension: int, unit: float) -> Profile:
        return Profile(GAUSSIAN, (1.0,), scale=self._scale_in(unit))


@dataclass(frozen=True)
class Multiquadric(ScaledKernel):
    """±(1 + z^2)^(power / 2) for z = r / scale.

    Parameters
    ----------
    scale : float or "auto"
        The length by which r is divided. By default a fit chooses it from the values.
    power : float
        1 is ``multiquadric``, -1 ``inverse_multiquadric`` and -2 ``inverse_quadratic``.

    Examples
    --------
    >>> from rbfdask import kernels
    >>> kernels.Multiquadric(scale=4)([0, 3]).round(4)
    array([-1.  , -1.25])
    """

    scale: Scale = "auto"
    power: float = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "power", _bounded("power", finite_number("power", self.power)))
        if self.power >= 0 and self.power % 2 == 0:
            raise InputError(
                f"A multiquadric of power {self.power:g} is a polynomial and cannot interpolate. "
                "Use any other power."
            )

    @property
    def min_degree(self) -> int:
        return max(int(self.power // 2), -1)

    @property
    def sign(self) -> int:
        return (-1) ** self.order

    def _formula(self, dimension: int, unit: float) -> Profile:
        return Profile(POWER, (self.sign,), self.power / 2, scale=self._scale_in(unit), shift=1.0)


def _bounded(name: str, value: float) -> float:
    if abs(value) > _LARGEST_POWER:
        raise InputError(f"{name} must be at most {_LARGEST_POWER} in size, not {value:g}.")
    return value
