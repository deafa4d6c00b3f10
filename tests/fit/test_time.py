"""Time and depth as coordinates, in the plane and on the sphere; and vectors across a pole."""

import pickle

import dask.dataframe
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray
from commands import run
from globe import cap
from oracles import dense_interpolant, dense_power

import rbfdask
from rbfdask import Grid, InputError, Mask, kernels
from rbfdask._io.options import ReadOptions
from rbfdask._io.points import open_points, read_all

pytestmark = pytest.mark.usefixtures("in_a_folder")

START, HOUR, KERNEL = pd.Timestamp("2024-05-13 06:00"), pd.Timedelta("1h"), kernels.Sobolev(1.5, 20)
RADIUS = 180 / np.pi


def plume(x, y, hours):
    return 8 + 10 * np.exp(-((x - 1000 - 250 * hours) ** 2 + (y - 2500) ** 2) / 1200**2)


def sensors(count=300, seed=0):
    x, y, minutes = np.random.default_rng(seed).integers(0, [5000, 5000, 720], (count, 3)).T
    return pd.DataFrame(
        {"x": x, "y": y, "time": START + minutes * HOUR / 60, "pm": plume(x, y, minutes / 60)}
    )


def unit_vectors(places):
    lon, lat = np.radians(places[:, :2]).T
    return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def east_and_north(places):
    lon = np.radians(places[:, 0])
    east = np.c_[-np.sin(lon), np.cos(lon), 0 * lon]
    return np.stack([east, np.cross(unit_vectors(places), east)], axis=1)


def with_depth(count, radius, centre, seed=0):
    places = cap(count, radius, centre, seed)[0]
    points = np.c_[places, np.random.default_rng(seed + 9).uniform(0, 2000, count)]
    return points, np.sin(150 / radius * unit_vectors(points) @ [1, 2, 0.5]) * np.cos(
        points[:, 2] / 700
    )


@pytest.mark.parametrize("radius", [8, 170])
def test_a_third_coordinate_on_the_sphere_gives_the_dense_solve(radius):
    (points, values), (targets, _) = (with_depth(n, radius, (179, 50), n) for n in (300, 60))
    model = rbfdask.fit(points, values, KERNEL, anisotropy=[1, 1, 100], geographic=True, tol=1e-10)
    tangent = model._record.frame.tangent
    assert bool(tangent) == (radius == 8)

    def in_kernels_space(places):
        space = RADIUS * unit_vectors(places)
        space = space @ east_and_north(np.array([tangent]))[0].T if tangent else space
        return np.c_[space, places[:, 2] / 100]

    ours, theirs = in_kernels_space(points), in_kernels_space(targets)
    np.testing.assert_allclose(
        model(targets), dense_interpolant(KERNEL, ours, values, theirs, 0), atol=1e-7
    )
    np.testing.assert_allclose(
        model.power(targets), dense_power(KERNEL, ours, theirs, 0), rtol=1e-4
    )
    for derivative, below in ((model.gradient, model), (model.hessian, model.gradient)):
        steps = np.diag([1e-4, 1e-4, 1e-2])
        slopes = [(below(targets + s) - below(targets - s)) / (2 * s.sum()) for s in steps]
        np.testing.assert_allclose(derivative(targets), np.stack(slopes, axis=-1), atol=2e-5)
    np.testing.assert_allclose(np.sort(model.centres[:, 1]), np.sort(points[:, 1]), atol=1e-9)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model))(targets), model(targets))


@pytest.mark.parametrize("radius", [8, 170])
@pytest.mark.slow
def test_the_scale_of_depth_is_chosen_whatever_its_unit(radius):
    (points, values), (targets, truth) = (with_depth(n, radius, (20, 50), n) for n in (500, 100))
    found = [
        rbfdask.fit(points * [1, 1, u], values, "auto", geographic=True)(targets * [1, 1, u])
        for u in (1, 1e-4)
    ]
    assert max(np.std(each - truth) for each in found) < 0.3 * truth.std()
    assert np.std(found[0] - found[1]) < 0.05 * truth.std()


