"""A stored grid as tiles, and the answers that its cells give, in each format."""

import numpy as np
import pytest
import rasterio
import xarray

from rbfdask import InputError
from rbfdask._base.crs import as_wkt
from rbfdask._figures import tiles
from rbfdask._figures.measuring import profile_of_cells, total_of_cells
from rbfdask._figures.tiles import TiledMap
from rbfdask._io.opening import open_raster
from rbfdask._io.raster import as_bands
from rbfdask._io.writing.geotiff import write_geotiff

X, Y = np.arange(1100.0), np.arange(0, 1200.0, 2)
DAYS = np.datetime64("2024-05-01", "ns") + np.arange(3) * np.timedelta64(1, "D")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiles")
    cells = X + 2 * Y[:, None] + 1000 * np.arange(3)[:, None, None]
    cells[:, :50, :100] = np.nan
    nodes = {"date": DAYS, "y": Y, "x": X}
    layers = {"rain": ([*nodes], cells), "rain_std": ([*nodes], cells / 100)}
    xarray.Dataset(layers, nodes).to_netcdf(folder / "a.nc")
    write_geotiff(as_bands(open_raster(folder / "a.nc")), folder / "a.tif")
    return folder


@pytest.fixture(params=["a.nc", "a.tif"])
def tiled(request, folder, monkeypatch):
    monkeypatch.setattr(tiles, "_SUMMARY_SIDE", 300)
    return TiledMap(open_raster(folder / request.param))


