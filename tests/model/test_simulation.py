"""Realisations have the model's own conditional covariance, and depend on the seed alone."""

import dask.array
import numpy as np
import pytest
from fields import matern_field
from globe import cap, field, in_space
from oracles import dense_covariance, scattered, targets_in, variance_of

import rbfdask
from rbfdask import kernels
from rbfdask._model import resolving
from rbfdask._model.simulation import errors, waves
from rbfdask._runtime.resources import Resources

DRAWS = 4000
NESTED = kernels.Sobolev(1.5, 0.05) + 3 * kernels.Sobolev(0.5, 2.0)


def assert_covariance(draws, expected):
    """Each entry is within four standard errors of the sample, and a little for the waves."""
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((np.cov(draws.T) - expected) / scales).max() < 4 * (2 / len(draws)) ** 0.5 + 0.02


def close_targets(dimension):
    """Pairs of near places, whose errors go together, and one beyond the data."""
    targets = targets_in(6, dimension)
    return np.vstack([targets, targets + 0.02, np.full(dimension, 1.3)])


@pytest.mark.parametrize(
    ("kernel", "dimension", "options"),
    [
        (kernels.Polyharmonic(1), 2, {}),
        (kernels.Polyharmonic(2), 2, {}),
        (kernels.Polyharmonic(2), 2, {"smoothing": 1e-2}),
        (kernels.Polyharmonic(3), 1, {}),
        (kernels.Polyharmonic(3), 2, {}),
        (kernels.Polyharmonic(5), 2, {}),
        (kernels.Polyharmonic(1), 3, {"degree": 1}),
        (kernels.Polyharmonic(1), 5, {}),
        (kernels.Sobolev(0.5, 0.3), 2, {"degree": -1}),
        (kernels.Sobolev(1.0, 4.0), 2, {}),
        (kernels.Sobolev(2.5, 0.2), 3, {}),
        (NESTED, 2, {"smoothing": 0.2}),
        (kernels.Gaussian(0.15), 2, {}),
        (kernels.Multiquadric(0.1), 2, {}),
    ],
    ids=str,
)
def test_the_covariance_is_the_dense_formulas(kernel, dimension, options):
    (points, values), targets = scattered(60, dimension, noise=0.1), close_targets(dimension)
    model = rbfdask.fit(points, values, kernel, **options)
    draws = model.simulate(targets, DRAWS)
    expected = dense_covariance(kernel, points, targets, model.degree, options.get("smoothing", 0))
    assert_covariance(draws, variance_of(model) * expected)
    assert np.abs((draws.mean(axis=0) - model(targets)) / model.std(targets)).max() < 0.07


def test_the_covariance_allows_for_units_anisotropy_weights_and_covariates():
    (points, values), targets = scattered(60, noise=0.1), close_targets(2)
    matrix, weights = np.array([[1.0, 0.6], [0.0, 3.0]]), np.linspace(0.2, 5, 60)
    trends = np.cos(40 * points[:, 0]), 4 * np.cos(np.arange(13))
    options = {"anisotropy": matrix / 500, "weights": weights, "covariates": trends[0]}
    model = rbfdask.fit(500 * points + 1e6, values, "linear", smoothing=0.1, **options)
    draws = model.simulate(500 * targets + 1e6, DRAWS, covariates=trends[1])
    given = points @ matrix.T, targets @ matrix.T, 0, 0.1 / weights, trends
    assert_covariance(draws, variance_of(model) * dense_covariance(model.kernel, *given))


@pytest.mark.slow
def test_the_covariance_on_the_sphere_is_that_of_chords():
    points, targets = cap(80, 180)[0], cap(12, 20, (180, 70))[0]
    model = rbfdask.fit(points, field(points), geographic=True)
    chords = (np.degrees(in_space(each)) for each in (points, targets))
    expected = variance_of(model) * dense_covariance(model.kernel, *chords, 1)
    assert_covariance(model.simulate(targets, DRAWS), expected)


def test_errors_across_a_fault_go_their_own_ways():
    points, values = scattered(80)
    fault, sides = np.array([[0.5, -1], [0.5, 2]]), [[0.499, 0.5], [0.501, 0.5]]
    model = rbfdask.fit(points, values + 3 * (points[:, 0] > 0.5), "linear", faults=[fault])
    draws = model.simulate(sides, DRAWS)
    np.testing.assert_allclose(draws.std(axis=0), model.std(sides), rtol=0.06)
    assert abs(np.corrcoef(draws.T)[0, 1]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["none", "sqrt", "log"])
def test_a_chosen_models_mean_std_and_exceedance_are_those_of_its_realisations(transform):
    points, targets = scattered(400)[0], targets_in(30)
    noise = np.random.default_rng(1).normal(0, 0.15, 400)
    values = np.exp(0.6 * matern_field(0.5, 0.5)(points) * (0.5 + points[:, 0]) + noise)
    model = rbfdask.fit(points, values, "auto", transform=transform, limits=(None, None))
    draws, std = model.simulate(targets, DRAWS), model.std(targets)
    assert np.abs((draws.mean(axis=0) - model(targets)) / std).max() < 0.07
    np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.08)
    threshold = np.median(values)
    shares = (draws > threshold).mean(axis=0)
    np.testing.assert_allclose(model.exceedance(targets, threshold), shares, atol=0.03)


