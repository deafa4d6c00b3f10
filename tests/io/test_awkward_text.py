"""Tables as surveyors, laboratories and data services write them."""

import contextlib

import numpy as np
import pytest
from commands import run
from expected_findings import warns_of
from hypothesis import given, settings
from hypothesis import strategies as st
from surveys import (
    DEPTH,
    EAST,
    LAT,
    LON,
    NORTH,
    assert_rows,
    depth_at,
    gridded,
    quietly_gridded,
    refusal,
    write_lines,
    write_table,
)

from rbfdask import InputError, read_points
from rbfdask._base.remarks import recording
from rbfdask._io.formats.text import spans
from rbfdask.findings import (
    AxesInFileOrder,
    ComponentsAsCoordinates,
    TakenAsVolume,
    UnreadableColumn,
)


@pytest.fixture(autouse=True, scope="module")
def _folder(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("text")):
        yield


ROWS = [f"{e},{n},{d}" for e, n, d in zip(EAST, NORTH, DEPTH, strict=True)]


@pytest.mark.parametrize(
    ("north", "east"),
    [
        ("GPS Latitude", "GPS Longitude"),
        ("GPSLatitude", "GPSLongitude"),
        ("LAT_DEC", "LONG_DEC"),
        ("LATDD83", "LONDD83"),
        ("buoy_lat", "buoy_long"),
        ("Latitud", "Longitud"),
        ("Breitengrad", "Längengrad"),
        ("Geogr. Breite", "Geogr. Länge"),
        ("Широта", "Долгота"),
        ("纬度", "经度"),
        ("Latitude N (deg)", "Longitude E (deg)"),
        ('latitude[unit="degrees_north"]', 'longitude[unit="degrees_east"]'),
        ("phi (°N)", "lambda (°E)"),
    ],
)
def test_longitude_and_latitude_by_any_name_are_on_the_sphere(north, east):
    write_table(**{north: LAT, east: LON, "t": 51 - LAT})
    assert_rows(read_points("a.csv"), LON, LAT, 51 - LAT)
    assert "on the sphere" in run("grid a.csv -o g.nc --dry-run").stderr


@pytest.mark.parametrize(
    "names",
    [
        "Hochwert,Rechtswert",
        "UTM_N,UTM_E",
        "utmy,utmx",
        "Northing NAD83 (m),Easting NAD83 (m)",
        "Y-Koordinate,X-Koordinate",
        "Norte,Este",
        "N_Nad83,E_Nad83",
        "probe_y,probe_x",
    ],
)
def test_northing_first_by_any_name(names):
    write_table(**dict(zip([*names.split(","), "v"], [NORTH, EAST, DEPTH], strict=True)))
    assert_rows(read_points("a.csv"), EAST, NORTH, DEPTH)


def test_the_components_of_a_vector_are_no_coordinates():
    write_table(a=EAST, b=NORTH, speed_east=LON, speed_north=LAT)
    with pytest.raises(InputError, match="which columns are the coordinates"):
        read_points("a.csv")


def test_loosely_named_degrees_may_still_have_an_anisotropy():
    write_table(**{"GPS Lon": LON, "GPS Lat": LAT, "t": 51 - LAT})
    assert "spatial_ref" not in quietly_gridded("a.csv --anisotropy 1,2")


def test_a_stated_unit_is_no_part_of_a_name():
    name = 'air_temperature[unit="Celsius"]'
    winds = {'wind[unit="degrees"]': 350, "heading (°N)": 10}
    write_table(**{"time": "2020-01-01 00:00:00Z", "lat": LAT, "lon": LON, name: 51 - LAT} | winds)
    assert_rows(read_points("a.csv", values="air_temperature"), LON, LAT, 51 - LAT)
    for key in ("air_temperature", name, 4):
        assert read_points("a.csv", values=key).names == ("air_temperature",)


@pytest.mark.parametrize(
    "header",
    [
        ["x,y,z", "m,m,m"],
        ["x,y,z", "(m),(m),(mGal)", ",,Avg"],
        ["Position,,Depth", "East,North,m"],
        ["Survey of 2020,,", "UTM,UTM,Water", "Easting,Northing,level"],
        ["# Columns: x, y, z"],
        ["# x (m)  y (m)  z (m)"],
        ["# x y z", "# made with care"],
    ],
    ids=" / ".join,
)
def test_headers_of_several_rows_and_in_comments(header):
    write_lines(*header, *ROWS)
    assert_rows(found := read_points("a.csv"), EAST, NORTH, DEPTH)
    assert found.coordinate_names[0][0] in "xE"


