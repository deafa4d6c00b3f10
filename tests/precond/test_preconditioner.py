"""The preconditioner over tiles, apart from our own solver."""

import numpy as np
import pytest
from oracles import between, scattered
from problems import applied, tiled_problem
from scipy.sparse.linalg import LinearOperator, cg

from rbfdask._fmm.tiled import build_top_tree
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.layout import follows_lines
from rbfdask._geometry.runs import OneRun
from rbfdask._precond.stencils import stencil_neighbours
from rbfdask._precond.tiled.preconditioner import Preconditioner
from rbfdask.kernels import Sobolev


@pytest.mark.parametrize(("smoothing", "has_coarse"), [(0.0, False), (1.0, True)])
def test_it_is_symmetric_and_serves_scipys_cg(smoothing, has_coarse, tile_size):
    tile_size(600)
    (points, values), kernel = scattered(3_000), Sobolev(1.5, 0.3)
    right, other = np.random.default_rng(1).standard_normal((2, len(points)))
    with tiled_problem(points, values, smoothing, 5, kernel=kernel, degree=-1) as found:
        (problem, framed, diagonal), steps = found, []
        tiling = problem.tiling
        built = Preconditioner.build(tiling, problem.system, build_top_tree(tiling, 2))
        assert (built.coarse is not None) == has_coarse

        matrix = between(kernel, framed, framed) + np.diag(diagonal)
        inverse = LinearOperator(
            matrix.shape, lambda vector: applied(built, tiling, vector[:, None]), dtype=float
        )
        assert other @ (inverse @ right) == pytest.approx(right @ (inverse @ other), rel=1e-9)
        solution, _ = cg(matrix, matrix @ right, rtol=1e-9, M=inverse, callback=steps.append)
    assert np.linalg.norm(matrix @ (solution - right)) < 1e-8 * np.linalg.norm(matrix @ right)
    assert len(steps) < 40


def test_stencils_in_the_plane_widen_beyond_a_million_points():
    widths = [stencil_neighbours(2, False, 1, 10**power) for power in (3, 6, 7, 9)]
    assert widths == [24, 24, 44, 60]


@pytest.mark.parametrize(("lines", "expected"), [(40, True), (200, True), (None, False)])
def test_survey_lines_are_told_from_scattered_points(lines, expected):
    x, y = np.random.default_rng(0).random((2, 200_000))
    if lines:
        y = np.floor(y * lines) / lines + 0.2 / lines * np.sin(20 * x) ** 2
    points = np.column_stack([x, y])
    assert follows_lines(OneRun(points[sort_along_curve(points)[0]])) is expected
