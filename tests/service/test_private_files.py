"""What the machine's other accounts can read of a service's root."""

import os
import sqlite3
import stat
from contextlib import closing, contextmanager

import pytest
from places import STORED
from served import Served, grid_job, write_points

from rbfdask import InputError
from rbfdask._service.access.tokens import OPERATOR, Tokens
from rbfdask._service.service import Service
from rbfdask._service.settings import ServiceSettings

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs the modes of POSIX")


@pytest.fixture(autouse=True)
def _open_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@contextmanager
def started(root, **settings):
    service = Service(ServiceSettings(root=root, **settings), "")
    try:
        yield service
    finally:
        service.close(0)


def upload(service, name):
    with service.files.receiving(name, 4) as arriving:
        service.files.uploads.write(arriving, bytearray(b"text"))
        assert mode_of(arriving.file.name) == 0o600
        service.files.publish(OPERATOR, name, arriving, overwrite=False)


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def open_to_others(root):
    return {path.relative_to(root).as_posix() for path in root.rglob("*") if mode_of(path) & 0o077}


def test_all_is_private_as_it_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "chmod", lambda *_, **__: pytest.fail("it was open at first"))
    Tokens(tmp_path).add("ann", "submit")
    with started(tmp_path) as service:
        upload(service, "in/deep/a.csv")
        assert (tmp_path / ".rbfdask/jobs.sqlite-wal").exists()
        assert not open_to_others(tmp_path)


def test_what_an_earlier_release_left_is_closed_but_for_outputs(tmp_path):
    (tmp_path / ".rbfdask/running").mkdir(parents=True)
    for name in ("a.csv", "map.tif", "nobodys.csv", ".rbfdask/url", ".rbfdask/running/a.receipt"):
        (tmp_path / name).touch()
    (tmp_path / "link.csv").symlink_to(tmp_path / "nobodys.csv")
    with closing(sqlite3.connect(tmp_path / ".rbfdask/jobs.sqlite")) as sql, sql:
        sql.executescript((STORED / "jobs-v2.sql").read_text())
        sql.execute("""UPDATE jobs SET state = 'succeeded', document = '{"output": "./map.tif"}'""")
        for name in ("a.csv", "map.tif", "link.csv", "gone.csv"):
            sql.execute("INSERT INTO owners VALUES (?, 'ann')", [name])
    with started(tmp_path):
        assert open_to_others(tmp_path) == {"map.tif", "nobodys.csv", "link.csv"}


def test_the_third_schema_opens(tmp_path):
    for name in (".rbfdask", "in", "maps"):
        (tmp_path / name).mkdir(0o700)
    (tmp_path / "in/a.csv").touch()
    with closing(sqlite3.connect(tmp_path / ".rbfdask/jobs.sqlite")) as sql:
        sql.executescript((STORED / "jobs-v3.sql").read_text())
    with started(tmp_path) as service:
        assert [each.owner for each in service.files.page("", 9, None).files] == ["night"] * 2
        assert service.queue.page(9, None, None, None).jobs[0].outputs == ["maps/a.tif"]
        assert not open_to_others(tmp_path)


def test_the_workers_group_gets_what_jobs_need_and_no_more(tmp_path):
    with started(tmp_path) as service:
        upload(service, "old/a.csv")
    with started(tmp_path, worker_group=str(os.getegid())) as service:
        upload(service, "new/a.csv")
        assert {name: mode_of(tmp_path / name) & 0o777 for name in open_to_others(tmp_path)} == {
            ".rbfdask": 0o710,
            **dict.fromkeys([".rbfdask/running", "old", "new"], 0o770),
            **dict.fromkeys(["old/a.csv", "new/a.csv"], 0o640),
        }
    with pytest.raises(InputError, match="no group"), started(tmp_path, worker_group="no such"):
        pass


@pytest.mark.slow
def test_a_real_service_leaves_only_its_outputs_open(tmp_path):
    (root := tmp_path / "root").mkdir()
    write_points(tmp_path / "small.csv")
    hooks = "--allow-webhook", "http://127.0.0.1/hooks"
    with Served(root, "--workers", 1, *hooks, token="") as served:
        served.client.upload(tmp_path / "small.csv")
        assert served.run(grid_job("map.nc"))["state"] == "succeeded"
        assert open_to_others(root) == {"map.nc"}
