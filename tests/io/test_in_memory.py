"""Frames, xarray objects and arrays, which are read as their files would be."""

import pickle

import dask.dataframe
import geopandas
import numpy as np
import pandas
import pytest
import rioxarray
import shapely
import xarray
from distributed import Client

from rbfdask import InputError, read_points
from rbfdask._base.locations import Location
from rbfdask._base.remarks import with_remarks
from rbfdask._io.columns.labels import number_labels
from rbfdask._io.columns.repeats import column_that_tells_apart
from rbfdask._io.constraint_tables import read_bounds, read_gradients
from rbfdask._io.covariates import Covariate, sampled_at
from rbfdask._io.lines import read_lines
from rbfdask._io.opening import curvilinear_in, find_files, open_raster, raster_in
from rbfdask._io.options import ReadOptions
from rbfdask._io.points import open_points, read_all, read_rows
from rbfdask._io.polygons import read_polygon

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]
X, Y, V = np.random.default_rng(0).uniform(1, 9, (3, 12)).round(3)
DAYS = pandas.date_range("2020-03-01", periods=3)
SQUARE = np.array([[0, 0], [4, 0], [4, 4], [0, 4]], float)


def all_of(given, **options):
    """Return all that a fit learns from an input, in a form that can be compared."""
    files, remarks = with_remarks(open_points, [given], ReadOptions(**options))
    found = {"files": files.without_pieces(), "remarks": repr(remarks)}
    # What a worker gets must be enough.
    pieces = pickle.loads(pickle.dumps(files.pieces))
    found["rows"] = np.column_stack(read_rows(pieces, files.dimension))
    if files.group:
        cells = np.concatenate([piece.read_labels()[0] for piece in pieces])
        labels, numbers = number_labels(files.group, cells, pieces[0].reading.group_attributes)
        found["labels"] = [labels.describe(n) if n >= 0 else None for n in numbers]
    return found


def assert_same(given, path, **options):
    found = all_of(given, **options)
    np.testing.assert_equal(found, all_of(path, **options))
    return found


def stations():
    return xarray.Dataset(
        {"rain": (("time", "station"), np.outer([1, 2, np.nan], V), {"units": "mm"})},
        {"time": DAYS, "lon": ("station", X), "lat": ("station", Y)},
    )


def terrain(rows=4, columns=5):
    cells = np.arange(rows * columns, dtype=float).reshape(rows, columns)
    cells[1, 2] = np.nan
    axes = {"y": 6e6 - 10.0 * np.arange(rows), "x": 5e5 + 10.0 * np.arange(columns)}
    return xarray.DataArray(cells, axes, name="bed", attrs={"units": "m"}).rio.write_crs(32633)


@pytest.mark.parametrize(
    "labels",
    [
        np.tile(DAYS, 4),
        pandas.DatetimeIndex(np.tile(DAYS, 4)).tz_localize("Europe/Oslo"),
        pandas.DatetimeIndex([*DAYS, None] * 3),
        np.tile(DAYS.date, 4),
        pandas.Categorical(["b", "a", None] * 4),
        pandas.Categorical([3, 1, 2] * 4),
        pandas.array([1, None, 2] * 4, "Int16"),
        pandas.array(["n", None, "s"] * 4, "string"),
        pandas.array([True, None, False] * 4, "boolean"),
    ],
)
def test_a_frame_is_read_as_its_parquet_file(labels):
    values = pandas.array([None, *V[1:]], "Float64")
    frame = pandas.DataFrame({"lat": Y, "lon": X, "rain": values, "when": labels})
    frame.to_parquet("a.parquet")
    before = frame.copy(deep=True)
    found = assert_same(frame, "a.parquet", by="when", nodata=V[3])
    np.testing.assert_array_equal(found["rows"][4:], np.c_[X, Y, V][4:])
    assert found["files"].is_geographic
    pandas.testing.assert_frame_equal(frame, before)


