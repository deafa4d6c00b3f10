"""The service is killed and stopped, and loses its scheduler."""

import os
import shutil
import signal
import socket
import ssl
import stat
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray
import yaml
from served import (
    CLUSTER,
    TOKEN,
    Group,
    Served,
    eventually,
    free_port,
    grid_job,
    is_gridding,
    write_points,
)

import rbfdask
from rbfdask._base.events import Stage

pytestmark = pytest.mark.slow

HAS_PLUGIN = (
    shutil.which("docker")
    and not subprocess.run(["docker", "compose", "version"], capture_output=True).returncode
)
COMPOSE = ["docker", "compose"] if HAS_PLUGIN else ["docker-compose"]
needs_compose = pytest.mark.skipif(not shutil.which(COMPOSE[0]), reason="Compose is not installed")

SHAPE = (4_000, 3_000)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    subprocess.run([CLUSTER / "make-certificates.sh", folder, "example.test"], check=True)
    return folder


def assert_is_the_librarys(store, points, values):
    found = xarray.open_zarr(store)["z"][::271, ::313]
    targets = np.stack(np.meshgrid(found.x, found.y), axis=-1)
    np.testing.assert_allclose(found, rbfdask.fit(points, values)(targets), atol=1e-5)


def test_a_job_outlives_sigkill_and_sigterm_and_succeeds_once(tmp_path, certificates):
    root, options = tmp_path / "root", ("--workers", 1, "--no-dashboard")
    points, values = write_points(root / "in" / os.fsdecode(b"h\xf8yde.csv"), 5_000)
    with Served(root, *options, token="") as first:
        token = (root / ".rbfdask" / "token").read_text()
        name = first.client.submit(grid_job("out.zarr", "in/*.csv", SHAPE, solver="cg"))["id"]
        first.reaching(name, is_gridding)
    assert stat.S_IMODE((root / ".rbfdask" / "token").stat().st_mode) == 0o600
    write_points(root / "in" / "late.csv", seed=1)  # no part of a job that has begun

    with Served(root, *options, token=token) as second:
        second.reaching(name, lambda status: "tiles are already" in str(status["notices"]))
        children = psutil.Process(second.process.pid).children(recursive=True)
        second.process.send_signal(signal.SIGTERM)
        assert second.process.wait(30) == 0
        eventually(lambda: all(map(is_gone, children)), 10)
    assert [event["event"] for event in second.events()][-2:] == ["job queued again", "stopped"]

    https = "--https-certificate", certificates / "https" / "identity.pem"
    authority = certificates / "https" / "authority.pem"
    with Served(root, *options, *https, token="", ca_file=authority) as third:
        status = third.client.wait(name, 120)
        assert [each["id"] for each in third.client.jobs()] == [name]
        with (
            rbfdask.ServiceClient(third.url, token) as trusting_nobody,
            pytest.raises(rbfdask.RBFDaskError, match="CERTIFICATE_VERIFY_FAILED"),
        ):
            trusting_nobody.job(name)
    assert (status["state"], status["attempts"]) == ("succeeded", 3)
    assert status["notices"].count("The fit is already finished") >= 2
    assert len(status["residual_history"]) >= status["report"]["iterations"]
    assert not any(token in each.log.read_text() for each in (first, second, third))
    assert sorted(os.listdir(root)) == [".rbfdask", "in", "out.zarr"]
    assert_is_the_librarys(root / "out.zarr", points, values)


def is_gone(process):
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


def composed(**variables):
    line = [*COMPOSE, "--file", CLUSTER.parent / "docker-compose.yml", "config"]
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return yaml.safe_load(subprocess.check_output(line, env=environment))["services"]


def mounts_of(service):
    volumes = [
        volume.split(":")[:2] if isinstance(volume, str) else (volume["source"], volume["target"])
        for volume in service["volumes"]
    ]
    return {inside: outside for outside, inside in volumes}


