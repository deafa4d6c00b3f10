"""A message names an option as its reader would write it."""

import ast
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from commands import run
from places import REPOSITORY

import rbfdask
from rbfdask._base.errors import marked_text
from rbfdask._base.spelling import as_arguments, as_flags, as_keys

FLAGS = {name: "--" + name.replace("_", "-") for name in ("to_crs", "limits", "geographic")}
FLAGS |= {"solver": "--solver", "spacing": "--spacing", "workers": "--workers"}


@pytest.mark.parametrize(
    ("marked", "flag", "key"),
    [
        ("to_crs", "--to-crs", "to_crs"),
        ("to_crs=", "--to-crs", "the key to_crs"),
        ("geographic=True", "--geographic", "geographic: true"),
        ("geographic=False", "--no-geographic", "geographic: false"),
        ("limits=(0, None)", "--limits 0,inf", "limits: [0, null]"),
        ("solver='cg'", "--solver cg", "solver: cg"),
        ("grid.spacing", "--spacing", "grid.spacing"),
        ("tol=0.1", "tol: 0.1", "tol: 0.1"),
    ],
)
def test_the_three_spellings(marked, flag, key):
    message = f"Give ``{marked}`` or `y`."
    assert as_arguments(message) == f"Give {marked} or `y`."
    assert as_flags(message, FLAGS) == f"Give {flag} or `y`."
    assert as_keys(message) == f"Give {key} or `y`."


def test_an_error_from_a_worker_keeps_its_marks():
    error = pickle.loads(pickle.dumps(rbfdask.InputError("Raise ``tol``.")))
    assert (str(error), error.args) == ("Raise tol.", ("Raise tol.",))
    assert marked_text(error) == "Raise ``tol``."


@pytest.mark.usefixtures("in_a_folder")
def test_one_fault_from_python_a_command_and_a_job():
    table = np.random.default_rng(0).random((9, 3)) - [0, 0, 0.5]
    np.savetxt("a.csv", table, delimiter=",")
    with pytest.raises(rbfdask.InputError, match=r"use limits=\(0, None\)\.$"):
        rbfdask.fit(table[:, :2], table[:, 2], log=True)
    assert "use --limits 0,inf." in run("fit a.csv -o m.zarr --log", status=2).stderr
    Path("job.yaml").write_text("{kind: fit, inputs: a.csv, output: m.zarr, log: true}")
    assert "use limits: [0, null]." in run("run job.yaml", status=2).stderr
    assert "--max-condition must" in run("fit a.csv -o m.zarr --max-condition 1", status=2).stderr


def test_only_the_commands_own_code_spells_out_a_flag():
    # These are reached only through commands that have the flags that they name.
    of_commands = {"_cli", "_service", "spelling.py", "inspection.py"}
    of_commands.add("summary.py")
    found = []
    for path in (REPOSITORY / "rbfdask").rglob("*.py"):
        if of_commands.isdisjoint(path.relative_to(REPOSITORY).parts):
            nodes = list(ast.walk(ast.parse(path.read_text())))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            texts = [str(n.value) for n in set(nodes) - docstrings if isinstance(n, ast.Constant)]
            found += [text for text in texts if re.search(r"--[a-z]", text)]
    assert found == []


@pytest.mark.usefixtures("in_a_folder")
def test_a_kernels_parameter_is_not_taken_for_a_flag():
    np.savetxt("a.csv", np.eye(3), delimiter=",")
    said = run("grid a.csv -o a.zarr --kernel bspline(spacing=-1)", status=2).stderr
    assert "Error: spacing must be" in said