def test_named_levels_of_the_index_are_columns():
    frame = pandas.DataFrame({"x": X, "y": Y, "depth": V})
    frame.to_csv("a.csv", index=False)
    indexed = frame.set_index(["x", "y"])
    kept = frame.set_index("x", drop=False)
    lazy = dask.dataframe.from_pandas(frame, npartitions=3)
    unnamed = pandas.DataFrame({"Unnamed: 0": range(12), **frame})
    for given in (indexed, indexed["depth"], kept, frame.set_axis(V), lazy, unnamed):
        assert_same(given, "a.csv")


def test_periods_label_the_rows():
    months = pandas.PeriodIndex(["2020-01", "2020-02"] * 6, freq="M")
    frame = pandas.DataFrame({"x": X, "y": Y, "v": V, "month": months})
    assert all_of(frame, by="month")["labels"][:2] == ["2020-01-01", "2020-02-01"]


@pytest.mark.parametrize(
    "options", [{}, {"coords": [0, 1], "values": 2}, {"values": 2}, {"coords": [1, 2], "values": 3}]
)
def test_integers_name_columns_if_they_all_can(options):
    found = read_points(pandas.DataFrame(np.c_[X, Y, V]), **options)
    np.testing.assert_array_equal(np.c_[found.points, found.values], np.c_[X, Y, V])


def test_numbers_in_text_are_parsed_as_in_a_file():
    frame = pandas.DataFrame({"x": X[:3], "y": Y[:3], "Cd": [1.5, "<0.5", None]})
    np.testing.assert_array_equal(read_points(frame, nondetects="half").values, [1.5, 0.25, np.nan])
    with pytest.raises(InputError, match="nondetects"):
        read_points(frame)


@pytest.mark.parametrize("has_z", [False, True])
def test_a_geodataframe_is_read_as_its_geopackage(has_z):
    shapes = shapely.points(np.c_[X + 5e5, Y + 6e6, V][:, : 2 + has_z])
    shapes[2] = None
    fields = {"day": np.tile(DAYS, 4), "note": "a"} | ({} if has_z else {"depth": V})
    frame = geopandas.GeoDataFrame(fields, geometry=shapes, crs=32633)
    frame.to_file("a.gpkg")
    found = assert_same(frame, "a.gpkg", by="day")
    np.testing.assert_array_equal(found["rows"][3:], np.c_[X + 5e5, Y + 6e6, V][3:])
    assert_same(frame, "a.gpkg", to_crs=4326)
    assert read_points(frame).crs.to_epsg() == 32633


@pytest.mark.parametrize("encode", [shapely.to_wkt, shapely.to_wkb, np.asarray])
def test_a_plain_frames_geometries_give_its_places(encode):
    shapes = encode(np.array([*shapely.points(X, Y)[:-1], None]))
    frame = pandas.DataFrame({"name": "01", "clay": -V, "sand": 2 * V, "zinc": V, "shape": shapes})
    before = frame.copy(deep=True)
    np.testing.assert_array_equal(read_points(frame, values="zinc").points[:-1], np.c_[X, Y][:-1])
    pandas.testing.assert_frame_equal(frame, before)
    areas = pandas.DataFrame({"shape": encode(np.array([shapely.Polygon(SQUARE)]))})
    assert read_polygon(areas).geometry.area == 16


def test_a_ragged_dataset_is_read_as_its_file():
    counts = ("station", [5, 7], {"sample_dimension": "obs"})
    places = {"lon": ("station", X[:2]), "lat": ("station", Y[:2])}
    ragged = xarray.Dataset({"counts": counts, "v": ("obs", V)}, places)
    ragged.to_netcdf("a.nc", engine="h5netcdf")
    assert assert_same(ragged, "a.nc")["rows"][:, 0].tolist() == [X[0]] * 5 + [X[1]] * 7


def test_contours_in_a_geodataframe_give_their_vertices():
    lines = [shapely.LineString(SQUARE * size) for size in (1, 2)]
    frame = geopandas.GeoDataFrame({"ELEV": [5, 6], "kind": [1, 2]}, geometry=lines, crs=2154)
    frame.to_file("a.gpkg")
    assert assert_same(frame, "a.gpkg")["rows"][:, 2].tolist() == [5] * 4 + [6] * 4


