"""Tile tasks on Dask's distributed scheduler."""

import asyncio
import operator
import pickle
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from distributed import Client, KilledWorker, wait

from rbfdask._base.errors import RBFDaskError, SchedulerLostError
from rbfdask._base.events import Notice, emit
from rbfdask._base.stopping import check_stop
from rbfdask._runtime.clients import check_installed, most_workers
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Handle, Runtime, run_task

# Dask warns of any one submission above 10 MB.
_PIECE_BYTES = 8_000_000
_POLL_SECONDS = 2
_WAIT_FOR_WORKER_SECONDS = 600


@dataclass(eq=False)
class _FirstPart:
    """The first part of a task's tuple. It gets a task of its own only if it has to travel."""

    whole: Handle
    place: float
    alone: Handle = None


@dataclass(frozen=True)
class _Parcel:
    """Where in its arguments a task has whole tuples in place of their first parts."""

    function: Callable[..., Any]
    positions: tuple[int, ...]

    def __call__(self, *args: Any) -> Any:
        return self.function(*(a[0] if i in self.positions else a for i, a in enumerate(args)))


class DaskRuntime(Runtime):
    """Workers may come and go: every result can be computed again, and places are preferences."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        self._workers: list[str] = []
        self._slots: list[str] = []
        self._looked_at, self._has_lost_workers = 0.0, False
        self._await_workers()
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        present = Resources.of_workers(
            [(worker["host"], worker["nthreads"], worker["memory_limit"]) for worker in workers]
        )
        expected = most_workers(client) * present.threads_per_worker
        self.resources = present._replace(expected_threads=expected)

    def submit(self, function: Callable[..., Any], *args: Any, place: float | None = 0) -> Handle:
        home = None if place is None else [self._slots[int(place * len(self._slots))]]
        local = tuple(
            i for i, a in enumerate(args) if isinstance(a, _FirstPart) and a.place == place
        )
        future = self._client.submit(
            run_task,
            _Parcel(function, local) if local else function,
            *(a.whole if i in local else self._separate(a) for i, a in enumerate(args)),
            key=f"{function.__name__.strip('_')}-{uuid.uuid4().hex}",
            workers=home,
            allow_other_workers=home is not None,
        )
        self._futures.add(future)
        return future

    def submit_parts(
        self, parts: int, function: Callable[..., Any], *args: Any, place: float = 0
    ) -> list[Handle]:
        whole = self.submit(function, *args, place=place)
        others = [self.submit(operator.getitem, whole, i, place=place) for i in range(1, parts)]
        return [_FirstPart(whole, place), *others]

    def put(self, value: Any, place: float = 0) -> Handle:
        # Scattered data die with their worker; a task's arguments stay with the scheduler.
        blob = pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)
        pieces = [blob[start : start + _PIECE_BYTES] for start in range(0, len(blob), _PIECE_BYTES)]
        sent = [self.submit(bytes, piece, place=place) for piece in pieces[1:]]
        return self.submit(_unpack, [pieces[0], *sent], place=place)

    def compute(self, lazy: Sequence[Any]) -> list[Handle]:
        futures = self._client.compute(list(lazy))
        self._futures.update(futures)
        return futures

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        handles = self._separate(list(handles))
        self._wait(handles)  # an interrupted gather leaves coroutines that log tracebacks
        with _explaining_losses():
            return self._fetch(handles) if handles else []

    def wait(self, handles: Sequence[Handle]) -> None:
        handles = [each.whole if isinstance(each, _FirstPart) else each for each in handles]
        self._wait(handles)
        self.gather([handle for handle in handles if handle.status in ("error", "cancelled")][:1])

    def on_every_worker(self, function: Callable[[], None]) -> None:
        # A worker that is lost meanwhile gives an error of another kind, and is no concern here.
        for outcome in self._client.run(function, on_error="return").values():
            if isinstance(outcome, RBFDaskError):
                raise outcome

    def close(self) -> None:
        # After a failure the traceback keeps futures alive, and with them the workers' memory.
        for future in list(self._futures):
            future.release()

    def _separate(self, argument: Any) -> Any:
        if type(argument) is list:
            return [self._separate(item) for item in argument]
        if not isinstance(argument, _FirstPart):
            return argument
        if argument.alone is None:
            argument.alone = self.submit(operator.getitem, argument.whole, 0, place=argument.place)
        return argument.alone

    def _wait(self, handles: Sequence[Handle]) -> None:
        while handles:
            try:
                with self._client.as_current(), _explaining_losses():
                    wait(list(handles), timeout=_POLL_SECONDS)
                break
            except TimeoutError:
                self._nudge()
        if time.monotonic() > self._looked_at + _POLL_SECONDS / 2:
            self._await_workers()

    def _fetch(self, handles: Sequence[Handle]) -> list[Any]:
        """A result can be lost after the wait, and its task then needs the same care."""
        loop: Any = self._client.loop
        started = asyncio.run_coroutine_threadsafe(self._gather(handles), loop.asyncio_loop)
        try:
            while True:
                try:
                    return started.result(_POLL_SECONDS)
                except TimeoutError:
                    if started.done():
                        raise
                    self._nudge()
        finally:
            started.cancel()

    async def _gather(self, handles: Sequence[Handle]) -> list[Any]:
        return await self._client.gather(list(handles), asynchronous=True)

    def _nudge(self) -> None:
        self._await_workers()
        if self._has_lost_workers:
            self._ask(lambda: self._client.run_on_scheduler(_restart_stranded_tasks))

    def _await_workers(self) -> None:
        """Share the places among the workers that there are now."""
        deadline, demand = time.monotonic() + _WAIT_FOR_WORKER_SECONDS, None
        while not (threads := self._ask(self._client.nthreads)):
            if time.monotonic() > deadline:
                raise RBFDaskError(
                    f"The Dask cluster has had no workers for {_WAIT_FOR_WORKER_SECONDS} seconds. "
                    "Start some, then run this again."
                )
            if demand is None:
                emit(Notice("Waiting for a worker"))
                # An adaptive cluster starts workers only for tasks, and keeps one with a result.
                self._demand = demand = self._client.submit(int, pure=False)
                self._futures.add(demand)
            time.sleep(_POLL_SECONDS / 10)
        self._ask(lambda: check_installed(self._client, threads))
        if self._slots and set(threads) != set(self._slots):
            emit(Notice(f"Workers came or went; there are now {len(threads)}"))
            self._has_lost_workers |= not set(self._slots) <= set(threads)
        # A newcomer takes a lost worker's position, so that the others keep their tiles.
        new = sorted(set(threads) - set(self._workers))
        kept = [w if w in threads or not new else new.pop() for w in self._workers]
        self._workers = kept + new
        self._slots = [worker for worker in self._workers for _ in range(threads.get(worker, 0))]
        self._looked_at = time.monotonic()

    def _ask(self, question: Callable[[], Any]) -> Any:
        check_stop()
        try:
            if self._client.status == "running":
                return question()
        except OSError as error:
            raise _scheduler_lost() from error
        raise _scheduler_lost()


@contextmanager
def _explaining_losses() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise RBFDaskError(
            "Workers kept dying on one task. The usual cause is lack of memory: give each worker "
            "more, then run this again."
        ) from error
    except CancelledError as error:
        raise _scheduler_lost() from error


def _scheduler_lost() -> SchedulerLostError:
    return SchedulerLostError(
        "The Dask scheduler cancelled the work or was lost. Check it, then run this again."
    )


def _unpack(pieces: list[bytes]) -> Any:
    return pickle.loads(b"".join(pieces))


def _restart_stranded_tasks(dask_scheduler: Any) -> None:
    """Dask never restarts a task whose preferred worker was lost while there was no other."""
    stranded = [task.key for task in dask_scheduler.unrunnable if task.loose_restrictions]
    dask_scheduler.transitions(dict.fromkeys(stranded, "processing"), "rbfdask-restart")
