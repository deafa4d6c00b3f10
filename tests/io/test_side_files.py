"""Masks, faults, breaklines and bounds whose files are in another CRS, or name none."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from commands import run
from surveys import gridded, quietly_gridded, refusal, write_lines, write_table

import rbfdask
from rbfdask import Grid, InputError, Mask
from rbfdask._io.constraint_tables import read_bounds
from rbfdask._io.lines import read_lines
from rbfdask._io.options import ReadOptions
from rbfdask._io.points import open_points
from rbfdask._io.polygons import read_polygon
from rbfdask._mapping.constraints import read_constraints
from rbfdask._model import costs

pytestmark = pytest.mark.usefixtures("in_a_folder")

UNIT = np.random.default_rng(0).random((30, 2))
# A site's own grid, whose metres could be mistaken for degrees that hold the site.
SITE = "+proj=tmerc +lon_0=15 +lat_0=45 +datum=WGS84"


def write_geojson(name, shape, crs=None, **fields):
    named = {"crs": {"type": "name", "properties": {"name": f"EPSG:{crs}"}}} if crs else {}
    feature = {"type": "Feature", "properties": fields, "geometry": shape.__geo_interface__}
    Path(name).write_text(json.dumps({"type": "FeatureCollection", "features": [feature], **named}))
    return name


def spread_over(bounds):
    low, high = np.transpose(bounds)
    return low + (high - low) * UNIT


def kept(polygon, bounds, spacing, **options):
    """Return the x and y of the nodes, and which of them a mask keeps."""
    model, grid = rbfdask.fit(spread_over(bounds), UNIT[:, 0], **options), Grid(bounds, spacing)
    found = model.grid(grid, mask=Mask(polygon=polygon))["values"].notnull().values
    return *np.meshgrid(*grid.axes), found


def converted(source, target, x, y):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def constraints(key, name, bounds, **options):
    write_table(**dict(zip("xy", spread_over(bounds).T, strict=True)), z=UNIT[:, 0])
    return read_constraints({key: name}, open_points(["a.csv"], ReadOptions(**options)))[key]


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(costs, "TARGETS_PER_TILE", 600)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    ("bounds", "geographic"),
    [((176, 184), True), ((-184, -176), True), ((176, 184), False)],
)
def test_a_projected_polygon_across_the_antimeridian(bounds, geographic):
    name = write_geojson("m.json", shapely.box(1.95e6, 3.9e6, 2.35e6, 4.1e6), 3460)
    *_, found = kept(name, [bounds, (-20, -14)], 0.1, crs=4326, geographic=geographic)
    assert found.sum() == 701


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("longitudes", [(-180, 180), (0, 360)])
@pytest.mark.parametrize(("crs", "latitudes"), [(3413, (60, 90)), (3031, (-90, -60))])
def test_a_polygon_round_a_pole(longitudes, crs, latitudes):
    name = write_geojson("m.json", shapely.box(-9e5, -13e5, 17e5, 6e5), crs)
    lon, lat, found = kept(name, [longitudes, latitudes], [5, 1], geographic=True)
    x, y = converted(4326, crs, lon, lat)
    np.testing.assert_array_equal(found, (x > -9e5) & (x < 17e5) & (y > -13e5) & (y < 6e5))
    assert found[np.abs(lat) == 90].all()


def test_a_zone_does_not_keep_the_far_side_of_the_earth():
    name = write_geojson("m.json", shapely.box(0, 4e6, 1e6, 6e6), 32633)
    lon, lat, found = kept(name, [(0, 360), (-90, 90)], 2, geographic=True)
    assert (lon[found].min(), lon[found].max(), lat[found].min()) == (8, 22, 38)


def test_a_web_maps_polygon_may_run_past_its_edge():
    metres = 6_378_137 * np.pi / 180
    name = write_geojson("m.json", shapely.box(177.5 * metres, -3e6, 182.5 * metres, 0), 3857)
    lon, _, found = kept(name, [(176, 184), (-20, -14)], 1, geographic=True)
    assert sorted(set(lon[found])) == [178, 179, 180, 181, 182]


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    "cap",
    [
        shapely.box(-180, 80, 180, 90),
        shapely.Polygon([(lon, 80) for lon in range(-180, 180, 10)]),
    ],
)
def test_a_cap_in_degrees_over_a_polar_projection(cap):
    x, y, found = kept(write_geojson("m.json", cap), [(-2e6, 2e6)] * 2, 5e4, crs=3413)
    np.testing.assert_array_equal(found, converted(3413, 4326, x, y)[1] >= 80)


@pytest.mark.parametrize(
    "shape",
    [
        shapely.Polygon([(178, -18), (-178, -18), (-178, -16), (178, -16)]),
        shapely.box(178, -18, 182, -16),
        shapely.box(178, -18, 180, -16) | shapely.box(-180, -18, -178, -16),
    ],
)
def test_degrees_across_the_antimeridian_however_they_are_written(shape):
    name = write_geojson("m.json", shape)
    x, y, found = kept(name, [(1.8e6, 2.5e6), (3.8e6, 4.2e6)], 2e4, crs=3460)
    lon, lat = converted(3460, 4326, x, y)
    np.testing.assert_array_equal(found, (np.abs(lon) > 178) & (np.abs(lat + 17) < 1))
    assert kept(name, [(176, 184), (-20, -14)], 1, geographic=True)[2].sum() == 15


def test_long_edges_that_are_meant_stay_long():
    globe, fiji = [(-180, 180), (-90, 90)], [(176, 184), (-20, -14)]
    ocean = shapely.box(-170, -60, 170, 60) - shapely.box(-15, -15, 15, 15)
    assert kept(ocean, globe, 10, geographic=True)[2].sum() == 35 * 13 - 9
    coast = [(lon, -75 + lon % 2) for lon in range(-175, 176, 5)]
    band = shapely.Polygon([*coast, (175, -55), (-175, -55)])
    assert kept(band, globe, 10, geographic=True)[2].sum() == 35 * 2
    assert kept(shapely.box(-179.99, -80, 179.99, 80), fiji, 1, geographic=True)[2].sum() == 8 * 7
    metres = write_geojson("m.json", shapely.box(-150, -50, 150, 50))
    assert kept(metres, [(-200, 200), (-100, 100)], 50)[2].sum() == 7 * 3


def test_degrees_are_not_taken_for_a_speck_at_a_projections_origin():
    box = shapely.box(-121, 37.5, -119, 38.5)
    Path("m.wkt").write_text(box.wkt)
    for name in (write_geojson("m.json", box), "m.wkt"):
        x, y, found = kept(name, [(-2e5, 2e5)] * 2, 2e4, crs=3310)
        np.testing.assert_array_equal(found, shapely.contains_xy(box, *converted(3310, 4326, x, y)))


@pytest.mark.parametrize("crs", [None, SITE])
def test_geojson_in_a_sites_metres_stays_in_them(crs):
    site = [(0, 100), (0, 100)]
    name = write_geojson("m.json", shapely.box(10, 10, 80, 80))
    assert kept(name, site, 10, crs=crs)[2].sum() == 64
    line = [[10.0, 10, 1], [80, 70, 2]]
    write_geojson("b.json", shapely.LineString(line))
    assert constraints("breaklines", "b.json", site, crs=crs)[0].tolist() == line
    write_geojson("i.json", shapely.Point(40, 50), lower=3)
    assert constraints("inequalities", "i.json", site, crs=crs)[0].tolist() == [[40, 50]]


@pytest.mark.parametrize("name", ["f.geojson", "f.csv"])
def test_a_fault_in_degrees_parts_projected_points(name):
    x, y = spread_over([(-2e5, 2e5)] * 2).T
    write_table(x=x, y=y, z=100.0 * (x > 0))
    write_geojson("f.geojson", shapely.LineString([(-120, 35), (-120, 41)]))
    write_lines("lon,lat", "-120,35", "-120,41", name="f.csv")
    grid, _ = gridded(f"a.csv --crs 3310 --faults {name} --bounds -9,9,0,9 --shape 2,2")
    np.testing.assert_allclose(grid.z, [[0, 100], [0, 100]], atol=3)


def test_a_fault_in_degrees_that_is_elsewhere_is_refused():
    x, y = spread_over([(-2e5, 2e5)] * 2).T
    write_table(x=x, y=y, z=x)
    write_geojson("f.json", shapely.LineString([(-100, 35), (-100, 41)]))
    assert "None of the --faults" in refusal("a.csv --crs 3310 --faults f.json")


def test_a_line_along_a_parallel_curves_and_keeps_its_heights():
    write_geojson("b.json", shapely.LineString([(-123, 38, 0), (-117, 38, 60)]))
    (line,) = constraints("breaklines", "b.json", [(-2e5, 2e5)] * 2, crs=3310)
    lon, lat = converted(3310, 4326, *((line[1:] + line[:-1]) / 2).T[:2])
    np.testing.assert_allclose(lat, 38, atol=1e-4)
    np.testing.assert_allclose((line[1:, 2] + line[:-1, 2]) / 2, 10 * (lon + 123), atol=1e-3)


@pytest.mark.parametrize("crs", [4326, 3460])
def test_a_line_across_the_antimeridian_stays_whole(crs):
    ends = np.transpose(converted(4326, crs, [178, -178], [-17, -17]))
    write_geojson("f.json", shapely.LineString(ends), crs)
    (line,) = constraints("faults", "f.json", [(176, 184), (-20, -14)], crs=4326, geographic=False)
    np.testing.assert_allclose(line[[0, -1]], [[178, -17], [182, -17]], atol=1e-6)
    assert (np.diff(line[:, 0]) > 0).all()


def test_a_line_across_a_maps_edge_does_not_come_back_over_the_map():
    write_geojson("f.json", shapely.LineString([(178, 1), (-177, 1)]), 4326)
    lines = constraints("faults", "f.json", [(0, 2e5)] * 2, crs=3857)
    assert len(lines) == 2
    assert np.abs(np.vstack(lines)[:, 0]).min() > 1.9e7


def test_bounds_and_targets_in_plain_geojson_are_in_degrees():
    write_geojson("i.json", shapely.Point(-120.5, 38.5), lower=3)
    places, *_ = constraints("inequalities", "i.json", [(-2e5, 2e5)] * 2, crs=3310)
    np.testing.assert_allclose(places, [converted(4326, 3310, -120.5, 38.5)])
    run("fit a.csv --crs 3310 -o m.zarr")
    run("evaluate m.zarr --at i.json -o at.csv")
    found = np.loadtxt("at.csv", delimiter=",", skiprows=1)[-1]
    np.testing.assert_allclose(found, rbfdask.load("m.zarr")(places))


def test_a_breaklines_heights_take_the_unit_of_the_fit():
    line = shapely.LineString([(5e5, 5e6, 100), (500_100, 5e6, 200)])
    write_geojson("b.json", line, "26915+6360")
    (found,) = constraints("breaklines", "b.json", [(5e5, 6e5), (5e6, 6e6)], crs="EPSG:26915+5703")
    np.testing.assert_allclose(found[:, 2], [30.48006, 60.96012], rtol=1e-6)


def bln(*outlines):
    """Write squares, each given as its header's flag, its centre and half its side."""
    rows = []
    for flag, x, y, half in outlines:
        ring = shapely.box(x - half, y - half, x + half, y + half).exterior.coords
        rows += [f"5{flag}", *(f"{a},{b}" for a, b in ring)]
    write_lines(*rows, name="m.bln")
    return "m.bln"


