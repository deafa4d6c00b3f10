"""Grids as a GIS sees them: formats, georeferencing, rasters and clouds as input, and pictures."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import laspy
import lazrs
import matplotlib.image
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray
from commands import run
from faults import assert_read_or_refused
from hypothesis import given
from hypothesis import strategies as st
from oracles import scattered
from places import REPOSITORY

import rbfdask
from rbfdask import Grid, InputError
from rbfdask._figures import pictures
from rbfdask._io.formats import clouds
from rbfdask._model import costs as model_costs

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    # rasterio's own use of the affine package
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]

POINTS, VALUES = scattered(200)
POINTS = POINTS * [300, 200] + [5e5, 6e6]
BOUNDS = [(5e5, 500_300), (6e6, 6_000_200)]
CELLS = np.random.default_rng(0).random((10, 12)).astype(np.float32)
TRANSFORM = rasterio.Affine(30, 0, 500_010, 0, -20, 6_000_300)


@pytest.fixture(scope="module")
def model():
    return rbfdask.fit(POINTS, pd.DataFrame({"Höhe": VALUES, "a": -VALUES}), crs="EPSG:32633")


def write_raster(path, cells=CELLS, area_or_point="Area", **profile):
    profile = {"driver": "GTiff", "crs": "EPSG:32633", "transform": TRANSFORM} | profile
    with rasterio.open(
        path, "w", height=10, width=12, count=1, dtype=cells.dtype, **profile
    ) as out:
        out.update_tags(AREA_OR_POINT=area_or_point)
        out.write(cells, 1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("registration", ["node", "cell"])
@pytest.mark.parametrize("suffix", ["zarr", "nc", "tif"])
@pytest.mark.slow
def test_other_programs_find_each_value_in_its_place(
    model, monkeypatch, suffix, registration, dtype
):
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 300)
    grid = Grid(BOUNDS, (10, 5), registration=registration)
    model.write_grid(grid, path := f"g.{suffix}", dtype=dtype)
    if suffix == "zarr":
        found = xarray.open_zarr(path)
        xarray.testing.assert_identical(
            layer := found["Höhe"], model.grid(grid, dtype=dtype)["Höhe"]
        )
    else:  # through GDAL
        name = path if suffix == "tif" else f"netcdf:{path}:a"
        with rioxarray.open_rasterio(name) as opened:
            layer = opened[0].load()
        assert layer.rio.transform().e == -5
        layer = layer if suffix == "tif" else layer.copy(data=-layer.values)
    assert (layer.rio.crs.to_epsg(), layer.dtype) == (32633, dtype)
    margin = np.array([-5, -2.5, 5, 2.5]) * (registration == "node")
    np.testing.assert_array_equal(
        np.sort(layer.rio.bounds()), np.sort(np.ravel(BOUNDS, "F") + margin)
    )
    expected = model(np.stack(np.meshgrid(layer.x, layer.y), axis=-1))[..., 0]
    np.testing.assert_allclose(layer, expected, atol=1e-6 if dtype == "float32" else 1e-9)
    assert Grid.like(path) == grid
    assert os.listdir() == [path]


def test_a_geotiff_is_tiled_and_compressed_with_a_band_for_each_variable(model):
    grid = Grid(BOUNDS, shape=(300, 1100))
    model.write_grid(grid, "g.tif", layers=["slope"])
    with rasterio.open("g.tif") as found:
        assert found.descriptions == ("Höhe", "a", "Höhe_slope", "a_slope")
        assert (found.block_shapes[0], found.compression.name) == ((256, 256), "deflate")
        np.testing.assert_array_equal(
            found.read(3)[::-1], model.grid(grid, ["slope"])["Höhe_slope"]
        )


def test_a_geotiff_at_the_origin_keeps_its_place():
    grid = Grid([(0, 4), (-3, 0)], 1, registration="cell")
    rbfdask.fit(*scattered(20)).write_grid(grid, "g.tif")
    assert Grid.like("g.tif") == grid


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_grid_as_a_table_leaves_out_what_is_masked_and_has_no_formula(suffix):
    model = rbfdask.fit(POINTS, pd.Series(VALUES, name="=cmd()"))
    grid, mask = Grid(BOUNDS, 10), rbfdask.Mask(distance=8)
    model.write_grid(grid, f"g.{suffix}", mask=mask, dtype=np.float32)
    found = pd.read_csv("g.csv") if suffix == "csv" else pd.read_parquet("g.parquet")
    assert list(found) == ["x", "y", "'" * (suffix == "csv") + "=cmd()"]
    assert len(found) == model.grid(grid, mask=mask)["=cmd()"].count().compute() < 31 * 21
    np.testing.assert_allclose(found.iloc[:, 2], model(found[["x", "y"]].values), atol=1e-6)


@pytest.mark.parametrize("area_or_point", ["Area", "Point"])
def test_a_raster_goes_to_points_and_back(area_or_point):
    write_raster("in.tif", area_or_point=area_or_point)
    data = rbfdask.read_points("in.tif")
    assert (len(data.points), data.crs.to_epsg()) == (120, 32633)
    pd.DataFrame(data.points, columns=["x", "y"]).assign(z=data.values).to_csv(
        "in.csv", index=False
    )
    run("grid in.csv -o out.tif --like in.tif --dtype float32")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert (after.transform, after.crs, after.tags()["AREA_OR_POINT"]) == (
            before.transform,
            before.crs,
            before.tags()["AREA_OR_POINT"],
        )
        np.testing.assert_array_equal(after.read(), before.read())


@pytest.mark.parametrize("name", ["in.tif", "in.asc", "in.nc", "classic.nc", "in.zarr"])
def test_a_rasters_holes_are_filled_in_place(name):
    rows, columns = np.indices((10, 12))
    plane, is_hole = (3 * rows + columns).astype(np.int16), (rows == 4) & (columns > 2)
    driver = "AAIGrid" if name == "in.asc" else "GTiff"
    square = rasterio.Affine(20, 0, 500_010, 0, -20, 6_000_300)
    first = name if name == "in.asc" else "in.tif"
    write_raster(first, np.where(is_hole, -99, plane), nodata=-99, driver=driver, transform=square)
    if name != first:
        with rioxarray.open_rasterio(first) as opened:
            dataset = opened.load().to_dataset(name="h")
        if name == "in.zarr":
            dataset.to_zarr(name, consolidated=False)
        elif name == "in.nc":
            dataset.to_netcdf(name, engine="h5netcdf")
        else:
            dataset.transpose(..., "x", "y").to_netcdf(name, engine="scipy")
    assert json.loads(run(f"grid {name} -o out.tif --json").stdout)["points_read"] == 111
    assert json.loads(run(f"info {name} --json").stdout)["dimensions"] == {"y": 10, "x": 12}
    with rasterio.open("out.tif") as found:
        assert (found.transform, found.crs.to_epsg()) == (square, 32633)
        np.testing.assert_allclose(found.read(1), plane, atol=1e-9)


def test_like_brings_the_points_into_the_rasters_crs():
    write_raster("like.tif")
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(*POINTS.T)
    pd.DataFrame({"lon": lon, "lat": lat, "v": POINTS[:, 0]}).to_csv("a.csv", index=False)
    run("grid a.csv -o g.zarr --like like.tif")
    found = xarray.open_zarr("g.zarr")
    np.testing.assert_allclose(found.v[3], found.x, rtol=0, atol=1e-4)
    run("fit a.csv -o m.zarr")
    assert "--to-crs" in run("evaluate m.zarr -o h.zarr --like like.tif", status=2).stderr


def test_rasters_that_cannot_be_used_are_refused():
    write_raster("turned.tif", transform=rasterio.Affine(3, 1, 0, 1, -3, 0))
    write_raster("real.tif")
    Path("virtual.tif").write_text(
        '<VRTDataset rasterXSize="12" rasterYSize="10"><VRTRasterBand band="1"><SimpleSource>'
        "<SourceFilename>real.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    with h5py.File("linked.nc", "w") as file:
        file.create_dataset("z", (2, 2), "u1", external=[("real.tif", 0, 4)])
    uneven = xarray.Dataset({"z": (("y", "x"), np.eye(3))}, {"x": [0, 1, 5], "y": [0, 1, 2]})
    uneven.to_netcdf("uneven.nc", engine="h5netcdf")
    messages = {"turned.tif": "rotated", "virtual.tif": "not a grid", "linked.nc": "other files"}
    for name, message in (messages | {"uneven.nc": "evenly"}).items():
        with pytest.raises(InputError, match=message):
            Grid.like(name)
    assert len(rbfdask.read_points("uneven.nc").points) == 9


def cloud_bytes(compressed, version="1.4", point_format=6, epsg=32633):
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.offsets, header.scales = [5e5, 6e6, 0], [1e-4] * 3
    header.add_crs(pyproj.CRS(epsg))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = *POINTS.T, VALUES
    cloud.classification, cloud.intensity = np.arange(200) % 4, np.arange(200)
    cloud.withheld = np.arange(200) == 2
    cloud.write(buffer := io.BytesIO(), do_compress=compressed)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", [(False, "1.2", 1), (True, "1.2", 1), (True, "1.4", 6)])
def test_a_cloud_is_read_by_class_with_its_crs(kind, monkeypatch):
    monkeypatch.setattr(clouds, "ROWS_PER_PART", 64)
    Path("a.las").write_bytes(content := cloud_bytes(*kind))
    ground = rbfdask.read_points("a.las", classes=2)
    np.testing.assert_allclose(ground.points, POINTS[6::4], rtol=0, atol=1e-4)
    np.testing.assert_allclose(ground.values, VALUES[6::4], atol=1e-4)
    assert ground.crs.to_epsg() == 32633
    assert rbfdask.read_points("a.las", values="intensity").values.sum() == 199 * 100 - 2
    assert "--classes" in run("fit a.las -o m.zarr --classes 9", status=2).stderr
    Path("a.las").write_bytes(content[:-200])
    with pytest.raises(InputError, match="cannot be read"):
        rbfdask.read_points("a.las")


def in_uneven_chunks(sizes, version, point_format):
    """The same cloud as LAZ whose chunks hold so many points each, as COPC's do."""
    cloud = laspy.read(io.BytesIO(cloud_bytes(False, version, point_format)))
    even = cloud_bytes(True, version, point_format)
    header = laspy.LasHeader.read_from(io.BytesIO(even))
    compression = lazrs.LazVlr.new_for_compression(point_format, 0, True)
    start = even[: header.offset_to_point_data].replace(
        header.vlrs.get("LasZipVlr")[0].record_data, compression.record_data()
    )
    (out := io.BytesIO()).write(start)
    compressor = lazrs.LasZipCompressor(out, compression)
    chunks = np.split(cloud.points.array, np.cumsum(sizes)[:-1])
    compressor.compress_chunks([chunk.tobytes() for chunk in chunks])
    compressor.done()
    return out.getvalue()


