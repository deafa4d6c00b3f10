"""A run that is stopped goes on where it was, and never mixes with another."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import faults
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray
from click.testing import CliRunner
from faults import interrupt, recording, striking
from oracles import scattered, targets_in
from places import STORED

import rbfdask
from rbfdask import Grid, InputError, RBFDaskError
from rbfdask._base.events import Stage
from rbfdask._cli.main import main
from rbfdask._model import costs as model_costs
from rbfdask._solvers.cg.tiled import checkpoints
from rbfdask._store import lease
from rbfdask._store.checkpoints import CheckpointStore

POINTS, VALUES = scattered(6_000, noise=0.01)
TARGETS, GRID = targets_in(200), Grid([(0, 1), (0, 1)], shape=(100, 80))


@pytest.fixture(scope="module")
def whole():
    return rbfdask.fit(POINTS, VALUES)


@pytest.fixture(autouse=True)
def _in_a_folder_with_frequent_checkpoints(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(checkpoints, "_WORK_PER_CHECKPOINT", 0)


def stop_a_fit(moment, **options):
    with pytest.raises(KeyboardInterrupt), striking(moment, interrupt):
        rbfdask.fit(POINTS, VALUES, store="model.zarr", **options)


@pytest.mark.parametrize(
    ("moment", "not_redone"),
    [
        ((Stage.SORTING, 0), []),
        ((Stage.ORDERING, 0), [(Stage.SORTING, 0)]),
        (
            (Stage.BUILDING_PRECONDITIONER, 2),
            [
                (Stage.SORTING, 0),
                (Stage.BUILDING_PRECONDITIONER, 0),
                (Stage.BUILDING_PRECONDITIONER, 1),
            ],
        ),
        (
            (Stage.SOLVING, 4),
            [(Stage.SORTING, 0), (Stage.ORDERING, 0), (Stage.SOLVING, 0), (Stage.SOLVING, 3)],
        ),
        ((Stage.CHECKING, 0), [(Stage.ORDERING, 0), (Stage.SOLVING, 7)]),
        ((Stage.SAVING, 0), [(Stage.LOADING_PRECONDITIONER, 0), (Stage.CHECKING, 0)]),
    ],
)
@pytest.mark.slow
def test_a_fit_goes_on_from_any_stage(whole, tile_size, moment, not_redone):
    tile_size(500)
    stop_a_fit(moment)
    with pytest.raises(InputError, match="unfinished"):
        rbfdask.load("model.zarr")
    tile_size(1_300)  # as on another cluster
    with recording() as moments:
        model = rbfdask.fit(POINTS, VALUES, store="model.zarr")
    assert not set(not_redone) & set(moments)
    assert model.report.iterations == whole.report.iterations
    np.testing.assert_allclose(model(TARGETS), whole(TARGETS), rtol=0, atol=1e-6)
    assert os.listdir() == ["model.zarr"]
    assert sorted(os.listdir("model.zarr")) == ["coefficients", "points", "zarr.json"]


@pytest.mark.parametrize(
    "options",
    [{}, {"smoothing": 3.0, "degree": 2}, {"kernel": "wendland", "degree": -1}],
    ids=["plain", "averages", "no polynomial"],
)
@pytest.mark.slow
def test_a_resumed_fit_is_the_unbroken_one_to_the_bit(options):
    unbroken = rbfdask.fit(POINTS, VALUES, store="unbroken.zarr", **options)
    stop_a_fit((Stage.SOLVING, 3), **options)
    resumed = rbfdask.fit(POINTS, VALUES, store="model.zarr", **options)
    np.testing.assert_array_equal(resumed(TARGETS), unbroken(TARGETS))


@pytest.mark.slow
def test_a_factorisation_keeps_its_finished_tiles(whole):
    stop_a_fit((Stage.FACTORISING, 3), solver="cholesky")
    tiles = {path: path.stat().st_mtime_ns for path in Path().rglob("factor-*/*.npz")}
    assert len(tiles) >= 15

    def check_untouched():
        assert {path: path.stat().st_mtime_ns for path in tiles} == tiles

    with striking((Stage.CHECKING, 0), check_untouched):
        model = rbfdask.fit(POINTS, VALUES, store="model.zarr", solver="cholesky")
    np.testing.assert_allclose(model(TARGETS), whole(TARGETS), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"values": np.where(np.arange(6_000) == 77, np.nextafter(VALUES, 9), VALUES)}, "data"),
        ({"values": np.roll(VALUES, 1)}, "data"),
        ({"points": POINTS[:, ::-1]}, "data"),
        ({"smoothing": 1e-9}, "data"),
        ({"tol": 1e-7}, "options"),
        ({"kernel": "cubic"}, "options"),
    ],
)
def test_other_input_is_refused_and_the_work_is_kept(change, named):
    stop_a_fit((Stage.SOLVING, 2))
    with pytest.raises(InputError, match=f"unfinished run of other {named}"):
        rbfdask.fit(**{"points": POINTS, "values": VALUES, "store": "model.zarr"} | change)
    with recording() as moments:
        rbfdask.fit(POINTS, VALUES, store="model.zarr")
    assert "The points are already sorted, and iteration 2 is done" in moments


def test_another_grid_or_model_is_refused_unless_it_overwrites(whole, monkeypatch):
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 400)
    with pytest.raises(KeyboardInterrupt), striking((Stage.GRIDDING, 3), interrupt):
        whole.write_grid(GRID, "grid.zarr")
    with pytest.raises(FileNotFoundError):
        xarray.open_zarr("grid.zarr")
    other = rbfdask.fit(POINTS[:50], VALUES[:50])
    with pytest.raises(InputError, match="other model"):
        other.write_grid(GRID, "grid.zarr")
    with pytest.raises(InputError, match=r"other options \(bounds was"):
        whole.write_grid(Grid([(0, 2), (0, 1)], shape=(100, 80)), "grid.zarr")
    other.write_grid(GRID, "grid.zarr", overwrite=True)
    xarray.testing.assert_allclose(xarray.open_zarr("grid.zarr"), other.grid(GRID))


@pytest.mark.parametrize(
    "pattern", ["tiles-*/0.npz", "basis-*/0.npz", "vectors-*/0.npz", "sorted.json"]
)
def test_a_damaged_checkpoint_is_never_used(whole, pattern):
    stop_a_fit((Stage.SOLVING, 2))
    [file] = Path().rglob(pattern)
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 0x80
    file.write_bytes(content)
    with pytest.raises(RBFDaskError, match="missing or damaged"):
        rbfdask.fit(POINTS, VALUES, store="model.zarr")
    model = rbfdask.fit(POINTS, VALUES, store="model.zarr")
    np.testing.assert_allclose(model(TARGETS), whole(TARGETS), rtol=0, atol=1e-6)


def test_a_newer_checkpoint_is_refused_and_kept():
    stop_a_fit((Stage.SOLVING, 2))
    record = Path("model.zarr/.unfinished/run.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"rbfdask_format_version": 3}))
    with pytest.raises(InputError, match=r"newer.*Upgrade"):
        rbfdask.fit(POINTS, VALUES, store="model.zarr")
    assert list(Path().rglob("vectors-*"))


@pytest.mark.parametrize("path", sorted(STORED.glob("checkpoint-*")), ids=lambda path: path.name)
def test_every_checkpoint_version_still_resumes(path):
    """Each holds a fit of its points.csv that was stopped at iteration 2. Never rewrite them."""
    shutil.copytree(path / "unfinished", "m.zarr")
    shutil.copy(path / "points.csv", ".")
    result = CliRunner().invoke(main, "fit points.csv -o m.zarr --solver cg")
    assert "iteration 2 is done" in result.stderr
    data = rbfdask.read_points("points.csv")
    np.testing.assert_allclose(rbfdask.load("m.zarr")(data.points), data.values, atol=1e-5)


def test_a_second_run_is_refused_while_the_first_lives(whole):
    def start_another():
        with pytest.raises(InputError, match="Another run is writing"):
            rbfdask.fit(POINTS, VALUES, store="model.zarr")
        with pytest.raises(InputError, match="Another run is writing"):
            whole.write_grid(GRID, "model.zarr", overwrite=True)

    with striking((Stage.SOLVING, 2), start_another):
        model = rbfdask.fit(POINTS, VALUES, store="model.zarr")
    np.testing.assert_allclose(model(TARGETS), whole(TARGETS), rtol=0, atol=1e-6)


def test_a_run_on_another_machine_is_judged_by_its_heartbeat(whole, monkeypatch):
    monkeypatch.setattr(lease, "_BEAT_SECONDS", 0.05)
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 400)
    other = rbfdask.fit(POINTS[:50], VALUES[:50])

    def take_over():
        monkeypatch.setattr(lease, "_machine", lambda: "elsewhere")
        with pytest.raises(InputError, match="Another run is writing"):
            other.write_grid(GRID, "grid.zarr", overwrite=True)
        monkeypatch.setattr(
            lease.Lease, "_content", lambda held, _: json.dumps(held._holder).encode()
        )
        time.sleep(0.5)  # the first run now looks dead, though it is only slow
        other.write_grid(GRID, "grid.zarr", overwrite=True)

    with pytest.raises(RBFDaskError, match="taken over"), striking((Stage.GRIDDING, 3), take_over):
        whole.write_grid(GRID, "grid.zarr")
    xarray.testing.assert_allclose(xarray.open_zarr("grid.zarr"), other.grid(GRID))


def test_a_run_that_was_given_up_cannot_touch_its_successors_work(whole):
    def give_up_and_continue():
        lease._RUNNING.clear()
        stop_a_fit((Stage.SOLVING, 6))

    with (
        pytest.raises(RBFDaskError, match="taken over"),
        striking((Stage.SOLVING, 2), give_up_and_continue),
    ):
        rbfdask.fit(POINTS, VALUES, store="model.zarr")
    with recording() as moments:
        model = rbfdask.fit(POINTS, VALUES, store="model.zarr")
    assert "The points are already sorted, and iteration 6 is done" in moments
    np.testing.assert_allclose(model(TARGETS), whole(TARGETS), rtol=0, atol=1e-6)


def test_a_lease_that_could_not_be_released_does_not_lock_its_own_process_out(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lease.Lease, "release", lambda _: os.stat("a store that is down"))
        stop_a_fit((Stage.SOLVING, 2))
    assert list(Path().rglob("lease-1"))
    assert rbfdask.fit(POINTS, VALUES, store="model.zarr").report.residual <= 1e-6


def test_a_refusal_does_not_discard_a_continued_run(monkeypatch):
    stop_a_fit((Stage.FACTORISING, 3), solver="cholesky")
    tiles = sorted(Path().rglob("factor-*/*.npz"))
    monkeypatch.setattr(CheckpointStore, "room", lambda _: 0)
    with pytest.raises(InputError, match="more disk space"):
        rbfdask.fit(POINTS, VALUES, store="model.zarr", solver="cholesky")
    assert sorted(Path().rglob("factor-*/*.npz")) == tiles != []


@contextmanager
def files_no_larger_than(size):
    """Writes then fail part way, as on a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("moment", [(Stage.SORTING, 0), (Stage.SOLVING, 3), (Stage.CHECKING, 0)])
