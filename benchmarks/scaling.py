"""Measure rbfdask beyond one process. Run it with nothing else on the machine.

Usage: python benchmarks/scaling.py [SECTION...]

The sections: cores, large, grid, workers, cholesky, tasks, wire, scheduler, plans, largest.
Without arguments it runs all but the last, which takes 24 GB of memory. It needs 30 GB in the
temporary folder. The exit status is 1 if a target is missed.
"""

import math
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cases
import numpy as np
import psutil
import xarray
from distributed import Client
from measure import stored_residual, touch_free_memory
from targets import Targets, run_sections
from traffic import scheduler, tasks, wire
from watching import Watched, plan_of, watch

import rbfdask
from rbfdask._runtime.dask.clients import local_workers

TWO_WORKERS = "--workers", 2


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Hold the processes that this one starts to so many cores."""
    allowed = psutil.Process().cpu_affinity()
    psutil.Process().cpu_affinity(allowed[:count])
    try:
        yield
    finally:
        psutil.Process().cpu_affinity(allowed)


@contextmanager
def hills_on_disk(count: int, dimension: int = 2) -> Iterator[tuple[Path, list[object]]]:
    """Where the model will be, and the command that fits it."""
    with tempfile.TemporaryDirectory() as folder:
        inputs = cases.write_hills(Path(folder, "points"), count, dimension)
        model, columns = Path(folder, "model.zarr"), ",".join("xyzuv"[:dimension])
        yield model, ["fit", inputs, "-o", model, "--coords", columns, "--values", "value"]


def fit_hills(count: int, *options: object, dimension: int = 2) -> tuple[Watched, float]:
    """The run, and its residual by NumPy's own sums."""
    with hills_on_disk(count, dimension) as (model, line):
        plan, run = plan_of(*line, *options), watch(*line, *options)
        first_file = cases.hills(min(count, 10**6), dimension)
        residual = stored_residual(model, *first_file, checked=100)
    print(
        f"{count:,} points in {dimension}-D, {plan['tiles']} tiles: {run}; planned "
        f"{plan['memory_per_worker'] / 1e9:.2f} GB a worker and {plan['seconds']:.0f} s; "
        f"residual by plain sums {residual:.1e}"
    )
    return run, residual


def cores() -> Targets:
    """The same fit on ever more cores: on threads, and on two workers or one for each core."""
    most, seconds = len(psutil.Process().cpu_affinity()), {}
    with hills_on_disk(2 * 10**6) as (_, line):
        watch(*line)  # compiles the loops
        for count in (2**power for power in range(most.bit_length())):
            for workers in sorted({0, 2, count} if count == most else {0, min(count, 2)} - {1}):
                with on_cores(count):
                    run = watch(*line, "--overwrite", *(("--workers", workers) if workers else ()))
                seconds[count, workers] = run.report["seconds"]
                print(f"{count} cores, {workers or 'no'} workers: {run}")
    yield "two threads' time over one's", seconds[2, 0] / seconds[1, 0], 1 / 1.6


def large() -> Targets:
    options = *TWO_WORKERS, "--memory-limit", "6GB"
    (one, _), (ten, _), (twenty, residual) = (fit_hills(n * 10**6, *options) for n in (1, 10, 20))
    yield "20 million: residual", max(residual, twenty.report["residual"]), 1e-6
    yield "20 million: gigabytes together", twenty.together, 12
    yield "20 million: the client's gigabytes", twenty.client, 0.5
    yield "10 million: iterations", ten.report["iterations"], 20
    more = ten.report["iterations"] - one.report["iterations"]
    yield "10 million: more iterations than at 1 million", more, 5
    growth = ten.report["seconds"] / one.report["seconds"] / 10
    yield "time a point, 10 million over 1 million", growth, 1.5
    yield "memory a point, 10 million over 1 million", ten.together / one.together / 10, 1.5


def largest() -> Targets:
    """Near the least memory that a plan accepts. Wendland's kernel takes the fewest iterations."""
    millions, limit = 100, ("--memory-limit", "12.6GB")
    kernel = "--kernel", "wendland", "--scale", 14.8 / math.sqrt(millions * 1e6)  # 16 spacings
    run, residual = fit_hills(millions * 10**6, *kernel, *TWO_WORKERS, *limit)
    yield f"{millions} million: residual", max(residual, run.report["residual"]), 1e-6


