"""What it costs to close local workers to other users: a fit with TLS beside one without.

python benchmarks/privacy.py [iterative direct unstored]

Without arguments it runs the first two. Each figure is the median ratio of five pairs. The exit
status is 1 if a target is missed.
"""

import tempfile
import time
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import cases
import numpy as np
from distributed import Security
from measure import in_own_process, touch_free_memory
from targets import Targets, run_sections

import rbfdask
from rbfdask._runtime.dask import local_cluster
from rbfdask._runtime.dask.clients import local_workers

PAIRS = 5
MOST_RATIO = 1.05


class Clocks(NamedTuple):
    seconds: float
    core_seconds: float
    # The threads that send and receive, and so encrypt. A busy machine disturbs this far less.
    loop_seconds: float


def fit_on_new_workers(
    is_closed: bool, count: int, dimension: int, solver: str, is_stored: bool
) -> tuple[Clocks, float]:
    """Return what the fit took, and the seconds of the start. This process holds the scheduler."""
    points, values = cases.hills(count, dimension)
    keys = nullcontext() if is_closed else mock.patch.object(local_cluster, "new_keys", Security)
    began = time.perf_counter()
    with keys, local_workers(2, None) as client, tempfile.TemporaryDirectory() as folder:
        starting = time.perf_counter() - began
        assert client.scheduler.address.startswith("tls://" if is_closed else "tcp://")

        def clocks() -> np.ndarray:
            cores = time.process_time() + sum(client.run(time.process_time).values())
            loops = (
                *client.run(time.thread_time).values(),
                client.run_on_scheduler(time.thread_time),
            )
            return np.array([time.perf_counter(), cores, sum(loops)])

        few = count // 10  # enough to load the compiled loops
        rbfdask.fit(points[:few], values[:few], solver=solver, client=client)
        store, before = Path(folder, "model.zarr") if is_stored else None, clocks()
        rbfdask.fit(points, values, solver=solver, store=store, client=client)
        return Clocks(*map(float, clocks() - before)), starting


def closed_over_open(label: str, *fit: object) -> Targets:
    ratios = []
    for pair in range(PAIRS):
        taken = {}
        for is_closed in (True, False) if pair % 2 else (False, True):
            touch_free_memory()
            taken[is_closed], starting = in_own_process(fit_on_new_workers, is_closed, *fit)
            times = "{:.2f} s, {:.2f} core-seconds, {:.2f} in loops".format(*taken[is_closed])
            print(f"{label}, {'closed' if is_closed else 'open'}: {times}; start {starting:.2f} s")
        closed, opened = taken[True], taken[False]
        added = (closed.loop_seconds - opened.loop_seconds) / opened.core_seconds
        ratios.append([*np.divide(closed, opened)[:2], 1 + added])
    figures = "time", "core-seconds", "core-seconds, counting only what the event loops add"
    for figure, ratio in zip(figures, np.median(ratios, axis=0), strict=True):
        yield f"{label}, closed over open: {figure}", ratio, MOST_RATIO


def iterative() -> Targets:
    return closed_over_open("CG on a million points", 10**6, 2, "cg", True)


def direct() -> Targets:
    return closed_over_open("Cholesky on 8,000 points", 8_000, 5, "cholesky", True)


def unstored() -> Targets:
    """A command's fit has a store. Without one, the factor's tiles pass between the workers."""
    return closed_over_open("Cholesky without a store", 8_000, 5, "cholesky", False)


if __name__ == "__main__":
    run_sections([iterative, direct], __doc__, on_request=[unstored])
