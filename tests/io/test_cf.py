"""NetCDF and zarr that say what they hold, and grids in Esri's and Surfer's formats."""

import json
import struct
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray
from commands import run
from surveys import (
    LAT,
    LON,
    assert_rows,
    gridded,
    quietly_gridded,
    refusal,
    write_lines,
    write_table,
)

from rbfdask import Grid, InputError, read_points
from rbfdask._base.locations import LocalPath
from rbfdask._io.formats.cf import tables as cf_tables
from rbfdask._io.formats.text import ascii_grids
from rbfdask._io.opening import open_raster

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]
EASTWARD, NORTHWARD = {"units": "degrees_east"}, {"units": "degrees_north"}
X, Y = 1000 + 10.0 * np.arange(6), 2000 + 10.0 * np.arange(4)
PLANE = 138 + 0.1 * (X - 1000) - 0.2 * (Y[:, None] - 2000)
ROWS, COLUMNS = np.indices((5, 7))
MESH = 21 + 0.3 * COLUMNS + 0.1 * ROWS, 37 + 0.4 * ROWS - 0.05 * COLUMNS


@pytest.fixture(params=["h5netcdf", "scipy", "zarr"])
def save(request):
    def to_file(dataset, **options):
        if request.param == "zarr":
            dataset.to_zarr("a.zarr", consolidated=False, zarr_format=2, mode="w", **options)
            return "a.zarr"
        dataset.to_netcdf("a.nc", engine=request.param, **options)
        return "a.nc"

    return to_file


def assert_is_plane(found, count=24):
    x, y = found.points.T
    assert len(x) == count
    np.testing.assert_allclose(found.values, 138 + 0.1 * (x - 1000) - 0.2 * (y - 2000), atol=1e-4)


@pytest.mark.parametrize(
    "attributes",
    [
        ({"axis": "X"}, {"axis": "Y"}),
        (
            {"standard_name": "projection_x_coordinate"},
            {"standard_name": "projection_y_coordinate"},
        ),
    ],
)
def test_axes_are_known_by_their_attributes_in_any_order(save, attributes):
    coords = {"a": ("a", X, attributes[0]), "b": ("b", Y, attributes[1]), "t": [5.0]}
    name = save(xarray.Dataset({"z": (("a", "b", "t"), PLANE.T[..., None])}, coords))
    assert_is_plane(read_points(name))
    np.testing.assert_allclose(quietly_gridded(name).z, PLANE, atol=1e-9)


def test_plain_degrees_say_nothing_of_a_direction(save):
    coords = {
        "lon": ("lon", X / 100, {"units": "degrees"}),
        "lat": ("lat", Y / 100, {"units": "degrees"}),
    }
    found = read_points(save(xarray.Dataset({"z": (("lon", "lat"), PLANE.T)}, coords)))
    assert found.points[1].tolist() == [10.1, 20]


def test_degrees_by_their_units_are_on_the_sphere(save):
    coords = {"a": ("a", X / 100, EASTWARD), "b": ("b", Y / 100, NORTHWARD)}
    grid = quietly_gridded(save(xarray.Dataset({"z": (("a", "b"), PLANE.T)}, coords)))
    assert (grid.x.units, grid.x.values[0], grid.y.values[0]) == ("degrees_east", 10, 20)


@pytest.mark.parametrize("mapping", ["crs", "wgs: lat lon crs: x y"])
@pytest.mark.parametrize("has_wkt", [True, False])
def test_axes_in_km(save, mapping, has_wkt):
    described, km = pyproj.CRS(32633).to_cf(), {"units": "km"}
    if not has_wkt:
        described = {k: v for k, v in described.items() if k != "crs_wkt"} | {"false_easting": 500}
    variables = {
        "z": (("y", "x"), PLANE, {"grid_mapping": mapping}),
        "crs": ((), 0, described),
        "wgs": ((), 0, pyproj.CRS(4326).to_cf()),
    }
    name = save(xarray.Dataset(variables, {"x": ("x", X - 500, km), "y": ("y", Y, km)}))
    assert read_points(name).points[0].tolist() == [500_000, 2_000_000]
    np.testing.assert_allclose(read_points(name, to_crs=4326).points[0], [15, 18.0887], atol=1e-4)
    assert Grid.like(name).spacing == (10_000, 10_000)


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.int16([-2000, 10000])},
        {"valid_min": np.int16(-2000)},
        {"valid_range": np.float32([80, 200])},
    ],
)
def test_cells_outside_the_valid_range_are_missing(save, limits):
    packed = ((PLANE - 100) * 100).round().astype(np.int16)
    packed[0, :2] = -3000, -32768
    attributes = limits | {"scale_factor": 0.01, "add_offset": 100.0}
    dataset = xarray.Dataset({"z": (("y", "x"), packed, attributes)}, {"x": X, "y": Y})
    assert_is_plane(read_points(save(dataset, encoding={"z": {"_FillValue": -32768}})), 22)