@pytest.mark.parametrize(
    "opening",
    [{}, {"decode_times": False}, {"decode_cf": False}, {"decode_coords": "all"}, {"chunks": {}}],
)
@pytest.mark.parametrize("kind", ["stations", "raster", "stack", "calendar", "swath"])
def test_a_dataset_is_read_as_its_netcdf_file(kind, opening):
    months = xarray.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True)
    places = {"lon": (("j", "i"), X.reshape(3, 4)), "lat": (("j", "i"), Y.reshape(3, 4))}
    made = {
        "stations": stations,
        "raster": terrain,
        "stack": lambda: terrain().expand_dims(time=DAYS),
        "calendar": lambda: stations().assign_coords(time=months),
        "swath": lambda: xarray.DataArray(V.reshape(3, 4), places, ("j", "i"), "sst"),
    }[kind]()
    options = {"by": "time", "keeps_gaps": True} if "time" in made.dims else {}
    before = made.copy(deep=True)
    made.to_netcdf("a.nc", engine="h5netcdf")
    found = assert_same(made, "a.nc", **options)
    assert found["files"].crs
    xarray.testing.assert_identical(made, before)
    with xarray.open_dataset("a.nc", **opening) as opened:
        assert_same(opened, "a.nc", **options)


def test_a_packed_dataset_is_unpacked_once():
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 3, "_FillValue": -99}
    terrain().to_netcdf("a.nc", engine="h5netcdf", encoding={"bed": packing})
    for is_unpacked in (True, False):
        with xarray.open_dataset("a.nc", mask_and_scale=is_unpacked) as opened:
            assert assert_same(opened, "a.nc")["rows"][:, 2].max() == 19


def test_a_raster_from_rioxarray_has_its_files_cells():
    terrain().fillna(-1).astype("int16").rio.write_nodata(-1).rio.to_raster("a.tif")
    with rioxarray.open_rasterio("a.tif") as opened:
        found, expected = read_points(opened), read_points("a.tif")
    np.testing.assert_array_equal(found.points, expected.points)
    np.testing.assert_array_equal(found.values, expected.values)
    assert (found.crs, found.units, len(found.values)) == (expected.crs, ("m",), 19)


def test_datasets_that_no_file_could_hold_are_read():
    frame = pandas.DataFrame({"x": X, "y": Y, "v": V, "kind": pandas.Categorical(["a", "b"] * 6)})
    frame["when"] = pandas.DatetimeIndex([*DAYS, None] * 3, tz="UTC")
    assert all_of(frame.to_xarray(), by="kind")["labels"][:2] == ["a", "b"]
    assert all_of(frame.to_xarray(), by="when")["labels"][2:4] == ["2020-03-03", None]
    assert len(read_points(terrain().stack(cell=("y", "x"))).values) == 19
    assert read_points(terrain().rename(None)).names == ("values",)


def test_arrays_are_read_as_their_npy_files():
    structured = np.rec.fromarrays([Y.astype(">f8"), X, V.astype("f4")], names="lat,lon,depth")
    for array in (np.c_[X, Y, V], structured):
        np.save("a.npy", array)
        assert_same(array, "a.npy")
    masked = np.ma.masked_equal(np.c_[X, Y, V], V[0])
    np.testing.assert_array_equal(read_points(masked).values, [np.nan, *V[1:]])


def large_inputs():
    x, y, v = np.random.default_rng(1).uniform(1, 9, (3, 8000))
    frame = pandas.DataFrame({"x": x, "y": y, "v": v, "name": x.astype(str) + "a"})
    series = xarray.Dataset({"v": ("obs", v)}, {"lon": ("obs", x), "lat": ("obs", y)})
    return {
        "frame": frame,
        "array": np.c_[x, y, v],
        "features": geopandas.GeoDataFrame(frame[["v", "name"]], geometry=shapely.points(x, y)),
        "stations": series,
        "lazy stations": series.chunk(1000),
        "raster": terrain(80, 100),
        "lazy raster": terrain(80, 100).chunk(y=10),
    }


@pytest.fixture
def in_small_parts(monkeypatch):
    for module in ("table", "formats.frames", "formats.cf.tables"):
        monkeypatch.setattr(f"rbfdask._io.{module}.ROWS_PER_PART", 1000)
    monkeypatch.setattr("rbfdask._io.raster.Raster.windows.__defaults__", (1000,))


