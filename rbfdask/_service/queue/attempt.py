"""One attempt at one job."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rbfdask._base.errors import RBFDaskError, SchedulerLostError
from rbfdask._base.events import Event, Progress, Stage
from rbfdask._base.locations import locate
from rbfdask._base.report import Report
from rbfdask._base.stopping import Cancelled, Stopped, stoppable
from rbfdask._base.visits import Visit, visiting
from rbfdask._jobs.description import AnyJob, ModelJob, outputs_of
from rbfdask._jobs.run import clear_leftovers, run_job
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.dask.clients import connector_of
from rbfdask._runtime.planning import PROCESS_BYTES, Plan, Planned
from rbfdask._service.access.admission import check_plan, input_bytes
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.isolation import run_isolated
from rbfdask._service.access.job_inputs import JobInputs
from rbfdask._service.access.owners import Owners
from rbfdask._service.queue.accounts import Bookkeeper
from rbfdask._service.queue.jobs import Claim, Queue
from rbfdask._service.queue.small_jobs import SMALL_INPUT_BYTES, run_small_job
from rbfdask._service.settings import ServiceSettings
from rbfdask._store.receipts import delivered, named_signature

_KEEP_SECONDS, _PATIENCE_SECONDS = 1.0, 3.0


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
        owners: Owners,
        budget: MemoryBudget,
    ) -> None:
        self._owners = owners
        self.claim, self._queue, self._limits = claim, queue, settings.limits
        self._confinement, self._budget, self._held = confinement, budget, ExitStack()
        self._books = Bookkeeper(claim.account, confinement.without_root)
        self._receipt = settings.state / "running" / f"{claim.id}.receipt"
        self._cancel_mark = self._receipt.with_suffix(".cancelled")
        self._is_stopping = self._may_have_a_task = False
        self._cancelled_at = math.inf
        self._kept_at = time.monotonic()
        self._stages: set[Stage] = set()

    def stop(self) -> None:
        self._is_stopping = True

    def cancel(self) -> None:
        self._cancelled_at = min(self._cancelled_at, time.monotonic())
        self._cancel_mark.touch(0o600)

    def forget(self) -> None:
        """Once the job's end is stored."""
        self._receipt.unlink(missing_ok=True)
        if not self._may_have_a_task:
            self._cancel_mark.unlink(missing_ok=True)

    def run(self, client: Any) -> Report:
        if self.claim.is_cancelled:
            return self._give_up()
        # The workers and the job's process read the copies that are downloaded here.
        visit = Visit(self._limits.input_bytes)
        try:
            with visiting(visit), stoppable(self._check):
                job = self._resolved()
                is_small = input_bytes(job, self._limits) <= SMALL_INPUT_BYTES
        except Cancelled:
            return self._give_up()
        sender, outputs = self.claim.sender, list(map(locate, outputs_of(job)))
        for output in outputs:
            self._owners.check(sender, output, replaces=job.overwrite)
        try:
            for output in outputs:
                self._owners.claim_output(sender, output, job.overwrite, self.claim.schedule)
            report = self._run_as_one_task(job, visit, client) if is_small else None
            report = report or self._run_in_a_process(job, visit, connector_of(client))
        except BaseException:
            for output in outputs:
                if not output.exists():
                    self._owners.forget(output)
            raise
        self._owners.record(sender, outputs)
        self._queue.keep_signatures(self.claim.id, _signatures(job))
        return report

    def _resolved(self) -> AnyJob:
        claim, schedule = self.claim, self.claim.schedule
        allowed = JobInputs(self._confinement, self._owners, claim.sender)
        given = None if isinstance(claim.job, ModelJob) else claim.job.inputs
        job = allowed.matched(claim.job, self._books.warn, claim.expanded)
        if not isinstance(job, ModelJob) and job.inputs not in (given, claim.expanded):
            self._queue.keep_expanded(claim.id, job.inputs)
        job = self._confinement.resolve(job)
        # A schedule may replace what is still as it wrote it.
        there = _signatures(job) if schedule else []
        if schedule and there and all(self._queue.has_written(schedule, each) for each in there):
            return replace(job, overwrite=True)
        return job

    def _give_up(self) -> Report:
        """Drop the checkpoints. The job may turn out to have delivered, just before a crash."""
        output = locate(self._confinement.output(self.claim.job.output))
        with suppress(RBFDaskError, OSError):
            clear_leftovers(output)
            if report := delivered(locate(self._receipt), output):
                return report
        raise Cancelled

    def _run_in_a_process(self, job: AnyJob, visit: Visit, connect: Callable[[], Any]) -> Report:
        drive = partial(_drive, job, visit, connect, self._receipt)
        most = self._limits.driver_bytes
        try:
            with self._held:
                return run_isolated(drive, most, self._check, self._note, self._books.warn)
        except Cancelled:  # it may have been killed before it could tidy up
            return self._give_up()

    def _run_as_one_task(self, job: AnyJob, visit: Visit, client: Any) -> Report | None:
        self._books.note(Progress(Stage.ON_A_WORKER))
        task = run_small_job, job, visit, self._receipt, self._cancel_mark, self._limits
        self._may_have_a_task = True
        with stoppable(self._check_patiently), runtime_for(client) as runtime:
            [outcome] = runtime.gather([runtime.submit(*task, place=None)])
        self._may_have_a_task = False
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
        # A finished stage is not run again after a crash, so its account must not be lost.
        is_new_stage = isinstance(event, Progress) and event.stage not in self._stages
        if isinstance(event, Progress):
            self._stages.add(event.stage)
        if is_new_stage or time.monotonic() > self._kept_at + _KEEP_SECONDS:
            self._queue.keep_account(self.claim.id, self.claim.account)
            self._kept_at = time.monotonic()

    def _wait_for_memory(self) -> None:
        self._check()
        self._books.note(Progress(Stage.WAITING_FOR_MEMORY))

    def _check(self, patience: float = 0.0) -> None:
        if time.monotonic() >= self._cancelled_at + patience:
            raise Cancelled
        if self._is_stopping:
            raise Stopped

    def _check_patiently(self) -> None:
        """Only the task knows whether a cancellation came in time, if a worker runs it."""
        self._check(_PATIENCE_SECONDS)


def _drive(job: AnyJob, visit: Visit, connect: Callable[[], Any], receipt: Path) -> Report:
    @contextmanager
    def connected() -> Iterator[Any]:
        with ExitStack() as stack:
            try:
                client = stack.enter_context(connect())
            except RBFDaskError as error:
                raise SchedulerLostError(str(error)) from None
            yield client

    with visiting(visit):
        return run_job(job, connected, locate(receipt))


def _signatures(job: AnyJob) -> list[str]:
    """The signatures of those of the job's outputs that exist."""
    there = [
        output for output in map(locate, outputs_of(job)) if output.is_file() or output.is_zarr()
    ]
    return list(map(named_signature, there))
