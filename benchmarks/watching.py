"""A command's time, and the resident memory of all its processes."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

COMMAND = [sys.executable, "-m", "rbfdask"]
_SAMPLE_SECONDS = 0.1


class Watched(NamedTuple):
    """Peaks in gigabytes. The client's process also holds the scheduler of local workers."""

    report: dict[str, Any]
    seconds: float
    together: float
    client: float
    worker: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s (the fit {self.report['seconds']:.1f} s, "
            f"{self.report['iterations']} iterations, residual {self.report['residual']:.1e}); "
            f"{self.together:.2f} GB together, client {self.client:.2f}, "
            f"largest worker {self.worker:.2f}"
        )


def watch(*arguments: object) -> Watched:
    started, line = time.perf_counter(), [*COMMAND, *map(str, arguments), "--json", "--quiet"]
    together = client = worker = 0
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        root = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                own, *others = (p.memory_info().rss for p in [root, *root.children(recursive=True)])
                together = max(together, own + sum(others))
                client, worker = max(client, own), max([worker, *others])
            time.sleep(_SAMPLE_SECONDS)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, line)
        report = json.load(process.stdout)
    seconds = time.perf_counter() - started
    return Watched(report, seconds, together / 1e9, client / 1e9, worker / 1e9)


def plan_of(*arguments: object) -> dict[str, Any]:
    line = [*COMMAND, *map(str, arguments), "--dry-run", "--json", "--quiet"]
    return json.loads(subprocess.check_output(line))
