"""Conjugate gradients in the B-spline basis, checked by direct sums.

CG on B'AB gamma = B'f is run as CG on alpha = B gamma with the preconditioner M = B B', so
that the residual at the points is at hand in every iteration. B annihilates only the
polynomials that the kernel requires; M is projected to annihilate any others.
"""

import math
import os
from typing import NamedTuple, Protocol

import numpy as np

from rbfdask._base.arrays import Floats, Integers, column_dots, ratio
from rbfdask._base.events import Iteration, Progress, emit
from rbfdask._solvers.system import Data, Solution, System
from rbfdask._summation.expansion import Expansion

MAX_ITERATIONS = 1000
# CG has stalled when this many iterations have not halved its best residual.
_PATIENCE = 50
# CG aims below tol, to leave room for the error of the fast sums.
_AIM = 0.5
# The kernel's tolerance, relative to tol * rms(values) / |alpha|. Sums err by a tenth of it.
_SUM_TOLERANCE = float(os.environ.get("ST", 1))
# If the check fails, the sums are made this much more accurate, a few times at most.
_TIGHTENING = 1e-2
_ROUNDS = 4
_CHECKED_POINTS = 1024
_CHECKED_PAIRS = 1 << 26


class Sums(NamedTuple):
    """The scalars of an iteration, one for each column."""

    residual_squares: Floats
    coefficient_squares: Floats
    # residual' M residual, and Q'M residual for the orthonormal polynomials Q.
    energy: Floats
    polynomial_moments: Floats


class Vectors(Protocol):
    """The coefficients, the residual and the search direction, wherever they are kept."""

    def precondition_polynomials(self) -> Floats:
        """Prepare M Q for the polynomials that B does not annihilate; return Q'M Q."""

    def start(self) -> Sums:
        """Begin with no coefficients, and apply M to the residual."""

    def aim(self, correction: Floats, momentum: Floats) -> None:
        """direction = M (residual - Q correction) + momentum * direction."""

    def direction_squares(self) -> Floats: ...

    def plan(self, expansion: Expansion) -> None:
        """Set the accuracy of the matrix product."""

    def multiply(self) -> tuple[Floats, Floats]:
        """Form A direction; return its dots with the direction and with Q."""

    def advance(self, step: Floats, trend: Floats) -> Sums:
        """Step along the direction, add Q trend to the residual, and apply M to it."""

    def rewind(self) -> None:
        """Make the coefficients the direction, and return to the start."""

    def sample(self, indices: Integers, targets: Floats) -> tuple[Floats, Floats]:
        """A alpha by direct sums, and CG's own residual, at some of the points."""

    def coefficients(self) -> Floats: ...


def solve_by_cg(vectors: Vectors, system: System, data: Data, tol: float) -> Solution:
    """The best solution reached, with its checked residual. The caller judges it."""
    run = _Run(vectors, system, data, tol)
    best: Solution | None = None
    for _ in range(_ROUNDS):
        converged = run.iterate()
        residuals = run.check()
        gained = best is None or residuals.max() < best.residuals.max() / 2
        if best is None or residuals.max() < best.residuals.max():
            best = Solution(vectors.coefficients(), run.polynomial, residuals, run.iterations)
        if residuals.max() <= tol or not (converged and gained and run.tighten()):
            break
    assert best is not None
    return best._replace(iterations=run.iterations)


