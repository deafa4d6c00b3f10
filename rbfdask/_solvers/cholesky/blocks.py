"""The direct solve: the steps of a blocked Cholesky factorisation, and the refinement around it.

Q stands for the orthonormal polynomials. A kernel that needs them is factorised as
A - Q W' - W Q', with W chosen to make that S A S + c QQ' for S = I - QQ': a definite matrix that
acts like A on the coefficients. Where A has zero tiles it is definite itself, and W = 0 keeps
them. Either way Q'alpha = 0 is then imposed through the Schur complement.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from rbfdask._base.arrays import EPSILON, Booleans, Floats, Integers, ratio
from rbfdask._fmm.expansion import Expansion
from rbfdask._geometry.frame import box_gaps
from rbfdask._solvers.solution import Solution
from rbfdask._system import System

_ROWS_AT_ONCE = 256
_REFINEMENTS = 8
# The number of points in a panel. Large panels mean few tasks, and small ones share the work better
# and find more zero tiles.
_SMALL_PANEL, _LARGE_PANEL = 1024, 2048
_MANY_POINTS = 16_384


class Tall(Protocol):
    """A table with a row for each point, wherever it is kept."""

    def __add__(self, other: Self) -> Self: ...

    def __sub__(self, other: Self) -> Self: ...

    def __matmul__(self, matrix: Floats) -> Self: ...

    def dots(self, other: Self) -> Floats:
        """Return this table's transpose times the other."""

    def norms(self) -> Floats: ...

    def beside(self, other: Self) -> Self: ...

    def columns(self, which: slice) -> Self: ...


Table = TypeVar("Table", bound=Tall)


class Panel(NamedTuple):
    """The points of one row of tiles, with their rows of Q and W."""

    points: Floats
    diagonal: Floats
    polynomials: Floats
    correction: Floats


class Pattern(NamedTuple):
    """Which tiles are not zero: of the symmetric matrix, and of its lower factor."""

    edges: Integers
    matrix: Booleans
    factor: Booleans

    @property
    def bytes(self) -> float:
        sizes = np.diff(self.edges).astype(np.float64)
        return 8 * float(sizes @ self.factor @ sizes)

    @property
    def operations(self) -> float:
        sizes = np.diff(self.edges).astype(np.float64)
        below = sizes @ self.factor - sizes
        return float(sizes @ (below**2 + below * sizes + sizes**2 / 3))


def panel_size(count: int) -> int:
    return min(_LARGE_PANEL if count > _MANY_POINTS else _SMALL_PANEL, count)


def panel_edges(count: int) -> Integers:
    panels = -(-count // panel_size(count))
    return np.arange(panels + 1) * count // panels


def find_pattern(system: System, boxes: list[tuple[Floats, Floats]]) -> Pattern:
    """Find the zero tiles from the panels' boxes: those far below the rounding of the diagonal."""
    negligible = EPSILON * abs(float(system.profile(0.0)))
    decays = system.required_degree < 0
    reach = Expansion(system.profile, system.dimension, negligible).reach if decays else math.inf
    matrix = box_gaps(boxes) < reach
    factor = np.tril(matrix)
    for column in range(len(boxes) - 1):
        below = column + 1 + np.flatnonzero(factor[column + 1 :, column])
        # Fill passes to the parent in the elimination tree, which passes it on in turn.
        if len(below):
            factor[below, below[0]] = True
    return Pattern(panel_edges(system.count), matrix, factor)


def definite_correction(
    system: System, polynomials: Table, images: Table, typical_smoothing: float
) -> Table:
    """Return W, given the ``images`` of Q under the matrix."""
    size = system.profile.magnitude(math.sqrt(system.dimension)) + typical_smoothing
    gram = polynomials.dots(images)
    return images - polynomials @ ((gram + size * np.eye(len(gram))) / 2)


def rounding_shift(system: System) -> float:
    """Return the diagonal shift that restores definiteness lost to a few close points.

    Iterative refinement undoes a shift this small.
    """
    return system.count * system.profile.magnitude(math.sqrt(system.dimension)) * EPSILON


def matrix_tile(system: System, rows: Panel, columns: Panel | None) -> Floats:
    """Compute a tile of the matrix, in Fortran's order so that BLAS can overwrite it.

    If ``columns`` is None, the tile is on the diagonal.
    """
    across = rows if columns is None else columns
    tile = np.empty((len(rows.points), len(across.points)), order="F")
    for start in range(0, len(across.points), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        tile.T[part] = system.profile.between(across.points[part], rows.points)
    if columns is None:
        tile[np.diag_indices(len(tile))] += rows.diagonal
    if rows.correction.any() or across.correction.any():
        left = np.hstack([rows.polynomials, rows.correction])
        right = np.hstack([across.correction, across.polynomials])
        tile = blas.dgemm(-1.0, left, right, 1.0, tile, trans_b=True, overwrite_c=True)
    return tile


def subtract_products(tile: Floats, pairs: Iterable[tuple[Floats, Floats | None]]) -> Floats:
    """Subtract each left @ right' from the tile, in place. On the diagonal ``right`` is None."""
    for left, right in pairs:
        if right is None:
            tile = blas.dsyrk(-1.0, left, 1.0, tile, lower=True, overwrite_c=True)
        else:
            tile = blas.dgemm(-1.0, left, right, 1.0, tile, trans_b=True, overwrite_c=True)
    return tile


def finish_tile(tile: Floats, pivot: Floats | None) -> Floats | None:
    """Return the factor's tile below this ``pivot`` or, without one, factorise the tile.

    Return None if a tile to be factorised is not definite.
    """
    if pivot is not None:
        return blas.dtrsm(1.0, pivot, tile, side=1, lower=True, trans_a=1, overwrite_b=True)
    factor, failed_at = lapack.dpotrf(tile, lower=True, overwrite_a=True)
    return None if failed_at else factor


def refine(
    system: System,
    polynomials: Table,
    values: Table,
    solve: Callable[[Table], Table],
    multiply: Callable[[Table], Table],
    tol: float,
) -> Solution:
    """Solve, and improve the solution until its residual by direct sums is within ``tol``."""

    def with_residual(coefficients: Table) -> tuple[Solution, Table]:
        residual = values - multiply(coefficients)
        trend = polynomials.dots(residual)
        residual -= polynomials @ trend
        residuals = np.nan_to_num(ratio(residual.norms(), system.norms), nan=math.inf)
        return Solution(coefficients, coefficients.norms(), trend, residuals, 0, True), residual

    both, width = solve(values.beside(polynomials)), len(system.norms)
    change, images = both.columns(slice(width)), both.columns(slice(width, None))
    schur = scipy.linalg.pinv(np.nan_to_num(polynomials.dots(images)), atol=0.0, rtol=0.0)

    def constrained(change: Table) -> Table:
        change -= images @ (schur @ polynomials.dots(change))
        return change - polynomials @ polynomials.dots(change)

    best, residual = with_residual(constrained(change))
    for _ in range(_REFINEMENTS):
        if not tol < best.residuals.max() < math.inf:
            break
        refined, residual = with_residual(best.coefficients + constrained(solve(residual)))
        if not refined.residuals.max() < best.residuals.max():
            break
        best = refined
    return best
