"""Proxies that answer for the service, uploads that stall, and webhooks that fail oddly."""

import json
import os
import select
import shutil
import socket
import ssl
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace

import httpx
import pytest
from commands import run
from served import TOKEN, Served, eventually, grid_job
from sites import serving

import rbfdask
from rbfdask import InputError, RBFDaskError
from rbfdask._jobs.description import parse_job
from rbfdask._service import client
from rbfdask._service.queue import webhooks
from rbfdask._service.queue.database import Database
from rbfdask._service.queue.jobs import Queue
from rbfdask._service.settings import ServiceSettings
from rbfdask._service.uploads import Uploads

RUNNING = {"id": "a", "state": "running", "stage": "Reading", "warnings": []}
DONE = RUNNING | {"state": "succeeded"}


class Proxy(BaseHTTPRequestHandler):
    """Gives its answers in turn, and then repeats the last. A number is its own page."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.keys.append(self.headers["Idempotency-Key"])
        answers = self.server.answers
        answer = answers.pop(0) if len(answers) > 1 else answers[0]
        status, content = answer if isinstance(answer, tuple) else (200, answer)
        if isinstance(answer, int):
            status, content = answer, b"<html><h1>Bad Gateway</h1></html>"
        self.send_response(status)
        self.end_headers()
        self.wfile.write(content if isinstance(content, bytes) else json.dumps(content).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def behind_a_proxy(*answers):
    with (
        serving(Proxy, answers=list(answers), keys=[]) as proxy,
        rbfdask.ServiceClient(proxy.url, TOKEN) as service,
    ):
        yield proxy, service


@pytest.mark.parametrize("fault", [502, 503, 504, 429, (503, {"detail": "Busy"}), (502, b"")])
def test_waiting_outlasts_a_proxys_answers(fault):
    with behind_a_proxy(fault, RUNNING, fault, fault, DONE) as (_, service):
        assert service.wait("a") == DONE


@pytest.mark.usefixtures("in_a_folder")
def test_a_command_outlasts_them_from_its_job_to_its_download(tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(grid_job("a.nc")))
    with behind_a_proxy(504, RUNNING, 502, DONE, 503, b"the map") as (proxy, _):
        run(f"submit job.json --download a.nc --url {proxy.url}", RBFDASK_TOKEN=TOKEN)
    assert (tmp_path / "a.nc").read_bytes() == b"the map"
    assert proxy.keys[0] == proxy.keys[1] is not None


def test_waiting_ends_at_its_timeout_a_long_outage_or_a_refusal(monkeypatch):
    with behind_a_proxy(RUNNING, 502) as (_, service):
        with pytest.raises(TimeoutError, match="still running"):
            service.wait("a", 0.1)
        monkeypatch.setattr(client, "_OUTAGE_SECONDS", 0.05)
        with pytest.raises(RBFDaskError, match=r"A proxy at \S+ answered 502"):
            service.wait("a")
    with (
        behind_a_proxy((429, {"detail": "The queue is full"}), DONE) as (_, service),
        pytest.raises(RBFDaskError, match="is full"),
    ):
        service.submit(grid_job("a.nc"))


@pytest.mark.parametrize("pace", [0, 10])
def test_an_upload_holds_only_the_room_that_it_will_soon_fill(tmp_path, monkeypatch, pace):
    disk, now = SimpleNamespace(free=10**6), [0]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    (tmp_path / ".rbfdask").mkdir()
    uploads = Uploads(ServiceSettings(root=tmp_path, spare_bytes=0), lambda: now[0])
    with uploads.receiving(900_000) as upload:
        for sent, holds in [(0, True), (50_000, True), (pace, False), (50_000, True)]:
            now[0] += 10 if sent or not holds else 0
            uploads.write(upload, bytearray(sent))
            if holds:
                with pytest.raises(InputError, match="has room for"):
                    uploads.check(500000)
            else:
                uploads.check(500_000)
        disk.free = 10
        with pytest.raises(InputError, match="has room for"):
            uploads.write(upload, bytearray(11))


@pytest.mark.slow
def test_an_upload_that_stalls_or_trickles_is_ended_and_a_steady_one_is_not(tmp_path):
    (root := tmp_path / "root").mkdir()

    def answer_to(piece):
        with socket.create_connection(("127.0.0.1", httpx.URL(served.url).port), 60) as connection:
            head = f"PUT /v1/files/a HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n"
            connection.sendall(f"{head}Content-Length: {40 * 20_000}\r\n\r\n".encode())
            for _ in range(40 if len(piece) > 1 else 300):
                if select.select([connection], [], [], 0.1)[0]:
                    break
                with suppress(ConnectionError):
                    connection.sendall(piece)
            return connection.recv(12).decode()[-3:]

    with Served(root, "--workers", 1, "--max-stall-seconds", 3) as served:
        assert [answer_to(piece) for piece in (b"", b"1", bytes(20_000))] == ["408", "408", "201"]
        eventually(lambda: not os.listdir(root / ".rbfdask/transit"))


def outcomes_of(folder, url, ticks=5):
    with closing(database := Database(folder)):
        queue = Queue(database, 9)
        queue.cancel(name := queue.add(parse_job(grid_job("a.zarr")), webhook=url).id)
        hooks = webhooks.Webhooks(database, queue, (url,), "secret")
        for _ in range(ticks):
            with suppress(KeyboardInterrupt):
                hooks.tick()
        [row] = database.read("SELECT webhook_tries, webhook_due FROM jobs")
        return (*row, queue.status(name).webhook_outcome)


@pytest.mark.parametrize("error", [ssl.SSLError, OverflowError, KeyboardInterrupt])
def test_any_failure_of_a_webhook_counts_as_a_try(tmp_path, monkeypatch, error):
    calls = []

    def fail(*_, **__):
        calls.append(error)
        raise error("odd")

    monkeypatch.setattr(webhooks, "DELAYS", (0, 0))
    monkeypatch.setattr(httpx.AsyncClient, "stream", fail)
    tries, due, outcome = outcomes_of(tmp_path, "https://127.0.0.1/hook")
    assert (len(calls), tries, due) == (3, 3, None)
    assert error is KeyboardInterrupt or outcome.startswith("given up: ")
