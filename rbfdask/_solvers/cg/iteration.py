"""Preconditioned conjugate gradients (CG), with the residual checked by direct sums.

The preconditioner is M = B B' for the sparse factor B of ``_precond``. CG on B'AB gamma = B'f is
run as CG on alpha = B gamma, so that every iteration has the residual at the points. B annihilates
only the polynomials that the kernel requires; M is projected to annihilate any others.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Booleans, Floats, Integers, column_dots, column_norms, ratio
from rbfdask._base.events import Iteration, Progress, Stage, emit
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.rounding import finest_tolerance
from rbfdask._fmm.stereographic import has_planar_form
from rbfdask._geometry.frame import Frame
from rbfdask._precond.anchoring import anchoring_of
from rbfdask._precond.factor import FactorQuality
from rbfdask._solvers.accuracy import WORST_RESIDUAL, rounding_floors
from rbfdask._solvers.solution import Solution
from rbfdask._system import System

MAX_ITERATIONS = 1000
# CG has stalled when this many iterations have not halved its best residual.
_PATIENCE = 100
# CG continues to this fraction of tol, to leave room for the error of the fast sums.
_GOAL = 0.5
# A product's error enters the residual in proportion to its step, so the sums loosen as the steps
# shrink. A later product may add _LATER_SHARE of the first one's error. Tolerances move by factors
# of _LOOSENING. With few points, loosening would cost more than it saves.
_LATER_SHARE, _LOOSENING, _LEAST_POINTS_TO_LOOSEN = 0.5, 16, 50_000
# A late product's errors may be this many times larger, as they need only be small beside B'AB.
_LATE_LICENCE = 8
# The sums are strict again once this many iterations have not halved the best residual.
_LOOSE_PATIENCE = 8
# If the check fails, the sums' tolerance is multiplied by this, at most _RETRIES times.
_TIGHTENING = 1e-2
_RETRIES = 3
# If the rounding floor is above tol, tighter sums cannot help a residual within this many floors.
_AT_FLOOR = 2
# An analytic kernel is too flat if more than this fraction of the stencils are singular.
_SINGULAR_SHARE = 0.01
# Multiples of the product's rounding that are tried on the diagonal if CG breaks down.
_SHIFTS = (4, 64, 1024)
# After a start, a row counts as changed if its residual is over this fraction of the rms.
_CHANGED = 0.002
# Changed rows get a step of their own if they hold these fractions of the residual's sum of squares
# and of its energy.
_CHANGED_SQUARES, _CHANGED_ENERGY = 1e-3, 0.5
_CHECKED_POINTS = 1024
_CHECKED_PAIRS = 1 << 26


class Sums(NamedTuple):
    """The scalars of an iteration, one for each column."""

    residual_squares: Floats
    coefficient_squares: Floats
    # residual' M residual, and Q'M residual for the orthonormal polynomials Q.
    energy: Floats
    polynomial_dots: Floats
    # The sum of squares of the tiles' parts of M residual. The parts overlap a little.
    image_squares: Floats


class CGState(NamedTuple):
    """All that a run needs to resume, apart from the coefficients, residual and direction."""

    shift: float
    iterations: int
    sum_tolerance: float
    # The least residual so far, and the iteration that reached it.
    best: float
    best_at: int
    polynomial: Floats
    energy: Floats
    residual_squares: Floats
    coefficient_squares: Floats


class Vectors(Protocol):
    """The coefficients, the residual and the search direction, wherever they are kept."""

    quality: FactorQuality

    def precondition_polynomials(self, terms: Integers) -> Floats:
        """Keep M Q for these columns of Q, and return Q'M Q."""

    def start(self) -> Sums:
        """Begin with no coefficients, and apply M to the residual."""

    def update_direction(self, correction: Floats, momentum: Floats) -> None:
        """Set direction = M (residual - Q correction) + momentum * direction."""

    def direction_squares(self) -> Floats: ...

    def plan(self, expansion: Expansion, sphere: Frame | None) -> None:
        """Set the accuracy of the matrix product. With a ``sphere``, it is taken in the plane."""

    def multiply(self, tolerance: float = 0.0) -> tuple[Floats, Floats]:
        """Form A direction; return its dots with the direction and with Q.

        The sums may be as loose as this ``tolerance``, if that is above the plan's.
        """

    def advance(self, step: Floats, trend: Floats) -> Sums:
        """Step along the direction, add Q trend to the residual, and apply M to it."""

    def rewind(self) -> None:
        """Make the coefficients the direction, and return to the start."""

    def aim_at_start(self) -> Floats | None:
        """Make any given coefficients the direction, and return their dots with the values."""

    def aim_at_changes(self, least: Floats, squares: Floats, energy: Floats) -> Floats | None:
        """Point the direction at the residual's spikes over ``least``, to remove them.

        Return the direction's dot products with the residual. If the spikes have no more than these
        ``squares`` or this ``energy``, leave the direction alone and return None.
        """

    def sample(self, indices: Integers, polynomial: Floats) -> tuple[Floats, Floats]:
        """Return the residual at these points by direct sums, and as CG has updated it."""

    def coefficients(self) -> Any: ...

    def checkpoint(self, state: CGState, is_last: bool) -> None:
        """Store the vectors, if a checkpoint is due or this is the last iteration."""

    def restore(self) -> None:
        """Load the vectors of the latest checkpoint, instead of calling ``start``."""


