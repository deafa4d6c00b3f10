"""What an iteration costs a cluster: tasks, core-seconds, bytes, and the scheduler's time."""

import asyncio
import gc
import logging
import multiprocessing
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from unittest import mock

import cases
import dask
import numpy as np
from distributed import Client, Scheduler, Worker
from distributed.comm import tcp
from measure import touch_free_memory
from targets import Targets

import rbfdask
from rbfdask._base.events import Iteration, listening
from rbfdask._fit import costs
from rbfdask._runtime import runtime
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.dask import clients, local_cluster
from rbfdask._runtime.runtime import Inbox, PerTile, Routes

POINTS_PER_WORKER = 1 << 17
# Iterations are counted between these two, past the first one's set-up.
FIRST, LAST = 2, 6


class _Counted(Exception):
    pass


def per_iteration(reading: Callable[[], Any], *data: Any, **options: Any) -> Any:
    """How much ``reading()`` grows in an iteration of a fit, which is then abandoned."""
    readings = []

    def listener(event: object) -> None:
        if isinstance(event, Iteration) and event.number in (FIRST, LAST):
            readings.append(np.array(reading()))
            if event.number == LAST:
                raise _Counted

    with listening(listener), suppress(_Counted):
        rbfdask.fit(*data, **options)
    return (readings[1] - readings[0]) / (LAST - FIRST)


def tasks_so_far(client: Client) -> int:
    """Including those already started, as the driver hears of a result before Dask does."""
    while any(client.processing().values()):
        time.sleep(0.01)
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@contextmanager
def workers_of(workers: int, threads: int) -> Iterator[Client]:
    """Local workers with more threads than there may be cores."""
    with (
        mock.patch("rbfdask._runtime.resources.CPU_COUNT", workers * threads),
        clients.local_workers(workers, "5GB") as client,
    ):
        yield client


def tasks() -> Targets:
    points, values = cases.hills(2 * 10**6)

    def core_seconds(client: Client | None) -> float:
        def clock() -> float:
            return time.process_time() + (
                sum(client.run(time.process_time).values()) if client else 0
            )

        rbfdask.fit(points[:100_000], values[:100_000], client=client)  # loads the compiled loops
        touch_free_memory()
        started, before = clock(), tasks_so_far(client) if client else 0
        report = rbfdask.fit(points, values, client=client).report
        in_all = f", {tasks_so_far(client) - before} tasks in all" if client else " on threads"
        print(f"{(taken := clock() - started):.1f} core-seconds, {report.iterations} steps{in_all}")
        return taken

    def on_new_workers() -> float:
        with workers_of(4, 8) as client:
            return core_seconds(client)

    with workers_of(4, 8) as client:
        each = per_iteration(lambda: tasks_so_far(client), points, values, client=client) / 4
    yield "4 workers of 8 threads: tasks a worker an iteration", each, 4
    on_workers, on_threads = np.median(
        [(on_new_workers(), core_seconds(None)) for _ in range(3)], 0
    )
    yield "4 workers of 8 threads: core-seconds over threads'", on_workers / on_threads, 1.3


def wire() -> Targets:
    """The bytes that workers fetch from each other, beside those of the messages that they use."""
    for workers in (2, 4, 8, 16):
        data = cases.hills(workers * POINTS_PER_WORKER)
        with workers_of(workers, 1) as client, bytes_between_workers(client) as bytes_read:
            started, read = per_iteration(
                lambda client=client: (tasks_so_far(client), bytes_read()), *data, client=client
            )
        used = _bytes_addressed(data, workers)
        print(
            f"{workers} workers: {started:.0f} tasks; {read / workers / 1e6:.2f} MB a worker "
            f"on the wire, and {used / workers / 1e6:.2f} MB of messages addressed to it"
        )
        yield f"{workers} workers: bytes on the wire over those addressed", read / used, 1.25


@contextmanager
def bytes_between_workers(client: Client) -> Iterator[Callable[[], int]]:
    """Count the frames of all results and messages, as they come off the workers' sockets."""
    client.run(_start_counting)
    try:
        yield lambda: sum(client.run(lambda dask_worker: dask_worker.bytes_read).values())
    finally:
        client.run(lambda dask_worker: dask_worker.counting.stop())


def _start_counting(dask_worker: Worker) -> None:
    decode, dask_worker.bytes_read = tcp.from_frames, 0

    async def counting(frames: list[Any], **options: Any) -> Any:
        message = await decode(frames, **options)
        is_answer = isinstance(message, dict) and "op" not in message
        if is_answer and message.keys() & {"data", "parcel"}:
            dask_worker.bytes_read += sum(memoryview(frame).nbytes for frame in frames)
        return message

    dask_worker.counting = mock.patch.object(tcp, "from_frames", counting)
    dask_worker.counting.start()