def test_a_comment_with_commas_names_columns_parted_by_spaces():
    rows = (f"{i}.0000 {a} {b} {60 - a}" for i, (a, b) in enumerate(zip(LAT, LON, strict=True)))
    write_lines("# id, lat, lon, temp", *rows)
    assert_rows(read_points("a.csv"), LON, LAT, 60 - LAT)


def test_a_row_of_units_tells_longitude_from_latitude():
    write_lines("a,b,t", "degrees_north,degrees_east,1", "36.5,20.5,3", "37.5,21.5,4")
    assert read_points("a.csv").points.tolist() == [[20.5, 36.5], [21.5, 37.5]]


def test_columns_in_km_are_so_under_a_crs_in_metres():
    write_table(x_km=EAST / 1000, y_km=NORTH / 1000, z=DEPTH)
    assert_rows(read_points("a.csv", crs=25832), EAST, NORTH, DEPTH, atol=1e-6)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("name,long,lat,t", "p,20°59'58.2\"W,37°38'47.4\"S,1"),
        ("", "37°38\u203247.4\u2033S,20°59\u203258.2\u2033W,1"),
        ("a,b,t", "S 37° 38.79',W 020° 59.97',1"),
        ("lon,lat,t", "-20:59:58.2,-37:38:47.4,1"),
        ("lon,lat,t", "20 59 58.2 W,37 38 47.4 S,1"),
        ("lon,lat,t", "20d59m58.2sW,37-38-47.4S,1"),
        ("lon;lat;t", "20°59'58,2''W;37°38'47,4''S;1,0"),
        ("lon,lat,t", '"20°59\'58.2""W","37°38\'47.4""S",1'),
        ("lat,ns,lon,ew,t", "37.6465,S,20.9995,W,1"),
        ("", "37 38 47.4 S 20 59 58.2 W 1"),
        ("lat_deg,lat_min,lon_deg,lon_min,t", "-37,38.79,-20,59.97,1"),
        ("lon,lat,t", "\u221220.9995,\u201337.6465,1"),
        ("NS,lat,EW,lon,t", "S,37.6465,W,20.9995,1"),
        ("lat,lon,NS,EW,t", "37.6465,20.9995,South,w,1"),
        ("", "S,37.6465,W,20.9995,1"),
        ("Lat_S,Long_W,t", "37.6465,20.9995,1"),
        ("Latitude (°S),Longitude (W),t", "37.6465,20.9995,1"),
        ("Latitude (°S),Longitude (W),t", "-37.6465,-20.9995,1"),
        ("a,b,t\ndegrees_south,degrees_west,1", "37.6465,20.9995,1"),
        ("lat,latmin,lon,lonmin,t", "-37.0,38.79,-20.0,59.97,1"),
        ("Lat (deg),Lat (min),Lon (deg),Lon (min),t", "-37,38.79,-20,59.97,1"),
        ("Latitude,,,Longitude,,,t\ndeg,min,sec,deg,min,sec,m", "-37,38,47.4,-20,59,58.2,1"),
        ("lon,lat,t", "20.9995-,37.6465-,1"),
    ],
)
def test_degrees_minutes_seconds_and_signs(header, row):
    write_lines(header, row, row)
    assert_rows(read_points("a.csv"), [-20.9995] * 2, [-37.6465] * 2, [1, 1])


@pytest.mark.parametrize("cell", ["20°61'0\"E", "-20°1'0\"E", "20.5°30'E", "20°1'0\"O"])
def test_an_angle_in_doubt_is_refused(cell):
    write_lines("lon,lat,t", *["20°1'0\"E,30°1'0\"N,1"] * 3, f"{cell},30°1'0\"N,1")
    with pytest.raises(InputError, match=r"line 5: .* is not an angle"):
        read_points("a.csv")


