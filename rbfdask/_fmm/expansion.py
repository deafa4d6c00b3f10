"""How long the series must be at each level, measured on the kernel itself.

One absolute tolerance on the kernel holds at every level. Large boxes see large kernel values,
so their series come out longer, and no family needs a rule of its own.
"""

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import EPSILON, Floats, Integers
from rbfdask._base.caches import shared_cache
from rbfdask._fmm import chebyshev
from rbfdask.kernels._composite import AnyProfile

# The gaps between boxes, in box widths, at which the kernel is probed. Further probes double the
# gap each time.
_NEAR_GAPS = np.sqrt([1.0, 2.0, 3.0, 4.0, 5.0, 8.0])
# Skipped terms all have one sign and add up, so each is held to this fraction of the tolerance.
_SKIP_MARGIN = 1e-2
# Every series holds a cubic, so that gradients survive in the smallest boxes.
_LEAST_DEGREE = 3
# The loosest tolerance allowed, as a fraction of the kernel's magnitude.
_LOOSEST = 1e-6
# A near pair of dipoles costs as much as several plain pairs, so the far field is relatively cheap.
_DIPOLES_FAR_WEIGHT = 0.4
# A sheet's near blocks are too wide for single precision, so loosening speeds up only its far
# field.
_SHEET_FAR_WEIGHT = 0.4


class LevelRule(NamedTuple):
    """Boxes at least ``gaps[i]`` widths apart interact through ``lengths[i]`` terms."""

    gaps: Floats
    lengths: Integers
    # The length of every series at this level, including those that are only passed between other
    # levels.
    length: int

    @property
    def least_gap(self) -> float:
        return float(self.gaps[0]) if len(self.gaps) else math.inf

    def length_at(self, gap: float) -> int:
        return int(self.lengths[np.searchsorted(self.gaps, gap, side="right") - 1])


@dataclass(frozen=True)
class Expansion:
    """A kernel, to be approximated within ``tolerance`` between well separated boxes."""

    profile: AnyProfile
    dimension: int
    tolerance: float
    # The cost of the far field relative to near pairs, and about how often a plan will be applied.
    # These affect the plan but not the operators.
    far_weight: float = field(default=1.0, compare=False)
    uses: int = field(default=1, compare=False)
    # On a surface in space, a box has about four children and not eight.
    is_sheet: bool = field(default=False, compare=False)
    # Where the tree's unit cube starts, along every axis.
    corner: float = field(default=0.0, compare=False)
    # Whether each source's weights are a charge and a dipole, as with gradient data.
    has_dipoles: bool = False
    # The factor by which the tolerance is loosened. The operators are then truncated from the
    # ``strict`` ones, and a plan made for those remains valid.
    slack: float = 1.0

    @classmethod
    def within(
        cls, profile: AnyProfile, dimension: int, tolerance: float, has_dipoles: bool = False
    ) -> "Expansion":
        """Make an expansion, with the tolerance clipped to a sensible range.

        The tolerance is rounded down to a power of two, so that similar fits share caches.
        """
        magnitude = profile.magnitude(math.sqrt(dimension))
        bounded = min(max(tolerance, magnitude * EPSILON**2), magnitude * _LOOSEST)
        return cls(
            profile, dimension, 2.0 ** math.floor(math.log2(bounded)), has_dipoles=has_dipoles
        )

    def for_work(self, columns: int, is_mutual: bool, is_sheet: bool = False) -> "Expansion":
        """Weigh the far field's cost against that of near pairs, for this kind of sum.

        One kernel value of a near pair serves all the columns and, in a fit, both its points.
        """
        far_weight = (1 + is_mutual) * columns / (0.85 + 0.15 * columns)
        far_weight *= _SHEET_FAR_WEIGHT if is_sheet else 1.0
        far_weight = _DIPOLES_FAR_WEIGHT if self.has_dipoles else far_weight
        return replace(self, far_weight=far_weight, uses=15 if is_mutual else 1, is_sheet=is_sheet)

    def loosened(self, tolerance: float) -> "Expansion":
        """Return the expansion with the most slack that stays within this tolerance."""
        loosest = min(tolerance, self.profile.magnitude(math.sqrt(self.dimension)) * _LOOSEST)
        return replace(self, slack=2.0 ** math.floor(math.log2(max(loosest / self.tolerance, 1.0))))

    @property
    def strict(self) -> "Expansion":
        return replace(self, slack=1.0)

    def tolerance_at(self, width: float) -> float:
        """Return the tolerance for boxes of this width.

        It is tighter with dipoles, since a dipole's gradient differentiates the error twice.
        """
        tolerance = self.slack * self.tolerance
        return tolerance * min(width / 2, 1.0) ** 2 if self.has_dipoles else tolerance

    @property
    def reach(self) -> float:
        """The distance beyond which the kernel is left out."""
        return _reach(self.strict)

    def rule(self, level: int) -> LevelRule:
        return _rule(self, level)


