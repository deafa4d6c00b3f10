"""Small surveys with known values, and the command's result on files of them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray
from commands import run

_GENERATOR = np.random.default_rng(0)
EAST, NORTH = (_GENERATOR.random((2, 60)) * [[1000], [600]] + [[500_000], [6_650_000]]).round(3)
LON, LAT = (_GENERATOR.random((2, 60)) * [[6], [5]] + [[20], [36]]).round(4)


def depth_at(east, north):
    return 20 + 0.01 * (east - 500_000) + 0.03 * (north - 6_650_000)


DEPTH = depth_at(EAST, NORTH)


def write_table(name="a.csv", header=True, sep=",", **columns):
    pd.DataFrame(columns).to_csv(name, index=False, header=header, sep=sep)


def write_lines(*lines, name="a.csv"):
    Path(name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def gridded(arguments, command="grid"):
    """The grid, and the warnings. Other tests check that no warning comes unasked."""
    result = run(f"{command} {arguments} -o out.nc --overwrite")
    with xarray.open_dataset("out.nc") as dataset:
        return dataset.load(), " ".join(re.findall("Warning: (.*)", result.stderr))


def quietly_gridded(arguments, command="grid"):
    dataset, warnings = gridded(arguments, command)
    assert not warnings
    return dataset


def refusal(arguments, command="grid"):
    return run(f"{command} {arguments} -o out.nc --overwrite", status=2).stderr


def assert_rows(found, *columns, atol=1e-9):
    rows = np.column_stack([found.points, found.values])
    np.testing.assert_allclose(rows, np.column_stack(columns), rtol=0, atol=atol)
