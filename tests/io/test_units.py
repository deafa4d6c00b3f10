"""Units and datums: of lidar, of heights, and of the lengths that options give."""

import re
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
import rasterio
from commands import run
from expected_findings import warns_of
from laspy.vlrs.known import (
    GeoDoubleParamsVlr,
    GeoKeyDirectoryVlr,
    GeoKeyEntryStruct,
    WktCoordinateSystemVlr,
)
from surveys import DEPTH, EAST, LAT, LON, NORTH, gridded, quietly_gridded, refusal, write_table

import rbfdask
from rbfdask import Grid, InputError, Mask, read_points
from rbfdask._base.crs import as_known, code_of
from rbfdask._base.units import metres_in
from rbfdask.findings import CoarseDatumShift, NoDatumShift

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning"),
]
FOOT = 1200 / 3937
ACROSS, UP = EAST - 500_000, NORTH - 6_650_000


def write_cloud(name, x, y, z, crs=None, keys=None, doubles=(), classes=2):
    header = laspy.LasHeader(version="1.2" if keys else "1.4", point_format=1 if keys else 6)
    header.offsets, header.scales = [np.min(x), np.min(y), 0], [1e-4] * 3
    if crs and "[" in crs:
        header.vlrs.append(WktCoordinateSystemVlr(crs))
    elif crs:
        header.add_crs(pyproj.CRS(crs))
    if keys:
        header.vlrs.append(directory := GeoKeyDirectoryVlr())
        entries = [(key, 0, 1, value) for key, value in keys.items()]
        entries += [(key, 34736, 1, place) for place, key in enumerate(doubles)]
        directory.geo_keys = [GeoKeyEntryStruct(*entry) for entry in sorted(entries)]
        directory.geo_keys_header.number_of_keys = len(entries)
    if doubles:
        header.vlrs.append(numbers := GeoDoubleParamsVlr())
        numbers.parse_record_data(np.array(list(doubles.values()), "<f8").tobytes())
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = x, y, z
    cloud.classification = np.broadcast_to(classes, len(x))
    cloud.write(name)


def write_tile_in_feet():
    write_cloud("feet.laz", 1.7e6 + ACROSS, 1.69e6 + UP, 7000 + 0.1 * ACROSS, "EPSG:6529+6360")


def test_heights_are_converted_with_a_compound_crs():
    write_tile_in_feet()
    grid = quietly_gridded("feet.laz --to-crs EPSG:6342+5703 --layers slope")
    np.testing.assert_allclose(grid.z_slope, 0.1, atol=1e-3)
    found = read_points("feet.laz", to_crs="EPSG:6529+5703")  # the heights alone
    np.testing.assert_allclose(found.values, (7000 + 0.1 * ACROSS) * FOOT, atol=1e-4)
    assert "Heights stay in their unit of 0.3048 m" in gridded("feet.laz --to-crs EPSG:6342")[1]
    assert "cannot be shifted" in refusal("feet.laz --to-crs EPSG:6342+3855")
    intensity = read_points("feet.laz", "x,y,z", "classification", to_crs="EPSG:6342+5703")
    assert (intensity.points[:, 2].max() < 2200, intensity.values.max()) == (True, 2)


def test_a_tables_heights_are_converted_only_if_named_so():
    write_table(x=1.7e6 + ACROSS, y=1.69e6 + UP, elevation=DEPTH, zinc=DEPTH)
    systems = {"crs": "EPSG:6529+6360", "to_crs": "EPSG:6342+5703"}
    found = read_points("a.csv", values="zinc,elevation", **systems)
    np.testing.assert_allclose(found.values, np.column_stack([DEPTH, DEPTH * FOOT]))


def test_tiles_in_feet_and_in_metres_are_joined_in_one_unit_or_not_at_all():
    write_tile_in_feet()
    to_metres = pyproj.Transformer.from_crs(6529, 6342, always_xy=True).transform
    east, north = to_metres(1.701e6 + ACROSS, 1.69e6 + UP)
    write_cloud("metres.laz", east, north, (7100 + 0.1 * ACROSS) * FOOT, "EPSG:6342+5703")
    grid = quietly_gridded("feet.laz metres.laz --to-crs EPSG:6342+5703 --layers slope")
    np.testing.assert_allclose(grid.z_slope, 0.1, atol=1e-3)
    assert "vertical part" in refusal("feet.laz metres.laz --to-crs EPSG:6342")
    write_cloud("mixed.laz", east, north + 200, 7100 + 0.1 * ACROSS, "EPSG:6342+6360")
    assert "vertical part" in refusal("mixed.laz metres.laz")


