"""The examples in the docstrings, the README and the tutorial run as they are written."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys

import pytest
from commands import run
from docstrings import assert_examples_hold
from matplotlib.figure import Figure
from places import REPOSITORY

import rbfdask
from rbfdask import kernels

pytestmark = pytest.mark.usefixtures("in_a_folder")

PUBLIC = {name: getattr(each, name) for each in (rbfdask, kernels) for name in each.__all__}
METHODS = {
    f"Model.{name}": method
    for name, method in inspect.getmembers(rbfdask.Model, inspect.isfunction)
    if name == "__call__" or not name.startswith("_")
}
# The client's example needs a service, and is run among the tests of that.
WITH_EXAMPLES = {
    name: public
    for name, public in (PUBLIC | METHODS | {"Grid.like": rbfdask.Grid.like}).items()
    if callable(public) and not name.endswith(("Error", "Warning", "ServiceClient"))
}


def blocks_in(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (REPOSITORY / page).read_text(), re.S | re.M)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_of_a_docstring(name):
    assert_examples_hold(name, WITH_EXAMPLES[name])


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: \S*?(\w+)$", (REPOSITORY / "docs/reference.md").read_text(), re.M)
    assert set(listed) == set(PUBLIC) - {"__version__", "findings", "kernels"}


def test_the_readmes_python(tmp_path):
    names = {}
    for language, code in blocks_in("README.md"):
        if language == "python":
            exec(code, names)
    assert names["model"].report.residual < 1e-6
    assert names["result"].report.validated_error < 0.01
    assert {"depth.tif", "depth.gpkg", "surface.zarr"} <= {each.name for each in tmp_path.iterdir()}


@pytest.mark.slow
def test_the_examples_of_constraints():
    names = {}
    for language, code in blocks_in("docs/constraints.md"):
        if language == "python":
            exec(code, names)
    assert (names["floored"].report.active_bounds, len(names["lines"])) == (2, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "totals",
        "exceedance",
        "realisations",
        "blocks",
        "profiles",
        "groups",
        "time",
        "shores",
        "channels",
    ],
)
def test_the_examples_of_a_page_hold_and_make_its_picture(page):
    script = runpy.run_path(str(REPOSITORY / "examples/answers.py"))
    script[page](figure := Figure(), script["names_of"](page))
    assert len(figure.axes) >= 2


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    """Its commands say what it shows, but for the digits, and its Python's assertions hold."""
    (tmp_path / "examples").symlink_to(REPOSITORY / "examples")
    said = ""
    for language, code in blocks_in("docs/tutorial.md"):
        if language == "python":
            exec(code, {})
        elif language == "text":
            for line in code.splitlines():
                assert without_digits(line) in without_digits(said)
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line)
            if program == "python":
                subprocess.run([sys.executable, *arguments], check=True)
            else:
                said = run(arguments).output
    assert (tmp_path / "depth.png").is_file()


def without_digits(text):
    return re.sub(r"[-+\d.e]*\d|\s", "", text)
