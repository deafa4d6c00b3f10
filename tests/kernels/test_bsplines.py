"""Kernel B-splines, after Bozzini, Lenarduzzi and Schaback."""

import mpmath
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
from oracles import dense_interpolant, monomials, phi, scattered, targets_in
from scipy.spatial.distance import cdist, pdist

import rbfdask
from rbfdask import InputError
from rbfdask.kernels import (
    BSpline,
    Gaussian,
    KnotSpline,
    Multiquadric,
    Polyharmonic,
    Sobolev,
    Wendland,
)

SKEW = [(0, 0), (1, 0.25), (-0.5, 1), (0.5, 1.25)], [1, -1, -1, 1]
EXACT = {
    Multiquadric(1.0): lambda r: -mpmath.sqrt(1 + r * r),
    Multiquadric(1.0, -0.7): lambda r: (1 + r * r) ** (mpmath.mpf(-0.7) / 2),
    Gaussian(1.0): lambda r: mpmath.exp(-r * r),
    Polyharmonic(2): lambda r: r and r * r * mpmath.log(r),
    Polyharmonic(3): lambda r: r**3,
    Sobolev(1.5, 1.0): lambda r: (1 + r) * mpmath.exp(-r),
    Wendland(2, 1.0): lambda r: max(1 - r, 0) ** 4 * (1 + 4 * r),
}


def in_sixty_digits(base, stencil, spacing, passes, steps):
    with mpmath.workdps(60):
        if stencil == SKEW:
            terms = [(mpmath.mpc(*offset), weight) for offset, weight in zip(*SKEW, strict=True)]
        else:
            corners = mpmath.unitroots(6 if stencil == "hexagonal" else 4)
            terms = [(0, 1), *((corner, -mpmath.mpf(1) / len(corners)) for corner in corners)]
        if passes == 2:
            terms = [(a - b, v * w) for a, v in terms for b, w in terms]
        sums = (
            sum(weight * base(abs(mpmath.mpc(*step) - spacing * at)) for at, weight in terms)
            for step in steps
        )
        return np.array([float(each) for each in sums])


def matrix_of(kernel, points):
    return kernel(points[:, None] - points)


@pytest.mark.parametrize("base", EXACT, ids=repr)
@pytest.mark.parametrize(
    ("stencil", "passes"),
    [("hexagonal", 1), ("laplacian", 2), (SKEW, 2)],
    ids=["hexagonal", "laplacian", "skew"],
)
@pytest.mark.parametrize("spacing", [0.6, 0.02, 1e-6])
def test_no_digits_are_lost(base, stencil, passes, spacing):
    distances = np.concatenate([[0, 0.5, 0.999999, 1, 3], spacing * np.geomspace(0.3, 1e4, 14)])
    steps = distances[:, None] * np.column_stack([np.cos(distances + 1), np.sin(distances + 1)])
    expected = in_sixty_digits(EXACT[base], stencil, spacing, passes, steps)
    found = BSpline(base, stencil, spacing, passes)(steps)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=2e-12 * np.abs(expected).max())
    if isinstance(base, Multiquadric | Polyharmonic):  # also the tail, where the terms are largest
        np.testing.assert_allclose(found[-3:], expected[-3:], rtol=1e-5, atol=1e-22 * abs(found[0]))


