"""A worker gets one task for all its tiles, and what tiles send each other still arrives."""

import time
from unittest.mock import Mock

import numpy as np
import pytest
import xarray
from globe import cap
from oracles import scattered, targets_in
from traffic import bytes_between_workers, per_iteration, tasks_so_far, workers_of

import rbfdask
from rbfdask._base.events import Iteration, Stage, listening
from rbfdask._fit import costs
from rbfdask._fmm import essential_tree
from rbfdask._model import costs as model_costs
from rbfdask._model import stored_multipoles
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.dask.mail import Outbox
from rbfdask._runtime.planning import PROCESS_BYTES, Planned
from rbfdask._runtime.runtime import Inbox, PerTile, Routes

POINTS, VALUES = scattered(24_000, noise=0.01)
TARGETS = targets_in(500)


@pytest.fixture(scope="module")
def client():
    with workers_of(2, threads=3) as client:
        yield client


def lose_what_is_kept(dask_worker):
    for result in dask_worker.data.values():
        if isinstance(result, Outbox):
            result.kept = None


def lose_messages_too(dask_worker):
    for result in dask_worker.data.values():
        if isinstance(result, Outbox):
            result.kept = result.messages = None


def spill(dask_worker):
    while dask_worker.data.fast:
        dask_worker.data.evict()


@pytest.mark.parametrize("are_bulky", [False, True])
@pytest.mark.parametrize("fleeting", [False, True])
@pytest.mark.parametrize("mishap", [lose_what_is_kept, lose_messages_too, spill])
def test_messages_arrive_in_order_whatever_is_lost(client, are_bulky, fleeting, mishap):
    generator = np.random.default_rng(0)
    senders = [np.flatnonzero(generator.random(11) < 0.4).tolist() for _ in range(11)]
    routes, tiles = Routes(senders, are_bulky), PerTile(range(11))

    def send(tile, receivers):
        return 100 * tile, {receiver: (tile, receiver) for receiver in receivers}

    with runtime_for(client) as runtime:
        own, sent = runtime.map_tiles_in_parts(
            2, send, tiles, PerTile(routes.reversed().senders), fleeting=fleeting
        )
        runtime.wait(own)
        client.run(mishap)
        found = runtime.gather(runtime.map_tiles(lambda *got: got, own, Inbox(sent, routes)))
        client.run(mishap)
        assert runtime.gather(own) == [100 * tile for tile in tiles]
    assert found == [(100 * tile, [(s, tile) for s in senders[tile]]) for tile in tiles]


@pytest.mark.parametrize("fleeting", [False, True])
@pytest.mark.parametrize("mishap", [lose_what_is_kept, spill])
def test_a_worker_receives_only_its_own_messages(client, fleeting, mishap):
    def send(tile):
        """A small message to the other worker's tile, and a large one to itself."""
        return tile, {1 - tile: np.random.default_rng(0).random(10_000), tile: np.ones(500_000)}

    with runtime_for(client) as runtime, bytes_between_workers(client) as bytes_read:
        own, sent = runtime.map_tiles_in_parts(2, send, PerTile([0, 1]), fleeting=fleeting)
        runtime.wait(own)
        client.run(mishap)
        inbox = Inbox(sent, Routes([[1], [0]]))
        assert runtime.gather(runtime.map_tiles(lambda got: got[0].size, inbox)) == [10_000] * 2
        assert 2 * 80_000 < bytes_read() < 2 * 85_000


@pytest.mark.slow
def test_the_tasks_of_a_fit_do_not_grow_with_its_tiles(client, monkeypatch):
    counts = []
    for tiles in (6, 12):
        monkeypatch.setattr(costs, "tile_count", lambda *_, tiles=tiles: tiles)
        assert per_iteration(lambda: tasks_so_far(client), POINTS, VALUES, client=client) == 4 * 2
        before = tasks_so_far(client)
        iterations = rbfdask.fit(POINTS, VALUES, client=client).report.iterations
        counts.append(tasks_so_far(client) - before - 8 * iterations)
    assert counts[1] <= counts[0] + 4


