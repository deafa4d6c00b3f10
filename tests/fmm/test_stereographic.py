"""Sums on the sphere that are taken in the plane, and the fits that use them."""

import numpy as np
import pytest
from globe import cap, field
from problems import applied, tiled_problem

import rbfdask
from rbfdask._fmm import plan
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.stereographic import PlanarForm
from rbfdask._fmm.tiled.sphere import plan_sphere_product
from rbfdask.kernels import Polyharmonic, Sobolev

LATTICE = np.stack(np.meshgrid(np.arange(-180, 180, 5.0), np.arange(-90, 91, 5.0)), -1)
LAYOUTS = {
    "globe": cap(2_500, 180)[0],
    "lattice with both poles": LATTICE.reshape(-1, 2),
    "a hundred metres": cap(2_500, 1e-3, (17, 48))[0],
    "across the date line": cap(2_500, 100, (170, -20))[0],
    "a patch and its antipode": np.vstack([cap(1_250, 3)[0], -cap(1_250, 3)[0], [[0, -90]]]),
    "equator": np.column_stack([np.linspace(0, 359, 2_500), np.zeros(2_500)]),
}


@pytest.fixture
def dimensions(monkeypatch):
    """Those of the fast sums taken."""
    found, upward_pass = [], plan.upward_pass

    def recorded(expansion, *args):
        found.append(expansion.dimension)
        return upward_pass(expansion, *args)

    monkeypatch.setattr(plan, "upward_pass", recorded)
    return found


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kernel", ["thin_plate_spline", "linear", "cubic"])
def test_the_product_is_that_of_the_dense_matrix_in_space(layout, kernel, tile_size):
    tile_size(500)
    points, options = LAYOUTS[layout], {"kernel": kernel, "geographic": True}
    with tiled_problem(points, field(points), 0.0, 4, **options) as (problem, framed, _):
        weights = np.random.default_rng(1).standard_normal((len(framed), 2))
        profile, tiling = problem.system.profile, problem.tiling
        product = plan_sphere_product(tiling, problem.frame, Expansion.within(profile, 3, 1e-12), 2)
        strict, loose = (applied(p, tiling, weights) for p in (product, product.loosened(1e-7)))
    expected = profile.between(framed, framed) @ weights
    np.testing.assert_allclose(strict, expected, rtol=0, atol=2e-10)
    assert np.sqrt(np.mean((loose - expected) ** 2)) < 1e-7 * np.linalg.norm(weights[:, 0])


@pytest.mark.parametrize(
    ("kernel", "dimension"),
    [(None, 2), ("linear", 2), (Polyharmonic(4), 3), (Sobolev(1.5, 20.0), 3)],
)
def test_only_kernels_with_a_planar_form_take_it(kernel, dimension, dimensions):
    points, options = LAYOUTS["globe"], {"smoothing": 0.01, "tol": 1e-9, "geographic": True}
    model = rbfdask.fit(points, field(points), kernel, solver="cg", **options)
    assert set(dimensions) == {dimension}
    direct, targets = (
        rbfdask.fit(points, field(points), kernel, solver="cholesky", **options),
        cap(100, 180, seed=1)[0],
    )
    np.testing.assert_allclose(model(targets), direct(targets), atol=1e-7)


def test_a_fit_whose_sums_in_the_plane_err_is_finished_in_space(dimensions, monkeypatch):
    factors, points = PlanarForm.factors, LAYOUTS["globe"]
    monkeypatch.setattr(PlanarForm, "factors", lambda *args: 1.001 * factors(*args))
    model = rbfdask.fit(points, field(points), solver="cg", geographic=True)
    assert (dimensions[0], dimensions[-1]) == (2, 3)
    np.testing.assert_allclose(model(points), field(points), atol=1e-5)


def test_a_run_that_breaks_down_in_the_plane_is_repeated_in_space(dimensions, monkeypatch):
    monkeypatch.setattr(PlanarForm, "factors", lambda _, logs: np.full((len(logs), 1), np.nan))
    points = LAYOUTS["globe"]
    model = rbfdask.fit(points, field(points), solver="cg", geographic=True)
    assert (dimensions[0], dimensions[-1]) == (2, 3)
    np.testing.assert_allclose(model(points), field(points), atol=1e-5)
