"""What a model gives at targets, in users' units: through its logarithm, limits and sphere."""

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.caches import unshared_property
from rbfdask._geometry import sphere
from rbfdask._model.surface import GRADIENT, HESSIAN, POWER, VALUE, Surface

Limits = tuple[float, float] | None

# What each is made from.
NEEDS = {
    "value": VALUE,
    "slope": GRADIENT,
    "laplacian": HESSIAN,
    "std": POWER,
    "gradient": GRADIENT,
    "hessian": HESSIAN,
    "power": POWER,
}


def restore_values(fitted: Floats, log: bool, limits: Limits) -> Floats:
    with np.errstate(over="ignore"):
        values = np.exp(fitted) if log else fitted
    return np.clip(values, *limits) if limits else values


def quantity_at(name: str, smoothing: float, surface: Surface, targets: Floats) -> Floats:
    return getattr(Quantities(surface, targets, smoothing), name)


class Quantities:
    """Each is (targets, columns, ...), but for ``power``. No sum is made twice."""

    def __init__(self, surface: Surface, targets: Floats, smoothing: float = 0.0) -> None:
        self._surface, self._record, self._smoothing = surface, surface.record, smoothing
        self._is_spherical = surface.record.frame.is_spherical
        if self._is_spherical:
            targets = np.where(np.isfinite(targets), targets, np.nan)
            sphere.check_degrees(np.nanmax(np.abs(targets), axis=0, initial=0.0), "The targets")
        self._targets = targets

    @unshared_property
    def value(self) -> Floats:
        return restore_values(self._fitted, self._record.log, self._record.limits)

    @property
    def gradient(self) -> Floats:
        if self._is_spherical:
            return sphere.gradient_by_degrees(self._targets, self._gradient)
        return self._gradient

    @property
    def hessian(self) -> Floats:
        if self._is_spherical:
            return sphere.hessian_by_degrees(self._targets, self._gradient, self._hessian)
        return self._hessian

    @property
    def slope(self) -> Floats:
        if self._is_spherical:
            return np.linalg.norm(self._gradient[..., :2], axis=2) / sphere.METRES_PER_DEGREE
        return np.linalg.norm(self._gradient, axis=2)

    @property
    def laplacian(self) -> Floats:
        if self._is_spherical:
            by_degrees = sphere.surface_laplacian(self._gradient, self._hessian)
            return by_degrees / sphere.METRES_PER_DEGREE**2
        return np.trace(self._hessian, axis1=2, axis2=3)

    @property
    def power(self) -> Floats:
        return self._record.power_unit * self._framed_power

    @property
    def std(self) -> Floats:
        """NaN if the points are too few to show any variance."""
        record = self._record
        assert record.deviations is not None
        has_freedom = record.report.points_used > len(record.polynomials)
        deviations = record.deviations if has_freedom else np.full(len(record.spreads), np.nan)
        noise = self._smoothing**0.5 / record.power_unit if self._smoothing else 0.0
        with np.errstate(invalid="ignore"):
            fitted = np.hypot(self._framed_power, noise)[:, None] * deviations
        return fitted * self._unlimited if record.log else fitted

    @unshared_property
    def _fitted(self) -> Floats:
        return self._surface.evaluate(self._targets, VALUE)

    @unshared_property
    def _framed_power(self) -> Floats:
        return self._surface.evaluate(self._targets, POWER)

    @unshared_property
    def _unlimited(self) -> Floats:
        return restore_values(self._fitted, self._record.log, None)

    @unshared_property
    def _fitted_gradient(self) -> Floats:
        gradient = self._surface.evaluate(self._targets, GRADIENT)
        return gradient @ self._local_axes.mT if self._is_spherical else gradient

    @unshared_property
    def _local_axes(self) -> Floats:
        return sphere.local_axes(self._targets)

    @unshared_property
    def _gradient(self) -> Floats:
        """On the sphere, this and ``_hessian`` are along east, north and up."""
        return self._chained(self._fitted_gradient)

    @unshared_property
    def _hessian(self) -> Floats:
        hessian = self._surface.evaluate(self._targets, HESSIAN)
        if self._is_spherical:
            hessian = self._local_axes[:, None] @ hessian @ self._local_axes.mT[:, None]
        if self._record.log:
            hessian += self._fitted_gradient[..., None] * self._fitted_gradient[..., None, :]
        return self._chained(hessian)

    def _chained(self, derivative: Floats) -> Floats:
        """Apply the chain rule, from what was fitted to the value."""
        each = (..., *[None] * (derivative.ndim - 2))
        if self._record.log:
            derivative = derivative * self._unlimited[each]
        if limits := self._record.limits:
            is_cut = (self._unlimited < limits[0]) | (self._unlimited > limits[1])
            derivative = np.where(is_cut[each], 0.0, derivative)
        return derivative
