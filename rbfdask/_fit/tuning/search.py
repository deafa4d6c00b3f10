"""Choosing the parameters that are "auto".

They are searched for on ladders that start from the spacing of the points, so that rounding in
the data does not change the choice.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, Progress, Stage, emit
from rbfdask._fit.settings import Settings
from rbfdask._fit.tuning.probes import gather_probes
from rbfdask._fit.tuning.trials import Trials, to_three_digits
from rbfdask._geometry.polynomials import OrthonormalPolynomials
from rbfdask._geometry.spacing import least_distance, typical_spacing
from rbfdask._local.likelihood import Scatter
from rbfdask._runtime.tiles import Tiling
from rbfdask._solvers.condition import estimate_condition
from rbfdask.kernels import BSpline, Kernel
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._names import describe_kernel
from rbfdask.kernels._splines import SEPARATION_SHARE

# Rungs of the scale to a doubling, and the levels of smoothing that are searched.
_SCALE_RUNGS, _LEVELS = 4, range(-60, 161)
# Scales in spacings: the least, and the most under CG for a compact kernel, whose sums slow down,
# and for an analytic one with smoothing. Without smoothing, that stays at its usual scale.
_LEAST_SCALE, _WIDEST_SUPPORT, _WIDEST_ANALYTIC = 1 / 8, 32, 64
# In extents of the data. Beyond this a larger scale changes nothing but the rounding.
_MOST_SCALE = 4
# A smaller gain in the logarithm of a variance is no reason to move.
_LEAST_GAIN = {"likelihood": 2e-5, "loo": 5e-4}
# To overrule the likelihood it must be this, plus so much over the number of points.
_CLEAR_GAIN, _CHANCE_GAIN = 0.01, 20


def has_open_lengths(kernel: Kernel) -> bool:
    return kernel._scale == "auto" or (
        isinstance(kernel, BSpline) and isinstance(kernel.spacing, str)
    )


def with_usual_lengths(kernel: Kernel, places: Tiling, unit: float) -> Kernel:
    """Fill in the kernel's open lengths from the spacing of the points alone."""
    spacing = typical_spacing(places) * unit
    if isinstance(kernel, BSpline) and kernel.spacing == "auto":
        kernel = replace(kernel, spacing=to_three_digits(spacing))
    if isinstance(kernel, BSpline) and kernel.spacing == "separation":
        kernel = replace(
            kernel, spacing=to_three_digits(SEPARATION_SHARE * least_distance(places) * unit)
        )
    if kernel._scale == "auto":
        kernel = kernel._with_scale(to_three_digits(kernel._spacings_per_scale * spacing))
    return kernel