@pytest.mark.parametrize(
    "lines",
    [
        ["lon,lat,Well,t", "11,58,S,1", "12,59,N,1"],
        ["lat,lon,type,t", "58,11,W,1", "59,12,W,1"],
        ["lon,lat,min,t", "11,58,34.5,1", "12,59,20.5,1"],
        ["# Sorted lat lon", "# made by us, v2", "11 58 1", "12 59 1"],
        ["# Origin: x y", "11 58 1", "12 59 1"],
        ["11,58,1,Point (corner)", "12,59,1,Point (corner)"],
        ["11 58 1 TREE 12", "12 59 1 EP"],
        ["x y", "> -Z1", "11 58", "12 59"],
    ],
    ids=lambda lines: lines[0],
)
def test_what_only_looks_like_a_hemisphere_a_header_or_a_geometry(lines):
    write_lines(*lines)
    found = read_points("a.csv", values="t" if lines[0].endswith(",t") else None)
    assert_rows(found, [11, 12], [58, 59], [1, 1])


@pytest.mark.parametrize(
    ("lines", "values", "kind", "fields"),
    [
        (
            ["Brei,Longitude,t", "58.5,11.5,1"],
            None,
            AxesInFileOrder,
            {"columns": ("Brei", "Longitude")},
        ),
        (
            ["lon,lat,east,north,up", "11.5,58.5,0.01,0.02,0.03"],
            "up",
            ComponentsAsCoordinates,
            {"others": ("lon", "lat")},
        ),
        (["id,x,y,As,Pb", "a,1.5,2.5,0.5 U,3.5"], None, UnreadableColumn, {"column": "As"}),
    ],
)
def test_a_choice_that_may_be_wrong_is_warned_of(lines, values, kind, fields):
    write_lines(*lines)
    with warns_of(kind, **fields):
        read_points("a.csv", values=values)


def test_nondetects_need_a_rule():
    cells = ["0.52", "<0.5", "< 0.5", "<0.2", ">100", "3"]
    write_table(sample=list("abcdef"), x=EAST[:6], y=NORTH[:6], As=cells)
    assert "line 3: '<0.5' in As" in (said := refusal("a.csv"))
    assert "--nondetects" in said
    for rule, expected in {
        "half": [0.25, 0.25, 0.1, 100],
        "limit": [0.5, 0.5, 0.2, 100],
        "zero": [0, 0, 0, 100],
        "drop": [np.nan] * 4,
    }.items():
        found = read_points("a.csv", nondetects=rule)
        assert_rows(found, EAST[:6], NORTH[:6], [0.52, *expected, 3])
    write_table(x=EAST[:3], y=NORTH[:3], As=["ND", "BDL", "2"])
    assert read_points("a.csv", nondetects="zero").values.tolist() == [0, 0, 2]
    with pytest.raises(InputError, match="states no limit"):
        read_points("a.csv", nondetects="half")


@pytest.mark.parametrize(
    "lines",
    [
        ["x,y,As", "1,2,0.5 ppm", "3,4,0.7 ppm"],
        ["1,~2.5,3,4", "5,~6.5,7,8"],
        ["1,2,3.5*,4", "5,6,7.5*,8"],
        ["a,b,c,d", "1.5km,2,3,4", "5.5km,6,7,8"],
    ],
    ids=" / ".join,
)
def test_no_column_is_taken_by_position_past_an_unreadable_one(lines):
    write_lines(*lines)
    with pytest.raises(InputError, match="form that cannot be read"):
        read_points("a.csv")


def test_a_curve_beside_a_column_of_text_is_questioned():
    write_lines("x,y,rock", "1,2,granite", "3,4,shale")
    with warns_of(UnreadableColumn, column="rock", taken="y"):
        read_points("a.csv")
    assert read_points("a.csv", values="y").points.shape == (2, 1)


@pytest.mark.parametrize("extra", ["accuracy", "HDOP", "std_z", "vertical_error"])
def test_a_column_of_quality_is_not_the_value(extra):
    write_table(x=EAST, y=NORTH, z=DEPTH, **{extra: 0.1})
    assert_rows(read_points("a.csv"), EAST, NORTH, DEPTH)


def test_a_volume_of_intensity_is_questioned():
    write_table(x=EAST, y=NORTH, z=DEPTH, intensity=LON)
    with warns_of(TakenAsVolume, column="intensity", heights="z"):
        assert read_points("a.csv").points.shape == (60, 3)


