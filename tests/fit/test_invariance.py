"""What the answer must not depend on, and the theorems that it obeys."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import dense_interpolant, monomials, scattered, targets_in

import rbfdask
from rbfdask.kernels import Gaussian, Multiquadric, Polyharmonic, Sobolev, Wendland

POINTS, VALUES = scattered(8_000, noise=0.01)
POINTS, TARGETS = 1_000 * POINTS, 1_000 * targets_in(1_000)


@pytest.fixture(scope="module", params=["thin_plate_spline", "sobolev"])
def reference(request):
    model = rbfdask.fit(POINTS, VALUES, request.param, tol=1e-8)
    return request.param, model(TARGETS), model.report.iterations


def test_row_order(reference):
    kernel, expected, _ = reference
    order = np.random.default_rng(1).permutation(len(POINTS))
    model = rbfdask.fit(POINTS[order], VALUES[order], kernel, tol=1e-8)
    np.testing.assert_allclose(model(TARGETS), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("size", [8_000, 1_100, 230])
def test_tiling(reference, tile_size, size):
    kernel, expected, iterations = reference
    tile_size(size)
    model = rbfdask.fit(POINTS, VALUES, kernel, tol=1e-8)
    np.testing.assert_allclose(model(TARGETS), expected, rtol=0, atol=1e-7)
    assert abs(model.report.iterations - iterations) <= 1


def test_an_offset_in_the_coordinates(reference):
    kernel, expected, _ = reference
    model = rbfdask.fit(POINTS + 5e6, VALUES, kernel, tol=1e-8)
    np.testing.assert_allclose(model(TARGETS + 5e6), expected, rtol=0, atol=1e-7)


def test_an_offset_in_the_values(reference):
    kernel, expected, _ = reference
    model = rbfdask.fit(POINTS, VALUES + 1e6, kernel, tol=1e-8)
    np.testing.assert_allclose(model(TARGETS) - 1e6, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("length", "height"), [(1e-30, 1e100), (1e30, 1e-200)])
@pytest.mark.slow
def test_units(reference, length, height):
    kernel, expected, _ = reference
    model = rbfdask.fit(POINTS * length, VALUES * height, kernel, tol=1e-8)
    np.testing.assert_allclose(model(TARGETS * length) / height, expected, rtol=0, atol=1e-6)


def test_columns_are_fitted_as_if_alone(reference):
    kernel, expected, _ = reference
    columns = np.stack(
        [VALUES, 1e-9 * VALUES, np.zeros_like(VALUES), np.full_like(VALUES, 7)], axis=1
    )
    found = rbfdask.fit(POINTS, columns.reshape(-1, 2, 2), kernel, tol=1e-8)(TARGETS)
    np.testing.assert_allclose(found[:, 0] / [1, 1e-9], np.stack([expected] * 2, 1), atol=1e-7)
    np.testing.assert_allclose(found[:, 1], np.tile([0, 7], (len(TARGETS), 1)), atol=1e-13)


@pytest.mark.parametrize("anisotropy", [[300.0, 40.0], [[1.0, 2.0], [-0.5, 3.0]]], ids=str)
@pytest.mark.parametrize("kernel", [Polyharmonic(2), Sobolev(1.5, 3.0)], ids=repr)
@pytest.mark.slow
def test_anisotropy_is_a_change_of_coordinates(anisotropy, kernel):
    matrix = np.array(anisotropy) if np.ndim(anisotropy) == 2 else np.diag(1 / np.array(anisotropy))
    options = {"kernel": kernel, "smoothing": 0.01, "tol": 1e-9}
    model = rbfdask.fit(POINTS[:3_000], VALUES[:3_000], anisotropy=anisotropy, **options)
    plain = rbfdask.fit(POINTS[:3_000] @ matrix.T, VALUES[:3_000], **options)
    np.testing.assert_allclose(model(TARGETS), plain(TARGETS @ matrix.T), atol=1e-7)
    expected = plain.gradient(TARGETS @ matrix.T) @ matrix
    np.testing.assert_allclose(model.gradient(TARGETS), expected, atol=1e-7)


@st.composite
def small_problems(draw):
    """Points jittered about a lattice, so that every kernel here is well conditioned on them."""
    dimension = draw(st.integers(1, 4))
    side = draw(st.integers(4, {1: 40, 2: 16, 3: 6, 4: 4}[dimension]))
    generator = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    lattice = np.indices((side,) * dimension).reshape(dimension, -1).T
    points = (lattice + 0.6 * generator.random(lattice.shape)) / side
    smooth = [Sobolev(1.5, 2 / side), Gaussian(0.7 / side), Multiquadric(0.7 / side)]
    compact = [Wendland(2, 3 / side)] if dimension <= 3 else []
    kernel = draw(st.sampled_from([*map(Polyharmonic, (1, 2, 3)), *smooth, *compact]))
    options = {
        "kernel": kernel,
        "degree": draw(st.integers(kernel.min_degree, 2)),
        "solver": draw(st.sampled_from(["cg", "cholesky"])),
        "tol": 1e-9,
    }
    return points, generator, options


@given(small_problems(), st.sampled_from([0.0, 1e-3, 10.0]))
def test_any_small_problem_agrees_with_a_dense_solve(problem, smoothing):
    points, generator, options = problem
    values, targets = generator.standard_normal(len(points)), generator.random(points.shape)
    model = rbfdask.fit(points, values, smoothing=smoothing, **options)
    expected = dense_interpolant(
        options["kernel"], points, values, targets, model.degree, smoothing
    )
    np.testing.assert_allclose(model(targets), expected, atol=1e-6)


@given(small_problems())
def test_polynomials_are_reproduced_far_outside_the_data(problem):
    points, generator, options = problem
    options["degree"] = degree = max(options["degree"], 0)
    coefficients = generator.standard_normal(monomials(points, degree).shape[1])
    model = rbfdask.fit(points, monomials(points, degree) @ coefficients, **options)
    targets = generator.uniform(-5, 5, points.shape)
    np.testing.assert_allclose(model(targets), monomials(targets, degree) @ coefficients, atol=1e-8)


@given(small_problems())
def test_heavy_smoothing_tends_to_least_squares(problem):
    points, generator, options = problem
    options["degree"] = max(options["degree"], 0)
    values, terms = generator.standard_normal(len(points)), monomials(points, options["degree"])
    model = rbfdask.fit(points, values, smoothing=1e12, **options)
    np.testing.assert_allclose(model(points), terms @ np.linalg.lstsq(terms, values)[0], atol=1e-7)


@given(small_problems())
@pytest.mark.slow
def test_rotation_turns_the_surface_and_its_gradient(problem):
    points, generator, options = problem
    values, targets = generator.standard_normal(len(points)), generator.random(points.shape)
    rotation = np.linalg.qr(generator.standard_normal((points.shape[1],) * 2))[0]
    model, turned = (rbfdask.fit(x, values, **options) for x in (points, points @ rotation))
    np.testing.assert_allclose(turned(targets @ rotation), model(targets), atol=1e-6)
    expected = model.gradient(targets) @ rotation
    np.testing.assert_allclose(turned.gradient(targets @ rotation), expected, atol=1e-4)
