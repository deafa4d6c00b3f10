"""The power function and leave-one-out predictions: exact for few points, local for many.

By Theorem 3 of Schaback's comparison, no weights give a smaller power function than the whole
interpolant's. A stencil's is therefore an upper bound.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbfdask._base.arrays import Floats, Integers, join_columns, run_edges
from rbfdask._base.errors import TOO_FLAT, ConvergenceError
from rbfdask._geometry.centres import CENTRES_AT_ONCE, Centres, EachRun, HeldCentres, read_run
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.polynomials import Polynomials, graded_exponents
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._local.dense import DenseSystem
from rbfdask._local.kriging import LocalResult, Scheme, solve_at
from rbfdask._local.surroundings import RUN, Skeleton, Surroundings, least_neighbours
from rbfdask.kernels._composite import AnyProfile

MOST_EXACT_POINTS = 2048
# With more points, the exact formula costs a target more than a small stencil does.
_MOST_QUICKLY_EXACT = 512

# Neighbours are doubled until that lowers the power function by less than this share.
_GAIN, _TRIALS, _TRIALS_TOGETHER = 0.01, 48, 4
_MOST_LEFT_OUT_NEIGHBOURS = 128
_ROWS_AT_ONCE = 1 << 19
# Targets share the stencil of their cell, whose side is at most this share of the stencil's radius.
_CELL_SHARE = 1 / 3
# On a surface, a rough kernel's few nearest points screen the rest, so its cells may be wider.
_ROUGH_CELL_SHARE, _ROUGH_CUSP, _FEW_NEIGHBOURS = 0.7, 2, 64
# A wider cell keeps within this share of the radius that is sure to be loaded, or in a gap its
# stencil would depend on what other targets have loaded.
_SURE_SHARE = 0.12
# So many targets in turn share a first guess of their cells' side, which is never below this.
_GUESSED_TOGETHER, _LEAST_SIDE = 64, 2.0**-60
# The exact formula gives way to the local one unless it is this many times its own rounding.
_RELIABLE = 1e5
_DERIVED = "dense", "_with_stencils"


@dataclass(frozen=True, eq=False)
class PowerFunction:
    """The power function for these centres and their smoothing. All lengths are in the frame."""

    profile: AnyProfile
    polynomials: Polynomials
    degree: int
    centres: Centres
    skeleton: Skeleton
    neighbours: int
    # Whether the points are on the sphere, with its radius along the last axis.
    is_spherical: bool
    may_be_exact: bool = True

    @classmethod
    def prepare(
        cls,
        each_run: EachRun,
        profile: AnyProfile,
        polynomials: Polynomials,
        degree: int,
        centres: Centres,
        is_spherical: bool,
    ) -> "PowerFunction":
        skeleton = join_columns(each_run(Skeleton.of_run, polynomials.axes))
        least = _least_neighbours(polynomials)
        narrow = cls(profile, polynomials, degree, centres, skeleton, least, is_spherical)
        return narrow if narrow.is_exact else narrow._widened()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    @property
    def is_exact(self) -> bool:
        is_whole = len(self.polynomials) == len(self._scheme.exponents)
        return self.may_be_exact and self.centres.count <= MOST_EXACT_POINTS and is_whole

    def __call__(self, targets: Floats, space: AnyProfile, space_degree: int) -> Floats:
        """Evaluate on the native space of a kernel that needs polynomials of ``space_degree``."""
        squares, is_open = np.empty(len(targets)), np.ones(len(targets), dtype=bool)
        if self.is_exact:
            with np.errstate(all="ignore"):
                squares, roundings = self.dense.power_squares(targets, space)
            is_open = ~(squares > _RELIABLE * roundings)
        if is_open.any():
            bounds = self._with_stencils._bounds(targets[is_open], space)
            if self.is_exact:  # which is still the better where a stencil is far too small
                ceilings = np.abs(squares[is_open]) + 16 * roundings[is_open]
                bounds = np.fmin(bounds, ceilings)
            squares[is_open] = bounds
        if space_degree > 0:
            squares[self._is_off_the_flat(targets)] = math.inf
        return np.sqrt(np.maximum(squares, 0.0))

    def left_out_errors(self, rows: range, least_degree: int) -> Floats:
        """Return the leave-one-out errors of the centres' coefficients, taken as values.

        A polynomial of each stencil's own would follow the values as the one global cannot. So a
        stencil has only the kernel's ``least_degree``, and the values must have no trend.
        """
        own = read_run(self.centres, rows)
        if self.is_exact:
            whole = read_run(self.centres, range(self.centres.count))
            if (errors := self.dense.left_out_errors(whole.coefficients)) is not None:
                return errors[rows.start : rows.stop]
        neighbours = min(self._with_stencils.neighbours, _MOST_LEFT_OUT_NEIGHBOURS)
        fewer = replace(self, neighbours=neighbours, degree=least_degree)
        found = fewer._left_out(self._in_surroundings(own.points), None)
        if self.profile.cusp == math.inf and found.is_degenerate.mean() > 0.5:
            raise ConvergenceError(f"Most stencils are singular in double precision. {TOO_FLAT}")
        return own.coefficients - found.values

    @cached_property
    def dense(self) -> DenseSystem:
        points, _, smoothing = read_run(self.centres, range(self.centres.count))
        return DenseSystem(self.profile, points, smoothing, self.polynomials)

    @property
    def quick(self) -> "PowerFunction":
        """The same with the smallest stencils. Its excess is small beside any noise."""
        if self.is_exact and self.centres.count <= _MOST_QUICKLY_EXACT:
            return self
        return replace(self, neighbours=_least_neighbours(self.polynomials), may_be_exact=False)

    @cached_property
    def _with_stencils(self) -> "PowerFunction":
        """An exact one seldom needs stencils, so it finds their size only then."""
        return self._widened() if self.is_exact else self

    @property
    def _scheme(self) -> Scheme:
        axes = self.polynomials.unit_axes
        return Scheme(self.profile, axes, graded_exponents(axes.shape[1], self.degree))

    def _widened(self) -> "PowerFunction":
        """Double the neighbours while it pays, as it does with noise or a very smooth kernel."""
        count = self.centres.count
        # Each place loads its own surroundings, so in a large model several trials share one.
        together = _TRIALS_TOGETHER if count > CENTRES_AT_ONCE else 1
        places = (np.arange(0, 2 * _TRIALS, 2 * together) + together) * count // (2 * _TRIALS)
        rows = np.unique(places[:, None] + RUN // together * np.arange(together))
        trials = list(self._in_surroundings(self.centres.take(rows).points))
        best, squares = self, self._left_out(trials, self.profile).power_squares
        while best.neighbours < min(RUN, count):
            wider = replace(best, neighbours=2 * best.neighbours)
            lower = wider._left_out(trials, self.profile).power_squares
            is_usable = np.isfinite(squares) & np.isfinite(lower) & (squares > 0) & (lower > 0)
            gains = np.log(squares[is_usable] / lower[is_usable]) / 2
            if gains.sum() <= _GAIN * len(gains):
                break
            best, squares = wider, lower
        return best

    def _left_out(
        self, parts: Iterable[tuple[Surroundings, Floats]], space: AnyProfile | None
    ) -> LocalResult:
        results = []
        for around, part in parts:
            for batch in np.array_split(part, -(-len(part) * self.neighbours // _ROWS_AT_ONCE)):
                stencils = around.stencils(batch, self.neighbours, leave_out=True)
                each = np.arange(len(batch) + 1)
                results.append(solve_at(self._scheme, around.centres, stencils, batch, each, space))
        return join_columns(results)

    def _bounds(self, targets: Floats, space: AnyProfile) -> Floats:
        order, _ = sort_along_curve(targets)
        parts = self._in_surroundings(targets[order])
        squares = np.empty(len(targets))
        squares[order] = np.concatenate([self._bounds_in(*each, space) for each in parts])
        return squares

    def _bounds_in(self, around: Surroundings, targets: Floats, space: AnyProfile) -> Floats:
        is_screened = self.profile.cusp <= _ROUGH_CUSP and self.neighbours <= _FEW_NEIGHBOURS
        is_surface = targets.shape[1] - self.is_spherical <= 2
        share = _ROUGH_CELL_SHARE if is_screened and is_surface else _CELL_SHARE

        def widest_at(places: Floats) -> Floats:
            reach = around.reach(places, self.neighbours)
            if share == _CELL_SHARE:
                return share * reach
            return np.clip(_SURE_SHARE * around.sure(places), _CELL_SHARE * reach, share * reach)

        cells = _cell_centres(targets, widest_at, share)
        order = np.lexsort(cells.T)
        cells, targets = cells[order], targets[order]
        is_new = (cells[1:] != cells[:-1]).any(axis=1)
        edges: Integers = run_edges(np.append(0, np.cumsum(is_new)))
        centres = around.centres._replace(coefficients=np.empty((around.centres.count, 0)))
        squares, step = np.empty(len(targets)), _ROWS_AT_ONCE // self.neighbours
        for first in range(0, len(edges) - 1, step):
            own = edges[first : first + step + 1]
            stencils, part = (
                around.stencils(cells[own[:-1]], self.neighbours),
                slice(own[0], own[-1]),
            )
            found = solve_at(self._scheme, centres, stencils, targets[part], own - own[0], space)
            squares[order[part]] = found.power_squares
        return squares

    def _in_surroundings(self, targets: Floats) -> Iterator[tuple[Surroundings, Floats]]:
        """Take targets sorted along the curve in parts, so that each loads few stored centres."""
        near = self.skeleton.rows_near(targets, self.centres.count)
        can_split = len(targets) > 1 and targets.shape[1] <= LARGEST_TREE_DIMENSION
        can_split &= not isinstance(self.centres, HeldCentres)
        if len(near) > 2 * CENTRES_AT_ONCE and can_split:
            parts = np.array_split(targets, 2)
            rest = (self.skeleton.rows_near(part, self.centres.count) for part in parts)
            if min(map(len, rest)) < 0.9 * len(near):  # far from the data, all need the same
                for part in parts:
                    yield from self._in_surroundings(part)
                return
        yield Surroundings(self.centres, self.skeleton, near), targets

    def _is_off_the_flat(self, targets: Floats) -> np.ndarray:
        """Mark the targets that are off the line or plane in which all the points lie."""
        axes, steps = self.polynomials.unit_axes, targets - self.polynomials.centre
        if axes.shape[0] == axes.shape[1]:
            return np.zeros(len(targets), dtype=bool)
        across = np.eye(len(axes)) - axes @ axes.T
        if self.is_spherical and not axes[-1].any():  # a patch, whose polynomials have no height
            across[-1, -1] = 0.0
        strays = np.abs((self.skeleton.points - self.polynomials.centre) @ across).max()
        return np.abs(steps @ across).max(axis=1) > 2 * strays + 1e-12


def _least_neighbours(polynomials: Polynomials) -> int:
    least = least_neighbours(len(polynomials.centre))
    while least < 3 * len(polynomials) and least < RUN:
        least *= 2
    return least


def _cell_centres(targets: Floats, widest_at: Callable[[Floats], Floats], slope: float) -> Floats:
    """Find each target's largest cell that is no wider than its centre allows.

    The lattices are fixed, so that a target's stencil does not depend on the other targets.
    """
    if (dimension := targets.shape[1]) > LARGEST_TREE_DIMENSION:
        return targets
    starts = np.arange(0, len(targets), _GUESSED_TOGETHER)
    low, high = np.minimum.reduceat(targets, starts), np.maximum.reduceat(targets, starts)
    # What is allowed changes with the place by at most the slope, so no wider cell could pass.
    widest = widest_at((low + high) / 2) + slope * np.linalg.norm(high - low, axis=1) / 2
    widest = np.clip(widest / (1 - slope * dimension**0.5 / 2), _LEAST_SIDE, 2.0**60)
    sides = np.repeat(np.ldexp(0.5, np.frexp(widest)[1]), _GUESSED_TOGETHER)[: len(targets)]
    cells, rows = np.empty_like(targets), np.arange(len(targets))
    while len(rows):
        centres = (np.floor(targets.take(rows, axis=0) / sides[:, None]) + 0.5) * sides[:, None]
        is_new = np.append(True, np.logical_or.reduce([np.diff(each) != 0 for each in centres.T]))
        most = np.maximum(widest_at(centres[is_new]), _LEAST_SIDE)
        is_wide = sides > most[np.cumsum(is_new) - 1]
        cells[rows] = centres
        rows, sides = rows[is_wide], sides[is_wide] / 2
    return cells
