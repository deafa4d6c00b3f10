"""Measure rbfdask against its targets. Run it with nothing else on the machine.

Usage: python benchmarks/run.py [peer] [kernels] [surveys] [growth] [command]

Without arguments it runs them all. The exit status is 1 if a target is missed.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cases
import numpy as np
import xarray
from measure import Measurement, fit_ferreus, fit_rbfdask, in_new_process
from targets import Targets, run_sections

from rbfdask.kernels import Sobolev, Wendland


def measured(label: str, *call: object) -> Measurement:
    measurement = in_new_process(*call)
    print(f"{label}: {measurement}", flush=True)
    return measurement


def peer() -> Targets:
    case = cases.whole(*cases.terrain())
    ours = measured("terrain, rbfdask", fit_rbfdask, case)
    theirs = measured("terrain, ferreus-rbf", fit_ferreus, case)
    print(f"rbfdask is {theirs.seconds / ours.seconds:.1f} times as fast")
    yield "terrain: time over the peer's", ours.seconds / theirs.seconds, 1 / 4
    # A peer that failed in silence would make the comparison meaningless.
    yield "terrain: the peer's residual", theirs.residual, 1e-4
    yield "terrain: residual", ours.residual, 1e-6
    yield "terrain: iterations", ours.iterations, 25
    yield "terrain: gigabytes", ours.gigabytes, 2


def kernels() -> Targets:
    case = cases.whole(*cases.terrain())
    for kernel in (Sobolev(1.5, 2), Sobolev(1.5, 50), Wendland(2, 40)):
        fitted = measured(f"terrain, {kernel}", fit_rbfdask, case, kernel)
        yield f"{kernel}: residual", fitted.residual, 1e-6


def surveys() -> Targets:
    for name in cases.SURVEYS:
        fitted = measured(name, fit_rbfdask, cases.hold_out(name))
        departure = abs(fitted.held_out_error / cases.EXACT_HELD_OUT_ERRORS[name] - 1)
        yield f"{name}: held-out error off the exact one by", departure, 0.01
        yield f"{name}: residual", fitted.residual, 1e-4 if name == "flight-lines" else 1e-6


def growth() -> Targets:
    for load in (cases.terrain, cases.uniform):
        small, large = (cases.whole(*load(count)) for count in (100_000, 1_000_000))
        seconds = [
            [
                measured(load.__name__, fit_rbfdask, case, None, False).seconds
                for case in (small, large)
            ]
            for _ in range(3)
        ]
        before, after = np.median(seconds, axis=0)
        yield f"{load.__name__}: time for ten times the points", after / before, 13


def command() -> Targets:
    points, values = cases.terrain()
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "terrain.csv"), Path(folder, "terrain.zarr")
        table = np.column_stack([points, values])
        np.savetxt(source, table, fmt="%d", delimiter=",", header="x,y,z", comments="")
        line = [sys.executable, "-m", "rbfdask", "grid", source, "-o", output, "--spacing", "1"]
        for label, options in (("one process", []), ("two workers", ["--workers", "2"])):
            started = time.perf_counter()
            subprocess.run([*line, "--overwrite", "--quiet", *options], check=True)
            print(f"command, {label}: {time.perf_counter() - started:.1f} s", flush=True)
            grid = xarray.open_zarr(output)["z"].values
            misfit = grid[tuple(points.astype(int).T[::-1])] - values
            yield (
                f"command, {label}: misfit over spread",
                np.sqrt(np.mean(misfit**2)) / values.std(),
                1e-6,
            )


if __name__ == "__main__":
    if not (cases.DATA / "surveys").is_dir():
        sys.exit(
            f"No surveys in {cases.DATA}. Set RBFDASK_DATA; docs/performance.md lists the files."
        )
    run_sections([peer, kernels, surveys, growth, command], __doc__)
