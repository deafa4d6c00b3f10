"""Shores and centre lines: against a dense solve in (x, y, w), and against the truth."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray
from commands import run
from expected_findings import warns_of
from oracles import dense_interpolant, dense_power

import rbfdask
from rbfdask import Grid, InputError, findings, kernels

pytestmark = pytest.mark.usefixtures("in_a_folder")

SQUARE = shapely.box(0, 0, 10, 10)
TURNS = np.linspace(0, 40, 400)
RIVER = shapely.LineString(np.c_[TURNS, 4 * np.sin(TURNS / 3)])


def comb(teeth, width=0.02):
    """Spits from the south, which part the water into inlets."""
    places = np.arange(1, teeth + 1) * 10 / (teeth + 1)
    return SQUARE.difference(
        shapely.union_all(shapely.box(places - width / 2, -1, places + width / 2, 8))
    )


def afloat(water, count, seed=0):
    points = np.random.default_rng(seed).uniform(*np.reshape(water.bounds, (2, 2)), (30 * count, 2))
    return points[shapely.contains_xy(water, points)][:count]


def by_inlet(teeth):
    def field(points):
        x, y = points.T
        return np.where(x * (teeth + 1) // 10 % 2, 1, -1) * np.clip(8 - y, 0, None) ** 2 / 64

    return field


def by_side_of_island(points):
    return np.sign(points[:, 0] - 5) * np.clip(1 - ((points[:, 1] - 5) / 4) ** 2, 0, None) ** 2


def by_ring(points):
    return 1.0 * (np.linalg.norm(points - 5, axis=1) < 3)


DIKE = shapely.Point(5, 5).buffer(3, 64).exterior.buffer(0.02)
WATERS = {
    "spit": (comb(1), by_inlet(1)),
    "inlets": (comb(4), by_inlet(4)),
    "island": (SQUARE.difference(shapely.box(4.95, 1, 5.05, 9)), by_side_of_island),
    "two lakes": (SQUARE.difference(DIKE), by_ring),
}


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def lifted(model, places):
    return np.c_[places, model._record.frame.lift(places)]


def bed(points):
    places = shapely.points(points)
    along, across = shapely.line_locate_point(RIVER, places), shapely.distance(RIVER, places)
    return 3 * across**2 + 0.3 * np.sin(along / 6)


def sections():
    feet = np.linspace(0.2, RIVER.length - 0.2, 28)
    middles, ahead = (
        shapely.get_coordinates(shapely.line_interpolate_point(RIVER, feet + s)) for s in (0, 0.01)
    )
    normals = (ahead - middles)[:, ::-1] * [-100, 100]
    return (middles[:, None] + np.linspace(-1, 1, 21)[:, None] * normals[:, None]).reshape(-1, 2)


@pytest.mark.parametrize("solver", ["cg", "cholesky"])
@pytest.mark.parametrize("option", ["within", "along"])
def test_the_fit_is_the_dense_one_in_three_coordinates(option, solver):
    water, field = WATERS["inlets"] if option == "within" else (RIVER.buffer(1), bed)
    points, targets, kernel = afloat(water, 400), afloat(water, 80, 1), kernels.Sobolev(1.5, 3)
    given = {option: water if option == "within" else RIVER, "solver": solver}
    model = rbfdask.fit(points, field(points), kernel, tol=1e-9, **given)
    ours, theirs = lifted(model, points), lifted(model, targets)
    np.testing.assert_allclose(
        model(targets), dense_interpolant(kernel, ours, field(points), theirs, 0), atol=1e-6
    )
    np.testing.assert_allclose(
        model.power(targets), dense_power(kernel, ours, theirs, 0), rtol=1e-3
    )
    slopes = [(model(targets + s) - model(targets - s)) / 2e-5 for s in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(model.gradient(targets), np.transpose(slopes), atol=1e-3)
    model.save("m.zarr")
    np.testing.assert_array_equal(rbfdask.load("m.zarr")(targets), model(targets))


@pytest.mark.parametrize("kernel", [None, "auto"])
@pytest.mark.parametrize("name", WATERS)
def test_values_do_not_cross_land(name, kernel):
    water, field = WATERS[name]
    points, beside = afloat(water, 600), SQUARE.difference(water).buffer(0.15)
    targets = afloat(water.intersection(beside), 200, 1)
    model = rbfdask.fit(points, field(points), kernel, within=water)
    plain = rbfdask.fit(points, field(points), "linear")
    assert rms(model(targets) - field(targets)) < 0.1 * rms(plain(targets) - field(targets))


def test_noisy_values_are_not_averaged_across_land():
    (water, field), generator = WATERS["spit"], np.random.default_rng(0)
    points, targets = (
        afloat(water, 6000),
        np.c_[np.tile([4.95, 5.05], 20), np.repeat(np.linspace(0.5, 7, 20), 2)],
    )
    model = rbfdask.fit(
        points, field(points) + generator.normal(0, 0.3, 6000), "auto", within=water
    )
    assert rms(model(targets) - field(targets)) < 0.07


def test_a_round_shore_only_masks():
    water = shapely.Point(5, 5).buffer(5).difference(shapely.Point(4, 4).buffer(0.3))
    points = afloat(water, 200)
    model, plain = (rbfdask.fit(points, np.sin(points[:, 0]), within=own) for own in (water, None))
    np.testing.assert_allclose(model(points + 0.01), plain(points + 0.01), atol=1e-9)
    cells = model.grid(Grid([(0, 10), (0, 10)], 0.1))["values"]
    np.testing.assert_array_equal(
        cells.notnull(), shapely.intersects_xy(water, *np.meshgrid(cells.x, cells.y))
    )
    assert model.total().size == pytest.approx(water.area)
    assert model.total([0, 5, 0, 10]).size == pytest.approx(
        water.intersection(shapely.box(0, 0, 5, 10)).area, rel=0.01
    )


def test_points_just_outside_count_on_their_side_and_those_inland_are_left_out():
    water, field = comb(1, width=0.2), by_inlet(1)
    points = np.vstack([afloat(water, 400), [(4.93, 1), (5.07, 1), (-0.05, 3), (-4, 3), (30, 30)]])
    with warns_of(findings.PointsOnLand, count=2, total=405):
        model = rbfdask.fit(points, field(points), within=water)
    assert (model.report.points_used, model.report.dropped) == (403, 2)
    assert model.bounds[0] == (-0.05, pytest.approx(10, abs=0.1))
    np.testing.assert_allclose(model([(4.89, 1), (5.11, 1)]), [-49 / 64, 49 / 64], atol=0.01)
    with pytest.raises(InputError, match="outside within"):
        rbfdask.fit(points + 500, field(points), within=water)


def test_a_map_in_degrees_keeps_to_a_shore_from_a_file():
    (water, field), origin = WATERS["island"], np.array([179.7, 60])
    points, scale = afloat(water, 500), np.array([0.1, 0.05])
    pd.DataFrame(
        np.c_[origin + points * scale, field(points)], columns=["lon", "lat", "salt"]
    ).to_csv("a.csv", index=False)
    shore = shapely.transform(water, lambda vertices: origin + vertices * scale)
    with open("shore.geojson", "w") as file:
        json.dump(shapely.geometry.mapping(shore), file)
    run("map a.csv --within shore.geojson -o a.zarr --spacing 0.004,0.01 --model m.zarr")
    cells = xarray.load_dataset("a.zarr", engine="zarr").salt
    nodes = (np.stack(np.meshgrid(cells.x, cells.y), axis=-1).reshape(-1, 2) - origin) / scale
    is_wet, is_dry = (
        shapely.contains_xy(area, nodes)
        for area in (water.buffer(-1e-6), SQUARE.difference(water.buffer(1e-6)))
    )
    assert np.isnan(cells.values.ravel()[is_dry]).all()
    assert np.abs(cells.values.ravel()[is_wet] - field(nodes[is_wet])).max() < 0.1
    assert rbfdask.load("m.zarr").geographic


def test_a_shore_of_many_vertices_on_one_circle_takes_no_longer_than_its_shape():
    water = shapely.Point(5, 5).buffer(5, 25_000).difference(shapely.box(4.99, -1, 5.01, 8))
    points, field = afloat(water, 300), by_inlet(1)
    model = rbfdask.fit(points, field(points), within=water)
    assert len(model._record.frame.lift.segments) < 20
    np.testing.assert_allclose(model([(4.98, 2), (5.02, 2)]), [-9 / 16, 9 / 16], atol=0.05)


BANKS = [RIVER.offset_curve(1), RIVER.offset_curve(-1).reverse()]


@pytest.mark.parametrize(
    "along",
    [RIVER, np.array(RIVER.coords), RIVER.buffer(1, cap_style="flat"), BANKS],
    ids=["line", "vertices", "polygon", "banks"],
)
@pytest.mark.slow
def test_continuity_follows_the_bends(along):
    points, targets = sections(), afloat(RIVER.buffer(0.95, cap_style="flat"), 500)
    model, plain = (rbfdask.fit(points, bed(points), "auto", along=own) for own in (along, None))
    assert rms(model(targets) - bed(targets)) < 0.2 * rms(plain(targets) - bed(targets))
    assert "times as long along the centre line" in model.report.choice


def test_a_channels_map_leaves_the_land_in_its_bends_blank():
    table = pd.DataFrame(np.c_[sections(), bed(sections())], columns=["x", "y", "bed"])
    with warns_of(findings.Overshoot):  # The banks do go on rising in the cells at their edge.
        result = rbfdask.make_map(table, along=RIVER, spacing=0.1)
    cells = result.dataset.bed
    nodes = np.stack(np.meshgrid(cells.x, cells.y), axis=-1).reshape(-1, 2)
    is_mapped, gaps = cells.notnull().values.ravel(), shapely.distance(RIVER, shapely.points(nodes))
    assert gaps[is_mapped & (abs(nodes[:, 0] - 20) < 19)].max() < 1.2
    assert is_mapped[(gaps < 0.95) & (abs(nodes[:, 0] - 20) < 19)].all()
    errors = (cells.values.ravel() - bed(nodes))[is_mapped & (abs(nodes[:, 0] - 20) < 19)]
    assert max(np.std(errors), result.report.validated_error) < 0.1


@pytest.mark.parametrize("method", ["loo", "kfold"])
def test_validation_follows_the_line_and_leaves_out_what_the_fit_does(method):
    points = afloat(RIVER.buffer(1), 300)
    given = np.vstack([points, [(5, -30)]]), np.append(bed(points), 100), "linear"
    found = rbfdask.cross_validate(*given, method=method, along=RIVER, within=RIVER.buffer(1.1))
    plain = rbfdask.cross_validate(points, bed(points), "linear", method=method)
    assert np.isnan(found.best.errors[-1])
    assert found.best.rmse < 0.5 * plain.best.rmse


def test_a_centre_line_that_says_nothing_costs_nothing():
    points = afloat(RIVER.buffer(1), 400)
    values = np.sin(3 * points[:, 0]) * np.cos(3 * points[:, 1])
    model, plain = (rbfdask.fit(points, values, "linear", along=own) for own in (RIVER, None))
    np.testing.assert_allclose(model(points + 0.02), plain(points + 0.02), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": [RIVER, shapely.LineString([RIVER.coords[99], (9, 9)])]}, "do not join"),
        ({"along": [(900, 0), (990, 0)]}, "No part of along"),
        ({"along": SQUARE}, "hardly longer"),
        ({"within": RIVER}, "no area"),
        ({"within": RIVER.buffer(2), "block_size": 1}, "straddle"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        rbfdask.fit(sections(), bed(sections()), **options)
