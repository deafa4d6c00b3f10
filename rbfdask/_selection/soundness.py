"""The quick check of an exact fit whose kernel was not named, and what replaces an unsound one.

A smooth kernel takes noise between close points for a slope, and carries it far into the gaps. The
linear kernel passes through the same values without that.
"""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._geometry.frame import bounding_box
from rbfdask._geometry.repeats import label_repeats
from rbfdask._selection.anisotropy import equalising, fit_anisotropy
from rbfdask._selection.covariance import Likelihood
from rbfdask._selection.gaps import Holdout, across_gaps, at_probes
from rbfdask._selection.sample import SAME_PLACE, Sample, ScaledSample
from rbfdask.kernels import Kernel, Polyharmonic

LINEAR = Polyharmonic(1)

# Fewer places cannot show that a kernel is unsound.
_FEWEST_PLACES = 20
# From so many, it is still seen whether it keeps the values' sign.
_FEWEST_FOR_SIGN = 8
_RIM_SIDE = 9
_HELD_OUT, _STENCIL = 1000, 32
# The fit merges points within about this share of the extent.
_INSEPARABLE = 1e-7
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
    """Return ``usual`` if it is sound. The sample has the ``values`` less any trend asked for."""
    varies = (np.ptp(values, axis=0) > 0) & sample.values.any(axis=0)
    if sample.place_count < _FEWEST_FOR_SIGN or not varies.any():
        return usual
    # Errors are then shares of the values' spread. The values themselves are the last columns.
    table = np.hstack([sample.values[:, varies], values[:, varies]])
    table /= np.tile(np.abs(values[:, varies]).max(axis=0), 2)
    table /= np.tile(np.hsplit(table, 2)[1].std(axis=0), 2)
    sample = _merged(ScaledSample(sample._replace(values=table), usual.matrix), SAME_PLACE).sample
    may_stretch &= len(sample.points) >= _FEWEST_PLACES
    if may_stretch and (matrix := _unlike_scales(sample, usual.kernel)) is not None:
        usual = usual._replace(matrix=matrix)
    scaled = _merged(ScaledSample(sample, usual.matrix), _INSEPARABLE)
    if usual.kernel == LINEAR or len(scaled.places) < _FEWEST_FOR_SIGN:
        return usual

    # A default grid also has the corners of the points' box.
    values, probes = np.hsplit(scaled.sample.values, 2)[1], scaled.sample.probes
    data, among = _ranges(values), _reached(scaled, usual.kernel, probes)
    passes_zero = _passes_zero(data, among)
    usual = usual._replace(
        passes_zero=passes_zero or _passes_zero(data, _reached(scaled, usual.kernel, _rim(scaled)))
    )
    if len(scaled.places) < _FEWEST_PLACES:
        return usual
    beyond = np.maximum(data[0] - among[0], among[1] - data[1])
    overshoots, holdout = (beyond > _OVERSHOOT * np.ptp(data, axis=0)).any(), _held_out(scaled)
    error = _error(scaled, holdout, usual.kernel)
    if error > _ACCURATE or overshoots or passes_zero:
        # The plainer the fault, the less the linear kernel has to gain.
        clearly = _WORSE + _BY_CHANCE / len(np.unique(holdout.rows)) ** 0.5
        margin = 1 / _WORSE if overshoots else 1.0 if passes_zero else clearly
        if error > margin * _error(scaled, holdout, LINEAR):
            return usual._replace(kernel=LINEAR)
    return usual


def _passes_zero(data: Floats, reached: Floats) -> bool:
    past = np.where(data[0] >= 0, -reached[0], np.where(data[1] <= 0, reached[1], 0.0))
    return bool((past > _PAST_ZERO * np.ptp(data, axis=0)).any())


