"""With no kernel named, an exact fit keeps the usual one only where that is sound."""

import numpy as np
import pandas as pd
import pytest
from fields import rms

import rbfdask
from rbfdask.kernels import Polyharmonic

GENERATOR = np.random.default_rng(0)
POINTS, TARGETS = GENERATOR.random((400, 2)), GENERATOR.uniform(0.05, 0.95, (2000, 2))
PAIRS = np.vstack([POINTS[:200], POINTS[:200] + GENERATOR.normal(0, 5e-4, (200, 2))])
NOISE = GENERATOR.normal(0, 0.2, 400)


def waves(points):
    return np.sin(5 * points[:, 0]) + np.cos(4 * points[:, 1])


@pytest.mark.parametrize(
    "values",
    [waves(POINTS), np.round(7000 + 30 * POINTS[:, 0], 2), np.exp(-20 * POINTS[:, 0] ** 2)],
    ids=["waves", "a rounded plane", "a bell that touches zero"],
)
def test_a_sound_thin_plate_is_left_as_it_is(values):
    model = rbfdask.fit(POINTS, values)
    assert (model.report.choice, model.report.limits) == (None, None)
    named = rbfdask.fit(POINTS, values, "thin_plate_spline")
    np.testing.assert_array_equal(model(2 * TARGETS), named(2 * TARGETS))


def test_noise_between_close_points_is_met_exactly_and_not_carried_into_the_gaps():
    values = waves(PAIRS) + NOISE
    model, named = (rbfdask.fit(PAIRS, values, kernel) for kernel in (None, "thin_plate_spline"))
    assert (model.report.kernel, named.kernel) == ("linear", Polyharmonic(2))
    assert "overshoot" in model.report.choice
    np.testing.assert_allclose(model(PAIRS), values, atol=1e-6)
    errors = [rms(each(TARGETS) - waves(TARGETS)) for each in (model, named)]
    assert errors[0] < min(0.4, errors[1] / 3)
    assert rbfdask.cross_validate(PAIRS, values).best.kernel == model.kernel


def test_a_smoothing_keeps_the_kernel_in_whose_units_it_is():
    assert rbfdask.fit(PAIRS, waves(PAIRS) + NOISE, smoothing=1e-9).kernel == Polyharmonic(2)


def test_concentrations_do_not_go_below_zero():
    values = np.exp(waves(PAIRS) + 4 * NOISE)
    assert rbfdask.fit(PAIRS, values, "thin_plate_spline")(TARGETS).min() < -1
    model = rbfdask.fit(PAIRS, values)
    assert model(3 * TARGETS - 1).min() >= 0
    np.testing.assert_allclose(model(PAIRS), values, atol=1e-5)


@pytest.mark.parametrize("kernel", [None, "auto"])
def test_a_rigid_turn_is_exact_far_from_its_points(kernel):
    cos, sin = np.cos(0.2), np.sin(0.2)
    change = np.array([[cos - 1, sin, 0], [-sin, cos - 1, 0], [0, 0, 0]])
    points, far = np.random.default_rng(1).uniform(-0.3, 0.3, (80, 3)), 4 * np.eye(3) - 1
    model = rbfdask.fit(points, (points @ change).round(9), kernel)
    assert model.report.degree == 1
    np.testing.assert_allclose(model(far), far @ change, atol=1e-6)


def test_a_plane_that_goes_on_beyond_its_points_draws_no_warning():
    table = pd.DataFrame(POINTS, columns=["x", "y"]).assign(z=POINTS[:, 0])
    result = rbfdask.make_map(table, plain=True, bounds=[0, 2, 0, 2], spacing=1)
    np.testing.assert_allclose(result.dataset.z[0], [0, 1, 2], atol=1e-9)


@pytest.mark.parametrize("units", [[5000, 1], [1e-3, 1]])
def test_axes_in_unlike_units_are_scaled_and_a_long_strip_is_not(units):
    model = rbfdask.fit(POINTS * units, waves(POINTS))
    assert rms(model(TARGETS * units) - waves(TARGETS)) < 0.01
    np.testing.assert_allclose(model(POINTS * units), waves(POINTS), atol=1e-5)
    strip = POINTS * [10, 1]
    assert rbfdask.fit(strip, waves(strip)).report.anisotropy is None


def test_a_noisy_curve_is_joined_by_straight_lines():
    x, values = PAIRS[:, 0], np.sin(5 * PAIRS[:, 0]) + NOISE
    between, order = TARGETS[:, 0], np.argsort(x)
    expected = np.interp(between, x[order], values[order])
    np.testing.assert_allclose(rbfdask.fit(x, values)(between), expected, atol=1e-5)


@pytest.mark.parametrize("count", [8, 12, 19, 30])
def test_a_few_concentrations_stay_above_zero_all_over_their_box(count):
    for seed in range(5):
        generator = np.random.default_rng(seed)
        points, values = generator.random((count, 2)), np.exp(2 * generator.normal(size=count))
        nodes = points.min(axis=0) + POINTS * np.ptp(points, axis=0)
        assert rbfdask.fit(points, values)(nodes).min() >= -0.04 * np.ptp(values)


def test_a_covariate_that_is_a_coordinate_keeps_the_slope_to_itself():
    points = np.column_stack([POINTS, NOISE])
    model = rbfdask.fit(points, 50 * NOISE + waves(POINTS) / 10, covariates=NOISE)
    assert list(model.report.covariates.values()) == [pytest.approx(50, rel=0.01)]
