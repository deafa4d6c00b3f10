"""``rbfdask map``, and what a fit can say and write beside its grid."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from commands import run
from faults import interrupt, striking
from fields import matern_field, rms

import rbfdask
from rbfdask._base.events import Stage
from rbfdask._base.options import with_paths
from rbfdask._jobs.description import parse_job, sources_of
from rbfdask._mapping.nodes import choose_grid
from rbfdask._model import costs
from rbfdask._model.grid.options import GridOptions

pytestmark = pytest.mark.usefixtures("in_a_folder")
FIELD = matern_field(1.5, 200.0)


def write(name, points, **columns):
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], **columns}).to_csv(name, index=False)


def two_islands():
    generator = np.random.default_rng(0)
    points = generator.random((240, 2)) * 300 + np.repeat([[0, 0], [700, 700]], 120, axis=0)
    return points, FIELD(points) + 0.02 * generator.standard_normal(240)


def noisy_pairs():
    generator = np.random.default_rng(0)
    points = generator.random((100, 2)) * 100
    points = np.vstack([points, points[:10] + 0.001])
    write("pairs.csv", points, z=np.repeat([100.0, 100.3], [100, 10]))


@pytest.mark.slow
def test_a_map_says_what_it_chose_and_is_empty_far_from_the_data():
    points, values = two_islands()
    write("a.csv", points, z=values)
    said = run("map a.csv -o a.zarr --spacing 20 --layers lower").stdout
    assert re.search(r"Chosen: .*variation on a scale of .*\nValidated error: 0\.\d+ rms", said)
    grid = xarray.open_zarr("a.zarr").load()
    assert np.isnan(grid.z.sel(x=[20, 980], y=[20, 980]).values).tolist() == [[0, 1], [1, 0]]
    flags = shlex.split(re.search(r"To repeat this fit: (.*)", said)[1])
    run(["grid", "a.csv", "-o", "b.zarr", "--spacing", "20", "--layers", "lower", *flags])
    again = xarray.open_zarr("b.zarr").load()
    assert again.z.notnull().all()
    xarray.testing.assert_allclose(again.where(grid.z.notnull()), grid)


@pytest.mark.slow
def test_on_workers_and_resumed_it_is_the_same_map():
    points = np.random.default_rng(0).random((5_000, 2)) * 1000
    values = FIELD(points) + 9 * (np.arange(5_000) == 77)
    write("a.csv", points, z=values + points[:, 0] % 7, c=points[:, 0] % 7)
    write("plain.csv", points, z=values)
    line = "map plain.csv --robust --spacing 25 --layers upper -o"
    assert "Blunders left out: 1\n" in run(f"{line} threads.zarr").stdout
    run(f"{line} workers.zarr --workers 2")
    with striking((Stage.SOLVING, 2), interrupt):
        run(f"{line} resumed.zarr", status=1)
    assert "already sorted" in run(f"{line} resumed.zarr").stderr
    for name in ("workers", "resumed"):
        found, expected = (xarray.open_zarr(f"{each}.zarr") for each in (name, "threads"))
        xarray.testing.assert_allclose(found, expected, atol=1e-4)
    assert "Covariate c: 1" in run("fit a.csv --covariates c --robust --workers 2 -o m.zarr").stdout


@pytest.mark.slow
def test_a_section_in_unlike_units_keeps_its_thermocline():
    def temperature(x, depth):
        return 12 - 6 * np.tanh((depth - 30 - x / 8000) / 8)

    points = np.array([(x, depth) for x in range(0, 165_001, 15_000) for depth in range(0, 101, 2)])
    write("casts.csv", points, z=temperature(*points.T).round(2))
    run("map casts.csv -o section.zarr")
    grid = xarray.open_zarr("section.zarr").z.load()
    assert min(grid.shape) > 100
    assert np.abs((grid - temperature(grid.x, grid.y)).values).max() < 0.1


@pytest.mark.parametrize(
    ("bounds", "spacing"),
    [
        ([(0, 1000), (0, 800)], (2.5, 2.5)),
        ([(0, 165_000), (0, 200)], (100.0, 2.0)),
        ([(0, 5000), (0, 5000), (0, 40)], (25.0, 25.0, 2.0)),
    ],
)
def test_a_short_axis_has_a_spacing_of_its_own(bounds, spacing):
    assert choose_grid(GridOptions(), bounds, 500, has_map_defaults=True).spacing == spacing


def test_a_grid_far_beyond_the_datas_range_is_warned_of(monkeypatch):
    noisy_pairs()
    warning = (
        r"Warning: The (grid|table)'s z runs from \S+ to \S+, but the data's only from 100 to "
    )
    warning += r"100\.3\..*--kernel auto"
    monkeypatch.setattr(costs, "TARGETS_PER_TILE", 900)
    line = "grid pairs.csv --bounds 0,100,0,100 --shape 60,60 --kernel thin_plate_spline -o a.zarr"
    with striking((Stage.GRIDDING, 4), interrupt):
        run(line, status=1)
    assert re.search(warning, run(line).stderr)
    run("fit pairs.csv --kernel thin_plate_spline -o m.zarr")
    assert re.search(warning, run("evaluate m.zarr -o b.zarr").stderr)
    write("targets.csv", np.random.default_rng(1).random((200, 2)) * 100)
    assert re.search(warning, run("evaluate m.zarr --at targets.csv -o b.csv").stderr)
    assert "runs from" not in run("grid pairs.csv --kernel auto --spacing 2 -o c.zarr").stderr
    assert np.abs(xarray.open_zarr("c.zarr").z.values - 100.15).max() < 0.165


def test_a_smooth_surface_that_slightly_passes_its_samples_is_not():
    points = np.random.default_rng(0).random((60, 2))
    values = np.sin(6 * points[:, 0]) * np.sin(6 * points[:, 1])
    write("a.csv", points, z=values)
    assert "Warning" not in run("grid a.csv --mask-hull -o a.zarr").stderr
    assert xarray.open_zarr("a.zarr").z.max() > values.max()


def test_the_report_and_the_table_of_outliers():
    points, values = two_islands()
    values[17] += 8
    write("a.csv", points, **{"<b>z": values})
    line = "grid a.csv --spacing 20 --mask-hull --smoothing auto -o a.tif --outliers out.csv"
    assert "--outliers lists what --robust finds" in run(line, status=2).stderr
    assert "must end in .html" in run(f"{line} --robust --report a.txt", status=2).stderr
    run(f"{line} --robust --report a.html")
    [(row, x, y, found, expected)] = pd.read_csv("out.csv").to_numpy()
    assert (row, x, y, found) == pytest.approx((17, *points[17], values[17]))
    assert abs(expected - FIELD(points)[17]) < 0.2
    page = Path("a.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert "<td>17</td>" in page
    assert "&lt;b&gt;z" in page
    assert "<b>" not in page
    assert "already exists" in run(f"{line} --robust".replace("a.tif", "b.tif"), status=2).stderr


def test_a_covariate_from_a_column_or_a_raster():
    def height(places):
        return 500 + 300 * np.sin(places[..., 0] / 40) * np.cos(places[..., 1] / 50)

    axis = np.arange(-10, 1011, 2.0)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1)
    terrain = xarray.Dataset({"h": (("y", "x"), height(nodes))}, {"x": axis, "y": axis})
    terrain.to_netcdf("dem.nc", engine="h5netcdf")
    points = np.random.default_rng(0).random((200, 2)) * 1000
    values = 20 + points[:, 0] / 500 - 0.0065 * height(points)
    write("with.csv", points, height=height(points), t=values)
    write("without.csv", points, t=values)
    for name in ("with", "without"):
        line = f"grid {name}.csv --covariates height=dem.nc --spacing 50 -o {name}.zarr"
        assert "Covariate height: -0.0065" in run(line).stdout
        grid = xarray.open_zarr(f"{name}.zarr").t
        true = 20 + grid.x.values / 500 - 0.0065 * height(np.stack(np.meshgrid(grid.x, grid.y), -1))
        assert rms(grid.values - true) < 0.005

    assert "as in height=FILE" in run("grid with.csv --covariates height -o c.zarr", 2).stderr
    run("fit with.csv --covariates height -o m.zarr")
    run("evaluate m.zarr --at with.csv -o a.csv")
    run("evaluate m.zarr --at without.csv --covariates height=dem.nc -o b.csv")
    for name in ("a.csv", "b.csv"):
        np.testing.assert_allclose(pd.read_csv(name).t, values, atol=0.01)
    assert "height" in run("evaluate m.zarr --at without.csv -o c.csv", status=2).stderr
    assert "height" in run("evaluate m.zarr -o c.zarr", status=2).stderr
    assert "thin_plate_spline" in run("validate without.csv --covariates height=dem.nc").stdout
    model, grid = rbfdask.load("m.zarr"), rbfdask.Grid([(1000, 1020), (0, 10)], 10)
    assert np.isnan(model.grid(grid, covariates="dem.nc").t.values[0]).tolist() == [0, 0, 1]


def test_the_service_sees_a_covariates_raster_as_a_path():
    job = parse_job({"kind": "map", "inputs": "a", "output": "b", "covariates": "h=dem.tif,c"})
    assert sources_of(job) == ["a", "dem.tif"]
    assert with_paths(job, "data/{}".format, str).covariates == {"h": "data/dem.tif", "c": None}