@pytest.mark.usefixtures("in_small_parts")
@pytest.mark.parametrize("kind", large_inputs())
def test_a_piece_carries_only_its_own_rows(kind):
    files = open_points([given := large_inputs()[kind]], ReadOptions())
    sent = [pickle.dumps(piece) for piece in files.pieces]
    assert len(sent) == 8
    assert max(map(len, sent)) < len(pickle.dumps(given)) / 3
    _, values = read_rows(list(map(pickle.loads, sent)), 2)
    expected = given[:, 2] if kind == "array" else np.ravel(getattr(given, "v", given))
    np.testing.assert_array_equal(np.sort(values[:, 0]), np.sort(expected[~np.isnan(expected)]))


@pytest.mark.usefixtures("in_small_parts")
def test_a_lazy_dataset_is_read_a_piece_at_a_time():
    read = []

    def noting(block):
        read.append(block.size)
        return block

    lazy = terrain(80, 100).chunk(y=10)
    lazy.data = lazy.data.map_blocks(noting, meta=np.empty((0, 0)))
    files = open_points([lazy], ReadOptions())
    assert not read
    files.pieces[0].read()
    assert read == [1000]


@pytest.mark.slow
@pytest.mark.usefixtures("in_small_parts")
def test_worker_processes_read_the_pieces():
    terrain(80, 100).to_netcdf("a.nc", engine="h5netcdf")
    with (
        Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client,
        xarray.open_dataset("a.nc") as opened,
    ):
        for given in [*large_inputs().values(), opened, terrain(80, 100).chunk(y=10).persist()]:
            files = open_points([given], ReadOptions())
            parts = client.gather([client.submit(read_rows, [p], 2) for p in files.pieces])
            np.testing.assert_array_equal(np.vstack([v for _, v in parts]), read_all(files)[1])


def test_objects_and_files_are_joined():
    frame = pandas.DataFrame({"x": X, "y": Y, "depth": V})
    frame.to_csv("a.csv", index=False)
    np.testing.assert_array_equal(read_points([frame, "*.csv"]).values, np.tile(V, 2))
    given, file = find_files([frame, "*.csv"])
    assert given is frame
    assert open_points([given, file], ReadOptions()).holds_rows
    assert not open_points([file], ReadOptions()).holds_rows
    assert isinstance(file, Location)
    with pytest.raises(InputError, match=r"DataFrame \(input 1\) and the DataFrame \(input 2\)"):
        read_points([frame, frame.rename(columns={"depth": "rain"})])


def test_the_column_that_parts_a_frames_repeats_is_found():
    files = open_points([stations().to_dataframe()], options := ReadOptions(values="rain"))
    assert column_that_tells_apart(files.pieces[0], options) == "time"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": X}, "type dict cannot be read"),
        (None, "type NoneType cannot be read"),
        ([[1, 2, 3]], "type list cannot be read"),
        (X, r"shape \(12,\)"),
        (np.zeros((2, 3, 4)), "xarray DataArray"),
        (pandas.DataFrame(), "no rows"),
        (pandas.DataFrame({"x": X, "y": Y, "z": V * 1j}), "z does not hold real numbers"),
        (geopandas.GeoDataFrame(geometry=[]), "no geometries"),
        (xarray.Dataset(), "the Dataset"),
    ],
)
def test_other_objects_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        read_points(given)


def test_a_dataarray_is_a_raster_or_a_mesh():
    raster = open_raster(terrain())
    assert (raster.shape, raster.spacing, raster.variables) == ((4, 5), [10, 10], ["bed"])
    assert curvilinear_in(terrain()) is None
    places = {"lon": (("j", "i"), X.reshape(3, 4)), "lat": (("j", "i"), Y.reshape(3, 4))}
    swath = xarray.DataArray(V.reshape(3, 4), places, ("j", "i"))
    np.testing.assert_array_equal(curvilinear_in(swath).places.reshape(-1, 2), np.c_[X, Y])
    assert raster_in(swath) is raster_in(pandas.DataFrame()) is curvilinear_in(np.c_[X, Y]) is None
    with pytest.raises(InputError, match="A grid is needed"):
        open_raster(stations())


