"""Taking jobs from the queue, a few at a time, and deciding what becomes of each attempt."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from rbfdask._base.errors import (
    ConvergenceError,
    InputError,
    OutputBusyError,
    PartlyWrittenError,
    RBFDaskError,
    SchedulerLostError,
    marked_text,
)
from rbfdask._base.spelling import as_keys, options_in
from rbfdask._base.stopping import Cancelled, Stopped
from rbfdask._runtime.dask.standing import ClusterState
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.owners import Owners
from rbfdask._service.http.metrics import Metrics
from rbfdask._service.http.views import State
from rbfdask._service.queue.attempt import Attempt, MemoryBudget
from rbfdask._service.queue.jobs import Queue
from rbfdask._service.settings import ServiceSettings

_POLL_SECONDS = 0.25
# Before the first retry. Each later one waits four times as long, up to the longest.
FIRST_DELAY, _LONGEST_DELAY = 2.0, 600.0

log = logging.getLogger("rbfdask.jobs")


class Runner:
    def __init__(
        self,
        queue: Queue,
        settings: ServiceSettings,
        confinement: Confinement,
        owners: Owners,
        cluster: Callable[[], ClusterState],
        metrics: Metrics,
    ) -> None:
        self._owners = owners
        self._demand: Any = None
        self._queue, self._settings, self._confinement = queue, settings, confinement
        self._cluster, self._metrics, self._budget = cluster, metrics, MemoryBudget()
        self._running: dict[str, tuple[Attempt, threading.Thread]] = {}
        self._lock, self._is_closing = threading.Lock(), False
        self._dispatcher = threading.Thread(
            target=self._dispatch, name="rbfdask-queue", daemon=True
        )

    def start(self) -> None:
        if count := self._queue.recover():
            log.warning("jobs resumed after a crash", extra={"jobs": count})
        self._dispatcher.start()

    def cancel(self, name: str) -> None:
        with self._lock:
            self._queue.cancel(name)
            if name in self._running:
                self._running[name][0].cancel()

    def close(self, seconds: float) -> None:
        """Running jobs go back to the queue with their checkpoints."""
        with self._lock:
            self._is_closing, running = True, list(self._running.values())
        deadline = time.monotonic() + seconds
        for attempt, _ in running:
            attempt.stop()
        self._queue.changed.set()
        for thread in (*(thread for _, thread in running), self._dispatcher):
            thread.join(max(deadline - time.monotonic(), 0.0))

    def _dispatch(self) -> None:
        while not self._is_closing:
            self._queue.changed.clear()
            try:
                while self._start_one():
                    pass
                self._ask_for_workers()
            except Exception:  # such as a full disk, which may pass
                log.exception("the queue cannot be read")
                time.sleep(FIRST_DELAY)
            self._queue.changed.wait(_POLL_SECONDS)

    def _ask_for_workers(self) -> None:
        """An adaptive cluster starts a worker only for a task, and keeps one with a result."""
        client, workers, _ = self._cluster()
        if workers and self._demand is None:
            return
        if not (client and {"queued", "running"} & self._queue.counts().keys()):
            self._demand = None
        elif self._demand is None or self._demand.client is not client:
            self._demand = client.submit(int, pure=False)

    def _start_one(self) -> bool:
        cluster = self._cluster()
        with self._lock:
            can_start = len(self._running) < self._settings.concurrency and cluster.workers > 0
            if self._is_closing or not (
                claim := self._queue.claim(self._confinement.address, can_start)
            ):
                return False
            attempt = Attempt(
                claim, self._queue, self._settings, self._confinement, self._owners, self._budget
            )
            thread = threading.Thread(target=self._run, args=(attempt, cluster.client), daemon=True)
            self._running[claim.id], self._queue.live_accounts[claim.id] = (
                (attempt, thread),
                claim.account,
            )
            thread.start()
        return True

    def _run(self, attempt: Attempt, client: Any) -> None:
        claim, started = attempt.claim, time.monotonic()
        log.info(
            "job started", extra={"job": claim.id, "kind": claim.job.kind, "attempt": claim.attempt}
        )
        state, failures, delay = self._try(attempt, client)
        while True:
            try:
                with self._lock:
                    if state == "queued":
                        self._queue.put_back(claim.id, claim.account, failures, delay)
                    else:
                        self._queue.finish(claim.id, state, claim.account)
                        attempt.forget()
                    del self._running[claim.id], self._queue.live_accounts[claim.id]
                break
            except Exception:  # the outcome must not be lost with a passing fault
                log.exception("a job's outcome cannot be stored", extra={"job": claim.id})
                time.sleep(FIRST_DELAY)
        seconds = time.monotonic() - started
        self._metrics.attempts.labels(state).observe(seconds)
        facts = {"job": claim.id, "seconds": round(seconds, 3), "error": claim.account.error}
        log.info(f"job {'queued again' if state == 'queued' else state}", extra=facts)
        self._queue.changed.set()

    def _try(self, attempt: Attempt, client: Any) -> tuple[State, int, float]:
        """The job's new state, its count of failures, and how long a retry is to wait."""
        account, failures = attempt.claim.account, attempt.claim.failures
        try:
            account.report = asdict(attempt.run(client))
        except Cancelled:
            return "cancelled", failures, 0.0
        except Stopped:
            return "queued", failures, 0.0
        except Exception as error:
            if not isinstance(error, RBFDaskError | OSError):
                log.exception("an unforeseen error", extra={"job": attempt.claim.id})
            text = (
                as_keys(marked_text(error))
                if isinstance(error, RBFDaskError)
                else f"{type(error).__name__}: {error}"
            )
            account.error = self._confinement.without_root(text)
            account.error_options = options_in(marked_text(error))
            if isinstance(error, SchedulerLostError) or (client and client.status != "running"):
                return "queued", failures, FIRST_DELAY
            is_final = isinstance(error, InputError | ConvergenceError | PartlyWrittenError)
            if (
                is_final and not isinstance(error, OutputBusyError)
            ) or failures >= self._settings.retries:
                return "failed", failures + 1, 0.0
            return "queued", failures + 1, min(FIRST_DELAY * 4**failures, _LONGEST_DELAY)
        account.stage, account.progress = "Finished", 1.0
        account.error, account.error_options = None, []
        return "succeeded", failures, 0.0
