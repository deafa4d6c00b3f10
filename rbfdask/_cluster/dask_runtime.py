"""Tile tasks on Dask's distributed scheduler. No other module knows clients or futures."""

import logging
import pickle
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, KilledWorker, LocalCluster, default_client, get_worker

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._cluster.runtime import Handle, Runtime, run_task

# Dask warns of any one submission above 10 MB.
_PIECE_BYTES = 8_000_000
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
            return self._client.gather(list(handles))
        except KilledWorker as error:
            raise RBFDaskError(
                "Workers kept dying on one task, most often for lack of memory. "
                "Give each worker more memory, or use more workers."
            ) from error
        except CancelledError as error:
            raise RBFDaskError(
                "The Dask scheduler cancelled the work or was lost. Check it, then run this again."
            ) from error

    def close(self) -> None:
        unfinished = [future for future in self._futures if not future.done()]
        if unfinished and self._client.status == "running":
            self._client.cancel(unfinished)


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


@contextmanager
def local_workers(workers: int, memory_limit: str | None) -> Iterator[Client]:
    """Worker processes that share this machine's cores, reachable on loopback only."""
    try:
        limit = "auto" if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        raise InputError(f"The memory limit must look like 2GB, not {memory_limit!r}.") from None
    with ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=max(CPU_COUNT // workers, 1),
            memory_limit=limit,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))
