"""The preconditioner over tiles, apart from our own solver."""

import itertools
import operator

import numpy as np
import pytest
from oracles import between, clustered, scattered, wavy
from problems import applied, tiled_problem
from scipy.sparse.linalg import LinearOperator, cg

import rbfdask
from rbfdask._base.arrays import join_columns
from rbfdask._fmm.tiled.product import build_top_tree
from rbfdask._geometry import top_tree
from rbfdask._geometry.curve import sort_along_curve
from rbfdask._geometry.layout import follows_lines
from rbfdask._geometry.runs import OneRun
from rbfdask._precond import slopes
from rbfdask._precond.stencils import find_stencils, neighbours_for, stencil_neighbours
from rbfdask._precond.tiled import coarse_sites, sites
from rbfdask._precond.tiled.coarse_sites import share_coarse_sites
from rbfdask._precond.tiled.ordering import order_tiles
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


def stencils_of(known, neighbours, first, last):
    found = find_stencils(
        known.points, known.ranks, neighbours, *np.searchsorted(known.indices, [first, last])
    )
    return [set(each) for each in np.split(known.indices[found.points], found.edges[1:-1])]


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("is_clustered", [False, True])
def test_a_tile_is_sent_all_the_coarse_sites_that_it_uses_and_few_others(
    dimension, is_clustered, tile_size, monkeypatch
):
    tile_size(400)
    monkeypatch.setattr(top_tree, "BLOCK_CAPACITY", 128)
    points = np.random.default_rng(dimension).random((20_000, dimension))
    points = clustered(20_000, dimension) if is_clustered else points
    with tiled_problem(points, wavy(points), 0.0, tiles=50, kernel="linear") as (problem, _, _):
        (runtime, tiles, edges), system = problem.tiling, problem.system
        ordered = order_tiles(problem.tiling, system)
        inboxes = share_coarse_sites(runtime, system, ordered)
        sent = runtime.gather(runtime.map_tiles(operator.add, *inboxes))
        own = runtime.gather(runtime.map_tiles(sites._all_sites, tiles, ordered.ranks))
        coarse, width = runtime.gather(ordered.coarse), neighbours_for(system)
    for tile, ends in enumerate(itertools.pairwise(edges)):
        found, expected = (
            stencils_of(sites._unite(*own[max(tile - 1, 0) : tile + 2], *given), width, *ends)
            for given in (sent[tile], coarse)
        )
        assert found == expected
    received = [len(join_columns(each).indices) for each in sent]
    share = np.median(received) / len(join_columns(coarse).indices)
    assert share < {1: 0.2, 2: 0.4, 3: 0.9}[dimension]


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["mixed", "few values", "gradients in a corner"])
def test_with_gradients_few_coarse_sites_serve_as_well_as_all(layout, tile_size, monkeypatch):
    tile_size(400)
    monkeypatch.setattr(top_tree, "BLOCK_CAPACITY", 128)
    points, places = np.random.default_rng(0).random((2, 12_000, 2))
    points = points[:30] if layout == "few values" else points
    places = places[:4_000] / 4 if layout == "gradients in a corner" else places
    slopes = np.column_stack([3 * np.cos(3 * places[:, 0]), 2 * places[:, 1]])
    values, with_coarse = np.sin(3 * points[:, 0]) + points[:, 1] ** 2, sites._with_coarse

    def fit():
        received = []

        def counting(near, *coarse):
            received.append(sum(len(each.indices) for inbox in coarse for each in inbox))
            return with_coarse(near, *coarse)

        monkeypatch.setattr(sites, "_with_coarse", counting)
        report = rbfdask.fit(points, values, gradients=(places, slopes), tol=1e-4).report
        return report.iterations, np.median(received)

    iterations, received = fit()
    monkeypatch.setattr(coarse_sites, "_reaches", lambda *given: np.full(given[-1].shape, 3.0))
    iterations_with_all, all_sites = fit()
    assert iterations <= iterations_with_all + 1
    assert received < 0.7 * all_sites


@pytest.mark.slow
@pytest.mark.parametrize("extents", [(1, 1, 1), (1, 1, 0.1)])
def test_annihilating_slopes_saves_iterations_in_space(extents, monkeypatch):
    points = np.random.default_rng(0).random((120_000, 3)) * extents
    values = np.sin(3 * points[:, 0]) + 0.01 * np.random.default_rng(1).standard_normal(120_000)
    model = rbfdask.fit(points, values)
    monkeypatch.setattr(slopes, "_STEEPNESS", 0.0)
    plain = rbfdask.fit(points, values)
    assert model.report.iterations < plain.report.iterations
    np.testing.assert_allclose(model(points[:500] * 0.9), plain(points[:500] * 0.9), atol=1e-5)
