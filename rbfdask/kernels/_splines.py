"""Kernel B-splines: differences of a radial kernel, which decay where the kernel itself grows."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import one_of, positive_number, whole_number
from rbfdask._base.errors import InputError
from rbfdask.kernels._composite import Composite
from rbfdask.kernels._differences import differenced
from rbfdask.kernels._families import ANY_DIMENSION, Kernel, Multiquadric, RadialKernel, Scale
from rbfdask.kernels._radial import Radial
from rbfdask.kernels._stencils import Stencil, monomials

# The spacing that Theorem 7.1 of Bozzini, Lenarduzzi and Schaback allows, as a fraction of the
# least distance between points.
SEPARATION_SHARE = 0.142


@dataclass(frozen=True)
class BSpline(Kernel):
    """The sum of ``weight * base(|x - spacing * offset|)`` over a stencil. It is not radial.

    Parameters
    ----------
    base : Kernel
        Polyharmonic, Sobolev, Wendland, Gaussian or Multiquadric.
    stencil : "hexagonal", "laplacian" or (offsets, weights)
        The named ones have the weight 1 at the centre, and -1 shared among the six corners of a
        hexagon, or among the two neighbours along each axis.
    spacing : float, "auto" or "separation"
        ``"auto"`` is the points' typical spacing; ``"separation"`` 0.142 of their least distance.
    passes : 1 or 2
        A second pass applies the stencil's reflection, and so gives a definite kernel for any
        stencil. One pass needs a symmetric stencil whose Fourier symbol keeps one sign.

    References
    ----------
    M. Bozzini, L. Lenarduzzi and R. Schaback, *Kernel B-Splines and Interpolation*.

    Examples
    --------
    The second difference of ``-|x|`` is a hat:

    >>> from rbfdask import kernels
    >>> hat = kernels.BSpline(kernels.Polyharmonic(1), "laplacian", spacing=1.0)
    >>> abs(hat([[0.0], [0.5], [2.0]])).round(6)
    array([1. , 0.5, 0. ])
    """

    base: Kernel = field(default_factory=Multiquadric)
    stencil: Any = "hexagonal"
    spacing: float | Literal["auto", "separation"] = "auto"
    passes: int = 1

    def __post_init__(self) -> None:
        _check_base(self.base)
        checked: dict[str, Any] = {"passes": whole_number("passes", self.passes, 1)}
        if checked["passes"] > 2:
            raise InputError(f"passes must be 1 or 2, not {self.passes!r}.")
        if isinstance(self.spacing, str):
            one_of("spacing", self.spacing, ("auto", "separation"))
        else:
            checked["spacing"] = positive_number("spacing", self.spacing)
        if isinstance(self.stencil, str):
            one_of("stencil", self.stencil, ("hexagonal", "laplacian"))
        elif isinstance(self.stencil, tuple | list) and len(self.stencil) == 2:
            given = Stencil.checked(*self.stencil)
            offsets = tuple(map(tuple, given.offsets.tolist()))
            checked["stencil"] = offsets, tuple(given.weights.tolist())
        else:
            raise InputError(f"stencil must be a name or (offsets, weights), not {self.stencil!r}.")
        vars(self).update(checked)
        self._applied(self.dimensions[0])

    def __call__(self, steps: ArrayLike, dimension: int | None = None) -> Floats:
        """Evaluate the kernel at displacements of the shape (..., d)."""
        array = _with_axis(steps, dimension or self.dimensions[0], len(self.dimensions) == 1)
        self._check_dimension(array.shape[-1])
        return self._profile(array.shape[-1], 1.0).at(array)

    @property
    def min_degree(self) -> int:
        return max(self.base.min_degree - self._applied(self.dimensions[0])[0].order // 2, -1)

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, by which the stencil's sum is multiplied."""
        return self._applied(self.dimensions[0])[1]

    @property
    def dimensions(self) -> range:
        if self.stencil == "laplacian":
            return ANY_DIMENSION
        only = 2 if self.stencil == "hexagonal" else len(self.stencil[0][0])
        return range(only, only + 1)

    @property
    def _cusp(self) -> float:
        return self.base._cusp

    @property
    def _scale(self) -> Scale | None:
        return self.base._scale

    @property
    def _spacings_per_scale(self) -> float:
        return self.base._spacings_per_scale

    def _with_scale(self, scale: Scale) -> "BSpline":
        return replace(self, base=self.base._with_scale(scale))

    def _profile(self, dimension: int, unit: float) -> Composite:
        return _profile_of(self, dimension, unit)

    def _amplitude(self, unit: float) -> float:
        return self.base._amplitude(unit)

    def _applied(self, dimension: int) -> tuple[Stencil, int]:
        """Return the stencil of all the passes together, and the sign that was applied to it."""
        return _applied(self.stencil, self.passes, dimension)

    def _spaced(self, dimension: int, unit: float) -> Stencil:
        if isinstance(self.spacing, str):
            raise InputError(
                f"This kernel's spacing is {self.spacing!r}, which only a fit can choose. "
                "Give a number, or use the fitted model's kernel."
            )
        if not 1e-12 < self.spacing / unit < 1e12:
            raise InputError(
                f"A spacing of {self.spacing:g} is out of all proportion to points that span about "
                f"{unit:g}. Give it in the units of the coordinates."
            )
        return self._applied(dimension)[0].scaled(self.spacing / unit)