@pytest.mark.parametrize(
    ("outlines", "count"),
    [
        ([(",1", 5, 5, 2)], 441 - 25),
        ([(",0", 5, 5, 2)], 25),
        ([("", 5, 5, 2)], 25),
        ([(', 1 "old pit, 2"', 5, 5, 2), (" 1", 15, 15, 1)], 441 - 25 - 9),
        ([(",0", 5, 5, 2), (",0", 15, 15, 1)], 25 + 9),
        ([(",1", 10, 10, 2), (",0", 10, 10, 5)], 121 - 25),
        ([(",0", 10, 10, 8), (",1", 10, 10, 5), (",0", 10, 10, 1.5)], 289 - 121 + 9),
        ([(",0", 5, 5, 3), (",1", 8, 8, 1)], 49 - 4),
    ],
)
def test_surfers_flag_says_which_side_is_blanked(outlines, count):
    assert kept(bln(*outlines), [(0, 20)] * 2, 1)[2].sum() == count


def test_a_blanking_file_by_any_name_and_with_decimal_commas():
    write_table(**dict(zip("xy", 20 * UNIT.T, strict=True)), z=UNIT[:, 0])
    write_lines("5;1", "2,5;2,5", "7,5;2,5", "7,5;7,5", "2,5;7,5", "2,5;2,5", name="m.txt")
    grid = quietly_gridded("a.csv --bounds 0,20,0,20 --spacing 1 --mask-polygon m.txt")
    assert grid.z.isnull().sum() == 25
    write_lines("4,0", "4,4", "0,4", "0,0", "4,0", name="m.txt")
    assert kept("m.txt", [(0, 20)] * 2, 1)[2].sum() == 25


