"""The gallery's scripts run, and its page shows their code, their commands and their figures."""

import re
import runpy
import shlex
from pathlib import Path
from unittest.mock import Mock

import pyogrio
import pytest
from commands import run
from places import REPOSITORY

from rbfdask._base.options import checked
from rbfdask._mapping.options import MapOptions

pytestmark = pytest.mark.usefixtures("in_a_folder")

SCRIPTS, PICTURES = REPOSITORY / "examples/gallery", REPOSITORY / "docs/gallery"
SECTIONS = {
    re.search(r"examples/gallery/(\w+)\.py", section)[1]: section
    for section in (REPOSITORY / "docs/gallery.md").read_text("utf-8").split("\n## ")[1:]
}
NUMBER = re.compile(r"\b\d+(?:[,.]\d+)*")


def blocks_of(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", SECTIONS[name], re.S | re.M)


def numbers_in(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


def test_every_job_is_on_the_page():
    assert set(SECTIONS) == {script.stem for script in SCRIPTS.glob("*.py")} - {"small_png"}


@pytest.mark.parametrize("name", SECTIONS)
def test_the_pages_python_is_the_scripts(name):
    blocks, script = blocks_of(name, "python"), (SCRIPTS / f"{name}.py").read_text()
    assert "make_map" in blocks[0]
    for block in blocks:
        assert block in script


@pytest.mark.parametrize("name", [name for name in SECTIONS if blocks_of(name, "sh")])
def test_the_command_makes_the_same_call(name, monkeypatch):
    class CalledError(BaseException):
        """Stops the command before it does any work."""

    library, make_map = Mock(), Mock(side_effect=CalledError)
    exec(blocks_of(name, "python")[0], {"rbfdask": library})
    monkeypatch.setattr("rbfdask._mapping.make_map.make_map", make_map)
    [command] = blocks_of(name, "sh")
    with pytest.raises(CalledError):
        run(shlex.split(command.replace("\\\n", ""))[1:])

    (data, output), options = library.make_map.call_args
    ([command_data], command_output), flags = make_map.call_args
    assert (command_data, command_output, flags.pop("plain")) == (data, output, False)
    del flags["keep_model"], flags["client"]
    assert checked(MapOptions, flags) == checked(MapOptions, options)


@pytest.fixture
def run_script(monkeypatch, capsys):
    """Runs a script, compares its words and pictures with the page, and returns its variables."""
    monkeypatch.syspath_prepend(SCRIPTS)

    def run_and_compare(name):
        variables = runpy.run_path(str(SCRIPTS / f"{name}.py"))
        printed, [shown] = capsys.readouterr().out, blocks_of(name, "text")
        assert NUMBER.sub("", printed) == NUMBER.sub("", shown)
        assert numbers_in(printed) == pytest.approx(numbers_in(shown), rel=0.06)
        pictures = re.findall(r"\(gallery/(\S+\.png)\)", SECTIONS[name])
        assert set(pictures) == {made.name for made in Path().glob("*.png")}
        for picture in pictures:
            assert Path(picture).stat().st_size < 150_000
            assert (PICTURES / picture).stat().st_size < 150_000
        return variables

    return run_and_compare


@pytest.mark.slow
def test_the_terrain(run_script):
    job = run_script("terrain")
    assert job["error"] < 9
    assert 0.93 < job["covered"] < 0.97
    levels = pyogrio.read_dataframe("terrain.gpkg").level
    assert set(levels) == set(range(300, 1001, 100))


@pytest.mark.slow
def test_the_soundings(run_script):
    job = run_script("soundings")
    assert job["error"] < 19
    assert (job["on_land"], job["nodes"].depth.min()) == (0, 0)


@pytest.mark.slow
def test_the_rainfall(run_script):
    job = run_script("rainfall")
    assert job["error"] < 0.8
    assert job["mapped_total"] == pytest.approx(job["true_total"], rel=0.01)
    assert list(job["rain"].date.values) == list(job["dates"])


@pytest.mark.slow
def test_the_orebody(run_script):
    job = run_script("orebody")
    assert job["error"] < 0.025
    assert job["shell"].is_watertight
    assert job["volume"] == pytest.approx(job["true_volume"], rel=0.01)


@pytest.mark.slow
def test_the_soils(run_script):
    assert run_script("soils")["right"] > 0.93