@pytest.mark.parametrize(
    "system", [{"crs": "EPSG:6342+6360"}, {"keys": {1024: 1, 3072: 6342, 4096: 5703, 4099: 9003}}]
)
def test_a_slope_allows_for_heights_in_feet_over_metres(system):
    write_cloud("a.las", 4e5 + ACROSS, 3.94e6 + UP, 7000 + 0.1 * ACROSS / FOOT, **system)
    grid = quietly_gridded("a.las --layers slope")
    np.testing.assert_allclose(grid.z_slope, 0.1, atol=1e-4)
    assert grid.z.min() > 6990
    again = quietly_gridded("a.las --layers slope --crs EPSG:6342")
    np.testing.assert_allclose(again.z_slope, 0.1, atol=1e-4)


@pytest.mark.parametrize(
    "vertical", [{4096: 5703}, {4096: 5103, 4099: 9001}, {4096: 5103}, {4096: 32767, 4098: 5103}]
)
def test_the_keys_vertical_datum_counts(vertical):
    write_cloud("a.las", 4e5 + ACROSS, 3.94e6 + UP, DEPTH, keys={1024: 1, 3072: 6342} | vertical)
    assert read_points("a.las").crs.to_epsg() == 6342
    quietly_gridded("a.las --to-crs EPSG:6342+5703")
    assert "cannot be shifted" in refusal("a.las --to-crs EPSG:6342+3855")


@pytest.mark.parametrize("code", [5030, 4979])
def test_keys_may_say_that_heights_are_above_the_ellipsoid(code):
    write_cloud("a.las", 4e5 + ACROSS, 3.94e6 + UP, DEPTH, keys={1024: 1, 3072: 6342, 4096: code})
    assert "from the ellipsoid to North American" in refusal("a.las --to-crs EPSG:6342+5703")


@pytest.mark.parametrize(
    "datum",
    [
        '"North American Vertical Datum 1988",2005,EXTENSION["PROJ4_GRIDS","g2012a_conus.gtx"]',
        '"Geoid 12B",2005,AUTHORITY["EPSG","5103"]',
        '"North_American_Vertical_Datum_1988",2005',
        '"NAVD 88 - Geoid12B (Meters)",2005',
    ],
)
@pytest.mark.slow
def test_a_vertical_datum_in_wkt1_is_known_however_it_is_written(datum):
    flat = pyproj.CRS(26915).to_wkt("WKT1_GDAL")
    flat = flat.replace('"7019"]],', '"7019"]],TOWGS84[0,0,0,0,0,0,0],')
    heights = f'VERT_CS["height",VERT_DATUM[{datum}],UNIT["metre",1],AXIS["Up",UP]]'
    write_cloud("a.las", 4e5 + ACROSS, 3.94e6 + UP, DEPTH, f'COMPD_CS["lidar",{flat},{heights}]')
    for options in ("", "--crs EPSG:26915"):
        quietly_gridded(f"a.las --to-crs EPSG:26915+5703 {options}")
    assert "from North American Vertical Datum 1988" in refusal("a.las --to-crs EPSG:26915+5702")


def test_the_vertical_keys_of_geotiff_1_0_count():
    layout = 2, 2, 1, "EPSG:6342+6360", rasterio.Affine(1, 0, 4e5, 0, -1, 4e6), "float64"
    with rasterio.open("a.tif", "w", "GTiff", *layout, geotiff_version="1.0") as out:
        out.write(np.full((2, 2), 1000.0), 1)
    np.testing.assert_allclose(read_points("a.tif", to_crs="EPSG:6342+5703").values, 1000 * FOOT)


@pytest.mark.parametrize(
    "unit",
    [
        '"Decimal Degree",0.0174532925199433',
        '"Decimal_Degree",0.01745329252',
        '"deg",0.0174533',
        '"degree",0.01745329',
    ],
)
@pytest.mark.parametrize("datum", ["WGS_1984", "D_WGS_1984"])
def test_a_degree_is_known_by_its_size(datum, unit):
    Path("a.asc").write_text("ncols 2\nnrows 1\nxllcorner 170\nyllcorner 70\ncellsize 1\n1 2\n")
    figure = f'DATUM["{datum}",SPHEROID["WGS 84",6378137,298.257223563]]'
    Path("a.prj").write_text(f'GEOGCS["WGS 84",{figure},PRIMEM["Greenwich",0],UNIT[{unit}]]')
    assert read_points("a.asc").crs.to_epsg() == 4326
    assert read_points("a.asc", to_crs=4326).points.tolist() == [[170.5, 70.5], [171.5, 70.5]]


