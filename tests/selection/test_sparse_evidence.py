"""What a chosen model makes of a few stations, of cross-sections and of covariates."""

import pickle

import numpy as np
import pytest
from fields import matern_field, rms
from scipy.spatial.distance import cdist

import rbfdask


@pytest.mark.parametrize("stations", [3, 7, 15])
def test_repeated_readings_give_their_noise(stations):
    generator = np.random.default_rng(stations)
    places, means = generator.uniform(0, 100, (stations, 2)), generator.normal(20, 3, stations)
    readings = np.repeat(means, 50) + generator.normal(0, 0.5, 50 * stations)
    model = rbfdask.fit(np.repeat(places, 50, axis=0), readings, "auto")
    low, high = model.interval(places)
    np.testing.assert_allclose((high - low) / 3.92, 0.5, rtol=0.2)
    np.testing.assert_allclose(model(places), means, atol=0.25)


@pytest.mark.slow
def test_a_channel_does_not_silt_up_between_its_cross_sections():
    def bed(along, across):
        angles, radii = along / 200, 200 + across
        places = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
        return places, 5 * (across / 30) ** 2 + 0.3 * matern_field(1.5, 8.0)(places)

    points, values = bed(*np.mgrid[0:800:50.0, -30:30:0.5].reshape(2, -1))
    targets, truth = bed(*np.mgrid[0:750:7.0, -28:28:3.0].reshape(2, -1))
    chosen, plate = (rbfdask.fit(points, values, k)(targets) for k in ("auto", "thin_plate_spline"))
    assert rms(chosen - truth) < 1.1 * rms(plate - truth)


def test_the_error_of_a_covariates_slope_is_that_of_universal_kriging():
    generator = np.random.default_rng(0)
    points, targets = generator.random((25, 2)), generator.random((40, 2))
    known, wanted = generator.normal(size=(25, 2)), 5 * generator.normal(size=(40, 2))
    values, kernel = generator.normal(size=25), rbfdask.kernels.Sobolev(0.5, 0.4)
    model = rbfdask.fit(points, values, kernel, smoothing=0.1, covariates=known)

    terms = np.column_stack([np.ones(25), known])
    matrix = kernel(cdist(points, points)) + 0.1 * np.eye(25)
    system = np.block([[matrix, terms], [terms.T, np.zeros((3, 3))]])
    sides = np.column_stack([kernel(cdist(targets, points)), np.ones(40), wanted])
    variances = kernel(0.0) - np.einsum("mi,im->m", sides, np.linalg.solve(system, sides.T))
    factors = model.std(targets) / model.power(targets)
    for each in (model, pickle.loads(pickle.dumps(model))):
        found = each.std(targets, covariates=wanted)
        np.testing.assert_allclose(found, factors * np.sqrt(variances), rtol=1e-5)


@pytest.mark.slow
def test_a_noisy_covariate_counts_as_it_does_across_the_gaps():
    generator = np.random.default_rng(0)
    cover = matern_field(1.5, 12.0)
    points = np.mgrid[0:300:40.0, 0:300:0.5].reshape(2, -1).T
    targets = generator.uniform(0, 280, (2000, 2))
    known, wanted = (cover(p) + generator.normal(0, 0.4, len(p)) for p in (points, targets))
    values = 3 * cover(points) + generator.normal(0, 0.3, len(points))
    model = rbfdask.fit(points, values, "auto", covariates=known)
    named = rbfdask.fit(
        points, values, model.kernel, None, model.report.smoothing, covariates=known
    )
    errors = [rms(each(targets, covariates=wanted) - 3 * cover(targets)) for each in (model, named)]
    assert errors[0] < 0.8 * errors[1]
