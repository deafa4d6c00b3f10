"""``make_map``: what it takes, what it returns, and what its outputs say of themselves."""

import json
import pickle
import shlex
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray
from commands import run
from expected_findings import warns_of
from faults import interrupt, recording, striking
from places import STORED

import rbfdask
from rbfdask import InputError, findings, make_map
from rbfdask._base.events import Stage
from rbfdask._base.stopping import Stopped, stoppable
from rbfdask._model import costs
from rbfdask._service.settings import output_keys

pytestmark = pytest.mark.usefixtures("in_a_folder")

NODES = {"bounds": [0, 100, 0, 100], "spacing": 10, "plain": True}


def plane(x, y):
    return 5 + 0.2 * x - 0.1 * y


def survey(count=60):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, count))
    return pd.DataFrame({"x": x, "y": y, "depth": plane(x, y)})


def days():
    dates = pd.to_datetime(["2024-05-01", "2024-05-02", "2024-05-04"])
    parts = [
        survey().assign(date=date, depth=lambda t, i=i: t.depth + i) for i, date in enumerate(dates)
    ]
    return pd.concat(parts)


def assert_is_the_plane(variable, raised=0):
    expected = plane(variable.x, variable.y) + raised
    np.testing.assert_allclose(variable, expected.transpose(*variable.dims), atol=1e-8)


@pytest.mark.parametrize("output", [None, "a.zarr", "a.nc", "a.tif", "a.csv"])
def test_the_result_is_the_same_lazy_dataset_whatever_is_written(output):
    result = make_map(survey(), output, **NODES)
    assert result.dataset.depth.chunks
    assert_is_the_plane(result.dataset.depth)
    assert result.model([[10, 20]]) == pytest.approx(plane(10, 20))
    assert result.report == result.model.report
    assert {path.name for path in Path().iterdir()} == {output} - {None}


def test_a_map_keeps_names_units_and_the_crs():
    table = survey()
    frame = geopandas.GeoDataFrame(
        table[["depth"]], geometry=geopandas.points_from_xy(table.x, table.y), crs=32633
    )
    frame.attrs["units"] = {"depth": "ft"}
    result = make_map(frame, "a.tif", layers="std,slope,power", model="m.zarr", **NODES)
    units = {name: own.attrs.get("units") for name, own in result.dataset.items()}
    assert units == {"depth": "ft", "depth_std": "ft", "depth_slope": "ft m-1", "depth_power": None}
    run("evaluate m.zarr -o b.tif --spacing 10")
    for name in ("a.tif", "b.tif"):
        with rasterio.open(name) as raster:
            assert (raster.units[0], raster.descriptions[0], raster.crs.to_epsg()) == (
                "ft",
                "depth",
                32633,
            )


@pytest.mark.parametrize("output", [None, "a.nc", "a.zarr"])
def test_stations_in_xarray_keep_their_time_axis(output):
    table, times = survey(), pd.date_range("2024-05-01", periods=3)
    depths = ("time", "station"), table.depth.to_numpy() + np.arange(3)[:, None], {"units": "m"}
    places = {name: ("station", table[name].to_numpy()) for name in "xy"}
    result = make_map(xarray.Dataset({"depth": depths}, places | {"time": times}), output, **NODES)
    np.testing.assert_array_equal(result.dataset.time, times)
    assert result.dataset.depth.units == "m"
    assert_is_the_plane(result.dataset.depth.sel(time="2024-05-03"), 2)
    assert list(result.model) == ["2024-05-01", "2024-05-02", "2024-05-03"]


def test_each_column_keeps_its_own_rows():
    table = survey().assign(other=lambda t: t.depth.where(t.index % 2 == 0) + 1)
    result = make_map(table, values=["depth", "other"], kernel="linear", spacing=10)
    used = {name: model.report.points_used for name, model in result.model.items()}
    assert used == {"depth": 60, "other": 30}


def test_a_blank_map_has_no_model_and_no_values():
    table = pd.concat([days(), survey(1).assign(date=pd.Timestamp("2024-05-09"))])
    with warns_of(findings.BlankMaps, titles=("2024-05-09",)):
        result = make_map(table, by="date", **NODES)
    assert len(result.model) == 3
    assert result.dataset.depth.isnull().all(["x", "y"]).values.tolist() == [False] * 3 + [True]


def test_a_map_that_is_not_written_is_checked_all_the_same():
    table = survey().assign(depth=np.random.default_rng(1).normal(size=60))
    with warns_of(findings.Overshoot):
        make_map(table, kernel="quintic", bounds=[-50, 150, -50, 150], plain=True)


