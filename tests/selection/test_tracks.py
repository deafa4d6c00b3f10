"""``robust=True`` on line surveys, whose bad tracks are found from the rows' order."""

import dask.array as da
import numpy as np
import pytest

import rbfdask
from rbfdask._fit.ingest import screening
from rbfdask._selection.tracks import find_bad_tracks

ROWS = 100


def ground(points):
    x, y = points.T
    return -3_000 + 300 * np.sin(5 * x + 2 * y) + 200 * np.cos(7 * y - 3 * x)


def survey(lines=10, ties=6, rows=ROWS, turns=False):
    generator, along = np.random.default_rng(0), np.linspace(0, 1, rows)
    tracks = [
        np.column_stack([along[:: -1 if turns and line % 2 else 1], np.full(rows, y)])
        for line, y in enumerate(np.linspace(0.05, 0.95, lines))
    ]
    tracks += [np.column_stack([np.full(rows, x), along]) for x in np.linspace(0.1, 0.9, ties)]
    points = np.vstack(tracks)
    points += 0.05 / rows * generator.standard_normal(points.shape)
    return points, ground(points) + 3 * generator.standard_normal(len(points))


def bad_rows(points, values):
    return np.flatnonzero(find_bad_tracks(points, values[:, None])[0]).tolist()


def outliers(points, values, **options):
    return rbfdask.fit(points, values, "linear", robust=True, **options).outliers.tolist()


@pytest.mark.parametrize(
    "layout",
    [{}, {"lines": 20, "ties": 0}, {"lines": 20, "ties": 0, "turns": True}],
    ids=["crossing", "adjacent", "unbroken"],
)
@pytest.mark.parametrize("rows", [range(400, 500), range(423, 471)], ids=["whole", "stretch"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 400), (1 / 1.8288, 0), (1.1, 0)])
def test_a_shifted_or_scaled_track_is_found_to_its_ends(layout, rows, scale, shift):
    points, values = survey(**layout)
    values[rows] = scale * values[rows] + shift
    is_bad, expected = find_bad_tracks(points, values[:, None])
    assert np.flatnonzero(is_bad).tolist() == list(rows)
    assert np.median(np.abs(expected[:, 0] - ground(points[rows]))) < 40


def test_a_scaled_track_is_followed_from_the_deep_onto_the_shelf():
    points, values = survey()
    values *= 0.05 + points[:, 0] ** 2
    values[400:500] /= 1.8288
    assert bad_rows(points, values) == list(range(400, 500))


def test_two_bad_tracks_that_cross_are_both_found():
    points, values = survey()
    values[400:500] += 500
    values[1_200:1_300] -= 900
    assert bad_rows(points, values) == [*range(400, 500), *range(1_200, 1_300)]


def test_a_cruise_entered_twice_does_not_bear_itself_out():
    points, values = survey()
    values[423:471] *= 1.8288
    points, values = np.vstack([points, points[400:500] + 1e-6]), np.r_[values, values[400:500]]
    assert bad_rows(points, values) == [*range(423, 471), *range(1_623, 1_671)]


@pytest.mark.parametrize(
    "relief",
    [
        lambda x, y: -1_500 * np.exp(-(((y - 0.45) / 0.015) ** 2)),
        lambda x, y: -1_500 * (np.abs(y - 0.45) < 0.02),
        lambda x, y: 1_500 * np.exp(-(((y - 0.3 * x - 0.3) / 0.015) ** 2)),
        lambda x, y: 1_500 * (np.hypot(x - 0.5, y - 0.45) < 0.04),
        lambda x, y: 1_500 * (y > 0.5),
        lambda x, y: 9_000 * y,
        lambda x, y: np.repeat(10 * np.cos(np.arange(16) ** 2), ROWS),
    ],
    ids=["trench", "canal", "ridge", "mesa", "cliff", "slope", "level errors"],
)
def test_true_relief_and_small_level_errors_stay(relief):
    points, values = survey()
    assert bad_rows(points, values + relief(*points.T)) == []


def test_a_track_with_none_near_it_stays():
    points, values = survey()
    points, values = np.vstack([points, points[:ROWS] - [0, 0.5]]), np.r_[values, 2 * values[:ROWS]]
    assert bad_rows(points, values) == []


def test_a_wall_along_a_rasters_row_stays():
    points, values = survey(lines=60, ties=0, rows=60)
    values[1_800:1_860] += 1_000
    assert bad_rows(points, values) == []


def test_rows_in_random_order_have_no_tracks():
    points, values = survey()
    values[400:500] += 1_000
    order = np.random.default_rng(1).permutation(len(points))
    assert bad_rows(points[order], values[order]) == []


def test_the_fit_leaves_it_out_on_the_sphere_and_keeps_its_neighbours():
    points, values = survey()
    values[423:471] *= 1.8288
    values[[7, 345, 950]] *= np.nan, 0.5, 0.5
    degrees = (2 * points + [359, 40]) % 360
    assert outliers(degrees, values, geographic=True) == [345, *range(423, 471), 950]


def test_one_bad_column_is_enough_and_covariates_explain_a_track():
    points, values = survey()
    height = np.repeat(np.arange(16) == 7, ROWS) + 0.2 * np.sin(90 * points.sum(axis=1))
    values = np.column_stack([values, 800 * height - values])
    values[423:471, 0] += 600
    assert outliers(points, values, covariates=height[:, None]) == list(range(423, 471))


@pytest.mark.parametrize("most", [10_000, 1_500], ids=["all rows", "thinned"])
def test_neither_pieces_nor_tiles_nor_thinning_move_its_ends(most, tile_size, monkeypatch):
    points, values = survey(rows=250)
    values[1_061:1_178] -= 700
    values[3] = np.nan
    tile_size(900)
    monkeypatch.setattr(screening, "_MOST_ROWS", most)
    pieces = da.from_array(points, chunks=(550, 2)), da.from_array(values, chunks=550)
    assert outliers(*pieces) == list(range(1_061, 1_178))
