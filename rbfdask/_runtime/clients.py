"""Finding, connecting and starting Dask clients."""

import gc
import logging
import pkgutil
import signal
import weakref
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, LocalCluster, SchedulerPlugin, WorkerPlugin, default_client

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.version import __version__
from rbfdask._runtime.resources import Resources, running_worker

_CONNECT_SECONDS = 10
# Tiles for workers that never come cost halos in every iteration.
_MOST_EXPECTED_WORKERS, _GUESSED_GROWTH = 16, 4
_CHECKED: weakref.WeakKeyDictionary[Client, set[str]] = weakref.WeakKeyDictionary()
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


def active_client() -> Client | None:
    """The current client, except inside a task: a task that waits for tasks can deadlock."""
    if not running_worker():
        with suppress(ValueError):
            return default_client()
    return None


def checked_client(client: object) -> Client:
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask.distributed.Client or None, not {client!r}.")
    if client.asynchronous:
        raise InputError(
            "The Dask client is asynchronous, and rbfdask's calls block. Call it on another "
            "thread, such as with asyncio.to_thread, with a plain Client for the same scheduler."
        )
    if client.status != "running":
        raise InputError("The Dask client is closed. Pass a running one, or None for threads.")
    return client


def check_installed(client: Client, workers: Collection[str]) -> None:
    """Tasks travel as names of our functions, which the scheduler and these workers must know."""
    checked = _CHECKED.setdefault(client, set())
    # This function is in every Python.
    question = pkgutil.resolve_name, "rbfdask:__version__"
    if "scheduler" not in checked:
        try:
            answer = client.run_on_scheduler(*question)
        except ImportError as error:
            answer = error
        _check_answer("The Dask scheduler", answer)
        checked.add("scheduler")
    if new := [worker for worker in workers if worker not in checked]:
        for worker, answer in client.run(*question, workers=new, on_error="return").items():
            _check_answer(f"The worker at {worker}", answer)
            checked.add(worker)


def _check_answer(who: str, answer: object) -> None:
    """Any other answer is that of a worker that has gone meanwhile."""
    if isinstance(answer, ImportError) or (isinstance(answer, str) and answer != __version__):
        has = f"has rbfdask {answer}" if isinstance(answer, str) else f"cannot load it ({answer})"
        raise RBFDaskError(
            f"This is rbfdask {__version__}. {who} {has}. Install the same version there, and "
            "restart it."
        )


def most_workers(client: Client, present: int) -> int:
    """How many there may come to be. Of a cluster known only by its address, that is a guess."""
    if client.cluster is None:
        return min(_GUESSED_GROWTH * present, _MOST_EXPECTED_WORKERS)
    adaptive = getattr(client.cluster, "_adaptive", None)
    is_on = adaptive is not None and getattr(adaptive, "state", None) != "stopped"
    return int(min(adaptive.maximum, _MOST_EXPECTED_WORKERS)) if adaptive and is_on else 0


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


def hand_over_logging() -> None:
    """Dask gives its loggers handlers of their own. This sends their records to the root's."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith(("distributed", "tornado", "bokeh")):
            logger = logging.getLogger(name)
            logger.handlers, logger.propagate = [], True
            if logger.level:
                logger.setLevel(max(logger.level, logging.WARNING))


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


@contextmanager
def local_workers(
    workers: int, memory_limit: str | None, dashboard: bool = False
) -> Iterator[Client]:
    """Worker processes that share this machine's cores, reachable on loopback only."""
    resources = Resources.of_local_workers(workers, memory_limit)
    spilling = {
        "distributed.worker.memory.spill": resources.spill_share,
        "distributed.worker.memory.target": resources.target_share,
    }
    with dask.config.set(_LOCAL_SETTINGS | spilling), ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=resources.threads_per_worker,
            memory_limit=resources.memory,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={
                "dashboard": dashboard,
                "dashboard_address": "127.0.0.1:0",
                "plugins": [_PromptStreams()],
            },
            plugins=[_LeaveInterruptsToTheDriver(), _SpareTheLibraries()],
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))
