"""A Dask cluster as the driver sees it: who its workers are, and waiting for their results."""

import asyncio
import pickle
import time
import weakref
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from dask.typing import Key
from distributed import Client, Future, KilledWorker, wait

from rbfdask._base.errors import RBFDaskError, SchedulerLostError
from rbfdask._base.events import Notice, emit, step_done
from rbfdask._base.stopping import check_stop
from rbfdask._runtime.dask import readouts, shares
from rbfdask._runtime.dask.clients import check_installed
from rbfdask._runtime.dask.graphs import Blob, PendingGraph

_POLL_SECONDS = 2
_WAIT_FOR_WORKER_SECONDS = 600


class Cluster:
    """A cluster whose workers may come and go. Any result can be computed again on any worker."""

    def __init__(self, client: Client) -> None:
        self._client, self._pending = client, PendingGraph(client)
        self._futures: weakref.WeakSet[Future] = weakref.WeakSet()
        # A worker is known by its position here. ``slots`` has that once for each of its threads.
        self._workers: list[str] = []
        self.slots: list[int] = []
        self._present: set[str] = set()
        self._looked_at, self._has_lost_workers = 0.0, False
        self._await_workers()

    def worker_at(self, place: float) -> int:
        return self.slots[int(place * len(self.slots))]

    def start(
        self,
        key: str,
        worker: int | None,
        runner: Callable[[Any, list[Any]], Any],
        blob: Blob,
        needs: Sequence[Future] = (),
        is_urgent: bool = False,
    ) -> Future:
        """Queue a task for the scheduler until the next wait. An urgent task runs before others."""
        home = None if worker is None else self._workers[worker]
        future = self._pending.add(key, home, runner, blob, needs, is_urgent)
        self._futures.add(future)
        return future

    def compute(self, lazy: Sequence[Any]) -> list[Future]:
        futures = self._client.compute(list(lazy))
        self._futures.update(futures)
        return futures

    def wait(
        self,
        futures: Sequence[Future],
        until: str = "ALL_COMPLETED",
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:
        """Wait, and raise the error of any that failed."""
        self._ask(self._pending.send)
        while not all(future.done() for future in futures):
            try:
                with self._client.as_current(), _explaining_losses():
                    wait(list(futures), timeout=_POLL_SECONDS, return_when=until)
                break
            except TimeoutError:
                self._nudge()
                meanwhile()
        self._look_again()
        self.fetch([future for future in futures if future.status in ("error", "cancelled")][:1])

    def fetch(self, futures: Sequence[Future]) -> list[Any]:
        """Fetch results, after waiting for them, since an interrupted fetch logs tracebacks."""

        async def fetching() -> list[Any]:
            return await self._client.gather(list(futures), asynchronous=True)

        with _explaining_losses():
            return self._outcome(fetching()) if futures else []

    def read_out(
        self, wanted: dict[int, readouts.Wanted], futures: Sequence[Future]
    ) -> dict[Key, dict[Any, Any]]:
        """Return those entries of these futures' results that the workers give in a short time."""
        by_address = {self._workers[worker]: own for worker, own in wanted.items()}

        def asking(patience: float) -> asyncio.Future[list[bytes]]:
            question = self._client.run_on_scheduler(readouts.relay, by_address, patience)
            answer = asyncio.ensure_future(question)
            # It may be abandoned, and asyncio logs an error that nobody has looked at.
            answer.add_done_callback(lambda _: answer.cancelled() or answer.exception())
            return answer

        async def reading() -> list[bytes]:
            if not all(future.done() for future in futures):
                # A task may also fail, or run on another worker, which only Dask's news tells.
                answer, news = asking(_POLL_SECONDS), asyncio.ensure_future(_all_done(futures))
                either: list[asyncio.Future[Any]] = [answer, news]
                await asyncio.wait(either, timeout=2 * _POLL_SECONDS, return_when="FIRST_COMPLETED")
                news.cancel()
                return answer.result() if answer.done() else []
            return await asyncio.wait_for(asking(0), _POLL_SECONDS)

        answers = []
        self._ask(self._pending.send)
        with _explaining_losses(), suppress(TimeoutError, OSError):
            answers = self._outcome(reading()) if wanted else []
        self._look_again()
        return {key: entries for each in answers for key, entries in pickle.loads(each).items()}

    def on_every_worker(self, function: Callable[[], None]) -> None:
        # A worker that is lost meanwhile gives an error of another kind, and is no concern here.
        for outcome in self._client.run(function, on_error="return").values():
            if isinstance(outcome, RBFDaskError):
                raise outcome

    def tiles_done(self) -> dict[Key, int]:
        """Count the finished tiles of each share that is running."""
        answers = self._ask(lambda: self._client.run(shares.tiles_done, on_error="ignore"))
        return {key: count for each in answers.values() for key, count in each.items()}

    def release_all(self) -> None:
        self._pending = PendingGraph(self._client)
        # After a failure the traceback keeps futures alive, and with them the workers' memory.
        for future in list(self._futures):
            future.release()

    def _outcome(self, coroutine: Coroutine[Any, Any, list[Any]]) -> list[Any]:
        """Wait for an answer, and meanwhile look after any tasks whose results were lost."""
        loop: Any = self._client.loop
        started = asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)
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

    def _look_again(self) -> None:
        step_done()
        if time.monotonic() > self._looked_at + _POLL_SECONDS / 2:
            self._await_workers()

    def _nudge(self) -> None:
        step_done()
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
        if self._present and set(threads) != self._present:
            emit(Notice(f"Workers came or went; there are now {len(threads)}"))
            self._has_lost_workers |= not self._present <= set(threads)
        # A newcomer takes a lost worker's position, so that the others keep their tiles.
        new = sorted(set(threads) - set(self._workers))
        kept = [w if w in threads or not new else new.pop() for w in self._workers]
        self._workers = kept + new
        self.slots = [i for i, w in enumerate(self._workers) for _ in range(threads.get(w, 0))]
        self._present, self._looked_at = set(threads), time.monotonic()

    def _ask(self, question: Callable[[], Any]) -> Any:
        check_stop()
        try:
            if self._client.status == "running":
                return question()
        except OSError as error:
            raise _scheduler_lost() from error
        raise _scheduler_lost()


async def _all_done(futures: Sequence[Future]) -> None:
    """Wait for futures. Dask's ``wait`` uses the default client, and ``result`` would fetch."""
    for future in futures:
        if future._state:
            await future._state.wait()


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


def _restart_stranded_tasks(dask_scheduler: Any) -> None:
    """Restart tasks whose preferred worker was lost when it was the only one. Dask does not."""
    stranded = [task.key for task in dask_scheduler.unrunnable if task.loose_restrictions]
    dask_scheduler.transitions(dict.fromkeys(stranded, "processing"), "rbfdask-restart")
