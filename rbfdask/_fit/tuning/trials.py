"""What a candidate scale and smoothing cost: a criterion, and a penalty if too hard to solve."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from rbfdask._base.arrays import Floats, ratio
from rbfdask._fit.settings import Settings
from rbfdask._fit.tuning.patches import gather_patches
from rbfdask._fit.tuning.probes import gather_probes
from rbfdask._fmm.rounding import product_rounding, sampled_rows
from rbfdask._geometry.polynomials import OrthonormalPolynomials, graded_exponents
from rbfdask._geometry.spacing import typical_spacing
from rbfdask._local.kriging import Scheme
from rbfdask._local.likelihood import Scatter, Score, score
from rbfdask._runtime.tiles import Tiling
from rbfdask._solvers.condition import Probe, estimate_condition
from rbfdask.kernels import Kernel
from rbfdask.kernels._composite import AnyProfile
from rbfdask.kernels._variation import variation

_LEVELS_PER_DOUBLING = 2
_SINGULAR_SHARE = 0.05
# Under CG, an analytic kernel beyond its usual scale takes hundreds of iterations, unless its
# smoothing is this share of its peak.
_STEADYING = 1e-4
# Under Cholesky it may have this condition number; less if that is known only from probes.
_WHOLE_CONDITION, _PROBED_CONDITION = 1e13, 1e10


def to_three_digits(number: float) -> float:
    """Round a choice, so that rounding in the coordinates does not change it."""
    return float(f"{number:.3g}")


class Trials:
    """A candidate is a *rung* of the scale, 0 for the usual one, and a *level* of smoothing.

    At level 0 the smoothing is the kernel's own variation between neighbours. The level None
    stands for the smoothing that was given.
    """

    def __init__(
        self,
        tiling: Tiling,
        polynomials: OrthonormalPolynomials,
        norms: Floats,
        settings: Settings,
        kernel_at: Callable[[int], Kernel],
        unit: float,
        is_iterative: bool,
        scatter: Scatter,
    ) -> None:
        self._scatter = scatter._replace(
            squares=np.broadcast_to(scatter.squares, norms.shape)[norms > 0]
        )
        self._tiling, self._settings, self._is_iterative = tiling, settings, is_iterative
        self._kernel_at, self._unit, self._count = kernel_at, unit, int(tiling.edges[-1])
        terms, patches = polynomials.terms, gather_patches(tiling, len(polynomials.terms))
        self._patches = patches._replace(values=np.ascontiguousarray(patches.values[:, norms > 0]))
        self._norms = norms[norms > 0]
        # A polynomial of each patch's own would follow the values as the one global cannot, and
        # flatter a short kernel. So beyond what the kernel needs, the trend is taken as known.
        degree = settings.degree if len(patches.shares) == 1 else settings.kernel.min_degree
        self._monomials = terms.unit_axes, graded_exponents(terms.axes.shape[1], degree)
        self._sample = tiling.take(sampled_rows(self._count)[::4])
        self._amplitude = kernel_at(0)._amplitude(unit)
        self._found: dict[tuple[int, float | None], tuple[Score, float]] = {}

    def smoothing(self, rung: int, level: float) -> float:
        """The smoothing of this candidate, in users' units."""
        natural = float(variation(self._profile(rung), np.array(self._spacing**2)))
        natural *= self._amplitude / self._usual_factor
        return to_three_digits(natural * 2 ** (level / _LEVELS_PER_DOUBLING))

    def cost(self, criterion: str, rung: int, level: float | None) -> float:
        if (rung, level) not in self._found:
            self._found[rung, level] = self._try(rung, level)
        found, penalty = self._found[rung, level]
        return getattr(found, criterion) + penalty

    def _try(self, rung: int, level: float | None) -> tuple[Score, float]:
        profile, patches = self._profile(rung), self._patches
        factor = 1.0 if level is None else self.smoothing(rung, level) / self._amplitude
        found = score(Scheme(profile, *self._monomials), patches, factor, self._scatter)
        is_analytic = profile.cusp == math.inf
        if rung <= 0 and level is None and not is_analytic:
            return found, 0.0  # if noise is beyond a rough kernel, a tiny scale is no remedy
        rounding = product_rounding(profile, self._sample, self._count)
        floor = ratio(rounding * found.coefficient_norms, self._norms).max()
        excesses = [4 * floor / max(self._settings.tol, 1e-10)]
        if rung > 0 and is_analytic:
            excesses.append(self._flatness(profile, factor))
        penalty = 10 * float(np.log(np.maximum(excesses, 1.0)).sum())
        penalty += 1e3 * max(found.singular_share - _SINGULAR_SHARE, 0.0)
        return found, penalty if math.isfinite(penalty) else math.inf

    def _flatness(self, profile: AnyProfile, factor: float) -> float:
        """Above 1 if an analytic kernel that suits the patches may be too flat for the whole."""
        if self._is_iterative:
            share = factor * np.median(self._patches.smoothing) / abs(float(profile(0.0)))
            return _STEADYING / max(share, 1e-30)
        probes = [probe._replace(smoothing=factor * probe.smoothing) for probe in self._probes]
        limit = _WHOLE_CONDITION if len(probes) == 1 else _PROBED_CONDITION
        return estimate_condition(profile, self._settings.kernel.min_degree, probes) / limit

    def _profile(self, rung: int) -> AnyProfile:
        return self._kernel_at(rung)._profile(self._settings.dimension, self._unit)

    @cached_property
    def _usual_factor(self) -> float:
        """Weights, and merged repeats, give each point a factor of the smoothing."""
        factors = self._patches.smoothing[self._patches.smoothing > 0]
        return float(np.median(factors)) if len(factors) else 1.0

    @cached_property
    def _spacing(self) -> float:
        return typical_spacing(self._tiling)

    @cached_property
    def _probes(self) -> list[Probe]:
        return gather_probes(self._tiling)
