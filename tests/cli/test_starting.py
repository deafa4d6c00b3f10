"""A small job needs no compiled loops, and a large one compiles them on two cores, once."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray
from oracles import scattered

import rbfdask

# Runs the command, and then lists the packages that it imported.
WATCHED = """
import atexit, runpy, sys
atexit.register(lambda: print(*{name.split(".")[0] for name in sys.modules}))
runpy.run_module("rbfdask", run_name="__main__")
"""


def run(folder, *arguments, **environment):
    return subprocess.run(
        [sys.executable, "-c", WATCHED, *arguments, "--overwrite"],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )


def table(folder, count, noise=0.0):
    points, values = scattered(count, noise=noise)
    np.savetxt(
        folder / "a.csv",
        np.column_stack([points, values]),
        delimiter=",",
        header="x,y,z",
        comments="",
    )
    return points, values


def test_a_small_grid_is_made_without_numba(tmp_path):
    points, values = table(tmp_path, 186)
    imported = run(tmp_path, "grid", "a.csv", "-o", "a.zarr").stdout.split()
    assert "numpy" in imported
    assert not {"numba", "llvmlite", "distributed", "pandas"} & set(imported)
    found = xarray.open_zarr(tmp_path / "a.zarr")["z"]
    nodes = np.stack(np.meshgrid(found.x, found.y), axis=-1).reshape(-1, 2)
    np.testing.assert_allclose(found.values.ravel(), rbfdask.fit(points, values)(nodes), atol=1e-6)


@pytest.mark.slow
def test_a_small_map_chooses_without_numba_what_the_library_chooses(tmp_path):
    points, values = table(tmp_path, 100, noise=0.05)
    done = run(tmp_path, "map", "a.csv", "-o", "a.zarr", "--spacing", "0.05")
    assert "numba" not in done.stdout.split()
    found = xarray.open_zarr(tmp_path / "a.zarr")["z"]
    nodes = np.stack(np.meshgrid(found.x, found.y), axis=-1).reshape(-1, 2)
    model = rbfdask.fit(points, values, "auto")
    assert model.report.kernel in done.stdout
    np.testing.assert_allclose(found.values.ravel(), model(nodes), atol=1e-6)


@pytest.mark.slow
def test_a_run_says_when_it_compiles_and_a_warm_one_does_not(tmp_path):
    table(tmp_path, 6_000)
    line, cache = (
        ["fit", "a.csv", "--kernel", "thin_plate_spline", "-o", "a.zarr"],
        tmp_path / "cache",
    )
    runs = [run(tmp_path, *line, NUMBA_CACHE_DIR=str(cache)) for _ in range(2)]
    assert ["Compiling" in each.stderr for each in runs] == [True, False]
    assert not list(cache.rglob("kriging.*"))


@pytest.mark.slow
def test_the_other_processes_leave_the_very_loops_that_a_fit_calls(tmp_path):
    program = """
import rbfdask
from oracles import scattered
from rbfdask._cli import compiling
from rbfdask._fmm import m2l, m2m_l2l, p2m_l2p, p2p, p2p_single, traversal
from rbfdask._precond import factor
loops = p2p._p2p, m2l._m2l, m2m_l2l._m2m_l2l, p2m_l2p._p2m, p2m_l2p._l2p, traversal._classify
loops += p2p_single._p2p_single, factor._solve_groups
compiling.compile_sums()
compiling.compile_solves()
before = [loop.signatures for loop in loops]
rbfdask.fit(*scattered(200_000))
assert all(before) and before == [loop.signatures for loop in loops]
"""
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | paths, check=True)


@pytest.mark.slow
def test_a_programs_first_small_job_needs_no_numba_and_agrees_with_its_second():
    program = """
import sys
import numpy as np
import rbfdask
from oracles import scattered
from rbfdask._jit.twins import twins_allowed
points, values = scattered(100, noise=0.05)
found = []
for is_second in (False, True):
    with twins_allowed():
        found.append(rbfdask.fit(points, values, "auto")(points))
    assert ("numba" in sys.modules) == is_second
np.testing.assert_allclose(*found, atol=1e-6)
"""
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | paths, check=True)
