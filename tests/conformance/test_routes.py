"""Each option has its effect, and gives the same numbers on threads, workers and the service."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from deliveries import delivered, differences, run_document, told
from option_cases import FORMS, case_of, job_for, pairs
from served import Served

from rbfdask import InputError
from rbfdask._analysis.options import FoldOptions
from rbfdask._base.errors import collecting_warnings
from rbfdask._base.options import checked, pick
from rbfdask._mapping.options import SurveyOptions
from rbfdask._mapping.validating import validate_files
from rbfdask._runtime.dask.clients import local_workers

pytestmark = pytest.mark.slow

JOBS = [form for form in FORMS if form != "validate"]


@pytest.fixture(scope="module")
def workers():
    with local_workers(2, None) as client:
        yield client


@pytest.fixture(scope="module")
def service(survey_folder):
    with Served(survey_folder, "--workers", 1) as served:
        yield served


@pairs(*JOBS)
def test_every_route_delivers_the_same(form, name, folder, workers, service, tile_size):
    case = case_of(form, name)
    on_threads = run_document(job_for(form, name, case.value, f"{folder}/threads"))

    with_other = run_document(job_for(form, name, case.other, f"{folder}/other"))
    changed = [key for key in differences(on_threads, with_other) if not key.startswith("told")]
    assert bool(changed) != case.is_neutral, changed

    status = service.run(job := job_for(form, name, case.value, f"{folder}/service"))
    assert status["state"] == "succeeded", status["error"]
    assert not differences(on_threads, delivered(job) | told(status["report"], status["warnings"]))

    tile_size(100)
    on_workers = run_document(job_for(form, name, case.value, f"{folder}/workers"), workers)
    assert not differences(on_threads, on_workers)


@pytest.mark.parametrize(
    ("name", "crs"), [("times", "EPSG:32633"), ("region", "EPSG:4326"), ("globe", "EPSG:4326")]
)
@pytest.mark.parametrize("kind", ["fit", "map"])
def test_every_route_takes_time_alike(kind, name, crs, folder, workers, service, tile_size):
    def job(route):
        keys = {"kind": kind, "inputs": [f"{name}.csv"], "coords": "x,y,time", "values": "z"}
        drawn = {"grid": {"shape": [9, 8, 3]}, "realisations": 2, "layers": ["std"]}
        return (
            keys
            | (drawn if kind == "map" else {})
            | {"crs": crs, "output": f"{folder}/{route}.zarr"}
        )

    on_threads = run_document(job("threads"))
    status = service.run(job("service"))
    assert status["state"] == "succeeded", status["error"]
    told_there = told(status["report"], status["warnings"])
    assert not differences(on_threads, delivered(job("service")) | told_there)
    tile_size(100)
    assert not differences(on_threads, run_document(job("workers"), workers))


@pairs("validate")
def test_validation_scores_alike_on_threads_and_workers(form, name, folder, workers):
    def scores(value, client):
        keys = job_for(form, name, value, folder)
        fitting = checked(SurveyOptions, pick(SurveyOptions, keys))
        cluster = SimpleNamespace(client=lambda: nullcontext(client))
        with collecting_warnings([].append):
            found = validate_files(keys["inputs"], fitting, cluster, **pick(FoldOptions, keys))
        return {figure: getattr(found.best, figure) for figure in ("rmse", "mae", "worst")}

    assert not differences(
        scores(case_of(form, name).value, None), scores(case_of(form, name).value, workers)
    )


@pairs(*JOBS, refused=True)
def test_what_one_route_refuses_the_others_do(form, name, folder, workers, service):
    job = job_for(form, name, case_of(form, name).value, folder)
    for client in (None, workers):
        with pytest.raises(InputError):
            run_document(job, client)
    answer = service.http.post("/v1/jobs", json=job)
    assert (
        answer.status_code == 422 or service.client.wait(answer.json()["id"])["state"] == "failed"
    )
