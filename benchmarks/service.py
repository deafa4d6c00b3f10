"""The job service under load, against its targets.

python benchmarks/service.py [terrain] [many] [transfers]
"""

import filecmp
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import psutil
import xarray
from targets import Targets, run_sections
from watching import COMMAND

import rbfdask


@contextmanager
def serving() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as root:
        line = [*COMMAND, "serve", "--root", root, "--port", "0"]
        with subprocess.Popen(line, stderr=subprocess.DEVNULL) as service:
            try:
                while not Path(root, ".rbfdask", "url").exists() and service.poll() is None:
                    time.sleep(0.1)
                yield Path(root)
            finally:
                service.terminate()


def write_csv(path: Path, points: np.ndarray, values: np.ndarray) -> None:
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values}).to_csv(path, index=False)


def terrain() -> Targets:
    """From ``submit`` to a grid, with a status call every 20 ms meanwhile."""
    points, values = cases.terrain()
    job = {"kind": "grid", "inputs": ["in.csv"], "output": "out.zarr", "grid": {"spacing": 1}}
    with serving() as root, rbfdask.ServiceClient(root=root) as client:
        write_csv(root / "in.csv", points, values)
        (root / "job.json").write_text(json.dumps(job))
        started, delays, state = time.perf_counter(), [], "queued"
        line = [*COMMAND, "submit", root / "job.json", "--root", root]
        name = subprocess.check_output(line, text=True).strip()
        while state in ("queued", "running"):
            time.sleep(0.02)
            asked = time.perf_counter()
            state = client.job(name)["state"]
            delays.append(1000 * (time.perf_counter() - asked))
        print(f"terrain: {state} in {time.perf_counter() - started:.1f} s")
        found = xarray.open_zarr(root / "out.zarr")["z"].values
    median, slow, worst = np.percentile(delays, [50, 99, 100])
    print(f"{len(delays)} status calls: median {median:.1f} ms, worst {worst:.0f} ms")
    yield "status calls at the 99th percentile, ms", slow, 100
    expected = rbfdask.fit(points, values).grid(rbfdask.Grid([(0, 2399)] * 2, 1))["values"].values
    difference = np.abs(found - expected).max() / values.std()
    yield "largest difference from the library's grid, over the values' spread", difference, 1e-6


def many() -> Targets:
    """500 grids of 100 by 100 nodes from 200 points, submitted by 10 clients."""
    job = {"kind": "grid", "inputs": ["in.csv"], "grid": {"shape": [100, 100]}}

    def run_fifty(number: int) -> list[dict]:
        with rbfdask.ServiceClient(root=root) as client:
            queued = [client.submit(job | {"output": f"{number}-{i}.zarr"}) for i in range(50)]
            return [client.wait(each["id"]) for each in queued]

    with serving() as root, ThreadPoolExecutor(10) as pool:
        write_csv(root / "in.csv", *cases.uniform(200))
        started = time.perf_counter()
        finished = [status for some in pool.map(run_fifty, range(10)) for status in some]
        print(f"500 jobs: {time.perf_counter() - started:.1f} s")
    once = {s["id"] for s in finished if (s["state"], s["attempts"]) == ("succeeded", 1)}
    yield "jobs that did not succeed at their one attempt", 500 - len(once), 0


def transfers() -> Targets:
    """2 GB up and down from a process of its own, with a status call every 20 ms meanwhile."""
    with (
        serving() as root,
        rbfdask.ServiceClient(root=root) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        with (sent := Path(folder, "sent")).open("wb") as file:
            file.writelines(os.urandom(10**7) for _ in range(200))
        write_csv(root / "in.csv", *cases.uniform(200))
        job = client.submit({"kind": "fit", "inputs": ["in.csv"], "output": "m.zarr"})["id"]
        client.wait(job)
        [service] = psutil.Process().children()
        before, most, delays = service.memory_info().rss, 0, []
        code = "c = rbfdask.ServiceClient(root=argv[1]); c.download(c.upload(argv[2]), argv[3])"
        line = [sys.executable, "-c", f"import rbfdask; from sys import argv; {code}"]
        started = time.perf_counter()
        with subprocess.Popen([*line, root, sent, back := Path(folder, "back")]) as moving:
            while moving.poll() is None:
                time.sleep(0.02)
                asked = time.perf_counter()
                client.job(job)
                delays.append(1000 * (time.perf_counter() - asked))
                most = max(most, service.memory_info().rss)
        print(
            f"2 GB up and down: {time.perf_counter() - started:.1f} s, {len(delays)} status calls"
        )
        yield "files that differ", not filecmp.cmp(sent, back, shallow=False), 0
    yield "the service's further megabytes", (most - before) / 1e6, 500
    yield "status calls meanwhile at the 99th percentile, ms", np.percentile(delays, 99), 100


if __name__ == "__main__":
    run_sections([terrain, many, transfers], __doc__)
