import dataclasses
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from commands import run
from distributed import LocalCluster
from oracles import scattered
from places import REPOSITORY

import rbfdask
from rbfdask._base.events import Stage
from rbfdask._mapping.nodes import choose_grid
from rbfdask._model.grid.options import GridOptions

POINTS, VALUES = scattered(400)
POINTS = POINTS * [300, 200] + [5e5, 6e6]
FRAME = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "height": VALUES})
COMMAND = [sys.executable, "-m", "rbfdask"]
EXAMPLES = REPOSITORY / "examples"


@pytest.fixture(autouse=True)
def _in_a_folder_with_points(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("points.csv", index=False)


def test_grid_needs_no_options_and_says_what_it_chose():
    Path("points.csv").write_text(FRAME.iloc[[*range(400), 0]].to_csv(index=False) + "1,2,\n")
    result = run("grid points.csv -o out.zarr")
    assert "Coordinates: x, y; values: height" in result.stderr
    assert (
        "bounds 500000,500300,6000000,6000200, spacing 2 (bounds and spacing chosen"
        in result.stderr
    )
    assert "402 read, 400 used, 1 merged, 1 dropped" in result.stdout
    assert all(word in result.stdout for word in ("iterations", "residual", "time"))
    grid = xarray.open_zarr("out.zarr")["height"]
    assert grid.dims == ("y", "x")
    assert float(grid[7, 50]) == pytest.approx(rbfdask.fit(POINTS, VALUES)([500100, 6000014]))


def test_options_reach_the_fit_and_json_stands_alone():
    result = run(
        "grid points.csv -o out.zarr --coords 2,1 --values height --kernel wendland --scale 90 "
        "--degree 1 --smoothing 0.01 --tol 1e-9 --solver cg --anisotropy 1,2 --duplicates error "
        "--bounds 6e6,6000100,5e5,500100 --shape 5,4 --registration cell --json"
    )
    kernel = rbfdask.kernels.Wendland(2, 90.0)
    model = rbfdask.fit(
        POINTS[:, ::-1], FRAME["height"], kernel, 1, 0.01, 1e-9, "cg", anisotropy=[1, 2]
    )
    grid = rbfdask.Grid([(6e6, 6000100), (5e5, 500100)], shape=(5, 4), registration="cell")
    xarray.testing.assert_allclose(xarray.open_zarr("out.zarr"), model.grid(grid), rtol=1e-8)
    report = json.loads(result.stdout)
    assert report.keys() == dataclasses.asdict(model.report).keys()
    assert (report["solver"], report["iterations"]) == ("cg", model.report.iterations)


def test_fit_then_evaluate_equals_grid():
    assert run("fit points.csv -o model.zarr --quiet").output == ""
    run("evaluate model.zarr -o apart.zarr --spacing 10,5")
    run("grid points.csv -o together.zarr --spacing 10,5")
    apart, together = xarray.open_zarr("apart.zarr"), xarray.open_zarr("together.zarr")
    assert apart.history == "rbfdask evaluate model.zarr --spacing=10.0,5.0"
    made_by = {name: together.attrs[name] for name in ("history", "rbfdask_options")}
    xarray.testing.assert_identical(apart.assign_attrs(made_by), together)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npy", "zarr"])
def test_evaluate_at_points_keeps_their_order(suffix):
    run("fit points.csv -o model.zarr")
    targets = FRAME[["y", "x"]].assign(name="a")
    targets.loc[3, "x"] = np.nan
    targets.to_csv("targets.csv", index=False)
    run(f"evaluate model.zarr --at targets.csv -o out.{suffix}")
    found = rbfdask.read_points(f"out.{suffix}")
    np.testing.assert_array_equal(found.points, targets[["x", "y"]])
    np.testing.assert_allclose(found.values, FRAME["height"].mask(targets["x"].isna()), atol=1e-9)
    assert found.names == (None if suffix == "npy" else ("height",))


@pytest.mark.parametrize("header", ["lat,lon", "Northing,Easting", "y,x"])
@pytest.mark.parametrize("coords", ["x,y", "y,x"])
def test_targets_are_matched_to_the_models_axes_by_their_roles(coords, header):
    run(f"fit points.csv --coords {coords} -o model.zarr")
    FRAME[["y", "x"]].to_csv("targets.csv", index=False, header=header.split(","))
    run("evaluate model.zarr --at targets.csv -o out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["height"], VALUES, atol=1e-9)


def test_targets_far_from_the_data_get_a_warning():
    run("fit points.csv -o model.zarr")
    swapped = run("evaluate model.zarr -o out.zarr --bounds 6e6,6000200,5e5,500300 --shape 3,3 -q")
    assert "Warning: The grid lies far outside the data" in swapped.stderr
    swapped = run("evaluate model.zarr --at points.csv --coords y,x -o out.csv -q")
    assert "Warning: Every target lies far outside the data" in swapped.stderr


def test_info_on_a_table_a_model_and_a_grid():
    run("fit points.csv -o model.zarr")
    run("evaluate model.zarr -o grid.zarr --shape 7,5")
    table, model, grid = (
        json.loads(run(f"info {path} --json").stdout)
        for path in ("points.csv", "model.zarr", "grid.zarr")
    )
    assert (table["kind"], table["rows"], table["columns"][2]["max"]) == (
        "table",
        400,
        VALUES.max(),
    )
    assert (model["kind"], model["kernel"], model["points_used"]) == (
        "model",
        "thin_plate_spline",
        400,
    )
    assert (grid["kind"], grid["dimensions"], grid["variables"]) == (
        "grid",
        {"y": 5, "x": 7},
        ["height"],
    )
    for path in ("points.csv", "model.zarr", "grid.zarr"):
        assert "height" in run(f"info {path}").stdout
    Path("grid.zarr/height/0.0").unlink()
    assert "chunks of height are missing" in run("info grid.zarr", status=2).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("grid absent.csv -o out.zarr", "does not exist"),
        ("grid . -o ../out.zarr", "folder"),
        ("grid points.csv", "--output"),
        ("grid points.csv -o out.png", r".zarr"),
        ("grid points.csv -o points.csv/out.zarr", "would change the input"),
        ("grid points.csv -o out.zarr --values depth", "no column 'depth'"),
        ("grid points.csv -o out.zarr --kernel spline", "kernel must be one of"),
        ("grid points.csv -o out.zarr --scale 3", "has no scale"),
        ("grid points.csv -o out.zarr --kernel gaussian --scale wide", "--scale"),
        ("grid points.csv -o out.zarr --degree 40", "at least 861 points"),
        ("grid points.csv -o out.zarr --smoothing -1", "greater than or equal to 0"),
        ("grid points.csv -o out.zarr --spacing 1e-4", "GB free"),
        ("grid points.csv -o out.zarr --spacing 1e-300", "too large"),
        ("grid points.csv -o out.zarr --spacing 0", "--spacing must be greater than 0"),
        ("grid points.csv -o out.zarr --spacing nan", "finite"),
        ("grid points.csv -o out.zarr --spacing 1 --shape 2,2", "not both"),
        ("grid points.csv -o out.zarr --shape 5x5", "--shape must be a whole number, not '5x5'"),
        ("grid points.csv -o out.zarr --bounds 0,1", "needs 4 numbers"),
        ("grid points.csv -o out.zarr --bounds 1,0,0,1", "low end first"),
        ("grid points.csv -o out.zarr --bounds 0,inf,0,1", "finite"),
        ("grid points.csv -o out.zarr --workers 0", "--workers"),
        ("grid points.csv -o out.zarr --workers 1 --memory-limit lots", "2GB"),
        ("grid points.csv -o out.zarr --workers 1 --memory-limit 2", "2 bytes"),
        ("grid points.csv -o out.zarr --memory-limit 2GB", "--workers"),
        ("evaluate points.csv -o out.zarr", "not an rbfdask model"),
        ("evaluate m.zarr -o out.csv --at points.csv --shape 2,2", "not both"),
        ("evaluate m.zarr -o points.csv --at points.csv --overwrite", "would change the input"),
        ("info absent", "does not exist"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(line, message):
    result = run(line, status=2)
    assert message in result.stderr
    assert result.stdout == ""
    assert os.listdir() == ["points.csv"]


def test_existing_output_survives_a_refusal_and_a_failure():
    run("grid points.csv -o out.zarr --shape 3,3")
    assert "--overwrite" in run("grid points.csv -o out.zarr", status=2).stderr
    failed = run("grid points.csv -o out.zarr --overwrite --kernel gaussian --scale 1e4", status=1)
    assert "too flat" in failed.stderr
    assert xarray.open_zarr("out.zarr")["height"].shape == (3, 3)
    run("grid points.csv -o out.zarr --shape 4,4 --overwrite")
    assert xarray.open_zarr("out.zarr")["height"].shape == (4, 4)


def test_warnings_show_even_when_quiet():
    result = run("fit points.csv -o model.zarr --tol 1e-18 --quiet")
    assert result.stderr.startswith("Warning: The fit reached")


@pytest.mark.parametrize(
    ("bounds", "count", "expected_bounds", "spacing"),
    [
        ([(0, 2399), (0, 2399)], 10**6, ((0, 2400), (0, 2400)), (2, 2)),
        ([(0.3, 1.3), (-0.7, 0.3)], 10, ((0.3, 1.3), (-0.7, 0.3)), (0.01, 0.01)),
        ([(0, 100), (5, 5)], 3, ((0, 100), (5, 5.01)), (0.01, 0.01)),
        ([(0, 1), (0, 1e6)], 100, ((0, 1), (0, 1e6)), (1, 100)),
    ],
)
def test_the_automatic_grid(bounds, count, expected_bounds, spacing):
    grid = choose_grid(GridOptions(), bounds, count)
    assert (grid.bounds, grid.spacing) == (expected_bounds, spacing)


def test_help_imports_no_heavy_library():
    finished = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rbfdask", "grid", "--help"],
        capture_output=True, text=True, check=True,
    )  # fmt: skip
    imported = {line.rsplit("|", 1)[-1].strip() for line in finished.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "dask", "scipy", "zarr", "xarray", "pyarrow"}


@pytest.mark.slow
def test_the_main_job_on_threads_workers_and_a_scheduler():
    subprocess.run(
        [sys.executable, EXAMPLES / "make_terrain.py", "terrain.csv", "20000"], check=True
    )
    unseen = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, scheduler_kwargs=unseen) as cluster:
        ways = [[], ["--workers", "2"], ["--scheduler", cluster.scheduler_address]]
        for number, way in enumerate(ways):
            line = [*COMMAND, "grid", "terrain.csv", "-o", f"{number}.zarr", "--spacing", "4", "-q"]
            finished = subprocess.run([*line, *way], capture_output=True, text=True)
            assert (finished.returncode, finished.stderr) == (0, "")
    grids = [xarray.open_zarr(f"{number}.zarr")["height"].load() for number in range(3)]
    for grid in grids[1:]:
        np.testing.assert_allclose(grid, grids[0], rtol=0, atol=1e-4)
    table = pd.read_csv("terrain.csv").query("x % 4 == 0 and y % 4 == 0")
    np.testing.assert_allclose(grids[0].values[table.y // 4, table.x // 4], table.height, atol=1e-3)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("options", [[], ["--workers", "2"]], ids=["threads", "workers"])
@pytest.mark.parametrize(
    "stop",
    [lambda pid: os.killpg(pid, signal.SIGINT), lambda pid: os.kill(pid, signal.SIGTERM)],
    ids=["Ctrl-C", "SIGTERM"],
)
@pytest.mark.slow
def test_an_interrupted_run_leaves_the_old_output_and_its_work(stop, options):
    run("grid points.csv -o out.zarr --shape 3,3")
    line = [*COMMAND, "grid", "points.csv", "-o", "out.zarr", "--shape", "9000,9000", "--overwrite"]
    with subprocess.Popen(
        [*line, *options],
        start_new_session=True,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts its background jobs with SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert f"{Stage.GRIDDING}...\n" in process.stderr
        while not list(Path().glob(".out.zarr.unfinished/*/grid-*/height/0.?")):
            assert process.poll() is None
            time.sleep(0.05)
        stop(process.pid)
        assert process.stderr.read() == "Error: Stopped. Run the same command again to continue.\n"
    assert process.returncode == 1
    assert sorted(os.listdir()) == [".out.zarr.unfinished", "out.zarr", "points.csv"]
    assert xarray.open_zarr("out.zarr")["height"].shape == (3, 3)


@pytest.mark.slow
def test_the_python_example_runs():
    output = subprocess.check_output([sys.executable, EXAMPLES / "fit_and_grid.py"], text=True)
    assert "rbfdask.Model" in output
    assert xarray.open_zarr("hills.zarr")["values"].notnull().all()