def test_realisations_and_exceedance_keep_the_limits_and_the_data():
    points, values = scattered(60)
    model, targets = rbfdask.fit(points, values, "linear", limits=(0, 1)), targets_in(50)
    draws = model.simulate(targets, 100)
    assert (draws.min(), draws.max()) == (0, 1)
    np.testing.assert_allclose(model.simulate(points, 3) - values.clip(0, 1), 0, atol=1e-5)
    assert (model.exceedance(targets, -0.1) == 1).all()
    assert not model.exceedance(targets, 1).any()
    assert np.isnan(model.exceedance([[np.nan, 0]], -0.1)).all()


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_each_single_realisation_has_the_right_roughness(nu):
    (points, values), targets = scattered(1500), 0.1 + 0.8 * targets_in(3000)
    model = rbfdask.fit(points, values, kernels.Sobolev(nu, 0.1))
    twins = np.array([targets, np.add(targets, [3e-4, 0])])
    errors = model.simulate(twins, 40) - model(twins)
    ratios = np.mean((errors[:, 0] / model.std(targets)) ** 2, axis=1)
    assert 0.8 < ratios.min() < ratios.max() < 1.25
    # A hundredth of the points' spacing shows whether the finest waves are there too.
    pairs = np.vstack(twins[:, :300])
    dense = variance_of(model) * dense_covariance(model.kernel, points, pairs, 0)
    expected = (dense.diagonal().reshape(2, -1).sum(axis=0) - 2 * dense.diagonal(300)).mean()
    ratios = np.mean(np.diff(errors, axis=1) ** 2, axis=(1, 2)) / expected
    assert 0.7 < ratios.min() < ratios.max() < 1.4


@pytest.mark.slow
def test_a_seed_gives_one_surface_whatever_the_targets_the_count_and_the_tiles(
    tmp_path, monkeypatch, stored_in_small_chunks
):
    (points, values), targets = scattered(9000, noise=0.05), targets_in(2000)
    model = rbfdask.fit(points, values, "linear", smoothing=0.05)
    whole, slack = model.simulate(targets, 20, seed=5), 1e-3 * model.std(targets[:5]).min()
    assert whole.shape == (20, 2000)
    assert np.abs(model.simulate(targets, 20, seed=6) - whole).mean() > 500 * slack
    monkeypatch.setattr(resolving, "_LARGEST_TILE", 1000)
    monkeypatch.setattr(errors, "_MOST_DRAWS", 8)
    model.save(tmp_path / "model.zarr")
    again = rbfdask.load(tmp_path / "model.zarr").simulate(targets[7:10], 18, seed=5)
    np.testing.assert_allclose(again, whole[:18, 7:10], atol=slack)


def test_columns_err_independently_and_targets_may_have_any_shape_or_be_lazy():
    points, values = scattered(50)
    model = rbfdask.fit(points, np.column_stack([values, 10 * values]), "linear")
    targets = targets_in(12).reshape(3, 4, 2)
    targets[0, 0] = np.nan
    draws = model.simulate(targets, 1000)
    assert draws.shape == (1000, 3, 4, 2)
    assert np.isnan(draws[:, 0, 0]).all()
    np.testing.assert_allclose(draws[:, 1].std(axis=0), model.std(targets[1]), rtol=0.12)
    assert abs(np.corrcoef(draws[:, 1, 1].T)[0, 1]) < 0.12
    lazy = model.simulate(dask.array.from_array(targets, chunks=(2, 2, 2)), 1000)
    np.testing.assert_allclose(lazy.compute(), draws, atol=1e-9)
    assert model.simulate(np.empty((0, 2)), 3).shape == (3, 0, 2)


def test_the_loop_of_cosines_is_its_twin():
    generator = np.random.default_rng(0)
    given = generator.random((5, 3)), 1e3 * generator.normal(size=(3, 64)), generator.random(64)
    found, expected = np.empty((2, 5, 64))
    waves._cosines(*given, found)
    waves._cosines_plainly(*given, expected)
    np.testing.assert_allclose(found, expected, atol=1e-11)


POINTS, VALUES = scattered(30)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"kernel": "wendland(scale=1)"}, "wendland"),
        ({"gradients": (POINTS[:3] + 0.01, np.ones((3, 2)))}, "gradients"),
        ({"inequalities": (POINTS[:3] + 0.01, -9, np.inf)}, "inequalities"),
        ({"points": POINTS[:, [0, 0]], "kernel": "thin_plate_spline"}, "in a line"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(options, named):
    model = rbfdask.fit(**{"points": POINTS, "values": VALUES} | options)
    with pytest.raises(rbfdask.InputError, match=named):
        model.simulate(POINTS, 2)


def test_more_realisations_than_memory_holds_are_refused(monkeypatch):
    model, small = rbfdask.fit(POINTS, VALUES), Resources.of_this_process()._replace(memory=10**6)
    monkeypatch.setattr(Resources, "of_this_process", lambda: small)
    with pytest.raises(rbfdask.InputError, match="write them to a grid"):
        model.simulate(POINTS, 10_000)


@pytest.mark.parametrize("given", [(0,), (2.5,), (10**7,), (2, -1), (2, "a")])
def test_a_bad_count_or_seed_is_refused(given):
    with pytest.raises(rbfdask.InputError):
        rbfdask.fit(POINTS, VALUES).simulate(POINTS, *given)