@pytest.mark.parametrize("kind", [("1.2", 1), ("1.4", 6)])
@pytest.mark.parametrize("sizes", [[3, 50, 20, 90, 1, 36], [150, 50], [200]], ids=str)
def test_laz_in_uneven_chunks_gives_each_point_once(sizes, kind, monkeypatch):
    monkeypatch.setattr(clouds, "ROWS_PER_PART", 64)
    Path("a.laz").write_bytes(content := in_uneven_chunks(sizes, *kind))
    found = rbfdask.read_points("a.laz", values="intensity")
    np.testing.assert_array_equal(found.values, np.delete(np.arange(200), 2))
    np.testing.assert_allclose(found.points, np.delete(POINTS, 2, axis=0), rtol=0, atol=1e-4)
    assert len(rbfdask.read_points("a.laz", classes=2).points) == 49
    Path("a.laz").write_bytes(content[:-200])
    with pytest.raises(InputError, match="cannot be read"):
        rbfdask.read_points("a.laz")


def test_files_in_two_crss_are_joined_only_by_converting():
    for epsg in (32632, 32633):
        Path(f"{epsg}.las").write_bytes(cloud_bytes(False, epsg=epsg))
    with pytest.raises(InputError, match="to_crs="):
        rbfdask.read_points("*.las")
    assert np.ptp(rbfdask.read_points("*.las", to_crs=4326).points[:, 0]) == pytest.approx(6, 0.01)


