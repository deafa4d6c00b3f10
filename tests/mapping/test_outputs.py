"""No output destroys a file by accident, and a failure says just what was written."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray
from commands import run
from faults import striking
from surveys import DEPTH, EAST, NORTH, write_table

import rbfdask
from rbfdask._base.events import Stage
from rbfdask._service import transfers

SIDE_OUTPUTS = [
    ("grid", "--plot", "side.png"),
    ("grid --by day --values z", "--plot", "side.png"),
    ("grid", "--report", "side.html"),
    ("grid --robust", "--outliers", "side.csv"),
    ("fit --robust", "--outliers", "side.csv"),
]
GRIDS = [f"grid a.csv --shape 300,300 -o OUT.{suffix}" for suffix in ("zarr", "tif", "nc", "csv")]
WRITERS = [
    *GRIDS,
    "grid a.csv --shape 300,300 -o OUT.parquet",
    *(f"evaluate m.zarr --at b.csv -o OUT.{end}" for end in ("csv", "parquet", "npy", "zarr")),
    *(f"contour m.zarr --shape 300,300 --interval 0.5 -o OUT.{end}" for end in ("gpkg", "geojson")),
    "plot m.zarr -o OUT.png",
]


@pytest.fixture(autouse=True)
def _survey(in_a_folder):
    write_table("a.csv", x=EAST, y=NORTH, z=DEPTH + np.sin(EAST))
    write_table("days.csv", x=EAST, y=NORTH, z=DEPTH, day=[1, 2] * 30)


@pytest.fixture
def model_and_targets():
    run("fit a.csv -o m.zarr")
    write_table(
        "b.csv", x=np.linspace(0, 1, 9_000) + EAST[0], y=np.linspace(0, 9, 9_000) + NORTH[0]
    )


@pytest.fixture
def small_disk():
    """A folder named disk, which holds so many kilobytes."""

    def mount(kilobytes):
        os.mkdir("disk")
        line = ["mount", "-t", "tmpfs", "-o", f"size={kilobytes}k", "tmpfs", "disk"]
        if not shutil.which("mount") or subprocess.run(line, capture_output=True).returncode:
            pytest.skip("needs the privilege to mount a small file system")
        mounted.append(Path("disk").resolve())

    mounted = []
    yield mount
    for folder in mounted:
        subprocess.run(["umount", "--lazy", folder], check=True)


def line_for(command, flag, name):
    return f"{command} {'days.csv' if '--by' in command else 'a.csv'} -o out.zarr {flag} {name}"


@pytest.mark.parametrize("command", ["grid", "map"])
@pytest.mark.parametrize("start", ["m.zarr", "./m.zarr/", "link.zarr"])
def test_only_a_fit_may_replace_its_start(command, start):
    run("fit a.csv -o m.zarr")
    os.symlink("m.zarr", "link.zarr")
    refusal = run(f"{command} a.csv -o m.zarr --start {start} --overwrite", 2).stderr
    assert "would change the input" in refusal
    run(f"fit a.csv -o m.zarr --start {start} --overwrite")
    assert rbfdask.load("m.zarr").report.points_used == 60


def test_an_input_is_known_under_another_name():
    os.link("a.csv", "A.CSV")  # as on a disk that ignores case
    assert "would change the input" in run("grid a.csv -o A.CSV --overwrite", 2).stderr


@pytest.mark.parametrize(("command", "flag", "name"), SIDE_OUTPUTS)
def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_work(command, flag, name):
    moment = (Stage.MAPPING if "--by" in command else Stage.SAVING, 0)
    with striking(moment, lambda: Path(name).write_text("mine")):
        said = run(line := line_for(command, flag, name), 1).stderr
    assert f"{name} already exists" in said
    assert Path(name).read_text() == "mine"
    assert "Continuing the unfinished run" in run(line.replace(name, f"other-{name}")).stderr
    assert Path(f"other-{name}").stat().st_size > 4


def test_a_download_keeps_a_file_that_appears():
    def pieces():
        yield b"theirs"
        Path("map.tif").write_text("mine")

    with pytest.raises(rbfdask.InputError, match="already exists"):
        transfers.save(pieces(), Path("map.tif"), unpacks=False, overwrite=False)
    assert Path("map.tif").read_text() == "mine"


def test_the_plot_command_keeps_a_file_that_appears(monkeypatch):
    run("grid a.csv -o g.zarr")
    monkeypatch.setattr(
        "rbfdask._figures.plotting.draw", lambda *_: Path("p.png").write_text("mine") and b"picture"
    )
    assert "already exists" in run("plot g.zarr -o p.png", 2).stderr
    assert Path("p.png").read_text() == "mine"


@pytest.mark.parametrize(("command", "flag", "name"), SIDE_OUTPUTS)
def test_a_full_disk_beside_the_output_is_told_apart_from_it(command, flag, name, small_disk):
    small_disk(4)
    Path("disk/filling").write_bytes(bytes(4096))
    said = run(line_for(command, flag, f"disk/{name}"), 1).stderr
    assert f"out.zarr is written whole, but disk/{name} could not be written: No space" in said
    assert os.listdir("disk") == ["filling"]
    if command.startswith("grid"):
        assert xarray.open_zarr("out.zarr").z.notnull().all()


@pytest.mark.parametrize("line", WRITERS)
@pytest.mark.usefixtures("model_and_targets")
@pytest.mark.slow
def test_a_disk_that_fills_gives_a_plain_error_and_no_output(line, small_disk, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 1 << 40))
    # A grid is made in zarr first, and there must be room for that.
    small_disk(800 if line.startswith("grid") and not line.endswith("zarr") else 40)
    said = run(line := line.replace("OUT", "disk/out"), 1).stderr
    output = Path(line.split()[-1])
    assert f"{output} could not be written" in said
    assert not output.is_file()
    assert not (output / ".zmetadata").exists()


@pytest.mark.parametrize("line", WRITERS)
@pytest.mark.usefixtures("model_and_targets")
@pytest.mark.slow
def test_any_name_that_the_disk_takes_will_do(line):
    name = "zip!v1 #2 [é] 100%41 {a}?;/new!one.zip.x"
    run(line.replace("OUT", "plain"))
    run([part.replace("OUT", name) for part in line.split()])
    plain, odd = (Path(line.split()[-1].replace("OUT", each)) for each in ("plain", name))
    if plain.is_dir():
        xarray.testing.assert_equal(xarray.open_zarr(odd), xarray.open_zarr(plain))
    else:
        assert odd.stat().st_size == plain.stat().st_size