def test_a_geotiff_has_its_overviews_before_its_cells(folder):
    def offset(level):
        with rasterio.open(folder / "a.tif", overview_level=level) as raster:
            return int(raster.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", bidx=1))

    with rasterio.open(folder / "a.tif") as raster:
        assert raster.overviews(1) == [2, 4, 8]
    assert offset(2) < offset(1) < offset(0) < offset(None)
    assert sorted(file.name for file in folder.iterdir()) == ["a.nc", "a.tif"]


@pytest.mark.parametrize("crs", [None, "EPSG:4326", "EPSG:25832+5783", "+proj=laea +lon_0=7"])
@pytest.mark.parametrize("registration", ["node", "cell"])
def test_overviews_change_nothing_else_in_a_geotiff(crs, registration, tmp_path):
    def written(side):
        nodes = {"y": np.arange(side) / 8, "x": np.arange(side) / 8}
        cells = xarray.DataArray(np.eye(side), nodes, name="z", attrs={"units": "mGal"})
        raster = open_raster(cells)._replace(crs=as_wkt(crs), registration=registration)
        write_geotiff(raster._replace(provenance={"history": "<a>"}), tmp_path / f"{side}.tif")
        found = open_raster(tmp_path / f"{side}.tif")
        np.testing.assert_array_equal(found.read(0, (slice(0, side),) * 2), cells)
        with rasterio.open(tmp_path / f"{side}.tif") as file:
            return found.crs, found.registration, found.attributes, found.axes["x"][0], file.tags()

    assert written(300) == written(30)


@pytest.mark.parametrize(("level", "column", "row"), [(0, 0, 0), (0, 4, 2), (2, 0, 0), (3, 0, 0)])
def test_a_tile_has_the_colours_of_its_nodes(tiled, level, column, row):
    about, step = tiled.describe("rain"), 2**level
    assert about["slices"] == ["2024-05-01", "2024-05-02", "2024-05-03"]
    assert (about["variables"], about["across"]) == (["rain", "rain_std"], "date")
    x, y = X[::step][256 * column :][:256], Y[::step][256 * row :][:256, None]
    pixels = np.frombuffer(tiled.tile("rain", 1, level, column, row), np.uint8)
    pixels = pixels.reshape(len(y), len(x))
    low, high = about["range"]
    exact = 1 + 254 * (x + 2 * y + 1000 - low) / (high - low)
    assert np.abs(pixels - exact)[pixels > 0].max() < 0.51 + level * 0.5
    assert not pixels[(x < 100 - step) & (y < 100 - 4 * step)].any()
    assert pixels[(x >= 100) | (y >= 100)].all()


def test_a_place_gets_its_nearest_node_on_each_day(tiled):
    node, values = tiled.values_at([200.4, 301.1])
    assert node == [200, 302]
    np.testing.assert_allclose(values["rain"], [804, 1804, 2804])
    np.testing.assert_allclose(values["rain_std"], [8.04, 18.04, 28.04])
    assert np.isnan(tiled.values_at([5, 5])[1]["rain"]).all()
    with pytest.raises(InputError, match="outside the grid"):
        tiled.values_at([-1, 5])


def test_a_total_is_the_integral_where_the_map_has_values(tiled):
    total = total_of_cells(tiled, None, 2, np.array([(200, 200), (230, 200), (200, 260.0)]))
    assert total == pytest.approx({"size": 900, "mean": 2650, "value": 900 * 2650}, 1e-3)
    around = np.array([(-50, -50), (2000, -50), (2000, 2000), (-50, 2000.0)])
    assert total_of_cells(tiled, None, 0, around)["size"] == pytest.approx(1099 * 1198 - 99.5 * 99)
    with pytest.raises(InputError, match="do not cross"):
        total_of_cells(tiled, None, 0, around[[0, 2, 1, 3]])


def test_a_profile_follows_its_line_and_ends_with_the_map(tiled):
    found = profile_of_cells(tiled, None, 0, np.array([(900, 200), (900, 500), (1300, 500.0)]))
    along = found["distances"]
    exact = np.where(along < 300, 1300 + 2 * along, 1600 + along)
    np.testing.assert_allclose(found["values"], np.where(along < 499.5, exact, np.nan), atol=2)


def test_on_the_earth_a_total_is_in_square_metres_and_longitudes_wrap():
    nodes = {"lat": np.arange(-89.5, 90), "lon": np.arange(0.5, 360)}
    cells = xarray.DataArray(np.ones((180, 1)) * nodes["lon"], nodes, name="z")
    tiled = TiledMap(open_raster(cells)._replace(crs="EPSG:4326"))
    assert tiled.values_at([-10.5, 0])[1] == {"z": 349.5}
    total = total_of_cells(tiled, None, 0, np.array([(-10, 0), (80, 0), (80, 30), (-10, 30.0)]))
    assert total["size"] == pytest.approx(510.07e12 / 16, 0.005)


def test_one_stormy_day_is_within_the_colours():
    cells = np.ones((42, 20, 20)) + 100 * (np.arange(42) == 9)[:, None, None]
    nodes = {"day": np.arange(42.0), "y": np.arange(20.0), "x": np.arange(20.0)}
    tiled = TiledMap(open_raster(xarray.DataArray(cells, nodes, name="rain")))
    assert tiled.describe(None)["range"] == (1, 101)


def sketched(cells, monkeypatch):
    """Return a map that counts as large, in chunks of 10², and a list of the windows it reads."""
    monkeypatch.setattr(tiles, "_MOST_NODES_UNSKETCHED", 1000)
    raster, windows = open_raster(xarray.DataArray(cells, {"y": Y, "x": X}, name="z")), []

    def read(band, window):
        windows.append(window)
        return raster.read(band, window)

    return TiledMap(raster._replace(read=read, chunks=(10, 10))), windows


def test_a_sketch_reads_a_few_nodes_and_shares_its_colours_with_the_tiles(monkeypatch):
    cells = X + 2 * Y[:, None]
    tiled, windows = sketched(cells, monkeypatch)
    about = tiled.describe(None)
    assert (about["sketch"], about["extend"]) == ([12, 12], "both")
    sketch = np.frombuffer(tiled.tile(None, 0, about["top_level"] + 1, 0, 0), np.uint8)
    assert sum(cells[window].size for window in windows) == 144
    whole = np.frombuffer(tiled.tile(None, 0, about["top_level"], 0, 0), np.uint8).reshape(75, 138)
    rows, columns = (((np.arange(12) + 0.5) * side / 12).astype(int) for side in whole.shape)
    np.testing.assert_allclose(sketch.reshape(12, 12), whole[np.ix_(rows, columns)], atol=3)
    with pytest.raises(InputError, match="beyond the grid"):
        tiled.tile(None, 0, about["top_level"] + 2, 0, 0)


def test_colours_come_from_the_whole_grid_if_the_sketch_misses_the_data(monkeypatch):
    tiled, _ = sketched(np.where((Y[:, None] < 20), 5000 + X, np.nan), monkeypatch)
    assert tiled.describe(None)["range"] == pytest.approx((5000, 6099), abs=8)


def test_a_stack_is_sketched_by_day_unless_it_has_overviews(folder, monkeypatch):
    monkeypatch.setattr(tiles, "_MOST_NODES_UNSKETCHED", 1000)
    assert TiledMap(open_raster(folder / "a.tif")).describe(None)["sketch"] is None
    tiled = TiledMap(open_raster(folder / "a.nc"))
    assert tiled.sketch(tiled.band("rain_std", 2))[-1, -1] == (1054 + 2 * 1150 + 2000) / 100
