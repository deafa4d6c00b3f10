"""Realisations, exceedance, totals and profiles, as the commands deliver them."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray
from commands import run
from faults import interrupt, recording
from globe import cap, field
from oracles import scattered
from surveys import refusal

import rbfdask
from rbfdask._base.events import Estimate, Stage, listening
from rbfdask._model import costs
from rbfdask._model.grid import writing
from rbfdask._runtime.dask.clients import local_workers

CORNER = np.array([500_000, 5_000_000])
NODES = "--bounds 500000,500100,5000000,5000100 --spacing 5"
GRID = rbfdask.Grid([(500_000, 500_100), (5_000_000, 5_000_100)], spacing=5)


@pytest.fixture(autouse=True)
def model(in_a_folder):
    points, values = scattered(150)
    table = pd.DataFrame(100 * points + CORNER, columns=["x", "y"]).assign(z=values, w=-values)
    table.to_csv("a.csv", index=False)
    run("fit a.csv --values z --kernel linear --crs EPSG:32633 -o model.zarr")
    return rbfdask.load("model.zarr")


def places_of(dataset):
    return np.stack(np.meshgrid(dataset.x, dataset.y), axis=-1)


@pytest.mark.slow
def test_every_route_writes_the_models_own_realisations_and_exceedance(model):
    asked = f"{NODES} --realisations 35 --seed 3 --exceeds 0.5,-1"
    run(f"evaluate model.zarr {asked} -o a.zarr --plot a.png")
    run(f"grid a.csv --values z --kernel linear --crs EPSG:32633 {asked} -o b.tif")
    written = xarray.open_zarr("a.zarr")
    expected = model.simulate(places := places_of(written), 35, seed=3)
    assert written.z.dims == ("realisation", "y", "x")
    np.testing.assert_allclose(written.z, expected, atol=1e-6)
    np.testing.assert_allclose(written["z_above_0.5"][7], model.exceedance(places, 0.5), atol=1e-9)
    assert written["z_above_-1"].units == "1"
    with rasterio.open("b.tif") as bands:
        np.testing.assert_allclose(bands.read()[:35, ::-1], expected, atol=1e-6)
    np.testing.assert_allclose(model.grid(GRID, realisations=35, seed=3).z, expected, atol=1e-6)

    pd.DataFrame(places[4], columns=["x", "y"]).to_csv("at.csv", index=False)
    run("evaluate model.zarr --at at.csv --realisations 2 --seed 3 --exceeds 0.5 -o t.csv")
    table = pd.read_csv("t.csv")
    assert list(table) == ["x", "y", "z_0", "z_1", "z_above_0.5"]
    np.testing.assert_allclose(table.z_1, expected[1, 4], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("is_separate", [False, True])
def test_the_columns_of_a_map_do_not_share_their_errors(is_separate):
    options = {"plain": True, "values": "z,w", "kernel": "linear", "realisations": 200}
    options |= {"separate": is_separate, "shape": [5, 4]}
    written = rbfdask.make_map("a.csv", "a.nc", **options).dataset
    assert abs(np.corrcoef(written.z[:, 1, 1], written.w[:, 1, 1])[0, 1]) < 0.25
    xarray.testing.assert_allclose(rbfdask.make_map("a.csv", **options).dataset, written, atol=1e-6)


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_realisations_of_a_large_model_resume(model, workers, monkeypatch, stored_in_small_chunks):
    monkeypatch.setattr(costs, "TARGETS_PER_TILE", 100)
    monkeypatch.setattr(writing, "DRAWS_PER_TILE", 4)
    large, mask = rbfdask.load("model.zarr"), rbfdask.Mask(polygon=shapely.Point(CORNER).buffer(80))
    options, solves = {"realisations": 10, "mask": mask}, []

    def in_the_second_batch(event):
        if not isinstance(event, Estimate):  # It begins no stage.
            solves.append(getattr(event, "stage", None))
        if solves.count(Stage.SIMULATING) == 2 and solves[-3:] == [Stage.GRIDDING] * 3:
            interrupt()

    with local_workers(workers, None) if workers else nullcontext() as client:
        with pytest.raises(KeyboardInterrupt), listening(in_the_second_batch):
            large.write_grid(GRID, "a.zarr", client=client, **options)
        with pytest.raises(rbfdask.InputError, match="seed"):
            large.write_grid(GRID, "a.zarr", seed=1, **options)
        with recording() as moments:
            large.write_grid(GRID, "a.zarr", client=client, **options)
    assert 1 <= moments.count((Stage.SIMULATING, 0)) <= 2
    np.testing.assert_allclose(
        xarray.open_zarr("a.zarr").z, model.grid(GRID, **options).z, atol=1e-6
    )
    assert "realisation 10" in run("info a.zarr").stdout


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--realisations 2 --kernel wendland", "wendland"),
        ("--realisations 2 --by w", "--by"),
        ("--realisations 2 --angles", "--angles"),
        ("--exceeds 2 --categories", "--categories"),
        ("--seed 2", "--realisations"),
        ("--exceeds high", "exceeds"),
    ],
)
def test_what_a_map_cannot_give_is_refused_before_the_fit(flags, named):
    with recording() as moments:
        assert named in refusal(f"a.csv --values z {flags}")
    assert (Stage.SORTING, 0) not in moments


def write_parcels(name):
    geopandas = pytest.importorskip("geopandas")
    boxes = [shapely.box(*CORNER + 10, *CORNER + 40), shapely.box(*CORNER + 40, *CORNER + 130)]
    frame = geopandas.GeoDataFrame({"name": ["=low", "high"]}, geometry=boxes, crs=32633)
    if name.endswith(".csv"):
        frame.set_index("name").get_coordinates().to_csv(name)
    elif name.endswith(".parquet"):
        frame.to_parquet(name)
    else:
        frame.to_crs(4326).to_file(name, driver="KML" if name.endswith(".kml") else None)
    return boxes


@pytest.mark.parametrize("name", ["p.geojson", "p.gpkg", "p.shp", "p.kml", "p.parquet", "p.csv"])
def test_total_adds_up_each_named_polygon_of_any_file(name, model):
    boxes = write_parcels(name)
    rows = json.loads(run(f"total model.zarr --regions {name} --json -o t.csv").stdout)
    assert [row["region"] for row in rows] == ["=low", "high"]
    for row, box in zip(rows, boxes, strict=True):
        total = model.total(box)
        expected = box.area, total.value, total.std, *total.interval()
        found = [row[key] for key in ("size", "total", "std", "lower", "upper")]
        assert found == pytest.approx(expected, rel=5e-3)
    assert rows[0]["beyond_data"] == 0
    assert rows[1]["beyond_data"] == pytest.approx(1 - (60 / 90) ** 2, abs=0.08)
    table = pd.read_csv("t.csv")
    assert table.region.tolist() == ["'=low", "high"]
    assert table.total.tolist() == pytest.approx([row["total"] for row in rows])


def test_a_misspelt_name_does_not_join_the_regions():
    write_parcels("p.csv")
    Path("p.csv").write_text(Path("p.csv").read_text().replace("high", "High", 1))
    assert "'High' has under three" in run("total model.zarr --regions p.csv", 2).stderr


def test_total_gives_cut_fill_and_a_table_of_grades(model):
    bounds = "--bounds 500010,500090,5000010,5000090"
    shown = run(f"total model.zarr {bounds} --minus 0.2 --cutoffs 0,0.5 -o t.parquet").stdout
    total = model.total(np.add(CORNER[:, None], [10, 90]), 0.2, cutoffs=[0, 0.5])
    whole, _, rich = (table := pd.read_parquet("t.parquet")).itertuples()
    expected = total.cut.value, total.fill.value, total.value, total.fill.std
    assert (whole.cut, whole.fill, whole.net, whole.fill_std) == pytest.approx(expected)
    assert (rich.cutoff, rich.size) == pytest.approx((0.5, total.above[0.5].size))
    assert table.attrs["units"]["size"] == "m2"
    assert all(word in shown for word in ("cut", "fill", "above 0.5", "6,400"))
    assert "targets" in run("total model.zarr --dry-run").stdout
    assert "already" in run("total model.zarr -o t.parquet", 2).stderr


@pytest.mark.slow
def test_a_piles_gain_is_within_its_interval():
    generator, models = np.random.default_rng(0), []
    for height in (6, 9):
        x, y = generator.uniform(-25, 25, (2, 1500))
        z = 50 + np.maximum(height - np.hypot(x, y) * 2 / 3, 0) + generator.normal(0, 0.03, 1500)
        models.append(rbfdask.fit(np.column_stack([x, y]), z, "auto"))
        models[-1].save(f"{height}.zarr")
    [row] = json.loads(run("total 9.zarr --minus 6.zarr --bounds -16,16,-16,16 --json").stdout)
    gain = np.pi * (9**3 - 6**3) * 1.5**2 / 3
    assert row["net"] == pytest.approx(gain, rel=0.01)
    assert row["lower"] < gain < row["upper"]


@pytest.mark.parametrize("option", ["mask_polygon", "breaklines"])
def test_a_saved_model_adds_up_the_area_of_its_map(option):
    x, y = 100 * scattered(300)[0].T - 50
    table = pd.DataFrame({"x": x, "y": y, "z": 1 - (x**2 + y**2) / 2500}).query("z > 0.05")
    lake = shapely.Point(0, 0).buffer(50)
    shape = {"mask_polygon": lake, "breaklines": shapely.force_3d(lake.exterior)}[option]
    rbfdask.make_map(table, kernel="thin_plate_spline", model="lake.zarr", **{option: shape})
    total = rbfdask.load("lake.zarr").total()
    assert (total.size, total.value) == pytest.approx((lake.area, lake.area / 2), rel=0.02)


def test_a_box_far_from_the_data_stops_the_run(model):
    refused = run("total model.zarr --bounds 0,10,0,10 -o far.csv", 2).stderr
    assert "cover next to nothing of any region" in refused
    assert not list(Path().glob("*far.csv*"))


def test_a_grid_is_no_model_to_add_up(model):
    model.write_grid(GRID, "a.tif")
    assert "is no model" in run("total model.zarr --minus a.tif", 2).stderr


@pytest.mark.slow
def test_the_report_adds_up_the_map():
    result = rbfdask.make_map("a.csv", values="z", kernel="linear", report="r.html", exceeds=0.5)
    page, heights = Path("r.html").read_text(encoding="utf-8"), result.dataset.z
    cells = page.split("<td>the map</td><td>")[1].split("</td><td>")
    assert float(cells[1]) == pytest.approx(float(heights.mean()), abs=0.01)
    assert "above 0.5" in page


def test_a_profile_has_its_distances_and_intervals(model):
    bent, short = np.array([[10, 10], [40, 50], [40, 50], [40, 75]]), np.array([[5, 5], [9, 5]])
    lines = [shapely.LineString(own + CORNER) for own in (bent, short)]
    pytest.importorskip("geopandas").GeoSeries(lines, crs=32633).to_crs(4326).to_file("l.geojson")
    run("evaluate model.zarr --at l.geojson --spacing 10m --layers std -o p.csv")
    table = pd.read_csv("p.csv")
    assert list(table) == ["line", "distance", "x", "y", "z", "z_lower", "z_upper", "z_std"]
    assert table.line.tolist() == [1] * 9 + [2] * 2
    np.testing.assert_allclose(table.distance, [*range(0, 80, 10), 75, 0, 4], atol=1e-5)
    np.testing.assert_allclose(
        table.loc[[1, 6], ["x", "y"]] - CORNER, [[16, 18], [40, 60]], atol=1e-3
    )
    np.testing.assert_allclose(table[["z_lower", "z_upper"]].T, model.interval(table), atol=1e-9)
    pd.testing.assert_frame_equal(model.profile(lines, 10, ["std"]), table, atol=1e-4)
    assert "stations" in run("evaluate model.zarr --at l.geojson --spacing 1e-7 -o q.csv", 2).stderr


def test_a_profile_on_the_sphere_follows_the_geodesic():
    points = cap(300, 180)[0]
    model = rbfdask.fit(points, field(points), geographic=True)
    table = model.profile([[150, 60], [-130, 60]], "500km")
    metres = pyproj.Geod(ellps="WGS84").line_lengths(table.x, table.y)
    np.testing.assert_allclose(metres, np.diff(table.distance))
    assert table.distance[1] == 500_000
    assert table.y.max() > 65
    assert table.x.is_monotonic_increasing
