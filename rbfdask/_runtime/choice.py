"""Choosing the runtime for a call. Importing distributed is slow, so it waits until needed."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from rbfdask._base.checks import whole_number
from rbfdask._base.errors import InputError
from rbfdask._base.threads import lending_threads
from rbfdask._runtime.resources import Resources
from rbfdask._runtime.runtime import Runtime, ThisThread, Threads, single_threaded_blas


def computing_on(client: object) -> AbstractContextManager[Any]:
    """Dask's own collections are computed on ``client`` meanwhile, if there is one."""
    if client is None:
        return nullcontext()
    from rbfdask._runtime.dask.clients import checked_client

    return checked_client(client).as_current()


@contextmanager
def runtime_for(client: object, is_tiny: bool = False) -> Iterator[Runtime]:
    """Run on ``client``, or else on the active Dask client, or else on threads.

    A function in the client's place is called now, and gives one as a context manager.
    """
    with (
        client() if callable(client) else nullcontext(client) as opened,
        closing(_choose(opened, ThisThread if is_tiny else Threads)) as runtime,
        single_threaded_blas(),
        lending_threads(Resources.threads_here()),
    ):
        yield runtime


@contextmanager
def on_this_thread() -> Iterator[Runtime]:
    """For work within a task, which must not wait for other tasks."""
    with closing(ThisThread()) as runtime, single_threaded_blas():
        yield runtime


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            vars(self)["workers"] = whole_number("workers", self.workers, least=1)
        if self.scheduler is not None and self.workers is not None:
            raise InputError("Give either ``scheduler`` or ``workers``, not both.")
        if self.memory_limit is not None and self.workers is None:
            raise InputError("``memory_limit`` applies to each of the ``workers``. Give that too.")

    def client(self) -> AbstractContextManager[Any]:
        """Connect to the scheduler, or start local workers. Gives None if neither is asked for."""
        if self.scheduler is None and self.workers is None:
            return nullcontext()
        from rbfdask._runtime.dask.clients import connect, local_workers

        if self.scheduler:
            return connect(self.scheduler)
        return local_workers(self.workers or 1, self.memory_limit)


def _choose(client: object, local: type[Threads]) -> Runtime:
    if client is None and "distributed" not in sys.modules:
        return local()
    from rbfdask._runtime.dask.clients import active_client, checked_client
    from rbfdask._runtime.dask.runtime import DaskRuntime

    if client is None:
        client = active_client()
    return local() if client is None else DaskRuntime(checked_client(client))
