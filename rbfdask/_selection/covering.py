"""What a survey covers, and how wide its gaps are there. Each depends on the other."""

from typing import NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._geometry import sphere
from rbfdask._geometry.coverage import Coverage, nearest_of

# A place may be among the data up to so many median gaps, spacings or extents from them.
_REACH_IN_GAPS, _REACH_IN_SPACINGS, _REACH_IN_EXTENTS = 4, 3, 0.05
# A map goes so many spacings beyond its edge, which reaches the edge of an area sampled at random.
_MARGIN_IN_SPACINGS = 1.5
# The coverage is settled once a round keeps this share of the probes.
_SETTLED = 0.9
_MOST_ROUNDS = 6
# With fewer probes in it, the survey is a strip or a few sites, and more are scattered on it.
_FEWEST_PROBES = 200


class Layout(NamedTuple):
    """A sample's places, in the kernel's own distances."""

    points: Floats
    # Those around which the sample has all the data.
    dense: Floats
    # Places spread evenly over the points' hull.
    probes: Floats
    spacing: float
    extent: float
    is_spherical: bool

    @property
    def least_margin(self) -> float:
        return _MARGIN_IN_SPACINGS * self.spacing

    def covered(self, unknown_from: float) -> tuple[Coverage, Floats]:
        """Return the coverage, and the distance to the data from each probe within it.

        It spans no wide gap that is beyond ``unknown_from``, where the data say nothing.
        """
        nearest, probes = nearest_of(self.points), self.probes
        gaps = np.linalg.norm(nearest(probes, np.inf) - probes, axis=1)
        margin = self.least_margin
        for _ in range(_MOST_ROUNDS):
            gap = float(np.median(gaps))
            reach = float(np.clip(unknown_from, *self._reach_limits(gap)))
            coverage = Coverage(reach, margin, self.is_spherical)
            if (is_inside := coverage.holds(probes, nearest)).mean() >= _SETTLED:
                break
            probes = probes[is_inside]
            if len(probes) < _FEWEST_PROBES:
                probes = np.vstack([probes, self._scattered(2 * margin)])
                probes = probes[coverage.holds(probes, nearest)]
            gaps = np.linalg.norm(nearest(probes, np.inf) - probes, axis=1)
            is_inside = np.ones(len(probes), dtype=bool)
        return coverage._replace(margin=min(max(margin, gap), reach)), gaps[is_inside]

    def _reach_limits(self, gap: float) -> tuple[float, float]:
        lengths = _REACH_IN_GAPS * gap, _REACH_IN_EXTENTS * self.extent
        least = _REACH_IN_SPACINGS * self.spacing
        return max(min(lengths), least), max(*lengths, least)

    def _scattered(self, distance: float) -> Floats:
        """Scatter places up to this far from the data along each axis."""
        shape = 4 * _FEWEST_PROBES, self.dense.shape[1]
        places = np.resize(self.dense, shape)
        places = places + np.random.default_rng(0).uniform(-distance, distance, shape)
        return sphere.embed(sphere.degrees_of(places)) if self.is_spherical else places
