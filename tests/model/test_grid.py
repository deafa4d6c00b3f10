import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray
from oracles import scattered

import rbfdask
from rbfdask import Grid, InputError
from rbfdask._model import costs as model_costs


@pytest.mark.parametrize(
    ("bounds", "options", "nodes", "upper"),
    [
        ((0, 0.3), {"spacing": 0.1}, [0, 0.1, 0.2, 0.3], 0.3),
        ((0, 0.3), {"spacing": 0.1, "registration": "cell"}, [0.05, 0.15, 0.25], 0.3),
        ((0, 10), {"spacing": 3}, [0, 3, 6, 9, 12], 12),
        ((0, 10), {"spacing": 30}, [0, 30], 30),
        ((5e6, 5e6 + 0.003), {"spacing": 0.001}, 5e6 + 0.001 * np.arange(4), 5e6 + 0.003),
        ((0, 10), {"shape": [3]}, [0, 5, 10], 10),
        ((0, 10), {"shape": [2], "registration": "cell"}, [2.5, 7.5], 10),
        ((4, 4), {"shape": [1]}, [4], 4),
    ],
)
def test_nodes(bounds, options, nodes, upper):
    grid = Grid([bounds], **options)
    np.testing.assert_allclose(grid.axes[0], nodes, rtol=1e-15)
    assert (grid.shape, grid.bounds) == ((len(nodes),), ((bounds[0], upper),))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a spacing or a shape"),
        ({"spacing": 1, "shape": (2, 2)}, "not both"),
        ({"spacing": 0}, "greater than zero"),
        ({"spacing": np.nan}, "finite"),
        ({"spacing": (1, 1, 1)}, "needs 2 entries"),
        ({"spacing": 1e-9}, "too large"),
        ({"spacing": 1e-320}, "too large"),
        ({"shape": (10**9, 10**9)}, "too large"),
        ({"shape": (0, 5)}, "whole number"),
        ({"shape": (2.5, 5)}, "whole number"),
        ({"shape": (1, 5)}, "One node"),
        ({"shape": 5}, "needs 2 entries"),
        ({"spacing": 1, "registration": "pixel"}, "registration"),
        ({"spacing": 1, "bounds": [0, 1, 0, 1]}, "pair for each axis"),
        ({"spacing": 1, "bounds": [(1, 0), (0, 1)]}, "low end first"),
        ({"spacing": 1, "bounds": [(0, np.inf), (0, 1)]}, "finite"),
        ({"spacing": 1, "bounds": [(1, 1), (0, 1)]}, "Both bounds"),
        ({"spacing": 1e-3, "bounds": [(1e15, 1e15 + 1)]}, "lost in rounding"),
    ],
    ids=str,
)
def test_absurd_grids_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Grid(**{"bounds": [(0, 10), (0, 10)]} | options)


@pytest.fixture(scope="module")
def model():
    return rbfdask.fit(*scattered(5_000))


@pytest.mark.parametrize(
    ("shape", "names"),
    [((50,), "x"), ((23, 17), "yx"), ((9, 8, 7), "zyx"), ((2, 3, 4, 5), ["x4", "x3", "x2", "x1"])],
)
@pytest.mark.parametrize("value_shape", [(), (2,), (2, 3)])
@pytest.mark.slow
def test_lazy_and_written_grids_hold_the_models_values(
    shape, names, value_shape, tmp_path, monkeypatch
):
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 40)
    points, values = scattered(100, len(shape))
    factors = 1 + np.arange(np.prod(value_shape)).reshape(value_shape)
    model = rbfdask.fit(points, np.multiply.outer(values, factors))
    grid = Grid([(-0.1 * axis, 1) for axis in range(len(shape))], shape=shape)
    lazy = model.grid(grid)
    assert isinstance(lazy["values"].data, dask.array.Array)
    assert lazy["values"].data.npartitions > 1
    assert lazy["values"].dims[len(value_shape) :] == tuple(names)
    nodes = np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1)
    found = lazy["values"].transpose(*reversed(names), ...)
    np.testing.assert_allclose(found, model(nodes), atol=1e-10)
    model.write_grid(grid, tmp_path / "grid.zarr")
    written = xarray.open_zarr(tmp_path / "grid.zarr")
    xarray.testing.assert_allclose(written, lazy)
    assert written["x1" if len(shape) > 3 else "x"][0] == 0


def test_chunks_and_windows_agree_with_direct_sums(model, tmp_path):
    model.write_grid(Grid([(-0.2, 1.2), (0, 1)], spacing=0.00125), tmp_path / "grid.zarr")
    whole = xarray.open_dataset(tmp_path / "grid.zarr", engine="zarr")["values"]
    assert whole.shape == (801, 1121)
    window = model.grid(Grid([(0.42, 0.46), (0.62, 0.66)], spacing=0.00125))["values"]
    np.testing.assert_allclose(window, whole[496:529, 496:529], rtol=0, atol=1e-9)
    np.testing.assert_allclose(
        whole[::80, ::80].T,
        model(np.dstack(np.meshgrid(whole.x[::80], whole.y[::80], indexing="ij"))),
        atol=1e-9,
    )


def test_variables_carry_the_columns_names(tmp_path):
    points, values = scattered(50)
    frame = pd.DataFrame({"Höhe": values, "nT/m": 2 * values, "x": 3 * values, "../up": 4 * values})
    rbfdask.fit(points, frame).write_grid(Grid([(0, 1)] * 2, 0.5), tmp_path / "grid.zarr")
    dataset = xarray.open_zarr(tmp_path / "grid.zarr")
    assert set(dataset) == {"Höhe", "nT_m", "x_values", "_._up"}
    np.testing.assert_allclose(dataset["nT_m"], 2 * dataset["Höhe"])
    assert list(rbfdask.fit(points, frame["Höhe"]).grid(Grid([(0, 1)] * 2, 0.5))) == ["Höhe"]


def test_a_grid_larger_than_memory_is_lazy(model):
    dataset = model.grid(Grid([(0, 1), (0, 1)], shape=(100_001, 100_001)))
    assert dataset.nbytes > 8e10
    assert float(dataset["values"][50_000, 25_000]) == pytest.approx(model([0.25, 0.5]))


def test_grids_that_cannot_be_made_are_refused_at_once(model, tmp_path):
    huge = Grid([(0, 1), (0, 1)], spacing=1e-7)
    with pytest.raises(InputError, match="GB free"):
        model.write_grid(huge, tmp_path / "grid.zarr")
    with pytest.raises(InputError, match="too large"):
        model.grid(huge)
    with pytest.raises(InputError, match="2-D and the grid 1-D"):
        model.grid(Grid([(0, 1)], 0.1))
    assert not list(tmp_path.iterdir())