def test_the_names_of_feet():
    for name in ("Foot_US", "US survey foot", "survey_feet", "ftUS", "0.304800609601219 metre"):
        assert metres_in(name) == pytest.approx(FOOT, rel=1e-12)
    assert {metres_in(name) for name in ("Foot", "Foot_Intl", "international_feet")} == {0.3048}


@pytest.mark.parametrize(
    ("given", "code"),
    [
        ("+proj=utm +zone=12 +datum=NAD83", "EPSG:26912"),
        ("+proj=utm +zone=12 +ellps=clrk66", None),
        ("+proj=utm +zone=33 +ellps=GRS80", None),
        ("+proj=longlat +ellps=intl", None),
    ],
)
def test_a_crs_is_never_given_a_datum_by_its_ellipsoid(given, code):
    assert code_of(crs := pyproj.CRS(given)) == code
    assert pyproj.CRS(as_known(crs)).equals(code or crs)


def test_a_coarse_datum_shift_is_told_with_the_grid_that_would_better_it():
    write_table(x=5e5 + ACROSS, y=4e6 + UP, z=DEPTH)
    with warns_of(CoarseDatumShift, error=11, error_with_grids=0.15) as caught:
        read_points("a.csv", crs=26711, to_crs=26911)
    assert any(re.match(r"us_noaa_\w*conus", grid) for grid in caught[0].message.grids)
    said = run("fit a.csv --crs EPSG:32611 --to-crs EPSG:26911 -o a.zarr").stderr
    assert ("good to 4 m" in said, "Warning" in said) == (True, False)
    assert "datum" not in run("fit a.csv --crs EPSG:26911 --to-crs EPSG:26912 -o b.zarr").stderr


@pytest.mark.slow
def test_the_shift_of_a_covariate_or_a_mask_is_told_too():
    write_table(x=5e5 + ACROSS, y=4e6 + UP, z=DEPTH)
    layout = 50, 50, 1, "EPSG:26711", rasterio.Affine(100, 0, 498e3, 0, -100, 4003e3), "float64"
    with rasterio.open("h.tif", "w", "GTiff", *layout) as out:
        out.write(np.random.default_rng(0).random((50, 50)), 1)
    assert "good to 11 m" in gridded("a.csv --crs EPSG:26911 --covariates h=h.tif")[1]
    ring = [[-117.1, 36], [-116.9, 36], [-116.9, 36.3], [-117.1, 36.3], [-117.1, 36]]
    Path("m.geojson").write_text(f'{{"type": "Polygon", "coordinates": [{ring}]}}')
    assert "good to 7 m" in gridded("a.csv --crs EPSG:26711 --mask-polygon m.geojson")[1]


@pytest.mark.parametrize(("code", "unit", "metres"), [(32119, 9003, FOOT), (26917, 9002, 0.3048)])
def test_a_key_for_the_unit_overrules_the_projections(code, unit, metres):
    x, y = 2e6 + ACROSS, (6e5 if code == 32119 else 1.3e7) + UP
    write_cloud("a.las", x, y, DEPTH, keys={1024: 1, 3072: code, 3076: unit})
    to_degrees = pyproj.Transformer.from_crs(code, 4269, always_xy=True).transform
    expected = np.transpose(to_degrees(x * metres, y * metres))
    np.testing.assert_allclose(read_points("a.las", to_crs=4269).points, expected, atol=1e-7)
    assert code != 32119 or read_points("a.las").crs.to_epsg() == 2264


def test_a_user_defined_projection():
    keys = {1024: 1, 1025: 1, 2048: 4269, 3072: 32767, 3074: 32767, 3075: 8, 3076: 9003}
    write_cloud("a.las", 2e6 + ACROSS, 6e5 + UP, DEPTH, keys=keys)
    assert read_points("a.las").crs is None
    assert "CRS of a.las cannot be read" in run("grid a.las -o g.nc").stderr
    numbers = {3078: 36 + 1 / 6, 3079: 34 + 1 / 3, 3084: -79, 3085: 33.75, 3086: 2e6, 3087: 0}
    write_cloud("a.las", 2e6 + ACROSS, 6e5 + UP, DEPTH, keys=keys, doubles=numbers)
    np.testing.assert_allclose(read_points("a.las", to_crs=4269).points[0], [-79, 35.4], atol=0.01)


