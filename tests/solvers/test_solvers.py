"""Both solvers give the true global interpolant, and say so when they cannot."""

import numpy as np
import pytest
from expected_findings import warns_of
from oracles import clustered, dense_interpolant, relative_residual, scattered, targets_in, wavy
from scipy.interpolate import CubicSpline, RBFInterpolator

import rbfdask
from rbfdask import ConvergenceError
from rbfdask._solvers.cg import iteration
from rbfdask.findings import ToleranceMissed
from rbfdask.kernels import Gaussian, Multiquadric, Polyharmonic, Sobolev, Wendland

SPACING = 8_000**-0.5
each_solver = pytest.mark.parametrize("solver", ["cg", "cholesky"])


@pytest.mark.parametrize(
    ("name", "dimension", "iterations"),
    [("thin_plate_spline", 2, 13), ("cubic", 2, 17), ("quintic", 2, 28), ("linear", 3, 15)],
)
@pytest.mark.slow
def test_cg_agrees_with_scipy_at_8000_points(name, dimension, iterations):
    (points, values), targets = scattered(8_000, dimension), targets_in(2_000, dimension)
    model = rbfdask.fit(points, values, name, tol=1e-8, solver="cg")
    expected = RBFInterpolator(points, values, kernel=name)(targets)
    np.testing.assert_allclose(model(targets), expected, rtol=0, atol=1e-5)
    assert model.report.iterations <= iterations
    assert model.report.residual <= 1e-8


