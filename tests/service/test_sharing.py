"""One real service and a team: roles, files, webhooks, and jobs that crash."""

import hashlib
import hmac
import json
import os
import shutil
import signal
import socket
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote, unquote

import httpx
import numpy as np
import psutil
import pytest
import xarray
import zarr
from commands import run
from distributed import LocalCluster
from served import HOSTILE, TOKEN, Served, eventually, grid_job, is_gridding, long_job, write_points

import rbfdask
from rbfdask import InputError

# The least role for each route, on what is another's.
ROUTES = {
    None: ["get /healthz", "get /metrics", "get /downloads/{id}"],
    "read": [
        *("get /v1/jobs", "get /v1/jobs/{id}", "get /v1/jobs/{id}/picture", "get /v1/service"),
        *("get /v1/schedules", "get /v1/schedules/{id}", "post /v1/query"),
        *("get /v1/files", "get /v1/files/{path}", "get /v1/info/{path}"),
        *(f"get /v1/{kind}/{{path}}" for kind in ("maps", "tiles", "values", "profiles", "totals")),
        *("get /v1/links/{path}", "get /v1/jobs/{id}/points", "get /v1/options"),
    ],
    "submit": ["post /v1/jobs", "post /v1/schedules", "post /v1/columns"],
    "admin": [
        *("post /v1/jobs/{id}/cancel", "put /v1/files/{path}", "delete /v1/files/{path}"),
        *(f"post /v1/schedules/{{id}}/{verb}" for verb in ("resume", "pause", "run")),
        "delete /v1/schedules/{id}",
    ],
}


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.calls.append((self.path, self.headers, body))
        is_first = [path for path, *_ in self.server.calls].count(self.path) == 1
        self.send_response(307 if is_first and self.path.endswith("moved") else 204)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def receiver():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.calls, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def served(tmp_path_factory, receiver):
    root = tmp_path_factory.mktemp("team") / "root"
    write_points(root / "small.csv")
    write_points(root.parent / "secret.csv")
    options = "--allow-webhook", f"{receiver.url}/hooks", "--max-file-bytes", 5_000_000
    with Served(root, *options, "--retries", 0) as service:
        yield service
        assert not [event for event in service.events() if "traceback" in event]


@pytest.fixture(scope="module")
def tokens(served):
    roles = {"read": "read", "submit": "submit", "admin": "admin", "other": "submit"}
    return {
        name: run(f"tokens add {name} --role {role} --root {served.root}").stdout.strip()
        for name, role in roles.items()
    }


@pytest.fixture(scope="module")
def clients(served, tokens):
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(rbfdask.ServiceClient(served.url, token))
            for name, token in tokens.items()
        }


def raw_answer(served, head, body=b""):
    """The first answer to a request whose body stops short."""
    url = httpx.URL(served.url)
    with socket.create_connection((url.host, url.port), timeout=10) as connection:
        token = served.http.headers["Authorization"]
        connection.sendall(f"{head}\r\nHost: x\r\nAuthorization: {token}\r\n\r\n".encode() + body)
        if body:
            return eventually(lambda: os.listdir(served.root / ".rbfdask/transit"))
        return connection.recv(1000).decode()


@pytest.mark.slow
def test_every_route_against_every_role(served, tokens, clients, tmp_path):
    paths = served.http.get("/openapi.json").json()["paths"]
    least = {route: role for role, routes in ROUTES.items() for route in routes}
    assert {f"{method} {path}" for path in paths for method in paths[path]} == set(least)
    other = clients["other"]
    write_points(tmp_path / "theirs.csv")
    other.upload(tmp_path / "theirs.csv")
    job = other.wait(other.submit(grid_job("theirs.zarr"))["id"])["id"]
    schedule = other.add_schedule("@yearly", grid_job("yearly.zarr"))["id"]
    for rank, role in enumerate(ROUTES):
        headers = {"Authorization": f"Bearer {tokens[role]}"} if role else {}
        with httpx.Client(
            base_url=served.url, headers=headers, trust_env=False, timeout=60
        ) as http:
            for route, needed in least.items():
                method, path = route.split()
                path = path.format(id=schedule if "schedules" in path else job, path="theirs.csv")
                status = http.request(method, path, params={"overwrite": True}).status_code
                if rank < list(ROUTES).index(needed):
                    assert status == (403 if role else 401), (route, role)
                else:
                    assert status < 300 or status in (409, 422), (route, role)