def test_noise_is_left_out_unless_asked_for():
    classes = np.repeat([2, 7, 18], [50, 5, 5])
    write_cloud(
        "a.laz", EAST, NORTH, np.where(classes == 2, DEPTH, 700), "EPSG:25832", classes=classes
    )
    assert read_points("a.laz").values.max() < 50
    assert "10 points that are classed as noise" in run("grid a.laz -o g.nc").stderr
    assert len(read_points("a.laz", classes=[2, 7]).values) == 55


def test_a_missing_datum_shift_is_warned_of_where_the_points_are():
    write_table(x=[320_000, 321_000], y=[5_812_000, 5_813_000], z=[1, 2])  # at Melbourne
    with warns_of(NoDatumShift):
        read_points("a.csv", crs=20255, to_crs=7855)
    moved = read_points("a.csv", crs=20255, to_crs=28355).points[0]
    np.testing.assert_allclose(moved, [320_112.6, 5_812_186.1], atol=3)


def test_a_crs_that_geotiff_cannot_hold_is_warned_of():
    write_table(x=LON - 23, y=LAT - 38, z=LAT)
    rotated = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
    assert "GeoTIFF cannot hold" in run(["grid", "a.csv", "-o", "a.tif", "--crs", rotated]).stderr
    own = "+proj=tmerc +lon_0=13.1 +k=0.9 +ellps=bessel"
    assert "Warning" not in run(["grid", "a.csv", "-o", "b.tif", "--crs", own]).stderr


@pytest.mark.slow
def test_lengths_on_the_sphere_may_have_a_unit():
    write_table(lon=LON, lat=LAT, t=51 - LAT)
    degrees, nodes = 20 / 111.19508, "--bounds 20,26,36,41 --shape 30,30"
    grid = quietly_gridded("a.csv --spacing 20km --bounds 20,26,36,41")
    np.testing.assert_allclose(grid.spacing, [degrees / np.cos(np.radians(38.5)), degrees], 1e-6)
    assert quietly_gridded("a.csv --spacing 30arcmin").spacing.tolist() == [0.5, 0.5]
    for flag in ("--mask-distance", "--block-size", "--kernel sobolev --scale"):
        given, plain = (gridded(f"a.csv {nodes} {flag} {n}")[0] for n in ("100km", 5 * degrees))
        np.testing.assert_allclose(given.t, plain.t, atol=1e-5)


def test_lengths_in_a_projection_may_have_a_unit():
    write_table(x=1.7e6 + ACROSS, y=1.69e6 + UP, z=DEPTH)
    np.testing.assert_allclose(
        quietly_gridded("a.csv --crs EPSG:6529 --spacing 10m").spacing, 10 / FOOT
    )
    assert "unit is not known" in refusal("a.csv --spacing 10m")
    assert "20km" in refusal("a.csv --mask-distance 10furlongs")
    model = rbfdask.fit(np.column_stack([EAST, NORTH]), DEPTH, crs=25832)
    grid = Grid([(500_000, 501_000), (6_650_000, 6_650_600)], 20)
    counts = {
        int(model.grid(grid, mask=Mask(distance=d))["values"].count()) for d in (50, "0.05km")
    }
    assert len(counts) == 1
    with pytest.raises(InputError, match="not a length"):
        Mask(distance="5 parsecs")


@pytest.mark.parametrize(
    "option",
    [
        "--mask-distance 20000",
        "--spacing 25",
        "--block-size 50 --kernel linear",
        "--kernel sobolev --scale 5000",
    ],
)
def test_a_length_that_is_absurd_as_degrees_is_questioned(option):
    write_table(lon=LON, lat=LAT, t=51 - LAT)
    assert "in degrees unless they have a unit" in refusal(f"a.csv {option}")


def test_a_spacing_that_cannot_be_degrees_is_refused():
    write_table(lon=LON, lat=LAT, t=51 - LAT)
    assert "as in 50000m" in refusal("a.csv --spacing 50000")
