"""The plan comes before the work, and is true."""

import json
import os
import re
import tracemalloc

import cases
import dask.array
import numpy as np
import pytest
from click.testing import CliRunner
from faults import recording
from watching import plan_of, watch

import rbfdask
from rbfdask._base.events import Stage
from rbfdask._cli.main import main
from rbfdask._precond.tiled.factor import StoredFactor
from rbfdask._runtime.planning import PROCESS_BYTES
from rbfdask._runtime.resources import Resources


@pytest.fixture(autouse=True)
def _in_a_folder_with_points(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("few.npy", np.column_stack(cases.hills(300)))


def test_a_dry_run_of_1e13_nodes_does_no_work_and_the_job_is_refused():
    line = "grid few.npy -o grid.zarr --shape 4000000,2500000 --workers 2 --memory-limit 1GB"
    with recording() as moments:
        plan = json.loads(CliRunner().invoke(main, f"{line} --dry-run --json").stdout)
    assert not {(Stage.SORTING, 0), (Stage.GRIDDING, 0)} & set(moments)
    assert (plan["targets"], plan["chunks"]) == (10**13, 7813 * 4883)
    assert plan["bytes_written"] == pytest.approx(8e13, rel=1e-3)
    assert plan["memory_per_worker"] < plan["memory_limit"] == 10**9
    assert plan["seconds"] > 86_400
    shown = CliRunner().invoke(main, f"{line} --dry-run").stdout
    assert all(word in shown for word in ("tiles", "memory a worker", "80,000.0 GB", "refused"))
    refused = CliRunner().invoke(main, line.partition(" --workers")[0])
    assert refused.exit_code == 2
    assert all(word in refused.stderr for word in ("Check the spacing", "80,000.0 GB", "days"))
    assert os.listdir() == ["few.npy"]


def test_a_plan_counts_one_tile_in_the_singular():
    shown = CliRunner().invoke(main, "grid few.npy -o grid.zarr --shape 9,9 --dry-run").stdout
    assert "1 tile, solver" in shown
    assert "81 in 1 tile\n" in shown


def test_a_fit_beyond_memory_is_refused_with_its_figures(monkeypatch):
    small = Resources(1, 2, 400e6, can_spill=False)
    monkeypatch.setattr(Resources, "of_this_process", lambda: small)
    np.save("many.npy", np.random.default_rng(0).random((6_000_000, 3), dtype=np.float32))
    tracemalloc.start()
    refused = CliRunner().invoke(main, "fit many.npy -o model.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused.exit_code == 2
    assert re.search(r"more memory.*--workers.*6,000,000 points.*GB of 400 MB", refused.stderr)
    assert peak < 6_000_000 * 3 * 8
    assert sorted(os.listdir()) == ["few.npy", "many.npy"]


def test_lazy_rows_beyond_memory_are_refused_unread():
    endless = dask.array.zeros((10**12, 2), chunks=(10**9, 2))
    with pytest.raises(rbfdask.InputError, match=r"more memory.*1,000,000,000,000 points"):
        rbfdask.fit(endless, endless[:, 0])


@pytest.mark.parametrize("options", [[], ["--workers", 2]], ids=["threads", "workers"])
@pytest.mark.slow
def test_projected_memory_against_measured(options):
    np.save("points.npy", np.column_stack(cases.hills(400_000)))
    rbfdask.fit(*cases.hills(6_000))(cases.hills(6_000)[0])  # the compiler has a peak too
    line = "grid", "points.npy", "-o", "grid.zarr", *options
    planned, run = plan_of(*line)["memory_per_worker"] / 1e9, watch(*line)
    assert 0.65 * planned < (run.worker if options else run.client) < 1.05 * planned


@pytest.mark.parametrize(("spare_bytes", "reads"), [(1e9, (0, 0)), (7e6, (1, 19)), (0, (20, 20))])
@pytest.mark.slow
def test_the_factor_that_does_not_fit_is_read_from_the_store(
    monkeypatch, tile_size, spare_bytes, reads
):
    tile_size(1_000)
    points, values = cases.hills(20_000)
    expected = rbfdask.fit(points, values)
    small = Resources(1, 2, (PROCESS_BYTES + 1e6 + spare_bytes) / 0.65, can_spill=True)
    monkeypatch.setattr(Resources, "of_this_process", lambda: small)
    monkeypatch.setattr(Resources, "spill_share", 0.7)
    names, precondition = set(), StoredFactor.apply
    monkeypatch.setattr(StoredFactor, "apply", lambda b, r: names.add(b.name) or precondition(b, r))
    model = rbfdask.fit(points, values, store="model.zarr")
    assert reads[0] <= len(names) <= reads[1]
    np.testing.assert_array_equal(model(points), expected(points))