def test_surfers_composite_outline_has_its_hole_and_its_island():
    rings = [shapely.box(*box).exterior.coords[:] for box in [(1, 1, 9, 9), (3.5, 3.5, 6.5, 6.5)]]
    island = shapely.box(12, 12, 14, 14).exterior.coords[:]
    rows = [*rings[0], *rings[1], rings[0][0], *island, rings[0][0]]
    write_lines(f"{len(rows)},0", *(f"{x} {y}" for x, y in rows), name="m.bln")
    assert kept("m.bln", [(0, 20)] * 2, 1)[2].sum() == 81 - 9 + 9


def test_the_flag_is_part_of_a_masks_identity():
    masks = [Mask(polygon=bln((",1", 5, 5, half))) for half in (1, 2)]
    assert masks[0]._identity != masks[1]._identity


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("9,1|0,0|1,0|1,1", "line 1: 9 does not count"), ("3,1|0,0|1,x|1,1", "line 3")],
)
def test_a_bad_blanking_file_is_refused_with_its_line(rows, cause):
    write_lines(*rows.split("|"), name="m.bln")
    with pytest.raises(InputError, match=cause):
        Mask(polygon="m.bln")


@pytest.mark.parametrize("option", ["--mask-polygon", "--faults"])
def test_a_file_in_degrees_needs_the_crs_of_points_that_are_not(option):
    x, y = spread_over([(500_000, 500_200), (5_000_000, 5_000_200)]).T
    write_table(x=x, y=y, z=UNIT[:, 0])
    name = write_geojson("site.geojson", shapely.box(15, 45.153, 15.001, 45.154), 4326)
    assert "Say what they are in, with --crs" in refusal(f"a.csv {option} {name}")


