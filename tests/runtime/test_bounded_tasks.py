"""No task, and not the driver, is handed all the points."""

import numpy as np
import pytest
from oracles import dense_interpolant, scattered, targets_in

import rbfdask
from rbfdask._fit.ingest import sources
from rbfdask._runtime import runtime
from rbfdask._solvers.cholesky import blocks
from rbfdask._solvers.cholesky.tiled import factorisation
from rbfdask.kernels import Polyharmonic


def rows_of_points(value, dimension):
    """How many distinct rows there are in all the tables of this width."""
    tables, pending = [np.empty((0, dimension))], [value]
    while pending:
        item = pending.pop()
        if isinstance(item, tuple | list):
            pending += item
        elif isinstance(item, np.ndarray) and item.shape[1:] == (dimension,):
            tables.append(item)
    return len(np.unique(np.concatenate([table[:, 0] for table in tables])))


@pytest.mark.parametrize("solver", ["cg", "cholesky"])
@pytest.mark.slow
def test_in_four_dimensions(solver, tile_size, monkeypatch, tmp_path):
    tile_size(500)
    monkeypatch.setattr(sources, "ROWS_PER_PART", 500)
    monkeypatch.setattr(blocks, "_SMALL_PANEL", 500)
    monkeypatch.setattr(factorisation, "_SUMMED_PANELS", 2)
    monkeypatch.setattr("rbfdask._solvers.cg.iteration._CHECKED_PAIRS", 0)
    seen, fetched, run_task, gather = [], [], runtime.run_task, runtime.Threads.gather

    def watched_task(function, *args):
        seen.append(rows_of_points(args, 4))
        return run_task(function, *args)

    def watched_gather(self, handles):
        results = gather(self, handles)
        fetched.append(rows_of_points(results, 4))
        return results

    monkeypatch.setattr(runtime, "run_task", watched_task)
    monkeypatch.setattr(runtime.Threads, "gather", watched_gather)
    monkeypatch.setattr(runtime.Threads, "wait", gather)
    monkeypatch.setattr("rbfdask._store.model_layout.CHUNK_ROWS", 500)
    (points, values), targets = scattered(4_000, 4), targets_in(100, 4)
    model = rbfdask.fit(points, values, "linear", solver=solver, store=tmp_path / "model.zarr")
    assert max(seen) < 0.8 * len(points)
    assert max(fetched) < 0.3 * len(points)
    assert model.report.iterations <= 14
    expected = dense_interpolant(Polyharmonic(1), points, values, targets, 0)
    np.testing.assert_allclose(model(targets), expected, atol=1e-5)
