"""Fits in longitude and latitude, and conversions between CRSs."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray
from commands import run
from globe import cap, field, in_space
from oracles import dense_interpolant

import rbfdask
from rbfdask import Grid, InputError, kernels

pytestmark = pytest.mark.usefixtures("in_a_folder")


GLOBE, TARGETS = cap(600, 180)[0], cap(100, 180, seed=1)[0]


@pytest.fixture(scope="module")
def globe():
    return rbfdask.fit(GLOBE, field(GLOBE), "cubic", geographic=True)


@pytest.mark.parametrize("solver", ["cg", "cholesky"])
@pytest.mark.parametrize(("kernel", "degree"), [(None, 1), (kernels.Sobolev(1.5, 20.0), 0)])
def test_a_global_fit_is_the_interpolant_on_chords(kernel, degree, solver):
    model = rbfdask.fit(GLOBE, field(GLOBE), kernel, solver=solver, tol=1e-9, geographic=True)
    points, targets = np.degrees(in_space(GLOBE)), np.degrees(in_space(TARGETS))
    expected = dense_interpolant(
        kernel or kernels.Polyharmonic(2), points, field(GLOBE), targets, degree
    )
    np.testing.assert_allclose(model(TARGETS), expected, atol=1e-7)


def test_there_is_no_seam_at_the_date_line_or_the_poles(globe):
    ring = np.linspace(-180, 540, 9)
    for pole in (-90, 90):
        assert np.ptp(globe(np.column_stack([ring, np.full(9, pole)]))) < 1e-12
    np.testing.assert_allclose(globe([[180, 10], [-180 + 1e-9, 10]]), globe([-180, 10]), atol=1e-9)
    shifted = rbfdask.fit(
        np.column_stack([GLOBE[:, 0] % 360, GLOBE[:, 1]]), field(GLOBE), "cubic", geographic=True
    )
    np.testing.assert_allclose(shifted(TARGETS), globe(TARGETS), atol=1e-9)
    np.testing.assert_allclose(globe(TARGETS), field(TARGETS), atol=2e-3)


@pytest.mark.parametrize("centre", [(10, 50), (180, -20), (0, 90)])
@pytest.mark.parametrize(("count", "radius"), [(4, 0.01), (200, 1e-4), (200, 0.1), (3_000, 0.01)])
@pytest.mark.slow
def test_a_small_patch_is_as_the_plane(count, radius, centre):
    (points, flat), (targets, flat_targets) = (
        cap(count, radius, centre),
        cap(50, 1.5 * radius, centre, 1),
    )
    values = np.sin(3 * flat / radius).sum(axis=1)
    model, plane = rbfdask.fit(points, values, geographic=True), rbfdask.fit(flat, values)
    np.testing.assert_allclose(model(targets), plane(flat_targets), atol=1e-4)
    np.testing.assert_allclose(model.std(targets), plane.std(flat_targets), rtol=0.1)


@pytest.mark.parametrize("kernel", ["thin_plate_spline", "cubic", "quintic", "polyharmonic(3.9)"])
@pytest.mark.parametrize("radius", [28, 32])
def test_patches_on_either_side_of_the_largest_are_solvable(radius, kernel):
    points, targets = cap(300, radius, (20, 30))[0], cap(50, 20, (20, 30), 1)[0]
    model = rbfdask.fit(points, field(points), kernel, solver="cg", geographic=True)
    np.testing.assert_allclose(model(targets), field(targets), atol=1e-3)


def test_a_few_points_give_a_tame_surface():
    corners = [[10, 50], [11, 50], [10, 51], [11.001, 51]]
    assert (
        23.4 < rbfdask.fit(corners, [23.4, 23.7, 23.7, 23.4], geographic=True)([10.5, 50.5]) < 23.7
    )
    parallel = rbfdask.fit([[10, 50], [10.5, 50], [11, 50]], [1, 5, 2], geographic=True)
    assert parallel([10.5, 50]) == pytest.approx(5)
    assert 0 < parallel([10.5, 50.3]) < 6


@pytest.mark.parametrize("log", [False, True])
def test_derivatives_against_differences(log):
    model = rbfdask.fit(GLOBE, 5 + field(GLOBE), "quintic", geographic=True, log=log)
    targets, steps = TARGETS[np.abs(TARGETS[:, 1]) < 80], 1e-3 * np.eye(2)

    def differenced(function):
        return np.stack([(function(targets + h) - function(targets - h)) / 2e-3 for h in steps], -1)

    np.testing.assert_allclose(model.gradient(targets), differenced(model), atol=1e-7)
    np.testing.assert_allclose(model.hessian(targets), differenced(model.gradient), atol=1e-7)


def test_slope_and_laplacian_are_per_metre_even_at_a_pole():
    radius = 6_371_008.8
    model = rbfdask.fit(GLOBE, radius * in_space(GLOBE)[:, 0], "cubic", geographic=True)
    found = model.grid(Grid([(0, 90), (0, 90)], shape=(2, 2)), ["slope", "laplacian"])
    np.testing.assert_allclose(found["values_slope"], [[0, 1], [1, 1]], atol=1e-6)
    np.testing.assert_allclose(found["values_laplacian"] * radius, [[-2, 0], [0, 0]], atol=1e-6)


def test_errors_validation_and_storage_work_on_the_sphere(globe):
    assert np.mean(np.abs(globe(TARGETS) - field(TARGETS)) < 2 * globe.std(TARGETS)) > 0.9
    globe.save("m.zarr")
    loaded = rbfdask.load("m.zarr")
    assert (loaded.geographic, loaded.crs.to_epsg(), loaded.dimension) == (True, 4326, 2)
    np.testing.assert_array_equal(loaded(TARGETS), globe(TARGETS))
    assert np.isnan(loaded([[np.nan, 0], [0, np.inf]])).all()
    error = rbfdask.cross_validate(GLOBE, field(GLOBE), "cubic", geographic=True).errors[0]
    rest = rbfdask.fit(GLOBE[1:], field(GLOBE[1:]), "cubic", geographic=True)
    assert error == pytest.approx(field(GLOBE[:1])[0] - rest(GLOBE[0]), abs=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda _: rbfdask.fit(np.add(GLOBE, [0, 1.2e7]), GLOBE[:, 0], geographic=True),
            "projected",
        ),
        (
            lambda _: rbfdask.fit(GLOBE[:, ::-1], GLOBE[:, 0], geographic=True),
            "longitude comes first",
        ),
        (lambda _: rbfdask.fit(GLOBE[:, 0], GLOBE[:, 0], geographic=True), "1-D"),
        (lambda _: rbfdask.fit(GLOBE, GLOBE[:, 0], geographic=True, anisotropy=[1, 2]), "plane"),
        (lambda _: rbfdask.fit(GLOBE, GLOBE[:, 0], geographic=True, crs=32633), "projected"),
        (lambda model: model([[50, 120]]), "longitude comes first"),
        (lambda model: model.grid(Grid([(0, 7), (0, 90)], 7)), "latitude of size 91"),
        (lambda model: model.integral(), "geographic"),
    ],
)
def test_what_is_not_on_the_sphere_is_refused(globe, call, message):
    with pytest.raises(InputError, match=message):
        call(globe)


def write_survey(path, centre):
    points = cap(80, 2, centre)[0]
    frame = pd.DataFrame({"Lat": points[:, 1], "Lon": points[:, 0], "v": field(points)})
    frame.to_csv(path, index=False)
    return frame


@pytest.mark.parametrize("options", ["", "--coords lat,lon", "--block-size 0.1"])
def test_names_select_the_sphere_and_the_grid_crosses_the_date_line(options):
    write_survey("a.csv", (180, 60))
    result = run(f"grid a.csv -o g.zarr --spacing 0.5 {options}")
    assert "on the sphere" in result.stderr
    assert "Warning" not in result.stderr
    grid = xarray.open_zarr("g.zarr")
    assert 175 < grid.x.min() < 180 < grid.x.max() < 185
    assert grid.v.sel(x=180, y=60) == pytest.approx(field([[180, 60]])[0], abs=1e-3)


def test_an_automatic_grid_stops_at_the_pole():
    write_survey("a.csv", (0, 90))
    run("grid a.csv -o g.zarr --spacing 0.7")
    assert 89.3 < xarray.open_zarr("g.zarr").y.max() <= 90


def test_points_and_targets_are_converted():
    frame = write_survey("a.csv", (15, 60))
    report = json.loads(run("fit a.csv -o m.zarr --to-crs EPSG:32633 --json").stdout)
    model = rbfdask.load("m.zarr")
    assert (report["points_used"], model.crs.to_epsg(), model.geographic) == (80, 32633, False)
    x, y = pyproj.Proj(proj="utm", zone=33, datum="WGS84")(frame.Lon.values, frame.Lat.values)
    np.testing.assert_allclose(model(np.column_stack([x, y])), frame.v, atol=1e-9)

    x, y = pyproj.Proj(proj="utm", zone=32, datum="WGS84")(frame.Lon.values, frame.Lat.values)
    pd.DataFrame({"N": y, "E": x}).to_csv("other.csv", index=False)
    for options, east in (("a.csv", frame.Lon), ("other.csv --crs 32632", x)):
        run(f"evaluate m.zarr -o t.csv --overwrite --at {options}")
        np.testing.assert_allclose(
            pd.read_csv("t.csv").iloc[:, [0, 2]].T, [east, frame.v], atol=1e-8
        )
    found = rbfdask.read_points("a.csv", "lat,lon", to_crs=32632)
    np.testing.assert_allclose(found.points.T, [x, y], atol=1e-6)


def test_doubtful_places_are_refused_or_warned_of():
    frame = write_survey("a.csv", (15, 60))
    frame.assign(Lat=1.2e7 + frame.Lat).to_csv("b.csv", index=False)
    assert "look projected" in run("fit b.csv -o m.zarr", status=2).stderr
    assert "cannot be converted" in run("fit b.csv -o m.zarr --to-crs 32633", status=2).stderr
    assert "datum shift" in run("fit a.csv -o m.zarr --to-crs '+proj=merc +ellps=intl'").stderr
