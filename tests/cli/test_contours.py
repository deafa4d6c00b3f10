"""Contour lines have every level of the surface, in files that put them in the right place."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from commands import run

import rbfdask
from rbfdask._model.isosurface import extraction

pytestmark = pytest.mark.usefixtures("in_a_folder")

SQUARE = np.random.default_rng(0).uniform(0, 100, (40, 2))
OFFSET = np.array([500_000.0, 5_000_000.0])


def contoured(options, name="c.geojson"):
    """Return the level of each vertex, and the vertices."""
    run(f"contour m.zarr -o {name} --overwrite {options}")
    _, _, shapes, [levels] = pyogrio.raw.read(name)
    places, owners = shapely.get_coordinates(shapely.from_wkb(shapes), return_index=True)
    return levels[owners], places


@pytest.mark.parametrize(
    ("limits", "bounds", "expected"),
    [
        (None, "-55,255,0,100", range(-50, 251, 10)),
        (None, "35,65,0,100", [40, 50, 60]),
        ((-25, 115), "-55,255,0,100", range(-20, 111, 10)),
    ],
)
def test_an_interval_gives_each_multiple_within_the_grid(limits, bounds, expected):
    rbfdask.fit(SQUARE, SQUARE[:, 0], limits=limits).save("m.zarr")
    levels, places = contoured(f"--interval 10 --bounds {bounds} --shape 60,9")
    assert np.unique(levels).tolist() == list(expected)
    np.testing.assert_allclose(places[:, 0], levels, atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_summit_beyond_the_data_and_between_the_coarse_nodes(sign, monkeypatch):
    monkeypatch.setattr(extraction, "COARSE_NODES", 30)
    points = np.random.default_rng(1).uniform(-1, 1, (200, 2))
    points = points[np.hypot(*points.T) > 0.5]
    model = rbfdask.fit(points, sign * (1.03 - (points**2).sum(axis=1)), degree=2)
    model.save("m.zarr")
    levels, _ = contoured("--interval 0.05 --bounds -0.8,1.1,-0.8,1.1 --shape 129,129")
    np.testing.assert_allclose(np.unique(sign * levels), np.arange(-27, 21) * 0.05)


def test_too_many_levels_are_refused_and_none_are_unasked():
    rbfdask.fit(SQUARE, SQUARE[:, 0]).save("m.zarr")
    wide = "--bounds 1,99999,0,100 --shape 50,9"
    assert "Raise it" in run(f"contour m.zarr -o c.gpkg --interval 10 {wide}", 2).stderr
    assert np.unique(contoured(wide)[0]).tolist() == list(range(1000, 99_001, 1000))


@pytest.mark.parametrize(
    "crs", ["EPSG:32633", "EPSG:32633+5773", "+proj=tmerc +lon_0=14.2 +x_0=500000 +datum=WGS84"]
)
def test_geojson_is_in_wgs84_and_names_no_crs(crs):
    rbfdask.fit(SQUARE + OFFSET, SQUARE[:, 0], crs=crs).save("m.zarr")
    levels, degrees = contoured("--levels 20,70 --shape 9,9")
    assert "crs" not in json.loads(Path("c.geojson").read_text())
    back = pyproj.Transformer.from_crs(4326, pyproj.CRS(crs).to_2d(), always_xy=True)
    np.testing.assert_allclose(back.transform(*degrees.T)[0] - OFFSET[0], levels, atol=1e-3)


@pytest.mark.parametrize(
    "crs", ["+proj=utm +zone=33 +ellps=intl", 'LOCAL_CS["Site",UNIT["metre",1]]']
)
def test_an_unknown_datum_is_not_guessed(crs):
    rbfdask.fit(SQUARE + OFFSET, SQUARE[:, 0], crs=crs).save("m.zarr")
    assert "Write .gpkg" in run("contour m.zarr -o c.geojson", 2).stderr
    contoured("--levels 20 --shape 9,9", "c.gpkg")
    stored = pyproj.CRS(pyogrio.read_info("c.gpkg")["crs"])
    assert stored.to_authority(min_confidence=90) is None


@pytest.mark.parametrize("west", [170, -190, 200])
def test_geojson_is_cut_at_the_antimeridian_and_keeps_its_direction(west):
    points = SQUARE / 5 + [west, 0]
    rbfdask.fit(points, points[:, 1], geographic=True).save("m.zarr")
    _, places = contoured(f"--levels 10 --bounds {west},{west + 20},0,20 --shape 8,8")
    [feature] = json.loads(Path("c.geojson").read_text())["features"]
    parts = shapely.get_parts(shapely.geometry.shape(feature["geometry"]))
    ends = sorted((part.coords[0][0], part.coords[-1][0]) for part in parts)
    # The higher values are to the north, and so on the left of a line that runs east.
    assert ends == ([(-160, -140)] if west == 200 else [(-180, -170), (170, 180)])
    np.testing.assert_allclose(places[:, 1], 10, atol=0.1)


@pytest.mark.parametrize(
    ("limits", "options"),
    [
        ((0, 6), "--interval 2"),
        ((0, 6), "--levels -1,0,2,4,6,7"),
        ((0.1, 0.7), "--levels 0,0.1,0.7,0.8 --dtype float32"),
    ],
)
def test_a_map_has_a_line_at_each_of_its_limits(limits, options, monkeypatch):
    # Whole tiles then lie at each limit.
    monkeypatch.setitem(extraction.TILE_CELLS, 2, 16)
    rows = np.column_stack([SQUARE, SQUARE[:, 0] / 10 - 2])
    np.savetxt("rain.csv", rows, delimiter=",", header="x,y,rain", comments="")
    run(
        "map rain.csv -o rain.nc --kernel cubic --bounds 0.5,99.5,40,60 --spacing 1 "
        f"--limits {limits[0]},{limits[1]} --contours c.gpkg {options}"
    )
    _, _, shapes, [levels] = pyogrio.raw.read("c.gpkg")
    assert (levels.min(), levels.max()) == limits
    for level, line in zip(levels, shapely.from_wkb(shapes), strict=True):
        np.testing.assert_allclose(shapely.get_coordinates(line)[:, 0], 10 * level + 20, atol=0.51)
