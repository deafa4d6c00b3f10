"""``robust=True``."""

import numpy as np
import pytest
from fields import matern_field, rms
from oracles import targets_in

import rbfdask

FIELD, TARGETS = matern_field(1.5, 0.2), targets_in(500)


def spoiled(count):
    generator = np.random.default_rng(0)
    points = generator.random((count, 2))
    values = FIELD(points) + 0.01 * generator.standard_normal(count)
    rows = np.sort(generator.choice(np.arange(1, count), count // 100, replace=False))
    errors = np.zeros(count)
    errors[rows] = generator.uniform(1, 5, len(rows)) * generator.choice([-1, 1], len(rows))
    return points, values, errors, rows


def test_blunders_are_listed_by_their_rows_and_left_out(tmp_path):
    points, values, errors, rows = spoiled(1_500)
    values[0] = np.nan
    model = rbfdask.fit(points, values + errors, robust=True, store=tmp_path / "model.zarr")
    np.testing.assert_array_equal(model.outliers, rows)
    assert (model.report.outliers, model.report.dropped) == (15, 16)
    without = rbfdask.fit(points[errors == 0], values[errors == 0])
    np.testing.assert_allclose(model(TARGETS), without(TARGETS), atol=1e-6)
    assert not len(without.outliers)
    assert not len(rbfdask.fit(points, values, robust=True, store=tmp_path / "b.zarr").outliers)


@pytest.mark.slow
def test_they_depend_on_neither_tiles_nor_order_and_do_not_sway_the_choice(tile_size):
    points, values, errors, rows = spoiled(8_000)
    tile_size(900)
    model = rbfdask.fit(points[::-1], (values + errors)[::-1], "auto", robust=True)
    np.testing.assert_array_equal(np.sort(7_999 - model.outliers), rows)
    clean = rbfdask.fit(points, values, "auto")
    assert rms(model(TARGETS) - FIELD(TARGETS)) < 1.05 * rms(clean(TARGETS) - FIELD(TARGETS))


def test_a_blunder_among_repeats_is_told_from_them():
    points, values, _, _ = spoiled(400)
    points, values = np.tile(points, (3, 1)), np.tile(values, 3)
    values[450] += 5
    assert rbfdask.fit(points, values, robust=True).outliers.tolist() == [450]


@pytest.mark.parametrize(
    "ground",
    [
        lambda x, r: np.maximum(10 - r, 0),
        lambda x, r: 50 * np.exp(-((r / 1.5) ** 2)),
        lambda x, r: 10.0 * (x > 3),
        lambda x, r: np.round(0.01 * x + 0.5 * (r == 0)),
    ],
    ids=["cone", "narrow peak", "cliff", "rounded"],
)
def test_a_true_peak_is_no_blunder(ground):
    points = np.indices((31, 31)).reshape(2, -1).T - 15.0
    values = ground(points[:, 0], np.hypot(*points.T))
    assert rbfdask.fit(points, values, robust=True).outliers.tolist() == []


def test_cross_validation_leaves_them_unscored():
    points, values, errors, rows = spoiled(600)
    validation = rbfdask.cross_validate(points, values + errors, robust=True)
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(validation.errors)), rows)
    assert validation.rmse < 0.06
