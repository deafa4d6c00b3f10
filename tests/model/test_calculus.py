"""Derivatives against finite differences; norms, integrals and transforms against quadrature."""

import numpy as np
import pytest
import xarray
from oracles import scattered, targets_in
from scipy.spatial import KDTree

import rbfdask
from rbfdask import InputError
from rbfdask.kernels import BSpline, Gaussian, Multiquadric, Polyharmonic, Radial, Sobolev, Wendland

SHEAR = np.array([[1.0, 0.4], [-0.2, 1.5]])


@pytest.mark.parametrize(
    ("kernel", "count", "dimension"),
    [
        *((kernel, 150, 2) for kernel in ("linear", "quintic", Polyharmonic(4), Polyharmonic(2.6))),
        *((Sobolev(nu, 9.0), 150, 2) for nu in (0.5, 1.0, 1.5, 2.2, 3.5)),
        *((Wendland(smoothness, 20.0), 150, 2) for smoothness in (2, 6)),
        *((kernel, 150, 2) for kernel in (Gaussian(4.0), Multiquadric(4.0, -0.6))),
        (Radial(lambda z: np.exp(-(z**1.5)), 9.0), 150, 2),
        (BSpline(Multiquadric(4.0), spacing=1e-4, passes=2), 150, 2),
        (BSpline(Sobolev(2.5, 9.0), spacing=0.01), 150, 2),
        (BSpline(Multiquadric(0.6), spacing=0.6), 2_200, 2),
        ("thin_plate_spline", 6_000, 2),
        ("cubic", 4_000, 3),
        (Sobolev(2.5, 9.0), 40, 1),
        ("cubic", 200, 4),
    ],
    ids=str,
)
@pytest.mark.slow
def test_derivatives_against_finite_differences(kernel, count, dimension):
    points, values = scattered(count, dimension)
    points, targets = 40 * points + 1e3, 40 * targets_in(4_000, dimension) + 1e3
    matrix = SHEAR if dimension == 2 else None
    model = rbfdask.fit(points, np.column_stack([values, -values]), kernel, 2, anisotropy=matrix)
    rows = np.flatnonzero(KDTree(points).query(targets)[0] > 0.15)[:60]

    def differences(function):
        steps = 2e-4 * np.eye(dimension)
        pairs = [function(targets[rows] + h) - function(targets[rows] - h) for h in steps]
        return np.stack(pairs, axis=-1) / 4e-4

    hessians = model.hessian(targets)[rows]
    for found, below in ((model.gradient(targets)[rows], model), (hessians, model.gradient)):
        np.testing.assert_allclose(found, differences(below), atol=2e-5 * np.abs(found).max())
    np.testing.assert_allclose(
        model.laplacian(targets[rows]), np.trace(hessians, 0, 2, 3), atol=1e-7
    )


@pytest.mark.parametrize(
    ("kernel", "exists"),
    [
        ("thin_plate_spline", False),
        (Sobolev(1.0, 0.1), False),
        ("cubic", True),
        (Sobolev(1.2, 0.1), True),
    ],
    ids=str,
)
def test_a_second_derivative_at_a_point_is_its_limit_or_nan(kernel, exists):
    points, values = scattered(60)
    model = rbfdask.fit(points, values, kernel)
    at, beside = model.hessian(points), model.hessian(points + 1e-14)
    assert np.isfinite(beside).all()
    np.testing.assert_allclose(at, beside if exists else np.nan, atol=1e-2)


