"""What one sender writes stays out of another's folders, wildcards and sidecars."""

import posixpath
import sqlite3
from contextlib import ExitStack, closing
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray
from places import STORED
from served import Served, grid_job
from sites import site_of

import rbfdask
from rbfdask import InputError


def level(value, shift=0):
    rows = (f"{x + shift},{y},{value}\n" for x in range(3) for y in range(3))
    return f"x,y,z\n{''.join(rows)}".encode()


class Sender(rbfdask.ServiceClient):
    def __init__(self, served, name):
        super().__init__(served.url, served.token_for(name, "submit"))
        self.scratch = served.root.parent / "scratch"

    def put(self, path, content=b"text", **options):
        self.scratch.write_bytes(content)
        self.upload(self.scratch, path, **options)

    def run(self, job):
        return self.wait(self.submit(job)["id"], 120)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with site_of(tmp_path_factory.mktemp("site"), "dated") as site:
        yield site


@pytest.fixture(scope="module")
def served(tmp_path_factory, site):
    """Its root starts as the second schema left it, when folders had no owners."""
    (root := tmp_path_factory.mktemp("folders") / "root").mkdir()
    earlier = {"old/deep/a.csv": "ann", "mixed/a.csv": "ann", "mixed/b.csv": "bob"}
    earlier |= {"old.asc": "ann", "old.prj": "bob"}
    for name in (*earlier, "surveys/a.csv", ".rbfdask/url"):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(level(9, 0.5) if earlier.get(name) == "bob" else level(1))
    with closing(sqlite3.connect(root / ".rbfdask/jobs.sqlite")) as sql, sql:
        sql.executescript((STORED / "jobs-v2.sql").read_text())
        sql.executescript("UPDATE jobs SET webhook_due = NULL; DELETE FROM schedules;")
        sql.executemany("INSERT INTO owners VALUES (?, ?)", earlier.items())
    options = "--workers", 1, "--shared-folder", "team", "--allow-url", site.url, "--retries", 0
    with Served(root, *options, "--max-input-bytes", 10**6) as service:
        yield service
        assert not [event for event in service.events() if "traceback" in event]


@pytest.fixture(scope="module")
def senders(served):
    with ExitStack() as stack:
        yield [stack.enter_context(Sender(served, name)) for name in ("ann", "bob", "cat")]


def assert_refused(*attempts, match="Only its owner or an admin"):
    for attempt in attempts:
        with pytest.raises(InputError, match=match):
            attempt()


def assert_level(served, status, value):
    assert status["state"] == "succeeded", status["error"]
    [found] = xarray.open_zarr(served.root / status["outputs"][0]).data_vars.values()
    np.testing.assert_allclose(found, value)


@pytest.mark.parametrize("folder", ["ann", "ann/new/deep", "ann/t.parquet", "old", "old/deep"])
def test_nothing_of_anothers_gets_into_a_folder(served, senders, folder):
    ann, bob, _ = senders
    ann.put("ann/t.parquet/part", overwrite=True)
    assert_refused(
        lambda: bob.put(f"{folder}/b.csv"),
        lambda: bob.submit(grid_job(f"{folder}/b.zarr")),
        lambda: bob.submit(grid_job("b.zarr", outliers=f"{folder}/b.csv", robust=True)),
        lambda: bob.submit(grid_job("b.zarr", plot=f"{folder}/b.png")),
        lambda: bob.add_schedule("@daily", grid_job(f"{folder}/{{date}}.zarr")),
        match="is ann's",
    )
    ann.put(f"{folder}/own.csv")
    ann.delete_file(f"{folder}/own.csv")