def test_a_surveyors_point_file():
    numbers, names = np.arange(60) + 1, [f"CP{i}" for i in range(60)]
    write_table(P=numbers, N=NORTH, E=EAST, Z=DEPTH, D="TOE 2")
    assert_rows(read_points("a.csv"), EAST, NORTH, DEPTH)
    write_table(E=EAST, N=NORTH, Z=DEPTH, P=numbers)
    assert_rows(read_points("a.csv"), EAST, NORTH, DEPTH)
    write_table(header=False, P=names, N=NORTH, E=EAST, Z=DEPTH, D="GND")
    assert "--coords 3,2" in refusal("a.csv")
    assert_rows(read_points("a.csv", crs=25832), EAST, NORTH, DEPTH)
    write_table(header=False, P=names, N=NORTH - 6_645_000, E=EAST - 499_000, Z=DEPTH)
    assert "northing first" in refusal("a.csv")
    quietly_gridded("a.csv --coords 2,3")
    write_table(header=False, P=names, E=EAST, N=NORTH, Z=DEPTH, D="GND")
    assert_rows(read_points("a.csv"), EAST, NORTH, DEPTH)


@pytest.mark.parametrize("delimiter", ", ")
@pytest.mark.parametrize("every", [2, 5, 50])
@pytest.mark.parametrize("description", ["GND", "TOE OF BANK"])
def test_a_description_may_be_absent_or_long(delimiter, every, description):
    ends = [[description] * (i % every > 0) for i in range(60)]
    ends = ends if every < 50 else [[description] * (not end) for end in ends]
    rows = zip(range(60), NORTH, EAST, DEPTH, ends, strict=True)
    write_lines(*(delimiter.join([*map(str, row[:4]), *row[4]]) for row in rows))
    assert_rows(read_points("a.csv", "3,2", 4), EAST, NORTH, DEPTH)


def test_a_crs_that_calls_north_x():
    write_table(x=NORTH, y=EAST + 3_000_000, z=DEPTH)
    assert_rows(read_points("a.csv", crs=2393), EAST + 3_000_000, NORTH, DEPTH)
    write_table(x=EAST + 3_000_000, y=NORTH, z=DEPTH)
    assert_rows(read_points("a.csv", crs=2393), EAST + 3_000_000, NORTH, DEPTH)
    write_table(x=EAST, y=NORTH - 6_200_000, z=DEPTH)  # in Poland either way
    assert "north first, as x" in refusal("a.csv --crs EPSG:2180")
    write_table(x=NORTH, y=EAST, z=DEPTH)
    assert "outside the area" in refusal("a.csv --crs EPSG:25832")


def test_a_model_whose_north_is_x_is_evaluated_at_its_own_file():
    write_table(x=NORTH, y=EAST + 3_000_000, z=DEPTH)
    run("fit a.csv --crs EPSG:2393 -o m.zarr")
    run("evaluate m.zarr --at a.csv -o at.csv")
    np.testing.assert_allclose(read_points("at.csv", "1,2", 3).values, DEPTH, atol=1e-6)


def test_names_that_begin_with_a_hash():
    names = [f"#{i}" if i % 3 == 0 else f"BH{i}" for i in range(60)]
    write_table(hole=names, x=EAST, y=NORTH, z=DEPTH)
    assert_rows(read_points("a.csv"), EAST, NORTH, DEPTH)
    write_table(hole=[f"#{i}" for i in range(60)], x=EAST, y=NORTH, z=DEPTH)
    assert_rows(read_points("a.csv"), EAST, NORTH, DEPTH)
    write_table(hole=[name.replace("#", "#BH") for name in names], x=EAST, y=NORTH, z=DEPTH)
    assert "20 lines of a.csv begin with #" in refusal("a.csv")
    write_table(hole=[name.replace("#", "# BH") for name in names], x=EAST, y=NORTH, z=DEPTH)
    assert len(read_points("a.csv").values) == 40


@pytest.mark.parametrize("marker", [-99, -99.9, 999, -9, 0, -888])
@pytest.mark.slow
def test_an_unusual_marker_is_asked_about(marker):
    depth = np.where(np.arange(60) % 10, DEPTH + 20 * (marker == 0), marker)
    write_table(x=EAST, y=NORTH, depth=depth)
    assert f"6 of the values in depth are {marker}," in refusal("a.csv")
    quietly_gridded(f"a.csv --nodata={marker}")


