"""Power cuts, file systems without links, and leases between machines."""

import errno
import os
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray
from commands import run
from faults import interrupt, striking
from surveys import DEPTH, EAST, NORTH, depth_at, write_table

from rbfdask._base.errors import OutputBusyError
from rbfdask._base.events import Stage
from rbfdask._base.locations import LocalPath, locate
from rbfdask._model import costs
from rbfdask._store import lease

GRID = "grid a.csv --spacing 25 -o g.zarr"


@pytest.fixture(autouse=True)
def _survey(in_a_folder, monkeypatch):
    monkeypatch.setattr(costs, "TARGETS_PER_TILE", 100)
    write_table(
        x=np.tile(EAST, 2), y=np.tile(NORTH, 2), z=np.tile(DEPTH, 2), day=[1] * 60 + [2] * 60
    )


def assert_is_the_plane():
    grid = xarray.open_zarr("g.zarr").load()
    assert abs(grid.z - depth_at(grid.x, grid.y)).max(skipna=False) < 1e-6


def cut_off(pattern, kept=0.0):
    """A file that was renamed, but whose content never reached the disk."""
    files = list(Path("g.zarr").glob(f".unfinished/work-*/{pattern}"))
    assert files
    for file in files:
        os.truncate(file, int(kept * file.stat().st_size))


@pytest.mark.parametrize("kept", [0.0, 0.5])
@pytest.mark.parametrize("pattern", ["z/0.0", "x/0", "z/.zarray", "z/.zattrs", ".zmetadata"])
@pytest.mark.slow
def test_a_resumed_grid_writes_again_what_a_power_cut_spoiled(pattern, kept):
    with striking((Stage.GRIDDING, 3), interrupt):
        run(f"{GRID} --values z", status=1)
    cut_off(f"grid-*/{pattern}", kept)
    assert "already finished" in run(f"{GRID} --values z").stderr
    assert_is_the_plane()


def test_a_resumed_stack_makes_a_spoiled_map_again():
    with striking((Stage.MAPPING, 2), interrupt):
        run(f"{GRID} --by day", status=1)
    cut_off("grid-*/z/1.0.0")
    assert "1 of the 2 maps are already written" in run(f"{GRID} --by day").stderr
    assert_is_the_plane()


def test_a_spoiled_model_fails_one_rerun_only():
    with striking((Stage.GRIDDING, 3), interrupt):
        run(f"{GRID} --values z", status=1)
    cut_off("model-*/*/c/0/0")
    assert "discarded" in run(f"{GRID} --values z", status=1).stderr
    run(f"{GRID} --values z")
    assert_is_the_plane()


@pytest.mark.parametrize("output", ["g.zarr", "g.nc"])
@pytest.mark.slow
def test_all_is_on_the_disk_before_it_has_its_name(monkeypatch, output):
    early, late, sync = set(), set(), os.fsync

    def noting(descriptor):
        is_published = Path(output).is_file() or Path(output, ".zgroup").exists()
        (late if is_published else early).add(os.fstat(descriptor).st_ino)
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", noting)
    run(f"grid a.csv --values z -o {output}")
    assert {path.stat().st_ino for path in [Path(output), *Path(output).rglob("*")]} <= early
    assert Path().stat().st_ino in late


def test_nothing_needs_hard_links_or_a_disk_that_syncs(monkeypatch):
    def refuse(number):
        def refusing(*_, **__):
            raise OSError(number, os.strerror(number))

        return refusing

    monkeypatch.setattr(os, "link", refuse(errno.EPERM))
    monkeypatch.setattr(os, "fsync", refuse(errno.EINVAL))
    run("fit a.csv --values z -o m.zarr")
    run("evaluate m.zarr -o g.zarr")
    run("evaluate m.zarr --at a.csv -o t.zarr")
    assert_is_the_plane()
    np.testing.assert_allclose(xarray.open_zarr("t.zarr").z[:60], DEPTH)


def test_a_lease_whose_write_was_repeated_is_no_rival(monkeypatch):
    create = LocalPath.create
    monkeypatch.setattr(LocalPath, "create", lambda *given: create(*given) or create(*given))
    held = lease.Lease(locate("work"), locate("g.zarr"))
    assert held.is_held()
    held.release()


def test_another_host_of_this_name_is_not_this_one(monkeypatch):
    monkeypatch.setattr(lease, "_BEAT_SECONDS", 0.05)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(Path, "read_text", lambda _: "another boot")
        held = lease.Lease(locate("work"), locate("g.zarr"))
    held.abandon()  # here, no such holder runs
    with pytest.raises(OutputBusyError):
        lease.Lease(locate("work"), locate("g.zarr"))
    held.release()


def test_off_linux_a_process_is_told_from_an_earlier_one_of_its_number(monkeypatch):
    monkeypatch.setattr(psutil, "LINUX", False)
    born = lease._birth(os.getpid())
    assert born == lease._birth(os.getpid()) != lease._birth(os.getppid())