def test_a_folder_is_its_makers_until_they_delete_it(served, senders):
    ann, bob, _ = senders
    schedule = bob.add_schedule("@yearly", grid_job("late.zarr/b.zarr"))["id"]
    ann.put("late.zarr/a")
    ann.delete_file("late.zarr/a")
    assert {each["name"]: each["owner"] for each in bob.files()}["late.zarr"] == "ann"
    assert_refused(
        lambda: bob.put("late.zarr/b"),
        lambda: bob.delete_file("late.zarr"),
        lambda: bob.submit(grid_job("late.zarr")),
        lambda: bob.run_schedule(schedule),
    )
    ann.delete_file("late.zarr")
    bob.put("late.zarr/b")
    assert_refused(lambda: ann.put("late.zarr/a"))


@pytest.mark.slow
@pytest.mark.parametrize("common", ["mixed", "team"])
def test_schedules_share_the_dated_folders_of_a_common_one(served, senders, common):
    ann, bob, cat = senders
    ann.put("nightly.csv", level(4), overwrite=True)

    def run_schedule(sender, output):
        job = grid_job(output) | {"inputs": ["nightly.csv"]}
        schedule = sender.add_schedule("@yearly", job, paused=True)["id"]
        status = sender.wait(sender.run_schedule(schedule)["id"], 120)
        assert_level(served, status, 4)
        return posixpath.dirname(status["outputs"][0])

    run_schedule(ann, f"{common}/{{date:%Y/%m}}/ann.zarr")
    dated = run_schedule(bob, f"{common}/{{date:%Y/%m}}/bob.zarr")
    run_schedule(bob, f"{common}/{{date:%Y/day-%j}}/bob.zarr")
    assert_refused(lambda: bob.delete_file(dated, recursive=True), match="ann's")
    if common == "mixed":
        assert_refused(lambda: cat.put(f"{dated}/c.csv"))
    for output in (f"{common}/nightly/{{date}}/a.zarr", f"{common}-{{date}}/a.zarr"):
        own = run_schedule(ann, output)
        assert_refused(partial(bob.put, f"{own}/b.csv"), match="is ann's")


def test_a_folder_from_elsewhere_is_closed_if_it_holds_files_from_elsewhere(served, senders):
    ann, bob, _ = senders
    assert_refused(lambda: ann.put("surveys/b.csv"), lambda: ann.put("surveys/new/b.csv"))
    (served.root / "parts/day=1").mkdir(parents=True)
    (served.root / "parts/day=1/a.parquet").touch()
    assert_refused(lambda: ann.put("parts/day=2/a.parquet"))
    (served.root / "empty").mkdir()
    ann.put("empty/a")
    bob.put("empty/b")
    ann.put("nest/a")
    (served.root / "nest/empty.zarr").mkdir()
    assert_refused(
        lambda: bob.put("nest/empty.zarr/b"), lambda: bob.submit(grid_job("nest/empty.zarr"))
    )


def test_an_open_folder_is_not_closed_by_what_senders_write_in_it(served, senders):
    ann, bob, _ = senders
    (served.root / "results/maps").mkdir(parents=True)
    ann.put("results/maps/a")
    bob.put("results/b")
    # A job's picture has such a name while it is written, and keeps it after a crash.
    (served.root / "results/maps/0123.partial").touch()
    bob.put("results/maps/b")
    (served.root / "results/maps/operators.csv").touch()
    assert_refused(lambda: bob.put("results/c"), lambda: bob.put("results/maps/c"))


def test_a_job_may_not_write_among_anothers_unfinished_work(senders):
    job = grid_job(".a.tif.unfinished/work/a.tif")
    assert_refused(lambda: senders[1].submit(job), match="unfinished work")


def test_a_sidecar_and_its_file_have_one_sender(senders):
    ann, bob, _ = senders
    ann.put("a.gpkg")
    for sidecar in ("a.gpkg-wal", "a.PRJ", "a.gpkg.msk"):
        with pytest.raises(InputError, match=r"a\.gpkg is ann's"):
            bob.put(sidecar)
    bob.put("first.prj")
    assert_refused(
        lambda: ann.put("first.asc"),
        lambda: ann.submit(grid_job("first.tif")),
        match="first.prj is bob's",
    )
    bob.put("first.asc")
    bob.delete_file("old.prj")