@contextmanager
def _watching_inboxes(tiles: int) -> Iterator[list[Inbox]]:
    """Fit on threads as if each tile had a worker, and collect the inboxes of the tasks."""
    inboxes, by_tile = [], runtime._by_tile

    def watching(args: tuple[Any, ...]) -> Any:
        inboxes.extend(argument for argument in args if isinstance(argument, Inbox))
        return by_tile(args)

    with (
        mock.patch.object(runtime, "_by_tile", watching),
        mock.patch.object(costs, "tile_count", return_value=tiles),
        mock.patch("rbfdask._fmm.essential_tree._MOST_TILES_A_SHARE", 1),
    ):
        yield inboxes


def _bytes_addressed(data: cases.Case, tiles: int) -> float:
    def so_far() -> int:
        sent = [(t, each.result()) for inbox in inboxes for t, each in enumerate(inbox.sent)]
        return sum(len(pickle.dumps(m)) for t, each in sent for to, m in each.items() if to != t)

    with _watching_inboxes(tiles) as inboxes:
        return per_iteration(so_far, *data)


def scheduler() -> Targets:
    """An iteration's tasks with empty messages, between the workers that a real fit would join."""
    workers, tiles_each, iterations = 100, 32, 2
    with _watching_inboxes(workers) as inboxes:
        per_iteration(lambda: 0, *cases.hills(workers * 20_000))
    inboxes = [inbox for inbox in inboxes if len(inbox.sent) == workers]  # not the crown's
    routes = [_with_more_tiles(inbox.routes, tiles_each) for inbox in inboxes[-3:]]
    heard = [sum(map(len, inbox.routes.senders)) // workers for inbox in inboxes[-3:]]
    print(f"in an iteration's three exchanges a worker hears from {heard} workers")
    del inboxes
    with _idle_cluster(workers, threads=16) as client, runtime_for(client) as running:
        receivers = [running.put_tiles(each.reversed().senders) for each in routes]
        running.expect(mock.Mock(spills=False))

        def reading() -> np.ndarray:
            own = client.run_on_scheduler(time.process_time), time.process_time()
            return np.array([*own, time.perf_counter(), tasks_so_far(client)])

        state, terms, sent = PerTile([0] * workers * tiles_each), PerTile(), PerTile()
        for iteration in range(iterations + 1):
            if iteration == 1:
                before = reading()
            for step in range(3):  # update the direction and publish; multiply; advance
                inbox = Inbox(sent, routes[step]) if sent else None
                crown = None
                if step == 1:
                    given = PerTile([0]), range(len(state)), list(terms)
                    dealt = running.map_tiles_in_parts(3, _no_arithmetic, *given, fleeting=True)[2]
                    crown = Inbox(dealt, Routes([[0]] * len(state)))
                state, terms, sent = running.map_tiles_in_parts(
                    3,
                    _no_arithmetic,
                    state,
                    receivers[(step + 1) % 3],
                    inbox,
                    crown,
                    fleeting=step < 2,
                )
                if step:
                    running.gather(terms)
        own, driver, wall, started = (reading() - before) / iterations
    print(
        f"{workers} workers, {workers * tiles_each:,} tiles: {started:.0f} tasks an iteration; the "
        f"scheduler works {own:.2f} s and the driver {driver:.2f} s; {wall:.1f} s pass, with all "
        "the workers in one process"
    )
    yield "100 workers: the scheduler's and the driver's seconds an iteration", own + driver, 10


def _with_more_tiles(routes: Routes, each: int) -> Routes:
    """A worker's tiles all hear from each other, and each from one tile of every neighbour."""
    return Routes(
        [
            sorted({*range(worker * each, (worker + 1) * each), *(s * each + i for s in senders)})
            for worker, senders in enumerate(routes.senders)
            for i in range(each)
        ]
    )


def _no_arithmetic(state: int, receivers: list[int], *received: Any) -> tuple[int, int, dict]:
    return state, 0, dict.fromkeys(receivers)


@contextmanager
def _idle_cluster(workers: int, threads: int) -> Iterator[Client]:
    """A scheduler in one process, and all the workers in another."""
    spawning = multiprocessing.get_context("spawn")
    addresses = spawning.Queue()
    processes = [spawning.Process(target=_serve, args=(_scheduler, addresses), daemon=True)]
    processes[0].start()
    address = addresses.get(timeout=60)
    processes.append(spawning.Process(target=_serve, args=(_workers, address, workers, threads)))
    processes[1].start()
    try:
        with Client(address) as client:
            client.wait_for_workers(workers, timeout=120)
            yield client
    finally:
        for process in processes:
            process.kill()


def _serve(serving: Callable[..., Any], *args: Any) -> None:
    # One event loop serves all the workers, and would not answer thousands of calls in time.
    patient = {
        "distributed.worker.connections.outgoing": 2,
        "distributed.comm.timeouts.connect": "300s",
    }
    with dask.config.set(local_cluster._LOCAL_SETTINGS | patient):
        logging.disable(logging.WARNING)
        asyncio.run(serving(*args))


async def _scheduler(addresses: Any) -> None:
    async with Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as server:
        addresses.put(server.address)
        await server.finished()


async def _workers(address: str, count: int, threads: int) -> None:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    gc.disable()
    started = [await Worker(address, nthreads=threads, **options) for _ in range(count)]
    await started[0].finished()