class _Run:
    def __init__(self, vectors: Vectors, system: System, data: Data, tol: float) -> None:
        self.vectors, self.system, self.data, self.tol = vectors, system, data, tol
        self.norms = np.sqrt(column_dots(data.values, data.values))
        self.iterations = 0
        self.polynomial = np.zeros((len(system.polynomials.terms), len(self.norms)))
        self.generator = np.random.default_rng(0)
        gram = np.nan_to_num(vectors.precondition_polynomials())
        self.inverse_gram = np.linalg.pinv(gram, rtol=0.0, hermitian=True)
        self.sums = vectors.start()
        self.aim(restart=True)
        # B'AB is near I, so the first direction is about as large as the coefficients.
        self.expansion = self.expansion_for(vectors.direction_squares(), _SUM_TOLERANCE * tol)
        vectors.plan(self.expansion)

    def expansion_for(self, coefficient_squares: Floats, accuracy: float) -> Expansion:
        growth = ratio(np.sqrt(coefficient_squares * len(self.data.points)), self.norms).max()
        tolerance = accuracy / growth if 0 < growth < math.inf else 0.0
        return Expansion.within(self.system.profile, self.system.dimension, tolerance)

    def aim(self, restart: bool) -> None:
        moments = self.sums.polynomial_moments[self.system.required_terms :]
        correction = self.inverse_gram @ moments
        energy = self.sums.energy - column_dots(moments, correction)
        momentum = np.zeros_like(energy) if restart else ratio(energy, self.energy)
        self.energy: Floats = energy
        self.vectors.aim(correction, momentum)

    def step(self, step: Floats, trend: Floats) -> None:
        self.polynomial = self.polynomial - step * trend
        self.sums = self.vectors.advance(step, step * trend)

    def floors(self) -> Floats:
        sizes = np.sqrt(self.sums.coefficient_squares)
        return ratio(self.system.rounding_floor(sizes, len(self.data.points)), self.norms)

    def iterate(self) -> bool:
        """Run until every column has converged. False if any stalls or breaks down."""
        best, best_at = math.inf, self.iterations
        while True:
            residuals = ratio(np.sqrt(self.sums.residual_squares), self.norms)
            # Far below the rounding floor, further iterations change nothing that is real.
            active = ~(residuals <= np.maximum(_AIM * self.tol, self.floors() / 20))
            emit(Iteration(self.iterations, float(residuals.max()), self.tol))
            if not active.any():
                return True
            if self.iterations and residuals[active].max() < best / 2:
                best, best_at = residuals[active].max(), self.iterations
            if self.iterations - best_at >= _PATIENCE or self.iterations >= MAX_ITERATIONS:
                return False
            curvature, trend = self.vectors.multiply()
            if os.environ.get("V"): print(self.iterations, residuals, self.floors(), self.energy, curvature)
            if not (curvature[active] > 0).all():
                return False
            self.step(np.where(active, ratio(self.energy, curvature), 0.0), trend)
            self.aim(restart=False)
            self.iterations += 1

    def check(self) -> Floats:
        """The relative residual of each column, by direct sums.

        Only its difference from CG's own residual is sampled. That difference is spread over
        all the points, whereas the residual itself may sit on a few that a sample would miss.
        """
        emit(Progress("Checking the residual"))
        count = len(self.data.points)
        checked = min(max(_CHECKED_POINTS, _CHECKED_PAIRS // count), count)
        indices = np.sort(self.generator.choice(count, checked, replace=False))
        targets = self.data.points[indices]
        sums, believed = self.vectors.sample(indices, targets)
        true = self.data.values[indices] - sums - self.system.polynomials(targets) @ self.polynomial
        if checked == count:
            squares = column_dots(true, true)
        else:
            difference = column_dots(true - believed, true - believed) * count / checked
            alignment = 2 * column_dots(true - believed, believed) * count / checked
            squares = self.sums.residual_squares + difference + np.maximum(alignment, 0.0)
        if os.environ.get("V"): print("check", np.sqrt(squares)/self.norms, "gap", np.sqrt(column_dots(true - believed, true - believed) * count / checked)/self.norms, self.floors(), self.expansion.tolerance)
        return np.nan_to_num(ratio(np.sqrt(squares), self.norms), nan=math.inf)

    def tighten(self) -> bool:
        """Recompute the residual with more accurate sums. False if they are at their best."""
        needed = self.expansion_for(self.sums.coefficient_squares, _SUM_TOLERANCE * self.tol)
        tolerance = min(self.expansion.tolerance, needed.tolerance) * _TIGHTENING
        tighter = Expansion.within(self.system.profile, self.system.dimension, tolerance)
        if tighter == self.expansion and not (self.floors() < self.tol).all():
            return False
        self.expansion = tighter
        self.vectors.plan(tighter)
        self.vectors.rewind()
        self.polynomial = np.zeros_like(self.polynomial)
        self.step(np.ones_like(self.norms), self.vectors.multiply()[1])
        self.aim(restart=True)
        return True