def test_a_covariate_is_read_from_an_object():
    places, table = np.array([[5e5 + 35, 6e6 - 5]]), terrain().to_dataframe()[["bed"]]
    for given in (terrain(), terrain().to_dataset(), table):
        assert Covariate.of_raster("bed", given, None, 2).at(places) == pytest.approx(6)
    assert sampled_at(places, {"bed": terrain()}, None)["bed"].tolist() == [6]
    frame = pandas.DataFrame({"x": X, "y": Y, "v": V})
    [covariate] = open_points([frame], ReadOptions(covariates={"bed": terrain()})).covariates
    assert pickle.loads(pickle.dumps(covariate)).at(places) == pytest.approx(6)


def test_lines_are_read_from_objects():
    lines = [np.c_[SQUARE, V[:4]], np.c_[SQUARE + 9, V[4:8]]]
    shapes = list(map(shapely.LineString, lines))
    table = pandas.DataFrame(np.vstack(lines), columns=[*"xyz"]).assign(line=[*"aaaabbbb"])
    placed = geopandas.GeoSeries(shapes, crs=2154)
    for given in (
        lines,
        np.array(lines),
        [line.tolist() for line in lines],
        np.vstack([lines[0], [np.nan] * 3, lines[1]]),
        shapes,
        [shapes[0], lines[1]],
        shapely.MultiLineString(shapes),
        shapely.MultiLineString(shapes).__geo_interface__,
        table,
        placed,
        placed.to_frame(),
    ):
        np.testing.assert_array_equal(read_lines(given, None, True)[0], lines)
    assert "Lambert-93" in read_lines(placed, None, False)[1].crs
    np.testing.assert_array_equal(read_lines(SQUARE, None, False)[0], [SQUARE])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (SQUARE, "no height"),
        (shapely.Point(1, 2), "has points"),
        ([], "no lines"),
        (X, "shape"),
        (3, "No shapes"),
        ([[0, 0, 1], [np.nan, 1, 1]], "lacks a coordinate"),
    ],
)
def test_objects_that_are_no_breaklines_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        read_lines(given, None, True)


def test_polygons_are_read_from_objects():
    box, hole = shapely.Polygon(SQUARE), SQUARE / 4 + 1
    for given, area in [
        (SQUARE, 16),
        ([SQUARE, hole], 15),
        ([box, shapely.Polygon(SQUARE + 2)], 28),
        (pandas.DataFrame({"id": range(4), "y": SQUARE[:, 1], "x": SQUARE[:, 0]}), 16),
        (geopandas.GeoDataFrame({"day": DAYS[:2]}, geometry=[box, None]), 16),
    ]:
        assert read_polygon(given).geometry.area == area
    assert "Lambert-93" in read_polygon(geopandas.GeoSeries([box], crs=2154)).crs
    with pytest.raises(InputError, match="no area"):
        read_polygon([])
    with pytest.raises(InputError, match="CRSs within a list"):
        read_polygon([geopandas.GeoSeries([box], crs=2154)])


def test_gradients_and_bounds_are_read_from_objects():
    places = np.c_[X, Y]
    table = pandas.DataFrame({"x": X, "y": Y, "dx": V, "dy": -V})
    placed = geopandas.GeoDataFrame(table[["dx", "dy"]], geometry=shapely.points(places), crs=2154)
    for given in ((places, np.c_[V, -V]), table, placed, table.to_numpy(), table.to_xarray()):
        np.testing.assert_array_equal(read_gradients(given, None, 2)[:2], [places, np.c_[V, -V]])
    assert "Lambert-93" in read_gradients(placed, None, 2)[2].crs
    for given in ((places, V, np.inf), pandas.DataFrame({"x": X, "y": Y, "lower": V})):
        np.testing.assert_equal(read_bounds(given, None, 2)[:3], (places, V, np.full(12, np.inf)))
    with pytest.raises(InputError, match="must be a tuple"):
        read_bounds((places, V), None, 2)
