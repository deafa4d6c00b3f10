"""The solvers by name, the signature that they share, and the making of what they take."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from rbfdask._base.arrays import EPSILON, Booleans, Floats, column_dots
from rbfdask._fmm import rounding
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.polynomials import OrthonormalPolynomials
from rbfdask._precond.stencils import FEW_POINTS, NEIGHBOURS_WITH_FAULTS, NEIGHBOURS_WITH_GROUPS
from rbfdask._runtime.runtime import PerTile, Runtime
from rbfdask._runtime.tiles import Tile, Tiling
from rbfdask._solvers.cg.tiled.levelling import solve_with_offsets
from rbfdask._solvers.cg.tiled.vectors import solve_by_cg
from rbfdask._solvers.cholesky.tiled.factorisation import solve_by_cholesky
from rbfdask._solvers.solution import Solution
from rbfdask._solvers.spline.tiled import solve_spline
from rbfdask._solvers.workspace import Workspace
from rbfdask._system import System
from rbfdask.kernels import Kernel


class Solver(Protocol):
    def __call__(
        self, tiling: Tiling, system: System, tol: float, workspace: Workspace
    ) -> Solution | None:
        """Return the best solution reached, or None if the system is singular in floating point.

        The solution need not meet ``tol``: ``accuracy.judge`` decides whether it will do.
        """


def _solve_iteratively(
    tiling: Tiling, system: System, tol: float, workspace: Workspace
) -> Solution | None:
    return (solve_with_offsets if system.groups else solve_by_cg)(tiling, system, tol, workspace)


# The names are in reports and in checkpoints.
SOLVERS: dict[str, Solver] = {
    "cg": _solve_iteratively,
    "cholesky": solve_by_cholesky,
    "banded": solve_spline,
}


def energies_of(runtime: Runtime, tiles: PerTile, solution: Solution) -> Floats:
    """Return the dot product of each column's values with its coefficients."""
    if solution.energies is not None:
        return solution.energies
    return np.sum(runtime.gather(runtime.map_tiles(_energy, tiles, solution.coefficients)), axis=0)


def _energy(tile: Tile, coefficients: Floats) -> Floats:
    return column_dots(tile.values, coefficients)


def system_of(
    kernel: Kernel, frame: Frame, tiling: Tiling, polynomials: OrthonormalPolynomials, norms: Floats
) -> System:
    profile, count = kernel._profile(len(frame.origin), frame.unit), int(tiling.edges[-1])
    sample = tiling.take(rounding.sampled_rows(count))
    remote = rounding.remote_rows(tiling, np.median(sample, axis=0))
    return System(
        profile,
        polynomials,
        kernel.min_degree,
        is_analytic=kernel._cusp == math.inf,
        rounding=rounding.product_rounding(profile, sample, count),
        remote_rounding=rounding.remote_rounding(profile, tiling.take(remote), sample),
        remote_rows=remote,
        count=count,
        norms=norms,
    )


def with_layout(system: System, frame: Frame) -> System:
    """Add what the sphere, lines and groups call for in the sums and the stencils."""
    if system.groups and system.count <= FEW_POINTS:
        system = replace(system, least_neighbours=NEIGHBOURS_WITH_GROUPS)
    is_sheet = frame.is_on_sphere or bool(frame.lift)
    system = replace(system, is_sheet=is_sheet, sphere=frame if frame.is_on_sphere else None)
    if frame.lift and frame.lift.largest_jump and system.count > FEW_POINTS:
        return replace(system, least_neighbours=NEIGHBOURS_WITH_FAULTS)
    return system


def detrended(
    tiling: Tiling, polynomials: OrthonormalPolynomials, columns: int, rows_per_point: int = 1
) -> tuple[Tiling, Floats, Floats]:
    """Return the values less their least-squares polynomial, that polynomial, and their norms."""
    runtime, handles, norms = tiling.runtime, tiling.handles, []
    trend = part = np.zeros((len(polynomials.terms), columns))
    for _ in range(3):  # the last pass takes off what a large offset left behind
        trend = trend + part
        handles, shares = runtime.map_tiles_in_parts(2, _take_off, handles, polynomials, part)
        part, squares = runtime.totals(shares)
        norms.append(np.sqrt(squares))
    is_left = (norms[-1] > 4 * EPSILON * norms[0]) & (
        rows_per_point * tiling.edges[-1] > len(trend)
    )
    handles = runtime.map_tiles(_keep_columns, handles, is_left)
    return tiling._replace(handles=handles), trend, np.where(is_left, norms[-1], 0.0)


def _take_off(
    tile: Tile, polynomials: OrthonormalPolynomials, part: Floats
) -> tuple[Tile, tuple[Floats, Floats]]:
    terms = polynomials.on_rows(tile.points, tile.smoothing)
    values = tile.values - terms @ part
    return tile._replace(values=values), (terms.T @ values, column_dots(values, values))


def _keep_columns(tile: Tile, is_left: Booleans) -> Tile:
    return tile._replace(values=np.ascontiguousarray(np.where(is_left, tile.values, 0.0)))