def conjugate_gradients(
    vectors_for: Callable[[float], Vectors], system: System, tol: float, resumed: CGState | None
) -> Solution | None:
    """Return the best solution reached, with its checked residual, or None for too flat a kernel.

    ``vectors_for(shift)`` sets the system up with that shift on its diagonal.
    """
    # A smooth kernel on close points has eigenvalues below the product's rounding, which can make
    # the product indefinite. An analytic kernel in that state is too flat, so it is refused and not
    # shifted.
    shifts = [0.0, *(() if system.is_analytic else (m * system.rounding for m in _SHIFTS))]
    if resumed:
        shifts = [resumed.shift, *(shift for shift in shifts if shift > resumed.shift)]
    best = None
    for shift in shifts:
        found = _solve_shifted(vectors_for(shift), system, tol, shift, best, resumed)
        if found is None:
            return None
        best = min(best or found, found, key=_worst_residual)._replace(iterations=found.iterations)
        if found.converged or _worst_residual(best) <= tol or best.iterations >= MAX_ITERATIONS:
            break
        resumed = None
    return best


def _worst_residual(solution: Solution) -> float:
    return solution.residuals.max()


def _solve_shifted(
    vectors: Vectors,
    system: System,
    tol: float,
    shift: float,
    earlier: Solution | None,
    resumed: CGState | None,
) -> Solution | None:
    quality = vectors.quality
    if system.is_analytic and quality.singular_stencils > _SINGULAR_SHARE * quality.stencils:
        return None
    run = _Run(vectors, system, tol, shift)
    if resumed:
        run.resume(resumed)
    else:
        run.begin(earlier.iterations if earlier else 0)
    best = run.solve()
    # Loosened or projected sums may be to blame, so the run is repeated without them.
    if (run.has_loosened or run.is_projected) and not best.converged:
        done, run = run.iterations, _Run(vectors, system, tol, shift)
        run.may_loosen = run.is_projected = False
        run.begin(done)
        best = min(best, run.solve(), key=_worst_residual)
    for _ in range(_RETRIES):
        floors = run.floors()
        limited = best.residuals <= np.where(floors < tol, tol, _AT_FLOOR * floors)
        if (best.converged and limited.all()) or not run.tighten():
            break
        previous, best = best, min(best, run.solve(), key=_worst_residual)
        if _worst_residual(best) > _worst_residual(previous) / 2:
            break
    left_by_shift = ratio(shift * best.coefficient_norms, system.norms)
    residuals = best.residuals + left_by_shift if shift else best.residuals
    return best._replace(residuals=residuals, iterations=run.iterations, shift=shift)


