"""CF's grid mappings without WKT, its ragged arrays with spare room, and its calendars."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from commands import run

from rbfdask import InputError, read_points
from rbfdask._io.columns.labels import as_text, describe_labels

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]

AXIS = np.array([-2e5, 0, 3e5])
LAT, LON = "latitude_of_projection_origin", "longitude_of_projection_origin"
MERIDIAN, PARALLEL = "longitude_of_central_meridian", "standard_parallel"
SCALE = "scale_factor_at_projection_origin"
LAMBERT, CONE = "lambert_conformal_conic", {MERIDIAN: -95.0, LAT: 40.0}
TANGENT = "lcc +lon_0=-95 +lat_0=40 +lat_1=40"


@pytest.mark.parametrize(
    ("name", "attributes", "expected"),
    [
        (LAMBERT, CONE | {PARALLEL: 25.0}, "lcc +lon_0=-95 +lat_0=40 +lat_1=25 +lat_2=25"),
        (LAMBERT, CONE | {PARALLEL: "25 45"}, "lcc +lon_0=-95 +lat_0=40 +lat_1=25 +lat_2=45"),
        (LAMBERT, CONE | {SCALE: 0.99}, f"{TANGENT} +k_0=0.99"),
        (LAMBERT, CONE | {"earth_radius": 6371.229}, f"{TANGENT} +R=6371229"),
        (LAMBERT, CONE | {"semi_major_axis": 6.37e6}, f"{TANGENT} +R=6370000"),
        (
            LAMBERT,
            CONE | {"semi_major_axis": 6.37e6, "inverse_flattening": 0},
            f"{TANGENT} +R=6370000",
        ),
        (
            LAMBERT,
            CONE | {"earth_radius": 6.37e6, "horizontal_datum_name": "WGS84"},
            f"{TANGENT} +R=6370000",
        ),
        (
            "albers_conical_equal_area",
            CONE | {PARALLEL: 30.0},
            "aea +lon_0=-95 +lat_0=40 +lat_1=30 +lat_2=30",
        ),
        (
            "polar_stereographic",
            {LAT: -90.0, PARALLEL: 71.0, LON: 20.0},
            "stere +lat_0=-90 +lat_ts=-71 +lon_0=20",
        ),
        ("sinusoidal", {MERIDIAN: 30.0}, "sinu +lon_0=30"),
        ("mercator", {MERIDIAN: 30.0, PARALLEL: 20.0, SCALE: 1.0}, "merc +lon_0=30 +lat_ts=20"),
        ("transverse_mercator", {LON: 9.0, SCALE: np.float32(0.9996)}, "tmerc +lon_0=9 +k=0.9996"),
        (
            "oblique_mercator",
            {LAT: 47.0, LON: 7.0, "azimuth_of_central_line": 60.0},
            "omerc +lat_0=47 +lonc=7 +alpha=60",
        ),
        ("universal_transverse_mercator", {"utm_zone_number": 33}, "utm +zone=33"),
        ("mollweide", {"proj4": "+proj=moll +lon_0=10 +ellps=WGS84"}, "moll +lon_0=10"),
        (None, {"epsg_code": "EPSG:32633"}, "utm +zone=33"),
    ],
)
def test_a_mapping_without_wkt_puts_each_node_in_its_place(name, attributes, expected):
    attributes = attributes | ({"grid_mapping_name": name} if name else {})
    cells = ("y", "x"), np.ones((3, 3)), {"grid_mapping": "crs"}
    axes = {axis: (axis, AXIS, {"units": "m"}) for axis in "xy"}
    xarray.Dataset({"t": cells, "crs": ((), 0, attributes)}, axes).to_netcdf("a.nc")
    found = read_points("a.nc")
    places = [
        pyproj.Proj(crs)(*found.points.T, inverse=True)
        for crs in (found.crs, f"+proj={expected}" + " +ellps=WGS84" * ("+R" not in expected))
    ]
    np.testing.assert_allclose(*places, atol=1e-8, rtol=0)


def test_a_datums_short_name_is_not_taken_for_a_later_datum():
    attributes = {"grid_mapping_name": "latitude_longitude", "horizontal_datum_name": "NAD83"}
    cells = ("lat", "lon"), np.ones((2, 2)), {"grid_mapping": "crs"}
    axes = {"lon": [-100.0, -99], "lat": [40.0, 41]}
    xarray.Dataset({"t": cells, "crs": ((), 0, attributes)}, axes).to_netcdf("a.nc")
    assert read_points("a.nc").crs.datum.name == "North American Datum 1983"


def write_ragged(rain, **layout):
    places = {
        "lon": ("station", [0.0, 1, 2, np.nan], {"units": "degrees_east"}),
        "lat": ("station", [50.0, 51, 50, np.nan], {"units": "degrees_north"}),
    }
    xarray.Dataset({"rain": ("obs", rain), **places, **layout}).to_netcdf("a.nc")


@pytest.mark.parametrize("unwritten", [0, -2147483647, np.nan])
@pytest.mark.parametrize("spare", [np.nan, 0.0, 9.969209968386869e36])
def test_contiguous_samples_with_spare_room(unwritten, spare):
    counts = np.array([2, 1, 2, unwritten], float if np.isnan(unwritten) else np.int32)
    write_ragged([1, 2, 3, 4, 5, spare, spare], n=("station", counts, {"sample_dimension": "obs"}))
    found = read_points("a.nc")
    assert found.values.tolist() == [1, 2, 3, 4, 5]
    assert found.points[:, 0].tolist() == [0, 0, 1, 2, 2]


@pytest.mark.parametrize("counts", [[2, 1, 1, 0], [2, 2, 2, 0]])
def test_counts_that_miss_the_written_samples_are_refused(counts):
    write_ragged([1.0, 2, 3, 4, 5], n=("station", counts, {"sample_dimension": "obs"}))
    with pytest.raises(InputError, match="do not add up"):
        read_points("a.nc")


@pytest.mark.parametrize("unwritten", [-1, -2147483647, np.nan])
def test_indexed_samples_of_no_station_are_left_out(unwritten):
    index = np.array([2, unwritten, 0, 1, unwritten], float if np.isnan(unwritten) else np.int32)
    write_ragged([1.0, 0, 2, 3, 0], i=("obs", index, {"instance_dimension": "station"}))
    found = read_points("a.nc")
    assert (found.values.tolist(), found.points[:, 0].tolist()) == ([1, 2, 3], [2, 0, 1])


def test_profiles_at_stations_with_spare_room_in_both():
    write_ragged(
        [1, 2, 3, 4, np.nan],
        i=("profile", [2, -1, 1, -1], {"instance_dimension": "station"}),
        n=("profile", [2, 1, 1, 0], {"sample_dimension": "obs"}),
    )
    found = read_points("a.nc")
    assert (found.values.tolist(), found.points[:, 0].tolist()) == ([1, 2, 4], [2, 2, 1])


@pytest.mark.parametrize(
    ("nodes", "units", "calendar", "expected"),
    [
        ([0, 1], "days since 2020-06-01", "standard", "2020-06-01 2020-06-02"),
        ([59, 60], "days since 2000-01-01", "360_day", "2000-02-30 2000-03-01"),
        ([58.5, 59], "days since 2000-01-01", "NOLEAP", "2000-02-28T12:00 2000-03-01T00:00"),
        ([0.5, 1.5], "months since 1960-01-01", "360", "1960-01-16 1960-02-16"),
        ([0, 1], "days since 2500-01-01", "gregorian", "2500-01-01 2500-01-02"),
        (
            np.float32([1 / 24, 2 / 24]),
            "days since 2020-06-01",
            "standard",
            "2020-06-01T01:00 2020-06-01T02:00",
        ),
        (
            [0.25, 7],
            "seconds since 2020-06-01 02:00 +02:00",
            "standard",
            "2020-06-01T00:00:00.250 2020-06-01T00:00:07.000",
        ),
        ([20200601.25, 20200601.375], "", "", "20200601.25 20200601.375"),
        ([1234567.0, 1234568.0], "ka since 1", "", "1234567 ka since 1 1234568 ka since 1"),
    ],
)
def test_labels_tell_their_times_apart(nodes, units, calendar, expected):
    found = describe_labels(np.array(nodes), {"units": units, "calendar": calendar})
    assert " ".join(found) == expected


def test_files_of_a_models_calendar_agree_on_a_day_whatever_their_epochs():
    first = as_text(np.array([59, np.nan]), {"units": "days since 2000-1-1", "calendar": "360_day"})
    second = as_text(np.array([0, 6]), {"units": "hours since 2000-02-30", "calendar": "360_day"})
    assert [*first, *second] == ["2000-02-30", "", "2000-02-30", "2000-02-30T06:00"]


def test_bands_are_named_by_hours_since_the_year_one():
    # NCEP's reanalysis begins at hour 17,067,072.
    hours = "time", 17_067_072.0 + np.arange(3), {"units": "hours since 1-1-1 00:00:0.0"}
    places = {"lon": ("station", [0.0, 1, 0, 1]), "lat": ("station", [50.0, 50, 51, 51])}
    cells = ("time", "station"), np.ones((3, 4))
    xarray.Dataset({"t": cells, **places}, {"time": hours}).to_netcdf("a.nc")
    assert "Warning" not in run("grid a.nc --by time --spacing 0.5 -o a.tif").stderr
    with rasterio.open("a.tif") as written:
        assert written.descriptions == tuple(f"t_1948-01-01T0{hour}:00" for hour in range(3))
