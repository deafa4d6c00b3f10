"""z^nu K_nu(z) for any order, as a function of u = z^2."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import kv

from rbfdask._base.arrays import Floats
from rbfdask.kernels._tables import Table, tabulate

# At z = 256 the function is below 1e-75 for every order that is allowed.
_LAST_OCTAVE = 16
_ROUGH_ORDER = 0.25


@dataclass(frozen=True)
class Matern:
    """Matérn's function, scaled to ``factor`` at zero.

    Each derivative lowers nu by one. For nu <= 0 the function has a pole at zero.
    """

    nu: float
    factor: float = 1.0

    def __call__(self, u: Floats) -> Floats:
        z = np.sqrt(np.minimum(u, 1e6))
        with np.errstate(all="ignore"):
            values = np.array(z**self.nu * kv(self.nu, z) / _limit_at_zero(self.nu))
        if self.nu > _ROUGH_ORDER:
            is_near = (u > 0) & (u < 1)
            values[is_near] = 1 + _departure_from_one(self.nu, u[is_near])
        return self.factor * np.where(u == 0, float(self.nu > 0), values)

    def table(self) -> Table:
        return tabulate(self, _LAST_OCTAVE, self.factor * (self.nu > 0))

    def slope(self) -> "Matern":
        lower = self.nu - 1
        return Matern(lower, -self.factor * _limit_at_zero(lower) / _limit_at_zero(self.nu))


def _limit_at_zero(nu: float) -> float:
    return 2 ** (nu - 1) * math.gamma(nu) if nu > 0 else 1.0


def _departure_from_one(nu: float, u: Floats) -> Floats:
    """Return the function less 1, accurately for small u.

    This difference tells close points apart, and z^nu K_nu(z) loses it to rounding.

    The function is the mean of exp(-u / 4t) over a gamma distribution of t, and the trapezoidal
    rule in log t converges geometrically.
    """
    logs = np.arange(-40 / nu - 3, 5.5, 0.2 / max(math.sqrt(nu / 3), 1))
    weights = np.exp(nu * logs - np.exp(logs))
    departure = np.zeros_like(u)
    for weight, rate in zip(weights / weights.sum(), np.exp(-logs) / 4, strict=True):
        departure += weight * np.expm1(-rate * u)
    return departure
