"""A stencil for any target: its nearest points, and ever sparser ones until they surround it.

On a survey line or beside a gap, the nearest points all lie to one side and say little of the
other. The first point in each box of the tree makes a sparser *level*, whose nearest reach farther.

A stencil must not depend on which centres happen to be loaded. So within a radius that is sure to
be loaded it takes any point, and beyond that only those of the *skeleton*, which is always held.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rbfdask._base.arrays import Booleans, Floats, Integers, indices_in, join_columns
from rbfdask._geometry.centres import Centres, HeldCentres, read_run
from rbfdask._geometry.curve import KEY_BITS, curve_depth, curve_keys
from rbfdask._geometry.nearest import nearest, query, search_tree, without_ties
from rbfdask._jit.compiler import compiled

# Centres are loaded in runs of this many, which is also the most neighbours in a stencil.
RUN = 512

# The skeleton has so many of each run, and the sure radius reaches to so many runs' first points.
_KEPT_OF_RUN, _SURE_RUNS = 6, 8
_MOST_PIECES = 256
# Stencils are found for centres a little way from the targets.
_MARGIN = 1.3
# The first level's boxes are this many to the radius of the nearest points.
_FIRST_DIVISIONS = 8
# Levels beyond so many matter less, and add a third as many points.
_FULL_LEVELS = 6
# A stencil is complete once so many of its levels surround the target.
_SURROUNDING_LEVELS = 4
# A search among all the points, for those of one level, takes so many times the expected number.
_SIFTED = 2


class Skeleton(NamedTuple):
    """The boxes of all the runs; and some centres of each, with their rows and coarsest levels."""

    low: Floats
    high: Floats
    rows: Integers
    levels: Integers
    points: Floats
    coefficients: Floats
    smoothing: Floats

    @classmethod
    def of_run(cls, centres: Centres, run: range, axes: Floats) -> "Skeleton":
        """Make a run's skeleton. Its outermost points fix the polynomials, and join every level."""
        held, starts = read_run(centres, run), np.arange(0, len(run), RUN)
        before = centres.take(np.arange(max(run.start - 1, 0), run.start)).points
        levels, heights = (
            _levels_of(np.vstack([before, held.points]))[len(before) :],
            held.points @ axes,
        )
        levels[heights.argmin(axis=0)] = levels[heights.argmax(axis=0)] = 0
        by_run = np.pad(levels, (0, -len(run) % RUN), constant_values=KEY_BITS + 1).reshape(-1, RUN)
        coarsest = starts[:, None] + np.argsort(by_run, axis=1, kind="stable")[:, :_KEPT_OF_RUN]
        rows = np.union1d(
            np.append(starts, np.flatnonzero(levels == 0)), coarsest[coarsest < len(run)]
        )
        low, high = (merge.reduceat(held.points, starts) for merge in (np.minimum, np.maximum))
        return cls(low, high, run.start + rows, levels[rows], *held.take(rows))

    def rows_near(self, targets: Floats, count: int) -> Integers:
        """List the rows of the runs that hold the near levels of these sorted targets."""
        # A piece that spanned one of the curve's jumps would be near to far more runs.
        jumps = sum(np.abs(np.diff(each, prepend=each[0])) for each in targets.T)
        starts = np.arange(0, len(targets), -(-len(targets) // _MOST_PIECES))
        starts = np.union1d(starts, np.argpartition(jumps, -len(starts))[-len(starts) :])
        low, high = np.minimum.reduceat(targets, starts), np.maximum.reduceat(targets, starts)
        runs = np.flatnonzero(_runs_near(low, high, self.low, self.high, count // RUN))
        return indices_in(runs * RUN, np.minimum((runs + 1) * RUN, count))


class Stencils(NamedTuple):
    """Stencil g is ``rows[edges[g]:edges[g + 1]]``, and its first ``distant[g]`` are coarse."""

    edges: Integers
    distant: Integers
    rows: Integers


def least_neighbours(dimension: int) -> int:
    return 32 if dimension <= 2 else 64


class Surroundings:
    """The centres in these rows around some targets, and the skeleton's."""

    def __init__(self, centres: Centres, skeleton: Skeleton, near: Integers) -> None:
        coarse = HeldCentres(skeleton.points, skeleton.coefficients, skeleton.smoothing)
        rows, first = np.unique(np.append(near, skeleton.rows), return_index=True)
        self.centres: HeldCentres = join_columns([centres.take(near), coarse]).take(first)
        points, in_skeleton = self.centres.points, np.searchsorted(rows, skeleton.rows)
        levels = _levels_of(points)
        levels[in_skeleton] = skeleton.levels

        @cache
        def level(number: int, is_skeleton: bool) -> tuple[Integers, KDTree]:
            own = (
                in_skeleton[skeleton.levels <= number]
                if is_skeleton
                else np.flatnonzero(levels <= number)
            )
            return own, search_tree(points[own])

        self._levels, self._level, self._all = levels, level, search_tree(points)
        self._eighths = search_tree(points[rows % 8 == 0])
        self._firsts = search_tree(points[(rows % RUN == 0) & (rows + RUN <= centres.count)])

    def reach(self, targets: Floats, neighbours: int) -> Floats:
        """Estimate the distance to the farthest of so many neighbours."""
        return self._eighths.query(targets, [min(neighbours // 8, self._eighths.n)])[0][:, 0]

    def sure(self, places: Floats) -> Floats:
        """Return the distance within which all the centres are loaded."""
        return self._firsts.query(places, [_SURE_RUNS])[0][:, 0]

    def stencils(self, places: Floats, neighbours: int, leave_out: bool = False) -> Stencils:
        """Find a stencil for each centre. With ``leave_out``, omit any point at the centre."""
        dimension = places.shape[1]
        distances, nearby, is_used = nearest(self._all, places, neighbours)
        is_used &= distances > (0 if leave_out else -1)
        owners, found = [np.nonzero(is_used)[0]], [nearby[is_used]]
        reached = np.where(is_used, distances, 0.0).max(axis=1)
        is_done = _is_around(self.centres.points[nearby] - places[:, None])
        is_done |= self.centres.count <= neighbours
        surrounded = np.zeros(len(places), dtype=np.int64)
        first = np.clip(1 - np.frexp(reached / _FIRST_DIVISIONS)[1], 0, curve_depth(dimension))
        for level in range(first.max(), -1, -1):
            is_due, is_far = ~is_done & (first >= level), first - level >= _FULL_LEVELS
            for share, is_own in ((1, is_due & ~is_far), (3, is_due & is_far)):
                if not (own := np.flatnonzero(is_own)).size:
                    continue
                wanted = least_neighbours(dimension) // share + 2 * dimension * (level == 0)
                distances, nearby, is_used = self._nearest_in(level, places[own], wanted)
                is_new = is_used & (distances > reached[own, None])
                owners.append(own[np.nonzero(is_new)[0]])
                found.append(nearby[is_new])
                farthest = np.where(is_used, distances, 0.0).max(axis=1)
                reached[own] = np.maximum(reached[own], farthest)
                is_around = _is_around(self.centres.points[nearby] - places[own, None])
                surrounded[own] += is_around
                is_full = is_around & (farthest <= 1.1 * _radius_of_boxes(wanted, level, dimension))
                is_done[own] = is_full | (surrounded[own] >= _SURROUNDING_LEVELS)
        owner = np.concatenate(owners[::-1])
        sizes, near = (np.bincount(each, minlength=len(places)) for each in (owner, owners[0]))
        rows = np.concatenate(found[::-1])[np.argsort(owner, kind="stable")]
        return Stencils(np.append(0, np.cumsum(sizes)), sizes - near, rows)

    def _nearest_in(
        self, level: int, places: Floats, count: int
    ) -> tuple[Floats, Integers, Booleans]:
        if (found := self._sifted(level, places, count)) is None:
            rows, tree = self._level(level, False)
            distances, nearby, is_used = nearest(tree, places, count)
            found = distances, rows[nearby], is_used
        (distances, nearby, is_used), sure = found, self.sure(places)[:, None]
        if (short := np.flatnonzero(distances[:, -1] > sure[:, 0])).size:
            rows, tree = self._level(level, True)
            beyond, others, _ = nearest(tree, places[short], 2 * count)
            both = np.hstack(
                [
                    np.where(distances[short] <= sure[short], distances[short], np.inf),
                    np.where(beyond > sure[short], beyond, np.inf),
                ]
            )
            best = (
                np.arange(len(short))[:, None],
                np.argsort(both, axis=1, kind="stable")[:, :count],
            )
            distances[short], is_used[short] = both[best], np.isfinite(both[best])
            nearby[short] = np.hstack([nearby[short], rows[others]])[best]
        # What is not used must not sway the test of whether the rest lie all around.
        return distances, np.where(is_used, nearby, nearby[:, :1]), is_used

    def _sifted(
        self, level: int, places: Floats, count: int
    ) -> tuple[Floats, Integers, Booleans] | None:
        """Pick a level's nearest out of all the nearest, if that beats building its own tree."""
        size, members = self._all.n, np.count_nonzero(self._levels <= level)
        sought = _SIFTED * (count + 1) * size // max(members, 1)
        if sought * len(places) > members or sought >= size:
            return None
        distances, rows = query(self._all, places, sought)
        is_member = self._levels[rows] <= level
        if is_member.sum(axis=1).min() <= count:
            return None
        firsts = np.argsort(~is_member, axis=1, kind="stable")[:, : count + 1]
        picked = np.arange(len(places))[:, None], firsts
        return without_ties(distances[picked], rows[picked], size)


def _levels_of(points: Floats) -> Integers:
    """Return the coarsest level at which each point is the first in its box, along the curve."""
    keys, axes = curve_keys(points), min(points.shape[1], KEY_BITS)
    highest_bits = np.frexp((keys[1:] ^ keys[:-1]).astype(np.float64))[1] - 1
    return np.append(0, np.maximum(curve_depth(axes) - highest_bits // axes, 0))


def _radius_of_boxes(count: int, level: int, dimension: int) -> float:
    """Return the radius of a ball as large as so many boxes."""
    log_volume = (
        math.log(count) + math.lgamma(dimension / 2 + 1) - dimension / 2 * math.log(math.pi)
    )
    return 2.0**-level * math.exp(log_volume / dimension)


def _is_around(steps: Floats) -> Booleans:
    """Mark the sets of steps that are neither lopsided nor flat."""
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.einsum("mkd,mkd->m", steps, steps) / steps.shape[1])
        steps = np.nan_to_num(steps / sizes[:, None, None], posinf=0, neginf=0, copy=False)
    mean = np.einsum("mkd->md", steps) / steps.shape[1]
    spread = steps.transpose(0, 2, 1) @ steps / steps.shape[1] - mean[:, :, None] * mean[:, None]
    thinnest = np.linalg.eigvalsh(spread)[:, 0]
    return ((mean**2).sum(axis=1) < 0.1) & (thinnest * steps.shape[2] > 0.5)


@compiled
def _runs_near(low: Floats, high: Floats, run_low: Floats, run_high: Floats, full: int) -> Booleans:
    """Find the runs near some boxes: those no farther off than the few nearest ``full`` runs."""
    is_near, gaps = np.zeros(len(run_low), dtype=np.bool_), np.empty(len(run_low))
    for box in range(len(low)):
        spans = np.full(_SURE_RUNS, np.inf)
        for run in range(len(run_low)):
            gap = span = 0.0
            for axis in range(low.shape[1]):
                above, below = (
                    run_high[run, axis] - low[box, axis],
                    high[box, axis] - run_low[run, axis],
                )
                gap += max(-above, -below, 0.0) ** 2
                span += max(above, below) ** 2
            gaps[run] = gap
            if run < full and span < spans.max():
                spans[spans.argmax()] = span
        bound = spans.max()
        for run in range(len(run_low)):
            is_near[run] |= gaps[run] <= bound * _MARGIN**2
    return is_near
