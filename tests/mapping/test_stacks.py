"""A map for each day or column, and maps of directions and of classes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray
from commands import run
from expected_findings import warns_of
from faults import interrupt, striking
from surveys import EAST, LAT, LON, NORTH, gridded, quietly_gridded, refusal, write_table

import rbfdask
from rbfdask import findings
from rbfdask._base.events import Stage
from rbfdask._mapping import maps

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]
DAYS = pd.date_range("2020-06-11", periods=4)
RAIN = np.sin(LON)[:, None] + np.cos(LAT)[:, None] * np.arange(1, 5) + 10 * np.arange(4)
RAIN[np.arange(40), np.arange(40) % 4] = np.nan
NODES = "--bounds 21,25,37,40 --spacing 0.5"


def long_table(labels=DAYS):
    columns = {"station": np.repeat([f"S{i}" for i in range(60)], 4), "date": np.tile(labels, 60)}
    columns |= {"lon": LON.repeat(4), "lat": LAT.repeat(4), "rain": RAIN.ravel()}
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def own_fit(day, **options):
    model = rbfdask.fit(np.column_stack([LON, LAT]), RAIN[:, day], geographic=True, **options)
    return model.grid(rbfdask.Grid([(21, 25), (37, 40)], 0.5), ["std"]).compute()


def assert_each_is_its_own_fit(maps):
    for day, found in enumerate(maps):
        np.testing.assert_allclose(found, own_fit(day)["values"], atol=1e-8)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
@pytest.mark.slow
def test_each_date_has_the_map_of_its_own_rows(name):
    long_table().to_parquet(name) if name == "a.parquet" else long_table().to_csv(name, index=False)
    cube = quietly_gridded(f"{name} --by date {NODES} --layers std --plot p.png")
    assert cube.rain.dims == ("date", "y", "x")
    np.testing.assert_array_equal(cube.date, DAYS)
    assert_each_is_its_own_fit(cube.rain)
    np.testing.assert_allclose(cube.rain_std[2], own_fit(2)["values_std"], atol=1e-8)
    assert Path("p.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "labels",
    [
        DAYS.strftime("%Y%m%d"),
        DAYS.strftime("%d.%m.%Y"),
        DAYS.strftime("%m/%d/%Y"),
        DAYS.strftime("%m/%d/%y 12:00 AM"),
        DAYS.strftime("%Y-%m-%dT02:00:00+02:00"),
        DAYS.strftime("%Y/%m/%d %H:%M"),
    ],
    ids=lambda labels: labels[0],
)
def test_dates_in_other_forms_make_a_time_axis(labels):
    long_table(labels).to_csv("a.csv", index=False)
    np.testing.assert_array_equal(quietly_gridded(f"a.csv --by date {NODES}").date, DAYS)


@pytest.mark.parametrize("output", ["g.zarr", "g.nc"])
@pytest.mark.parametrize(
    "labels",
    [
        [5, 10, 20, 100],
        [0.5, 1, 2, 10],
        ["Alm", "b", "c d", "é"],
        ["1.1", "1.10", "1.2", "2"],
        ["2008-09", "2009-10", "2010-11", "2011-12"],
    ],
)
@pytest.mark.slow
def test_other_labels_are_sorted(output, labels):
    long_table(labels).to_csv("a.csv", index=False)
    run(f"grid a.csv --by 2 {NODES} -o {output}")
    with xarray.open_dataset(output) as cube:
        assert cube.date.values.tolist() == labels
        assert_each_is_its_own_fit(cube.rain)
    assert json.loads(run(f"info {output} --json").stdout)["kind"] == "grid"


def test_dates_of_either_order_stay_text():
    long_table(["01/02/2020", "01/03/2020", "01/04/2020", "01/05/2020"]).to_csv(
        "a.csv", index=False
    )
    cube, warnings = gridded(f"a.csv --by date {NODES}")
    assert "day or the month first" in warnings
    assert cube.date[0] == "01/02/2020"


def test_files_with_their_own_epochs_and_formats_share_one_time_axis():
    for day in (0, 1):
        variables = {"lon": ("station", LON), "lat": ("station", LAT)}
        variables["rain"] = ("station", "date"), RAIN[:, day : day + 3 : 2][:, : 2 - day]
        time = "date", [0, 2][: 2 - day], {"units": f"days since {DAYS[day]}"}
        xarray.Dataset(variables, {"date": time}).to_netcdf(f"{day}.nc")
    write_table(lon=LON, lat=LAT, date="2020-06-14", rain=RAIN[:, 3])
    cube = quietly_gridded(f"0.nc 1.nc a.csv --by date {NODES}")
    np.testing.assert_array_equal(cube.date, DAYS)
    assert_each_is_its_own_fit(cube.rain)


def test_a_geotiff_has_a_band_for_each_date():
    long_table(DAYS + pd.to_timedelta([0, 0, 0, 9], "D")).to_csv("a.csv", index=False)
    run(f"grid a.csv --by date {NODES} -o g.tif")
    with rasterio.open("g.tif") as found:
        assert found.descriptions[::3] == ("rain_2020-06-11", "rain_2020-06-23")
        assert found.xy(0, 0) == (21, 40)
        assert_each_is_its_own_fit(found.read()[:, ::-1])
    assert ".nc" in run("grid a.csv --by date -o g.csv", status=2).stderr


@pytest.mark.parametrize("command", ["grid", "map"])
@pytest.mark.slow
def test_a_day_with_too_few_rows_is_blank_and_stops_nothing(command):
    table = long_table()
    table.loc[table.date == DAYS[1], "rain"] = np.nan
    table[(table.date != DAYS[3]) | (table.station == "S8")].to_csv("a.csv", index=False)
    cube, warnings = gridded(f"a.csv --by date {NODES}", command)
    assert (cube.rain.count(("x", "y")) > 0).values.tolist() == [True, False, True, False]
    assert "Left blank: 2020-06-12" in warnings
    assert cube.blank_maps == "2020-06-12; 2020-06-14"
    assert "None of the 60 maps" in refusal("a.csv --by station --degree 3")


def test_a_stack_of_rasters_has_its_holes_filled_day_by_day():
    x, y = np.arange(8.0) + 100, np.arange(6.0) + 200
    planes = np.arange(1, 4)[:, None, None] * (x + 2 * y[:, None])
    cells = np.where(np.random.default_rng(0).random(planes.shape) < 0.3, np.nan, planes)
    coords = {"time": DAYS[[0, 1, 3]], "y": y, "x": x}
    xarray.Dataset({"z": (("time", "y", "x"), cells)}, coords).to_netcdf("a.nc")
    cube = quietly_gridded("a.nc --by time")
    np.testing.assert_allclose(cube.z, planes, atol=1e-6)
    np.testing.assert_array_equal(cube.time, coords["time"])


def test_mixed_dates_are_refused_with_their_column():
    long_table().to_csv("a.csv", index=False)
    assert "The column date tells them apart" in refusal("a.csv")
    long_table(list("abcd")).rename(columns={"date": "run"}).to_parquet("a.parquet")
    assert "--by run" in refusal("a.parquet")
    write_table(lon=np.tile(LON, 2), lat=np.tile(LAT, 2), t=np.append(LAT, LAT + 0.01))
    quietly_gridded("a.csv")


@pytest.mark.slow
def test_each_column_may_have_its_own_rows():
    write_table(lon=LON, lat=LAT, **{f"d{day}": RAIN[:, day] for day in range(4)})
    line = f"a.csv --values d0,d1,d2,d3 {NODES}"
    unasked = quietly_gridded(line)
    assert_each_is_its_own_fit(unasked[f"d{day}"] for day in range(4))
    quietly_gridded(f"{line} --no-separate")
    grid = quietly_gridded(f"{line} --separate --layers std")
    assert_each_is_its_own_fit(grid[f"d{day}"] for day in range(4))
    np.testing.assert_allclose(grid.d3_std, own_fit(3)["values_std"], atol=1e-8)
    together, alone = (
        quietly_gridded(f"a.csv --values {v} {NODES}", "map") for v in ("d0,d2", "d2")
    )
    np.testing.assert_allclose(together.d2, alone.d2, atol=1e-8)
    assert "--report" in refusal(f"{line} --separate --report r.html")


def test_weights_and_covariates_go_with_their_rows():
    table = long_table().assign(w=lambda t: 1 + t.lat - 36, c=lambda t: t.lon * t.lat)
    x, y = np.arange(19.0, 28), np.arange(35.0, 43)
    xarray.Dataset({"c": (("y", "x"), x * y[:, None])}, {"x": x, "y": y}).to_netcdf("c.nc")
    table.to_csv("a.csv", index=False)
    table[table.date == DAYS[2]].to_csv("day.csv", index=False)
    options = f"{NODES} --weights w --smoothing 0.1 --covariates c=c.nc"
    cube, day = quietly_gridded(f"a.csv --by date {options}"), quietly_gridded(f"day.csv {options}")
    np.testing.assert_allclose(cube.rain[2], day.rain, atol=1e-8)


@pytest.mark.parametrize("small_rows", [1000, 0])
def test_an_interrupted_stack_goes_on(monkeypatch, small_rows):
    monkeypatch.setattr(maps, "SMALL_ROWS", small_rows)
    long_table().to_csv("a.csv", index=False)
    line = f"grid a.csv --by date {NODES} -o g.zarr"
    with striking((Stage.MAPPING, 2), interrupt):
        run(line, status=1)
    assert "unfinished run of other options" in run(f"{line} --kernel linear", status=2).stderr
    result = run(f"{line} --json")
    assert "of the 4 maps are already written" in result.stderr
    assert json.loads(result.stdout)["points_used"] == 200
    assert_each_is_its_own_fit(xarray.open_zarr("g.zarr").rain)


def test_a_dry_run_counts_all_the_maps():
    long_table().to_csv("a.csv", index=False)
    plan = json.loads(run(f"grid a.csv --by date {NODES} -o g.nc --dry-run --json").stdout)
    assert (plan["points"], plan["targets"]) == (200, 4 * 9 * 7)


@pytest.mark.slow
@pytest.mark.parametrize("small_rows", [1000, 0])
def test_on_workers_the_maps_and_the_warnings_are_the_same(monkeypatch, small_rows):
    monkeypatch.setattr(maps, "SMALL_ROWS", small_rows)
    table = long_table()
    pd.concat([table, table[:3].assign(lon=0, lat=0)]).to_csv("a.csv", index=False)
    cube, warnings = gridded(f"a.csv --by date {NODES} --workers 2")
    assert warnings.startswith("3 rows of a.csv are at (0, 0)")
    assert_each_is_its_own_fit(cube.rain)


@pytest.mark.parametrize("command", ["grid", "map"])
@pytest.mark.parametrize(("name", "middle"), [("wind_direction", 0), ("v", 0), ("azimuth", 180)])
@pytest.mark.slow
def test_directions_cross_their_seam(command, name, middle):
    def direction(lon):
        return (middle + 4 * (lon - 23) + middle) % 360 - middle

    write_table(lon=LON, lat=LAT, **{name: direction(LON)})
    assert "--angles" in refusal(f"a.csv {NODES}", command)
    grid = quietly_gridded(f"a.csv {NODES} --angles", command)
    assert abs((grid[name] - direction(grid.x) + 180) % 360 - 180).max() < 0.3
    assert -middle <= grid[name].min() < grid[name].max() < 360 - middle
    assert "directions" not in gridded(f"a.csv {NODES} --no-angles", command)[1]


def test_what_is_no_direction_is_refused():
    write_table(lon=LON, lat=LAT, wdir=[990, *LON[1:]])
    assert "--nodata 990" in refusal("a.csv --angles")
    assert "--layers is for quantities" in refusal("a.csv --angles --layers slope")


@pytest.mark.parametrize("command", ["grid", "map"])
@pytest.mark.parametrize("name", ["lithology", "v"])
@pytest.mark.slow
def test_codes_give_the_likeliest_class(command, name):
    def code(east):
        return np.array([1, 9, 4])[np.digitize(east, [500_333, 500_667])]

    write_table(x=EAST, y=NORTH, **{name: code(EAST)})
    assert "--categories" in refusal("a.csv --spacing 20", command)
    found = quietly_gridded("a.csv --spacing 20 --categories", command)[name]
    assert set(np.unique(found.fillna(1))) == {1, 4, 9}
    assert (found == code(found.x.values)).sum() > 0.9 * found.count()


def test_classes_may_be_names():
    write_table(x=EAST, y=NORTH, rock=np.where(EAST < 500_500, "shale", "red granite"))
    found = quietly_gridded("a.csv --spacing 20 --categories").rock
    assert (found.flag_meanings, found.flag_values.tolist()) == ("red_granite shale", [1, 2])
    assert found[10, [2, -2]].values.tolist() == [2, 1]
    write_table(x=np.tile(EAST, 2), y=np.append(NORTH, NORTH + 1), v=np.arange(120))
    assert "120 distinct values" in refusal("a.csv --categories")


def test_classes_that_look_like_something_else():
    write_table(x=EAST[:30], y=NORTH[:30], unit=[1, 2] * 15)
    write_table("b.csv", x=EAST[30:], y=NORTH[30:], unit=["1", "2", "1", "3a", "None"] * 6)
    found = quietly_gridded("a.csv b.csv --spacing 50 --categories")
    assert (found.unit.flag_meanings, found.points_used) == ("1 2 3a None", 60)
    write_table(x=EAST, y=NORTH, unit=[21010101, 21010102, 0] * 20)
    assert quietly_gridded("a.csv --spacing 50 --categories --nodata 0").unit.min() == 21010101
    assert "too long for float32" in refusal("a.csv --categories --dtype float32")


@pytest.mark.parametrize(
    "values", [5 * (EAST // 200), 17 + EAST % 3 // 1, EAST - 500_000, (EAST - 500_000) * 0.36]
)
def test_contours_and_plain_quantities_draw_no_warning(values):
    write_table(x=EAST, y=NORTH, v=values.round())
    assert "look like" not in gridded("a.csv")[1]


def test_contours_name_their_map_though_there_is_only_one_date():
    table = long_table().loc[lambda rows: rows.date == DAYS[0]]
    rbfdask.make_map(
        table, "a.zarr", by="date", values="rain", plain=True, contours="lines.geojson"
    )
    features = json.loads(Path("lines.geojson").read_text())["features"]
    assert {each["properties"]["map"] for each in features} == {"rain_2020-06-11"}


def test_more_bands_than_a_geotiff_holds_are_refused_before_any_fit():
    table = pd.DataFrame({"x": EAST[:2], "y": NORTH[:2], "z": 1.0}).iloc[np.arange(33_000) % 2]
    with pytest.raises(rbfdask.InputError, match="66,000 bands"):
        rbfdask.make_map(
            table.assign(run=range(33_000)),
            "a.tif",
            by="run",
            values="z",
            layers=["std"],
            shape=[4, 4],
        )


def test_a_resumed_run_still_says_that_a_column_tells_its_repeats_apart():
    options = {"values": "rain", "plain": True, "spacing": 0.5, "duplicates": "mean"}
    with (
        warns_of(findings.RepeatsDisagree),
        striking((Stage.GRIDDING, 0), interrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        rbfdask.make_map(long_table(), "a.zarr", **options)
    with warns_of(findings.RepeatsDisagree, column="date"):
        rbfdask.make_map(long_table(), "a.zarr", **options)
