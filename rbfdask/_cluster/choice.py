"""Choosing the runtime for a call."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from rbfdask._cluster.runtime import Runtime, Threads, single_threaded_blas


@contextmanager
def runtime_for(client: object) -> Iterator[Runtime]:
    """Run on ``client``, or else on the active Dask client, or else on threads."""
    with closing(_choose(client)) as runtime, single_threaded_blas():
        yield runtime


def _choose(client: object) -> Runtime:
    # Importing distributed is slow, and until someone has done so there can be no client.
    if client is None and "distributed" not in sys.modules:
        return Threads()
    from rbfdask._cluster.dask_runtime import DaskRuntime, active_client, checked_client

    if client is None:
        client = active_client()
    return Threads() if client is None else DaskRuntime(checked_client(client))
