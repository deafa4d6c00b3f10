"""Contour lines and shores hold along their whole length."""

import numpy as np
import pandas as pd
import pytest
import shapely
from expected_findings import warns_of
from fields import rms

import rbfdask
from rbfdask import findings

geopandas = pytest.importorskip("geopandas")
RINGS = [shapely.box(-60 - 3 * i, -4 - 3 * i, 60 + 3 * i, 4 + 3 * i).exterior for i in range(6)]


def pond(has_z):
    levels = np.arange(10.0, 16)
    if has_z:
        return geopandas.GeoDataFrame(geometry=shapely.force_3d(RINGS, levels), crs=32633)
    return geopandas.GeoDataFrame({"elev": levels}, geometry=RINGS, crs=32633)


@pytest.mark.parametrize(
    ("has_z", "plain"),
    [(True, True), (False, True), pytest.param(False, False, marks=pytest.mark.slow)],
)
def test_a_bank_between_rectangular_contours_is_straight(has_z, plain):
    grid = rbfdask.make_map(pond(has_z), plain=plain, spacing=1).dataset["z" if has_z else "elev"]
    rise = (np.maximum(abs(grid.y) - 4, abs(grid.x) - 60) / 3).values
    assert rms((grid.values - 10 - rise)[rise > 0]) < 0.1


def test_a_track_and_finely_drawn_contours_keep_their_vertices():
    tracks = [shapely.LineString([(0, y, 1), (90, y, 2 + y), (200, y, 0)]) for y in range(0, 30, 9)]
    for frame, count in [
        (geopandas.GeoDataFrame(geometry=tracks), 12),
        (
            fine := pond(False).set_geometry(shapely.segmentize(RINGS, 2)),
            fine.count_coordinates().sum(),
        ),
    ]:
        assert rbfdask.make_map(frame, plain=True).report.points_read == count


@pytest.mark.slow
def test_a_lake_meets_its_soundings_and_ends_at_its_shore():
    lake = shapely.LineString([(0, 0), (500, 100), (900, 700)]).buffer(150)
    places = np.random.default_rng(0).uniform(-150, 1050, (400, 2))
    places = places[shapely.contains_xy(lake.buffer(-20), places)]

    def depth(points):
        return 2 * (1 - np.exp(-shapely.distance(lake.exterior, shapely.points(points)) / 25))

    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "depth": depth(places)})
    result = rbfdask.make_map(table, breaklines=[shapely.force_3d(lake.exterior, 0)], spacing=10)
    assert rms(result.model(places) - table.depth) < result.report.validated_error
    nodes = np.stack(np.meshgrid(result.dataset.x, result.dataset.y), axis=-1)
    found, is_water = result.dataset.depth.values, shapely.contains(lake, shapely.points(nodes))
    assert found[is_water].sum() == pytest.approx(depth(nodes[is_water]).sum(), rel=0.05)
    assert np.isnan(found[~shapely.contains(lake.buffer(15), shapely.points(nodes))]).all()
    shore = shapely.get_coordinates(shapely.segmentize(lake.exterior, 7))
    assert np.abs(result.model(shore)).max() < 0.03


@pytest.mark.slow
def test_an_island_is_not_mapped_as_water():
    lake = shapely.Point(0, 0).buffer(300).difference(shapely.Point(80, 0).buffer(50))
    places = np.random.default_rng(0).uniform(-300, 300, (300, 2))
    places = places[shapely.contains_xy(lake, places)]
    depths = np.sqrt(shapely.distance(lake.boundary, shapely.points(places)))
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "depth": depths})
    shores = list(shapely.force_3d(shapely.get_rings(lake), 0))
    grid = rbfdask.make_map(table, breaklines=shores, spacing=10).dataset.depth
    assert grid.sel(x=[-100, 80, 200], y=0).notnull().values.tolist() == [True, False, True]


def test_a_chosen_model_warns_of_breaklines_that_cross_at_different_heights():
    points = np.random.default_rng(0).uniform(0, 100, (60, 2))
    lines = [[(0, 50, 50), (100, 50, 50)], [(40, 0, 70), (40, 100, 70)]]
    with warns_of(findings.BreaklineMissed, miss=10, place=(40, 50)):
        rbfdask.fit(points, 50 + points[:, 0] / 5, "auto", breaklines=lines)


def test_a_line_of_no_length_is_one_more_point():
    dot = geopandas.GeoDataFrame(
        {"elev": [9.0]}, geometry=[shapely.LineString([(0, 0)] * 2)], crs=32633
    )
    model = rbfdask.make_map(pd.concat([pond(False), dot]), plain=True, kernel="linear").model
    np.testing.assert_allclose(model([[0, 0], [30, 7]]), [9, 11], atol=0.02)
