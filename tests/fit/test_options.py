"""An option's declaration reaches Python, the flags, the jobs and a run's identity."""

import inspect
import json
import re
import shutil
import subprocess
import sys
from dataclasses import MISSING, fields

import numpy as np
import pytest
from option_cases import KINDS
from places import REPOSITORY

import rbfdask
from rbfdask._analysis.options import FoldOptions
from rbfdask._base.options import options_of
from rbfdask._cli.main import main
from rbfdask._fit.options import ConstraintOptions, FitOptions
from rbfdask._fit.settings import check_settings
from rbfdask._io.options import InputOptions
from rbfdask._jobs.description import parse_job
from rbfdask._mapping.options import MapOptions
from rbfdask._model.grid.options import GridOptions, LayerOptions
from rbfdask._model.grid.request import GridRequest
from rbfdask._store.first_identity import first_format_digests
from rbfdask._store.identity import difference, digest

POINTS = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.25], [0.25, 0.75]])
VALUES, GRID = np.arange(1.0, 7), rbfdask.Grid([(0, 1), (0, 1)], 0.5)


@pytest.mark.parametrize(
    ("function", "group"),
    [
        (rbfdask.fit, FitOptions),
        (rbfdask.cross_validate, FitOptions),
        (rbfdask.cross_validate, FoldOptions),
        (rbfdask.read_points, InputOptions),
        (rbfdask.make_map, MapOptions),
        (rbfdask.make_map, GridOptions),
        (rbfdask.Model.grid, LayerOptions),
        (rbfdask.Model.write_grid, LayerOptions),
    ],
)
def test_python_takes_each_option_with_its_declared_default(function, group):
    parameters = inspect.signature(function).parameters
    declared = {name: each.default for name, each in options_of(group).items()}
    assert {name: parameters[name].default for name in declared} == declared


def test_fit_has_no_undeclared_option_and_documents_each():
    parameters = set(inspect.signature(rbfdask.fit).parameters)
    of_the_rows = {"points", "values", "smoothing", "weights", "geographic", "crs", "covariates"}
    of_the_rows.add("groups")
    declared = options_of(FitOptions) | options_of(ConstraintOptions)
    assert declared.keys() <= parameters
    assert parameters - set(declared) == of_the_rows | {"store", "client"}
    assert parameters <= set(re.findall(r"^(\w+) : ", inspect.getdoc(rbfdask.fit), re.MULTILINE))


def test_a_misspelled_option_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'logs'"):
        rbfdask.cross_validate(POINTS, VALUES, logs=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_has_a_key_for_each_flag_of_its_command(kind):
    keys = {each.name: each.default for each in fields(KINDS[kind])}
    keys |= dict.fromkeys(options_of(grid)) if (grid := keys.pop("grid", None)) else {}
    with main.commands[kind].make_context(kind, ["in", "-o", "out"]) as context:
        given = context.params
    of_the_run = {"scheduler", "workers", "memory_limit", "dry_run", "quiet", "as_json"}
    assert set(given) - of_the_run == set(keys) - {"kind"}
    assert all(default is MISSING or given[name] is None for name, default in keys.items())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("log", 2),
        ("tol", 0),
        ("tol", 1),
        ("tol", True),
        ("tol", "small"),
        ("degree", -2),
        ("degree", 1.5),
        ("degree", 101),
        ("solver", "lu"),
        ("limits", [2, 1]),
        ("limits", [1]),
        ("block_size", "3 furlongs"),
        ("block_size", -1),
        ("max_condition", 0.5),
        ("anisotropy", [1, "wide"]),
    ],
)
def test_a_bad_value_is_refused_in_the_same_words_on_every_route(name, value):
    table = np.column_stack([POINTS, VALUES])
    job = {"kind": "map", "inputs": "a.csv", "output": "b.zarr", name: value}
    messages = set()
    for call in (
        lambda: rbfdask.fit(POINTS, VALUES, **{name: value}),
        lambda: rbfdask.cross_validate(POINTS, VALUES, **{name: value}),
        lambda: rbfdask.make_map(table, **{name: value}),
        lambda: parse_job(job),
    ):
        with pytest.raises(rbfdask.InputError, match=name) as caught:
            call()
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize(("word", "meant"), [("no", False), ("false", False), ("yes", True)])
def test_a_job_may_spell_a_switch(word, meant):
    job = parse_job({"kind": "map", "inputs": "a.csv", "output": "b.zarr", "log": word})
    assert job.log is meant
    with pytest.raises(rbfdask.InputError, match="log"):
        parse_job({"kind": "map", "inputs": "a.csv", "output": "b.zarr", "log": f"{word}?"})


