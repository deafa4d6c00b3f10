"""Job documents, job files, and what confines a service's jobs."""

import json
import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from commands import run
from served import grid_job, write_points

import rbfdask
from rbfdask import InputError
from rbfdask._base.locations import locate
from rbfdask._jobs.description import parse_job
from rbfdask._jobs.run import run_job
from rbfdask._service.access.confinement import Confinement
from rbfdask._store import runs


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    write_points(tmp_path / "root" / "small.csv")
    write_points(tmp_path / "root-of-another" / "secret.csv")
    monkeypatch.chdir(tmp_path / "root")
    return tmp_path / "root"


def test_yaml_json_and_options_give_one_grid():
    Path("job.yaml").write_text(
        "kind: grid\ninputs: [small.csv]\noutput: yaml.zarr\ncoords: [2, x]\nvalues: z\n"
        "kernel: sobolev\nscale: 0.5\ntol: 1e-8\nanisotropy: [[1, 0.5], [0, 2]]\nlayers: [slope]\n"
        "grid: {bounds: [[0, 1], [0, 2]], spacing: 0.25}\n"
    )
    options = {"coords": "y,x", "kernel": "sobolev(scale=0.5)", "anisotropy": [1, 0.5, 0, 2]}
    grid = {"grid": {"bounds": [0, 1, 0, 2], "shape": [5, 9]}, "layers": ["slope"]}
    Path("job.json").write_text(json.dumps(grid_job("json.zarr", **options) | grid))
    assert json.loads(run("run job.yaml --dry-run --json").stdout)["targets"] == 45
    assert json.loads(run("run job.yaml --json").stdout)["points_used"] == 60
    assert "already exists" in run("run job.yaml", status=2).stderr
    run("run job.yaml --overwrite")
    run("run job.json")
    run(
        "grid small.csv -o flags.zarr --coords y,x --kernel sobolev --scale 0.5 --layers slope "
        "--anisotropy 1,0.5,0,2 --bounds 0,1,0,2 --spacing 0.25"
    )
    for name in ("yaml", "json"):
        xarray.testing.assert_allclose(*map(xarray.open_zarr, (f"{name}.zarr", "flags.zarr")))


FIT = "kind: fit\ninputs: [small.csv]\noutput: m.zarr\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_job_file_may_come_from_windows(encoding):
    Path("job.yaml").write_text(FIT, encoding, newline="\r\n")
    assert "60 used" in run("run job.yaml").stdout