def test_a_grid_far_finer_than_the_points_keeps_its_second_derivatives():
    points, values = scattered(3_000)
    model = rbfdask.fit(points, values, Sobolev(2.5, 0.05))
    targets = points[5] + 1e-5 * (targets_in(200_000) - 0.5)
    np.testing.assert_allclose(model.hessian(targets)[:50], model.hessian(targets[:50]), atol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "dimension", "reach", "error"),
    [
        (Gaussian(0.2), 2, 2, 1e-12),
        (Gaussian(0.3), 3, 2, 1e-9),
        (Sobolev(2.5, 0.1), 2, 3, 1e-7),
        (Sobolev(1.3, 0.1), 1, 3, 1e-9),
        (Wendland(4, 0.6), 2, 1, 1e-7),
        (Wendland(2, 0.6), 1, 1, 1e-9),
        (Multiquadric(0.2, -9), 1, 20, 1e-9),
        (Radial(lambda z: np.exp(-z * z) + np.exp(-4 * z * z), 0.3), 2, 2, 1e-11),
        (BSpline(Gaussian(0.2), spacing=0.1), 2, 2, 1e-12),
        (BSpline(Polyharmonic(3), "laplacian", 0.1, 2), 1, 1, 1e-9),
        (BSpline(Multiquadric(0.1), "laplacian", 0.1, 2), 1, 50, 1e-7),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_integral_and_transform_against_quadrature(kernel, dimension, reach, error):
    points, values = scattered(8, dimension)
    matrix = SHEAR if dimension == 2 else None
    model = rbfdask.fit(points + 7.3, values, kernel, degree=-1, anisotropy=matrix)
    axis, step = np.linspace(-reach, reach + 1, (0, 100_001, 401, 61)[dimension], retstep=True)
    nodes = np.stack(np.meshgrid(*[axis + 7.3] * dimension), axis=-1).reshape(-1, dimension)
    frequencies = np.vstack([np.zeros(dimension), 3 * targets_in(4, dimension) - 1.5])
    heights = model(nodes) * step**dimension
    expected = np.exp(-2j * np.pi * frequencies @ nodes.T) @ heights
    allowed = error * np.abs(heights).sum()
    np.testing.assert_allclose(model.fourier(frequencies), expected, rtol=0, atol=allowed)
    assert model.integral() == pytest.approx(expected[0].real, abs=allowed)


def test_the_transform_of_a_kernel_with_no_integral():
    model, frequency = rbfdask.fit([[0, 0]], [1.0], Multiquadric(2.0, -1), degree=-1), 0.3
    expected = 2 * np.exp(-2 * np.pi * 2 * frequency) / frequency
    assert model.fourier([0, frequency]) == pytest.approx(expected)
    with pytest.raises(InputError, match="decays too slowly to have an integral in 2-D"):
        model.integral()


@pytest.mark.parametrize(
    ("kernel", "message"), [("thin_plate_spline", "does not decay"), ("sobolev", "degree=-1")]
)
def test_what_has_no_integral_says_why(kernel, message):
    with pytest.raises(InputError, match=message):
        rbfdask.fit(*scattered(30), kernel).integral()


def test_the_native_norm_is_the_sobolev_norm():
    """For (1 + z) e^-z in 1-D its square is the integral of (s^2 + 2 s'^2 + s''^2) / 4, in z."""
    scale, x = 3.0, np.linspace(-90, 100, 200_001)
    model = rbfdask.fit([0, 1, 4, 10], [1, -2, 0.5, 3], Sobolev(1.5, scale), degree=-1)
    terms = model(x) ** 2 + 2 * (scale * model.gradient(x)[:, 0]) ** 2
    energy = np.trapezoid(terms + (scale**2 * model.laplacian(x)) ** 2, x / scale) / 4
    assert model.native_norm() ** 2 == pytest.approx(energy, rel=1e-5)


@pytest.mark.slow
def test_the_native_norm_in_other_units_and_by_the_fast_sum():
    points, values = scattered(5_000)
    small = rbfdask.fit(points, values, "cubic", tol=1e-9, solver="cholesky")
    large = rbfdask.fit(100 * points, np.column_stack([values, 0 * values]), "cubic", tol=1e-9)
    np.testing.assert_allclose(large.native_norm(), [small.native_norm() / 100**1.5, 0], rtol=1e-6)


def test_layers_of_a_grid_lazy_and_written(tmp_path):
    points, values = scattered(2_500, noise=0.01)
    model = rbfdask.fit(points, np.column_stack([values, 2 * values]), "cubic", smoothing=1e-5)
    grid, layers = (
        rbfdask.Grid([(0, 1), (0, 2)], shape=(7, 5)),
        ["slope", "laplacian", "std", "hessian"],
    )
    model.write_grid(grid, tmp_path / "grid.zarr", layers=layers)
    written, nodes = (
        xarray.open_zarr(tmp_path / "grid.zarr"),
        np.stack(np.meshgrid(*grid.axes), axis=-1),
    )
    xarray.testing.assert_allclose(written, model.grid(grid, layers))
    expected = {
        "values": model(nodes),
        "values_slope": np.linalg.norm(model.gradient(nodes), axis=-1),
        "values_laplacian": model.laplacian(nodes),
        "values_std": model.std(nodes),
        **{
            f"values_d{'xy'[i]}{'xy'[j]}": model.hessian(nodes)[..., i, j]
            for i, j in [(0, 0), (0, 1), (1, 1)]
        },
    }
    assert set(written) == set(expected)
    for name, array in expected.items():
        np.testing.assert_allclose(written[name].transpose("y", "x", "component"), array, rtol=1e-8)
    with pytest.raises(InputError, match="Did you mean 'slope'"):
        model.grid(grid, ["slop"])
