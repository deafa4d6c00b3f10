"""A stack's rows stay with the workers, in pieces that do not change its maps."""

import numpy as np
import pandas as pd
import pytest
import xarray

import rbfdask
from rbfdask._io import pieces
from rbfdask._mapping import held_rows, labelling, stack
from rbfdask._runtime.dask.runtime import DaskRuntime


@pytest.fixture
def files(tmp_path):
    generator = np.random.default_rng(0)
    stations, day = generator.random((150, 2)), generator.integers(0, 7, 900)
    table = pd.DataFrame(stations[np.arange(900) % 150], columns=["x", "y"]).assign(day=day)
    table = table.drop_duplicates().assign(z=lambda own: np.sin(4 * own.x) + own.y * own.day)
    table = table.assign(rock=np.where(table.x > 0.5, "clay", "sand"))
    table.loc[table.index[-1], "rock"] = "peat"
    for number, start in enumerate(range(0, len(table), 130)):
        table[start : start + 130].to_csv(tmp_path / f"{number}.csv", index=False)
    return str(tmp_path / "*.csv")


@pytest.mark.parametrize(
    "options",
    [{"by": "day", "values": "z"}, {"by": "day", "values": "rock", "categories": True}],
)
def test_the_maps_depend_on_neither_the_pieces_nor_the_sample(files, options, monkeypatch):
    whole = rbfdask.make_map(files, plain=True, **options).dataset.load()
    for module in (pieces, labelling, held_rows):
        monkeypatch.setattr(module, "ROWS_PER_PART", 60)
    monkeypatch.setattr(labelling, "_SAMPLED_ROWS", 5)
    monkeypatch.setattr(stack, "SMALL_ROWS", 90)
    parted = rbfdask.make_map(files, plain=True, **options).dataset.load()
    xarray.testing.assert_allclose(parted, whole, atol=1e-9)


@pytest.mark.slow
def test_the_driver_fetches_only_a_sample_of_the_rows(tmp_path, monkeypatch):
    from dask.sizeof import sizeof

    x, y = np.random.default_rng(0).random((2, 600_000))
    table = pd.DataFrame({"x": x, "y": y, "z": x * y, "day": np.arange(len(x)) % 20})
    table.to_parquet(tmp_path / "days.parquet", row_group_size=100_000)
    fetched, gather = [], DaskRuntime.gather

    def counting(runtime, handles):
        fetched.append(sizeof(results := gather(runtime, handles)))
        return results

    monkeypatch.setattr(DaskRuntime, "gather", counting)
    monkeypatch.setattr(labelling, "_SAMPLED_ROWS", 1_000)
    options = {"by": "day", "plain": True, "shape": [9, 9], "bounds": [0, 1, 0, 1]}
    result = rbfdask.make_map(
        tmp_path / "days.parquet", tmp_path / "days.zarr", keep_model=False, workers=2, **options
    )
    assert sum(fetched) < table.memory_usage().sum() / 20
    found = result.dataset.z.sel(x=0.5, y=0.5)
    np.testing.assert_allclose(found, np.full(20, 0.25), atol=1e-4)
