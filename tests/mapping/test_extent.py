"""What a grid covers when no bounds are given."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from surveys import DEPTH, EAST, NORTH

import rbfdask
from rbfdask._model.grid.extent import default_bounds

TABLE = pd.DataFrame({"x": EAST, "y": NORTH, "z": DEPTH})
SHORE = shapely.box(499_800, 6_649_900, 501_300, 6_650_700)


def bounds_of(**options):
    return rbfdask.make_map(TABLE, plain=True, spacing=100, **options).dataset.attrs["bounds"]


def test_a_grid_covers_the_parts_of_its_polygon_that_meet_the_data():
    elsewhere = shapely.box(600_000, 6_650_000, 600_100, 6_650_100)
    assert bounds_of(mask_polygon=SHORE | elsewhere) == [499_800, 501_300, 6_649_900, 6_650_700]


def test_it_covers_a_polygon_in_another_crs():
    geopandas = pytest.importorskip("geopandas")
    shore = geopandas.GeoSeries([SHORE.buffer(-20)], crs=32633).to_crs(pyproj.CRS(4326))
    assert bounds_of(mask_polygon=shore, crs=32633) == [499_800, 501_300, 6_649_900, 6_650_700]


def test_a_polygon_as_large_as_a_sea_only_clips_it():
    assert bounds_of(mask_polygon=SHORE.buffer(1e5)) == bounds_of()


def test_a_grid_covers_its_breaklines():
    line = np.array([[499_700, 6_650_300, 26], [500_100, 6_650_300, 30.0]])
    assert bounds_of(breaklines=[line])[:2] == [499_700, 501_000]


@pytest.mark.parametrize(
    ("data", "count", "expected"),
    [
        ([(-178, 176), (70, 87)], 300, [(-180, 180), (70, 90)]),
        ([(3, 352), (-84, -65)], 10**6, [(0, 360), (-90, -65)]),
        ([(-179, 179), (-85, 86)], 500, [(-180, 180), (-90, 90)]),
        ([(-179, 179), (-60, 60)], 10**4, [(-180, 180), (-60, 60)]),
        ([(-179, 179), (30, 40)], 10**4, [(-180, 180), (30, 40)]),
        ([(-60, 100), (70, 89)], 300, [(-60, 100), (70, 89)]),
    ],
)
def test_a_grid_covers_a_circle_and_a_pole_only_if_the_data_surround_them(data, count, expected):
    assert default_bounds(None, data, count, True, None) == expected
