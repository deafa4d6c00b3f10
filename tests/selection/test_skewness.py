"""Skewed values are fitted as roots or logarithms, and the model gives their mean."""

import pickle

import numpy as np
import pytest
from fields import matern_field, rms

import rbfdask
from rbfdask._base.skew import deviation_of, mean_of, median_of

GENERATOR = np.random.default_rng(0)
FIELD = matern_field(0.5, 15.0)
POINTS, TARGETS = GENERATOR.uniform(0, 100, (300, 2)), GENERATOR.uniform(0, 100, (4000, 2))
GRADES, TRUTH = np.exp(FIELD(POINTS)), np.exp(FIELD(TARGETS))


def interval_score(model):
    low, high = model.interval(TARGETS)
    return np.mean(high - low + 40 * np.abs(TRUTH - np.clip(TRUTH, low, high)))


@pytest.mark.parametrize("transform", ["sqrt", "log"])
def test_the_moments_are_those_of_the_values(transform):
    draws = median_of(transform, np.random.default_rng(0).normal(3, 0.5, 10**6))
    mean = mean_of(transform, np.array(3.0), np.array(0.25))
    assert mean == pytest.approx(draws.mean(), rel=2e-3)
    assert deviation_of(transform, mean, np.array(0.25)) == pytest.approx(draws.std(), rel=5e-3)


def test_lognormal_grades_get_their_mean_and_far_better_intervals():
    model = rbfdask.fit(POINTS, GRADES, "auto")
    plain = rbfdask.fit(POINTS, GRADES, "auto", transform="none", limits=(None, None))
    median = rbfdask.fit(POINTS, GRADES, "auto", log=True)
    assert (model.report.transform, plain.report.transform) == ("log", None)
    assert interval_score(model) < 0.8 * interval_score(plain)
    assert model(TARGETS).mean() == pytest.approx(plain(TARGETS).mean(), rel=0.03)
    assert median(TARGETS).mean() < 0.93 * model(TARGETS).mean()
    assert rms(model(TARGETS) - TRUTH) < 1.02 * rms(plain(TARGETS) - TRUTH)
    assert 0.6 < model.report.validated_error / rms(model(TARGETS) - TRUTH) < 1.5


def test_zeros_get_a_root_and_even_values_nothing():
    model = rbfdask.fit(POINTS, np.maximum(FIELD(POINTS), 0) ** 2, "auto")
    assert model.report.transform == "sqrt"
    assert min(model(TARGETS).min(), model.interval(TARGETS)[0].min()) == 0
    assert rbfdask.fit(POINTS, 5 + FIELD(POINTS), "auto").report.transform is None


@pytest.mark.parametrize("transform", ["sqrt", "log"])
def test_a_named_kernel_meets_its_values_and_survives_saving(transform, tmp_path):
    model = rbfdask.fit(POINTS, GRADES, "linear", transform=transform)
    np.testing.assert_allclose(model(POINTS), GRADES, rtol=1e-6)
    model.save(tmp_path / "m.zarr")
    for copy in (rbfdask.load(tmp_path / "m.zarr"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy(TARGETS), model(TARGETS))
        np.testing.assert_allclose(copy.interval(TARGETS), model.interval(TARGETS))


@pytest.mark.parametrize("geographic", [False, True])
def test_the_derivatives_are_those_of_the_mean(geographic):
    kernel = rbfdask.kernels.Sobolev(2.5, 3.0)
    model = rbfdask.fit(
        POINTS / 2, GRADES, kernel, None, 0.01, transform="log", geographic=geographic
    )
    places, steps = TARGETS[:50] / 2, 1e-3 * np.eye(2)
    for derivative, of in [(model.gradient, model), (model.hessian, model.gradient)]:
        expected = np.stack([(of(places + h) - of(places - h)) / 2e-3 for h in steps], axis=-1)
        assert rms(derivative(places) - expected) < 0.01 * rms(expected)


def test_cross_validation_is_of_the_mean_in_the_values_units():
    found = rbfdask.cross_validate(POINTS, GRADES, "auto")
    assert abs(found.best.bias) < 0.03 * GRADES.mean()
    assert 0.3 < found.rmse / GRADES.std() < 0.9


@pytest.mark.parametrize(
    ("values", "options", "remedy"),
    [
        (GRADES - 1, {"transform": "sqrt"}, "transform='none'"),
        (GRADES - GRADES.min(), {"transform": "log"}, "transform='sqrt'"),
        (GRADES, {"transform": "log", "log": True}, "either"),
        (GRADES, {"transform": "log", "breaklines": [[(0, 0, 1), (9, 9, 1)]]}, "Leave one out"),
    ],
)
def test_what_cannot_be_transformed_is_refused(values, options, remedy):
    with pytest.raises(rbfdask.InputError, match=remedy):
        rbfdask.fit(POINTS, values, **options)


def test_a_covariate_beyond_its_range_gives_no_absurd_value():
    known = np.exp(1.5 * np.random.default_rng(1).normal(size=len(POINTS)))
    model = rbfdask.fit(POINTS, GRADES * np.sqrt(known), "auto", transform="log", covariates=known)
    at_end, beyond = (model([[50, 50]], covariates=[k * known.max()]) for k in (1, 10))
    assert at_end == beyond


def test_a_rise_to_the_edge_of_a_survey_is_not_multiplied_beyond_it():
    values = np.exp(POINTS[:, 0] / 25)
    model = rbfdask.fit(POINTS, values, "linear", transform="log")
    np.testing.assert_allclose(model(POINTS), values, rtol=1e-6)
    assert model([[115.0, y] for y in range(0, 100, 10)]).max() < 1.05 * values.max()
