"""The power function: exact, bounded from above, on other spaces, and of other weights."""

import dask.array
import numpy as np
import pytest
import scipy.sparse
from oracles import clustered, dense_power, lagrange_weights, monomials, phi, scattered, targets_in
from scipy.spatial.distance import cdist

import rbfdask
from rbfdask import InputError, power_function
from rbfdask._local import power
from rbfdask.kernels import Gaussian, Multiquadric, Polyharmonic, Sobolev, Wendland


@pytest.fixture
def _local(monkeypatch):
    monkeypatch.setattr(power, "MOST_EXACT_POINTS", 0)


def survey_lines(count, dimension):
    generator = np.random.default_rng(0)
    along = (np.arange(count) // 8 + generator.random(count) / 2) / (count // 8)
    return np.column_stack([along, np.arange(count) % 8 / 7])


def with_a_hole(count, dimension):
    points = scattered(count, dimension)[0]
    return points[np.linalg.norm(points - 0.5, axis=1) > 0.25]


def uniform(count, dimension):
    return scattered(count, dimension)[0]


@pytest.mark.parametrize(
    ("kernel", "degree", "smoothing"),
    [(Polyharmonic(2), 1, 0.0), (Polyharmonic(3), 2, 40.0), (Sobolev(1.2, 9.0), -1, 0.01)],
    ids=str,
)
def test_a_small_models_power_is_exact_in_any_units(kernel, degree, smoothing):
    (points, values), targets = scattered(300), 70 * (1.4 * targets_in(200) - 0.2)
    model = rbfdask.fit(70 * points + 1e4, values, kernel, degree, smoothing)
    expected = dense_power(kernel, 70 * points, targets, degree, smoothing)
    np.testing.assert_allclose(model.power(targets + 1e4), expected, rtol=1e-6)
    assert smoothing or model.power(70 * points + 1e4).max() < 1e-6 * expected.mean()


@pytest.mark.usefixtures("_local")
@pytest.mark.parametrize(
    ("kernel", "layout", "dimension", "smoothing", "excess"),
    [
        *((Polyharmonic(p), uniform, 2, 0.0, 1.1) for p in (1, 2, 3, 5)),
        *(
            (Sobolev(nu, s), uniform, 2, 0.0, 1.1)
            for nu, s in [(0.5, 0.3), (1.5, 0.01), (2.5, 0.2)]
        ),
        *(
            (Polyharmonic(p), each, 2, 0.0, 1.1)
            for p in (2, 3)
            for each in (survey_lines, with_a_hole)
        ),
        (Sobolev(1.5, 0.2), survey_lines, 2, 0.0, 1.1),
        (Sobolev(1.5, 0.2), uniform, 2, 0.1, 1.1),
        (Polyharmonic(2), uniform, 2, 1e-3, 1.1),
        (Polyharmonic(1), clustered, 2, 0.0, 1.1),
        (Polyharmonic(1), uniform, 1, 0.0, 1.1),
        (Polyharmonic(3), uniform, 3, 0.0, 1.1),
        (Sobolev(1.5, 0.5), uniform, 3, 0.0, 1.1),
        (Polyharmonic(1), uniform, 5, 0.0, 1.1),
        (Wendland(2, 0.2), uniform, 2, 0.0, 1.1),
        (Gaussian(0.03), uniform, 2, 0.0, np.inf),
        (Multiquadric(0.03), uniform, 2, 0.0, np.inf),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
@pytest.mark.slow
def test_the_local_bound_is_above_the_exact_power_and_near_it_inside(
    kernel, layout, dimension, smoothing, excess
):
    points, degree = layout(1_500, dimension), max(kernel.min_degree, 0)
    low, high = points.min(axis=0), points.max(axis=0)
    shares = 1.6 * targets_in(600, dimension) - 0.3
    shares[:300] = 0.05 + 0.9 * targets_in(300, dimension)
    targets = low + shares * (high - low)
    bound = rbfdask.fit(points, np.zeros(len(points)), kernel, smoothing=smoothing).power(targets)
    exact = dense_power(kernel, points, targets, degree, smoothing)
    # The dense solve's own rounding is about 1e-14 in the square.
    assert (bound**2 >= exact**2 * (1 - 1e-6) - 2e-14).all()
    assert (bound[:300] <= excess * exact[:300] + 2e-7).all()


@pytest.mark.parametrize("count", [400, 6_000])
@pytest.mark.parametrize("kernel", [Polyharmonic(2), Sobolev(1.5, 0.1), Wendland(2, 0.3)], ids=repr)
def test_the_error_is_within_power_times_native_norm(kernel, count):
    generator, centres = np.random.default_rng(3), targets_in(40)
    terms, weights = monomials(centres, kernel.min_degree), generator.standard_normal(40)
    if terms.size:
        weights -= terms @ np.linalg.lstsq(terms, weights)[0]
    norm = np.sqrt(weights @ phi(kernel, cdist(centres, centres)) @ weights)
    points, targets = (
        scattered(count)[0],
        np.vstack([centres, 2 * generator.random((3_000, 2)) - 0.5]),
    )
    values, truth = (phi(kernel, cdist(x, centres)) @ weights for x in (points, targets))
    model = rbfdask.fit(points, values, kernel, tol=1e-10)
    # The model is the function's projection, so what is left of the norm bounds the error too.
    assert 0.5 * norm < model.native_norm() <= norm
    shares = np.abs(model(targets) - truth) / model.power(targets)
    assert 0.05 < shares.max() / np.sqrt(norm**2 - model.native_norm() ** 2) <= 1


def test_a_stored_models_bound_does_not_depend_on_the_other_targets(
    tmp_path, stored_in_small_chunks
):
    points, values = scattered(20_000, noise=0.01)
    model = rbfdask.fit(points, np.column_stack([values, 1e3 * values]), smoothing=1e-5)
    model.save(tmp_path / "model.zarr")
    stored, targets = rbfdask.load(tmp_path / "model.zarr"), 1.2 * targets_in(3_000) - 0.1
    targets[7] = np.nan
    expected = model.std(targets)
    assert np.isnan(expected).any(axis=1).tolist() == [row == 7 for row in range(3_000)]
    np.testing.assert_allclose(expected[:, 1], 1e3 * expected[:, 0], rtol=1e-6)
    np.testing.assert_allclose(stored.std(targets[:9]), expected[:9], rtol=1e-6)
    np.testing.assert_allclose(
        stored.std(dask.array.from_array(targets, 1_000)), expected, rtol=1e-6
    )


@pytest.mark.parametrize("count", [50, 3_000])
def test_points_in_a_line_bound_nothing_beside_it(count):
    points, targets = np.linspace(0, 1, count)[:, None] * [3, 4], [[0.31, 0.31 * 4 / 3], [1, 1]]
    assert np.isfinite(power_function(points, targets)).tolist() == [True, False]
    assert np.isfinite(power_function(points, targets, "linear")).all()


def test_one_point_off_a_line_is_found():
    points = np.vstack([np.linspace(0, 1, 3_000)[:, None] * [1, 0], [0.9, 0.2]])
    assert np.isfinite(power_function(points, targets_in(50))).all()


def test_no_other_interpolant_or_weights_do_better_on_a_kernels_own_space():
    points, targets, space = scattered(120)[0], targets_in(30), Polyharmonic(2)
    best = power_function(points, targets, space)
    for kernel in (Polyharmonic(3), Sobolev(1.5, 0.2), Multiquadric(0.1)):
        weights = lagrange_weights(kernel, points, targets, 1)
        found = power_function(points, targets, kernel, 1, space=space)
        assert (found > best).all()
        np.testing.assert_allclose(
            power_function(points, targets, space, weights=weights), found, 1e-6
        )


@pytest.mark.usefixtures("_local")
@pytest.mark.slow
def test_on_another_space_stencils_come_near_the_whole_interpolant():
    points, targets = scattered(1_000)[0], 0.1 + 0.8 * targets_in(100)
    weights = lagrange_weights(Polyharmonic(3), points, targets, 1)
    expected = power_function(points, targets, space="linear", weights=weights)
    np.testing.assert_allclose(
        power_function(points, targets, "cubic", space="linear"), expected, 0.05
    )


def test_sparse_weights_of_linear_interpolation_give_schabacks_formula():
    knots = np.cumsum(np.random.default_rng(0).uniform(0.1, 2, 100_001))
    gaps, shares = np.diff(knots), np.linspace(0.05, 0.95, 100_000)
    weights = scipy.sparse.diags_array(
        [1 - shares, shares], offsets=[0, 1], shape=(100_000, 100_001)
    )
    found = power_function(knots, knots[:-1] + shares * gaps, "cubic", weights=weights)
    np.testing.assert_allclose(
        found, np.sqrt(12 / 3) * shares * (1 - shares) * gaps**1.5, rtol=1e-7
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "linear", "space": "cubic"}, "Raise the degree from 0"),
        ({"weights": np.full((3, 20), 0.05)}, "do not reproduce polynomials of degree 1"),
        ({"weights": np.ones((20, 3))}, r"\(3, 20\)"),
    ],
)
def test_what_has_no_bound_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        power_function(scattered(20)[0], targets_in(3), **options)


@pytest.mark.slow
def test_between_clusters_the_bound_does_not_depend_on_the_other_targets():
    generator = np.random.default_rng(0)
    corners = generator.random((12, 2)) * 0.97
    points = np.vstack([corner + 0.02 * generator.random((8_000, 2)) for corner in corners])
    model = rbfdask.fit(
        points, np.sin(90 * points[:, 0]), rbfdask.kernels.Sobolev(0.5, 1), tol=1e-3
    )
    nodes = np.stack(np.meshgrid(*[np.linspace(0.01, 0.97, 192)] * 2), axis=-1)
    blocks = [np.split(rows, 16, axis=1) for rows in np.split(nodes, 16)]
    apart = np.block([[model.power(block) for block in row] for row in blocks])
    np.testing.assert_allclose(apart, model.power(nodes), rtol=1e-9)
