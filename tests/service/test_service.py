"""One real service, through HTTP, the client and the command line."""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely
import xarray
from commands import run
from docstrings import assert_examples_hold
from prometheus_client.parser import text_string_to_metric_families
from served import TOKEN, Served, eventually, grid_job, is_gridding, long_job, write_points

import rbfdask
from rbfdask import Grid, InputError
from rbfdask._store.runs import running

GRID = Grid([(0, 1), (0, 1)], shape=(6, 5))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    root = tmp_path_factory.mktemp("service") / "root"
    write_points(root / "small.csv")
    write_points(root / "large.csv", 6_000)
    write_points(root.parent / "secret.csv")
    limits = "--max-body-bytes", 100_000, "--max-query-points", 50, "--max-nodes", 10**9
    with Served(root, "--retries", 1, "--concurrency", 3, *limits) as service:
        yield service
        assert not [event for event in service.events() if "traceback" in event]
        assert TOKEN not in service.log.read_text()


def model_of(path, **options):
    data = rbfdask.read_points(path)
    return rbfdask.fit(data.points, data.values, **options)


def command(served, line, status=0):
    return run(line, status, RBFDASK_URL=served.url, RBFDASK_TOKEN=TOKEN)


@pytest.mark.slow
def test_the_example_in_the_clients_docstring(served, monkeypatch):
    monkeypatch.setenv("RBFDASK_URL", served.url)
    monkeypatch.setenv("RBFDASK_TOKEN", TOKEN)
    assert_examples_hold("ServiceClient", rbfdask.ServiceClient)


def test_a_job_gives_the_librarys_grid_and_an_account_of_itself(served):
    response = served.http.post("/v1/jobs", json=grid_job("a/b.zarr", "large.csv", solver="cg"))
    assert (response.status_code, response.json()["state"]) == (202, "queued")
    status = served.client.wait(response.json()["id"])
    assert (status["state"], status["outputs"], status["error"]) == (
        "succeeded",
        ["a/b.zarr"],
        None,
    )
    expected = model_of(served.root / "large.csv", solver="cg").grid(GRID)["values"]
    np.testing.assert_allclose(xarray.open_zarr(served.root / "a/b.zarr")["z"], expected, atol=1e-5)
    history = status["residual_history"]
    assert history[-1]["iteration"] == status["report"]["iterations"] > 2
    assert history[-1]["residual"] < 1e-6 < history[0]["residual"]
    assert str(served.root) not in json.dumps(status)


@pytest.mark.parametrize("keys", [{"kind": "map"}, {"kernel": "auto"}])
@pytest.mark.slow
def test_a_job_may_leave_the_model_to_the_data(served, keys):
    job = grid_job(f"chosen/{next(iter(keys))}.nc") | keys
    status = served.client.wait(served.http.post("/v1/jobs", json=job).json()["id"])
    assert (status["state"], status["report"]["kernel"][:7]) == ("succeeded", "sobolev")


def test_a_job_makes_a_map_for_each_day_with_lengths_in_km(served):
    table = pd.read_csv(served.root / "small.csv").set_axis(["lon", "lat", "z"], axis=1)
    days = [table.assign(day=f"2020-06-0{day}", z=table.z + day) for day in (1, 2)]
    pd.concat(days).to_csv(served.root / "days.csv", index=False)
    grid = {"bounds": [0, 1, 0, 1], "spacing": "20km"}
    job = {"kind": "grid", "inputs": "days.csv", "output": "days.nc", "by": "day", "grid": grid}
    status = served.client.wait(served.http.post("/v1/jobs", json=job).json()["id"])
    assert status["state"] == "succeeded"
    with xarray.open_dataset(served.root / "days.nc") as cube:
        np.testing.assert_allclose(cube.z[1] - cube.z[0], np.ones((7, 7)), atol=1e-6)


