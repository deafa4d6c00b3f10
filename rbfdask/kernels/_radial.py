"""``Radial``: a kernel from a user's function."""

import base64
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from rbfdask._base.arrays import Floats
from rbfdask._base.checks import whole_number
from rbfdask._base.errors import InputError
from rbfdask.kernels._families import ANY_DIMENSION, Scale, ScaledKernel
from rbfdask.kernels._profile import TABLE, Profile
from rbfdask.kernels._sampled import Sampled
from rbfdask.kernels._stencils import monomials

_TRIAL_POINTS = 200


@dataclass(frozen=True, init=False, repr=False)
class Radial(ScaledKernel):
    """``function(z)`` of z = r / scale.

    The function is sampled once, here, to about twelve digits. Workers and stored models get
    the samples and never the code. Its derivatives are numerical, and good to about six digits.

    Parameters
    ----------
    function : callable
        Takes and gives a NumPy array. It must be smooth but at zero and where it ends.
    scale : float or "auto"
        The length by which r is divided. By default a fit chooses it from the values.
    order : int
        Its order of conditional positive definiteness: 0 needs no polynomial, 1 a constant.
    max_dimension : int, optional
        The most dimensions in which it is definite.

    Examples
    --------
    >>> import numpy as np
    >>> from rbfdask import kernels
    >>> stable = kernels.Radial(lambda z: np.exp(-(z**1.5)), scale=10)
    >>> stable([0, 10]).round(4)
    array([1.    , 0.3679])
    """

    scale: Scale
    _order: int
    _max_dimension: int | None
    _sampled: Sampled

    def __init__(
        self,
        function: Callable[[Floats], Any],
        scale: Scale = "auto",
        order: int = 0,
        max_dimension: int | None = None,
    ) -> None:
        if not (callable(function) or isinstance(function, Sampled)):
            raise InputError(f"function must be a function of distance, not {function!r}.")
        most = None if max_dimension is None else whole_number("max_dimension", max_dimension, 1)
        sampled = function if isinstance(function, Sampled) else Sampled.of(function)
        order = whole_number("order", order, 0)
        vars(self).update(scale=scale, _order=order, _max_dimension=most, _sampled=sampled)
        self.__post_init__()

    def __repr__(self) -> str:
        return f"Radial(..., scale={self.scale!r}, order={self.order})"

    @property
    def min_degree(self) -> int:
        return self._order - 1

    @property
    def dimensions(self) -> range:
        return range(1, self._max_dimension + 1) if self._max_dimension else ANY_DIMENSION

    @property
    def _cusp(self) -> float:
        return _cusp_of(self._sampled)

    @property
    def _spacings_per_scale(self) -> float:
        return (1.0 if self._cusp == math.inf else 8.0) / self._width

    @property
    def _width(self) -> float:
        sampled = self._sampled
        return sampled.stretch * math.sqrt(sampled.places[sampled.moved_by(0.5), 0])

    def _formula(self, dimension: int, unit: float) -> Profile:
        return self._at_scale(self._scale_in(unit))

    def _at_scale(self, scale: float) -> Profile:
        sampled = self._sampled
        return Profile(
            TABLE, (1.0,), scale=scale * sampled.stretch, source=sampled, ends=sampled.ends
        )

    def _check_dimension(self, dimension: int) -> None:
        """Try the kernel on a few sets of points, and refuse it if it proves not to be definite."""
        super()._check_dimension(dimension)
        side = round(_TRIAL_POINTS ** (1 / dimension))
        points = np.random.default_rng(0).random((_TRIAL_POINTS, dimension)) * max(side, 1)
        if side > 2:  # A lattice picks out single frequencies.
            points = np.indices((side,) * dimension).reshape(dimension, -1).T.astype(np.float64)
        free = scipy.linalg.null_space(monomials(points / points.max(), self.min_degree).T)
        for spacing in 2.0 ** np.arange(-4, 2, 0.5):
            matrix = self._at_scale(1 / (spacing * self._width)).between(points, points)
            least = np.linalg.eigvalsh(free.T @ matrix @ free).min(initial=0.0)
            if least < -1e-9 * np.abs(matrix).max():
                raise InputError(
                    f"The kernel's function is not conditionally positive definite of order "
                    f"{self.order} in {dimension}-D. Check its sign, raise its order, or use it in "
                    "fewer dimensions."
                )

    def _as_data(self) -> dict[str, Any]:
        sampled = self._sampled
        return {
            "scale": self.scale,
            "order": self.order,
            "max_dimension": self._max_dimension,
            "samples": base64.b64encode(sampled.samples).decode(),
            "stretch": sampled.stretch,
            "decays": sampled.decays,
            "ends": sampled.ends,
        }

    @classmethod
    def _from_data(cls, data: dict[str, Any]) -> "Radial":
        samples = base64.b64decode(data["samples"], validate=True)
        sampled: Any = Sampled(samples, data["stretch"], data["decays"], data["ends"])
        return cls(sampled, data["scale"], data["order"], data["max_dimension"])


@lru_cache(maxsize=16)
def _cusp_of(sampled: Sampled) -> float:
    if sampled.is_analytic:
        return math.inf
    power = sampled.leading_power
    # A leading r^2 is smooth and hides the first rough term, which is taken to be r^3.
    return 3 if power == 2 else power
