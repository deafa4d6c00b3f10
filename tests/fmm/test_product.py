"""The product over tiles, apart from any solver."""

import numpy as np
import pytest
from oracles import between, scattered
from problems import applied, tiled_problem

from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.p2p import NearBlocks
from rbfdask._fmm.p2p_single import add_single_sum
from rbfdask._fmm.single_forms import single_form
from rbfdask._fmm.tiled.product import build_top_tree, plan_product
from rbfdask.kernels import Sobolev
from rbfdask.kernels._profile import POWER, POWER_LOG, Profile


@pytest.mark.parametrize(("dimension", "crown"), [(2, None), (2, 300), (3, 2_000), (4, None)])
def test_the_product_is_that_of_the_dense_matrix(dimension, crown, tile_size, monkeypatch):
    tile_size(500)
    monkeypatch.setattr("rbfdask._fmm.tiled.product.crown_limit", lambda *_: crown)
    points, values = scattered(2_500, dimension)
    weights = np.random.default_rng(1).standard_normal((len(points), 2))
    with tiled_problem(points, values, 0.25, tiles=5) as (problem, framed, diagonal):
        tiling = problem.tiling
        expansion = Expansion.within(problem.system.profile, dimension, 1e-10).for_work(2, True)
        product = plan_product(tiling, build_top_tree(tiling, dimension), expansion)
        found = applied(product, tiling, weights)
    matrix = between(problem.kernel, framed, framed) + np.diag(diagonal)
    np.testing.assert_allclose(found, matrix @ weights, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("dimension", "kernel", "tolerance"),
    [(2, "thin_plate_spline", 1e-9), (2, "linear", 1e-7), (3, "linear", 1e-6), (2, "cubic", 1e-8)],
)
@pytest.mark.parametrize("columns", [1, 2])
def test_a_loosened_product_errs_by_its_tolerance(dimension, kernel, tolerance, columns, tile_size):
    tile_size(2_000)
    points, values = scattered(6_000 if dimension == 2 else 24_000, dimension)
    weights = np.random.default_rng(1).standard_normal((len(points), columns))
    with tiled_problem(points, values, 0.0, tiles=3, kernel=kernel) as (problem, _, _):
        tiling = problem.tiling
        expansion = Expansion.within(problem.system.profile, dimension, tolerance / 1e4)
        top = build_top_tree(tiling, dimension)
        product = plan_product(tiling, top, expansion.for_work(columns, True))
        strict, loose = (
            applied(p, tiling, weights) for p in (product, product.loosened(tolerance))
        )
    error = np.sqrt(np.mean((loose - strict) ** 2)) / np.linalg.norm(weights[:, 0])
    assert tolerance / 1e3 < error < tolerance / 2


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "kernel", ["linear", "thin plate", 0.5, 1.5, (0.5, 0.5), (1.5, 0.5), (1.5, 1.5)]
)
@pytest.mark.parametrize(("level", "size"), [(4, 1.0), (30, 1e-200), (7, 1e200)])
@pytest.mark.parametrize("is_mutual", [False, True])
def test_sums_in_single_precision_round_as_stated(dimension, kernel, level, size, is_mutual):
    powers = {
        "linear": Profile(POWER, (-3.0,), 0.5),
        "thin plate": Profile(POWER_LOG, (0.3, 0.5), 1),
    }
    if isinstance(kernel, tuple):
        short, long = Sobolev(kernel[0], 0.5 * 2.0**-level), Sobolev(kernel[1], 0.4)
        profile = (short + 60 * long)._profile(dimension, 1.0)
    else:
        profile = powers.get(kernel) or Sobolev(kernel, level * 2.0**-level)._profile(
            dimension, 1.0
        )
    generator = np.random.default_rng(level)
    own, others = generator.random((61, dimension)), 3 * generator.random((700, dimension)) - 1
    points = 0.3 + 2.0**-level * np.vstack([own, own[:1], others])
    weights, sizes = generator.standard_normal((len(points), 3)), np.array([size, 1.0, 0.0])
    blocks = NearBlocks.from_pairs(np.array([[0, 61, 61, 300], [0, 61, 300, 762]]))
    matrix, found = profile.between(points, points), np.zeros_like(weights)
    matrix[:61, :61] = matrix[61:, 61:] = 0.0
    matrix[61:] *= is_mutual
    form = single_form(profile, dimension, 2 * dimension**0.5 * 2.0**-level)
    add_single_sum(form, blocks, points, points, sizes * weights, is_mutual, found)
    rounding = form.rounding(level) * np.sqrt(701)
    assert not found[:, 2].any()
    for own, given in zip((found[:, :2] / sizes[:2]).T, weights.T, strict=False):
        error = np.linalg.norm(own - matrix @ given) / np.linalg.norm(given[:61])
        assert rounding / 10 < error < 2 * rounding