def test_a_shapefiles_parts_may_not_lead_out_of_the_root(served):
    outside, points = served.root.parent / "wells.shp", shapely.points(np.eye(3, 2))
    fields = [np.arange(3.0)], ["z"]
    pyogrio.raw.write(
        outside, shapely.to_wkb(points), *fields, geometry_type="Point", crs="EPSG:32633"
    )
    for suffix in (".shp", ".shx"):
        shutil.copy(outside.with_suffix(suffix), served.root)
    (served.root / "wells.dbf").symlink_to(outside.with_suffix(".dbf"))
    response = served.http.post("/v1/jobs", json=grid_job("wells.zarr", "wells.shp"))
    status = served.client.wait(response.json()["id"])
    assert status["state"] == "failed"
    assert "needs its .dbf" in json.dumps(status["error"])


def test_jobs_that_need_each_others_outputs_run_in_order(served):
    documents = [
        {"kind": "fit", "inputs": ["small.csv"], "output": "m.zarr", "coords": ["x", "y"]},
        {"kind": "evaluate", "model": "a/../m.zarr", "output": "g.zarr", "grid": {"spacing": 0.1}},
        {"kind": "evaluate", "model": "m.zarr", "output": "t.csv", "at": "small.csv"},
    ]
    for queued in list(map(served.client.submit, documents)):
        assert served.client.wait(queued["id"])["state"] == "succeeded"
    found, given = (pd.read_csv(served.root / name) for name in ("t.csv", "small.csv"))
    np.testing.assert_allclose(found, given, atol=1e-9)


def test_queries_are_answered_from_the_model_that_is_there_now(served):
    targets = [[0.2, 0.3], [0.9, 0.1]]
    for kernel in ("cubic", "linear"):
        model = model_of(served.root / "small.csv", kernel=kernel)
        model.save(served.root / "queried.zarr", overwrite=True)
        answer = served.client.query("queried.zarr", np.array(targets), ["std", "gradient"])
        np.testing.assert_allclose(answer["values"], model(targets))
        np.testing.assert_allclose(answer["layers"]["std"], model.std(targets))
        np.testing.assert_allclose(answer["layers"]["dy"], model.gradient(targets)[:, 1])
    # Only a model that is kept warm can answer without its terms.
    shutil.rmtree(served.root / "queried.zarr" / "coefficients")
    np.testing.assert_allclose(
        served.client.query("queried.zarr", targets)["values"], model(targets)
    )
    for model, points, message in [
        ("queried.zarr", [[0, 0]] * 51, "up to 50 points"),
        ("queried.zarr", [[0, 0, 0]], "2-D"),
        ("queried.zarr", [[0, 0], [1]], "points"),
        ("small.csv", targets, "not an rbfdask model"),
        ("absent.zarr", targets, "does not exist"),
        ("../secret.csv", targets, "leads out"),
    ]:
        with pytest.raises(InputError, match=message):
            served.client.query(model, points)


def test_a_stored_grid_answers_at_a_place_and_downloads_from_a_link(served):
    x, y = np.random.default_rng(0).random((2, 40))
    pd.DataFrame({"x": x, "y": y, "z": 2 * x + y}).to_csv(served.root / "plane.csv", index=False)
    served.run(grid_job("plane.tif", "plane.csv", (5, 5)))
    found = served.http.get("/v1/values/plane.tif?x=0.74&y=0.3").json()
    assert found == {"node": [0.75, 0.25], "values": {"z": pytest.approx(1.75)}}
    for asked in ("plane.tif?x=3&y=0", "plane.tif?x=nan&y=0", "plane.tif?x=0", "plane.csv?x=0&y=0"):
        assert served.http.get(f"/v1/values/{asked}").status_code == 422
    for kind in ("values", "links"):
        assert served.http.get(f"/v1/{kind}/.rbfdask/token?x=0&y=0").status_code in (403, 422)
    link = served.http.get("/v1/links/plane.tif").json()["url"]
    content = httpx.get(f"{served.url}/{link}", trust_env=False).content
    assert content == (served.root / "plane.tif").read_bytes()


