"""What a task can learn of the worker that runs it, without importing distributed elsewhere."""

import sys
from contextlib import suppress
from typing import Any


def running_worker() -> Any:
    """Return the Dask worker whose task this thread is running, or None."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker()
    return None


def threads_and_memory(worker: Any) -> tuple[int, int | None]:
    """Return a worker's number of threads and its memory limit, if it has one."""
    return worker.state.nthreads, worker.memory_manager.memory_limit
