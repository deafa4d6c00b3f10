"""The quick check of an exact fit whose kernel was not named, and what replaces an unsound one.

A smooth kernel takes noise between close points for a slope, and carries it far into the gaps. The
linear kernel passes through the same values without that.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._selection.anisotropy import equalising, fit_anisotropy
from rbfdask._selection.covariance import Covariance, Likelihood
from rbfdask._selection.gaps import Holdout, across_gaps, around_probes
from rbfdask._selection.sample import Sample, ScaledSample
from rbfdask.kernels import Kernel, Polyharmonic

LINEAR = Polyharmonic(1)

# Fewer places cannot show that a kernel is unsound.
_FEWEST_PLACES = 20
_HELD_OUT, _STENCIL = 1000, 32
# A fit whose error across gaps is within this share of the values' spread is accurate.
_ACCURATE = 0.05
# An error is clearly the larger beyond this factor, and so many roots of the count of rows.
_WORSE, _BY_CHANCE = 1.12, 1.5
# A surface overshoots if it leaves the values' range by this share of it.
_OVERSHOOT = 0.25
# Values of one sign are plainly broken by a surface that passes zero by this share of their range.
_PAST_ZERO = 0.03
# Axes whose spreads differ by this factor may be in unlike units.
_UNLIKE = 4
# They are if making them alike leaves no more than this share of the error.
_MENDED = 0.7


class Verdict(NamedTuple):
    kernel: Kernel
    matrix: Floats
    # Whether the usual kernel takes values of one sign well past zero.
    passes_zero: bool = False


def check_usual_kernel(
    sample: Sample, values: Floats, usual: Verdict, may_stretch: bool
) -> Verdict:
    """Return ``usual`` if it is sound. The sample has the ``values`` less their trend."""
    is_first = np.append(True, (sample.points[1:] != sample.points[:-1]).any(axis=1))
    sizes = np.abs(sample.values).max(axis=0)
    if is_first.sum() < _FEWEST_PLACES or not sizes.any():
        return usual
    sample = sample._replace(values=sample.values[:, sizes > 0] / sizes[sizes > 0])
    sample, values = sample.select(np.flatnonzero(is_first)), values[is_first][:, sizes > 0]
    scaled = ScaledSample(sample, usual.matrix)
    holdout = across_gaps(scaled, min(_HELD_OUT, 2 * len(values)), _STENCIL)
    error = _error(scaled, holdout, usual.kernel)
    if may_stretch and error > _ACCURATE and (stretched := _stretched(scaled, holdout)):
        scaled, holdout = stretched, across_gaps(stretched, _HELD_OUT, _STENCIL)
        error, usual = _error(scaled, holdout, usual.kernel), usual._replace(matrix=scaled.matrix)
    if usual.kernel == LINEAR:
        return usual

    low, high = _reached(scaled, ratio(values, np.abs(values).max(axis=0)), usual.kernel)
    widths = high[0] - low[0]
    overshoots = (np.maximum(low[0] - low[1], high[1] - high[0]) > _OVERSHOOT * widths).any()
    past_zero = np.where(low[0] >= 0, -low[1], np.where(high[0] <= 0, high[1], 0.0))
    passes_zero = bool((past_zero > _PAST_ZERO * widths).any())
    if error > _ACCURATE or overshoots or passes_zero:
        # The plainer the fault, the less the linear kernel has to gain.
        clearly = _WORSE + _BY_CHANCE / len(np.unique(holdout.rows)) ** 0.5
        margin = 1 / _WORSE if overshoots else 1.0 if passes_zero else clearly
        if error > margin * _error(scaled, holdout, LINEAR):
            return usual._replace(kernel=LINEAR)
    return usual._replace(passes_zero=passes_zero)


def _error(scaled: ScaledSample, holdout: Holdout, kernel: Kernel) -> float:
    """Return the rms error of the exact fit over the values' spread, for a typical column."""
    values, profile = scaled.sample.values, kernel._profile(scaled.places.shape[1], 1.0)
    errors, variances = holdout.errors(
        profile, kernel.min_degree, scaled.places, values, np.zeros(len(values))
    )
    if not len(errors := errors[np.isfinite(variances)]):
        return 0.0
    shares = ratio(np.mean(errors**2, axis=0), values.var(axis=0))
    return float(np.exp(np.log(np.maximum(shares, 1e-6)).mean() / 2))


def _reached(scaled: ScaledSample, values: Floats, kernel: Kernel) -> tuple[Floats, Floats]:
    """Return the least and the greatest of each column: in the data, and in the gaps."""
    places, holdout = around_probes(scaled, min(_HELD_OUT, 4 * len(values)), _STENCIL)
    padded = np.pad(values, [(0, len(places) - len(values)), (0, 0)])
    profile = kernel._profile(places.shape[1], 1.0)
    errors, variances = holdout.errors(
        profile, kernel.min_degree, places, padded, np.zeros(len(places))
    )
    parts = values, np.vstack([values[:1], -errors[np.isfinite(variances)]])
    return np.array([x.min(axis=0) for x in parts]), np.array([x.max(axis=0) for x in parts])


def _stretched(scaled: ScaledSample, holdout: Holdout) -> ScaledSample | None:
    """Scale the axes, if they are unlike and that mends the fit."""
    sample, spreads = scaled.sample, scaled.sample.points.std(axis=0)
    if not spreads.all() or spreads.max() < _UNLIKE * spreads.min():
        return None
    alike = ScaledSample(sample, equalising(spreads))
    if _error(alike, holdout, LINEAR) > _MENDED * _error(scaled, holdout, LINEAR):
        return None
    alike = ScaledSample(sample._replace(smoothing=np.ones(len(sample.points))), alike.matrix)
    start = Covariance((0.5,), (alike.spacing**0.5,))
    fitted = fit_anisotropy(alike, Likelihood(alike.patches, alike.spacing, True).fit(start), True)
    own = across_gaps(alike, _HELD_OUT, _STENCIL)
    return min(alike, fitted[0], key=lambda each: _error(each, own, LINEAR))