@pytest.mark.parametrize(
    ("dimension", "count", "options"),
    [(2, 24_000, {"smoothing": 5.0}), (2, 24_000, {"degree": 2}), (3, 12_000, {}), (4, 12_000, {})],
)
@pytest.mark.slow
def test_workers_with_threads_and_a_crown_give_the_threads_answer(
    client, monkeypatch, dimension, count, options
):
    (points, values), targets = scattered(count, dimension, noise=0.01), targets_in(200, dimension)
    expected = rbfdask.fit(points, values, **options)
    monkeypatch.setattr(essential_tree, "_MOST_WITHOUT_CROWN", 1)
    model = rbfdask.fit(points, values, client=client, **options)
    np.testing.assert_allclose(model(targets), expected(targets), rtol=0, atol=2e-6)


@pytest.mark.slow
def test_the_sphere_takes_two_more_tasks_and_gives_the_threads_answer(client):
    points, targets = cap(len(VALUES), 180)[0], cap(500, 180, seed=1)[0]
    options = {"geographic": True, "tol": 1e-8}
    each = per_iteration(lambda: tasks_so_far(client), points, VALUES, client=client, **options)
    assert each == 6 * 2
    model, expected = (rbfdask.fit(points, VALUES, client=c, **options) for c in (client, None))
    np.testing.assert_allclose(model(targets), expected(targets), rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["gradients", "start", "inequalities", "breaklines"])
@pytest.mark.slow
def test_constraints_and_contours_on_workers(client, kind):
    given = {
        "gradients": lambda: (POINTS[:5_000] + 1e-3, np.zeros((5_000, 2))),
        "start": lambda: rbfdask.fit(POINTS[200:], VALUES[200:]),
        "inequalities": lambda: (TARGETS[:5], 0.5, np.inf),
        "breaklines": lambda: [[[0.1, 0.1, 0.58], [0.12, 0.1, 0.67]]],
    }[kind]()
    options = {kind: given, "smoothing": 1e-6, "gradient_smoothing": 1.0 * (kind == "gradients")}
    model, expected = (rbfdask.fit(POINTS, VALUES, client=c, **options) for c in (client, None))
    np.testing.assert_allclose(model(TARGETS), expected(TARGETS), rtol=0, atol=1e-5)
    grid = rbfdask.Grid([(0, 1), (0, 1)], shape=(1_100, 300))
    found, own = (model.isosurface(grid, 0.5, client=c) for c in (client, None))
    np.testing.assert_allclose(found.vertices, own.vertices, atol=1e-6)


def test_chunks_go_out_in_batches_and_come_back_in_order(client):
    before = tasks_so_far(client)
    with runtime_for(client) as runtime:
        found = runtime.map_chunks(Stage.GRIDDING, pow, range(1_000), runtime.put(2))
    assert found == [2**power for power in range(1_000)]
    assert (
        tasks_so_far(client) - before <= 1 + 1_000 / 3 + 1
    )  # a chunk for each thread, at the least


@pytest.mark.slow
def test_a_grid_from_multipoles_in_the_store(client, monkeypatch, tmp_path, stored_in_small_chunks):
    monkeypatch.setattr(stored_multipoles, "_SENT_BYTES", 0)
    monkeypatch.setattr(stored_multipoles, "_PAGE_BYTES", 5_000)
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 20_000)
    model = rbfdask.fit(POINTS, VALUES, store=tmp_path / "model.zarr")
    grid = rbfdask.Grid([(0, 1), (0, 1)], shape=(300, 300))
    model.write_grid(grid, tmp_path / "grid.zarr", client=client)
    assert sum(client.run(lambda: stored_multipoles._page.cache_info().misses).values())
    found = xarray.open_zarr(tmp_path / "grid.zarr")
    xarray.testing.assert_allclose(found, model.grid(grid), rtol=0, atol=1e-9)