@pytest.mark.parametrize("header", [None, "Bearer wrong", "Bearer", f"Basic {TOKEN}", TOKEN])
def test_every_route_under_v1_needs_the_token(served, header):
    paths = served.http.get("/openapi.json").json()["paths"]
    headers = {"Authorization": header} if header else {}
    with httpx.Client(base_url=served.url, headers=headers, trust_env=False) as stranger:
        for path, methods in paths.items():
            for method in methods:
                expected = 401 if path.startswith("/v1") else 409 if "download" in path else 200
                assert stranger.request(method, path).status_code == expected
    assert len(paths) > 10


def test_an_idempotency_key_makes_one_job(served):
    with ThreadPoolExecutor(4) as pool:
        same = pool.map(lambda _: served.client.submit(grid_job("key.zarr"), "k")["id"], range(4))
        [name] = set(same)
    assert served.client.wait(name)["state"] == "succeeded"
    assert served.client.submit(grid_job("key.zarr"), "k")["id"] == name
    with pytest.raises(InputError, match="another job"):
        served.client.submit(grid_job("other.zarr"), "k")


@pytest.mark.parametrize(
    ("job", "status", "message"),
    [
        (grid_job("o.zarr", kernal="cubic"), 422, "Did you mean 'kernel'"),
        (grid_job("o.zarr") | {"grid": {"spaceing": 1}}, 422, "Did you mean 'spacing'"),
        (grid_job("o.zarr", kernel="__import__('os').getpid()"), 422, "is not a kernel"),
        (grid_job("o.zarr", scheduler="tcp://127.0.0.1:1"), 422, "not known"),
        (grid_job("o.zarr", shape=(10**5, 10**5)), 422, "limit is 1e+09"),
        (grid_job("o" * 300 + ".zarr"), 422, "Shorten it"),
        (grid_job("o.zarr", shape=(10**400, 2)), 422, "shape"),
        (grid_job("o.zarr", crs="+init=/a/file:1"), 422, "may not name a file"),
        (grid_job("o.txt"), 422, "suffix"),
        (grid_job("../o.zarr"), 403, "leads out"),
        (grid_job("o.zarr", "../secret.csv"), 403, "leads out"),
        (grid_job("o.zarr", ".rbfdask/token"), 403, "its own files"),
        (grid_job("o.zarr", "s3://bucket/a.csv"), 403, "--allow-url"),
        (grid_job("o.zarr", values=["z" * 4000] * 30), 413, "100,000 bytes"),
    ],
)
def test_a_bad_job_is_refused_at_once(served, job, status, message):
    response = served.http.post("/v1/jobs", json=job)
    assert response.status_code == status
    assert message in response.json()["detail"]


@pytest.mark.parametrize(
    ("body", "kind", "message"),
    [
        ('{"output": "a", "output": "b"}', "application/json", "given twice"),
        ('{"kind": fit}', "application/json", "at character 9"),
        ("{}", "application/x-www-form-urlencoded", "Content-Type"),
    ],
)
def test_a_bad_body_is_explained(served, body, kind, message):
    response = served.http.post("/v1/jobs", content=body, headers={"Content-Type": kind})
    assert message in response.json()["detail"]


@pytest.mark.slow
def test_a_schedule_replaces_only_what_is_as_it_wrote_it(served):
    job = grid_job("latest.tif", plot="latest.png")
    name = served.client.add_schedule("@yearly", job, overlap="queue", paused=True)["id"]
    for queued in [served.client.run_schedule(name) for _ in range(2)]:
        assert served.client.wait(queued["id"])["outputs"] == ["latest.tif", "latest.png"]
    assert served.http.get(f"/v1/jobs/{queued['id']}/picture").content.startswith(b"\x89PNG")
    served.run(grid_job("latest.tif", shape=(3, 3), overwrite=True))
    assert "already exists" in served.client.wait(served.client.run_schedule(name)["id"])["error"]
    served.client.delete_schedule(name)