@pytest.mark.parametrize("name", ["job.yaml", "job.json"])
def test_a_job_file_in_a_code_page_is_told_what_to_be_saved_as(name):
    Path(name).write_text('{"values": "Höhe"}', "cp1252")
    assert "Save it as UTF-8" in run(f"run {name}", status=2).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIT + "smoothign: 1", "'smoothign' is not known. Did you mean 'smoothing'?"),
        (FIT + "solver: cholesy", "Did you mean 'cholesky'?"),
        (FIT + "tol: 1\n", "tol must be less than 1"),
        (FIT + "tol: 0.1\ntol: 0.01", "given twice"),
        (FIT + "degree: yes", "cannot be true or false"),
        (FIT + "kernel: !!python/object/apply:os.getpid []", "cannot be read"),
        (FIT + "kernel: [", "cannot be read"),
        (FIT.replace("fit", "fitt"), "kind must be one of map, grid, fit, evaluate, contour"),
        ("kind: fit\ninputs: []", "output: Field required"),
        ("- 1", "keys"),
        ("", "keys"),
        ("[" * 5_000, "cannot be read"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_bad_job_file_is_explained(text, message):
    Path("job.yaml").write_text(text)
    assert message in run("run job.yaml", status=2).stderr


def test_a_job_that_died_just_after_delivering_is_not_done_again(monkeypatch):
    job, receipt = parse_job(grid_job("out.zarr", overwrite=True)), locate("receipt")
    run("grid small.csv -o out.zarr --shape 2,2")
    with monkeypatch.context() as patch:
        patch.setattr(runs.Run, "close", lambda run, _: run._lease.abandon())
        report = run_job(job, None, receipt)
    assert run_job(job, lambda: pytest.fail("it ran again"), receipt) == report
    assert sorted(os.listdir()) == ["out.zarr", "receipt", "small.csv"]
    run("grid small.csv -o out.zarr --shape 2,2 --overwrite")
    run_job(job, None, receipt)
    assert xarray.open_zarr("out.zarr")["z"].shape == (5, 6)


def confined(root, job, allowed=()):
    confinement = Confinement(root, allowed)
    confinement.check(job := parse_job(job))
    return confinement.resolve(replace(job, inputs=confinement.expand(job.inputs)))


@pytest.mark.parametrize(
    "name",
    [
        *("../root-of-another/secret.csv", "a/../../root-of-another/secret.csv", "../*/*.csv"),
        *("linked.csv", "folder/secret.csv", "l*.csv", "f*/*.csv", "store.zarr"),
        *(".", ".rbfdask/jobs.sqlite", ".r*/*", "{root}-of-another/secret.csv"),
        *("file://{root}/small.csv", "zip::small.csv", "s3://bucket/open-not/a.csv"),
        *("s3://bucket/open/../a.csv", "s3://bucket/open/%2e%2e/a.csv", "s3://bucket/open/a::b"),
    ],
)
def test_an_input_cannot_lead_out_of_the_root(root, name):
    other = root.with_name("root-of-another")
    Path("linked.csv").symlink_to(other / "secret.csv")
    Path("folder").symlink_to(other)
    Path("store.zarr/x").mkdir(parents=True)
    Path("store.zarr/x/0").symlink_to(other / "secret.csv")
    write_points(".rbfdask/jobs.sqlite")
    with pytest.raises(InputError, match=r"leads out|allowed URL"):
        confined(root, grid_job("out.zarr", name.format(root=root)), ("s3://bucket/open",))


@pytest.mark.parametrize(
    "more",
    [{"plot": "../a.png"}, {"grid": {"like": "../a.tif"}}, {"grid": {"mask_polygon": "../a.wkt"}}],
)
def test_no_other_path_leads_out_of_the_root(root, more):
    with pytest.raises(InputError, match="leads out"):
        confined(root, grid_job("out.zarr") | more)


@pytest.mark.parametrize("link", ["out.zarr", ".out.zarr.unfinished", "out.zarr/.unfinished"])
def test_an_output_cannot_lead_out_of_the_root(root, link):
    Path(link).parent.mkdir(exist_ok=True)
    Path(link).symlink_to(root.with_name("root-of-another"))
    with pytest.raises(InputError, match="leads out"):
        confined(root, grid_job("out.zarr"))


def test_links_and_urls_that_stay_within_bounds_are_followed(root):
    Path("latest.csv").symlink_to("small.csv")
    assert confined(root, grid_job("out.zarr", "l*.csv")).inputs == [str(root / "small.csv")]
    Path("again").symlink_to(".")
    Path("once more").symlink_to(".")
    assert len(confined(root, grid_job("out.zarr", "**/*.csv")).inputs) == 1
    assert len(rbfdask.read_points("**/*.csv").points) == 60
    url = "s3://bucket/open/a.csv"
    assert Confinement(root, ("s3://bucket/open",)).address(url) == url


def test_a_name_within_a_store_cannot_lead_out_of_it(root):
    other = root.with_name("root-of-another") / "secret.zarr"
    zarr.create_array(other, data=np.arange(4.0), zarr_format=2)
    group = zarr.create_group("table.zarr", zarr_format=2)
    for name in "xyz":
        group.create_array(name, data=np.zeros(4))
    zarr.consolidate_metadata("table.zarr", zarr_format=2)
    listing = Path("table.zarr/.zmetadata")
    listing.write_text(
        listing.read_text().replace('"z/', f'"{os.path.relpath(other, "table.zarr")}/')
    )
    with pytest.raises(InputError):
        rbfdask.read_points("table.zarr")
    with pytest.raises(InputError, match="outside it"):
        locate("table.zarr") / "../small.csv"


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_a_pickle_in_a_store_is_never_loaded():
    zarr.create_array("table.zarr", data=np.ones((4, 3)), zarr_format=2, compressors=None)
    metadata = json.loads(Path("table.zarr/.zarray").read_text())
    Path("table.zarr/.zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    Path("table.zarr/0.0").write_bytes(pickle.dumps(MakesAFolder()))
    assert "pickle" in run("fit table.zarr -o m.zarr", status=2).stderr
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--root absent", "not a folder"),
        ("--root . --scheduler nowhere", "not an address"),
        ("--root . --scheduler tcp://scheduler.invalid:8786", "tls://"),
        ("--root . --allow-url file:///", "allowed URL"),
        ("--root . --workers 1 --memory-limit 1", "at least 500MB"),
    ],
)
def test_the_service_refuses_unsafe_or_bad_options(options, message):
    assert message in run(f"serve {options}", status=2).stderr
