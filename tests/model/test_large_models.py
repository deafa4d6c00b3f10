"""A model that is too large to hold is read a part at a time."""

import pickle
import shutil

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray
from click.testing import CliRunner
from faults import recording, striking
from oracles import scattered, targets_in

import rbfdask
from rbfdask import Grid, InputError
from rbfdask._base.events import Stage
from rbfdask._cli.main import main
from rbfdask._fmm import field
from rbfdask._geometry import centres
from rbfdask._io import pieces
from rbfdask._io.formats import binary
from rbfdask._model import costs as model_costs
from rbfdask._store import model_layout

TARGETS, GRID = 1.2 * targets_in(3_000) - 0.1, Grid([(0, 1), (0, 1)], shape=(150, 130))


@pytest.fixture(scope="module")
def held():
    return rbfdask.fit(*scattered(40_000))


@pytest.fixture
def store(held, tmp_path, monkeypatch, tile_size, stored_in_small_chunks):
    tile_size(3_300)
    for module in (centres, field):
        monkeypatch.setattr(module, "CENTRES_AT_ONCE", 25_000)
    held.save(tmp_path / "model.zarr")
    return tmp_path / "model.zarr"


@pytest.mark.slow
def test_it_gives_what_the_model_in_memory_does(held, store):
    model = pickle.loads(pickle.dumps(rbfdask.load(store)))
    assert len(pickle.dumps(model)) < 10_000
    np.testing.assert_allclose(model(TARGETS), held(TARGETS), atol=1e-8)
    np.testing.assert_allclose(model(TARGETS[:3]), held(TARGETS[:3]), atol=1e-8)
    np.testing.assert_allclose(model.gradient(TARGETS), held.gradient(TARGETS), atol=1e-5)
    lazy = model(dask.array.from_array(TARGETS, chunks=1_000))
    np.testing.assert_allclose(lazy.compute(), held(TARGETS), atol=1e-8)
    xarray.testing.assert_allclose(model.grid(GRID), held.grid(GRID), atol=1e-8)


def test_tiles_write_a_model_whose_chunks_they_share(held, store):
    model = rbfdask.fit(*scattered(40_000), store=store.with_name("other.zarr"))
    np.testing.assert_allclose(model(TARGETS), held(TARGETS), atol=1e-5)


def test_a_grid_tile_reads_only_its_own_part(held, store, monkeypatch):
    model, chunks, read_chunk = rbfdask.load(store), set(), model_layout._read_chunk
    monkeypatch.setattr(model_layout, "_read_chunk", lambda t, c: chunks.add(c) or read_chunk(t, c))
    corner = Grid([(0.02, 0.1), (0.02, 0.1)], shape=(100, 100))
    model(TARGETS)  # the one pass that summarises the model
    chunks.clear()
    model.write_grid(corner, store.with_name("grid.zarr"))
    assert 0 < len(chunks) <= 4  # of 40
    found = xarray.open_zarr(store.with_name("grid.zarr"))
    xarray.testing.assert_allclose(found, held.grid(corner), atol=1e-8)


def test_damage_and_replacement_are_noticed(store):
    model, chunk = rbfdask.load(store), store / "coefficients" / "c" / "7" / "0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(InputError, match="damaged"):
        model(TARGETS)
    chunk.write_bytes(b"short")
    with pytest.raises(InputError, match="damaged or truncated"):
        rbfdask.load(store)
    rbfdask.fit(*scattered(100)).save(store, overwrite=True)
    with pytest.raises(InputError, match="removed or replaced"):
        model(TARGETS)


def test_a_model_out_of_reach_does_not_cost_the_finished_tiles(held, store, monkeypatch):
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 900)
    model, output, away = rbfdask.load(store), store.with_name("g.zarr"), store.with_name("away")

    def hide():
        shutil.move(store, away)
        model_layout._read_chunk.cache_clear()

    with pytest.raises(InputError, match="cannot see it"), striking((Stage.GRIDDING, 2), hide):
        model.write_grid(GRID, output)
    shutil.move(away, store)
    with recording() as moments:
        model.write_grid(GRID, output)
    assert (Stage.GRIDDING, 1) not in moments
    xarray.testing.assert_allclose(xarray.open_zarr(output), held.grid(GRID), atol=1e-8)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npy", "zarr"])
@pytest.mark.slow
def test_streamed_targets_keep_their_order(held, store, monkeypatch, suffix):
    for module in (binary, pieces):
        monkeypatch.setattr(module, "ROWS_PER_PART", 400)
    monkeypatch.chdir(store.parent)
    pd.DataFrame(TARGETS, columns=["x", "y"]).to_parquet("at.parquet", row_group_size=200)
    with recording() as moments:
        result = CliRunner().invoke(main, f"evaluate model.zarr --at at.parquet -o out.{suffix}")
    assert result.exit_code == 0, result.output
    assert (Stage.EVALUATING, 8) in moments
    found = rbfdask.read_points(f"out.{suffix}")
    np.testing.assert_array_equal(found.points, TARGETS)
    np.testing.assert_allclose(found.values, held(TARGETS), atol=1e-8)