@pytest.mark.slow
def test_a_sidecar_that_came_before_a_file_from_elsewhere_is_not_read(served, senders):
    senders[1].put("early.prj")
    (served.root / "early.asc").write_bytes(level(1))
    assert "early.prj is bob's" in served.run(grid_job("early.zarr", "early.asc"))["error"]


@pytest.mark.slow
def test_a_jobs_folder_is_its_senders(served, senders):
    ann, bob, _ = senders
    assert_level(served, ann.run(grid_job("maps/2027/a.zarr", "surveys/*.csv")), 1)
    assert_refused(lambda: bob.put("maps/b.csv"), lambda: bob.put("maps/2027/a.zarr/z/9.9"))
    (served.root / "maps/.b.tif.unfinished").mkdir()
    (served.root / "maps/.b.tif.unfinished/run.json").touch()
    ann.delete_file("maps", recursive=True)


@pytest.mark.slow
def test_where_anyone_may_write_a_wildcard_leaves_out_other_senders(served, senders):
    ann, bob, cat = senders
    ann.put("day-1.csv", level(1))
    ann.put("day-a/1.csv", level(1))
    for name in ("day-2.csv", "day-b/1.csv", "day-*.csv"):
        bob.put(name, level(9, 0.5))
    for number, pattern in enumerate(["day-?.csv", "day-*.csv", "day-*/1.csv", "mixed/*.csv"]):
        status = ann.run(grid_job(f"wild-{number}.zarr", pattern))
        assert_level(served, status, 1)
        assert any("leaves out other senders' files (bob's" in text for text in status["warnings"])
    assert "Only other senders'" in cat.run(grid_job("none.zarr", "day-?.csv"))["error"]
    assert "mixed holds other senders'" in ann.run(grid_job("none.zarr", "mixed"))["error"]
    ann.run({"kind": "fit", "inputs": ["day-1.csv"], "output": "fit.zarr"})
    targets = {"kind": "evaluate", "model": "fit.zarr", "at": "day-?.csv", "output": "at.csv"}
    assert "bob's day-2.csv" in ann.run(targets)["error"]
    # Whoever names another's file or folder means it.
    assert_level(served, cat.run(grid_job("named.zarr", "day-2.csv")), 9)
    assert_level(served, cat.run(grid_job("theirs.zarr", "day-b/*.csv")), 9)


def test_those_who_shared_a_folder_before_it_had_owners_go_on(senders):
    ann, bob, cat = senders
    ann.put("mixed/notes-a")
    bob.put("mixed/notes-b")
    assert_refused(lambda: cat.put("mixed/c"), lambda: ann.delete_file("mixed", recursive=True))


@pytest.mark.slow
def test_a_shared_folder_takes_and_matches_everyones_files(served, senders):
    ann, bob, cat = senders
    ann.put("team/a.csv", level(1))
    bob.put("team/own/b.csv", level(1, 0.5))
    status = cat.run(grid_job("team/c.zarr", "team/**/*.csv"))
    assert (status["report"]["points_used"], status["warnings"]) == (18, [])
    assert_refused(lambda: ann.put("team/own/a"), lambda: bob.delete_file("team/a.csv"))


@pytest.mark.slow
def test_a_schedule_maps_what_the_web_server_has_now(served, site):
    schedule = served.client.add_schedule("@yearly", grid_job("web.zarr", f"{site.url}/a.npy"))
    table = pd.read_csv(served.root / "surveys/a.csv").to_numpy(float)
    for value in (1, 2):
        np.save(site.folder / "a.npy", table * [1, 1, value])
        name = served.client.run_schedule(schedule["id"])["id"]
        assert_level(served, served.client.wait(name, 120), value)
    assert site.sent["a.npy"] == 2 * (site.folder / "a.npy").stat().st_size
    site.habits |= {"gzip", "chunked"}
    (site.folder / "huge.csv").write_bytes(bytes(2 * 10**6))
    status = served.run(grid_job("huge.zarr", f"{site.url}/huge.csv"))
    assert "over 1,000,000 bytes" in status["error"]