def _rim(scaled: ScaledSample) -> Floats:
    """Return places round the edge of the points' box, if that is a plain rectangle."""
    if scaled.sample.points.shape[1] != 2:
        return scaled.sample.probes[:1]
    shares, (low, high) = np.linspace(0, 1, _RIM_SIDE), bounding_box(scaled.sample.points)
    lattice = np.stack(np.meshgrid(shares, shares), axis=-1).reshape(-1, 2)
    return low + lattice[(lattice % 1 == 0).any(axis=1)] * (high - low)


def _merged(scaled: ScaledSample, radius: float) -> ScaledSample:
    """Average the rows that the fit would merge."""
    labels = label_repeats(scaled.places, radius)
    if labels.max() + 1 == len(labels):
        return scaled
    sums = np.column_stack([np.bincount(labels, column) for column in scaled.sample.values.T])
    means = scaled.sample._replace(values=(sums / np.bincount(labels)[:, None])[labels])
    firsts = np.sort(np.unique(labels, return_index=True)[1])
    return ScaledSample(means.select(firsts), scaled.matrix)


def _held_out(scaled: ScaledSample) -> Holdout:
    return across_gaps(scaled, min(_HELD_OUT, 2 * len(scaled.places)), _STENCIL)


def _error(scaled: ScaledSample, holdout: Holdout, kernel: Kernel) -> float:
    """Return the rms error of the exact fit, for a typical column."""
    values = np.ascontiguousarray(np.hsplit(scaled.sample.values, 2)[0])
    if not len(errors := _errors(kernel, holdout, scaled.places, values)):
        return 0.0
    return float(np.exp(np.log(np.maximum(np.mean(errors**2, axis=0), 1e-6)).mean() / 2))


def _errors(kernel: Kernel, holdout: Holdout, places: Floats, values: Floats) -> Floats:
    profile, no_smoothing = kernel._profile(places.shape[1], 1.0), np.zeros(len(places))
    errors, variances = holdout.errors(profile, kernel.min_degree, places, values, no_smoothing)
    return errors[np.isfinite(variances)]


def _reached(scaled: ScaledSample, kernel: Kernel, probes: Floats) -> Floats:
    """Return the range of the exact fit to each column, at some of these places."""
    values = np.hsplit(scaled.sample.values, 2)[1]
    places, holdout = at_probes(scaled, probes[: min(_HELD_OUT, 8 * len(values))], _STENCIL)
    padded = np.pad(values, [(0, len(places) - len(values)), (0, 0)])
    return _ranges(np.vstack([values[:1], -_errors(kernel, holdout, places, padded)]))


def _ranges(table: Floats) -> Floats:
    return np.array(bounding_box(table))


def _unlike_scales(sample: Sample, kernel: Kernel) -> Floats | None:
    """Return a matrix that scales the axes, if they are unlike and that mends the fit."""
    spreads = sample.points.std(axis=0)
    if not spreads.all() or spreads.max() < _UNLIKE * spreads.min():
        return None
    sample = sample._replace(smoothing=np.ones(len(sample.points)))
    plain, alike = (ScaledSample(sample, m) for m in (np.eye(len(spreads)), equalising(spreads)))
    holdout = _held_out(plain)
    loses_detail = 2 * len(_merged(plain, _INSEPARABLE).places) < len(plain.places)
    if not loses_detail and _error(plain, holdout, kernel) <= _ACCURATE:
        return None
    if _error(alike, holdout, LINEAR) > _MENDED * _error(plain, holdout, LINEAR):
        return None
    own = sample._replace(values=np.ascontiguousarray(np.hsplit(sample.values, 2)[0]))
    scaled = ScaledSample(own, alike.matrix)
    start = Likelihood(scaled.patches, scaled.spacing, True).fit_roughest()
    fitted, holdout = (
        ScaledSample(sample, fit_anisotropy(scaled, start, True)[0].matrix),
        _held_out(alike),
    )
    return min(alike, fitted, key=lambda each: _error(each, holdout, LINEAR)).matrix
