"""What a model gives at targets, in users' units: through its transform, limits and sphere."""

import numpy as np
from scipy.special import stdtrit

from rbfdask._base.arrays import Floats
from rbfdask._base.caches import unshared_property
from rbfdask._base.crs import horizontal_unit, is_geographic, vertical_unit
from rbfdask._base.transforms import Angles
from rbfdask._base.units import METRES_PER_DEGREE
from rbfdask._geometry import sphere
from rbfdask._io.columns.names import is_height
from rbfdask._model.surface import (
    GRADIENT,
    HESSIAN,
    POWER,
    ROUGHNESS,
    VALUE,
    Surface,
    refuse_with_transform,
)
from rbfdask._selection.assessment import half_width
from rbfdask._store.model_record import ModelRecord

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
    "lower": POWER,
    "upper": POWER,
    "interval": POWER,
}


def restore_values(fitted: Floats, log: bool, limits: Limits) -> Floats:
    with np.errstate(over="ignore"):
        values = np.exp(fitted) if log else fitted
    return np.clip(values, *limits) if limits else values


def quantity_at(name: str, options: dict[str, float], surface: Surface, targets: Floats) -> Floats:
    return getattr(Quantities(surface, targets, **options), name)


def _height_units(record: ModelRecord) -> Floats | float:
    """Each column's unit in that of the ground, where the CRS gives heights one of their own."""
    crs, is_spherical = record.crs, record.frame.is_spherical
    if not crs or len(record.bounds) != 2 or not (unit := vertical_unit(crs)):
        return 1.0
    if is_geographic(crs) and not is_spherical:
        return 1.0
    ratio = abs(unit) / (1.0 if is_spherical else horizontal_unit(crs))
    names = record.column_names
    return np.array([ratio if is_height(name) or name == "values" else 1.0 for name in names])


class Quantities:
    """Each is (targets, columns, ...), but for ``power``. No sum is made twice.

    Any covariates follow the coordinates in ``targets``.
    """

    def __init__(
        self, surface: Surface, targets: Floats, smoothing: float = 0.0, level: float = 0.95
    ) -> None:
        self._surface, self._record, self._smoothing = surface, surface.record, smoothing
        self._level = level
        targets, self._covariates = np.hsplit(targets, [len(surface.record.bounds)])
        self._is_spherical = surface.record.frame.is_spherical
        if self._is_spherical:
            targets = np.where(np.isfinite(targets), targets, np.nan)
            sphere.check_degrees(np.nanmax(np.abs(targets), axis=0, initial=0.0), "The targets")
        self._targets = targets

    @unshared_property
    def value(self) -> Floats:
        if transform := self._record.transform:
            return transform.decode(self._fitted)
        values = restore_values(self._fitted, self._record.log, self._record.limits)
        if total := self._record.total:  # Cutting a share off at zero leaves the sum too large.
            values = values * (total / values.sum(axis=1, keepdims=True))
        return values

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
            rise = np.linalg.norm(self._gradient[..., :2], axis=2) / METRES_PER_DEGREE
        else:
            rise = np.linalg.norm(self._gradient, axis=2)
        return rise * _height_units(self._record)

    @property
    def laplacian(self) -> Floats:
        if self._is_spherical:
            by_degrees = sphere.surface_laplacian(self._gradient, self._hessian)
            return by_degrees / METRES_PER_DEGREE**2
        return np.trace(self._hessian, axis1=2, axis2=3)

    @property
    def power(self) -> Floats:
        return self._record.power_unit * self._framed_power

    @property
    def std(self) -> Floats:
        fitted = self._deviation(self._smoothing)
        if isinstance(transform := self._record.transform, Angles):
            return transform.deviation(self._fitted, fitted)
        return fitted * self._unlimited if self._record.log else fitted

    @unshared_property
    def interval(self) -> Floats:
        """For a new measurement: (targets, columns, 2)."""
        record = self._record
        refuse_with_transform(record.transform, ["interval"])
        if record.quantiles is None:
            widths = stdtrit(max(self._freedom, 1), (1 + self._level) / 2)
        else:
            widths = half_width(self._level, record.quantiles)
        noise = (record.report.smoothing or 0.0) if record.noise is None else record.noise
        ends = self._fitted[..., None] + (widths * self._deviation(noise))[..., None] * [-1, 1]
        return restore_values(ends, record.log, record.limits)

    @property
    def lower(self) -> Floats:
        return self.interval[..., 0]

    @property
    def upper(self) -> Floats:
        return self.interval[..., 1]

    @property
    def _freedom(self) -> int:
        report = self._record.report
        return report.points_used - len(self._record.polynomials) - len(report.covariates)

    def _deviation(self, smoothing: float) -> Floats:
        """Of what was fitted. NaN if the points are too few to show any variance."""
        record = self._record
        assert record.deviations is not None
        deviations = record.deviations if self._freedom > 0 else np.nan * record.spreads
        noise = smoothing**0.5 / record.power_unit if smoothing else 0.0
        with np.errstate(invalid="ignore"):
            return np.hypot(self._framed_power, noise)[:, None] * deviations * self._roughness

    @unshared_property
    def _roughness(self) -> Floats:
        if self._record.roughness is None:
            return np.ones(1)
        return np.sqrt(self._surface.evaluate(self._targets, ROUGHNESS))

    @unshared_property
    def _fitted(self) -> Floats:
        fitted = self._surface.evaluate(self._targets, VALUE)
        if self._record.report.covariates:
            covariates = np.where(np.isfinite(self._covariates), self._covariates, np.nan)
            fitted += covariates @ self._record.slopes
        return fitted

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
