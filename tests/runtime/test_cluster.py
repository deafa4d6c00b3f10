"""The same tile tasks, on real worker processes."""

import itertools
import os

import dask.dataframe
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray
from distributed import get_task_stream
from oracles import scattered, targets_in

import rbfdask
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.dask.clients import local_workers
from rbfdask._runtime.halos import Exchange
from rbfdask._runtime.runtime import PerTile

POINTS, VALUES = scattered(30_000, noise=0.01)
TARGETS, GRID = targets_in(1_000), rbfdask.Grid([(0, 1), (0, 1)], shape=(1_100, 600))


@pytest.fixture(scope="module")
def on_threads():
    return rbfdask.fit(POINTS, VALUES)


@pytest.fixture(scope="module")
def client():
    with local_workers(2, None) as client:
        yield client


def test_halos_carry_the_right_rows_both_ways():
    generator, edges = np.random.default_rng(0), np.array([0, 10, 11, 40, 64])
    rows = generator.random((64, 2))
    owned = [np.arange(start, stop) for start, stop in itertools.pairwise(edges)]
    halos = [
        np.setdiff1d(generator.integers(64, size=n), own)
        for n, own in zip((9, 30, 0, 4), owned, strict=True)
    ]
    with runtime_for(None) as runtime:
        links = runtime.gather(Exchange.of(runtime, edges, PerTile(map(runtime.put, halos))).links)
    sent = [link.to_readers(rows[own]) for own, link in zip(owned, links, strict=True)]
    extended = [
        link.extend(rows[owned[tile]], [sent[owner][tile] for owner in link.halo_runs])
        for tile, link in enumerate(links)
    ]
    copies = 1 + np.bincount(np.concatenate(halos), minlength=64)[:, None]
    for tile, (own, halo, link) in enumerate(zip(owned, halos, links, strict=True)):
        np.testing.assert_array_equal(extended[tile], rows[np.union1d(own, halo)])
        returned = [links[reader].to_owners(extended[reader])[tile] for reader in link.read_rows]
        np.testing.assert_allclose(link.collect(rows[own], returned), (copies * rows)[own])


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.slow
def test_the_answer_does_not_depend_on_the_workers(on_threads, workers):
    with local_workers(workers, "2GB") as client, get_task_stream(client) as stream:
        model = rbfdask.fit(POINTS, VALUES, client=client)
    assert len({task["worker"] for task in stream.data if "multiply" in task["key"]}) == workers
    assert model.report.iterations == on_threads.report.iterations
    np.testing.assert_allclose(model(TARGETS), on_threads(TARGETS), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_the_active_client_is_used_and_left_clean(on_threads, client, tmp_path):
    with client.as_current(), get_task_stream(client) as stream:
        model = rbfdask.fit(POINTS, VALUES)
        model.write_grid(GRID, tmp_path / "grid.zarr")
    for name in ("multiply", "write_chunk"):
        assert len({task["worker"] for task in stream.data if name in task["key"]}) == 2
    expected = on_threads.grid(GRID).compute()
    xarray.testing.assert_allclose(xarray.open_zarr(tmp_path / "grid.zarr"), expected, atol=1e-6)
    xarray.testing.assert_allclose(model.grid(GRID).compute(scheduler=client), expected, atol=1e-6)
    assert not client.futures


@pytest.mark.slow
def test_the_workers_read_a_shuffled_data_frame(on_threads, client):
    table = pd.DataFrame(POINTS, columns=["x", "y"]).assign(z=VALUES)
    frame = dask.dataframe.from_pandas(table, npartitions=8).shuffle("z", shuffle_method="tasks")
    with get_task_stream(client) as stream:
        model = rbfdask.fit(frame[["x", "y"]], frame["z"], client=client)
    assert any("shuffle" in str(task["key"]) for task in stream.data)
    np.testing.assert_allclose(model(TARGETS), on_threads(TARGETS), rtol=0, atol=1e-6)


def test_a_fit_inside_a_task_does_not_wait_for_tasks(client):
    def fit_and_count():
        return rbfdask.fit(*scattered(5_000)).report.points_used

    futures = [
        client.submit(fit_and_count, pure=False) for _ in range(2 * sum(client.nthreads().values()))
    ]
    assert {future.result(timeout=120) for future in futures} == {5_000}


@pytest.mark.slow
def test_a_task_that_kills_every_worker_is_an_error_and_not_a_hang(monkeypatch):
    monkeypatch.setattr("rbfdask._runtime.dask.cluster._POLL_SECONDS", 0.5)
    with local_workers(1, None) as client, runtime_for(client) as runtime:
        handle = runtime.submit(os._exit, 1)
        with pytest.raises(rbfdask.RBFDaskError, match=r"kept dying.*memory"):
            runtime.gather([handle])


def test_local_workers_listen_on_loopback_only(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening_on = {
        connection.laddr.ip
        for process in processes
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert listening_on == {"127.0.0.1"}