@dataclass(frozen=True)
class Tuning:
    """``usual`` is the kernel with its usual lengths, and the tiles' values are detrended.

    If the smoothing is to be chosen, the tiles hold what it must be multiplied by.
    """

    settings: Settings
    usual: Kernel
    tiling: Tiling
    polynomials: OrthonormalPolynomials
    norms: Floats
    unit: float
    extent: float
    is_iterative: bool
    is_smoothed: bool
    scatter: Scatter

    def choose(self) -> tuple[Kernel, float]:
        """The kernel, and the smoothing in users' units if that is to be chosen."""
        settings, rung, smoothing = self.settings, 0, 0.0
        is_scaled = settings.kernel._scale == "auto"
        if not (has_open_lengths(settings.kernel) or settings.tunes_smoothing):
            return self.usual, smoothing
        by = "the spacing of the points"
        if settings.max_condition:
            rung, by = (
                self._by_condition(settings.max_condition),
                "the limit on the condition number",
            )
        elif (is_scaled or settings.tunes_smoothing) and self._has_evidence():
            rung, smoothing, criterion = self._by_values()
            by = "likelihood" if criterion == "likelihood" else "leave-one-out error"
        kernel = self._kernel(rung)
        chosen = [describe_kernel(kernel)] if has_open_lengths(settings.kernel) else []
        if settings.tunes_smoothing:
            chosen.append(f"smoothing {smoothing:g}")
        is_capped = is_scaled and self.is_iterative and rung == self._rungs()[-1] < self._top_rung()
        note = ", the widest that CG solves well" if is_capped else ""
        if is_scaled and not self.is_smoothed and rung < -3 * _SCALE_RUNGS:
            note = ". So short a scale suggests noise, which ``smoothing='auto'`` would take off"
        emit(Notice(f"Chosen by {by}: {', '.join(chosen)}{note}"))
        return kernel, smoothing

    def _has_evidence(self) -> bool:
        return bool(self.norms.any()) and self.tiling.edges[-1] > len(self.polynomials.terms) + 4

    def _kernel(self, rung: int) -> Kernel:
        if not rung:
            return self.usual
        return self.usual._with_scale(
            to_three_digits(self._usual_scale * 2 ** (rung / _SCALE_RUNGS))
        )

    @property
    def _usual_scale(self) -> float:
        return float(self.usual._scale or math.nan)

    def _top_rung(self) -> int:
        most = _MOST_SCALE * self.extent * self.unit / self._usual_scale
        return math.floor(_SCALE_RUNGS * math.log2(max(most, 1.0)))

    def _rungs(self) -> range:
        if self.settings.kernel._scale != "auto":
            return range(1)
        spacings, highest = self.usual._spacings_per_scale, self._top_rung()
        if self.is_iterative and self.usual._cusp == math.inf:
            highest = min(
                highest, round(_SCALE_RUNGS * math.log2(_WIDEST_ANALYTIC)) * self.is_smoothed
            )
        elif self.is_iterative and self._profile(0).support < math.inf:
            support = self._profile(0).support * self.unit / self._usual_scale * spacings
            widening = math.floor(_SCALE_RUNGS * math.log2(_WIDEST_SUPPORT / max(support, 1.0)))
            highest = min(highest, max(widening, 0))
        lowest = math.floor(_SCALE_RUNGS * math.log2(_LEAST_SCALE / max(spacings, 1.0)))
        return range(lowest, highest + 1)

    def _profile(self, rung: int) -> AnyProfile:
        return self._kernel(rung)._profile(self.settings.dimension, self.unit)

    def _by_condition(self, limit: float) -> int:
        """Dix and Ogden's choice: the largest scale whose condition number is within the limit."""
        probes, degree = gather_probes(self.tiling), self.usual.min_degree

        def condition(rung: int) -> float:
            return estimate_condition(self._profile(rung), degree, probes)

        low, high = self._rungs()[0] - 10 * _SCALE_RUNGS, self._rungs()[-1]
        if (least := condition(low)) > limit:
            raise InputError(
                f"No scale keeps the condition number within {limit:g}: at the least it is about "
                f"{least:.1e}. Raise the limit, add some smoothing, or use a decaying kernel."
            )
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if condition(middle) <= limit else (low, middle - 1)
        return low

    def _by_values(self) -> tuple[int, float, str]:
        """The scale's rung, the smoothing, and the criterion that had the last word."""
        emit(Progress(Stage.TUNING))
        settings, rungs = self.settings, self._rungs()
        trials = Trials(
            self.tiling,
            self.polynomials,
            self.norms,
            settings,
            self._kernel,
            self.unit,
            self.is_iterative,
            self.scatter,
        )
        criterion = "loo" if settings.criterion == "loo" else "likelihood"
        start: float | None = None
        if settings.tunes_smoothing:
            # Far below the noise, a change of smoothing shows nothing. So it begins with a scan.
            start = min(range(-28, 37, 16), key=lambda level: trials.cost(criterion, 0, level))
        best = _search(partial(trials.cost, criterion), (0, start), rungs, _LEAST_GAIN[criterion])
        if settings.criterion == "auto":
            # Likelihood is the steadier if the kernel is right. Where it is not, errors tell more.
            gain = _CLEAR_GAIN + _CHANCE_GAIN / int(self.tiling.edges[-1])
            cost = partial(trials.cost, "loo")
            if (
                cost(*(other := _search(cost, best, rungs, gain / 4, finest=2)))
                < cost(*best) - gain
            ):
                best, criterion = other, "loo"
        rung, level = best
        if level is not None:
            slack = _LEAST_GAIN[criterion]
            if self.scatter.freedom or (
                trials.cost(criterion, rung, -math.inf)
                > trials.cost(criterion, rung, level) + slack
            ):
                return rung, trials.smoothing(rung, level), criterion
        return rung, 0.0, criterion


def _search(
    cost: Callable[[int, float | None], float],
    start: tuple[int, float | None],
    rungs: range,
    gain: float,
    finest: int = 1,
) -> tuple[int, float | None]:
    """The best rung and level. A level of None is left as it is."""
    levels = {start[0]: start[1]}

    @cache
    def at_best_level(rung: int) -> float:
        level = levels[min(levels, key=lambda known: abs(known - rung))]
        if level is not None:
            level = _descend(partial(cost, rung), int(level), _LEVELS, finest, finest, gain / 4)
        levels[rung] = level
        return cost(rung, level)

    at_best_level(start[0])
    rung = _descend(at_best_level, start[0], rungs, 8, finest, gain)
    return rung, levels[rung]


def _descend(
    cost: Callable[[int], float], start: int, allowed: range, step: int, finest: int, gain: float
) -> int:
    """A whole number at which the cost is least nearby, by steps that lengthen and then shorten."""
    here, direction, moves = start, 1, 0
    while step >= finest:
        for turn in (direction, -direction):
            there = min(max(here + turn * step, allowed[0]), allowed[-1])
            if cost(there) < cost(here) - gain:
                here, direction, moves = there, turn, moves + 1
                step *= 2 if moves % 2 == 0 else 1
                break
        else:
            step, moves = step // 2, 0
    return here