def test_a_token_is_stored_hashed_and_revoked_at_once(served):
    root = f"--root {served.root}"
    token = run(f"tokens add visitor --role submit {root}").stdout.strip()
    assert "has a token" in run(f"tokens add Visitor --role read {root}", 2).stderr
    assert "visitor" in run(f"tokens list {root}").stdout
    assert token.encode() not in (served.root / ".rbfdask/tokens.sqlite").read_bytes()
    with rbfdask.ServiceClient(served.url, token) as client:
        status = client.wait(client.submit(grid_job("visit.zarr", f"{token}.csv"))["id"])
        schedule = client.add_schedule("@yearly", grid_job("visit.zarr"))["id"]
        assert status["sender"] == "visitor"
        run(f"tokens revoke visitor {root}")
        with pytest.raises(InputError, match="revoked"):
            client.job(status["id"])
    with pytest.raises(InputError, match="may no longer submit"):
        served.client.run_schedule(schedule)
    assert "no token named" in run(f"tokens revoke visitor {root}", 2).stderr
    assert token not in served.log.read_text()


def test_a_submitter_replaces_only_their_own(served, clients, tmp_path):
    mine, other = clients["submit"], clients["other"]
    for _ in range(2):
        job = mine.submit(grid_job("own/a.zarr", overwrite=True))
        assert mine.wait(job["id"])["state"] == "succeeded"
    (tmp_path / "note").write_text("text")
    served.client.upload(tmp_path / "note", "own/note")
    for attempt in (
        lambda: other.submit(grid_job("own/a.zarr", overwrite=True)),
        lambda: other.submit(grid_job("own/a.zarr/b.zarr")),
        lambda: other.upload(tmp_path / "note", "own/a.zarr/new"),
        lambda: other.delete_file("own", recursive=True),
        lambda: other.delete_file("small.csv"),
        lambda: other.upload(tmp_path / "note", "small.prj"),
        lambda: mine.upload(tmp_path / "note", "own/note", overwrite=True),
    ):
        with pytest.raises(InputError, match="Only its owner or an admin"):
            attempt()
    listed = [(each["name"], each["kind"], each["owner"]) for each in mine.files("own")]
    assert listed == [("a.zarr", "store", "submit"), ("note", "file", "operator")]
    assert (
        mine.submit(grid_job("k.zarr"), "key")["id"]
        != other.submit(grid_job("l.zarr"), "key")["id"]
    )
    mine.delete_file("own/a.zarr")
    assert os.listdir(served.root / "own") == ["note"]


def test_a_failed_job_leaves_no_claim_and_a_replaced_store_no_chunks(served, clients, tmp_path):
    mine = clients["submit"]
    assert mine.wait(mine.submit(grid_job("ops.nc", values="none"))["id"])["state"] == "failed"
    (served.root / "ops.nc").touch()
    with pytest.raises(InputError, match="not yours"):
        mine.delete_file("ops.nc")
    for values in ([1, 1, 5, 5], [1, 1, 0, 0]):
        zarr.create_array(tmp_path / "a.zarr", data=np.array(values), chunks=(2,), overwrite=True)
        mine.upload(tmp_path / "a.zarr", "stores/a.zarr", overwrite=True)
        assert zarr.open_array(served.root / "stores/a.zarr")[:].tolist() == values


