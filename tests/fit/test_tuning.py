"""Parameters that are "auto", and the condition number."""

import numpy as np
import pytest
import scipy.linalg
from oracles import monomials, phi, scattered, targets_in, wavy
from scipy.spatial.distance import cdist

import rbfdask
from rbfdask import InputError
from rbfdask.kernels import Gaussian, Multiquadric, Polyharmonic, Sobolev


def drawn(kernel, noise, count, held, columns):
    """Points and noisy values, then targets and the true field there, of standard deviation 30."""
    generator = np.random.default_rng(0)
    places = generator.random((count + held, 2))
    covariance = phi(kernel, cdist(places, places)) + 1e-11 * np.eye(len(places))
    field = np.linalg.cholesky(covariance) @ generator.standard_normal((len(places), columns))
    values = field[:count] + noise * generator.standard_normal((count, columns))
    return places[:count], 30 * values + 500, places[count:], 30 * field[count:] + 500


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(
    ("nu", "scale", "noise", "criterion"),
    [
        (1.5, 0.05, 0.1, "auto"),
        (0.5, 0.2, 0.3, "auto"),
        (2.5, 0.04, 0.02, "likelihood"),
        (1.5, 0.05, 0.1, "loo"),
    ],
)
@pytest.mark.slow
def test_chosen_parameters_predict_like_the_true_ones_and_intervals_cover(
    nu, scale, noise, criterion
):
    points, columns, targets, truths = drawn(Sobolev(nu, scale), noise, 2_500, 1_000, 3)
    best = rbfdask.fit(points, columns, Sobolev(nu, scale), smoothing=noise**2)(targets)
    inside, inside_with_noise = [], []
    for values, truth, ideal in zip(columns.T, truths.T, best.T, strict=True):
        model = rbfdask.fit(points, values, Sobolev(nu), smoothing="auto", criterion=criterion)
        errors, measured = (
            model(targets) - truth,
            30 * noise * np.random.default_rng(1).normal(size=1_000),
        )
        assert rms(errors) < 1.03 * rms(ideal - truth)
        inside.append(np.abs(errors) < 1.96 * model.std(targets))
        inside_with_noise.append(
            np.abs(errors + measured) < 1.96 * model.std(targets, model.report.smoothing)
        )
    assert 0.93 <= np.mean(inside) <= 0.97
    assert 0.93 <= np.mean(inside_with_noise) <= 0.97


@pytest.mark.parametrize(
    "kernel", [None, "linear", "wendland", "multiquadric", "gaussian", "bspline"]
)
@pytest.mark.parametrize("count", [150, 5_000])
@pytest.mark.slow
def test_smoothing_takes_noise_off_and_leaves_exact_data_alone(kernel, count):
    (points, noisy), targets = scattered(count, noise=0.1), 0.05 + 0.9 * targets_in(500)
    model = rbfdask.fit(points, noisy, kernel, smoothing="auto")
    assert rms(model(targets) - wavy(targets)) < (0.09 if count == 150 else 0.035)
    exact = rbfdask.fit(points, wavy(points), kernel, smoothing="auto")
    assert rms(exact(points) - wavy(points)) < 1e-3


@pytest.mark.slow
def test_the_choice_is_reported_stored_and_repeatable(tmp_path, tile_size):
    (points, values), targets = scattered(4_000, noise=0.05), targets_in(50)
    points, values = np.vstack([points, points[:99]]), np.append(values, values[:99] + 0.1)
    model = rbfdask.fit(points, values, "sobolev", smoothing="auto", store=tmp_path / "model.zarr")
    report = rbfdask.load(tmp_path / "model.zarr").report
    assert report.scale == model.kernel.scale
    again = rbfdask.fit(points, values, Sobolev(1.5, report.scale), smoothing=report.smoothing)
    np.testing.assert_allclose(again(targets), model(targets), atol=1e-5)
    np.testing.assert_allclose(again.std(targets), model.std(targets), rtol=1e-4)
    tile_size(300)
    moved = rbfdask.fit(
        1e3 * points[::-1] + 5e6, values[::-1] - 7, "sobolev", smoothing="auto"
    ).report
    assert (moved.scale / 1e3, moved.smoothing) == pytest.approx((report.scale, report.smoothing))
    with pytest.raises(InputError, match="smoothing was auto"):
        rbfdask.fit(points, values, "sobolev", smoothing=1.0, store=tmp_path / "model.zarr")


