"""Clusters and machines as people really have them."""

import asyncio
import sys
import time

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from oracles import scattered

import rbfdask
from rbfdask import InputError, RBFDaskError
from rbfdask._base.events import Iteration, listening
from rbfdask._runtime import resources
from rbfdask._runtime.dask.clients import check_installed, connector_of, local_workers
from rbfdask._runtime.dask.cluster import _POLL_SECONDS
from rbfdask._runtime.resources import Resources

POINTS, VALUES = scattered(300)
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture
def machine(monkeypatch, tmp_path):
    monkeypatch.setattr(resources, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    return resources._machine_memory.__wrapped__


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_group_limits_the_memory(machine, tmp_path, line, file):
    (tmp_path / "cgroup").write_text(f"{line}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456789\n")
    assert machine() == 123_456_789


@pytest.mark.parametrize("given", [{"MEM_PER_NODE": 600}, {"MEM_PER_CPU": 200, "CPUS_ON_NODE": 3}])
def test_so_does_what_slurm_has_granted(machine, monkeypatch, given):
    for key, number in given.items():
        monkeypatch.setenv(f"SLURM_{key}", str(number))
    assert machine() == 600 << 20


@pytest.mark.slow
def test_an_asynchronous_client_is_refused_in_plain_words():
    async def attempt():
        async with (
            LocalCluster(n_workers=0, asynchronous=True, **LOOPBACK) as cluster,
            Client(cluster, asynchronous=True) as client,
        ):
            for given in (client, None):
                with pytest.raises(InputError, match="asynchronous"):
                    rbfdask.fit(POINTS, VALUES, client=given)

    asyncio.run(attempt())


@pytest.mark.slow
def test_an_adaptive_cluster_starts_from_no_workers_and_the_later_ones_get_tiles():
    points, values = scattered(60_000)
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        adaptive = cluster.adapt(
            minimum=0, maximum=2, target_duration="100ms", interval="20ms", wait_count=10**6
        )

        def let_the_second_start(event):
            """The set-up's tasks must have asked for it, but the fit may be quicker than it."""
            if isinstance(event, Iteration) and event.number == 1:
                client.wait_for_workers(2, timeout=120)
                time.sleep(_POLL_SECONDS)

        with get_task_stream(client) as stream, listening(let_the_second_start):
            model = rbfdask.fit(points, values, tol=1e-9, client=client)
        adaptive.stop()
    assert model.report.residual < 1e-9
    assert len({task["worker"] for task in stream.data if "multiply" in str(task["key"])}) == 2


@pytest.fixture(scope="module")
def client():
    with local_workers(1, "2GB") as client:
        yield client


@pytest.mark.slow
def test_a_fit_within_a_task_keeps_to_its_share_and_takes_frames(client):
    def within(points, values):
        table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values})
        frame = dask.dataframe.from_pandas(table, npartitions=3)
        return rbfdask.fit(frame[["x", "y"]], frame["z"])(points), Resources.of_this_process()

    found, own = client.submit(within, POINTS, VALUES).result()
    np.testing.assert_allclose(found, VALUES, atol=1e-6)
    assert (own.threads, own.memory) == (1, 5e8 + 1.5e9 / sum(client.nthreads().values()))


@pytest.mark.slow
def test_another_version_on_a_worker_or_none_on_the_scheduler_is_named(client, monkeypatch):
    def pretend(version):
        import rbfdask

        rbfdask.__version__ = version

    with connector_of(client)() as fresh:
        with monkeypatch.context() as patch:  # the scheduler is in this process
            patch.setitem(sys.modules, "rbfdask", None)
            with pytest.raises(RBFDaskError, match="scheduler cannot load it"):
                check_installed(fresh, [])
        client.run(pretend, "0.0.1")
        with pytest.raises(RBFDaskError, match=r"worker at .* has rbfdask 0\.0\.1"):
            rbfdask.fit(POINTS, VALUES, client=fresh)
        client.run(pretend, rbfdask.__version__)
        assert rbfdask.fit(POINTS, VALUES, client=fresh).report.points_used == 300
