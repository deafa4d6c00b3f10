"""Covariates in the trend."""

import dask.array
import numpy as np
import pandas as pd
import pytest
from fields import rms
from oracles import between, monomials, scattered, targets_in

import rbfdask
from rbfdask import InputError

POINTS, VALUES = scattered(300)
TARGETS = targets_in(40)


def covariates_at(places):
    return np.column_stack([900 + 100 * np.sin(60 * places[:, 0]), np.cos(45 * places.sum(axis=1))])


@pytest.mark.parametrize(
    ("count", "dimension", "options"),
    [
        (300, 2, {}),
        (60, 1, {"smoothing": 1e-6}),
        (2_500, 2, {"kernel": "sobolev(nu=0.5, scale=0.3)", "smoothing": 0.01}),
    ],
)
def test_the_fit_solves_the_system_with_them_beside_the_polynomials(count, dimension, options):
    points, values = scattered(count, dimension, noise=0.01)
    table, targets = covariates_at(points), targets_in(40, dimension)
    values = np.column_stack([values + table @ [0.02, -1.0], values**2])
    model = rbfdask.fit(points, values, covariates=table, **options)

    terms = np.hstack([monomials(points, model.degree), table])
    matrix = between(model.kernel, points, points) + options.get("smoothing", 0) * np.eye(count)
    system = np.block([[matrix, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    solution = np.linalg.solve(system, np.pad(values, [(0, terms.shape[1]), (0, 0)]))
    rows = [between(model.kernel, targets, points), monomials(targets, model.degree)]
    expected = np.hstack([*rows, covariates_at(targets)]) @ solution
    found = model(targets, covariates=covariates_at(targets))
    np.testing.assert_allclose(found, expected, atol=2e-5)
    np.testing.assert_allclose(list(model.report.covariates.values()), solution[-2:], atol=1e-5)
    assert model.report.residual < 1e-6


@pytest.mark.slow
def test_with_auto_log_names_and_a_store(tmp_path):
    frame, wanted = (pd.DataFrame(covariates_at(p), columns=["h", "c"]) for p in (POINTS, TARGETS))
    values = np.exp(VALUES + 0.02 * (frame.h - 900))
    frame.loc[0, "c"] = np.nan
    model = rbfdask.fit(
        POINTS, values, "auto", covariates=frame, log=True, store=tmp_path / "m.zarr"
    )
    assert model.report.covariates == pytest.approx({"h": 0.02, "c": 0}, abs=1e-3)
    assert model.report.dropped == 1
    found = model(TARGETS, covariates=wanted[["c", "h"]])
    low, high = model.interval(TARGETS, covariates=wanted)
    assert (low < found).all()
    assert (found < high).all()
    assert (high < 1.5 * low).all()
    lazy = model(dask.array.from_array(TARGETS, chunks=(15, 2)), covariates=wanted.to_numpy())
    np.testing.assert_allclose(lazy, found)
    wanted.loc[3, "h"] = np.nan
    assert np.flatnonzero(np.isnan(model(TARGETS, covariates=wanted))).tolist() == [3]


def test_a_grid_takes_them_as_arrays():
    model = rbfdask.fit(POINTS, VALUES, covariates=covariates_at(POINTS)[:, 0], smoothing="auto")
    grid = rbfdask.Grid([(0, 1), (0, 0.5)], 0.1)
    nodes = np.stack(np.meshgrid(*grid.axes), axis=-1)
    heights = covariates_at(nodes.reshape(-1, 2))[:, 0].reshape(6, 11)
    found = model.grid(grid, covariates=heights)["values"]
    np.testing.assert_allclose(found, model(nodes, covariates=heights))
    with pytest.raises(InputError, match=r"the grid's shape, \(6, 11\)"):
        model.grid(grid, covariates=heights.T)


@pytest.mark.parametrize("method", ["loo", "kfold"])
def test_cross_validation_counts_them(method):
    table = covariates_at(POINTS)
    values = VALUES + 3 * table[:, 1]
    scored = rbfdask.cross_validate(POINTS, values, covariates=table, method=method)
    plain = rbfdask.cross_validate(POINTS, VALUES, method=method)
    assert rms(scored.errors - plain.errors) < 0.1 * plain.rmse


@pytest.mark.parametrize("kernel", [None, "auto"])
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.full(300, 2.5), "covariate_1 is constant"),
        (covariates_at(POINTS)[:, [0, 1, 0]] * [1, 1, -2], "covariate_3 is collinear with"),
        (np.full(300, np.nan), "All 300 rows have a NaN"),
        (np.ones(299), "a row for each point"),
    ],
)
@pytest.mark.slow
def test_a_useless_one_is_named(kernel, table, message):
    with pytest.raises(InputError, match=message):
        rbfdask.fit(POINTS, VALUES, kernel, covariates=table)


def test_what_cannot_be_done_with_or_without_them():
    with pytest.raises(InputError, match="a polynomial in the coordinates"):
        rbfdask.fit(POINTS, VALUES, covariates=3 * POINTS[:, 0] + 1)
    model = rbfdask.fit(POINTS, VALUES, covariates=covariates_at(POINTS))
    for call, message in [
        (lambda: model(TARGETS), "needs covariates at the targets"),
        (lambda: model(TARGETS, covariates=np.ones(40)), r"the shape \(40, 2\)"),
        (lambda: model.gradient(TARGETS), "has no derivatives"),
        (lambda: model.grid(rbfdask.Grid([(0, 1), (0, 1)], 0.5)), "needs covariates"),
        (
            lambda: rbfdask.fit(POINTS, VALUES)(TARGETS, covariates=np.ones(40)),
            "without covariates",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            call()
