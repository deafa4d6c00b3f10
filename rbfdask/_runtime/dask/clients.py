"""Finding, connecting and starting Dask clients."""

import logging
import pkgutil
import weakref
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any

from distributed import Client, Security, default_client

from rbfdask._base.errors import InputError, RBFDaskError
from rbfdask._base.version import __version__
from rbfdask._runtime.dask.local_cluster import local_cluster
from rbfdask._runtime.dask.this_worker import running_worker
from rbfdask._runtime.resources import Resources

_CONNECT_SECONDS = 10
# Tiles for workers that never come cost halos in every iteration.
_MOST_EXPECTED_WORKERS, _GUESSED_GROWTH = 16, 4
_CHECKED: weakref.WeakKeyDictionary[Client, set[str]] = weakref.WeakKeyDictionary()


def active_client() -> Client | None:
    """Return the current client, except inside a task, where waiting for tasks can deadlock."""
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
    """Check that the scheduler and these workers have rbfdask, as tasks name its functions."""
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
    """Refuse a missing or different rbfdask. Other errors come from workers that have gone."""
    if isinstance(answer, ImportError) or (isinstance(answer, str) and answer != __version__):
        has = f"has rbfdask {answer}" if isinstance(answer, str) else f"cannot load it ({answer})"
        raise RBFDaskError(
            f"This is rbfdask {__version__}. {who} {has}. Install the same version there, and "
            "restart it."
        )


def most_workers(client: Client, present: int) -> int:
    """Return how many workers the cluster may grow to, or a guess if only its address is known."""
    if client.cluster is None:
        return min(_GUESSED_GROWTH * present, _MOST_EXPECTED_WORKERS)
    adaptive = getattr(client.cluster, "_adaptive", None)
    is_on = adaptive is not None and getattr(adaptive, "state", None) != "stopped"
    return int(min(adaptive.maximum, _MOST_EXPECTED_WORKERS)) if adaptive and is_on else 0


@contextmanager
def connect(scheduler: str, keys: Security | None = None) -> Iterator[Client]:
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, security=keys, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{scheduler!r} is not a scheduler's address: {error}.") from error
    except OSError as error:
        raise RBFDaskError(
            f"No Dask scheduler answered at {scheduler}. Check the address and that it is running."
        ) from error
    with client:
        yield client


def connector_of(client: Client) -> Callable[[], AbstractContextManager[Client]]:
    """Return what connects another process to this client's scheduler. It pickles with the keys."""
    scheduler: Any = client.scheduler
    return partial(connect, scheduler.address, client.security)


def hand_over_logging() -> None:
    """Send Dask's log records to the root logger's handlers, in place of Dask's own."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith(("distributed", "tornado", "bokeh")):
            logger = logging.getLogger(name)
            logger.handlers, logger.propagate = [], True
            if logger.level:
                logger.setLevel(max(logger.level, logging.WARNING))


@contextmanager
def local_workers(
    workers: int, memory_limit: str | None, dashboard: bool = False
) -> Iterator[Client]:
    """Start workers that share this machine's cores. Only the client has the keys to them."""
    with (
        local_cluster(Resources.of_local_workers(workers, memory_limit), dashboard) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
