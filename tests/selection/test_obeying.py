"""A chosen model keeps the sign of its values, and the sum of shares."""

import pickle

import numpy as np
import pandas as pd
import pytest

import rbfdask
from rbfdask._selection.obeying import plain_limits, total_of_shares

GENERATOR = np.random.default_rng(0)
POINTS, TARGETS = GENERATOR.uniform(0, 100, (150, 2)), GENERATOR.uniform(0, 100, (3000, 2))
WAVES = np.sin(POINTS[:, 0] / 12) + np.cos(POINTS[:, 1] / 17)
RAIN = np.maximum(WAVES, 0) ** 2


@pytest.mark.parametrize("sign", [1, -1])
def test_values_of_one_sign_keep_it_and_so_do_their_intervals(sign):
    model = rbfdask.fit(POINTS, sign * RAIN, "auto", transform="none")
    free = rbfdask.fit(POINTS, sign * RAIN, "auto", transform="none", limits=(None, None))
    assert (sign * free(TARGETS)).min() < 0
    np.testing.assert_allclose(sign * model(TARGETS), np.maximum(sign * free(TARGETS), 0))
    assert (sign * np.array(model.interval(TARGETS))).min() == 0
    assert (model.report.limits, free.report.limits) == ([0, None][::sign], None)


def test_a_named_kernel_and_a_temperature_may_pass_zero():
    assert rbfdask.fit(POINTS, RAIN, "cubic")(TARGETS).min() < 0
    assert rbfdask.fit(POINTS, pd.Series(RAIN, name="air_temp"), "auto")(TARGETS).min() < 0


@pytest.mark.parametrize(
    ("values", "is_limited"), [(RAIN, True), (RAIN + 0.5, True), (WAVES + 3, False)]
)
def test_a_model_with_a_trend_needs_evidence_that_zero_is_a_floor(values, is_limited):
    ranges = np.array([[values.min()], [values.max()]])
    assert bool(plain_limits(values[:, None], ranges, extrapolates=True)) == is_limited


def shares():
    parts = np.column_stack([RAIN, np.maximum(-WAVES, 0), 0.2 + POINTS[:, 0] / 100])
    return 100 * parts / parts.sum(axis=1, keepdims=True)


def test_shares_are_known_though_rounded_and_nothing_else_is():
    assert total_of_shares(shares().round()) == 100
    assert total_of_shares(shares()[:, :2]) is None
    assert total_of_shares(np.column_stack([1000 + WAVES, RAIN])) is None


@pytest.mark.slow
def test_mapped_shares_are_never_negative_and_keep_their_sum(tmp_path):
    table = pd.DataFrame(np.hstack([POINTS, shares()]), columns=["x", "y", "sand", "silt", "clay"])
    result = rbfdask.make_map(table, values="sand,silt,clay", spacing=2, model=tmp_path / "m.zarr")
    nodes = result.dataset.to_dataarray().values.reshape(3, -1).T
    copies = rbfdask.load(tmp_path / "m.zarr"), pickle.loads(pickle.dumps(result.model))
    for found in (nodes[np.isfinite(nodes[:, 0])], *(model(TARGETS) for model in copies)):
        assert found.min() == 0
        np.testing.assert_allclose(found.sum(axis=1), 100)


def test_a_percentage_that_reaches_100_does_not_pass_it():
    model = rbfdask.fit(POINTS, np.clip(50 + 60 * WAVES, 0, 100), "auto")
    assert (model.report.limits, model.interval(TARGETS)[1].max()) == ([0, 100], 100)


def test_a_bound_beyond_zero_outweighs_the_sign():
    bound = [[50.0, 150]], -np.inf, -1.0
    model = rbfdask.fit(POINTS, WAVES + 2, "auto", inequalities=bound)
    assert model(bound[0]) <= -1 + 1e-5


def test_sites_with_different_sums_keep_their_own():
    points, values = (
        np.vstack([POINTS, POINTS[:60] + 900]),
        np.vstack([shares(), shares()[:60] / 2]),
    )
    np.testing.assert_allclose(rbfdask.fit(points, values, "auto")(points[-60:]).sum(1), 50, atol=2)


def test_open_limits_leave_a_model_its_integral():
    models = (rbfdask.fit(POINTS, RAIN, "auto", -1, limits=own) for own in (None, (None, None)))
    assert len({float(model.integral()) for model in models}) == 1
