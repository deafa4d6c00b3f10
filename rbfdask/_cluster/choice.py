"""Choosing the runtime for a call. Importing distributed is slow, so it waits until needed."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any

from rbfdask._cluster.runtime import Runtime, Threads, single_threaded_blas


def computing_on(client: object) -> AbstractContextManager[Any]:
    """Dask's own collections are computed on ``client`` meanwhile, if there is one."""
    if client is None:
        return nullcontext()
    from rbfdask._cluster.clients import checked_client

    return checked_client(client).as_current()


@contextmanager
def runtime_for(client: object) -> Iterator[Runtime]:
    """Run on ``client``, or else on the active Dask client, or else on threads."""
    with closing(_choose(client)) as runtime, single_threaded_blas():
        yield runtime


@contextmanager
def client_for(
    scheduler: str | None, workers: int | None, memory_limit: str | None
) -> Iterator[Any]:
    """A client of that scheduler, or of new local workers; None if neither is asked for."""
    if scheduler is None and workers is None:
        yield None
        return
    from rbfdask._cluster.clients import connect, local_workers

    with connect(scheduler) if scheduler else local_workers(workers or 1, memory_limit) as client:
        yield client


def _choose(client: object) -> Runtime:
    if client is None and "distributed" not in sys.modules:
        return Threads()
    from rbfdask._cluster.clients import active_client, checked_client
    from rbfdask._cluster.dask_runtime import DaskRuntime

    if client is None:
        client = active_client()
    return Threads() if client is None else DaskRuntime(checked_client(client))