@pytest.mark.parametrize(
    ("base", "growth", "order"),
    [
        *((Multiquadric(0.5), 1, order) for order in (1, 2, 4, 6)),
        *((Polyharmonic(2), 2, order) for order in (3, 4, 6)),
        (Polyharmonic(3), 3, 5),
    ],
    ids=str,
)
def test_decay_orders_of_theorem_3_2(base, growth, order):
    knots = np.random.default_rng(0).random((order * (order + 1) // 2 + 3, 2))
    spline, angles = KnotSpline(base, knots, order), np.linspace(0, 2 * np.pi, 90)
    assert np.abs(spline.weights @ monomials(knots, order - 1)).max() < 1e-13
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    near, far = (np.abs(spline(radius * circle)).max() for radius in (1e4, 1e6))
    assert np.log10(far / near) / 2 == pytest.approx(growth - order, abs=0.01)
    plain = phi(base, cdist(3 * circle, knots)) @ spline.weights
    np.testing.assert_allclose(spline(3 * circle), plain, atol=1e-12)


def test_cubic_differences_on_five_knots_are_the_usual_b_spline():
    knots, x = np.array([0, 0.3, 1.1, 1.5, 3]), np.linspace(-20, 20, 401)
    usual = np.nan_to_num(scipy.interpolate.BSpline.basis_element(knots, extrapolate=False)(x))
    found = KnotSpline(Polyharmonic(3), knots, 4)(x)
    np.testing.assert_allclose(found / found[212], usual / usual[212], atol=2e-12)


@pytest.mark.parametrize(
    ("kernel", "dimension", "order"),
    [
        (BSpline(Multiquadric(0.1), "hexagonal", 0.02), 2, 0),
        (BSpline(Multiquadric(0.1), "laplacian", 0.2), 3, 0),
        (BSpline(Multiquadric(0.1), SKEW, 0.1, 2), 2, 0),
        (BSpline(Polyharmonic(2), "hexagonal", 0.1), 2, 1),
        (BSpline(Polyharmonic(2), "hexagonal", 0.1, 2), 2, 0),
        (BSpline(Polyharmonic(5), "laplacian", 0.1), 2, 2),
        (BSpline(Polyharmonic(3), ([0, 1], [1, -1]), 0.1, 2), 1, 1),
        (BSpline(Polyharmonic(1), ([-1, 0, 1], [1, -2, 1]), 0.1), 1, 0),
        (BSpline(Sobolev(1.2, 0.3), "hexagonal", 1e-3), 2, 0),
    ],
    ids=repr,
)
def test_shifted_kernels_are_definite_of_their_order(kernel, dimension, order):
    points = np.random.default_rng(0).random((25 * dimension, dimension))
    free = scipy.linalg.null_space(monomials(points, order - 1).T) if order else np.eye(len(points))
    assert kernel.order == order
    assert dimension in kernel.dimensions
    assert np.linalg.eigvalsh(free.T @ matrix_of(kernel, points) @ free).min() > 0


@pytest.mark.parametrize(("scale", "gain"), [(0.01, 1_000), (0.5, 50)])
def test_conditioning_against_the_multiquadric(scale, gain):
    points, values = scattered(100)
    base = Multiquadric(scale)
    kernel = BSpline(base, "hexagonal", 0.142 * pdist(points).min())
    plain = np.linalg.cond(base(cdist(points, points)))
    assert np.linalg.cond(matrix_of(kernel, points)) < plain / gain
    chosen = rbfdask.fit(points, values, BSpline(base, spacing="separation"), tol=1e-4).kernel
    assert chosen.spacing == pytest.approx(kernel.spacing, rel=5e-3)


def test_the_least_distance_is_found_across_tiles(tile_size):
    tile_size(100)
    lattice = np.indices((20, 20)).reshape(2, -1).T * 1.6
    points = np.vstack([lattice, [[16 - 1e-3, 7.0], [16 + 1e-3, 7.0]]])
    kernel = BSpline(Multiquadric(0.5), spacing="separation")
    assert rbfdask.fit(points, points[:, 0], kernel).kernel.spacing == pytest.approx(0.142 * 2e-3)


@pytest.mark.parametrize(
    ("kernel", "dimension"),
    [
        (BSpline(Multiquadric(0.012), "hexagonal", 0.015), 2),
        (BSpline(Multiquadric(0.01), SKEW, 0.004, 2), 2),
        (BSpline(Polyharmonic(2), "laplacian", 0.01), 2),
        (BSpline(Multiquadric(0.04), "laplacian", 0.05), 3),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_cg_and_a_stored_model_agree_with_a_dense_solve(kernel, dimension, tmp_path):
    (points, values), targets = scattered(3_000, dimension), targets_in(4_000, dimension)
    rbfdask.fit(points, values, kernel, tol=1e-8, solver="cg", store=tmp_path / "model.zarr")
    model = rbfdask.load(tmp_path / "model.zarr")
    expected = dense_interpolant(kernel, points, values, targets[:200], 0)
    assert model.kernel == kernel
    np.testing.assert_allclose(model(targets)[:200], expected, rtol=0, atol=1e-6)


def test_the_kernel_matrix_keeps_tiles_within_the_stencils_reach():
    points, kernel = np.arange(40.0)[:, None], BSpline(Wendland(2, 1.5), "laplacian", 9.0)
    matrix = rbfdask.kernel_matrix(points, kernel, chunks=4)
    np.testing.assert_array_equal(matrix.compute(), matrix_of(kernel, points))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BSpline(BSpline()), "base must be"),
        (lambda: BSpline(stencil="hexagon"), "Did you mean 'hexagonal'"),
        (lambda: BSpline(stencil=SKEW), "passes=2"),
        (lambda: BSpline(stencil=([-1, 0, 1], [1, 0.5, 1])), "one sign"),
        (lambda: BSpline(stencil=([0, 1], [1])), r"shape \(k,\)"),
        (lambda: BSpline(stencil=([1, 1], [1, -1])), "not zero"),
        (lambda: BSpline(passes=3), "1 or 2"),
        (lambda: BSpline(spacing=0), "greater than zero"),
        (lambda: BSpline(Multiquadric(1))([0, 0]), "only a fit can choose"),
        (lambda: BSpline(Multiquadric(1), spacing=1)([1.0, 2, 3]), "not radial"),
        (lambda: rbfdask.fit(*scattered(20, 3), BSpline()), "2-D only"),
        (lambda: KnotSpline(Polyharmonic(2), targets_in(6), 3), "7 knots"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