@pytest.fixture(scope="module")
def binaries(tmp_path_factory):
    write_raster(path := tmp_path_factory.mktemp("binaries") / "a.tif")
    packed = cloud_bytes(True, "1.2", 1), in_uneven_chunks([150, 50], "1.2", 1)
    return [cloud_bytes(False, "1.2", 1)[:1_500], *packed, path.read_bytes()]


@given(st.integers(0, 3), st.data())
def test_a_damaged_cloud_or_raster_is_read_or_refused(tmp_path_factory, binaries, which, data):
    assert_read_or_refused(tmp_path_factory, binaries[which], data)


def brightness(path):
    return matplotlib.image.imread(path)[..., :3].mean(axis=2)


def test_a_picture_is_north_up_and_marks_the_points():
    table = pd.DataFrame(POINTS, columns=["x", "y"]).assign(**{"$north": POINTS[:, 1]})
    table.to_csv("a.csv", index=False)
    run("grid a.csv -o g.tif --plot with.png --crs 32633")
    run("plot g.tif -o without.png")
    run("plot g.tif -o again.png --points a.csv")
    plain = brightness("without.png")
    height, width = plain.shape
    assert plain[height // 4, width // 2] > plain[3 * height // 4, width // 2] + 0.1
    for name in ("with.png", "again.png"):
        assert (plain - brightness(name) > 0.1).sum() > 200
    assert "already exists" in run("plot g.tif -o with.png", status=2).stderr
    assert "It has $north" in run("plot g.tif -o a.png --variable z", status=2).stderr


@pytest.mark.parametrize("dimension", [1, 3])
def test_curves_and_slices_of_models(dimension):
    rbfdask.fit(*scattered(40, dimension)).save("m.zarr")
    run("plot m.zarr -o a.png --slices 2")
    assert brightness("a.png").std() > 0.05


def test_a_huge_grid_is_drawn_from_a_bounded_part_of_it(model):
    model.write_grid(Grid(BOUNDS, 50), "g.zarr")
    nodes, windows = np.arange(10**6, dtype=float), []

    def read(_, window):
        windows.append([part.stop - part.start for part in window])
        return np.broadcast_to(nodes[window[1]], windows[-1])

    huge = rbfdask._io.opening.open_raster("g.zarr")._replace(
        axes={"y": nodes, "x": nodes}, read=read
    )
    assert pictures.draw(huge, ".png", pictures.PictureOptions()).startswith(b"\x89PNG")
    assert np.max(windows) <= 2048
    assert len(windows) <= 48**2


@pytest.mark.slow
def test_the_examples_run():
    examples = REPOSITORY / "examples"
    Path("a.laz").write_bytes(cloud_bytes(True))
    subprocess.run([sys.executable, examples / "terrain_model.py", "a.laz", "5"], check=True)
    with rasterio.open("ground.tif") as found:
        assert (found.crs.to_epsg(), found.res, found.count) == (32633, (5, 5), 2)

    Path("gauges/today").mkdir(parents=True)
    places = pd.DataFrame(scattered(200)[0] * 6 + [5, 58], columns=["lon", "lat"])
    places.assign(rain_mm=np.maximum(VALUES, 0)).to_csv("gauges/today/a.csv", index=False)
    Path("job.yaml").write_text((examples / "nightly.yaml").read_text().replace("{date}", "today"))
    run("run job.yaml")
    assert rbfdask.read_points("maps/rain-today.nc").values.min() == 0
