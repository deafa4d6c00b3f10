"""A real job service, in a process of its own."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import pandas as pd
from oracles import scattered
from places import REPOSITORY

import rbfdask
from rbfdask._base.events import Stage
from rbfdask._service.access.tokens import Tokens

TOKEN = "a-token-for-tests"
HOSTILE = "<img src=x onerror=alert(1)>'); DROP TABLE jobs; --"
CLUSTER = REPOSITORY / "cluster"
_PORTS = iter(random.SystemRandom().sample(range(20_000, 32_000), 12_000))


def write_points(path, count=60, seed=0):
    points, values = scattered(count, seed=seed)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values}).to_csv(path, index=False)
    return points, values


def grid_job(output, inputs="small.csv", shape=(6, 5), **options):
    grid = {"shape": list(shape), "bounds": [0, 1, 0, 1]}
    return {"kind": "grid", "inputs": [inputs], "output": output, "grid": grid, **options}


def long_job(output):
    """It takes minutes, and has something to show within a second."""
    return grid_job(output, shape=(30_000, 30_000))


def eventually(condition, seconds=120, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return found


def free_port():
    """Below the ports that connections take for their own ends, or one might take it first."""
    while True:
        port = next(_PORTS)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


class Group:
    """A command and its children, which end with the block."""

    def __init__(self, line, log, **options):
        self.log = Path(log)
        with self.log.open("w") as stream:
            self.process = subprocess.Popen(
                line, stdout=stream, stderr=stream, start_new_session=True, **options
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class Served(Group):
    def __init__(self, root, *options, token=TOKEN, ca_file=None):
        line = [sys.executable, "-m", "rbfdask", "serve", "--root", root, "--port", 0, *options]
        log = root.with_name(f"service-{time.monotonic_ns()}.log")
        super().__init__(list(map(str, line)), log, env=os.environ | {"RBFDASK_TOKEN": token})
        self.root = root
        try:
            eventually(lambda: self.events("serving") or self.process.poll() is not None)
            assert self.process.poll() is None, self.log.read_text()
            self.client = rbfdask.ServiceClient(token=token, root=root, ca_file=ca_file)
        except BaseException:
            self.kill()
            raise
        self.url, headers = self.client.url, {"Authorization": f"Bearer {token}"}
        self.http = httpx.Client(base_url=self.url, headers=headers, trust_env=False, timeout=60)

    def __exit__(self, *_):
        self.client.close()
        self.http.close()
        self.kill()

    def events(self, name=None):
        lines = self.log.read_text().split("\n")[:-1]
        found = [json.loads(line) for line in lines if line.startswith("{")]
        return [each for each in found if name in (None, each["event"])]

    def token_for(self, name, role):
        return Tokens(self.root).add(name, role)

    def run(self, job):
        return self.client.wait(self.client.submit(job)["id"], 120)

    def reaching(self, id, condition):
        def reached():
            status = self.client.job(id)
            assert condition(status) or status["state"] in ("queued", "running"), status
            return condition(status) and status

        return eventually(reached)


def is_gridding(status):
    return status["stage"] == Stage.GRIDDING and status["progress"]