# The first release gave these, and stored runs and models are known by them.
@pytest.mark.parametrize(
    ("options", "released"),
    [
        ({}, "6768da2036cee4b2"),
        ({"criterion": "loo", "block_method": "median"}, "6768da2036cee4b2"),
        (
            {"kernel": "cubic", "degree": 2, "tol": 1e-8, "solver": "cg"}
            | {"duplicates": "first", "anisotropy": [1, 2]},
            "367a81bfa0060559",
        ),
        ({"smoothing": "auto", "criterion": "loo"}, "b310c823a99b8377"),
        ({"kernel": "sobolev", "max_condition": 1e6}, "7ee57689f62a4408"),
        ({"log": True, "limits": (0, None)}, "6676518f2e875b34"),
        ({"block_size": 0.1, "block_method": "median"}, "d77a6e1da0efd997"),
    ],
)
def test_a_fits_digest_is_the_released_one(options, released):
    identity = rbfdask.fit(POINTS, VALUES, **options)._record.identity
    assert digest(first_format_digests(identity)).startswith(released)


@pytest.mark.parametrize(
    ("mask", "options", "released"),
    [
        (None, {}, "6ab22045b2a943e0"),
        (None, {"layers": ["slope", "std"], "dtype": "float32"}, "1d046aafd6396b9d"),
        (rbfdask.Mask(distance=0.5, hull=True), {}, "be0a0c9e1ce4df8b"),
    ],
)
def test_a_grids_digest_is_the_released_one(mask, options, released):
    request = GridRequest.of(GRID, mask, ".nc", **options)
    assert first_format_digests(request.identity)["grid options"].startswith(released)


def test_every_option_changes_the_identity_where_it_acts():
    usual = {"kernel": "sobolev", "block_size": 1.0}
    changes = {"kernel": "gaussian", "degree": 2, "anisotropy": [1, 2], "criterion": "loo"}
    changes |= {"max_condition": 1e6, "tol": 1e-8, "solver": "cg", "duplicates": "first"}
    changes |= {"block_size": 2.0, "block_method": "median", "log": True, "limits": (0, 1)}
    changes |= {"geographic": True, "crs": 32612, "variance": "local", "robust": True}
    before = json.loads(json.dumps(check_settings(2, **usual).identity))
    assert difference(before, check_settings(2, **usual).identity) is None
    for name, value in changes.items():
        assert f"``{name}``" in difference(
            before, check_settings(2, **usual | {name: value}).identity
        )


def test_a_stored_fit_names_the_option_that_differs(tmp_path):
    rbfdask.fit(POINTS, VALUES, store=tmp_path / "m.zarr")
    with pytest.raises(rbfdask.InputError, match="tol was 1e-06, and is now 1e-08"):
        rbfdask.fit(POINTS, VALUES, tol=1e-8, store=tmp_path / "m.zarr")
    with pytest.raises(rbfdask.InputError, match="kernel was thin_plate_spline, and is now cubic"):
        rbfdask.fit(POINTS, VALUES, "cubic", store=tmp_path / "m.zarr")
    with pytest.raises(rbfdask.InputError, match=r"smoothing was 0\.0, and is now auto"):
        rbfdask.fit(POINTS, VALUES, smoothing="auto", store=tmp_path / "m.zarr")


def test_a_later_option_counts_only_once_it_is_used():
    then = {"data": "abc", "tol": 1e-6}
    assert difference(then, then | {"reach": None}) is None
    assert (
        difference(then, then | {"reach": 2.0})
        == "options (``reach`` was not given, and is now 2.0)"
    )


USING_THE_NEW_OPTION = """
import inspect, numpy, pytest, rbfdask
from click.testing import CliRunner
from rbfdask._cli.main import main
from rbfdask._jobs.description import parse_job
from rbfdask._mapping.survey import open_survey

assert "copy" in rbfdask.__file__
table = numpy.random.default_rng(0).random((9, 3))
numpy.savetxt("a.csv", table, delimiter=",")
for command in ("grid", "fit", "validate"):
    assert "--reach LENGTH" in CliRunner().invoke(main, [command, "--help"]).output
assert "--reach" in CliRunner().invoke(main, "fit a.csv -o m.zarr --reach -1").stderr
job = parse_job({"kind": "fit", "inputs": "a.csv", "output": "m.zarr", "reach": 2})
assert open_survey(job.inputs, job, True).settings.identity["reach"] == 2.0
for function in (rbfdask.fit, rbfdask.cross_validate):
    assert "reach" in inspect.signature(function).parameters
    with pytest.raises(rbfdask.InputError, match="reach must be greater than 0"):
        function(table[:, :2], table[:, 2], reach=-1)
"""


@pytest.mark.slow
def test_a_new_option_takes_two_files(tmp_path):
    """As CONTRIBUTING.md says: its declaration, and the signature of ``fit``."""
    package = tmp_path / "copy" / "rbfdask"
    shutil.copytree(REPOSITORY / "rbfdask", package, ignore=shutil.ignore_patterns("__pycache__"))
    for file, line, added in [
        ("options.py", "    log: Switch", '    reach: Length | None = option(None, "Far.")\n'),
        ("fitting.py", "    log: bool", "    reach: float | None = None,\n"),
    ]:
        path = package / "_fit" / file
        path.write_text(path.read_text().replace(line, added + line, 1))
    finished = subprocess.run(
        [sys.executable, "-c", USING_THE_NEW_OPTION],
        cwd=package.parent,
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
