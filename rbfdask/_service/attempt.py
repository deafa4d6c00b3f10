"""One attempt at one job."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from rbfdask._base.errors import collecting_warnings
from rbfdask._base.events import Event, Progress, listening
from rbfdask._base.locations import locate
from rbfdask._base.report import Report
from rbfdask._base.stopping import Cancelled, Stopped, stoppable
from rbfdask._cluster.choice import runtime_for
from rbfdask._jobs.description import AnyJob
from rbfdask._jobs.run import run_job
from rbfdask._library.costs import PROCESS_BYTES
from rbfdask._library.planning import Plan, Planned
from rbfdask._service.accounts import Bookkeeper
from rbfdask._service.admission import check_plan, input_bytes
from rbfdask._service.confinement import Confinement
from rbfdask._service.queue import Claim, Queue
from rbfdask._service.settings import ServiceSettings
from rbfdask._service.small_jobs import SMALL_INPUT_BYTES, run_small_job

_KEEP_SECONDS = 1.0


class MemoryBudget:
    """A plan assumes the whole cluster, so jobs that would not fit together take turns."""

    def __init__(self) -> None:
        self._shares: list[float] = []
        self._freed = threading.Condition()

    @contextmanager
    def holding(self, plan: Plan, waiting: Any) -> Iterator[None]:
        room = (plan.memory_limit or float("inf")) - PROCESS_BYTES
        share = (plan.memory_per_worker - PROCESS_BYTES) / max(room, 1.0)
        with self._freed:
            while self._shares and sum(self._shares) + share > 0.8:
                waiting()
                self._freed.wait(0.5)
            self._shares.append(share)
        try:
            yield
        finally:
            with self._freed:
                self._shares.remove(share)
                self._freed.notify_all()


class Attempt:
    def __init__(
        self,
        claim: Claim,
        queue: Queue,
        settings: ServiceSettings,
        confinement: Confinement,
        budget: MemoryBudget,
    ) -> None:
        self.claim, self._queue, self._limits = claim, queue, settings.limits
        self._confinement, self._budget, self._held = confinement, budget, ExitStack()
        self._books = Bookkeeper(claim.account, confinement.without_root)
        self._receipt = settings.state / "running" / f"{claim.id}.receipt"
        self._cancel_mark = self._receipt.with_suffix(".cancelled")
        self._is_stopping = self._is_cancelled = False
        self._kept_at = time.monotonic()

    def stop(self) -> None:
        self._is_stopping = True

    def cancel(self) -> None:
        self._is_cancelled = True
        self._cancel_mark.touch()

    def forget(self) -> None:
        """Once the job's end is stored."""
        self._receipt.unlink(missing_ok=True)
        self._cancel_mark.unlink(missing_ok=True)

    def run(self, client: Any) -> Report:
        expanded = self.claim.expanded or self._confinement.expand(self.claim.job)
        if self.claim.expanded is None and expanded != self.claim.job:
            self._queue.keep_expanded(self.claim.id, expanded)
        job = self._confinement.resolve(expanded)
        is_small = input_bytes(job, self._limits) <= SMALL_INPUT_BYTES
        if is_small and (report := self._run_as_one_task(job, client)):
            return report
        with (
            self._held,
            stoppable(self._check),
            listening(self._note),
            collecting_warnings(self._books.warn),
        ):
            return run_job(job, lambda: runtime_for(client), locate(self._receipt))

    def _run_as_one_task(self, job: AnyJob, client: Any) -> Report | None:
        self._books.note(Progress("Running on a worker"))
        task = run_small_job, job, self._receipt, self._cancel_mark, self._limits
        # It waits even if the job is cancelled: only the task knows whether that came in time.
        with stoppable(self._check_stopping), runtime_for(client) as runtime:
            [outcome] = runtime.gather([runtime.submit(*task, place=None)])
        for event in outcome.events:
            self._books.note(event)
        for warning in outcome.warnings:
            self._books.warn(warning)
        if outcome.failure:
            raise outcome.failure
        return outcome.report

    def _note(self, event: Event) -> None:
        self._books.note(event)
        if isinstance(event, Planned):
            check_plan(event.plan, self._limits)
            self._held.enter_context(self._budget.holding(event.plan, self._wait_for_memory))
        if time.monotonic() > self._kept_at + _KEEP_SECONDS:
            self._queue.keep_account(self.claim.id, self.claim.account)
            self._kept_at = time.monotonic()

    def _wait_for_memory(self) -> None:
        self._check()
        self._books.note(Progress("Waiting for another job's memory"))

    def _check(self) -> None:
        if self._is_cancelled:
            raise Cancelled
        self._check_stopping()

    def _check_stopping(self) -> None:
        if self._is_stopping:
            raise Stopped
