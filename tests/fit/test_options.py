"""An option's declaration reaches Python, the flags, the jobs and the digest."""

import inspect
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from places import REPOSITORY

import rbfdask
from rbfdask._analysis.options import FoldOptions
from rbfdask._base.option_kinds import LENGTH
from rbfdask._base.options import option, options_of
from rbfdask._cli.main import main
from rbfdask._fit.options import ConstraintOptions, FitOptions
from rbfdask._fit.settings import Settings, check_settings
from rbfdask._io.options import InputOptions
from rbfdask._jobs.description import KINDS, GridOptions
from rbfdask._model.grid.options import CONTOUR_NODES, LayerOptions
from rbfdask._model.grid.request import GridRequest
from rbfdask._store.runs import digest

POINTS = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.25], [0.25, 0.75]])
VALUES, GRID = np.arange(1.0, 7), rbfdask.Grid([(0, 1), (0, 1)], 0.5)


@pytest.mark.parametrize(
    ("function", "group"),
    [
        (rbfdask.fit, FitOptions),
        (rbfdask.cross_validate, FitOptions),
        (rbfdask.cross_validate, FoldOptions),
        (rbfdask.read_points, InputOptions),
        (rbfdask.Model.grid, LayerOptions),
        (rbfdask.Model.write_grid, LayerOptions),
    ],
)
def test_python_takes_each_option_with_its_declared_default(function, group):
    parameters = inspect.signature(function).parameters
    declared = {name: each.default for name, each in options_of(group).items() if name != "plot"}
    assert {name: parameters[name].default for name in declared} == declared


def test_fit_has_no_undeclared_option_and_documents_each():
    parameters = set(inspect.signature(rbfdask.fit).parameters)
    of_the_rows = {"points", "values", "smoothing", "weights", "geographic", "crs", "covariates"}
    declared = options_of(FitOptions) | options_of(ConstraintOptions)
    assert declared.keys() <= parameters
    assert parameters - set(declared) == of_the_rows | {"store", "client"}
    assert parameters <= set(re.findall(r"^(\w+) : ", inspect.getdoc(rbfdask.fit), re.MULTILINE))


def test_a_misspelled_option_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'logs'"):
        rbfdask.cross_validate(POINTS, VALUES, logs=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_has_a_key_for_each_flag_of_its_command(kind):
    keys = dict(KINDS[kind].model_fields)
    keys |= GridOptions.model_fields if keys.pop("grid", None) else {}
    if kind == "contour":  # it refuses a grid's other keys
        keys = {
            k: key
            for k, key in keys.items()
            if k in CONTOUR_NODES or k not in GridOptions.model_fields
        }
    with main.commands[kind].make_context(kind, ["in", "-o", "out"]) as context:
        given = context.params
    of_the_run = {"scheduler", "workers", "memory_limit", "dry_run", "quiet", "as_json"}
    assert set(given) - of_the_run == set(keys) - {"kind"}
    assert all(key.is_required() or given[name] is None for name, key in keys.items())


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
    assert rbfdask.fit(POINTS, VALUES, **options)._record.fingerprint.startswith(released)


@pytest.mark.parametrize(
    ("mask", "options", "released"),
    [
        (None, {"plot": "map.png"}, "6ab22045b2a943e0"),
        (None, {"layers": ["slope", "std"], "dtype": "float32"}, "1d046aafd6396b9d"),
        (rbfdask.Mask(distance=0.5, hull=True), {}, "be0a0c9e1ce4df8b"),
    ],
)
def test_a_grids_digest_is_the_released_one(mask, options, released):
    request = GridRequest.of(GRID, mask, ".nc", **options)
    assert request.identity["grid options"].startswith(released)


def test_every_option_changes_the_digest_where_it_acts():
    usual = {"kernel": "sobolev", "block_size": 1.0}
    changes = {"kernel": "gaussian", "degree": 2, "anisotropy": [1, 2], "criterion": "loo"}
    changes |= {"max_condition": 1e6, "tol": 1e-8, "solver": "cg", "duplicates": "first"}
    changes |= {"block_size": 2.0, "block_method": "median", "log": True, "limits": (0, 1)}
    changes |= {"smoothing": "auto", "geographic": True, "crs": 32612}
    changes |= {"variance": "local", "robust": True, "covariates": 1}
    variants = [usual, *(usual | {name: value} for name, value in changes.items())]
    assert len({digest(check_settings(2, **each).as_data()) for each in variants}) == len(variants)


def test_a_later_option_is_in_the_digest_once_it_is_used():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Later(Settings):
        reach: float | None = option(None, LENGTH, "")

    today = check_settings(2)
    assert Later(**vars(today)).as_data() == today.as_data()
    assert Later(**vars(today), reach=2.0).as_data() == [*today.as_data(), ["reach", 2.0]]


USING_THE_NEW_OPTION = """
import inspect, numpy, pytest, rbfdask
from click.testing import CliRunner
from rbfdask._cli.main import main
from rbfdask._jobs.description import parse_job
from rbfdask._jobs.opening import OpenedInputs

assert "copy" in rbfdask.__file__
table = numpy.random.default_rng(0).random((9, 3))
numpy.savetxt("a.csv", table, delimiter=",")
for command in ("grid", "fit", "validate"):
    assert "--reach LENGTH" in CliRunner().invoke(main, [command, "--help"]).output
assert "--reach" in CliRunner().invoke(main, "fit a.csv -o m.zarr --reach -1").stderr
job = parse_job({"kind": "fit", "inputs": "a.csv", "output": "m.zarr", "reach": 2})
assert OpenedInputs.of(job).settings.as_data()[-1] == ["reach", 2.0]
for function in (rbfdask.fit, rbfdask.cross_validate):
    assert "reach" in inspect.signature(function).parameters
    with pytest.raises(rbfdask.InputError, match="reach must be greater than zero"):
        function(table[:, :2], table[:, 2], reach=-1)
"""


@pytest.mark.slow
def test_a_new_option_takes_two_files(tmp_path):
    """As CONTRIBUTING.md says: its declaration, and the signature of ``fit``."""
    package = tmp_path / "copy" / "rbfdask"
    shutil.copytree(REPOSITORY / "rbfdask", package, ignore=shutil.ignore_patterns("__pycache__"))
    for file, line, added in [
        ("options.py", "    log: bool", '    reach: float | None = option(None, LENGTH, "Far.")\n'),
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
