"""Workers die, join and leave, and the answer stays the same."""

import os
import signal
import time

import dask.array
import numpy as np
import pytest
import xarray
from faults import striking
from globe import cap
from oracles import scattered, targets_in

import rbfdask
from rbfdask._base.events import Stage
from rbfdask._fit import costs
from rbfdask._model import costs as model_costs
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.dask.clients import local_workers
from rbfdask._runtime.runtime import Inbox, PerTile, Routes

pytestmark = pytest.mark.slow

POINTS, VALUES = scattered(30_000, noise=0.01)
TARGETS, GRID = targets_in(1_000), rbfdask.Grid([(0, 1), (0, 1)], shape=(700, 600))


@pytest.fixture(scope="module")
def undisturbed():
    return rbfdask.fit(POINTS, VALUES)


@pytest.fixture(scope="module")
def cluster():
    # Every restart here is slower than this, as one on a busy machine is slower than the default.
    impatient = {"distributed.deploy.lost-worker-timeout": "10ms"}
    with dask.config.set(impatient), local_workers(2, None) as client:
        yield client


@pytest.fixture
def client(cluster, monkeypatch):
    monkeypatch.setattr(costs, "LARGEST_TILE", 6_000)
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 20_000)
    monkeypatch.setattr("rbfdask._runtime.dask.cluster._POLL_SECONDS", 0.5)
    cluster.wait_for_workers(2, timeout=60)
    return cluster


def killing(client, workers=1):
    """Takes the one that has run longest, whose compiled loops are loaded and which has work."""
    victims = sorted(client.run(os.getpid).values())[:workers]
    return lambda: [os.kill(pid, signal.SIGKILL) for pid in victims]


def assert_same(model, undisturbed):
    assert model.report.iterations == undisturbed.report.iterations
    np.testing.assert_allclose(model(TARGETS), undisturbed(TARGETS), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "moment",
    [(Stage.SORTING, 2), (Stage.BUILDING_PRECONDITIONER, 2), (Stage.SOLVING, 5), (Stage.SAVING, 0)],
)
def test_a_worker_is_killed_during_a_fit(client, undisturbed, tmp_path, moment):
    with striking(moment, killing(client)):
        model = rbfdask.fit(POINTS, VALUES, store=tmp_path / "model.zarr", client=client)
    assert_same(model, undisturbed)


@pytest.mark.parametrize("fleeting", [False, True])
def test_messages_outlive_their_sender_though_dask_thinks_them_safe(client, fleeting):
    """The survivor holds the empty copy of the dead worker's outbox."""
    with runtime_for(client) as runtime:
        _, sent = runtime.map_tiles_in_parts(
            2, lambda tile: (tile, {1 - tile: 10 + tile}), PerTile([0, 1]), fleeting=fleeting
        )
        inbox = Inbox(sent, Routes([[1], [0]]))
        assert runtime.gather(runtime.map_tiles(list, inbox)) == [[11], [10]]
        killing(client)()
        assert runtime.gather(runtime.map_tiles(list, inbox)) == [[11], [10]]


def test_every_worker_is_killed_in_a_fit_without_a_store(client, undisturbed):
    with striking((Stage.SOLVING, 3), killing(client, workers=2)):
        model = rbfdask.fit(POINTS, VALUES, client=client)
    assert_same(model, undisturbed)


def test_a_worker_is_killed_during_a_fit_on_the_sphere(client):
    points, targets = cap(30_000, 180)[0], cap(500, 180, seed=1)[0]
    expected = rbfdask.fit(points, VALUES, geographic=True)
    with striking((Stage.SOLVING, 3), killing(client)):
        model = rbfdask.fit(points, VALUES, geographic=True, client=client)
    assert model.report.iterations == expected.report.iterations
    np.testing.assert_allclose(model(targets), expected(targets), rtol=0, atol=1e-5)


def test_input_that_comes_out_differently_the_second_time_is_noticed(client):
    fickle = dask.array.zeros(30_000).map_blocks(lambda block: block + time.time() % 1)
    with (
        pytest.raises(rbfdask.InputError, match="differently when read again"),
        striking((Stage.SOLVING, 1), killing(client, workers=2)),
    ):
        rbfdask.fit(POINTS, fickle + VALUES, client=client)


def test_a_worker_is_killed_while_gridding(client, undisturbed, tmp_path):
    with striking((Stage.GRIDDING, 4), killing(client)):
        undisturbed.write_grid(GRID, tmp_path / "grid.zarr", client=client)
    found = xarray.open_zarr(tmp_path / "grid.zarr")
    xarray.testing.assert_allclose(found, undisturbed.grid(GRID), rtol=0, atol=1e-9)


def test_a_worker_is_killed_while_factorising(client):
    points, values = POINTS[:5_000], VALUES[:5_000]
    with striking((Stage.FACTORISING, 2), killing(client)):
        model = rbfdask.fit(points, values, solver="cholesky", client=client)
    np.testing.assert_allclose(model(points), values, rtol=0, atol=1e-6)


def test_a_newcomer_takes_work_and_the_first_workers_leave(client, undisturbed, tmp_path):
    first = list(client.nthreads())

    def join():
        client.cluster.scale(3)
        client.wait_for_workers(3, timeout=60)

    def leave():
        [newcomer] = set(client.nthreads()) - set(first)
        assert client.has_what()[newcomer]
        client.retire_workers(first)

    with striking((Stage.SOLVING, 2), join), striking((Stage.SOLVING, 6), leave):
        model = rbfdask.fit(POINTS, VALUES, store=tmp_path / "model.zarr", client=client)
    assert_same(model, undisturbed)
