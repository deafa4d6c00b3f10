"""The machine's other users can neither use a local cluster nor see into it."""

import asyncio
import os
import pickle
import ssl
import stat
import sys
import tempfile
from pathlib import Path

import dask
import httpx
import psutil
import pytest
from distributed import Security
from distributed.comm import CommClosedError
from distributed.core import rpc
from served import Served, eventually, grid_job, write_points

from rbfdask._runtime.dask.clients import connector_of, local_workers
from rbfdask._runtime.dask.privacy import new_keys, private_scratch
from rbfdask._service.queue.small_jobs import SMALL_INPUT_BYTES

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="POSIX modes")
# The test has no keys to the service's scheduler, so that ends itself when a file appears.
STOPPER = """
import os
from tornado.ioloop import PeriodicCallback

def dask_setup(scheduler):
    async def look():
        if os.path.exists(mark := os.environ["STOP_MARK"]):
            os.remove(mark)
            await scheduler.close()

    scheduler.periodic_callbacks["stopper"] = PeriodicCallback(look, 100)
"""


def family_of(pid):
    return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]


def ports_of(pid):
    sockets = (each for process in family_of(pid) for each in process.net_connections())
    return {each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN}


def identify(address, **connection_args):
    """Ask a node of Dask's what it is."""

    async def ask():
        async with rpc(address, timeout=2, connection_args=connection_args) as node:
            return (await node.identity())["type"]

    return asyncio.run(asyncio.wait_for(ask(), 30))


def assert_refuses_strangers(port):
    """These strangers accept any certificate, so the refusal is the node's own."""
    with_other_keys = new_keys().get_connection_args("client")["ssl_context"]
    for context in (ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), with_other_keys):
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        with pytest.raises(CommClosedError):
            identify(f"tls://127.0.0.1:{port}", ssl_context=context)
    with pytest.raises(CommClosedError):
        identify(f"tcp://127.0.0.1:{port}")
    with pytest.raises((httpx.ReadError, httpx.RemoteProtocolError)):
        httpx.get(f"http://127.0.0.1:{port}/health", trust_env=False)


@pytest.fixture(scope="module")
def cluster():
    """A client, and the ports that were open before its cluster."""
    before = ports_of(os.getpid())
    with local_workers(1, None) as client:
        yield client, before


@pytest.mark.slow
def test_every_port_refuses_a_client_without_the_keys(cluster):
    client, before = cluster
    own = client.security.get_connection_args("client")
    for is_restarted in (False, True):
        if is_restarted:
            client.restart()
        # Wine lists no process's ports, so those that Dask tells of are added.
        told = client.scheduler.address, *client.nthreads(), client.cluster.workers[0].address
        ports = ports_of(os.getpid()) - before | {httpx.URL(address).port for address in told}
        for port in ports:
            assert_refuses_strangers(port)
        nodes = sorted(identify(f"tls://127.0.0.1:{port}", **own) for port in ports)
        assert nodes == ["Nanny", "_Scheduler", "_Worker"]


@pytest.mark.slow
def test_the_keys_travel_with_a_connector_and_in_no_other_way(cluster):
    client, _ = cluster
    with pickle.loads(pickle.dumps(connector_of(client)))() as other:
        assert other.submit(abs, -3).result() == 3
    secret = client.security.tls_client_key.splitlines()[1]
    scratch = Path(dask.config.get("temporary-directory"))
    seen = [repr(client.security), repr(dask.config.config), client.get_scheduler_logs()]
    seen += [(each.cmdline(), each.environ()) for each in family_of(os.getpid())]
    seen += [file.read_bytes() for file in scratch.rglob("*.pem")]
    assert secret not in repr(seen)