def test_a_body_of_unstated_length_is_cut_off_at_the_limit(served):
    response = served.http.post("/v1/jobs", content=(b" " * 10_000 for _ in range(11)))
    assert response.status_code == 413


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (grid_job("bad.zarr", "absent.csv"), "absent.csv does not exist"),
        (grid_job("bad.zarr", values="depth"), "no column 'depth'"),
        (grid_job("bad.zarr", "large.csv", values="depth"), "no column 'depth'"),
        (grid_job("bad.zarr") | {"grid": {"spacing": 1e-5}}, "limit is 1e+09"),
        (grid_job("bad.zarr", kernel="gaussian", scale=1e4), "too flat"),
    ],
)
def test_bad_input_fails_without_a_retry(served, job, message):
    status = served.run(job)
    assert (status["state"], status["attempts"], status["outputs"]) == ("failed", 1, [])
    assert message in status["error"]
    assert not (served.root / "bad.zarr").exists()


@pytest.mark.slow
def test_a_passing_failure_is_retried_a_bounded_number_of_times(served):
    with running(served.root / "stuck.zarr", overwrite=False):
        stuck = served.client.submit(grid_job("stuck.zarr"))["id"]
        with running(served.root / "freed.zarr", overwrite=False):
            freed = served.client.submit(grid_job("freed.zarr"))["id"]
            served.reaching(freed, lambda status: "Another run" in (status["error"] or ""))
        stuck, freed = map(served.client.wait, (stuck, freed))
    assert (stuck["state"], stuck["attempts"]) == ("failed", 2)
    assert (freed["state"], freed["attempts"], freed["error"]) == ("succeeded", 2, None)


@pytest.mark.slow
def test_cancelling_frees_the_workers_and_no_more_jobs_run_than_are_allowed(served):
    *started, waiting = [served.client.submit(long_job(f"long{i}.zarr"))["id"] for i in range(4)]
    served.reaching(started[-1], is_gridding)
    assert served.client.job(waiting)["state"] == "queued"
    assert served.client.cancel(waiting)["state"] == "cancelled"
    for name in started:
        served.client.cancel(name)
    assert {served.client.wait(name, 60)["state"] for name in started} == {"cancelled"}
    dashboard = httpx.URL(served.http.get("/v1/service").json()["dashboard"])
    counts = dashboard.join("json/counts.json")
    eventually(lambda: httpx.get(counts, trust_env=False).json()["tasks"] == 0, 30)
    assert httpx.get(dashboard, trust_env=False).is_success
    assert not list(served.root.glob("long*/*.zmetadata"))
    finished = served.run(grid_job("long0.zarr"))
    assert finished["state"] == "succeeded"
    with pytest.raises(InputError, match="already succeeded"):
        served.client.cancel(finished["id"])


@pytest.mark.slow
def test_500_jobs_from_10_clients_each_run_once(served):
    job = {"kind": "evaluate", "model": "many.zarr", "at": "small.csv"}
    model_of(served.root / "small.csv").save(served.root / "many.zarr")

    def submit_fifty(number):
        with rbfdask.ServiceClient(served.url, TOKEN) as client:
            # Fits take longer, so most are evaluations.
            jobs = [job | {"output": f"many/{number}-{i}.npy"} for i in range(45)]
            jobs += [grid_job(f"many/{number}-{i}.zarr") for i in range(5)]
            return [client.submit(each)["id"] for each in jobs]

    with ThreadPoolExecutor(10) as pool:
        names = [name for some in pool.map(submit_fifty, range(10)) for name in some]
    for name in names[::-50]:
        served.client.wait(name, 300)
    eventually(lambda: not [*served.client.jobs("queued"), *served.client.jobs("running")])
    listed = [each for each in served.client.jobs() if each["job"]["output"].startswith("many/")]
    assert sorted(each["id"] for each in listed) == sorted(set(names))
    assert Counter((each["state"], each["attempts"]) for each in listed) == {("succeeded", 1): 500}
    starts = Counter(event["job"] for event in served.events("job started"))
    assert {starts[name] for name in names} == {1}
    assert len(os.listdir(served.root / "many")) == 500