@lru_cache(maxsize=64)
def _profile_of(kernel: BSpline, dimension: int, unit: float) -> Composite:
    assert isinstance(kernel.base, RadialKernel)
    return differenced(kernel.base._profile(dimension, unit), kernel._spaced(dimension, unit))


@lru_cache(maxsize=64)
def _applied(given: Any, passes: int, dimension: int) -> tuple[Stencil, int]:
    if isinstance(given, str):
        stencil = Stencil.hexagonal() if given == "hexagonal" else Stencil.laplacian(dimension)
    else:
        stencil = Stencil(*map(np.array, given)).merged()
    if passes == 2:
        return stencil.twice(), 1
    sign = 1 if isinstance(given, str) else stencil.sign() if stencil.is_even else 0
    if not sign:
        raise InputError(
            "Applied once, this stencil gives no definite kernel: it must be symmetric about the "
            "origin, with a Fourier symbol of one sign. Use passes=2, which suits any stencil."
        )
    return Stencil(stencil.offsets, sign * stencil.weights), sign


class KnotSpline:
    """The B-spline ``sum(weights[j] * base(|x - knots[j]|))`` on knots of your own.

    Its weights annihilate the polynomials of a degree below ``order``, so it decays ``order``
    powers faster than ``base``. ``(spline.knots, spline.weights)`` can be a ``BSpline``'s stencil.

    Parameters
    ----------
    base : Kernel
        As for ``BSpline``, with a number as its scale.
    knots : (k, d) array
        More of them than there are such polynomials.
    order : int
        The weights annihilate the polynomials of a lower degree.
    weights : (k,) array, optional
        The nearest weights to these that annihilate the polynomials are used. By default, those
        nearest to a 1 at the most central knot, scaled to a length of 1.

    Examples
    --------
    >>> from rbfdask import kernels
    >>> spline = kernels.KnotSpline(kernels.Polyharmonic(1), [[0], [1], [2]], order=2)
    >>> (spline.weights / spline.weights[0]).round(6)
    array([ 1., -2.,  1.])
    """

    def __init__(
        self, base: Kernel, knots: ArrayLike, order: int, weights: ArrayLike | None = None
    ) -> None:
        self.base, self.order = _check_base(base), whole_number("order", order, 0)
        ones = np.ones(len(knots) if isinstance(knots, np.ndarray | list | tuple) else 0)
        given = Stencil.checked(knots, ones if weights is None else weights)
        self.knots, self._centre = given.offsets, given.offsets.mean(axis=0)
        offsets = self.knots - self._centre
        if len(np.unique(offsets, axis=0)) < max(len(offsets), 2):
            raise InputError("A B-spline needs two or more knots, all distinct.")
        degree, dimension = min(self.order, len(offsets)) - 1, offsets.shape[1]
        terms = monomials(offsets / np.abs(offsets).max(), degree)
        free = scipy.linalg.null_space(terms.T) if degree >= 0 else np.eye(len(offsets))
        if not free.size:
            raise InputError(
                f"No weights on these {len(offsets)} knots annihilate the order {order}. Give "
                f"{math.comb(dimension + self.order - 1, dimension) + 1} knots, or a lower order."
            )
        if weights is None:
            distances = np.linalg.norm(offsets, axis=1)
            central = np.where(np.abs(free).max(axis=1) > 1e-8, distances, np.inf).argmin()
            self.weights = free @ free[central] / np.linalg.norm(free[central])
        else:
            self.weights = free @ (free.T @ given.weights)
            if not np.abs(self.weights).max() > 1e-8 * np.abs(given.weights).max():
                raise InputError("These weights are a polynomial's values, so nothing is left.")
        profile = self.base._profile(dimension, 1.0)
        self._profile = differenced(profile, Stencil(offsets, self.weights))

    def __call__(self, targets: ArrayLike) -> Floats:
        """Evaluate the spline at targets of the shape (..., d)."""
        return self._profile.at(_with_axis(targets, len(self._centre), True) - self._centre)


def _check_base(base: object) -> RadialKernel:
    if not isinstance(base, RadialKernel) or isinstance(base, Radial):
        raise InputError(
            "base must be a Polyharmonic, Sobolev, Wendland, Gaussian or Multiquadric kernel, "
            f"not {base!r}."
        )
    base._check_formula()
    return base


def _with_axis(steps: ArrayLike, dimension: int, is_fixed: bool) -> Floats:
    array = np.asarray(steps, dtype=np.float64)
    if dimension == 1 and array.ndim < 2:
        return array[..., None]
    if not array.ndim or (is_fixed and array.shape[-1] != dimension):
        raise InputError(
            f"A B-spline is not radial, so it takes vectors of the shape (..., {dimension}), "
            f"not {array.shape}."
        )
    return array
