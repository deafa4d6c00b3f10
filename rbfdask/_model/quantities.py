"""What a model gives at targets, in users' units: through its transform, limits and sphere."""

from functools import partial

import numpy as np
from scipy.special import ndtr, stdtrit

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.caches import unshared_property
from rbfdask._base.crs import horizontal_unit, is_geographic, vertical_unit
from rbfdask._base.groups import NO_GROUP
from rbfdask._base.skew import deviation_of, mean_of, median_of, unskewed
from rbfdask._base.transforms import Angles
from rbfdask._base.units import METRES_PER_DEGREE
from rbfdask._geometry import sphere
from rbfdask._io.columns.names import is_height
from rbfdask._model.differences import differences
from rbfdask._model.surface import (
    GRADIENT,
    HESSIAN,
    POWER,
    QUICK_POWER,
    ROUGHNESS,
    VALUE,
    Surface,
    refuse_with_transform,
)
from rbfdask._selection.assessment import half_width
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels._sums import terms_of

# The steps of first and of second differences, in spacings of the points.
_FINE_STEP, _COARSE_STEP = 1e-4, 1e-2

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
    "exceedance": POWER,
    "realisations": VALUE,
}


def within_limits(values: Floats, limits: Limits) -> Floats:
    return np.clip(values, *limits) if limits else values


def chance_above(threshold: Floats | float, means: Floats, deviations: Floats) -> Floats:
    """Return the probability that normal quantities are above it. They may have no deviation."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = (means - threshold) / deviations
    return ndtr(np.where((means == threshold) & (deviations == 0), -np.inf, scores))


def chance_within_limits(chances: Floats, threshold: float, limits: Limits) -> Floats:
    low, high = limits or (-np.inf, np.inf)
    return chances if low <= threshold < high else 0 * chances + (threshold < low)


def freedom_of(record: ModelRecord) -> int:
    """Count the degrees of freedom from which the values' variance was estimated."""
    report = record.report
    rows = report.points_used + (report.merged if record.noise else 0)
    return rows - len(record.polynomials) - len(report.covariates)


def quantity_at(name: str, options: dict[str, float], surface: Surface, targets: Floats) -> Floats:
    return getattr(Quantities(surface, targets, **options), name)


def _height_units(record: ModelRecord) -> Floats | float:
    """Each column's unit in that of the ground, where the CRS gives heights one of their own."""
    crs, is_spherical = record.crs, record.frame.is_spherical
    if not crs or len(record.bounds) - record.has_time != 2 or not (unit := vertical_unit(crs)):
        return 1.0
    if is_geographic(crs) and not is_spherical:
        return 1.0
    ratio = abs(unit) / (1.0 if is_spherical else horizontal_unit(crs))
    names = record.column_names
    return np.array([ratio if is_height(name) or name == "values" else 1.0 for name in names])


def _highest_fitted(record: ModelRecord) -> Floats | None:
    """Return the greatest root or logarithm that a rough model's data support.

    A rough surface has its peaks at its samples. Above them it only carries a slope out of the
    survey, which the way back from a transform would multiply.
    """
    if not record.report.transform or record.value_ranges is None or record.degree > 0:
        return None
    if any(kernel._cusp > 1 for _, kernel in terms_of(record.kernel)):
        return None
    return unskewed(record.report.transform, record.value_ranges)[1]