@pytest.mark.slow
def test_a_schedule_fires_on_the_real_clock(served):
    write_points(served.root / "daily" / "a.csv", seed=1)
    write_points(served.root / "daily" / "b.csv", seed=2)
    job = grid_job("daily-{date}T{time}.zarr", "daily/*.csv")
    name = served.client.add_schedule("*/2 * * * * *", job, "Asia/Kathmandu")["id"]
    first = served.client.wait(eventually(lambda: served.client.schedule(name)["last_job"]))
    assert served.client.pause_schedule(name)["next_run"] is None
    assert (first["state"], first["report"]["points_used"]) == ("succeeded", 120)
    named = datetime.strptime(first["outputs"][0] + "+0545", "daily-%Y-%m-%dT%H%M%S.zarr%z")
    assert 0 <= (datetime.fromisoformat(first["created_at"]) - named).total_seconds() < 60
    served.client.delete_schedule(name)
    assert name not in [each["id"] for each in served.client.schedules()]


def test_the_commands(served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.yaml").write_text("kind: fit\ninputs: small.csv\noutput: typed.zarr\ntol: 1e-18\n")
    result = command(served, "submit job.yaml --wait")
    name = result.stdout.strip()
    assert "Warning: The fit reached" in result.stderr
    assert "already exists" in command(served, "submit job.yaml --wait", status=1).stderr
    assert name in command(served, "jobs list --state succeeded --limit 2").stdout
    assert "points used        60" in command(served, f"jobs show {name}").stdout
    assert json.loads(command(served, f"jobs wait {name} --json").stdout)["id"] == name
    assert "no job" in command(served, "jobs show nothing", status=2).stderr

    Path("long.json").write_text(json.dumps(long_job("typed-{date}.zarr")))
    schedule = command(served, "schedules add long.json --cron @yearly --paused").stdout.strip()
    assert "paused" in command(served, "schedules list").stdout
    name = command(served, f"schedules run {schedule}").stdout.strip()
    assert "still" in command(served, f"jobs wait {name} --timeout 0", status=1).stderr
    assert "unfinished" in command(served, f"schedules run {schedule}", status=2).stderr
    command(served, f"jobs cancel {name}")
    command(served, f"schedules resume {schedule}")
    assert "-01-01T00:00" in command(served, f"schedules show {schedule}").stdout
    command(served, f"schedules pause {schedule}")
    command(served, f"schedules delete {schedule}")
    assert command(served, "schedules list --json").stdout == "[]\n"


def test_health_metrics_and_logs(served):
    assert served.run(grid_job("counted.zarr"))["state"] == "succeeded"
    assert served.http.get("/healthz").json()["status"] == "ok"
    text = served.http.get("/metrics").text
    families = {family.name: family for family in text_string_to_metric_families(text)}
    counts = {sample.labels["state"]: sample.value for sample in families["rbfdask_jobs"].samples}
    assert counts["succeeded"] == len(list(served.client.jobs("succeeded")))
    assert "counted" not in text
    served.run(grid_job("strayed.zarr", f"{TOKEN}.csv"))
    eventually(lambda: "[token].csv" in served.log.read_text())
    assert len(served.events()) == served.log.read_text().count("\n")


@pytest.mark.slow
def test_a_second_service_on_the_root_is_refused(served):
    assert "Another service" in command(served, f"serve --root {served.root}", status=2).stderr


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(served, tmp_path):
    """It comes last, as it may delete files."""
    line = [
        *(Path(sys.executable).with_name("schemathesis"), "run", f"{served.url}/openapi.json"),
        *("--header", f"Authorization: Bearer {TOKEN}", "--seed", "1"),
        *("--checks", "not_a_server_error,response_schema_conformance"),
        *(
            "--phases",
            os.environ.get("RBFDASK_PHASES", "examples,fuzzing"),
            "--suppress-health-check",
            "all",
        ),
        *("--max-examples", os.environ.get("RBFDASK_EXAMPLES", "15")),
    ]
    finished = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
    assert "Tested: 31" in finished.stdout
