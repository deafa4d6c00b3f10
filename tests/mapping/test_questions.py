"""A run gives the right map, or stops with the question that it needs answered."""

import os

import numpy as np
import pandas as pd
import pytest
import shapely
from expected_findings import warns_of
from surveys import DEPTH, EAST, LAT, LON, NORTH, depth_at, gridded, refusal, write_table

import rbfdask
from rbfdask import findings
from rbfdask._jobs.description import parse_job
from rbfdask._jobs.run import run_job

pytestmark = pytest.mark.usefixtures("in_a_folder")

PLACES = pd.DataFrame({"x": EAST, "y": NORTH})
DEGREES = pd.DataFrame({"lon": LON, "lat": LAT, "t": 51 - LAT})
TWO_DAYS = pd.concat(
    [PLACES.assign(date=f"2020-06-0{day}", rain=DEPTH + 20 * day) for day in (1, 2)]
)
# The data, the options that raise the doubt, the finding, and the options that answer it.
QUESTIONS = {
    "marker": (
        PLACES.assign(z=np.where(np.arange(60) < 4, -99, DEPTH)),
        {},
        "LikelyMarker",
        {"nodata": -99},
    ),
    "angles": (PLACES.assign(direction=(DEPTH - 30) % 360), {}, "LikelyAngles", {"angles": True}),
    "codes": (
        PLACES.assign(rock=np.resize([1, 4, 9], 60)),
        {},
        "LikelyCodes",
        {"categories": True},
    ),
    "dates": (TWO_DAYS, {"values": "rain"}, "RepeatsDisagree", {"by": "date"}),
    "spacing": (DEGREES, {"spacing": 25}, "LengthInDegrees", {"spacing": "25km"}),
    "distance": (DEGREES, {"mask_distance": 500}, "LengthInDegrees", {"mask_distance": "50km"}),
    "no shift": (
        pd.DataFrame({"x": 320_000 + EAST % 1000, "y": 5_812_000 + NORTH % 1000, "z": DEPTH}),
        {"crs": "EPSG:20255", "to_crs": "EPSG:7855"},
        "NoDatumShift",
        {"to_crs": "EPSG:20254"},
    ),
    "empty": (PLACES.assign(z=DEPTH), {"mask_distance": 1e-3}, "EmptyMask", {"mask_distance": 90}),
    "datum": (
        PLACES.assign(z=DEPTH),
        {"crs": "EPSG:25832+5941", "to_crs": "EPSG:25832+5783"},
        "HeightsNotShifted",
        {"to_crs": "EPSG:25832"},
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_doubt_stops_python_and_jobs_until_it_is_answered(name):
    table, options, finding, answer = QUESTIONS[name]
    table.to_csv("a.csv", index=False)
    of_grid = {key: options[key] for key in options.keys() & {"spacing", "mask_distance"}}
    job = {key: options[key] for key in options.keys() - of_grid.keys()}
    job |= {"kind": "grid", "inputs": "a.csv", "output": "a.zarr", "grid": of_grid}
    for call in (
        lambda: rbfdask.make_map(table, "a.zarr", plain=True, **options),
        lambda: run_job(parse_job(job)),
    ):
        with pytest.raises(rbfdask.InputError) as caught:
            call()
        assert isinstance(caught.value.__cause__, getattr(findings, finding))
        assert os.listdir() == ["a.csv"]
    assert rbfdask.make_map(table, "a.zarr", plain=True, **options | answer).report.points_used > 50


def test_a_user_may_say_that_repeats_are_to_be_averaged():
    with warns_of(findings.RepeatsDisagree, column="date"):
        result = rbfdask.make_map(TWO_DAYS, plain=True, values="rain", duplicates="mean")
    np.testing.assert_allclose(result.model(PLACES), DEPTH + 30)


@pytest.mark.parametrize("by", ["", "--by day"])
def test_a_usual_marker_far_from_the_values_is_missing_unless_it_is_said_to_be_real(by):
    write_table(x=EAST, y=NORTH, z=np.where(np.arange(60) < 6, -9999, DEPTH), day=[1, 2] * 30)
    grid, warnings = gridded(f"a.csv --values z --spacing 100 {by}")
    assert "taken as missing" in warnings
    np.testing.assert_allclose(grid.z - depth_at(grid.x, grid.y), 0, atol=1e-6)
    assert gridded(f"a.csv --values z --spacing 100 --nodata none {by}")[0].z.min() < -5000


def test_values_of_whole_areas_are_not_fitted_at_their_corners():
    geopandas = pytest.importorskip("geopandas")
    cells = [shapely.box(x, y, x + 1, y + 1) for x in range(3) for y in range(3)]
    rings = [shapely.Point(0, 0).buffer(radius) for radius in range(1, 10)]
    for name, shapes in {"areas": cells, "rings": rings}.items():
        frame = geopandas.GeoDataFrame({"rate": np.arange(9) / 7}, geometry=shapes, crs=32633)
        frame.to_file(f"{name}.gpkg")
    assert "centroids" in refusal("areas.gpkg")
    assert gridded("rings.gpkg")[0].rate.sel(x=5, y=0) == pytest.approx(4 / 7, abs=1e-4)


def test_naming_one_marker_does_not_let_a_usual_one_be_fitted():
    write_table(
        x=EAST, y=NORTH, z=np.select([np.arange(60) < n for n in (3, 6)], [-9999, 0], DEPTH)
    )
    grid, _ = gridded("a.csv --nodata 0 --spacing 100")
    np.testing.assert_allclose(grid.z - depth_at(grid.x, grid.y), 0, atol=1e-6)


@pytest.mark.parametrize("name", ["snow_cm", "trout"])
def test_small_whole_amounts_are_not_taken_for_codes(name):
    counts = np.random.default_rng(0).poisson(1.2, 60)
    assert rbfdask.make_map(PLACES.assign(**{name: counts}), plain=True).report.points_used == 60


def test_breaklines_whose_heights_may_be_in_feet_stop_the_run():
    geopandas = pytest.importorskip("geopandas")
    table = pd.DataFrame({"x": 585_000 + EAST % 1000, "y": 4_511_000 + NORTH % 1000, "z": DEPTH})
    line = shapely.LineString([(585_100, 4_511_100, 90), (585_800, 4_511_700, 95)])
    geopandas.GeoSeries([line], crs=26918).to_crs(2263).to_file("lines.gpkg")
    with pytest.raises(rbfdask.InputError) as caught:
        rbfdask.make_map(table, plain=True, crs=26918, breaklines="lines.gpkg")
    assert isinstance(caught.value.__cause__, findings.BreaklinesInOtherUnit)
