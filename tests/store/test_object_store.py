"""Inputs, models, grids and checkpoints in S3, served by moto on loopback."""

import os
import socket
import sys
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray
from commands import run
from faults import interrupt, recording, striking
from oracles import scattered, targets_in
from served import Group, Served, eventually, free_port, grid_job, write_points

import rbfdask
from rbfdask import Grid, InputError, RBFDaskError
from rbfdask._base.events import Stage
from rbfdask._base.locations import Url
from rbfdask._model import costs as model_costs

pytestmark = pytest.mark.slow

MOTO = Path(sys.prefix, "s3-server", "bin", "moto_server")
POINTS, VALUES = scattered(5_000)
FRAME = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": VALUES})
TARGETS, GRID = targets_in(200), Grid([(0, 1), (0, 1)], shape=(60, 50))


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    if not MOTO.exists():
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("needs the S3 server that .ci/install-s3-server installs")
    port, log = free_port(), tmp_path_factory.mktemp("s3") / "moto.log"

    def is_listening():
        assert server.process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (
        Group([MOTO, "--host", "127.0.0.1", "--port", str(port)], log) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        eventually(is_listening)
        patch.setitem(os.environ, "AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        yield fsspec.filesystem("s3", use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"


@pytest.fixture(scope="module")
def model():
    return rbfdask.fit(POINTS, VALUES)


def names_in(s3, url):
    return sorted(path.rsplit("/", 1)[1] for path in s3.ls(url))


def test_workers_read_fit_and_grid_in_a_bucket(s3, bucket, model):
    s3.pipe(f"{bucket}/in/a.csv", FRAME[:2_000].to_csv(index=False).encode())
    s3.pipe(f"{bucket}/in/b.parquet", FRAME[2_000:].to_parquet())
    run(f"grid {bucket}/in/* -o {bucket}/grid.zarr --bounds 0,1,0,1 --shape 60,50 --workers 2")
    found = xarray.open_zarr(f"{bucket}/grid.zarr")["z"]
    np.testing.assert_allclose(found, model.grid(GRID)["values"], atol=1e-5)
    assert names_in(s3, bucket) == ["grid.zarr", "in"]
    assert ".unfinished" not in names_in(s3, f"{bucket}/grid.zarr")


@pytest.mark.usefixtures("stored_in_small_chunks")
def test_a_fit_resumes_and_its_model_is_read_in_parts(bucket, model):
    store = f"{bucket}/model.zarr"
    with pytest.raises(KeyboardInterrupt), striking((Stage.SOLVING, 3), interrupt):
        rbfdask.fit(POINTS, VALUES, store=store)
    with pytest.raises(InputError, match="unfinished"):
        rbfdask.load(store)
    with pytest.raises(InputError, match="other data"):
        rbfdask.fit(POINTS, -VALUES, store=store)
    with recording() as moments:
        rbfdask.fit(POINTS, VALUES, store=store)
    assert (Stage.SOLVING, 0) not in moments
    np.testing.assert_allclose(rbfdask.load(store)(TARGETS), model(TARGETS), atol=1e-6)
    assert "thin_plate_spline" in run(f"info {store}").stdout


def test_a_grid_replaces_another_only_once_it_is_whole(s3, bucket, model, monkeypatch):
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 200)
    output = f"{bucket}/out.zarr"
    model.save(output)
    with pytest.raises(InputError, match="already exists"):
        model.write_grid(GRID, output)

    def start_another_and_stop():
        with pytest.raises(InputError, match="Another run"):
            model.write_grid(GRID, output, overwrite=True)
        interrupt()

    with pytest.raises(KeyboardInterrupt), striking((Stage.GRIDDING, 3), start_another_and_stop):
        model.write_grid(GRID, output, overwrite=True)
    assert rbfdask.load(output).report == model.report
    with recording() as moments:
        model.write_grid(GRID, output, overwrite=True)
    assert (Stage.GRIDDING, 2) not in moments
    xarray.testing.assert_allclose(xarray.open_zarr(output), model.grid(GRID))
    assert names_in(s3, bucket) == ["out.zarr"]
    assert "points" not in names_in(s3, output)


def test_leftover_work_does_not_make_a_finished_output_free(s3, bucket, model):
    model.save(output := f"{bucket}/out.zarr")
    s3.pipe(f"{output}/.unfinished/work-1/open", b"")
    with pytest.raises(InputError, match="already exists"):
        model.write_grid(GRID, output)


def test_an_interrupted_replacement_is_completed_by_a_rerun(s3, bucket, model, monkeypatch):
    model.save(output := f"{bucket}/out.zarr")
    copy_to = Url.copy_to
    with monkeypatch.context() as patch:
        patch.setattr(Url, "copy_to", lambda *arguments: copy_to(*arguments) or interrupt())
        with pytest.raises(KeyboardInterrupt):
            model.save(output, overwrite=True)
    with pytest.raises(InputError, match="unfinished"):
        rbfdask.load(output)
    model.save(output, overwrite=True)
    assert rbfdask.load(output).report == model.report
    assert names_in(s3, bucket) == ["out.zarr"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npy", "zarr"])
def test_scattered_targets(s3, bucket, model, suffix):
    model.save(f"{bucket}/model.zarr")
    s3.pipe(f"{bucket}/at.csv", FRAME[:100].to_csv(index=False).encode())
    run(f"evaluate {bucket}/model.zarr --at {bucket}/at.csv -o {bucket}/out.{suffix}")
    found = rbfdask.read_points(f"{bucket}/out.{suffix}")
    np.testing.assert_allclose(found.values, VALUES[:100], atol=1e-5)
    assert names_in(s3, bucket) == ["at.csv", "model.zarr", f"out.{suffix}"]


def test_what_is_not_there_or_not_ours(s3, bucket, model):
    assert "does not exist" in run(f"info {bucket}/absent.csv", status=2).stderr
    with pytest.raises(RBFDaskError, match="bucket does not exist"):
        model.save(f"{bucket}-absent/model.zarr")
    s3.pipe(f"{bucket}/notes/a.txt", b"keep")
    for url in (bucket, f"{bucket}/notes"):
        with pytest.raises(InputError, match="will not be replaced"):
            model.save(url, overwrite=True)
    assert len(s3.find(bucket)) == 1


def test_a_senders_prefix_in_a_bucket_is_theirs(s3, bucket, tmp_path):
    write_points(tmp_path / "root" / "small.csv")

    def error_of(sender, output):
        with rbfdask.ServiceClient(served.url, tokens[sender]) as client:
            return client.wait(client.submit(grid_job(f"{bucket}/{output}"))["id"], 120)["error"]

    with Served(tmp_path / "root", "--workers", 1, "--allow-url", bucket) as served:
        tokens = {name: served.token_for(name, "submit") for name in ("ann", "bob")}
        for sender, output in [("ann", "a.zarr"), ("ann", "ann/a.nc"), ("bob", "b.nc")]:
            assert error_of(sender, output) is None
        for output in ("ann/b.nc", "a.zarr/b.nc"):
            assert "is ann's" in error_of("bob", output)
    assert names_in(s3, f"{bucket}/ann") == ["a.nc"]