@pytest.mark.parametrize("count", [1, 3, 6, 12])
@pytest.mark.parametrize("dimension", [1, 2])
def test_very_few_points_or_constant_values_are_still_fitted(count, dimension):
    points, values = scattered(count, dimension)
    for given in (values, 0 * values + 4):
        assert np.isfinite(rbfdask.fit(points, given, "sobolev", smoothing="auto")(points)).all()
        np.testing.assert_allclose(rbfdask.fit(points, given, "gaussian")(points), given, atol=1e-6)


def test_a_smoothing_spline_through_many_noisy_points():
    x = np.random.default_rng(0).random(100_000)
    model = rbfdask.fit(
        x, np.sin(300 * x) + np.random.default_rng(1).normal(0, 0.1, len(x)), smoothing="auto"
    )
    assert rms(model(x) - np.sin(300 * x)) < 0.02


def true_condition(kernel, points, smoothing=0.0):
    matrix = phi(kernel, cdist(points, points)) + smoothing * np.eye(len(points))
    if kernel.order:
        free = scipy.linalg.null_space(monomials(points, kernel.min_degree).T)
        matrix = free.T @ matrix @ free
    eigenvalues = np.linalg.eigvalsh(matrix)
    return eigenvalues[-1] / eigenvalues[0]


@pytest.mark.parametrize(
    ("kernel", "smoothing"),
    [
        (Polyharmonic(2), 0),
        (Polyharmonic(2), 0.01),
        (Sobolev(1.5, 0.02), 0),
        (Sobolev(2.5, 0.1), 0),
        (Gaussian(0.04), 0),
        (Multiquadric(0.03), 0),
    ],
    ids=str,
)
def test_the_condition_estimate_is_within_a_factor_of_five(kernel, smoothing, tile_size):
    tile_size(400)
    points, values = scattered(1_000)
    estimate = rbfdask.fit(points, values, kernel, smoothing=smoothing).report.condition
    assert 1 / 5 < estimate / true_condition(kernel, points, smoothing) < 5


@pytest.mark.parametrize("m", [0, 1, 2])
def test_dix_and_ogdens_growth_rates_of_the_condition_number(m):
    def rate(points, scale):
        values = np.sin(points)
        first, second = (
            rbfdask.fit(points, values, Sobolev(m + 0.5, s), tol=1e-3).report.condition
            for s in (scale, 1.3 * scale)
        )
        return np.log(second / first) / np.log(1.3)

    assert rate(np.arange(2_000.0), 8.0) == pytest.approx(2 * m + 2, abs=0.35)
    assert rate(np.arange(8.0), 100.0) == pytest.approx(2 * m + 1, abs=0.1)


@pytest.mark.parametrize("limit", [1e4, 1e8])
def test_the_largest_scale_within_a_condition_number(limit):
    points, values = scattered(600)
    model = rbfdask.fit(points, values, Sobolev(2.5), max_condition=limit)
    assert limit / 4 < model.report.condition <= limit
    assert limit / 10 < true_condition(model.kernel, points) < 5 * limit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_condition": 1e6}, "scale is 'auto'"),
        ({"kernel": "multiquadric", "max_condition": 2}, "No scale keeps"),
        ({"smoothing": "automatic"}, "or 'auto'"),
        ({"criterion": "gcv"}, "likelihood, loo"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        rbfdask.fit(*scattered(100), **options)


@pytest.mark.parametrize("seed", range(3))
def test_repeated_measurements_show_the_noise_and_copies_do_not(seed):
    generator = np.random.default_rng(seed)
    points = np.repeat(generator.random((30, 2)), 10, axis=0)
    values = np.sin(9 * points.sum(axis=1))
    noisy = rbfdask.fit(
        points, values + 0.3 * generator.normal(size=300), "sobolev", smoothing="auto"
    )
    assert noisy.std(points, smoothing=noisy.report.smoothing).mean() == pytest.approx(
        0.31, rel=0.15
    )
    copied, once = (rbfdask.fit(points[::n], values[::n], smoothing="auto") for n in (1, 10))
    np.testing.assert_allclose(copied(points), once(points), atol=0.02)