def test_objects_take_the_place_of_files():
    like = xarray.DataArray(
        np.zeros((5, 6)), {"y": 10.0 + 20 * np.arange(5), "x": 20.0 * np.arange(6)}
    )
    cover = (like + like.x * like.y).rename("cover")
    table = survey().assign(depth=lambda t: t.depth + 0.01 * t.x * t.y).query("10 < y < 90")
    found = make_map(
        table,
        like=like,
        covariates={"cover": cover},
        mask_polygon=[(-1, -1), (81, -1), (81, 101), (-1, 101)],
        exclude_polygon=shapely.box(-5, -5, 30, 40),
        kernel=rbfdask.kernels.Polyharmonic(2),
        plain=True,
    ).dataset.depth
    is_kept = (found.x < 81) & ((found.x > 30) | (found.y > 40))
    expected = (plane(found.x, found.y) + 0.01 * found.x * found.y).where(is_kept)
    np.testing.assert_allclose(found, expected.transpose("y", "x"), atol=1e-6)


def test_an_excluded_polygon_leaves_the_maps_own_mask_in_place():
    options = {"kernel": "linear", "bounds": [0, 400, 0, 100], "spacing": 10}
    whole = make_map(survey(), **options).dataset.depth.load()
    found = make_map(
        survey(), exclude_polygon=shapely.box(15, -5, 35, 105), **options
    ).dataset.depth
    assert whole.sel(x=400).isnull().all()
    xarray.testing.assert_allclose(found, whole.where((whole.x < 15) | (whole.x > 35)))


def test_an_output_names_the_command_that_repeats_it_and_no_folder(tmp_path):
    survey().assign(depth=lambda t: np.exp(np.sin(t.x / 30))).to_csv("wells 1.csv", index=False)
    make_map(tmp_path / "wells 1.csv", "a.tif", log=True, limits=(0, None), spacing=7, plain=True)
    with rasterio.open("a.tif") as first:
        tags, values = first.tags(), first.read()
    assert str(tmp_path) not in str(tags)
    assert json.loads(tags["rbfdask_options"])["kernel"] == "thin_plate_spline"
    run([*shlex.split(tags["history"])[1:], "-o", "b.tif"])
    with rasterio.open("b.tif") as second:
        np.testing.assert_allclose(second.read(), values, rtol=1e-12)


def test_a_large_model_outlives_its_checkpoints(stored_in_small_chunks):
    assert make_map(survey(), "a.zarr", **NODES).model([[1, 2]]) == pytest.approx(plane(1, 2))
    result = make_map(survey(), "b.zarr", keep_model=False, **NODES)
    assert_is_the_plane(result.dataset.depth)
    with pytest.raises(InputError, match="keep_model"):
        _ = result.model


def test_a_resumed_stack_has_all_its_models_and_fits_none_again():
    with pytest.raises(KeyboardInterrupt), striking((Stage.MAPPING, 3), interrupt):
        make_map(days(), "a.zarr", by="date", **NODES)
    with recording() as moments:
        result = make_map(days(), "a.zarr", by="date", **NODES)
    assert "3 of the 3 maps are already written" in moments
    found = [model([[0, 0]])[0] for model in result.model.values()]
    assert found == pytest.approx([5, 6, 7])


def test_a_result_draws_and_shows_itself():
    result = make_map(survey(), colormap="magma", **NODES)
    [image] = result.plot(color_range=(0, 30)).axes[0].images
    assert image.get_clim() == (0, 30)
    assert image.get_cmap().name == "magma"
    assert "data:image/png;base64," in result._repr_html_()
    assert repr(result) == "<rbfdask.MapResult: depth on (y: 11, x: 11), from 60 points>"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spaceing": 1}, "Did you mean 'spacing'"),
        ({"bounds": [0, 0, 100, 100]}, r"two corners.*bounds=\(0, 100, 0, 100\)"),
        ({"variable": "height"}, "no variable 'height'. It has depth"),
        ({"values": survey().depth}, "must name a column"),
        ({"workers": 1.5}, "workers must be a whole number"),
        ({"interval": 5}, "those of contours"),
        ({"contours": "c.shp"}, "contours must end in"),
        ({"contours": "c.ply", "interval": 1}, "2-D, so its contours go to"),
        ({"model": "a.zarr"}, "within the output"),
        ({"model": "m.nc"}, "model must end in .zarr"),
        ({"plot": "p.png", "colormap": "rainbows"}, "rainbow"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "either scheduler or workers"),
    ],
)
def test_bad_options_are_refused_before_the_fit(options, message):
    with recording() as moments, pytest.raises(InputError, match=message):
        make_map(survey(), "a.zarr", **options)
    assert not {(Stage.SELECTING, 0), (Stage.SORTING, 0)} & set(moments)
    assert not list(Path().iterdir())