@posix_only
@pytest.mark.slow
def test_workers_spill_and_import_only_within_a_private_folder(cluster):
    client, _ = cluster
    scratch = Path(dask.config.get("temporary-directory"))
    assert stat.S_IMODE(scratch.stat().st_mode) == 0o700
    nodes = client.cluster.scheduler, *client.cluster.workers.values()
    folders = [node.local_directory for node in nodes]
    folders += client.run(lambda dask_worker: dask_worker.local_directory).values()
    assert all(Path(folder).is_relative_to(scratch) for folder in folders)


@posix_only
@pytest.mark.parametrize("flaw", ["open to all", "a link", "a file", "another's"])
def test_a_folder_that_is_not_private_is_passed_over(tmp_path, monkeypatch, flaw):
    if flaw == "another's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    usual = tmp_path / f"rbfdask-workers-{os.geteuid()}"
    if flaw == "a link":
        usual.symlink_to(tempfile.mkdtemp(dir=tmp_path))
    elif flaw == "a file":
        usual.touch(0o700)
    else:
        usual.mkdir()
        usual.chmod(0o777 if flaw == "open to all" else 0o700)
    with dask.config.set({"temporary-directory": str(tmp_path)}), private_scratch() as folder:
        assert folder != usual
        assert (folder.parent, folder.lstat().st_mode) == (tmp_path, stat.S_IFDIR | 0o700)
    assert not folder.exists()


@posix_only
def test_the_next_run_finds_the_folder_again_so_that_dask_can_clear_it(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path / "new")}):
        with private_scratch() as first:
            (first / "left").touch()
        with private_scratch() as second:
            assert (second / "left").exists()


def test_no_setting_of_dasks_opens_the_cluster():
    with dask.config.set({"distributed.comm.require-encryption": False}):
        assert not Security().require_encryption
        listening = new_keys().get_listen_args("worker")
    assert listening["require_encryption"]
    assert listening["ssl_context"].verify_mode == ssl.CERT_REQUIRED


def assert_only_its_link_opens_the_dashboard(link):
    with httpx.Client(trust_env=False, timeout=60) as browser:
        assert "Dask" in browser.get(link).text
        assert browser.get(link.join("json/counts.json")).json()["workers"] == 1
        secret = link.path.split("/")[1]
        paths = "/ /status /status/ws /health /metrics /sitemap.json /json/identity.json"
        for path in (*paths.split(), "/info/main/logs.html", f"/{secret[:-1]}/status"):
            for answer in (browser.get(link.join(path)), browser.post(link.join(path))):
                assert (answer.status_code, secret in answer.text) == (403, False)
        assert browser.get(link.join("no-such-page")).status_code == 404
    return secret


@pytest.mark.slow
def test_the_service_is_closed_and_runs_jobs_also_once_it_has_restarted_its_cluster(
    tmp_path, monkeypatch
):
    (tmp_path / "stopper.py").write_text(STOPPER)
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__PRELOAD", repr([str(tmp_path / "stopper.py")]))
    monkeypatch.setenv("STOP_MARK", str(tmp_path / "stop"))
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")  # for giving it up
    write_points(large := tmp_path / "root" / "large.csv", 5_000)
    assert large.stat().st_size > SMALL_INPUT_BYTES  # so its job has a process of its own
    with Served(tmp_path / "root", "--workers", 1) as served:
        secrets = []
        for number in (1, 2):
            eventually(lambda count=number: len(served.events("scheduler connected")) == count)
            assert served.run(grid_job(f"{number}.zarr", "large.csv"))["state"] == "succeeded"
            link = httpx.URL(served.http.get("/v1/service").json()["dashboard"])
            secrets.append(assert_only_its_link_opens_the_dashboard(link))
            ports = ports_of(served.process.pid) - {link.port, httpx.URL(served.url).port}
            assert len(ports) == 3
            for port in ports:
                assert_refuses_strangers(port)
            if number == 1:
                (tmp_path / "stop").touch()
    assert secrets[0] != secrets[1]
    assert not any(secret in served.log.read_text() for secret in secrets)
