import dask.array
import numpy as np
import pytest
import zarr
from oracles import phi, scattered
from scipy.spatial.distance import cdist

from rbfdask import InputError, kernel_matrix
from rbfdask._analysis import kernel_matrix as module
from rbfdask.kernels import Gaussian, Multiquadric, Polyharmonic, Sobolev, Wendland

POINTS = scattered(1_000)[0]
POINTS = POINTS[np.argsort(POINTS[:, 0])]


@pytest.mark.parametrize("convert", [np.asarray, dask.array.from_array, zarr.array])
@pytest.mark.parametrize(
    "kernel",
    [Polyharmonic(2), Sobolev(1.5, 9.0), Wendland(2, 15.0), Gaussian(0.5), Multiquadric(3.0, -1)],
    ids=repr,
)
def test_entries_are_the_kernel_in_the_points_own_units_and_order(kernel, convert):
    points = 100 * POINTS + 5e6
    matrix = kernel_matrix(convert(points), kernel, chunks=300)
    assert matrix.chunks == ((300, 300, 300, 100),) * 2
    expected = phi(kernel, cdist(points, points))
    np.testing.assert_allclose(matrix.compute(), expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("kernel", "cutoff"), [(Wendland(2, 0.05), 0.0), (Gaussian(0.01), 1e-12)], ids=repr
)
def test_zero_tiles_are_neither_computed_nor_stored(kernel, cutoff, tmp_path, monkeypatch):
    computed, tile = [], module._kernel_tile
    monkeypatch.setattr(module, "_kernel_tile", lambda *a: computed.append(1) or tile(*a))
    matrix = kernel_matrix(POINTS, kernel, chunks=100, cutoff=cutoff)
    assert not computed
    matrix.to_zarr(tmp_path / "matrix.zarr")
    stored = zarr.open_array(tmp_path / "matrix.zarr")
    assert stored.chunks == (100, 100)
    assert len(computed) == stored.nchunks_initialized == 28  # three diagonals of 100 tiles
    np.testing.assert_allclose(stored[:], phi(kernel, cdist(POINTS, POINTS)), rtol=0, atol=2e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": "gaussian"}, "scale is 'auto'"),
        ({"points": [[0, np.nan]]}, "finite"),
        ({"points": np.zeros((2, 2, 2))}, "shape"),
        ({"cutoff": 1e-3}, "grows with distance"),
        ({"chunks": 0}, "whole number"),
        ({"points": np.zeros(3_000), "chunks": 1}, "too many"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        kernel_matrix(**{"points": POINTS} | arguments)