def test_the_model_beside_a_map_may_replace_its_own_start():
    make_map(survey(), "a.tif", model="m.zarr", **NODES)
    make_map(survey(70), "a.tif", model="m.zarr", start="m.zarr", overwrite=True, **NODES)
    assert rbfdask.load("m.zarr").report.points_used == 70
    with pytest.raises(InputError, match="already exists"):
        make_map(survey(), "b.tif", model="m.zarr", **NODES)


def test_a_model_that_appears_during_the_run_is_left_alone():
    def appear():
        Path("m.zarr/theirs").write_text("theirs")

    with (
        pytest.raises(rbfdask.RBFDaskError, match="finished work is kept"),
        striking((Stage.SAVING, 0), appear),
    ):
        make_map(survey(), "a.tif", model="m.zarr", **NODES)
    assert [path.name for path in Path("m.zarr").iterdir()] == ["theirs"]
    assert not Path("a.tif").exists()


def test_each_map_of_a_stack_has_a_stored_model():
    make_map(days(), "a.nc", by="date", model="m.zarr", **NODES)
    assert rbfdask.load("m.zarr/2024-05-04")([[0, 0]]) == pytest.approx(7)
    with pytest.raises(InputError, match=r"for each map\. Name one, such as m\.zarr/2024-05-01"):
        rbfdask.load("m.zarr")


def test_directions_are_saved_evaluated_and_reported():
    table = (
        survey(200).assign(depth=lambda t: (340 + 0.4 * t.x) % 360).rename(columns={"depth": "dip"})
    )
    table.loc[7, "dip"] = 180
    sides = {"model": "m.zarr", "report": "r.html", "outliers": "o.csv", "robust": True}
    result = make_map(table, "a.zarr", angles=True, layers="std", **sides, **NODES)
    run("evaluate m.zarr -o b.zarr --bounds 0,100,0,100 --spacing 10 --layers std")
    xarray.testing.assert_allclose(xarray.open_zarr("b.zarr"), result.dataset)
    for model in (rbfdask.load("m.zarr"), pickle.loads(pickle.dumps(result.model))):
        assert model([[25, 50], [75, 50]]) == pytest.approx([350, 10], abs=0.01)
        assert 0 < model.std([[25, 50]])[0] < 1
        with pytest.raises(InputError, match="A model of directions"):
            model.gradient([[25, 50]])
    blunder = pd.read_csv("o.csv").set_index("row").loc[7]
    assert (blunder.dip, blunder.dip_expected) == pytest.approx(
        (180, (340 + 0.4 * blunder.x) % 360), abs=1
    )
    assert "Its uncertainty" in Path("r.html").read_text()


def test_classes_are_saved_evaluated_and_reported():
    table = survey(200).assign(rock=lambda t: np.where(t.x < 50, "wet clay", "sand"))
    table.to_csv("a.csv", index=False)
    run(
        "map a.csv --coords x,y --values rock --categories --kernel linear -o a.tif --report r.html"
    )
    run("fit a.csv --coords x,y --values rock --categories -o m.zarr")
    model = rbfdask.load("m.zarr")
    assert [model.classes[code] for code in model([[10, 50], [90, 50]])] == ["wet clay", "sand"]
    run("evaluate m.zarr --at a.csv -o at.csv")
    assert pd.read_csv("at.csv").rock.map(model.classes).tolist() == table.rock.tolist()
    with rasterio.open("a.tif") as raster:
        assert raster.tags(1)["flag_meanings"] == "sand wet_clay"
    assert "the first class" in Path("r.html").read_text()
    assert "have no contours" in run("contour m.zarr -o c.gpkg", status=2).stderr


def test_stored_transforms_and_stacks_of_models_still_open():
    table = pd.read_csv(STORED / "unfinished-grids-v1" / "points.csv")
    places, day = table[["x", "y"]], table[table.day == 2]
    np.testing.assert_allclose(
        rbfdask.load(STORED / "transforms-v6" / "angles")(places), table.dir, atol=1e-6
    )
    classes = rbfdask.load(STORED / "transforms-v6" / "classes")
    assert [classes.classes[code] for code in classes(places)] == table.rock.tolist()
    np.testing.assert_allclose(rbfdask.load(STORED / "models-v1" / "2")(day[["x", "y"]]), day.z)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("stack", "--by day"),
        (
            "masked",
            "--mask-hull --mask-distance 30 --mask-polygon poly.csv --limits 0,inf --log "
            "--crs EPSG:32633",
        ),
    ],
)
def test_a_grid_that_checkpoint_format_1_left_unfinished_goes_on(name, flags):
    shutil.copytree(STORED / "unfinished-grids-v1", ".", dirs_exist_ok=True)
    Path(name).rename("a.zarr")
    line = f"grid points.csv --coords x,y --values z --bounds 0,100,0,100 --shape 9,9 {flags}"
    assert "of other options" in run(f"{line} --tol 1e-7 -o a.zarr", status=2).stderr
    assert "of other" in run(f"{line} --exclude-polygon poly.csv -o a.zarr", status=2).stderr
    assert "are already written" in run(f"{line} -o a.zarr").stderr
    run(f"{line} -o b.zarr")
    xarray.testing.assert_allclose(xarray.open_zarr("a.zarr"), xarray.open_zarr("b.zarr"))