@lru_cache(maxsize=256)
def _reach(expansion: Expansion) -> float:
    profile = expansion.profile
    reach = profile.reach(expansion.tolerance * _SKIP_MARGIN)
    return profile.reach(expansion.tolerance_at(reach / 32) * _SKIP_MARGIN)


@shared_cache(maxsize=4096)
def _rule(expansion: Expansion, level: int) -> LevelRule:
    dimension, width = expansion.dimension, 2.0**-level
    # A box's series also carries its ancestors' fields, so the probes span the whole cube.
    gaps = np.append(_NEAR_GAPS, 2.0 ** np.arange(2, max(level + 2, 3)))
    farthest = np.sqrt((gaps + 1) ** 2 + dimension - 1)
    gaps = gaps[(gaps * width < expansion.reach) & (farthest * width <= expansion.profile.support)]
    gaps = gaps[gaps * width >= 2 * expansion.profile.radius]
    needed = np.array([_terms_needed(expansion, width, gap) for gap in gaps], dtype=np.int64)
    lengths = np.maximum.accumulate(needed[::-1])[::-1]
    longest = len(chebyshev.term_degrees(dimension))
    attainable = lengths <= longest
    return LevelRule(
        gaps[attainable], lengths[attainable], min(int(lengths.max(initial=0)), longest)
    )


def _terms_needed(expansion: Expansion, width: float, gap: float) -> int:
    """Return the series length for one source ``gap`` widths from a box's face.

    If no series is accurate enough, the result is greater than the longest series.
    """
    dimension = expansion.dimension
    degrees, lengths = chebyshev.term_degrees(dimension), chebyshev.series_lengths(dimension)
    errors = _series_errors(expansion.profile, dimension, width, gap)
    enough = lengths[errors <= expansion.tolerance_at(width)]
    least = int(((degrees**2).sum(axis=1) <= _LEAST_DEGREE**2).sum())
    return max(least, int(enough[0]) if len(enough) else len(degrees) + 1)


@shared_cache(maxsize=4096)
def _series_errors(profile: AnyProfile, dimension: int, width: float, gap: float) -> Floats:
    """Return the error at each of the ``series_lengths``, or zero where rounding hides it."""
    degrees, lengths = chebyshev.term_degrees(dimension), chebyshev.series_lengths(dimension)
    x = chebyshev.nodes(chebyshev.HIGHEST_DEGREE[dimension] + 3) / 2
    worst = np.zeros(len(lengths))
    # Probe opposite the middle of a face and opposite its corner. A symmetric kernel needs only one
    # face and one corner.
    faces = range(1 if profile.is_swappable else dimension)
    for face, sideways in itertools.product(faces, (0.0, 0.5, -0.5)[: 3 - profile.is_mirrored]):
        axes = [(x + (0.5 + gap if i == face else sideways)) * width for i in range(dimension)]
        samples = profile.on_lattice(axes)
        energy = chebyshev.coefficients(samples, tuple(range(dimension))) ** 2
        kept = energy[tuple(degrees.T)]
        energy[tuple(degrees.T)] = 0.0
        tails = np.append(np.cumsum(kept[::-1])[::-1], 0.0) + energy.sum()
        rounding = profile.rounding(reduce(np.add.outer, [axis**2 for axis in axes])).max()
        # A series is no more accurate than its samples, and final terms of that size are noise.
        noise = np.clip(2 * math.sqrt(tails[-1]), rounding, 16 * rounding)
        errors = np.sqrt(tails[lengths])
        worst = np.maximum(worst, np.where(errors <= noise, 0.0, errors))
    return worst