@pytest.mark.parametrize("excess", [0.7, 3])
def test_short_of_memory_shares_are_small_but_do_not_grow_with_the_tiles(client, excess):
    with runtime_for(client) as runtime:
        runtime.expect(Mock(spills=True, memory_per_worker=excess * runtime.resources.memory))
        assert runtime.shares_of(12) == [range(tile, tile + 1) for tile in range(12)]
        few, many = (runtime.shares_of(count) for count in (1 << 10, 1 << 14))
        assert len(many) <= len(few)
        # Those that run at once hold a small part of a worker's memory.
        at_once = len(many[0]) / (1 << 14) * runtime.resources.threads
        assert excess < 1 or at_once * excess < 0.25


@pytest.mark.slow
def test_progress_moves_within_a_share(client):
    def slow(tile):
        time.sleep(0.5)
        return tile

    times = []
    with runtime_for(client) as runtime, listening(lambda _: times.append(time.monotonic())):
        runtime.expect(Mock(spills=False))
        tiles = PerTile(range(12 * runtime.resources.threads))
        assert runtime.gather_with_progress(Stage.SORTING, runtime.map_tiles(slow, tiles)) == tiles
    assert len(times) == len(tiles) + 1
    assert times[-1] - times[1] > 2


def test_a_rounds_tasks_reach_the_scheduler_as_one_graph(client, monkeypatch):
    monkeypatch.setattr(client, "get", get := Mock(wraps=client.get))
    with runtime_for(client) as runtime:
        squares = runtime.map_tiles(pow, runtime.put_tiles([1, 2, 3, 4]), 2)
        assert runtime.gather([runtime.submit(sum, list(squares))]) == [30]
    assert get.call_count == 1


@pytest.mark.parametrize("seconds", [0, 0.2, pytest.param(4.5, marks=pytest.mark.slow)])
def test_small_results_take_no_task_however_late_they_come(client, seconds):
    def late(tile):
        time.sleep(seconds)
        return tile

    before = tasks_so_far(client)
    with runtime_for(client) as runtime:
        assert runtime.gather(runtime.map_tiles(late, PerTile([5, 6]))) == [5, 6]
        assert tasks_so_far(client) - before == 2


def test_an_error_reaches_a_driver_that_is_waiting_for_small_results(client):
    with runtime_for(client) as runtime, pytest.raises(ZeroDivisionError):
        runtime.gather(runtime.map_tiles(str, runtime.map_tiles(divmod, 1, PerTile([1, 0]))))


def test_a_value_larger_than_a_graph_goes_in_pieces(client):
    values = np.random.default_rng(0).random(2_500_000)
    with runtime_for(client) as runtime:
        [found] = runtime.gather(runtime.map_tiles(np.negative, runtime.put_tiles([values])))
    np.testing.assert_array_equal(found, -values)


@pytest.mark.slow
def test_a_cluster_within_this_process_works_too():
    from distributed import Client

    with Client(processes=False, dashboard_address=None, set_as_default=False) as own:
        assert own.scheduler.address.startswith("inproc")
        model = rbfdask.fit(POINTS[:5_000], VALUES[:5_000], client=own)
    np.testing.assert_allclose(model(POINTS[:5_000]), VALUES[:5_000], atol=1e-4)


@pytest.mark.slow
def test_dask_counts_no_more_memory_than_a_fit_is_planned_to_hold(client):
    """By twice counting the factor, it would spill whole shares, and so kill their workers."""
    planned, counted = [], []

    def note(event):
        if isinstance(event, Planned):
            planned.append(event.plan.memory_per_worker - PROCESS_BYTES)
        if isinstance(event, Iteration):
            counted.extend(client.run(lambda dask_worker: dask_worker.state.nbytes).values())

    points, values = scattered(300_000)
    with listening(note):
        rbfdask.fit(points, values, rbfdask.kernels.Sobolev(0.5, 0.01), tol=1e-3, client=client)
    held = 300_000 / len(client.nthreads()) * 330
    assert held < max(counted) < 0.75 * planned[0]