def test_failing_writes_harm_nothing_finished(whole, moment):
    with (
        pytest.raises(RBFDaskError, match=r"could not be written.*free space"),
        files_no_larger_than(10_000) as fill,
        striking(moment, fill),
    ):
        rbfdask.fit(POINTS, VALUES, store="model.zarr")
    with recording() as moments:
        model = rbfdask.fit(POINTS, VALUES, store="model.zarr")
    assert ((Stage.SOLVING, 1) in moments) == (moment == (Stage.SORTING, 0))
    np.testing.assert_allclose(model(TARGETS), whole(TARGETS), rtol=0, atol=1e-6)


def test_a_full_disk_harms_nothing_finished(whole):
    def mount(options):
        line = ["mount", "-t", "tmpfs", "-o", options, "tmpfs", "disk"]
        return subprocess.run(line, capture_output=True).returncode == 0

    os.mkdir("disk")
    if not (shutil.which("mount") and mount("size=3m")):
        pytest.skip("needs the privilege to mount a small file system")
    try:
        whole.write_grid(GRID, "disk/grid.zarr")
        large = Grid(GRID.bounds, shape=(1_100, 1_000))
        with pytest.raises(RBFDaskError, match=r"No space left.*run this again"):
            whole.write_grid(large, "disk/grid.zarr", overwrite=True)
        xarray.testing.assert_allclose(xarray.open_zarr("disk/grid.zarr"), whole.grid(GRID))
        assert mount("remount,size=30m")
        with recording() as moments:
            whole.write_grid(large, "disk/grid.zarr", overwrite=True)
        assert (Stage.GRIDDING, 0) not in moments
        xarray.testing.assert_allclose(xarray.open_zarr("disk/grid.zarr"), whole.grid(large))
    finally:
        subprocess.run(["umount", "--lazy", "disk"], check=True)