@pytest.mark.parametrize(
    ("kernel", "iterations"),
    [
        (Sobolev(1.5, 2 * SPACING), 11),
        (Sobolev(1.5, 50 * SPACING), 16),
        (Wendland(2, 12 * SPACING), 13),
        (Gaussian(SPACING), 14),
        (Multiquadric(SPACING), 17),
        (Multiquadric(SPACING, -1), 14),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_cg_agrees_with_a_dense_solve_at_8000_points(kernel, iterations):
    (points, values), targets = scattered(8_000, noise=0.001), targets_in(2_000)
    model = rbfdask.fit(points, values, kernel, tol=1e-8, solver="cg")
    expected = dense_interpolant(kernel, points, values, targets, degree=0)
    np.testing.assert_allclose(model(targets), expected, rtol=0, atol=1e-5)
    assert model.report.iterations <= iterations
    assert model.report.residual <= 1e-8


@each_solver
@pytest.mark.parametrize(
    ("kernel", "dimension", "degree"),
    [
        (Polyharmonic(1), 1, 0),
        (Polyharmonic(2), 2, 5),
        (Polyharmonic(2), 3, 2),
        (Polyharmonic(4), 3, 2),
        (Polyharmonic(1), 5, 1),
        (Polyharmonic(3), 8, 1),
        (Sobolev(0.5, 0.3), 1, -1),
        (Sobolev(2.5, 0.1), 3, 3),
        (Wendland(0, 0.2), 2, -1),
        (Wendland(6, 0.3), 3, 0),
        (Multiquadric(0.03, 3), 3, 1),
        (Multiquadric(0.03, -2), 2, 1),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_degrees_dimensions_smoothing_and_columns(solver, kernel, dimension, degree, tile_size):
    tile_size(400)
    generator = np.random.default_rng(0)
    points, targets = generator.random((1_500, dimension)), targets_in(200, dimension)
    values = np.column_stack([wavy(points), 1e-6 * generator.standard_normal(1_500)])
    smoothing = generator.choice([0.0, 1e-4, 1e-2], 1_500)
    model = rbfdask.fit(points, values, kernel, degree, smoothing, 1e-9, solver)
    expected = dense_interpolant(kernel, points, values, targets, degree, smoothing)
    np.testing.assert_allclose(model(targets) / [1, 1e-6], expected / [1, 1e-6], atol=1e-6)


@each_solver
@pytest.mark.parametrize("kernel", ["thin_plate_spline", "cubic", "linear"])
def test_smoothing_means_what_it_does_in_scipy_in_any_units(solver, kernel):
    points, values = scattered(900, noise=0.1)
    points, targets = 3_000 * points + 700, 3_000 * targets_in(100) + 700
    model = rbfdask.fit(points, values, kernel, smoothing=500.0, tol=1e-9, solver=solver)
    expected = RBFInterpolator(points, values, kernel=kernel, smoothing=500.0)(targets)
    np.testing.assert_allclose(model(targets), expected, atol=1e-6)


@pytest.mark.parametrize("layout", [lambda n: scattered(n)[0], lambda n: clustered(n, 2)])
@pytest.mark.slow
def test_heavy_smoothing_gives_the_same_answer_through_averages(layout, tile_size):
    tile_size(700)
    points, targets = layout(5_000), targets_in(200)
    smoothing = np.random.default_rng(0).uniform(1, 30, 5_000)
    model = rbfdask.fit(points, wavy(points), degree=2, smoothing=smoothing, tol=1e-9, solver="cg")
    expected = RBFInterpolator(points, wavy(points), degree=2, smoothing=smoothing)(targets)
    np.testing.assert_allclose(model(targets), expected, atol=1e-7)
    assert model.report.iterations <= 50


@each_solver
def test_the_cubic_kernel_is_the_natural_spline(solver):
    x = np.sort(np.random.default_rng(0).random(1_500))
    model = rbfdask.fit(x, np.sin(20 * x), solver=solver, tol=1e-9)
    between = np.linspace(x[0], x[-1], 500)
    spline = CubicSpline(x, np.sin(20 * x), bc_type="natural")
    np.testing.assert_allclose(model(between), spline(between), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "dimension", "iterations"),
    [
        ({}, 2, 13),
        ({"smoothing": 1e-2}, 2, 28),
        ({"smoothing": 1.0}, 2, 42),
        ({"smoothing": 1e8, "degree": 2}, 2, 38),
        ({"degree": 4}, 2, 11),
        ({"kernel": Sobolev(1.5, 0.03)}, 2, 12),
        ({"kernel": "wendland"}, 2, 11),
        ({"tol": 1e-2}, 2, 6),
        ({}, 3, 16),
    ],
    ids=str,
)
@pytest.mark.slow
def test_iterations_at_60000_points(options, dimension, iterations):
    report = rbfdask.fit(*scattered(60_000, dimension), **options).report
    assert report.solver == "cg"
    assert report.iterations <= iterations
    assert report.residual <= options.get("tol", 1e-6)


@pytest.mark.slow
def test_survey_lines_and_clusters_converge():
    generator = np.random.default_rng(0)
    lines = np.column_stack([generator.random(30_000), np.arange(30_000) % 12 / 12])
    for points, iterations in [(lines, 22), (clustered(30_000, 2), 22)]:
        model = rbfdask.fit(points, wavy(points))
        assert model.report.iterations <= iterations
        assert relative_residual(model, points, wavy(points)) < 2e-6


@pytest.mark.filterwarnings("ignore::rbfdask.findings.UnlikeExtents")
@pytest.mark.parametrize(
    ("widths", "kernel", "degree", "smoothing", "iterations"),
    [
        ([1, 1e-3], "thin_plate_spline", 1, 0.0, 20),
        ([1, 1e-3], "thin_plate_spline", 2, 1.0, 40),
        ([1, 0.05], "quintic", 2, 1e-9, 50),
        ([1, 1, 1e-5], "cubic", 1, 0.0, 20),
        ([1, 1e-2, 1e-3], "thin_plate_spline", 1, 0.0, 20),
    ],
)
@pytest.mark.slow
def test_thin_strips_and_slabs(widths, kernel, degree, smoothing, iterations, tile_size):
    tile_size(1_000)
    cube, targets = scattered(3_000, len(widths))[0], targets_in(200, len(widths)) * widths
    points, options = cube * widths, {"degree": degree, "smoothing": smoothing}
    model = rbfdask.fit(points, wavy(points), kernel, tol=1e-7, solver="cg", **options)
    expected = RBFInterpolator(points, wavy(points), kernel=kernel, **options)(targets)
    np.testing.assert_allclose(model(targets), expected, atol=1e-5)
    assert model.report.iterations <= iterations


def profile_in_centimetres(generator):
    return (np.linspace(0, 1, 13_000)[:, None] * [1e5, 3e4]).round(2)


def tight_clusters(generator):
    return np.repeat(generator.random((130, 2)), 100, axis=0) + 1e-4 * generator.random((13_000, 2))


@pytest.mark.parametrize(
    ("layout", "kernel"),
    [
        (profile_in_centimetres, "thin_plate_spline"),
        (tight_clusters, "cubic"),
        (lambda _: np.arange(14_000.0)[:, None], "quintic"),
    ],
)
@pytest.mark.slow
def test_smooth_values_on_ill_conditioned_layouts(layout, kernel):
    points = layout(np.random.default_rng(0))
    values = np.sin(3 * points / np.median(points, axis=0)).sum(axis=1)
    model = rbfdask.fit(points, values, kernel)
    assert relative_residual(model, points, values) <= 1e-6
    assert model.report.iterations <= 40


def test_the_residual_at_an_outlier_is_not_missed():
    points = np.vstack([scattered(13_000)[0], [30, 20]])
    values = np.sin(6 * points).sum(axis=1)
    with warns_of(ToleranceMissed, cause="close_points"):
        model = rbfdask.fit(points, values, "quintic")
    assert relative_residual(model, points, values) < 10 * model.report.residual


def test_the_reported_residual_is_the_true_one():
    points, values = scattered(40_000, noise=0.1)
    model = rbfdask.fit(points, values, "linear")
    assert model.report.residual == pytest.approx(relative_residual(model, points, values), rel=0.1)


def test_sums_that_are_too_coarse_are_caught_and_refined(monkeypatch):
    checked, check = [], iteration._Run.check
    monkeypatch.setattr(iteration._Run, "sum_tolerance", lambda *_: 1e-9)
    monkeypatch.setattr(
        iteration._Run, "check", lambda run: checked.append(check(run)) or checked[-1]
    )
    points, values = scattered(20_000, noise=0.01)
    model = rbfdask.fit(points, values)
    assert checked[0] > 1e-5
    assert relative_residual(model, points, values) <= 1e-6


@pytest.mark.parametrize("solver", ["auto", "cg", "cholesky"])
@pytest.mark.parametrize("spacings", [6, 50, 1e6])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_gaussian_too_flat_to_solve_raises(solver, spacings, noise):
    with pytest.raises(ConvergenceError, match=r"too flat.*smaller scale"):
        rbfdask.fit(*scattered(2_500, noise=noise), Gaussian(spacings / 50), solver=solver)


@pytest.mark.slow
def test_a_stalled_cg_raises_and_auto_falls_back():
    (points, values), kernel = scattered(2_500), Gaussian(2.7 / 50)
    with pytest.raises(ConvergenceError, match="stalled"):
        rbfdask.fit(points, values, kernel, solver="cg")
    model = rbfdask.fit(points, values, kernel)
    assert model.report.solver == "cholesky"
    assert relative_residual(model, points, values) <= 1e-6


def with_close_pairs(distance):
    points, values = scattered(3_000)
    return np.vstack([points, points[:20] + distance]), np.append(values, values[:20] + 0.3)


@each_solver
def test_a_rounding_floor_above_tol_warns(solver):
    points, values = with_close_pairs(3e-7)
    with warns_of(ToleranceMissed, tol=1e-6, cause="close_points") as caught:
        model = rbfdask.fit(points, values, "thin_plate_spline", solver=solver)
    assert 1e-6 < model.report.residual <= 1e-3
    assert caught[0].message.residual == model.report.residual
    assert relative_residual(model, points, values) < 5 * model.report.residual


@each_solver
def test_a_rounding_floor_above_a_thousandth_raises(solver):
    with pytest.raises(ConvergenceError, match="smoothing"):
        rbfdask.fit(*with_close_pairs(3e-7), "quintic", solver=solver)


@each_solver
def test_a_tol_beyond_double_precision_warns(solver):
    with warns_of(ToleranceMissed, tol=1e-18, cause="precision"):
        assert rbfdask.fit(*scattered(500), tol=1e-18, solver=solver).report.residual < 1e-12


@pytest.mark.parametrize(("count", "solver"), [(500, "cholesky"), (5_000, "cg")])
def test_auto_chooses_by_size_and_reports_it(count, solver):
    assert rbfdask.fit(*scattered(count)).report.solver == solver