class Quantities:
    """Each is (targets, columns, ...), but for ``power``. No sum is made twice.

    Any covariates follow the coordinates in ``targets``. With ``has_groups``, the number of each
    target's group comes last, and the quantities are those of that group's measurements.
    """

    def __init__(
        self,
        surface: Surface,
        targets: Floats,
        smoothing: float = 0.0,
        level: float = 0.95,
        threshold: float = 0.0,
        has_groups: float = False,
    ) -> None:
        self._surface, self._record, self._smoothing = surface, surface.record, smoothing
        self._level, self._threshold = level, threshold
        self._groups = np.full(len(targets) if surface.record.offset_fit else 0, NO_GROUP)
        self._has_groups = bool(has_groups)
        if has_groups:
            targets, self._groups = targets[:, :-1], targets[:, -1].astype(np.int64)
        targets, covariates = np.hsplit(targets, [len(surface.record.bounds)])
        self._covariates = np.where(np.isfinite(covariates), covariates, np.nan)
        if surface.record.report.transform and (fit := surface.record.covariate_fit):
            # Beyond their range, a trend in roots or logarithms would soon be absurd.
            self._covariates = np.clip(self._covariates, *fit.ranges)
        self._is_spherical = surface.record.frame.is_spherical
        if self._is_spherical:
            targets = np.where(np.isfinite(targets), targets, np.nan)
            sphere.check_degrees(np.nanmax(np.abs(targets), axis=0, initial=0.0), "The targets")
        self._targets = targets

    @unshared_property
    def value(self) -> Floats:
        if transform := self._record.transform:
            return transform.decode(self._fitted)
        return self._obeying(self._unlimited)

    @unshared_property
    def mean(self) -> Floats:
        """The value, which with ``log`` is a median, as the mean that adds up."""
        if not self._record.log:
            return self.value
        power = self._surface.evaluate(self._targets, QUICK_POWER)
        return self._obeying(mean_of("log", self._fitted, self._deviation(power, 0.0) ** 2))

    @property
    def realisations(self) -> Floats:
        """Those of the surface's draws: (targets, realisations, columns)."""
        return self.realised(self.drawn_errors)

    @property
    def drawn_errors(self) -> Floats:
        """The errors of what was fitted, in the same shape."""
        fields = self._surface.errors
        assert fields
        errors = fields.at(self._targets)
        if count := self.slope_errors.shape[1]:
            errors += self.slope_errors @ fields.free.slopes(count)
        columns = len(self._record.spreads)
        errors = errors.reshape(len(errors), errors.shape[1] // columns, columns)
        errors *= self.error_unit[:, None]
        return errors

    def realised(self, errors: Floats) -> Floats:
        """Return the surface if what was fitted has these errors.

        Under a transform, the noise is averaged out as in the value, which is thus their mean.
        """
        if not (transform := self._record.report.transform):
            return self._obeying(median_of(self._record.fitted_as, self._fitted[:, None] + errors))
        centres, shrink, noise = (each[:, None] for each in self._transformed_parts)
        drawn = centres + shrink * errors
        return self._obeying(drawn**2 + noise if transform == "sqrt" else np.exp(drawn + noise / 2))

    @property
    def exceedance(self) -> Floats:
        return self.above(self._threshold)

    def above(self, threshold: float) -> Floats:
        """Return the share of all realisations that are above the threshold."""
        record, centres, noise = self._record, self._fitted, np.zeros(1)
        deviations = self._deviation(self._framed_power, 0.0)
        if record.report.transform:
            centres, shrink, noise = self._transformed_parts
            deviations = shrink * deviations
        if record.fitted_as == "sqrt":
            roots = np.sqrt(np.maximum(threshold - noise, 0.0))
            chances = sum(chance_above(roots, sign * centres, deviations) for sign in (-1, 1))
            chances = np.where(threshold < noise, 1 + 0 * chances, chances)
        elif record.fitted_as:
            level = np.log(threshold) if threshold > 0 else -np.inf
            chances = chance_above(level - noise / 2, centres, deviations)
        else:
            chances = chance_above(threshold, centres, deviations)
        return chance_within_limits(chances, threshold, record.limits)

    @unshared_property
    def error_unit(self) -> Floats:
        """What takes an error in the frame to one of what was fitted. NaN with too few points."""
        record = self._record
        assert record.deviations is not None
        deviations = record.deviations if freedom_of(record) > 0 else np.nan * record.spreads
        if record.roughness is None:
            return np.broadcast_to(deviations, (len(self._targets), len(deviations)))
        return deviations * np.sqrt(self._surface.evaluate(self._targets, ROUGHNESS))

    @unshared_property
    def slope_errors(self) -> Floats:
        """In the frame, those due to offsets and to the slopes of any covariates given.

        There is a column for each independent cause.
        """
        parts = [np.empty((len(self._targets), 0))]
        if self._record.covariate_fit and self._covariates.size:
            parts.append(self._surface.slope_errors(self._targets, self._covariates))
        if fit := self._record.offset_fit:
            errors = -self._surface.offset_errors(self._targets)
            errors[self._groups >= 0] += fit.errors[self._groups[self._groups >= 0]]
            parts.append(errors * self._offset_unit[:, None])
        return np.hstack(parts)

    @unshared_property
    def _offset_unit(self) -> Floats:
        """The offsets' errors follow neither the local roughness nor its calibration."""
        assert self._record.offset_fit
        own = np.broadcast_to(self._record.offset_fit.deviations, self.error_unit.shape)
        return ratio(own, self.error_unit).mean(axis=1)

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
            rise = np.linalg.norm(self._gradient[..., : self._record.space], axis=2)
        return rise * _height_units(self._record)

    @property
    def laplacian(self) -> Floats:
        if self._is_spherical:
            by_degrees = sphere.surface_laplacian(self._gradient, self._hessian)
            return by_degrees / METRES_PER_DEGREE**2
        space = self._record.space
        return np.trace(self._hessian[..., :space, :space], axis1=2, axis2=3)

    @property
    def power(self) -> Floats:
        return self._record.power_unit * self._framed_power

    @property
    def std(self) -> Floats:
        return self._as_values(self._deviation(self._framed_power, self._smoothing))

    @property
    def expected_error(self) -> Floats:
        """The ``std`` of a new measurement, from the smallest stencils."""
        return self._as_values(self._quick_deviation)

    @unshared_property
    def interval(self) -> Floats:
        """For a new measurement: (targets, columns, 2)."""
        record = self._record
        refuse_with_transform(record.transform, ["interval"])
        if tails := (record.validation or {}).get("tails"):
            widths = np.column_stack([half_width(self._level, np.array(own)) for own in tails])
        elif record.quantiles is None:
            widths = stdtrit(max(freedom_of(record), 1), (1 + self._level) / 2)
        else:
            widths = half_width(self._level, record.quantiles)[:, None]
        deviations = self._deviation(self._framed_power, self._noise)
        if (fit := record.offset_fit) and self._has_groups:  # A new group has its own offset.
            unknown = np.outer(self._groups < 0, fit.variance**0.5 * fit.deviations)
            deviations = np.hypot(deviations, unknown)
        ends = self._fitted[..., None] + deviations[..., None] * widths * [-1, 1]
        return within_limits(median_of(record.fitted_as, ends), record.limits)

    @property
    def lower(self) -> Floats:
        return self.interval[..., 0]

    @property
    def upper(self) -> Floats:
        return self.interval[..., 1]

    def _obeying(self, values: Floats) -> Floats:
        values = within_limits(values, self._record.limits)
        if total := self._record.total:  # Cutting a share off at zero leaves the sum too large.
            values = values * (total / values.sum(axis=-1, keepdims=True))
        return values

    def _deviation(self, power: Floats, smoothing: float, causes: Floats | None = None) -> Floats:
        """Return the standard deviation of what was fitted."""
        noise = smoothing**0.5 / self._record.power_unit if smoothing else 0.0
        with np.errstate(invalid="ignore"):
            causes = self.slope_errors if causes is None else causes
            power = np.hypot(power, np.linalg.norm(causes, axis=1))
            return np.hypot(power, noise)[:, None] * self.error_unit

    @unshared_property
    def _transformed_parts(self) -> tuple[Floats, Floats, Floats]:
        """The roots or logarithms, a factor that bounds their errors, and the noise's variance."""
        record, deviations = self._record, self._quick_deviation
        shrink = record.spreads / np.fmax(deviations, np.maximum(record.spreads, 1e-300))
        noise = self._noise * (shrink * self.error_unit / record.power_unit) ** 2
        is_root = record.report.transform == "sqrt"
        return np.maximum(self._fitted, 0.0) if is_root else self._fitted, shrink, noise

    @property
    def _noise(self) -> float:
        """The smoothing of a new measurement."""
        record = self._record
        return (record.report.smoothing or 0.0) if record.noise is None else record.noise

    @unshared_property
    def _quick_deviation(self) -> Floats:
        """That of a measurement, about the mean level of any groups."""
        power, errors = self._surface.evaluate(self._targets, QUICK_POWER), self.slope_errors
        if fit := self._record.offset_fit:
            errors = errors.copy()
            level = fit.errors.mean(axis=0)
            errors[:, -len(level) :] += np.outer(self._offset_unit, level)
        return self._deviation(power, self._noise, errors)

    def _as_values(self, deviations: Floats) -> Floats:
        """Take deviations of what was fitted to the values' units."""
        if isinstance(transform := self._record.transform, Angles):
            return transform.deviation(self._fitted, deviations)
        if unskewing := self._record.report.transform:
            return deviation_of(unskewing, self._unlimited, self._bounded(deviations))
        return deviations * self._unlimited if self._record.log else deviations

    def _bounded(self, deviations: Floats) -> Floats:
        """Return variances no larger than the values' own, since the mean grows fast with them."""
        return np.fmin(deviations, self._record.spreads) ** 2

    @unshared_property
    def _fitted(self) -> Floats:
        fitted = self._surface.evaluate(self._targets, VALUE)
        if self._record.report.covariates:
            fitted += self._covariates @ self._record.slopes
        if (is_known := self._groups >= 0).any():
            assert self._record.offsets is not None
            fitted[is_known] += self._record.offsets[self._groups[is_known]]
        if (highest := _highest_fitted(self._record)) is not None:
            fitted = np.minimum(fitted, highest)
        return fitted

    @unshared_property
    def _framed_power(self) -> Floats:
        return self._surface.evaluate(self._targets, POWER)

    @unshared_property
    def _unlimited(self) -> Floats:
        if unskewing := self._record.report.transform:
            return mean_of(unskewing, self._fitted, self._bounded(self._quick_deviation))
        return median_of(self._record.fitted_as, self._fitted)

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
        if self._record.report.transform or self._record.has_vectors:
            return self._differenced("value", _FINE_STEP)
        return self._chained(self._fitted_gradient)

    @unshared_property
    def _hessian(self) -> Floats:
        if self._record.report.transform or self._record.has_vectors:
            hessian = self._differenced("_gradient", _COARSE_STEP)
            return (hessian + hessian.swapaxes(2, 3)) / 2
        hessian = self._surface.evaluate(self._targets, HESSIAN)
        if self._is_spherical:
            hessian = self._local_axes[:, None] @ hessian @ self._local_axes.mT[:, None]
        if self._record.log:
            hessian += self._fitted_gradient[..., None] * self._fitted_gradient[..., None, :]
        return self._chained(hessian)

    def _differenced(self, name: str, share: float) -> Floats:
        """Differentiate a quantity, in steps of this share of the points' mean spacing."""
        record, targets = self._record, self._targets
        extents = np.ptp(record.surveyed or record.bounds, axis=1)
        steps = share * np.where(extents > 0, extents, extents.max() or 1.0)
        steps /= record.report.points_used ** (1 / len(steps))
        if not self._is_spherical:
            return differences(partial(quantity_at, name, {}, self._surface), targets, steps)
        origins = sphere.embed(targets)

        def at(shifts: Floats) -> Floats:
            """Evaluate a step east and north. A gradient is turned back to this place's axes."""
            places = origins + np.einsum("ma,mad->md", shifts, self._local_axes[:, :-1])
            there = Quantities(self._surface, sphere.degrees_of(places))
            found = getattr(there, name)
            return found if name == "value" else found @ there._local_axes @ self._local_axes.mT

        found = differences(at, np.zeros_like(targets), np.append([steps[:2].max()] * 2, steps[2:]))
        return np.pad(found, [(0, 0)] * (found.ndim - 1) + [(0, 1)])

    def _chained(self, derivative: Floats) -> Floats:
        """Apply the chain rule, from what was fitted to the value."""
        each = (..., *[None] * (derivative.ndim - 2))
        if self._record.log:
            derivative = derivative * self._unlimited[each]
        if limits := self._record.limits:
            is_cut = (self._unlimited < limits[0]) | (self._unlimited > limits[1])
            derivative = np.where(is_cut[each], 0.0, derivative)
        return derivative