@pytest.mark.parametrize(
    ("dtype", "fill"), [("f4", 9.96921e36), ("i2", -32767), ("i4", -2147483647)]
)
def test_cells_that_were_never_written_are_missing(save, dtype, fill):
    cells = np.where(PLANE == 138, fill, PLANE).astype(dtype)
    dataset = xarray.Dataset({"z": (("y", "x"), cells)}, {"x": X, "y": Y})
    assert_is_plane(read_points(save(dataset, encoding={"z": {"_FillValue": None}})), 21)


def swath(indices=True, names=("longitude", "latitude")):
    dimensions = "scanline", "pixel"
    coords = {"scanline": np.arange(5.0), "pixel": np.arange(7.0)} if indices else {}
    coords |= {
        names[0]: (dimensions, MESH[0], EASTWARD),
        names[1]: (dimensions, MESH[1], NORTHWARD),
    }
    return xarray.Dataset({"sst": (dimensions, 51 - MESH[1])}, coords)


@pytest.mark.parametrize("indices", [True, False])
def test_a_swath_is_read_at_its_places(save, indices, monkeypatch):
    monkeypatch.setattr(cf_tables, "ROWS_PER_PART", 14)
    name = save(swath(indices, ("XLONG", "XLAT")))
    assert_rows(read_points(name), *map(np.ravel, (*MESH, 51 - MESH[1])))
    assert read_points(name, "XLONG,XLAT").crs.to_epsg() == 4326
    assert json.loads(run(f"info {name} --json").stdout)["rows"] == 35


@pytest.mark.parametrize(("units", "factor"), [("radian", np.pi / 180), ("degrees_west", -1)])
def test_longitudes_in_other_units_and_beyond_their_valid_range(save, units, factor):
    dataset = swath()
    attributes = {"standard_name": "longitude", "units": units, "valid_range": [-0.1, 0.1]}
    dataset["longitude"] = dataset.longitude.dims, MESH[0] * factor, attributes
    assert_rows(read_points(save(dataset)), *map(np.ravel, (*MESH, 51 - MESH[1])))


def test_a_valid_range_that_takes_most_cells_is_warned_of(save):
    cells = ("y", "x"), PLANE + X / 7000, {"valid_range": [0, 135]}
    assert "most of them" in gridded(save(xarray.Dataset({"z": cells}, {"x": X, "y": Y})))[1]


def test_each_variable_is_at_its_own_places(save):
    dataset = swath(False, ("TLONG", "TLAT"))
    dimensions = dataset.sst.dims
    dataset = dataset.assign_coords(
        ULONG=(dimensions, MESH[0] + 0.5, EASTWARD), ULAT=(dimensions, MESH[1], NORTHWARD)
    )
    dataset["u"] = dataset.sst + 1
    dataset.u.encoding["coordinates"], dataset.sst.encoding["coordinates"] = (
        "ULONG ULAT",
        "TLONG TLAT",
    )
    name = save(dataset)
    assert [read_points(name, values=v).points[0, 0] for v in ("sst", "u")] == [21, 21.5]


def test_a_grid_mapping_that_cannot_be_read_is_left_out(save):
    variables = {
        "z": (("y", "x"), PLANE, {"grid_mapping": "m"}),
        "m": ((), 0, {"grid_mapping_name": "utm"}),
    }
    name = save(xarray.Dataset(variables, {"x": X, "y": Y}))
    assert "cannot be read, so there is no CRS" in run(f"grid {name} -o g.nc").stderr


def test_a_swath_in_groups():
    dataset = swath(False).reset_coords()
    xarray.Dataset().to_netcdf("a.nc", engine="h5netcdf")
    for group, names in {"navigation": ["longitude", "latitude"], "data": ["sst"]}.items():
        dataset[names].to_netcdf("a.nc", "a", engine="h5netcdf", group=group)
    assert_rows(read_points("a.nc"), *map(np.ravel, (*MESH, 51 - MESH[1])))