def test_a_regional_survey_in_degrees_gets_its_anisotropy():
    points, targets = (cap(n, 2, (10, 60), n)[0] for n in (300, 200))

    def ridges(places):
        east, north = (places - [10, 60]).T * [[0.5], [1]]
        return np.sin(5 * (east - north)) + 0.3 * np.sin(0.6 * (east + north))

    model = rbfdask.fit(points, ridges(points), "auto", geographic=True)
    directions = np.linalg.svd(model.report.anisotropy)[2]
    assert np.degrees(np.arctan2(*directions[-1][::-1])) % 180 == pytest.approx(45, abs=4)
    alike = rbfdask.fit(points, ridges(points), model.kernel, smoothing="auto", geographic=True)
    assert np.std(model(targets) - ridges(targets)) < 0.5 * np.std(alike(targets) - ridges(targets))
    # The far side of the Earth would cover the survey on its plane.
    assert model.std([[-170, -60]]) > 0.5 * ridges(points).std()
    kept = model.grid(Grid([(-180, 180), (-90, 90)], 10), mask=Mask(distance=1))["values"]
    assert kept.count() == kept.sel(x=10, y=60).count() == 1


def test_time_stamps_give_the_dense_solve_and_a_real_axis():
    table, targets = sensors(), sensors(50, 1)
    model = rbfdask.fit(
        table[["x", "y", "time"]], table.pm, "linear", anisotropy=[1, 1, 10], tol=1e-10
    )
    ours, theirs = (
        np.c_[t.x, t.y, (t.time - START).dt.total_seconds() / 10] for t in (table, targets)
    )
    exact = dense_interpolant(model.kernel, ours, table.pm.values, theirs, 0)
    np.testing.assert_allclose(model(targets), exact, atol=1e-6)
    in_paris = targets.assign(time=targets.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"))
    np.testing.assert_array_equal(model(in_paris), model(targets))
    grid = model.grid(Grid([(0, 5000), (0, 5000), (START, START + 2 * HOUR)], [2500, 2500, HOUR]))
    assert list(grid.time.values) == list(pd.date_range(START, periods=3, freq="h"))
    node = pd.DataFrame({"x": [2500], "y": [0], "time": [START + HOUR]})
    assert grid.pm.sel(x=2500, y=0, time=START + HOUR) == pytest.approx(model(node)[0])


def test_a_map_in_time_is_right_and_states_its_error():
    table = sensors(500)
    table.assign(pm=table.pm + np.random.default_rng(0).normal(0, 0.1, 500)).to_csv(
        "a.csv", index=False
    )
    result = rbfdask.make_map("a.csv", "a.nc", coords="time,x,y", values="pm", spacing=250)
    grid = xarray.load_dataset("a.nc")
    assert grid.pm.dims == ("time", "y", "x")
    assert set(np.diff(grid.time)) == {np.timedelta64(30, "m")}
    errors = grid.pm - plume(grid.x, grid.y, (grid.time - START.to_numpy()) / HOUR.to_numpy())
    assert errors.notnull().mean() > 0.9
    assert float(np.sqrt((errors**2).mean())) < result.report.validated_error < 0.2
    assert "drift of 2" in result.report.choice
    box = [(0, 5000), (0, 5000), (START, START + 12 * HOUR)]
    total, truth = (
        result.model.total(box),
        plume(*np.random.default_rng(0).random((3, 10**6)) * [[5e3], [5e3], [12]]),
    )
    assert total.mean == pytest.approx(truth.mean(), abs=4 * total.std / total.size + 0.005)


def save_as_netcdf(table):
    own = table.to_xarray()
    own.to_netcdf(
        "b.nc", encoding={"time": {"units": "minutes since 2001-02-03", "dtype": "float64"}}
    )
    return "b.nc"


def save_with(form):
    def save(table):
        table.assign(time=table.time.dt.strftime(form)).to_csv("b.csv", index=False)
        return "b.csv"

    return save


@pytest.mark.parametrize(
    "save",
    [
        *map(
            save_with,
            [
                "%Y-%m-%dT%H:%M:%SZ",
                "%d/%m/%Y %H:%M",
                "%m/%d/%Y %I:%M %p",
                "%d.%m.%Y %H:%M",
                "%Y%m%d%H%M",
            ],
        ),
        lambda table: table.to_parquet("b.parquet") or "b.parquet",
        lambda table: table.to_excel("b.xlsx", index=False) or "b.xlsx",
        save_as_netcdf,
    ],
)
def test_every_spelling_of_time_is_read_alike(save):
    files = open_points([save(table := sensors(40))], ReadOptions(coords="x,y,time", values="pm"))
    np.testing.assert_array_equal(read_all(files)[0][:, 2], table.time.map(pd.Timestamp.timestamp))


@pytest.mark.parametrize(
    "options",
    [{"spacing": [2500, 2500, 360]}, {"anisotropy": [1, 1, 0.2], "shape": [3, 3, 3]}],
)
def test_times_that_are_numbers_stay_so_for_options_in_their_unit(options):
    name = save_as_netcdf(sensors(60))
    result = rbfdask.make_map(name, coords="x,y,time", values="pm", plain=True, **options)
    minutes = rbfdask.read_points(name, "x,y,time", "pm").points[:, 2]
    assert result.model.bounds[2] == (minutes.min(), minutes.max())
    assert 600 < np.ptp(minutes) <= 720


def test_times_come_in_lazy_frames_and_with_zones():
    table = sensors(60).drop_duplicates("time")
    model = rbfdask.fit(dask.dataframe.from_pandas(table[["x", "y", "time"]], 2), table.pm)
    np.testing.assert_allclose(model(table), table.pm, atol=1e-4)
    series = rbfdask.fit(pd.DatetimeIndex(table.time, tz="Europe/Paris"), table.pm, "linear")
    np.testing.assert_allclose(series(table.time - 2 * HOUR), table.pm, atol=1e-6)


def test_days_across_a_change_of_the_clocks_keep_their_nodes_and_take_a_rasters():
    days = pd.DataFrame({"date": pd.date_range("2024-03-05", periods=12, tz="America/Chicago")})
    table = sensors(15)[["x", "y", "pm"]].merge(days, "cross")
    rbfdask.make_map(
        table[::12], "like.tif", coords="x,y", kernel="linear", plain=True, spacing=1000
    )
    grid = rbfdask.make_map(table, coords="x,y,date", plain=True, like="like.tif").dataset
    assert grid.pm.shape == (12, *Grid.like("like.tif").shape[::-1])
    assert set(np.diff(grid.time)) == {np.timedelta64(1, "D")}


def test_doubtful_and_bad_times_are_named():
    table = sensors(40)
    save_with("%d/%m/%Y %H:%M")(table.assign(time=table.time - 240 * HOUR))
    with pytest.raises(InputError, match="day or its month first"):
        rbfdask.read_points("b.csv", "x,y,time", "pm")
    table.assign(time=table.time.astype(str).mask(table.index == 30, "soon")).to_csv("b.csv")
    with pytest.raises(InputError, match="'soon', which is no time"):
        rbfdask.read_points("b.csv", "x,y,time", "pm")
    with pytest.raises(InputError, match="last of the coordinates"):
        rbfdask.fit(table[["time", "x"]], table.pm)


def test_daily_readings_get_a_band_for_each_day_and_a_mask_in_space():
    lon, lat = np.random.default_rng(0).uniform([5, 50], [9, 53], (25, 2)).T
    days = pd.date_range("2024-02-27 09:00", periods=5)
    table = pd.DataFrame({"lon": lon, "lat": lat}).merge(pd.DataFrame({"date": days}), "cross")
    table.assign(t=table.lat + table.date.dt.day_of_year / 5).to_csv("a.csv", index=False)
    run("grid a.csv --coords lon,lat,date -o a.tif --spacing 0.25 --mask-distance 30km")
    with rasterio.open("a.tif") as file:
        assert file.descriptions == tuple(f"t_{day:%Y-%m-%dT%H:%M}" for day in days)
        is_kept = np.isfinite(file.read())
    assert (is_kept == is_kept[0]).all()
    assert 0.1 < is_kept.mean() < 0.8
    run("fit a.csv --coords lon,lat,date -o m.zarr")
    run("evaluate m.zarr --at a.csv -o at.csv")
    found = pd.read_csv("at.csv", parse_dates=["date"])
    pd.testing.assert_frame_equal(
        found, pd.read_csv("a.csv", parse_dates=["date"]), check_dtype=False
    )
    run("evaluate m.zarr -o g.parquet --bounds 6,7,51,52,2024-02-28,2024-02-29 --spacing 1,1,12h")
    assert [*pd.read_parquet("g.parquet").time.unique()] == [
        *pd.date_range("2024-02-28", periods=3, freq="12h")
    ]


def test_a_series_in_time_alone():
    table = sensors(60).drop_duplicates("time")
    table.assign(level=np.sin((table.time - START) / HOUR / 3))[["time", "level"]].to_csv(
        "a.csv", index=False
    )
    level = rbfdask.make_map("a.csv", coords="time", spacing="1h", plain=True).dataset.level
    assert level.sel(time=START + 6 * HOUR) == pytest.approx(np.sin(2), abs=1e-3)


def wind(places):
    space = np.array([10.0, 3, 0]) + 20 * np.cross([0.3, 0, 1], unit_vectors(places))
    return np.einsum("ncd,nd->nc", east_and_north(places), space)


def write_wind():
    places = cap(150, 20)[0]
    table = pd.DataFrame(
        np.c_[places, wind(places), places[:, 1]], columns=["lon", "lat", "u", "v", "t"]
    )
    table.to_csv("a.csv", index=False)
    return places


def test_vectors_are_the_dense_fit_of_their_components_in_space():
    places, targets = write_wind(), cap(50, 15, seed=1)[0]
    run("fit a.csv --values u,v --vectors --kernel linear --tol 1e-10 -o m.zarr")
    model, kernel = rbfdask.load("m.zarr"), kernels.Polyharmonic(1)
    in_space = np.einsum("nc,ncd->nd", wind(places), east_and_north(places))
    exact = dense_interpolant(kernel, unit_vectors(places), in_space, unit_vectors(targets), 0)
    exact = np.einsum("ncd,nd->nc", east_and_north(targets), exact)
    np.testing.assert_allclose(model(targets), exact, atol=1e-6)
    low, high = model.interval(targets)
    assert ((low < wind(targets)) & (wind(targets) < high)).mean() > 0.9
    assert model.simulate(targets, 3).shape == (3, 50, 2)
    assert model.total([0, 30, 75, 80]).mean == pytest.approx(
        wind(np.array([[15, 77.4]]))[0], abs=0.3
    )
    step = np.array([0, 1e-3])
    np.testing.assert_allclose(
        model.gradient(targets)[..., 1],
        (model(targets + step) - model(targets - step)) / 2e-3,
        atol=2e-3,
    )


@pytest.mark.parametrize("options", [{"values": "v,t,u"}, {"values": "v,u", "vectors": True}])
def test_a_map_of_the_wind_is_right_at_the_pole(options):
    write_wind()
    grid = rbfdask.make_map("a.csv", "a.nc", spacing=[30, 5], layers=["std"], **options).dataset
    at_pole = grid.sel(y=90)
    exact = wind(np.c_[grid.x, np.full(len(grid.x), 90)])
    np.testing.assert_allclose(np.c_[at_pole.u, at_pole.v], exact, atol=0.05)
    assert "t" not in grid or np.allclose(at_pole.t, 90, atol=1.5)


def test_the_wind_is_right_round_the_pole_of_a_projected_map():
    write_wind()
    nodes = {"bounds": [-1e4, 1e4, -1e4, 1e4], "shape": [2, 2]}
    grid = rbfdask.make_map("a.csv", values="u,v", to_crs="EPSG:3413", **nodes).dataset
    to_degrees = pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform
    places = np.transpose(to_degrees(*map(np.ravel, np.meshgrid(grid.x, grid.y))))
    np.testing.assert_allclose(np.c_[np.ravel(grid.u), np.ravel(grid.v)], wind(places), atol=0.05)
