"""``fit`` treats its arrays as the commands treat a file."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray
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
    for planar in ({"geographic": False}, {"crs": 32633}):
        assert not rbfdask.fit(points, TABLE.t, **planar).geographic


@pytest.mark.parametrize("planar", [{"anisotropy": [2, 1]}, {"faults": [[[5, 55], [9, 80]]]}])
def test_what_the_sphere_cannot_have_never_takes_degrees_as_planar_unasked(planar):
    with pytest.raises(rbfdask.InputError, match="geographic=False"):
        rbfdask.fit(TABLE[["lon", "lat"]] * [8, 1] - [0, 40], TABLE.t, **planar)


@pytest.mark.parametrize("function", [rbfdask.fit, rbfdask.cross_validate])
def test_one_columns_gaps_drop_few_of_the_others_rows_and_none_unseen(function):
    days = np.random.default_rng(1).normal(size=(80, 10))
    days[:7, 4] = days[70] = np.nan
    with warns_of(findings.ValuesDropped, rows=7, count=63):
        function(TABLE[["lon", "lat"]], days)
    days[7, 2] = np.nan
    with pytest.raises(rbfdask.InputError, match="Only 71 of 79 rows have every value"):
        function(TABLE[["lon", "lat"]], days)


def lattice_with_gaps():
    """Two variables on 8 x 9 cells, each of which lacks its own two rows of cells."""
    cells = np.random.default_rng(3).normal(size=(2, 8, 9))
    cells[0, :2] = cells[1, 4:6] = np.nan
    variables = {name: (("y", "x"), own) for name, own in zip("ab", cells, strict=True)}
    return xarray.Dataset(variables, {"y": np.arange(8.0), "x": np.arange(9.0)})


@pytest.mark.parametrize("form", ["frame", "raster", "stations", "by"])
def test_a_plain_grid_meets_every_value_of_columns_with_many_gaps(form):
    given = lattice_with_gaps()
    frame = given.to_dataframe().reset_index()
    data = {"frame": frame, "raster": given, "stations": frame.to_xarray()}
    by = {"by": "day"} if form == "by" else {}
    options = {"coords": "x,y", "values": "a,b", "spacing": 1, "plain": True}
    made = rbfdask.make_map(data.get(form, frame.assign(day=1)), **options, **by).dataset.squeeze()
    for name in "ab":
        np.testing.assert_allclose(made[name].where(given[name].notnull()), given[name], atol=1e-5)


@pytest.mark.usefixtures("in_a_folder")
def test_one_fit_of_columns_with_many_gaps_is_refused_unless_it_is_asked_for():
    lattice_with_gaps().to_netcdf("a.nc", engine="h5netcdf")
    for line in ("fit a.nc -o m.zarr", "grid a.nc -o g.nc --report r.html", "validate a.nc"):
        assert "Only 36 of 72 rows" in run(f"{line} --values a,b", status=2).output
    shared = rbfdask.make_map("a.nc", values="a,b", plain=True, separate=False)
    assert (shared.report.points_used, shared.report.dropped) == (36, 36)


def test_weights_bring_a_chosen_smoothing():
    noisy = TABLE.t + np.random.default_rng(2).normal(0, 0.2, 80)
    given = TABLE[["lon", "lat"]], noisy
    expected = rbfdask.fit(*given, smoothing="auto", weights=np.arange(1, 81)).report.smoothing
    assert rbfdask.fit(*given, weights=np.arange(1, 81)).report.smoothing == expected > 0
