"""Worker processes on this machine, with their scheduler, closed to the machine's other users."""

import gc
import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Nanny, Scheduler, SchedulerPlugin, SpecCluster, Worker, WorkerPlugin

from rbfdask._base.errors import RBFDaskError
from rbfdask._runtime.dask.privacy import (
    SecretPathRouter,
    new_keys,
    new_secret_path,
    private_scratch,
)
from rbfdask._runtime.resources import Resources

_LOOPBACK = "127.0.0.1"
_LOCAL_SETTINGS = {
    # A worker that paused with nothing left to spill would wait for ever. Without pausing it
    # finishes, or is stopped at its limit, which is reported.
    "distributed.worker.memory.pause": False,
    # Otherwise a worker that is still restarting 15 s after a death is given up for good.
    "distributed.deploy.lost-worker-timeout": "365d",
    # Dask's default returns every freed array to the system, and each new one faults its pages in.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 25,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 23,
    # Tiles have their places already, and moving one costs more than it saves.
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    # The scheduler shares the workers' cores. Left alone, these keep it busy while idle.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


class _LeaveInterruptsToTheDriver(WorkerPlugin):
    """Ctrl-C reaches every process of the terminal. The driver stops the workers in good order."""

    def setup(self, worker: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


class _SpareTheLibraries(WorkerPlugin):
    """A full garbage collection would look through all their objects, while other workers wait."""

    def setup(self, worker: Any) -> None:
        gc.freeze()


class _PromptStreams(SchedulerPlugin):
    """The scheduler holds back its messages to a worker for 5 ms, to send many at once.

    That suits thousands of small tasks. Ours are few, and each waits for the one before.
    """

    def add_worker(self, scheduler: Any, worker: str) -> None:
        scheduler.stream_comms[worker].interval = 0.0


class _Worker(Worker):
    def start_http_server(self, *args: Any, **options: Any) -> None:
        """Start none. Dask's would show the worker's tasks and metrics to anyone."""


class _Scheduler(Scheduler):
    """Serves HTTP only for a dashboard, and then only below a secret path."""

    def __init__(self, dashboard_path: str | None, **options: Any) -> None:
        self.dashboard_path = dashboard_path
        super().__init__(
            dashboard=bool(dashboard_path), http_prefix=dashboard_path or "/", **options
        )

    def start_http_server(self, routes: Any, *args: Any, **options: Any) -> None:
        if self.dashboard_path:
            super().start_http_server(routes, f"{_LOOPBACK}:0")
            router = SecretPathRouter(self.http_application, self.dashboard_path)
            self.http_server.request_callback = router


class _Cluster(SpecCluster):
    scheduler: Any

    @property
    def dashboard_link(self) -> str:
        link = super().dashboard_link
        return link and f"{link.removesuffix('/status')}{self.scheduler.dashboard_path}status"


@contextmanager
def local_cluster(resources: Resources, dashboard: bool) -> Iterator[SpecCluster]:
    """Start a scheduler and its workers, with keys that are made for them alone."""
    keys = new_keys()
    listening = {"host": _LOOPBACK, "security": keys}
    scheduler_options = listening | {
        "port": 0,
        "dashboard_path": new_secret_path() if dashboard else None,
        "plugins": [_PromptStreams()],
    }
    nanny_options = listening | {
        "worker_class": _Worker,
        "nthreads": resources.threads_per_worker,
        "memory_limit": resources.memory,
        "plugins": [_LeaveInterruptsToTheDriver(), _SpareTheLibraries()],
        "silence_logs": logging.CRITICAL,
    }
    nanny = {"cls": Nanny, "options": nanny_options}
    with ExitStack() as stack:
        settings = _LOCAL_SETTINGS | {
            "temporary-directory": str(stack.enter_context(private_scratch())),
            "distributed.worker.memory.spill": resources.spill_share,
            "distributed.worker.memory.target": resources.target_share,
        }
        stack.enter_context(dask.config.set(settings))
        try:
            cluster = _Cluster(
                scheduler={"cls": _Scheduler, "options": scheduler_options},
                workers=dict.fromkeys(range(resources.workers), nanny),
                worker=nanny,
                security=keys,
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            raise RBFDaskError(
                f"The ``workers`` did not start ({error}). Each imports the main script, so a "
                'script must do its work under `if __name__ == "__main__":`.'
            ) from None
        yield stack.enter_context(cluster)
