"""The preconditioner over tiles, apart from our own solver."""

import math

import numpy as np
import pytest
from oracles import between, clustered, scattered, wavy
from problems import applied, tiled_problem
from scipy.sparse.linalg import LinearOperator, cg

from rbfdask._fmm.tiled import build_top_tree
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.layout import follows_lines
from rbfdask._geometry.runs import OneRun
from rbfdask._precond.stencils import stencil_neighbours
from rbfdask._precond.tiled import sites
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


def test_stencils_in_the_plane_widen_with_the_count():
    widths = [stencil_neighbours(2, False, 1, 10**power) for power in (3, 6, 7, 9)]
    assert widths == [24, 36, 44, 60]


@pytest.mark.parametrize(("lines", "expected"), [(40, True), (200, True), (None, False)])
def test_survey_lines_are_told_from_scattered_points(lines, expected):
    x, y = np.random.default_rng(0).random((2, 200_000))
    if lines:
        y = np.floor(y * lines) / lines + 0.2 / lines * np.sin(20 * x) ** 2
    points = np.column_stack([x, y])
    assert follows_lines(OneRun(points[sort_along_curve(points)[0]])) is expected


@pytest.mark.parametrize("layout", [lambda n: scattered(n)[0], lambda n: clustered(n, 2)])
@pytest.mark.slow
def test_a_tile_keeps_only_the_coarse_sites_that_it_may_use(layout, tile_size, monkeypatch):
    tile_size(400)
    points, found = layout(20_000), []
    with tiled_problem(points, wavy(points), 0.0, tiles=50) as (problem, _, _):
        tiling, system = problem.tiling, problem.system
        top = build_top_tree(tiling, 2)
        for many in (math.inf, 0):
            monkeypatch.setattr(sites, "_MANY_COARSE_SITES", many)
            known = tiling.runtime.gather(sites.gather_sites(tiling, system, top))
            image = applied(Preconditioner.build(tiling, system, top), tiling, points)
            found.append((sum(len(each.indices) for each in known), image))
    assert found[1][0] < found[0][0]
    np.testing.assert_allclose(
        found[1][1], found[0][1], rtol=0, atol=1e-6 * np.abs(found[0][1]).max()
    )