class _Run:
    def __init__(self, vectors: Vectors, system: System, tol: float, shift: float) -> None:
        self.vectors, self.system, self.tol, self.shift = vectors, system, tol, shift
        self.norms = system.norms
        self.iterations, self.stalled = 0, False
        self.may_loosen = system.count >= _LEAST_POINTS_TO_LOOSEN and not shift
        self.has_loosened = False
        # Sums in the stereographic plane are quicker, but on a whole globe they round more.
        self.is_projected = bool(system.sphere) and has_planar_form(system.profile) and not shift
        self.direction_squares = np.zeros(len(self.norms))
        self.best, self.best_at = math.inf, 0
        self.polynomial = np.zeros((len(system.polynomials.terms), len(self.norms)))
        self.projected = anchoring_of(system).projected
        gram = np.nan_to_num(vectors.precondition_polynomials(self.projected))
        self.inverse_gram = np.linalg.pinv(gram, rtol=0.0, hermitian=True)

    def begin(self, iterations: int) -> None:
        self.iterations = self.best_at = iterations
        self.update_direction(self.vectors.start(), restart=True)
        # B'AB is near I, so the first direction is about as large as the coefficients.
        self.plan(self.sum_tolerance(self.vectors.direction_squares()))
        if (dots := self.vectors.aim_at_start()) is not None:
            self.go_to_start(dots)

    def go_to_start(self, dots: Floats) -> None:
        curvature, trend = self.vectors.multiply()
        # A start is used only if it is nearer to the solution in energy than zero is.
        is_taken = 2 * dots > curvature
        self.step(np.where(is_taken, 1.0, 0.0), trend, restart=True)
        residuals = np.sqrt(self.residual_squares)
        if not is_taken.any() or (residuals <= _GOAL * self.tol * self.norms).all():
            return
        # Rows whose values have changed now stand out, and one step mends those.
        least = np.maximum(_CHANGED * residuals, 3 * self.tol * self.norms)
        found = self.vectors.aim_at_changes(
            least=least / math.sqrt(self.system.count),
            squares=_CHANGED_SQUARES * self.residual_squares,
            energy=_CHANGED_ENERGY * self.energy,
        )
        if found is not None:
            curvature, trend = self.vectors.multiply()
            self.step(np.where(curvature > 0, ratio(found, curvature), 0.0), trend, restart=True)
            self.iterations += 1

    def resume(self, state: CGState) -> None:
        self.iterations = state.iterations
        self.best, self.best_at = state.best, state.best_at
        self.polynomial, self.energy = state.polynomial, state.energy
        self.residual_squares = state.residual_squares
        self.coefficient_squares = state.coefficient_squares
        self.vectors.restore()
        self.direction_squares = self.vectors.direction_squares()
        self.plan(state.sum_tolerance)

    def state(self) -> CGState:
        return CGState(
            shift=self.shift,
            iterations=self.iterations,
            sum_tolerance=self.expansion.tolerance,
            best=self.best,
            best_at=self.best_at,
            polynomial=self.polynomial,
            energy=self.energy,
            residual_squares=self.residual_squares,
            coefficient_squares=self.coefficient_squares,
        )

    def sum_tolerance(self, coefficient_squares: Floats) -> float:
        """Return the tolerance to which the fast sums must follow the kernel."""
        strictest = max(self.growth(coefficient_squares), self.amplification)
        return 1 / strictest if 0 < strictest < math.inf else 0.0

    def growth(self, coefficient_squares: Floats) -> float:
        """Return the factor by which these coefficients magnify the sums' tolerance.

        The sums' error at a point is about tolerance * growth * tol / 10.
        """
        sizes = np.sqrt(coefficient_squares * self.system.count)
        return ratio(sizes, self.norms).max() / self.tol

    @property
    def amplification(self) -> float:
        """The least inverse tolerance that keeps B'AB definite, whatever the values and tol."""
        return 10 * self.vectors.quality.weight_squares / math.sqrt(self.system.count)

    def loosened_tolerance(self, active: Booleans) -> float:
        """Return the tolerance for the next product alone.

        It moves in a few large steps, since each tolerance needs its own operators.
        """
        least = self.amplification / _LATE_LICENCE
        excess = self.growth(self.direction_squares * active) / _LATER_SHARE / least if least else 0
        if not (self.may_loosen and 0 < excess < math.inf):
            return 0.0
        return 1 / least / _LOOSENING ** max(math.ceil(math.log(excess, _LOOSENING)), 0)

    def plan(self, tolerance: float) -> None:
        system = self.system
        tolerance = max(tolerance, finest_tolerance(system.rounding, system.count))
        self.expansion = Expansion.within(
            system.profile, system.dimension, tolerance, system.has_gradients
        )
        self.vectors.plan(
            self.expansion.for_work(len(self.norms), is_mutual=True, is_sheet=system.is_sheet),
            system.sphere if self.is_projected else None,
        )

    def solve(self) -> Solution:
        converged = self.iterate()
        residuals, sizes = self.check(), np.sqrt(self.coefficient_squares)
        coefficients = self.vectors.coefficients()
        return Solution(coefficients, sizes, self.polynomial, residuals, self.iterations, converged)

    def update_direction(self, sums: Sums, restart: bool) -> None:
        self.residual_squares, self.coefficient_squares = sums[:2]
        dots = sums.polynomial_dots[self.projected]
        correction = self.inverse_gram @ dots
        energy = sums.energy - column_dots(dots, correction)
        momentum = np.zeros_like(energy) if restart else ratio(energy, self.energy)
        self.energy = energy
        # This is an estimate, which needs no exchange between tiles.
        self.direction_squares = sums.image_squares + momentum**2 * self.direction_squares
        self.vectors.update_direction(correction, momentum)

    def step(self, step: Floats, trend: Floats, restart: bool) -> None:
        self.polynomial = self.polynomial - step * trend
        self.update_direction(self.vectors.advance(step, step * trend), restart)

    def floors(self) -> Floats:
        return rounding_floors(self.system, np.sqrt(self.coefficient_squares))

    def iterate(self) -> bool:
        """Iterate until every column has converged. Return False if any stalls or breaks down."""
        while True:
            residuals = ratio(np.sqrt(self.residual_squares), self.norms)
            # Well below the rounding floor, further iterations do not improve the true residual.
            floors, goal = self.floors(), _GOAL * self.tol
            goals = np.where(floors > goal, np.minimum(floors / 4, WORST_RESIDUAL), goal)
            active = ~(residuals <= goals)
            has_moved = self.coefficient_squares.any()
            if has_moved:
                self.vectors.checkpoint(self.state(), is_last=not active.any())
            emit(Iteration(self.iterations, float(residuals.max()), self.tol))
            if not active.any():
                return True
            # The first step often raises the residual a thousandfold, so progress counts from
            # there.
            if has_moved and residuals[active].max() < self.best / 2:
                self.best, self.best_at = float(residuals[active].max()), self.iterations
            self.stalled = self.iterations >= min(self.best_at + _PATIENCE, MAX_ITERATIONS)
            if self.stalled:
                return False
            if self.has_loosened and self.iterations >= self.best_at + _LOOSE_PATIENCE:
                self.may_loosen = False
            tolerance = self.loosened_tolerance(active)
            self.has_loosened |= self.expansion.loosened(tolerance).slack > 1
            curvature, trend = self.vectors.multiply(tolerance)
            if not (curvature[active] > 0).all():
                return False
            self.step(np.where(active, ratio(self.energy, curvature), 0.0), trend, restart=False)
            self.iterations += 1

    def check(self) -> Floats:
        """Estimate each column's relative residual by direct sums.

        Only its difference from CG's own residual is sampled. That difference is spread over
        all the points, whereas the residual itself may sit on a few that a sample would miss.
        Remote points are the exception, and are always checked.
        """
        emit(Progress(Stage.CHECKING))
        count, remote = self.system.count, self.system.remote_rows
        checked = min(max(_CHECKED_POINTS, _CHECKED_PAIRS // count), count)
        generator = np.random.default_rng(self.iterations)
        indices = np.union1d(remote, generator.choice(count, checked, replace=False))
        true, believed = self.vectors.sample(indices, self.polynomial)
        if checked == count:
            norms = column_norms(true)
        else:
            # How many points each checked one stands for.
            shares = np.where(np.isin(indices, remote), 1.0, count / checked)
            shares = np.repeat(shares, self.system.rows_per_point)
            gap = true - believed
            excess = shares @ gap**2 + np.maximum(shares @ (2 * gap * believed), 0.0)
            norms = np.sqrt(self.residual_squares + excess)
        # A remote point's sum is mostly rounding, so one small result proves nothing.
        norms = np.maximum(norms, self.system.remote_rounding * np.sqrt(self.coefficient_squares))
        return np.where(np.isfinite(norms), ratio(norms, self.norms), math.inf)

    def tighten(self) -> bool:
        """Continue from this solution with more accurate sums. Return False if that cannot help."""
        if self.stalled or not np.isfinite(self.coefficient_squares).all():
            return False
        needed = self.sum_tolerance(self.coefficient_squares)
        self.may_loosen = self.is_projected = False
        self.plan(min(self.expansion.tolerance, needed) * _TIGHTENING)
        self.vectors.rewind()
        self.polynomial = np.zeros_like(self.polynomial)
        self.step(np.ones_like(self.norms), self.vectors.multiply()[1], restart=True)
        self.best, self.best_at = math.inf, self.iterations
        return True