@needs_compose
def test_compose_publishes_only_the_api_and_only_on_loopback():
    services = composed()
    [port] = [port for service in services.values() for port in service.get("ports", [])]
    assert port in services["service"]["ports"]
    assert "127.0.0.1" in str(port)
    assert mounts_of(services["worker"])["/data"] == mounts_of(services["service"])["/data"]
    assert {service["user"] for service in services.values()} == {"1000:1000"}


@needs_compose
def test_a_job_runs_through_the_commands_of_compose_and_outlives_their_scheduler(
    tmp_path, certificates
):
    root = tmp_path / "data"
    points, values = write_points(root / "a.csv", 5_000)
    names = "SCHEDULER_PORT", "DASHBOARD_PORT", "WORKER_HEALTH_PORT", "RBFDASK_PORT"
    ports = {name: free_port() for name in names}
    services = composed(
        **ports,
        SCHEDULER_HOST="127.0.0.1",
        SERVICE_HOST="127.0.0.1",
        RBFDASK_ROOT=root,
        RBFDASK_CERTIFICATES=certificates,
        RBFDASK_TOKEN=TOKEN,
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def start(name):
        """As a container would, but for the paths that its volumes stand for."""
        service, environment = services[name], os.environ | {"PATH": path}
        for key, value in service["environment"].items():
            for inside, outside in mounts_of(service).items():
                value = outside + value.removeprefix(inside) if value.startswith(inside) else value
            environment[key] = value
        log, folder = tmp_path / f"{name}.log", mounts_of(service).get(service["working_dir"])
        return stack.enter_context(Group(service["command"], log, cwd=folder, env=environment))

    def is_healthy(name):
        check = services[name]["healthcheck"]["test"][1:]
        return not subprocess.run(check, env={"PATH": path}, capture_output=True).returncode

    with ExitStack() as stack:
        groups = {name: start(name) for name in services}
        for name in services:
            eventually(lambda name=name: is_healthy(name), pause=0.5)
        client = stack.enter_context(rbfdask.ServiceClient(token=TOKEN, root=root))
        job = client.submit(grid_job("out.zarr", "a.csv", SHAPE, solver="cg"))["id"]
        assert any(map(is_gridding, client.watch(job, 120)))
        unwanted = client.submit(grid_job("unwanted.zarr", "a.csv", (30_000, 30_000)))["id"]
        eventually(lambda: client.job(unwanted)["stage"] not in (None, Stage.READING))
        assert_needs_a_certificate(ports["SCHEDULER_PORT"], certificates)

        groups["scheduler"].kill()
        assert any(status["state"] == "queued" for status in client.watch(job, 120))
        assert not is_healthy("scheduler")
        assert any(status["state"] == "queued" for status in client.watch(unwanted, 120))
        client.cancel(unwanted)
        assert client.wait(unwanted, 30)["state"] == "cancelled"
        assert not list(root.glob("unwanted.zarr/.unfinished/*"))
        groups["worker"].kill()  # it would exit by itself, and Compose start it again
        start("scheduler"), start("worker")
        status = client.wait(job, 120)
    assert (status["state"], status["attempts"], status["error"]) == ("succeeded", 2, None)
    assert "The fit is already finished" in status["notices"]
    assert all(line.startswith("{") for line in groups["service"].log.read_text().splitlines())
    assert_is_the_librarys(root / "out.zarr", points, values)


def assert_needs_a_certificate(port, certificates):
    def greeting(role):
        context = ssl.create_default_context(cafile=certificates / "client" / "authority.pem")
        if role:
            context.load_cert_chain(certificates / role / "identity.pem")
        with (
            socket.create_connection(("127.0.0.1", port), 20) as plain,
            context.wrap_socket(plain, server_hostname="localhost") as secure,
            suppress(ssl.SSLError, ConnectionError),
        ):
            return secure.recv(1)
        return b""

    assert [bool(greeting(role)) for role in ("client", None, "https")] == [True, False, False]