def test_fixes_at_zero_are_dropped_in_degrees_and_counted_across_pieces(monkeypatch):
    monkeypatch.setattr(spans, "SPAN_BYTES", 800)
    has_fix = np.arange(60) % 3 == 0
    lon, lat = 25 + (EAST - 500_000) / 1e5, 54 + (NORTH - 6_650_000) / 1e5
    write_table(latitude=lat * has_fix, longitude=lon * has_fix, depth=DEPTH, time=1)
    grid, warnings = gridded("a.csv")
    assert warnings.count("at (0, 0)") == warnings.count("40 rows") == 1
    assert (grid.points_used, float(grid.x.min())) == (20, pytest.approx(25, abs=0.01))


def test_fixes_at_zero_are_dropped_in_a_national_grid_and_asked_about_in_a_local_one():
    write_table(x=[0, *EAST - 490_000], y=[0, *NORTH - 6_640_000], depth=[30, *DEPTH])
    assert "--nodata 0" in refusal("a.csv")
    write_table(x=[0, *EAST], y=[0, *NORTH], depth=[30, *DEPTH])
    assert "are dropped" in gridded("a.csv")[1]
    grid = quietly_gridded("a.csv --nodata 0")
    np.testing.assert_allclose(grid.depth, depth_at(grid.x, grid.y).T, atol=1e-6)


def test_a_station_at_zero_among_others_stays():
    write_table(lon=[0, *(LON - 23)], lat=[0, *(LAT - 38)], t=1.5)
    assert np.isfinite(read_points("a.csv").points).all()


@pytest.mark.parametrize(
    ("head", "segment", "name", "epsg"),
    [
        ([], "> -Z{}", "z", None),
        (["# contours"], "> {0} contour -L{0} -Z{0}", "z", None),
        (
            ["# @VGMT1.0 @GLINESTRING", "# @Je25832", "# @Nid|name|ELEV", "# FEATURE_DATA"],
            '>\n# @D7|"a b"|{}',
            "ELEV",
            25832,
        ),
    ],
)
def test_a_segments_height_is_its_vertices(head, segment, name, epsg):
    lines = [f"{e} {n}" for e, n in zip(EAST, NORTH, strict=True)]
    write_lines(*head, segment.format(50), *lines[:25], segment.format(-5.5), *lines[25:])
    assert_rows(found := read_points("a.csv"), EAST, NORTH, np.repeat([50, -5.5], [25, 35]))
    assert (found.names, found.crs and found.crs.to_epsg()) == ((name,), epsg)


PIECES = st.sampled_from(
    [
        *",;\t \n\"#.-:<>19xyNSEW°'()[]\u2212",
        *("lon,lat,t\n", "x,y,z\n", "m,m,m\n", "1,2,3\n", "#3,1,2,3\n", "a,1,2,3,b\n", "1 2\n"),
        *("20°5'3\"E,", "3:4:5,", "4,N,5,E,", "<0.5", "ND", "> -Z5\n", "# @N", "# @D", "# @Je"),
        *("POINT (1 2)", "WKT,v\n", "SRID=4326;", '{"type":', "ncols 1\n", "DSAA\n"),
    ]
)


@settings(max_examples=600)
@given(
    st.lists(PIECES, max_size=25), st.sampled_from([None, "half"]), st.sampled_from([None, 2180])
)
@pytest.mark.slow
def test_any_such_text_is_read_or_refused(tmp_path_factory, pieces, nondetects, crs):
    path = tmp_path_factory.getbasetemp() / "awkward.csv"
    path.write_bytes("".join(pieces).encode())
    try:
        with recording():
            found = read_points(path, nondetects=nondetects, crs=crs)
    except InputError as error:
        # A fault in our own sniffing would be taken for a damaged file.
        cause = error.__cause__
    else:
        assert len(found.points) == len(found.values) > 0
        return
    assert not isinstance(cause, LookupError | TypeError | AttributeError | StopIteration)


def test_a_long_section_gets_its_anisotropy_unless_the_kernel_is_named():
    distance, depth = np.mgrid[0:90_000:15_000.0, 0:80:2.0].reshape(2, -1)
    temp = 12 - 6 * np.tanh((depth - 30 - distance / 8000) / 8)
    write_table(distance=distance, depth=depth, temp=temp)
    line = "a.csv --coords distance,depth --values temp --shape 50,40"
    assert "--anisotropy" in gridded(f"{line} --kernel thin_plate_spline")[1]
    for grid in (quietly_gridded(line), quietly_gridded(f"{line} --anisotropy 15000,5")):
        assert abs(grid.temp - 12 + 6 * np.tanh((grid.y - 30 - grid.x / 8000) / 8)).max() < 0.5
