"""The solvers by name, and the signature that they share."""

from typing import Protocol

from rbfdask._runtime.tiles import Tiling
from rbfdask._solvers.cg.tiled.vectors import solve_by_cg
from rbfdask._solvers.cholesky.tiled.factorisation import solve_by_cholesky
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.spline.tiled import solve_spline
from rbfdask._solvers.workspace import Workspace
from rbfdask._system import System


class Solver(Protocol):
    def __call__(
        self, tiling: Tiling, system: System, tol: float, workspace: Workspace
    ) -> Solution | None:
        """Return the best solution reached, or None if the system is singular in floating point.

        The solution need not meet ``tol``: ``accuracy.judge`` decides whether it will do.
        """


# The names are in reports and in checkpoints.
SOLVERS: dict[str, Solver] = {
    "cg": solve_by_cg,
    "cholesky": solve_by_cholesky,
    "banded": solve_spline,
}