def test_a_rerun_with_another_option_is_told_which(monkeypatch):
    monkeypatch.setattr(costs, "TARGETS_PER_TILE", 30)
    survey().to_csv("a.csv", index=False)
    with striking((Stage.GRIDDING, 1), interrupt):
        run("grid a.csv -o a.tif --spacing 10", status=1)
    said = run("grid a.csv -o a.tif --spacing 10 --dtype float32", status=2).stderr
    assert "other options (--dtype was float64, and is now float32)" in said


def test_maps_whose_titles_would_clash_each_keep_their_model():
    long = "depth of the water table below the ground at the end of the summer"
    table = pd.concat([survey().assign(site=name) for name in ("a", "a ")]).rename(
        columns={"depth": long}
    )
    result = make_map(
        table.assign(b=1.0), by="site", values=[long, "b"], separate=True, model="m.zarr", **NODES
    )
    assert (
        len(result.model) == len([each for each in Path("m.zarr").iterdir() if each.is_dir()]) == 4
    )
    assert result.dataset.b.shape == (2, 11, 11)


def test_a_stop_as_the_output_appears_does_not_lose_the_model():
    def stop_once_it_is_there():
        if Path("a.tif").exists():
            raise Stopped

    with stoppable(stop_once_it_is_there):
        make_map(survey(), "a.tif", model="m.zarr", **NODES)
    assert rbfdask.load("m.zarr").report.points_used == 60


def test_a_stored_model_refuses_a_dtype_that_would_merge_its_codes():
    survey().assign(depth=lambda t: 123456789 + (t.x > 50)).to_csv("a.csv", index=False)
    run("fit a.csv --categories -o m.zarr")
    for targets in ("-o o.nc", "--at a.csv -o o.csv"):
        assert (
            "too long for float32"
            in run(f"evaluate m.zarr --dtype float32 {targets}", status=2).stderr
        )


def test_corrected_units_are_not_resumed_over():
    table = survey()
    table.attrs["units"] = {"depth": "ft"}
    with pytest.raises(KeyboardInterrupt), striking((Stage.GRIDDING, 0), interrupt):
        make_map(table, "a.nc", **NODES)
    table.attrs["units"] = {"depth": "m"}
    with pytest.raises(InputError, match="units was"):
        make_map(table, "a.nc", **NODES)


def test_the_service_knows_what_each_kind_of_job_writes():
    files = {"output": "o", "model": "m", "contours": "c", "plot": "p"}
    assert set(output_keys({"kind": "map"} | files)) == set(files)
    assert output_keys({"kind": "evaluate", "model": "m", "output": "o"}) == ["output"]


@pytest.mark.parametrize("output", ["a.nc", "a.zarr", "a.tif"])
def test_a_result_never_shows_a_later_runs_output(output):
    first = make_map(survey(), output, **NODES)
    make_map(survey().assign(depth=0.0), output, overwrite=True, **NODES)
    assert_is_the_plane(first.dataset.depth)
    assert first.plot().axes[0].images[0].get_clim()[1] > 20


def test_a_geotiff_is_drawn_without_its_model():
    assert "base64" in make_map(survey(), "a.tif", keep_model=False, **NODES)._repr_html_()


def test_a_cube_with_holes_is_mapped_by_its_time():
    cube = make_map(days(), by="date", **NODES).dataset.depth.load()
    result = make_map(cube.where((cube.x != 50) | (cube.y != 50)), kernel="thin_plate_spline")
    xarray.testing.assert_allclose(result.dataset.depth, cube)
    for label in (cube.date.values[2], pd.Timestamp("2024-05-04"), "2024-05-04"):
        assert result.model[label]([[0, 0]]) == pytest.approx(7)


def test_a_model_takes_the_points_of_geopandas_in_any_crs():
    table = survey()
    points = geopandas.GeoSeries.from_xy(table.x + 500_000, table.y + 5e6, crs=32633)
    model = rbfdask.fit(points, table.depth)
    assert model.crs.to_epsg() == 32633
    np.testing.assert_allclose(model(points.to_crs(4326).to_frame()), table.depth, atol=1e-6)


def test_a_mask_that_leaves_nothing_is_noticed_without_an_output():
    with warns_of(findings.EmptyMask):
        make_map(survey(), exclude_polygon=shapely.box(-9, -9, 200, 200), **NODES)
