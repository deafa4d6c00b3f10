"""``RBFInterpolator`` against SciPy's."""

import os
import pickle
import re
import subprocess
import sys

import dask.array
import numpy as np
import pytest
import scipy.interpolate
from expected_findings import warns_of
from oracles import scattered, targets_in, wavy
from places import SUPPORT

from rbfdask import InputError, RBFInterpolator
from rbfdask._scipy.problem import KERNELS
from rbfdask.findings import DataMissed, DegenerateNeighbours


def assert_like_scipy(points, values, targets, error=1e-6, **options):
    found = RBFInterpolator(points, values, **options)(targets)
    expected = scipy.interpolate.RBFInterpolator(points, values, **options)(targets)
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=0, atol=error)


@pytest.mark.slow
def test_scipys_own_tests_pass(tmp_path):
    """All but the one that replaces a private method."""
    line = "-p scipy_plugin -q -W error::rbfdask.AccuracyWarning"
    line += " --pyargs scipy.interpolate.tests.test_rbfinterp"
    result = subprocess.run(
        [sys.executable, "-m", "pytest", *line.split(), "-k", "not test_chunking"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(SUPPORT), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-5000:]
    assert int(re.search(r"(\d+) passed", result.stdout)[1]) > 150


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("neighbors", [None, 30])
def test_every_kernel_with_epsilon_smoothing_and_complex_arrays(kernel, neighbors):
    points, values = scattered(1_700, noise=0.01)
    values = values[:, None, None] * np.array([[1, 2j], [3 - 1j, 0]])
    smoothing = np.random.default_rng(0).choice([0.3, 2.0], len(points))
    options = {"kernel": kernel, "epsilon": 0.13, "smoothing": smoothing, "neighbors": neighbors}
    assert_like_scipy(300 * points - 40, values, 300 * targets_in(300) - 40, **options)


@pytest.mark.filterwarnings("ignore:`degree` should not be below")
@pytest.mark.parametrize(
    ("kernel", "degree", "dimension", "neighbors"),
    [
        ("linear", -1, 2, None),
        ("thin_plate_spline", -1, 2, None),
        ("thin_plate_spline", 0, 3, None),
        ("multiquadric", -1, 4, None),
        ("cubic", 0, 2, None),
        ("thin_plate_spline", -1, 2, 12),
    ],
)
def test_degrees_below_the_kernels_least(kernel, degree, dimension, neighbors):
    options = {"kernel": kernel, "degree": degree, "epsilon": 9.0, "neighbors": neighbors}
    assert_like_scipy(
        *scattered(1_700, dimension), targets_in(200, dimension), smoothing=1e-3, **options
    )


def test_beyond_scipys_size():
    (points, values), targets = scattered(80_000), 0.1 + 0.8 * targets_in(500)
    interpolator = pickle.loads(pickle.dumps(RBFInterpolator(points, values)))
    np.testing.assert_allclose(interpolator(points[:500]), values[:500], atol=1e-8)
    np.testing.assert_allclose(interpolator(targets), wavy(targets), atol=1e-4)


def test_ties_on_a_lattice_fall_as_in_scipy():
    points = np.indices((30, 30)).reshape(2, -1).T.astype(float)
    targets = np.indices((100, 100)).reshape(2, -1).T / 4
    assert_like_scipy(points, np.random.default_rng(0).random(900), targets, 1e-9, neighbors=14)


@pytest.mark.parametrize("neighbors", [None, 20])
def test_dask_targets_stay_lazy_and_missing_numbers_spread_as_in_scipy(neighbors):
    points, values = scattered(1_600)
    values, targets, loaded = np.column_stack([values, values]), targets_in(400), []
    values[3, 1] = np.nan
    lazy = dask.array.from_array(targets, chunks=(150, 1))
    lazy = lazy.map_blocks(lambda block: loaded.append(1) or block, meta=np.empty((0, 0)))
    result = RBFInterpolator(points, values, neighbors)(lazy)
    assert isinstance(result, dask.array.Array)
    assert not loaded
    expected = scipy.interpolate.RBFInterpolator(points, values, neighbors)(targets)
    np.testing.assert_allclose(result.compute(), expected, atol=1e-6)


def test_a_degenerate_neighbourhood_does_not_end_the_run():
    points = scattered(300)[0]
    line = np.column_stack([np.linspace(2, 3, 50), np.zeros(50)])
    points, targets = np.vstack([points, line, points[:1]]), [[2.5, 0.01], points[0], [0.5, 0.5]]
    values = np.append(points[:-1].sum(axis=1), points[0].sum() + 2)
    with pytest.raises(np.linalg.LinAlgError):
        scipy.interpolate.RBFInterpolator(points, values, 10)(targets)
    with warns_of(DegenerateNeighbours, count=2, total=3):
        found = RBFInterpolator(points, values, 10)(targets)
    np.testing.assert_allclose(found, [2.5, points[0].sum() + 1, 1.0], atol=1e-8)


@pytest.mark.parametrize("count", [30, 3_000])
def test_repeated_points_raise_as_in_scipy_unless_smoothed(count):
    points, values = (np.concatenate([table, table[:2]]) for table in scattered(count))
    with pytest.raises(np.linalg.LinAlgError, match="2 points repeat") as raised:
        RBFInterpolator(points, values)
    assert isinstance(raised.value, InputError)
    assert_like_scipy(points, values, targets_in(20), smoothing=1e-3)


@pytest.mark.parametrize("count", [200, 1_600])
def test_a_kernel_that_is_too_flat_warns_where_scipy_is_silent(count):
    with warns_of(DataMissed):
        RBFInterpolator(*scattered(count, noise=0.1), kernel="gaussian", epsilon=1.0)


def test_neighbours_of_very_uneven_smoothing():
    points, values = scattered(400, noise=0.1)
    options = {"neighbors": 20, "smoothing": np.where(np.arange(400) < 100, 1e12, 1e-4)}
    ours, theirs = (
        kind(points, values, **options)(points[:50] + 0.01)
        for kind in (RBFInterpolator, scipy.interpolate.RBFInterpolator)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_a_large_problem_warns_if_it_merges_points_that_disagree():
    points, values = scattered(1_600)
    points[0] = points[1] + 1e-8
    with warns_of(DataMissed):
        RBFInterpolator(points, values)
