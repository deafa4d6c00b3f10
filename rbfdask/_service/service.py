"""The parts of a service, put together."""

import logging
import threading
from collections.abc import Callable

from rbfdask._base.locations import locate
from rbfdask._jobs.description import AnyJob, outputs_of
from rbfdask._runtime.dask.standing import ClusterState
from rbfdask._service.access.admission import admit
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.job_inputs import JobInputs
from rbfdask._service.access.owners import Owners
from rbfdask._service.access.privacy import Privacy
from rbfdask._service.access.tokens import Caller, Tokens
from rbfdask._service.files import Files, explained
from rbfdask._service.http.maps import Maps
from rbfdask._service.http.metrics import Metrics
from rbfdask._service.http.queries import Queries
from rbfdask._service.http.surveys import Surveys
from rbfdask._service.queue.database import Database
from rbfdask._service.queue.jobs import Queue
from rbfdask._service.queue.runner import Runner
from rbfdask._service.queue.schedules import Schedules
from rbfdask._service.queue.webhooks import Webhooks
from rbfdask._service.settings import ServiceSettings

_TICK_SECONDS, _PRUNING_SECONDS = 0.5, 60

log = logging.getLogger("rbfdask.service")


class Service:
    """Claims the root on construction. No job runs until it is started."""

    def __init__(self, settings: ServiceSettings, webhook_secret: str) -> None:
        limits, self.settings = settings.limits, settings
        self.confinement = Confinement(settings.root, settings.allowed_urls)
        privacy = Privacy(settings.worker_group)
        settings.state.mkdir(0o700, exist_ok=True)
        self._database = Database(settings.state)
        privacy.close_state(settings.state)
        self.cluster: Callable[[], ClusterState] = ClusterState
        database, confinement = self._database, self.confinement
        self.tokens = Tokens(settings.root)
        self._owners = Owners(settings, database, confinement, self.tokens)
        privacy.close_uploads(confinement.root, self._owners.uploads())
        self.queue = queue = Queue(database, limits.queued_jobs)
        self.files = Files(settings, confinement, database, queue, self._owners, privacy)
        self._webhooks = Webhooks(database, queue, settings.allowed_webhooks, webhook_secret)
        self.schedules = Schedules(database, queue, self.admit, self.tokens, limits.schedules)
        self.queries = Queries(confinement, limits)
        self.maps = Maps(confinement, self.files, limits)
        self.surveys = Surveys(confinement, limits)
        self.metrics = Metrics(
            queue.counts,
            lambda: self.cluster().workers,
            lambda: self.schedules.page(2**31, None).schedules,
        )
        self.runner = Runner(
            queue, settings, confinement, self._owners, lambda: self.cluster(), self.metrics
        )
        self._closing = threading.Event()
        chores = [
            ("schedules", self.schedules.tick, _TICK_SECONDS),
            ("webhooks", self._webhooks.tick, _TICK_SECONDS),
            ("pruning", self._prune, _PRUNING_SECONDS),
        ]
        self._clocks = [
            threading.Thread(target=self._repeat, args=chore, name=chore[0], daemon=True)
            for chore in chores
        ]

    def admit(self, job: AnyJob, sender: Caller, webhook: str | None) -> None:
        admit(job, self.confinement, self.settings.limits)
        if webhook is not None:
            self._webhooks.check(webhook)
        for name in outputs_of(job):
            if "://" not in name:  # an object store is asked only as the job starts
                with explained(name):
                    output = locate(self.confinement.address(name))
                    self._owners.check(sender, output, replaces=job.overwrite)

    def with_inputs(self, job: AnyJob, sender: Caller) -> AnyJob:
        """Match a job's wildcards as its start would, and check what it may read."""
        admit(job, self.confinement, self.settings.limits)
        return JobInputs(self.confinement, self._owners, sender).matched(job, lambda _: None)

    def start(self, cluster: Callable[[], ClusterState]) -> None:
        self.cluster = cluster
        self.runner.start()
        for clock in self._clocks:
            clock.start()

    def close(self, seconds: float) -> None:
        if self._clocks[0].is_alive() and not self._closing.is_set():
            self._closing.set()
            self.runner.close(seconds)
            for clock in self._clocks:
                clock.join(1)
        self.maps.close()
        self._database.close()

    def _prune(self) -> None:
        days = self.settings.keep_days
        if days is not None and (count := self.queue.prune(days)):
            log.info("old jobs pruned", extra={"jobs": count})

    def _repeat(self, name: str, chore: Callable[[], None], seconds: float) -> None:
        while not self._closing.is_set():
            try:
                chore()
            except Exception:  # such as a full disk, which may pass
                if not self._closing.is_set():
                    log.exception("a chore failed", extra={"chore": name})
            self._closing.wait(seconds)
