"""Choosing a named kernel's scale and smoothing.

A candidate is a pair of whole numbers, so that rounding in the data does not change the choice.
Its *step* counts quarter doublings of the scale from the usual scale. Its *noise* counts half
doublings of the smoothing from the kernel's variation between neighbours, and is None for a
smoothing that was given.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._fmm.rounding import product_rounding, sampled_rows
from rbfdask._geometry.polynomials import OrthonormalPolynomials, graded_exponents
from rbfdask._geometry.spacing import typical_spacing
from rbfdask._local.kriging import Scheme
from rbfdask._local.likelihood import Patches, Scatter, Score, score
from rbfdask._selection.covariance import MOST_SCALE
from rbfdask._selection.gathering import Rows, gather_patches, gather_probes
from rbfdask._selection.lengths import has_open_lengths, to_three_digits
from rbfdask._selection.patches import PATCH_SIZE, Budget
from rbfdask._solvers.condition import Probe, estimate_condition
from rbfdask.kernels import Kernel
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._names import describe_kernel
from rbfdask.kernels._variation import variation

_STEPS_PER_DOUBLING = 4
_NOISES = range(-60, 161)
# The least scale, in spacings.
_LEAST_SCALE = 1 / 8
# Under CG, the sums of a compact kernel are slow beyond a support of so many spacings.
_WIDEST_SUPPORT = 32
# Under CG, an analytic kernel may be so many spacings wide with smoothing, and one without.
_WIDEST_ANALYTIC = 64
# A wide analytic kernel takes hundreds of iterations, with a nugget below this share of its peak.
_STEADYING = 1e-4
# Under Cholesky, a wide analytic kernel may have this condition number.
_WHOLE_CONDITION = 1e13
# The limit is lower if the number comes from probes, which underestimate it.
_PROBED_CONDITION = 1e10
# A smaller gain in the logarithm of a variance is no reason to move.
_LEAST_GAIN = {"likelihood": 2e-5, "loo": 5e-4}
# A candidate is penalised if more than this share of the densest patches is singular.
_SINGULAR_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The search for whatever is "auto" in the kernel ``asked`` and in the smoothing."""

    asked: Kernel
    # The same kernel with its usual lengths.
    usual: Kernel
    tunes_smoothing: bool
    criterion: str
    max_condition: float | None
    tol: float
    degree: int
    dimension: int
    # The values have no trend. If the smoothing is to be chosen, the rows hold its factors.
    data: Rows
    polynomials: OrthonormalPolynomials
    norms: Floats
    scatter: Scatter
    unit: float
    extent: float
    is_iterative: bool
    is_smoothed: bool
    _scored: dict[tuple[int, float | None], tuple[Score, float]] = field(default_factory=dict)

    def choose(self) -> tuple[Kernel, float]:
        """Return the kernel and, if it is to be chosen, the smoothing in the user's units."""
        step, smoothing, is_scaled = 0, 0.0, self.asked._scale == "auto"
        if not (has_open_lengths(self.asked) or self.tunes_smoothing):
            return self.usual, smoothing
        by = "the spacing of the points"
        has_evidence = self.norms.any() and self._count > len(self.polynomials.terms) + 4
        if self.max_condition:
            step, by = self._by_condition(self.max_condition), "the limit on the condition number"
        elif (is_scaled or self.tunes_smoothing) and has_evidence:
            step, smoothing, criterion = self._by_values()
            by = "likelihood" if criterion == "likelihood" else "leave-one-out error"
        kernel = self._kernel(step)
        chosen = [describe_kernel(kernel)] if has_open_lengths(self.asked) else []
        if self.tunes_smoothing:
            chosen.append(f"smoothing {smoothing:g}")
        is_capped = is_scaled and self.is_iterative and step == self._steps()[-1] < self._top_step()
        note = ", the widest that CG solves well" if is_capped else ""
        if is_scaled and not self.is_smoothed and step < -3 * _STEPS_PER_DOUBLING:
            note = ". So short a scale suggests noise, which ``smoothing='auto'`` would take off"
        emit(Notice(f"Chosen by {by}: {', '.join(chosen)}{note}"))
        return kernel, smoothing

    def _by_condition(self, limit: float) -> int:
        """Find the largest scale whose condition number is within the limit (Dix and Ogden)."""
        low, high = self._steps()[0] - 10 * _STEPS_PER_DOUBLING, self._steps()[-1]
        if (least := self._condition(low)) > limit:
            raise InputError(
                f"No scale keeps the condition number within {limit:g}: at the least it is about "
                f"{least:.1e}. Raise the limit, add some smoothing, or use a decaying kernel."
            )
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if self._condition(middle) <= limit else (low, middle - 1)
        return low

    def _by_values(self) -> tuple[int, float, str]:
        """Return the best step, its smoothing, and the criterion that decided."""
        emit(Progress(Stage.TUNING))
        criterion, steps = "loo" if self.criterion == "loo" else "likelihood", self._steps()
        cost, noise = partial(self._cost, criterion), None
        if self.tunes_smoothing:
            # Far below the true noise a change of smoothing shows nothing, so a scan comes first.
            noise = min(range(-28, 37, 16), key=partial(cost, 0))
        best = _search(cost, (0, noise), steps, _LEAST_GAIN[criterion])
        if self.criterion == "auto":
            # Likelihood is the steadier if the kernel suits the data. The leave-one-out error
            # overrules it only by a gain of 1% beyond what chance gives so few points.
            gain, loo = 0.01 + 20 / self._count, partial(self._cost, "loo")
            other = _search(loo, best, steps, gain / 4, finest=2)
            if loo(*other) < loo(*best) - gain:
                best, criterion, cost = other, "loo", loo
        step, found = best
        if found is None or not (
            self.scatter.freedom or cost(step, -math.inf) > cost(*best) + _LEAST_GAIN[criterion]
        ):
            return step, 0.0, criterion
        return step, self._smoothing(step, found), criterion

    def _steps(self) -> range:
        """List the scales that the solver can afford."""
        if self.asked._scale != "auto":
            return range(1)
        spacings, highest = self.usual._spacings_per_scale, self._top_step()
        if self.is_iterative and self.usual._cusp == math.inf:
            highest = min(highest, _steps_in(_WIDEST_ANALYTIC) * self.is_smoothed)
        elif self.is_iterative and self._profile(0).support < math.inf:
            support = self._profile(0).support * self.unit / self._usual_scale * spacings
            highest = min(highest, max(_steps_in(_WIDEST_SUPPORT / max(support, 1.0)), 0))
        return range(_steps_in(_LEAST_SCALE / max(spacings, 1.0)), highest + 1)

    def _top_step(self) -> int:
        return _steps_in(max(MOST_SCALE * self.extent * self.unit / self._usual_scale, 1.0))

    def _kernel(self, step: int) -> Kernel:
        scale = self._usual_scale * 2 ** (step / _STEPS_PER_DOUBLING)
        return self.usual._with_scale(to_three_digits(scale)) if step else self.usual

    def _profile(self, step: int) -> AnyProfile:
        return self._kernel(step)._profile(self.dimension, self.unit)

    def _smoothing(self, step: int, noise: float) -> float:
        """Return a candidate's smoothing in the user's units."""
        between = float(variation(self._profile(step), np.array(self._spacing**2)))
        between *= self.usual._amplitude(self.unit) / self._patches.usual_factor()
        return to_three_digits(between * 2 ** (noise / 2))

    def _cost(self, criterion: str, step: int, noise: float | None) -> float:
        if (step, noise) not in self._scored:
            self._scored[step, noise] = self._score(step, noise)
        found, penalty = self._scored[step, noise]
        return getattr(found, criterion) + penalty

    def _score(self, step: int, noise: float | None) -> tuple[Score, float]:
        """Score a candidate, and add a penalty if the whole system would be too hard to solve."""
        profile, terms, varies = self._profile(step), self.polynomials.terms, self.norms > 0
        amplitude = self.usual._amplitude(self.unit)
        factor = 1.0 if noise is None else self._smoothing(step, noise) / amplitude
        # A polynomial for each patch would follow the values as the global one cannot, and flatter
        # a short kernel. So the trend is taken as known, beyond what the kernel needs.
        degree = self.degree if len(self._patches.sizes) == 1 else self.asked.min_degree
        scheme = Scheme(profile, terms.unit_axes, graded_exponents(terms.axes.shape[1], degree))
        squares = np.broadcast_to(self.scatter.squares, varies.shape)[varies]
        found = score(scheme, self._patches, factor, self.scatter._replace(squares=squares))
        is_analytic = profile.cusp == math.inf
        if step <= 0 and noise is None and not is_analytic:
            return found, 0.0  # If a rough kernel cannot fit the noise, a tiny scale is no remedy.
        rounding = product_rounding(profile, self._spread_points, self._count)
        floor = ratio(rounding * found.coefficient_norms, self.norms[varies]).max()
        excesses = [4 * floor / max(self.tol, 1e-10)]
        if step > 0 and is_analytic:
            excesses.append(self._flatness(step, factor))
        penalty = 10 * float(np.log(np.maximum(excesses, 1.0)).sum())
        penalty += 1e3 * max(found.singular_share - _SINGULAR_SHARE, 0.0)
        return found, penalty if math.isfinite(penalty) else math.inf

    def _flatness(self, step: int, factor: float) -> float:
        """Return more than 1 if an analytic kernel may be too flat for the whole system."""
        if self.is_iterative:
            peak = abs(float(self._profile(step)(0.0)))
            return _STEADYING / max(factor * np.median(self._patches.smoothing) / peak, 1e-30)
        limit = _WHOLE_CONDITION if len(self._probes) == 1 else _PROBED_CONDITION
        return self._condition(step, factor) / limit

    def _condition(self, step: int, factor: float = 1.0) -> float:
        probes = [probe._replace(smoothing=factor * probe.smoothing) for probe in self._probes]
        return estimate_condition(self._profile(step), self.usual.min_degree, probes)

    @property
    def _count(self) -> int:
        return int(self.data.edges[-1])

    @property
    def _usual_scale(self) -> float:
        return float(self.usual._scale or math.nan)

    @cached_property
    def _patches(self) -> Patches:
        # A patch must well exceed the polynomial. More points get more patches, so that the
        # search's cost stays in step with the fit's.
        size = max(PATCH_SIZE, 3 * len(self.polynomials.terms))
        budget = Budget(min(48 + self._count // 150, 512), fewest=16, size=size, whole=3 * size)
        patches = gather_patches(self.data, budget)
        return patches._replace(values=np.ascontiguousarray(patches.values[:, self.norms > 0]))

    @cached_property
    def _spread_points(self) -> Floats:
        return self.data.take(sampled_rows(self._count)[::4])

    @cached_property
    def _spacing(self) -> float:
        return typical_spacing(self.data)

    @cached_property
    def _probes(self) -> list[Probe]:
        return gather_probes(self.data)


def _steps_in(factor: float) -> int:
    return math.floor(_STEPS_PER_DOUBLING * math.log2(factor))


def _search(
    cost: Callable[[int, float | None], float],
    start: tuple[int, float | None],
    steps: range,
    gain: float,
    finest: int = 1,
) -> tuple[int, float | None]:
    """Find the best step and noise. The noise is searched for afresh at each step."""
    noises = {start[0]: start[1]}

    @cache
    def at_best_noise(step: int) -> float:
        noise = noises[min(noises, key=lambda known: abs(known - step))]
        if noise is not None:
            noise = _descend(partial(cost, step), int(noise), _NOISES, finest, finest, gain / 4)
        noises[step] = noise
        return cost(step, noise)

    at_best_noise(start[0])
    step = _descend(at_best_noise, start[0], steps, 8, finest, gain)
    return step, noises[step]


def _descend(
    cost: Callable[[int], float], start: int, allowed: range, jump: int, finest: int, gain: float
) -> int:
    """Find a local minimum over whole numbers, by jumps that lengthen and then shorten."""
    here, direction, moves = start, 1, 0
    while jump >= finest:
        for turn in (direction, -direction):
            there = min(max(here + turn * jump, allowed[0]), allowed[-1])
            if cost(there) < cost(here) - gain:
                here, direction, moves = there, turn, moves + 1
                jump *= 2 if moves % 2 == 0 else 1
                break
        else:
            jump, moves = jump // 2, 0
    return here