def grid() -> Targets:
    with hills_on_disk(10**6) as (model, line):
        watch(*line)
        output, options = model.with_name("grid.zarr"), ("--shape", "20000,20000", *TWO_WORKERS)
        run = watch("evaluate", model, "-o", output, *options, "--memory-limit", "1GB")
        print(f"20,000 x 20,000 nodes: {run}")
        nodes = xarray.open_zarr(output)["value"][::499, ::499].load()
        expected = rbfdask.load(model)(np.stack(np.meshgrid(nodes.x, nodes.y), axis=-1))
    yield "grid: gigabytes together", run.together, 3
    yield "grid: departure from the model", float(np.abs(nodes.values - expected).max()), 1e-6


def workers() -> Targets:
    for millions in (1, 2):
        for label, *figures in one_worker_and_two(*cases.hills(millions * 10**6)):
            yield f"{millions} million: {label}", *figures


def one_worker_and_two(points: np.ndarray, values: np.ndarray) -> Targets:
    def seconds(label: str, client: Client | None) -> float:
        rbfdask.fit(points[:100_000], values[:100_000], client=client)  # loads the compiled loops
        touch_free_memory()
        started = time.perf_counter()
        rbfdask.fit(points, values, client=client)
        print(f"{label}: {(taken := time.perf_counter() - started):.1f} s")
        return taken

    def on_new_workers(count: int) -> float:
        with local_workers(2, None) as client:
            assert list(client.nthreads().values()) == [1, 1], "this needs two cores"
            client.cluster.scale(count)
            while len(client.nthreads()) > count:
                time.sleep(0.1)
            return seconds(f"{count} of one thread", client)

    rounds = [(on_new_workers(1), on_new_workers(2), seconds("threads", None)) for _ in range(5)]
    one, two, threads = np.median(rounds, axis=0)
    print(f"{one:.1f}; {two:.1f}; {threads:.1f} s: two are {one / two:.2f} times as fast as one")
    yield "two workers' time over one's", two / one, 1 / 1.6
    yield "two workers' time over two threads'", two / threads, 1.4


def cholesky() -> Targets:
    options = "--solver", "cholesky", *TWO_WORKERS, "--memory-limit", "2GB"
    run, residual = fit_hills(30_000, *options, dimension=5)
    yield "Cholesky, factor in the store: residual", residual, 1e-6
    yield "Cholesky, factor in the store: a worker's gigabytes", run.worker, 2
    points, values = cases.hills(30_000, 5)
    with local_workers(2, "2GB") as client:
        before = set(client.nthreads())
        model = rbfdask.fit(points, values, solver="cholesky", client=client)
        yield "Cholesky, factor spilled: workers lost", len(before - set(client.nthreads())), 0
    print(f"the same without a store: {model.report.seconds:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        model.save(folder)
        yield "Cholesky, factor spilled: residual", stored_residual(folder, points, values), 1e-6


def plans() -> Targets:
    """The figures in rbfdask/_fit/costs.py and _model/costs.py against what one process takes."""
    for count, dimension, options in [
        (2_000_000, 1, ["--kernel", "linear"]),
        (300_000, 2, []),
        (3_000_000, 2, []),
        (500_000, 2, ["--kernel", "multiquadric"]),
        (500_000, 3, []),
        (40_000, 5, []),
        (15_000, 5, ["--solver", "cholesky"]),
    ]:
        with hills_on_disk(count, dimension) as (model, line):
            plan, run = plan_of(*line, *options), watch(*line, *options)
            shutil.rmtree(model)
        label, planned = f"{count:,} in {dimension}-D {options}", plan["memory_per_worker"] / 1e9
        print(f"{label}: {run}; planned {planned:.2f} GB and {plan['seconds']:.0f} s")
        yield f"{label}: memory over the plan's", run.client / planned, 1.1
        yield f"{label}: the plan's memory over the real", planned / run.client, 1.5


if __name__ == "__main__":
    run_sections(
        [cores, large, grid, workers, cholesky, tasks, wire, scheduler, plans],
        __doc__,
        on_request=[largest],
    )
