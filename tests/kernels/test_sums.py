"""Sums and multiples of kernels."""

import numpy as np
import pytest
from oracles import dense_interpolant, scattered, targets_in

import rbfdask
from rbfdask import InputError
from rbfdask.kernels import BSpline, Gaussian, Polyharmonic, Sobolev, Wendland
from rbfdask.kernels._names import choose_kernel, describe_kernel

SUMS = [
    Sobolev(0.5, 3.0) + 0.2 * Sobolev(1.5, 90.0),
    Polyharmonic(2) * 1e-3 + Polyharmonic(1) + 40 * Gaussian(5.0),
    2.5 * Wendland(2, 20.0),
]


@pytest.mark.parametrize("kernel", SUMS, ids=describe_kernel)
@pytest.mark.parametrize(("count", "solver"), [(300, "cholesky"), (2_500, "cg")])
def test_a_fit_is_the_dense_solve(kernel, count, solver, tmp_path):
    (points, values), targets = scattered(count, noise=0.01), 100 * targets_in(50)
    model = rbfdask.fit(100 * points, values, kernel, smoothing=0.1, solver=solver, tol=1e-9)
    expected = dense_interpolant(kernel, 100 * points, values, targets, model.degree, 0.1)
    np.testing.assert_allclose(model(targets), expected, atol=1e-7)
    step = np.array([1e-4, 0])
    slopes = (model(targets + step) - model(targets - step)) / 2e-4
    np.testing.assert_allclose(model.gradient(targets)[:, 0], slopes, atol=1e-4)
    model.save(tmp_path / "model.zarr")
    assert rbfdask.load(tmp_path / "model.zarr").kernel == kernel


@pytest.mark.parametrize("kernel", SUMS, ids=describe_kernel)
def test_its_description_is_read_back(kernel):
    assert choose_kernel(describe_kernel(kernel), 2) == kernel


def test_the_integral_is_that_of_the_terms():
    model = rbfdask.fit([[0, 0]], [3.0], Gaussian(1.0) + 2 * Gaussian(3.0), degree=-1)
    assert model.integral() == pytest.approx(np.pi * (1 + 2 * 9))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * Sobolev(0.5, 1.0), "greater than zero"),
        (lambda: Sobolev() + Gaussian(1.0), "number as its scale"),
        (lambda: Wendland(2, 1.0) + Gaussian(1.0), "compact support"),
        (lambda: 2 * BSpline(), "Only radial"),
        (lambda: choose_kernel("linear - cubic + linear", 2), "not a kernel"),
        (lambda: choose_kernel("linear * cubic", 2), "not a kernel"),
    ],
)
def test_what_is_no_kernel_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
