"""With each option, ``make_map`` of a path, a frame or a GeoDataFrame equals the command.

The options that the output stores give the same map again.
"""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray
from click.testing import CliRunner
from deliveries import delivered, differences
from option_cases import case_of, job_for, pairs

import rbfdask
from rbfdask._base.errors import collecting_warnings
from rbfdask._cli.main import main

pytestmark = pytest.mark.slow

# These are about the text of a file, which a frame has left behind.
_OF_TEXT = ("encoding", "nondetects")
# The routes differ only in how options and rows arrive, which a grid shows for every option.
_OF_EVERY_FORM = (
    "inputs",
    "values",
    "kernel",
    "weights",
    "geographic",
    "separate",
    "categories",
    "layers",
    "model",
)


def keywords_of(job):
    """Flatten a job's document into the options of ``make_map``."""
    options = {k: own for k, own in job.items() if k not in ("kind", "inputs", "output", "grid")}
    return options | job.get("grid", {})


def flag(name, value):
    word = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{word}" if value else f"--no-{word}"
    if isinstance(value, dict):
        value = [f"{key}={own}" for key, own in value.items()]
    entries = np.array(value, object).ravel()
    return f"--{word}={','.join('' if each is None else str(each) for each in entries)}"


def by_command(job):
    flags = [flag(*pair) for pair in keywords_of(job).items()]
    result = CliRunner().invoke(main, [job["kind"], *job["inputs"], "-o", job["output"], *flags])
    assert result.exit_code == 0, result.output
    return delivered(job)


def by_python(job, data, **changed):
    options = keywords_of(job) | changed
    with collecting_warnings([].append):
        return rbfdask.make_map(data, job["output"], plain=job["kind"] == "grid", **options)


@pairs("grid", "map", "stack", where=lambda form, name: form == "grid" or name in _OF_EVERY_FORM)
def test_a_path_a_frame_and_a_geodataframe_give_the_commands_map(form, name, folder):
    def job(route):
        return job_for(form, name, case_of(form, name).value, f"{folder}/{route}")

    expected, [path] = by_command(job("command")), job("command")["inputs"]
    written = by_python(job("path"), path).dataset
    assert not differences(expected, delivered(job("path")))
    with collecting_warnings([].append):
        repeated = rbfdask.make_map(path, **json.loads(written.rbfdask_options)).dataset
    xarray.testing.assert_allclose(repeated.load(), written.load(), rtol=1e-5, atol=1e-5)
    if not path.endswith(".csv") or name in _OF_TEXT:
        return

    frame = pd.read_csv(path)
    result = by_python(job("frame"), frame)
    assert not differences(expected, delivered(job("frame")))
    if form == "map":  # Its dataset is evaluated anew, and its GeoTIFF is north-up.
        arrays = {key: own.to_numpy()[::-1] for key, own in result.dataset.items()}
        assert not differences({key: expected[key] for key in arrays}, arrays)

    if {"x", "y"} <= set(frame) and name not in ("coords", "nodata", "angles", "categories"):
        places = geopandas.points_from_xy(frame.pop("x"), frame.pop("y"), crs=job("")["crs"])
        by_python(job("geo"), geopandas.GeoDataFrame(frame, geometry=places), crs=None)
        assert not differences(expected, delivered(job("geo")))