@pytest.mark.parametrize("name", ["a/b.html", f'{HOSTILE}"\rSet-Cookie: x.svg', "høyde 100%.csv"])
def test_a_file_goes_up_and_comes_down_as_it_is(served, name):
    content, url = os.urandom(3_000_000), f"/v1/files/{quote(name)}"
    assert served.http.put(url, content=b"first").status_code == 201
    assert served.http.put(url, content=content).status_code == 409
    assert served.http.put(f"{url}?overwrite=true", content=iter([content])).status_code == 200
    whole = served.http.get(url)
    assert whole.content == content
    assert whole.headers["content-type"] == "application/octet-stream"
    assert "sandbox" in whole.headers["content-security-policy"]
    assert "set-cookie" not in whole.headers
    kind, _, exact = whole.headers["content-disposition"].split("; ")
    assert (kind, unquote(exact)) == ("attachment", f"filename*=UTF-8''{Path(name).name}")
    part = served.http.get(url, headers={"Range": "bytes=10-19"})
    assert (part.status_code, part.content) == (206, content[10:20])
    assert served.http.delete(url).status_code == 204
    assert served.http.get(url).status_code == 404
    assert served.http.put(f"{url}%0A", content=b"").status_code == 422


@pytest.mark.parametrize(
    "path", ["%2E%2E/secret.csv", ".rbfdask/jobs.sqlite", "out/secret.csv", ".a.zarr.unfinished/x"]
)
def test_files_are_confined(served, path):
    if not (served.root / "out").exists():
        (served.root / "out").symlink_to(served.root.parent)
    for method in ("GET", "PUT", "DELETE"):
        assert served.http.request(method, f"/v1/files/{path}?overwrite=true").status_code == 403
    assert not {"out", ".rbfdask"} & {each["name"] for each in served.client.files()}


def test_an_upload_that_is_too_large_or_breaks_off_leaves_nothing(served):
    before = sorted(os.listdir(served.root))
    assert " 413 " in raw_answer(served, "PUT /v1/files/c HTTP/1.1\r\nContent-Length: 5000001")
    unstated = served.http.put("/v1/files/new/a", content=(bytes(10**6) for _ in range(6)))
    assert unstated.status_code == 413
    raw_answer(served, "PUT /v1/files/new/a HTTP/1.1\r\nContent-Length: 4000000", bytes(2 * 10**6))
    eventually(lambda: not os.listdir(served.root / ".rbfdask/transit"), 20)
    assert sorted(os.listdir(served.root)) == before


