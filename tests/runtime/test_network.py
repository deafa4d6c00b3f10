"""A scheduler and three workers on hosts of their own, made of network namespaces."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import numpy as np
import pytest
from oracles import scattered, targets_in

import rbfdask
from rbfdask._base.events import Stage

pytestmark = pytest.mark.slow

HOSTS = [f"rbfdask-{os.getpid()}-{name}" for name in ("scheduler", "a", "b", "c")]
# These addresses exist only inside the namespaces, which have no route out.
ADDRESSES = [f"10.77.0.{number}" for number in range(1, 5)]
SCHEDULER = f"tcp://{ADDRESSES[0]}:8786"
# Dask gives a silent worker up sooner than it would by default.
IMPATIENT = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "6s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
}


def ip(line):
    subprocess.run(["ip", *line.split()], check=True, capture_output=True)


@pytest.fixture
def start_on(tmp_path):
    """Joins the hosts by a bridge on the first. Gives a way to start Python on any of them."""
    with ExitStack() as stack:
        for host in HOSTS:
            if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", host]).returncode:
                pytest.skip("needs iproute2, and the privilege to make network namespaces")
            stack.callback(ip, f"netns delete {host}")
            ip(f"-n {host} link set lo up")
        hub = HOSTS[0]
        ip(f"-n {hub} link add net type bridge")
        for number, host in enumerate(HOSTS[1:], start=1):
            ip(f"-n {hub} link add cable{number} type veth peer name net netns {host}")
            ip(f"-n {hub} link set cable{number} master net up")
        for host, address in zip(HOSTS, ADDRESSES, strict=True):
            ip(f"-n {host} address add {address}/24 dev net")
            ip(f"-n {host} link set net up")

        def end(process):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

        def start(host, *arguments, **options):
            line = ["ip", "netns", "exec", HOSTS[host], sys.executable, *arguments]
            options |= {"cwd": tmp_path, "env": os.environ | IMPATIENT, "start_new_session": True}
            process = stack.enter_context(subprocess.Popen(line, text=True, **options))
            stack.callback(end, process)
            return process

        yield start


def test_a_fit_outlives_a_worker_being_cut_off(start_on, tmp_path):
    points, values = scattered(100_000)
    np.save(tmp_path / "points.npy", np.column_stack([points, values]))
    start_on(0, "-m", "dask", "scheduler", "--host", SCHEDULER, "--no-dashboard")
    for host in (1, 2, 3):
        options = f"--host {ADDRESSES[host]} --nthreads 1 --no-dashboard --local-directory {host}"
        start_on(host, "-m", "dask", "worker", SCHEDULER, *options.split())
    gathering = f"import distributed as d; d.Client('{SCHEDULER}', timeout=60).wait_for_workers(3)"
    assert start_on(0, "-c", gathering).wait(90) == 0

    line = f"-m rbfdask fit points.npy -o model.zarr --scheduler {SCHEDULER}"
    driver = start_on(0, *line.split(), stderr=subprocess.PIPE)
    assert f"{Stage.SOLVING}...\n" in driver.stderr
    ip(f"-n {HOSTS[0]} link set cable2 down")
    time.sleep(2)  # too short for Dask to notice
    ip(f"-n {HOSTS[0]} link set cable2 up")
    time.sleep(0.5)
    ip(f"-n {HOSTS[0]} link set cable3 down")
    assert "Workers came or went; there are now 2\n" in driver.stderr
    ip(f"-n {HOSTS[0]} link set cable3 up")
    _, said = driver.communicate(timeout=180)
    assert driver.returncode == 0, said

    model, expected = rbfdask.load(tmp_path / "model.zarr"), rbfdask.fit(points, values)
    assert model.report.iterations == expected.report.iterations
    np.testing.assert_allclose(model(targets_in(500)), expected(targets_in(500)), atol=1e-6)