@pytest.mark.parametrize("order", [1, -1])
def test_outlines_within_others_are_holes_and_islands_in_any_order(order):
    boxes = [shapely.box(low, low, 10 - low, 10 - low) for low in (0.5, 2.5, 4.5)][::order]
    rows = ["".join(f"{x} {y}\n" for x, y in box.exterior.coords) for box in boxes]
    Path("m.txt").write_text(">\n" + ">\n".join(rows))
    x, y, found = kept("m.txt", [(0, 10), (0, 10)], 1)
    np.testing.assert_array_equal(found, np.isin(np.maximum(abs(x - 5), abs(y - 5)), [0, 3, 4]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_side_table_that_counts_west_is_placed_as_the_points_are(sign):
    corners = np.array([[-70.0, 40], [-69, 40], [-69, 41]])
    table = pd.DataFrame(corners * [sign, 1], columns=["Longitude (W)", "Latitude"])
    table.to_csv("side.csv", index=False)
    np.testing.assert_array_equal(rbfdask.read_points(table.assign(z=1)).points, corners)
    assert read_polygon("side.csv").geometry.equals(shapely.Polygon(corners))
    np.testing.assert_array_equal(read_lines("side.csv", None, False)[0], [corners])
    np.testing.assert_array_equal(read_bounds(table.assign(lower=0), None, 2)[0], corners)


@pytest.mark.parametrize(
    ("x", "cause"), [([0, 1], "three vertices"), ([0, 1, np.nan], "not a finite number")]
)
def test_a_frame_that_is_no_outline_is_refused(x, cause):
    with pytest.raises(InputError, match=cause):
        Mask(polygon=pd.DataFrame({"x": x, "y": np.arange(len(x)) ** 2}))


@pytest.mark.parametrize(
    ("column", "labels", "area"),
    [("id", [7] * 4 + [2] * 4, 2), ("Polygon", [*"aaaabbbb"], 2), ("id", range(4), 1)],
)
def test_a_masks_table_is_parted_by_a_column_that_names_its_outlines(column, labels, area):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [5, 0], [6, 0], [6, 1], [5, 1]])
    table = pd.DataFrame(corners[: len(labels)], columns=["x", "y"]).assign(**{column: labels})
    table.to_csv("mask.csv", index=False)
    assert read_polygon("mask.csv").geometry.area == read_polygon(table).geometry.area == area
