"""What only one process does in a whole `map` on workers that share nothing but an object store.

python benchmarks/cluster.py [MILLIONS [SIDE [WORKERS]]]

It maps Parquet files on the tests' S3 server to a GeoTIFF there, by default from 20 million points
to 20,000 nodes a side. That takes 18 GB of memory and 30 GB in the temporary folder.
"""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cases
import fsspec
import numpy as np
import psutil

import rbfdask
from rbfdask._base.events import Event, Iteration, Progress, Stage, listening
from rbfdask._runtime.dask.clients import local_workers
from rbfdask._runtime.planning import Planned

SERVER = Path(sys.prefix, "s3-server", "bin", "moto_server")
SAMPLE_SECONDS = 0.25
# A worker is idle if it takes less than this share of a core.
IDLE = 0.15
MOST_ALONE = 0.05


@contextmanager
def bucket() -> Iterator[str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    os.environ.update(
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{port}",
        AWS_ACCESS_KEY_ID="benchmark",
        AWS_SECRET_ACCESS_KEY="benchmark",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
        MOTO_S3_DEFAULT_KEY_BUFFER_SIZE="500000",
    )
    line = [SERVER, "--host", "127.0.0.1", "--port", str(port)]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None and socket.socket().connect_ex(("127.0.0.1", port)):
                time.sleep(0.1)
            fsspec.filesystem("s3").mkdir("survey")
            yield "s3://survey"
        finally:
            server.kill()


class Accounts:
    """By stage: the seconds on the clock, of all processors, of the driver and of a lone worker."""

    def __init__(self, workers: list[int]) -> None:
        self.stage, self.seconds = "Opening", defaultdict(lambda: np.zeros(4))
        self.silences, self._heard = defaultdict(float), time.perf_counter()
        self.processes, self.ended = [*map(psutil.Process, [os.getpid(), *workers])], False

    def note(self, event: Event) -> None:
        if isinstance(event, Planned):
            print(event.text, flush=True)
        if isinstance(event, Progress | Iteration):
            now = time.perf_counter()
            self.silences[self.stage] = max(self.silences[self.stage], now - self._heard)
            stage = str(Stage.SOLVING if isinstance(event, Iteration) else event.stage)
            if stage != self.stage:
                largest = max(each.memory_info().rss for each in self.processes[1:])
                print(f"{stage}, with {largest / 1e9:.1f} GB in a worker", flush=True)
            self.stage, self._heard = stage, now

    def keep(self) -> None:
        before = self._clocks()
        while not self.ended:
            time.sleep(SAMPLE_SECONDS)
            wall, driver, *workers = (now := self._clocks()) - before
            busy = [each for each in workers if each > IDLE * wall]
            lone = busy[0] if len(busy) == 1 else 0.0
            self.seconds[self.stage] += wall, driver + sum(workers), driver, lone
            before = now

    def _clocks(self) -> np.ndarray:
        return np.array([time.perf_counter(), *(sum(p.cpu_times()[:2]) for p in self.processes)])


def main(millions: float = 20, side: float = 20_000, workers: float = 2) -> None:
    with (
        bucket() as url,
        local_workers(int(workers), f"{0.8 + 0.72 * millions / workers}GB") as client,
    ):
        with tempfile.TemporaryDirectory() as folder:
            inputs = cases.write_hills(Path(folder, "points"), round(millions * 10**6))
            fsspec.filesystem("s3").put(str(inputs), f"{url}/points", recursive=True)
        accounts = Accounts([*client.run(os.getpid).values()])
        (keeper := threading.Thread(target=accounts.keep)).start()
        try:
            with listening(accounts.note):
                nodes = {"bounds": [0, 1, 0, 1], "shape": [int(side)] * 2}
                result = rbfdask.make_map(
                    f"{url}/points/*.parquet",
                    f"{url}/map.tif",
                    keep_model=False,
                    client=client,
                    **nodes,
                )
        finally:
            accounts.ended = True
            keeper.join()
    print(f"{result.report.kernel}, {result.report.iterations} iterations")
    print(f"{'':30}   clock  all CPU   driver  1 worker  longest silence")
    accounts.seconds["In all"] = total = sum(accounts.seconds.values())
    for stage, seconds in accounts.seconds.items():
        print(f"{stage:30}", *(f"{own:8.1f}" for own in (*seconds, accounts.silences[stage])))
    print(
        f"One process alone: {(share := total[2:].sum() / total[1]):.1%} (at most {MOST_ALONE:.0%})"
    )
    sys.exit(int(share > MOST_ALONE))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
