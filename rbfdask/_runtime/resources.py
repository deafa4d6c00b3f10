"""The threads and the memory that a run has."""

import math
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from rbfdask._base.errors import InputError
from rbfdask._runtime.dask.this_worker import running_worker, threads_and_memory

# A worker needs most of this for Python and its libraries alone.
_LEAST_WORKER_BYTES = 500_000_000
# Dask stops a worker at this share of its limit.
STOPPED_AT = 0.95
_TASK_RESERVE_BYTES = 300e6
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class Resources(NamedTuple):
    workers: int
    threads: int
    # The memory of the worker that has least.
    memory: float
    # Dask's workers move what does not fit to their disks. Threads in this process do not.
    can_spill: bool
    # The threads that the cluster may grow to. There are tiles for those too.
    expected_threads: int = 0

    @property
    def threads_per_worker(self) -> int:
        return -(-self.threads // self.workers)

    @property
    def spill_share(self) -> float:
        """The share of its limit at which a local worker spills.

        Iterations go round all the tiles, so once any is spilled every one is read back each time.
        Hence this is as high as leaves the running tasks room below the point of being stopped.
        """
        reserve = _TASK_RESERVE_BYTES * self.threads_per_worker / self.memory
        return min(max(STOPPED_AT - reserve, 0.7), 0.9)

    @property
    def target_share(self) -> float:
        """The share of its limit that a worker plans to use, a little below where it spills."""
        return self.spill_share - 0.05

    @staticmethod
    def threads_here() -> int:
        return 1 if running_worker() else CPU_COUNT

    @classmethod
    def of_this_process(cls) -> "Resources":
        free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
        memory = min(free, _machine_memory())
        if worker := running_worker():
            # A task has one thread of its worker's, and that thread's share of the spare memory.
            threads, own_limit = threads_and_memory(worker)
            limit = min(own_limit or memory, memory)
            share = max(limit - _LEAST_WORKER_BYTES, 0) / threads
            return cls(1, 1, min(limit, _LEAST_WORKER_BYTES + share), can_spill=False)
        return cls(1, CPU_COUNT, memory, can_spill=False)

    @classmethod
    def of_workers(cls, workers: list[tuple[str, int, int | None]]) -> "Resources":
        """Sum up a cluster from each worker's host, threads and memory limit."""
        on_host = Counter(host for host, _, _ in workers)
        limits = [
            limit or (_machine_memory() / on_host[host] if host == "127.0.0.1" else math.inf)
            for host, _, limit in workers
        ]
        threads = sum(threads for _, threads, _ in workers)
        can_spill = all(limit for _, _, limit in workers)
        return cls(max(len(workers), 1), max(threads, 1), min(limits, default=math.inf), can_spill)

    @classmethod
    def of_local_workers(cls, workers: int, memory_limit: str | None) -> "Resources":
        try:
            limit = None if memory_limit is None else parse_bytes(memory_limit)
        except ValueError:
            raise InputError(
                f"The memory limit must look like 2GB, not {memory_limit!r}."
            ) from None
        if limit is not None and limit < _LEAST_WORKER_BYTES:
            raise InputError(
                f"A memory limit of {memory_limit!r} is {limit:,} bytes, and a worker needs at "
                "least 500MB. Give more, with a unit, such as 2GB."
            )
        memory = min(limit or _machine_memory() // workers, _machine_memory())
        return cls(workers, workers * max(CPU_COUNT // workers, 1), memory, can_spill=True)


@cache
def _machine_memory() -> int:
    return min(psutil.virtual_memory().total, *_group_limits(), *_slurm_limit(), sys.maxsize)


def _group_limits() -> Iterator[int]:
    """Yield the control groups' memory limits: a container's at the root, a batch job's below."""
    groups = {PurePosixPath()}
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = PurePosixPath(name.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        for path in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((_GROUPS / path).read_text())


def _slurm_limit() -> Iterator[int]:
    """Yield Slurm's memory limit, which it may enforce without a control group."""
    with suppress(ValueError):
        each, cpus = (int(os.getenv(f"SLURM_{key}", 0)) for key in ("MEM_PER_CPU", "CPUS_ON_NODE"))
        if megabytes := int(os.getenv("SLURM_MEM_PER_NODE", 0)) or each * cpus:
            yield megabytes << 20
