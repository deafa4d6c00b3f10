"""The product over tiles, apart from any solver."""

import numpy as np
import pytest
from oracles import between, scattered
from problems import applied, tiled_problem

from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.tiled import build_top_tree, plan_product


@pytest.mark.parametrize(("dimension", "crown"), [(2, None), (2, 300), (3, 2_000), (4, None)])
def test_the_product_is_that_of_the_dense_matrix(dimension, crown, tile_size, monkeypatch):
    tile_size(500)
    monkeypatch.setattr("rbfdask._fmm.tiled.crown_limit", lambda *_: crown)
    points, values = scattered(2_500, dimension)
    weights = np.random.default_rng(1).standard_normal((len(points), 2))
    with tiled_problem(points, values, 0.25, tiles=5) as (problem, framed, diagonal):
        tiling = problem.tiling
        expansion = Expansion.within(problem.system.profile, dimension, 1e-10).for_work(2, True)
        product = plan_product(tiling, build_top_tree(tiling, dimension), expansion)
        found = applied(product, tiling, weights)
    matrix = between(problem.kernel, framed, framed) + np.diag(diagonal)
    np.testing.assert_allclose(found, matrix @ weights, rtol=0, atol=1e-7)