@pytest.mark.slow
def test_the_driver_is_killed_twice_and_nothing_finished_is_redone(whole):
    pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": VALUES}).to_csv("a.csv", index=False)
    line = ["grid", "a.csv", "-o", "grid.zarr", "--bounds", "0,1,0,1", "--shape", "2500,2000"]

    def killed_at(moment, *options):
        stage, done = moment
        command = [sys.executable, faults.__file__, stage.name, str(done), *line, *options]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            said = (
                "".join(iter(process.stderr.readline, f"{Stage.SOLVING}...\n")) if options else ""
            )
            workers = psutil.Process(process.pid).children() if options else []
            said += process.stderr.read()
        assert process.returncode == -signal.SIGKILL
        assert not [w for w in psutil.wait_procs(workers, 10)[1] if w.status() != "zombie"]
        return said

    assert f"{Stage.SORTING}..." in killed_at((Stage.SOLVING, 6), "--workers", "2")
    second = killed_at((Stage.GRIDDING, 5))
    assert "already sorted, and iteration" in second
    assert f"{Stage.SORTING}..." not in second
    assert f"{Stage.BUILDING_PRECONDITIONER}..." not in second
    chunks = {path.name: path.stat() for path in Path().rglob("z/?.?")}
    assert 5 <= len(chunks) < 20

    third = CliRunner().invoke(main, line)
    assert "The fit is already finished" in third.stderr
    assert f"{len(chunks)} of the grid's 20 tiles are already written" in third.stderr
    for name, before in chunks.items():
        assert Path("grid.zarr/z", name).stat().st_mtime_ns == before.st_mtime_ns
    expected = whole.grid(Grid(GRID.bounds, shape=(2_500, 2_000)))["values"]
    np.testing.assert_allclose(xarray.open_zarr("grid.zarr")["z"], expected, rtol=0, atol=1e-5)
    assert sorted(os.listdir()) == ["a.csv", "grid.zarr"]
