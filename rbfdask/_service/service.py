"""The parts of a service, put together."""

import logging
import threading
from collections.abc import Callable
from functools import partial

from rbfdask._runtime.standing import ClusterState
from rbfdask._service.admission import admit
from rbfdask._service.confinement import Confinement
from rbfdask._service.database import Database
from rbfdask._service.metrics import Metrics
from rbfdask._service.queries import Queries
from rbfdask._service.queue import Queue
from rbfdask._service.runner import Runner
from rbfdask._service.schedules import Schedules
from rbfdask._service.settings import ServiceSettings

_TICK_SECONDS = 0.5

log = logging.getLogger("rbfdask.service")


class Service:
    """Claims the root on construction. No job runs until it is started."""

    def __init__(self, settings: ServiceSettings) -> None:
        limits, self.settings = settings.limits, settings
        self.confinement = Confinement(settings.root, settings.allowed_urls)
        settings.state.mkdir(exist_ok=True)
        self._database = Database(settings.state)
        self.cluster: Callable[[], ClusterState] = ClusterState
        self.admit = partial(admit, confinement=self.confinement, limits=limits)
        self.queue = Queue(self._database, limits.queued_jobs)
        self.schedules = Schedules(self._database, self.queue, self.admit, limits.schedules)
        self.queries = Queries(self.confinement, limits.query_points)
        self.metrics = Metrics(self.queue.counts, lambda: self.cluster().workers)
        self.runner = Runner(
            self.queue, settings, self.confinement, lambda: self.cluster(), self.metrics
        )
        self._closing = threading.Event()
        self._clock = threading.Thread(target=self._keep_time, name="rbfdask-clock", daemon=True)

    def start(self, cluster: Callable[[], ClusterState]) -> None:
        self.cluster = cluster
        self.runner.start()
        self._clock.start()

    def close(self, seconds: float) -> None:
        self._closing.set()
        if self._clock.is_alive():
            self._clock.join(seconds)
            self.runner.close(seconds)
        self._database.close()

    def _keep_time(self) -> None:
        while not self._closing.wait(_TICK_SECONDS):
            try:
                self.schedules.tick()
            except Exception:  # such as a full disk, which may pass
                log.exception("the schedules cannot be read")
