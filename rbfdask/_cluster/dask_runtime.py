"""Tile tasks on Dask's distributed scheduler. No other module knows clients or futures."""

import logging
import pickle
import signal
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import (
    Client,
    KilledWorker,
    LocalCluster,
    WorkerPlugin,
    default_client,
    get_worker,
    wait,
)

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._cluster.runtime import Handle, Runtime, run_task

# Dask warns of any one submission above 10 MB.
_PIECE_BYTES = 8_000_000
# A worker needs most of this for Python and its libraries alone.
_LEAST_WORKER_BYTES = 500_000_000
_MEMORY_ADVICE = "The usual cause is lack of memory: give each worker more, then run this again."
_POLL_SECONDS = 5
_CONNECT_SECONDS = 10
_WAIT_FOR_WORKER_SECONDS = 600


class DaskRuntime(Runtime):
    def __init__(self, client: Client) -> None:
        self._client = client
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKER_SECONDS)
        except TimeoutError:
            raise RBFDaskError(
                f"The Dask cluster has had no workers for {_WAIT_FOR_WORKER_SECONDS} seconds. "
                "Start some, then run this again."
            ) from None
        threads = client.nthreads()
        self._slots = [worker for worker in sorted(threads) for _ in range(threads[worker])]
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self.threads = len(self._slots)

    def submit(self, function: Callable[..., Any], *args: Any, tile: int | None = 0) -> Handle:
        # A preference only: if the worker is gone, another rebuilds the tile.
        home = None if tile is None else [self._slots[tile % self.threads]]
        future = self._client.submit(
            run_task,
            function,
            *args,
            key=f"{function.__name__.strip('_')}-{uuid.uuid4().hex}",
            workers=home,
            allow_other_workers=home is not None,
        )
        self._futures.add(future)
        return future

    def put(self, value: Any, tile: int = 0) -> Handle:
        # Scattered data die with their worker; a task's arguments stay with the scheduler.
        blob = pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)
        pieces = [blob[start : start + _PIECE_BYTES] for start in range(0, len(blob), _PIECE_BYTES)]
        sent = [self.submit(bytes, piece, tile=tile) for piece in pieces[1:]]
        return self.submit(_unpack, [pieces[0], *sent], tile=tile)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        try:
            self._wait(handles)  # an interrupted gather leaves coroutines that log tracebacks
            return self._client.gather(list(handles))
        except KilledWorker as error:
            raise RBFDaskError(f"Workers kept dying on one task. {_MEMORY_ADVICE}") from error
        except CancelledError as error:
            raise RBFDaskError(
                "The Dask scheduler cancelled the work or was lost. Check it, then run this again."
            ) from error

    def _wait(self, handles: Sequence[Handle]) -> None:
        """Dask never restarts a task whose preferred worker was lost while there was no other."""
        idle_polls = 0
        while idle_polls < 2:
            try:
                with self._client.as_current():
                    wait(handles, timeout=_POLL_SECONDS)
                return
            except TimeoutError:
                running = self._client.processing()
                is_stranded = not set(self._slots) <= set(running) and not any(running.values())
                idle_polls = idle_polls + 1 if is_stranded else 0
        raise RBFDaskError(f"All the workers were lost at once. {_MEMORY_ADVICE}")

    def close(self) -> None:
        # After a failure the traceback keeps futures alive, and with them the workers' memory.
        for future in list(self._futures):
            future.release()


def _unpack(pieces: list[bytes]) -> Any:
    return pickle.loads(b"".join(pieces))


def active_client() -> Client | None:
    """The current client, except inside a task: a task that waits for tasks can deadlock."""
    try:
        get_worker()
    except ValueError:
        try:
            return default_client()
        except ValueError:
            pass
    return None


def checked_client(client: object) -> Client:
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask.distributed.Client or None, not {client!r}.")
    if client.status != "running":
        raise InputError("The Dask client is closed. Pass a running one, or None for threads.")
    return client


@contextmanager
def connect(scheduler: str) -> Iterator[Client]:
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{scheduler!r} is not a scheduler's address: {error}.") from error
    except OSError as error:
        raise RBFDaskError(
            f"No Dask scheduler answered at {scheduler}. Check the address and that it is running."
        ) from error
    with client:
        yield client


class _LeaveInterruptsToTheDriver(WorkerPlugin):
    """Ctrl-C reaches every process of the terminal. The driver stops the workers in good order."""

    def setup(self, worker: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local_workers(workers: int, memory_limit: str | None) -> Iterator[Client]:
    """Worker processes that share this machine's cores, reachable on loopback only."""
    try:
        limit = "auto" if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        raise InputError(f"The memory limit must look like 2GB, not {memory_limit!r}.") from None
    if isinstance(limit, int) and limit < _LEAST_WORKER_BYTES:
        raise InputError(
            f"A memory limit of {memory_limit!r} is {limit:,} bytes, and a worker needs at least "
            "500MB. Give more, with a unit, such as 2GB."
        )
    # A tile cannot be set aside, so a worker that paused for memory would wait for ever. Without
    # pausing it finishes, or is stopped at its limit, which is reported.
    with dask.config.set({"distributed.worker.memory.pause": False}), ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=max(CPU_COUNT // workers, 1),
            memory_limit=limit,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            plugins=[_LeaveInterruptsToTheDriver()],
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))