def test_a_projected_grid_keeps_its_own_axes_beside_longitude_and_latitude(save):
    places = {"lon": (("y", "x"), PLANE / 10, EASTWARD), "lat": (("y", "x"), PLANE / 9, NORTHWARD)}
    dataset = xarray.Dataset({"z": (("y", "x"), PLANE)}, {"x": X, "y": Y} | places)
    assert_is_plane(read_points(name := save(dataset)))
    assert read_points(name, "lon,lat").points[0].tolist() == [13.8, 138 / 9]


def test_indices_are_never_places_in_silence(save):
    name = save(swath().reset_coords(drop=True))
    assert "indices along scanline and pixel" in gridded(name)[1]
    assert "coords" in refusal(save(swath(False).reset_coords(drop=True)))


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
@pytest.mark.slow
def test_a_curvilinear_grid_gives_its_nodes(save, output):
    like = swath()
    like.longitude[0, 0] = np.nan
    write_table(lon=LON, lat=LAT, t=51 - LAT)
    run(f"grid a.csv --like {(name := save(like))} -o {output} --mask-distance 500km")
    with xarray.open_dataset(output) as found:
        assert found.t.dims == ("scanline", "pixel")
        np.testing.assert_array_equal(found.t.longitude, like.longitude)
        np.testing.assert_allclose(found.t, like.sst.where(like.longitude.notnull()), atol=0.01)
    assert len(read_points(output).values) == 34
    assert json.loads(run(f"info {output} --json").stdout)["crs"] == "WGS 84 (EPSG:4326)"
    assert "curvilinear" in run(f"grid a.csv --like {name} -o out.tif", status=2).stderr
    with pytest.raises(InputError, match="curvilinear"):
        Grid.like(name)


def test_a_trajectory_and_a_plain_table(save):
    time = ("obs", np.arange(60), {"units": "seconds since 2020-01-01"})
    columns = {"t": ("obs", 51 - LAT), "lat": ("obs", LAT), "lon": ("obs", LON), "time": time}
    name = save(xarray.Dataset(columns, attrs={"featureType": "trajectory"}))
    assert_rows(read_points(name), LON, LAT, 51 - LAT)
    assert quietly_gridded(name).t.ndim == 2


@pytest.mark.parametrize("form", ["orthogonal", "contiguous", "indexed"])
@pytest.mark.slow
def test_stations_give_a_map_for_each_time(save, form):
    days, rain = {"units": "days since 2020-06-01"}, (51 - LAT)[:, None] + [0, 10, 20]
    rain[np.arange(15), np.arange(15) % 3] = np.nan
    variables = {"lon": ("station", LON, EASTWARD), "lat": ("station", LAT, NORTHWARD)}
    variables["height"] = "station", LON
    stations, times = np.nonzero(np.isfinite(rain))
    if form == "orthogonal":
        variables |= {"rain": (("station", "time"), rain), "time": ("time", [0, 1, 2], days)}
    else:
        del variables["height"]
        variables |= {"rain": ("obs", rain[stations, times]), "time": ("obs", times, days)}
    if form == "contiguous":
        variables["row_size"] = "station", np.bincount(stations), {"sample_dimension": "obs"}
    if form == "indexed":
        variables["which"] = "obs", stations, {"instance_dimension": "station"}
    name = save(xarray.Dataset(variables, attrs={"featureType": "timeSeries"}))
    cube = quietly_gridded(f"{name} --spacing 1")
    assert (cube.rain.dims, cube.points_used) == (("time", "y", "x"), 165)
    assert str(cube.time.values[2]).startswith("2020-06-03")
    expected = (51 - cube.y) + xarray.DataArray([0, 10, 20], dims="time")
    assert abs(cube.rain - expected).max() < 0.05
    assert form != "orthogonal" or quietly_gridded(f"{name} --values height").height.ndim == 2


ESRI = {"ncols": 6, "nrows": 4, "xllcorner": 995, "yllcorner": 1995, "cellsize": 10}


def write_esri(keys, per_line=6):
    cells = np.where(PLANE == 138, -9999, PLANE)[::-1].reshape(-1, per_line)
    header = [f"{key}  {value}" for key, value in keys.items()]
    write_lines(*header, *(" ".join(map(str, row)) for row in cells), name="a.asc")


