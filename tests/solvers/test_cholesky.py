"""The blocked factorisation."""

import numpy as np
import pytest
from distributed import get_task_stream
from faults import recording, striking
from oracles import dense_interpolant, scattered, targets_in
from scipy.interpolate import RBFInterpolator

import rbfdask
from rbfdask import ConvergenceError
from rbfdask._base.events import Stage
from rbfdask._fit import solving
from rbfdask._runtime.dask.clients import local_workers
from rbfdask._runtime.planning import PROCESS_BYTES
from rbfdask._runtime.resources import Resources
from rbfdask._solvers.cholesky import blocks
from rbfdask.kernels import Gaussian, Sobolev, Wendland


@pytest.mark.slow
def test_two_workers_spill_and_agree_with_scipy_at_8000_points_in_5d():
    (points, values), targets = scattered(8_000, 5), targets_in(500, 5)
    spilled = []
    with local_workers(2, "600MB") as client, get_task_stream(client) as stream:

        def look():
            spilled.extend(client.run(lambda dask_worker: len(dask_worker.data.slow)).values())

        with striking((Stage.CHECKING, 0), look):
            model = rbfdask.fit(points, values, "cubic", 2, solver="cholesky", client=client)
    assert len({task["worker"] for task in stream.data if "factor_tile" in task["key"]}) == 2
    assert sum(spilled) > 0
    expected = RBFInterpolator(points, values, kernel="cubic", degree=2)(targets)
    np.testing.assert_allclose(model(targets), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("degree", [-1, 2])
@pytest.mark.parametrize(
    ("kernel", "dimension", "most"),
    [(Wendland(2, 0.03), 2, 0.6), (Sobolev(0.5, 0.001), 1, 0.2)],
    ids=repr,
)
@pytest.mark.slow
def test_zero_tiles_are_skipped(kernel, dimension, most, degree, monkeypatch):
    built, matrix_tile = [], blocks.matrix_tile
    monkeypatch.setattr(blocks, "_SMALL_PANEL", 100)
    monkeypatch.setattr(blocks, "matrix_tile", lambda *a: built.append(1) or matrix_tile(*a))
    (points, values), targets = scattered(3_000, dimension), targets_in(300, dimension)
    model = rbfdask.fit(points, values, kernel, degree, solver="cholesky")
    assert 30 < len(built) < most * 30 * 31 / 2
    expected = dense_interpolant(kernel, points, values, targets, degree)
    np.testing.assert_allclose(model(targets), expected, rtol=0, atol=1e-8)


def test_one_process_keeps_a_factor_beyond_its_memory_on_disk(monkeypatch, tmp_path):
    monkeypatch.setattr(blocks, "_SMALL_PANEL", 200)
    small = Resources(1, 2, PROCESS_BYTES + 10e6, can_spill=False)
    monkeypatch.setattr(Resources, "of_this_process", lambda: small)
    monkeypatch.setattr(solving.tempfile, "tempdir", str(tmp_path))
    (points, values), tiles = scattered(3_000, 4), []
    with striking((Stage.CHECKING, 0), lambda: tiles.extend(tmp_path.rglob("*.npz"))):
        model = rbfdask.fit(points, values, solver="cholesky")
    assert len(tiles) == 15 * 16 / 2
    assert not list(tmp_path.iterdir())
    np.testing.assert_allclose(model(points), values, atol=1e-9)


@pytest.mark.slow
def test_auto_falls_back_in_a_store_or_says_what_to_change(monkeypatch, tmp_path):
    (points, values), kernel = scattered(2_500), Gaussian(2.7 / 50)
    with recording() as moments:
        model = rbfdask.fit(points, values, kernel, store=tmp_path / "model.zarr")
    assert "The cg solver failed, so cholesky is tried on the same system" in moments
    assert model.report.solver == "cholesky"
    monkeypatch.setattr(solving, "FALLBACK_SECONDS", 0)
    with pytest.raises(ConvergenceError, match=r"smaller scale.*not tried.*solver='cholesky'"):
        rbfdask.fit(points, values, kernel)
