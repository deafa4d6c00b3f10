"""``RBFRegressor``: scikit-learn's own checks, and that it gives what ``fit`` gives."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from oracles import scattered
from places import REPOSITORY
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import rbfdask
from rbfdask import InputError, RBFRegressor

X, Y = scattered(60)
NOISY = Y + np.random.default_rng(1).normal(0, 0.1, len(Y))
TARGETS = np.random.default_rng(2).random((20, 2))
WEIGHTS_CHECK = "check_sample_weight_equivalence_on_dense_data"


@estimator_checks.parametrize_with_checks([RBFRegressor("linear")])
def test_scikit_learns_checks_with_a_named_kernel(estimator, check):
    check(estimator)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(
    [RBFRegressor(), RBFRegressor("sobolev", smoothing="auto"), RBFRegressor("linear", smoothing=1)]
)
def test_scikit_learns_checks_with_choices_and_smoothing(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_a_kernel_with_a_plane_fails_only_the_check_whose_samples_cannot_determine_one():
    results = estimator_checks.check_estimator(
        RBFRegressor("thin_plate_spline"), on_fail=None, on_skip=None
    )
    [failure] = [each for each in results if each["status"] == "failed"]
    assert failure["check_name"] == WEIGHTS_CHECK
    assert "in 30-D needs at least 31 points" in str(failure["exception"])


def test_feature_names_are_checked():
    check = estimator_checks.check_dataframe_column_names_consistency
    check("RBFRegressor", RBFRegressor("linear"))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"kernel": "auto"}, marks=pytest.mark.slow),
        {"kernel": "cubic", "smoothing": 0.01, "degree": 2, "anisotropy": [1, 3]},
        {"kernel": "linear", "log": True, "limits": (None, 2)},
    ],
)
def test_it_predicts_as_fit_does(options):
    values = np.exp(np.column_stack([NOISY, -Y]))
    model, regressor = rbfdask.fit(X, values, **options), RBFRegressor(**options).fit(X, values)
    mean, std = pickle.loads(pickle.dumps(regressor)).predict(TARGETS, return_std=True)
    np.testing.assert_allclose(mean, model(TARGETS), rtol=1e-10)
    np.testing.assert_allclose(std, model.std(TARGETS), rtol=1e-10)
    assert (regressor.kernel_, regressor.smoothing_) == (model.kernel, model.report.smoothing)
    assert regressor.get_params() == RBFRegressor(**options).get_params()
    assert not hasattr(clone(regressor), "model_")


def test_weights_divide_the_smoothing():
    weights = np.random.default_rng(3).uniform(0.1, 5, len(X))
    regressor = RBFRegressor("cubic", smoothing=0.1).fit(X, NOISY, weights)
    expected = rbfdask.fit(X, NOISY, "cubic", smoothing=0.1 / weights)(TARGETS)
    np.testing.assert_allclose(regressor.predict(TARGETS), expected, atol=1e-9)


def test_an_exact_fit_meets_the_weighted_mean_at_each_place():
    regressor = RBFRegressor("linear").fit(
        [[0], [1], [1], [2], [3]], [0, 4, 8, 99, 1], [1, 3, 1, 0, 9]
    )
    np.testing.assert_allclose(regressor.predict([[0], [1], [2], [3]]), [0, 5, 3, 1], atol=1e-9)


@pytest.mark.parametrize("kernel", ["auto", "linear"])
@pytest.mark.parametrize("count", [1, 12])
def test_constant_targets_give_that_constant(kernel, count):
    regressor = RBFRegressor(kernel).fit(X[:count], [7] * count)
    np.testing.assert_allclose(regressor.predict(TARGETS), 7)


def test_named_degrees_go_on_the_sphere_in_either_order():
    places, targets = X * [40, 20] + [0, 60], TARGETS * [40, 20] + [0, 60]
    frame, wanted = (pd.DataFrame(each, columns=["lon", "lat"]) for each in (places, targets))
    for geographic in (None, False):
        expected = rbfdask.fit(places, Y, "linear", geographic=geographic is None)(targets)
        for names in (["lon", "lat"], ["lat", "lon"]):
            regressor = RBFRegressor("linear", geographic=geographic).fit(frame[names], Y)
            np.testing.assert_allclose(regressor.predict(wanted[names]), expected, atol=1e-9)
    assert not RBFRegressor("linear").fit(frame.assign(rain=Y), Y).model_.geographic


def test_a_search_over_a_pipeline_finds_the_smoothing():
    pipeline = make_pipeline(StandardScaler(), RBFRegressor("cubic"))
    noisy = Y + np.random.default_rng(1).normal(0, Y.std() / 2, len(Y))
    search = GridSearchCV(pipeline, {"rbfregressor__smoothing": [0, 1, 1e6]}, cv=4).fit(X, noisy)
    assert search.best_estimator_[-1].smoothing_ == 1


@pytest.mark.parametrize(
    ("options", "weights", "words"),
    [
        ({}, -np.ones(60), "zero or more"),
        ({"smoothing": np.ones(60)}, None, "one number"),
        ({"smoothing": -1}, None, "negative"),
        ({"kernel": "cubbic"}, None, "cubic"),
    ],
)
def test_bad_arguments_are_refused_by_fit_and_not_before(options, weights, words):
    regressor = RBFRegressor(**options)
    with pytest.raises(InputError, match=words):
        regressor.fit(X, Y, weights)


@pytest.mark.slow
def test_the_manuals_examples():
    page, names = (REPOSITORY / "docs/scikit-learn.md").read_text(), {}
    exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), names)
    assert names["low"] < names["mean"] - 2 * names["std"] < np.sin(2) + 0.5 < names["high"]
    assert names["search"].best_params_ == {"rbfregressor__smoothing": 1}


@pytest.mark.slow
def test_without_scikit_learn_only_its_use_fails():
    script = """
import pydoc, sys
sys.modules["sklearn"] = None
import rbfdask
from rbfdask import *
assert "RBFRegressor" in dir(rbfdask) and "cross_validate" in pydoc.render_doc(rbfdask)
print("imported")
RBFRegressor(kernel="linear")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "imported\n"
    assert result.stderr.strip().endswith('pip install "rbfdask[sklearn]"')
