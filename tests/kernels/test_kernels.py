import dataclasses
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from oracles import monomials, phi
from scipy.spatial.distance import cdist

from rbfdask import InputError
from rbfdask.kernels import Gaussian, Multiquadric, Polyharmonic, Sobolev, Wendland
from rbfdask.kernels._names import NAMED_KERNELS, kernel_from_dict, kernel_to_dict
from rbfdask.kernels._profile import GAUSSIAN, POWER_LOG, Profile

KERNELS = [
    *(Polyharmonic(power) for power in (0.5, 1, 2, 2.5, 3, 4, 5)),
    *(Sobolev(nu, 0.2) for nu in (0.3, 0.5, 1, 1.5, 2.2, 2.5)),
    *(Wendland(smoothness, 0.7) for smoothness in (0, 2, 4, 6)),
    Gaussian(0.1),
    *(Multiquadric(0.1, power) for power in (-3, -2, -1, 0.5, 1, 3)),
]
each_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=repr)


@each_kernel
def test_values_follow_the_formula(kernel):
    r = np.append(0.0, np.geomspace(1e-9, 1e4, 1001))
    np.testing.assert_allclose(kernel(r), phi(kernel, r), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("nu", [0.5, 0.7, 1, 3.5, 4, 8.5, 20.2, 31.5])
def test_sobolev_is_the_bessel_form(nu):
    z = np.geomspace(1e-2, 200, 50)
    expected = z**nu * scipy.special.kv(nu, z) / (2 ** (nu - 1) * math.gamma(nu))
    np.testing.assert_allclose(Sobolev(nu, 1.0)(z), expected, rtol=1e-12)
    assert Sobolev(nu, 1.0)(1e30) == 0
    summed = Sobolev(nu, 1.0)._profile(2, 1.0)(z**2)
    np.testing.assert_allclose(summed, expected, rtol=0, atol=5e-14)
    assert Sobolev.for_space(nu + 1.5, 3, 1.0).nu == pytest.approx(nu)


@each_kernel
def test_slope_is_the_derivative_over_r(kernel):
    r, step = np.linspace(0.05, 1.2, 31), 1e-6
    expected = (phi(kernel, r + step) - phi(kernel, r - step)) / (2 * step)
    slope = kernel._profile(2, 1.0).slope()
    np.testing.assert_allclose(slope(r**2) * r, expected, rtol=1e-6, atol=1e-8)
    assert np.isfinite(slope(0.0))


@each_kernel
@pytest.mark.parametrize("dimension", [1, 2, 3, 6])
def test_definite_beyond_the_least_degree(kernel, dimension):
    points = np.random.default_rng(0).random((12 if dimension == 1 else 60, dimension))
    matrix = kernel(cdist(points, points), dimension)
    if kernel.min_degree >= 0:
        free = scipy.linalg.null_space(monomials(points, kernel.min_degree).T)
        matrix = free.T @ matrix @ free
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("kernel", [k for k in KERNELS if k.min_degree >= 0], ids=repr)
def test_least_degree_is_needed(kernel):
    points = np.random.default_rng(0).random((40, 2))
    matrix = kernel(cdist(points, points))
    if kernel.min_degree > 0:
        free = scipy.linalg.null_space(monomials(points, kernel.min_degree - 1).T)
        matrix = free.T @ matrix @ free
        points = 100 * points  # r^2k log r is definite on a small enough set
        matrix = free.T @ kernel(cdist(points, points)) @ free
    assert np.linalg.eigvalsh(matrix).min() < 0


@pytest.mark.parametrize("kernel", [k for k in KERNELS if not isinstance(k, Wendland)], ids=repr)
def test_order_and_sign_pass_the_complete_monotonicity_test(kernel):
    """From the order on, the derivatives of phi(sqrt(u)) alternate in sign, in any dimension."""
    profile, squares = kernel._profile(2, 1.0), np.geomspace(1e-6, 2, 50)
    for derivative in range(kernel.order + 4):
        assert derivative < kernel.order or ((-1) ** derivative * profile(squares) > 0).all()
        profile = profile.slope()
    assert kernel.sign == np.sign(kernel(2.0))
    assert 50 in kernel.dimensions


@pytest.mark.parametrize("smoothness", [0, 2, 4, 6])
@pytest.mark.parametrize("dimension", [3, 4, 5, 8])
def test_wendland_has_a_positive_fourier_transform(smoothness, dimension):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    r, frequencies = (nodes + 1) / 2, np.linspace(0.5, 40, 200)[:, None]
    radial = scipy.special.jv(dimension / 2 - 1, frequencies * r) * r ** (dimension / 2)
    assert ((radial * Wendland(smoothness, 1.0)(r, dimension)) @ weights > 0).all()


def test_log_and_exp_are_within_three_units_in_the_last_place():
    generator = np.random.default_rng(0)
    x = np.append(10 ** generator.uniform(-300, 300, 50_000), generator.uniform(0.5, 2, 50_000))
    np.testing.assert_array_max_ulp(Profile(POWER_LOG, (0.0, 1.0))(x), np.log(x), 3)
    x = generator.uniform(-700, 699, 100_000)
    np.testing.assert_array_max_ulp(Profile(GAUSSIAN, (1.0,))(x), np.exp(-x), 3)


@pytest.mark.parametrize("kernel", [*KERNELS, *NAMED_KERNELS.values()], ids=repr)
def test_kernels_are_immutable_values(kernel):
    copy = kernel_from_dict(kernel_to_dict(kernel))
    assert copy == kernel
    assert hash(copy) == hash(kernel)
    with pytest.raises(dataclasses.FrozenInstanceError):
        kernel.scale = 2.0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Polyharmonic(0), "greater than zero"),
        (lambda: Polyharmonic(1000), "at most"),
        (lambda: Sobolev(0.01), "at least"),
        (lambda: Sobolev.for_space(1, 2), "above 1"),
        (lambda: Wendland(3), "0, 2, 4 or 6"),
        (lambda: Wendland(8), "0, 2, 4 or 6"),
        (lambda: Gaussian(-1), "greater than zero"),
        (lambda: Gaussian(math.nan), "finite"),
        (lambda: Gaussian("big"), "finite"),
        (lambda: Multiquadric(1.0, 2), "polynomial"),
        (lambda: Gaussian()(1.0), "'auto'"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