@pytest.mark.parametrize(
    "keys",
    [
        ESRI | {"NODATA_value": -9999},
        {"nodata_value": -9999} | dict(reversed(ESRI.items())),
        {"NROWS": 4, "NCOLS": 6, "XLLCENTER": 1000, "YLLCENTER": 2000, "DX": 10, "DY": 10}
        | {"NODATA_VALUE": "-9999.0"},
    ],
)
@pytest.mark.parametrize("per_line", [6, 8])
def test_esri_grids_with_their_keys_in_any_order(keys, per_line):
    write_esri(keys, per_line)
    assert_is_plane(read_points("a.asc"), 21)
    assert Grid.like("a.asc") == Grid([(995, 1055), (1995, 2035)], 10, registration="cell")


def test_the_old_prj_and_one_that_cannot_be_read():
    write_esri(ESRI)
    keywords = "Projection UTM", "Zone 12", "Datum NAD83", "Spheroid GRS80", "Units METERS"
    write_lines(*keywords, "Parameters", name="a.prj")
    assert read_points("a.asc").crs.to_epsg() == 26912
    write_lines("Projection NONESUCH", name="a.prj")
    assert "cannot be read" in run("grid a.asc -o g.nc --nodata=-9999").stderr
    assert read_points("a.asc", crs=26912).crs.to_epsg() == 26912


def test_a_text_grid_that_is_cut_short_is_refused():
    write_esri(ESRI | {"nrows": 5})
    assert "has 24 cells, and its header says 6 x 5" in refusal("a.asc")


def test_a_window_of_a_text_grid_reads_little_more_than_its_rows(monkeypatch):
    monkeypatch.setattr(ascii_grids, "_BLOCK_BYTES", 100)
    cells = np.arange(4000).reshape(200, 20)
    header = [f"{key} {value}" for key, value in (ESRI | {"ncols": 20, "nrows": 200}).items()]
    write_lines(*header, *(" ".join(map(str, row)) for row in cells[::-1]), name="a.asc")
    raster, sizes, read = open_raster("a.asc"), [], LocalPath.read_bytes
    monkeypatch.setattr(LocalPath, "read_bytes", lambda *a: sizes.append(a[2] - a[1]) or read(*a))
    for start in range(0, 200, 7):
        window = slice(start, min(start + 7, 200)), slice(3, 9)
        np.testing.assert_array_equal(raster.read(0, window), cells[window])
    assert sum(sizes) < 1.3 * Path("a.asc").stat().st_size


CELLS = np.where(PLANE == 138, 1.70141e38, PLANE)  # south first
SURFER = {
    "text": b"DSAA\r\n6 4\r\n1000 1050\r\n2000 2030\r\n132 143\r\n"
    + " ".join(map(str, CELLS.ravel())).encode(),
    "6": struct.pack("<4s2h6d", b"DSBB", 6, 4, 1000, 1050, 2000, 2030, 132, 143)
    + CELLS.astype("<f4").tobytes(),
    "7": struct.pack("<4s2i4s3i", b"DSRB", 4, 1, b"GRID", 72, 4, 6)
    + struct.pack("<8d4si", 1000, 2000, 10, 10, 132, 143, 0, 1.70141e38, b"DATA", 192)
    + CELLS.astype("<f8").tobytes(),
}


@pytest.mark.parametrize("version", SURFER)
def test_surfer_grids(version):
    Path("a.grd").write_bytes(SURFER[version])
    assert_is_plane(read_points("a.grd"), 21)
    assert Grid.like("a.grd") == Grid([(1000, 1050), (2000, 2030)], 10)


def test_a_footprint_fills_the_enclosed_holes_alone():
    rows, columns = np.indices((20, 20))
    is_land = (np.hypot(rows - 10, columns - 10) < 9) & (np.hypot(rows - 10, columns - 17) > 6)
    is_hole = np.hypot(rows - 10, columns - 6) < 2
    cells = np.where(is_land & ~is_hole, rows + 2.5 * columns, np.nan)
    nodes = 500_000 + 10.0 * np.arange(20)
    xarray.Dataset({"z": (("y", "x"), cells)}, {"x": nodes, "y": nodes}).to_netcdf("a.nc")
    found = quietly_gridded("a.nc --mask-footprint").z
    np.testing.assert_allclose(found, np.where(is_land, rows + 2.5 * columns, np.nan), atol=1e-6)
    write_table(lon=LON, lat=LAT, t=LAT)
    assert "2-D raster" in refusal("a.csv --mask-footprint")
