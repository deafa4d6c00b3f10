"""``fit`` treats its arrays as the commands treat a file."""

import pickle

import numpy as np
import pandas as pd
import pytest
from commands import run
from expected_findings import warns_of

import rbfdask
from rbfdask import findings

LON, LAT = np.random.default_rng(0).uniform([0, 55], [30, 80], (80, 2)).T
TABLE = pd.DataFrame({"lon": LON, "lat": LAT, "t": np.sin(LON / 9) + np.cos(LAT / 7)})
TARGETS = pd.DataFrame({"lat": [60.0, 75.0], "lon": [5.0, 20.0]})


@pytest.mark.usefixtures("in_a_folder")
@pytest.mark.parametrize("names", [["lon", "lat"], ["lat", "lon"]])
def test_named_degrees_go_on_the_sphere_in_either_order(names):
    TABLE[[*names, "t"]].to_csv("a.csv", index=False)
    run("fit a.csv -o m.zarr")
    model, stored = rbfdask.fit(TABLE[names], TABLE.t), rbfdask.load("m.zarr")
    assert model.geographic
    assert (model.crs, model.bounds) == (stored.crs, pytest.approx(np.array(stored.bounds)))
    np.testing.assert_allclose(model(TARGETS), stored(TARGETS))
    np.testing.assert_allclose(model([[5, 60], [20, 75]]), stored(TARGETS))


def test_a_model_of_latitude_first_never_mistakes_the_order_of_plain_places():
    points = TABLE[["lat", "lon"]]
    model = pickle.loads(
        pickle.dumps(rbfdask.fit(points, TABLE.t, inequalities=([[60, 5]], 9, np.inf)))
    )
    np.testing.assert_allclose(model(points.to_numpy()), TABLE.t, atol=1e-6)
    np.testing.assert_allclose(model(points.to_numpy()[:, ::-1]), TABLE.t, atol=1e-6)
    assert model(TARGETS)[0] == pytest.approx(9)
    with pytest.raises(rbfdask.InputError, match="could be in either order"):
        model([[-40, -50]])
    with pytest.raises(rbfdask.InputError, match="bounds have latitude first"):
        model.grid(rbfdask.Grid([(55, 80), (0, 30)], 5))
    assert float(
        model.grid(rbfdask.Grid([(0, 30), (55, 80)], 5)).t.sel(x=5, y=60)
    ) == pytest.approx(9)


def test_a_crs_in_degrees_goes_on_the_sphere_unless_the_plane_is_asked_for():
    points = TABLE[["lon", "lat"]]
    assert rbfdask.fit(points.to_numpy().tolist(), TABLE.t, crs=4326).geographic
    assert not rbfdask.fit(points.to_numpy(), TABLE.t).geographic
    for planar in ({"geographic": False}, {"anisotropy": [2, 1]}, {"crs": 32633}):
        assert not rbfdask.fit(points, TABLE.t, **planar).geographic


@pytest.mark.parametrize("function", [rbfdask.fit, rbfdask.cross_validate])
def test_one_columns_gaps_do_not_drop_the_others_rows_unseen(function):
    days = np.random.default_rng(1).normal(size=(80, 10))
    days[:30, 4] = days[70] = np.nan
    with warns_of(findings.ValuesDropped, rows=30, count=270):
        function(TABLE[["lon", "lat"]], days)


def test_weights_bring_a_chosen_smoothing():
    noisy = TABLE.t + np.random.default_rng(2).normal(0, 0.2, 80)
    given = TABLE[["lon", "lat"]], noisy
    expected = rbfdask.fit(*given, smoothing="auto", weights=np.arange(1, 81)).report.smoothing
    assert rbfdask.fit(*given, weights=np.arange(1, 81)).report.smoothing == expected > 0