def test_submit_takes_local_files_through_the_service(served, tokens, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_points("field.csv", seed=3)
    Path("job.json").write_text(
        json.dumps(grid_job("maps/far.zarr", "in/field.csv", overwrite=True))
    )
    line = "submit job.json --upload field.csv --download near.zarr"
    remote = {"RBFDASK_URL": served.url, "RBFDASK_TOKEN": tokens["submit"]}
    run("submit job.json --download near.tif", 2, **remote)
    assert "Uploading field.csv" in run(line, **remote).stderr
    assert "--overwrite" in run(line, 2, **remote).stderr
    run(f"{line} --download far.zip --overwrite", **remote)
    shutil.unpack_archive("far.zip", "unpacked.zarr")
    for name in ("near.zarr", "unpacked.zarr"):
        xarray.testing.assert_identical(
            xarray.open_zarr(name), xarray.open_zarr(served.root / "maps/far.zarr")
        )


@pytest.mark.slow
def test_a_webhook_is_signed_retried_and_never_redirected(served, receiver):
    for url in ("/hooksy", "/hooks/../admin", "/hooks/%2e%2e/admin", "@127.0.0.1:1/hooks"):
        with pytest.raises(InputError, match="allowed URL"):
            served.client.submit(grid_job("told.zarr"), webhook=receiver.url + url)
    job, url = grid_job("told.zarr", "absent.csv"), f"{receiver.url}/hooks/moved"
    schedule = served.client.add_schedule("@yearly", job, webhook=url)["id"]
    name = served.client.run_schedule(schedule)["id"]
    eventually(lambda: served.client.job(name)["webhook_outcome"] == "delivered")
    assert [path for path, *_ in receiver.calls] == ["/hooks/moved"] * 2
    _, headers, body = receiver.calls[-1]
    secret = (served.root / ".rbfdask/webhook_secret").read_bytes()
    signed = hmac.new(secret, f"{headers['Rbfdask-Timestamp']}.".encode() + body, hashlib.sha256)
    assert headers["Rbfdask-Signature"] == f"sha256={signed.hexdigest()}"
    assert (json.loads(body)["id"], json.loads(body)["state"]) == (name, "failed")

    shown = run(f"schedules list --url {served.url}", RBFDASK_TOKEN=TOKEN)
    assert "failed; failures in a row: 1" in shown.stdout
    metrics = served.http.get("/metrics").text
    assert f'rbfdask_schedule_failures_in_a_row{{schedule="{schedule}"}} 1.0' in metrics
    assert f'rbfdask_schedule_last_state{{schedule="{schedule}",state="failed"}} 1.0' in metrics


def isolated_in(served):
    """List the processes that read users' files, which are the first to go if memory runs out."""
    family = psutil.Process(served.process.pid).children(recursive=True)
    return [p for p in family if Path(f"/proc/{p.pid}/oom_score_adj").read_text() == "1000\n"]


@pytest.mark.slow
def test_a_running_job_keeps_its_files_and_its_crash_is_its_own(served):
    write_points(served.root / "used" / "a.csv")
    (served.root / "used" / "a.prj").write_text("")
    name = served.client.submit(long_job("crashed.zarr") | {"inputs": ["used/*.csv"]})["id"]
    served.reaching(name, is_gridding)
    for method, path in [
        ("DELETE", "used/a.csv"),
        ("PUT", "used/a.prj"),
        ("DELETE", "used"),
        ("PUT", "crashed.zarr/x"),
    ]:
        refusal = served.http.request(method, f"/v1/files/{path}?overwrite=true&recursive=true")
        assert (refusal.status_code, name in refusal.text) == (409, True)
    assert served.http.get("/v1/maps/small.csv").status_code == 422
    job, reader = isolated_in(served)
    for process in (job, reader):
        process.send_signal(signal.SIGSEGV)
    assert "died by SIGSEGV" in served.client.wait(name, 60)["error"]
    assert served.run(grid_job("after.zarr"))["state"] == "succeeded"
    assert served.http.get("/v1/values/after.zarr?x=0&y=0").status_code == 200
    served.client.delete_file("used", recursive=True)


@pytest.mark.slow
def test_the_reader_of_maps_starts_when_a_browser_loads_the_page(tmp_path):
    write_points(tmp_path / "root" / "small.csv")
    with Served(tmp_path / "root", "--workers", 1) as served:
        served.http.get("/").raise_for_status()
        assert served.run(grid_job("first.zarr"))["state"] == "succeeded"
        assert isolated_in(served) == []
        for _ in range(2):
            served.http.get("/page.js").raise_for_status()
        [reader] = eventually(lambda: isolated_in(served))
        assert served.http.get("/v1/maps/first.zarr").json()["shape"] == [6, 5]
        assert isolated_in(served) == [reader]


@pytest.mark.slow
def test_a_job_that_takes_too_much_memory_and_a_disk_without_room(tmp_path):
    write_points(tmp_path / "root" / "small.csv")
    write_points(tmp_path / "root" / "large.csv", 6_000)
    limits = "--max-driver-bytes", 10**6, "--spare-bytes", 10**15, "--workers", 1
    with Served(tmp_path / "root", *limits) as served:
        status = served.run(grid_job("greedy.zarr", "large.csv"))
        assert (status["attempts"], "--max-driver-bytes" in status["error"]) == (1, True)
        assert served.run(grid_job("after.zarr"))["state"] == "succeeded"
        assert " 507 " in raw_answer(served, "PUT /v1/files/c HTTP/1.1\r\nContent-Length: 10")


@pytest.mark.slow
def test_the_service_wakes_an_adaptive_cluster(tmp_path):
    write_points(tmp_path / "root" / "small.csv")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **options) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="200ms")
        with Served(tmp_path / "root", "--scheduler", cluster.scheduler_address) as served:
            assert served.run(grid_job("woken.zarr"))["state"] == "succeeded"
            eventually(lambda: not cluster.workers, 60)
