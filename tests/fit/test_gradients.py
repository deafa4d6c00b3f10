"""Gradient data."""

import cases
import numpy as np
import pytest
from oracles import dense_hermite, scattered, targets_in, wavy

import rbfdask
from rbfdask import InputError
from rbfdask._fmm import field
from rbfdask.kernels import Gaussian, Polyharmonic


def slopes_of(points):
    return np.column_stack([wavy(points + 1e-30j * e).imag * 1e30 for e in np.eye(points.shape[1])])


@pytest.mark.parametrize(
    ("dimension", "values", "gradients", "kernel", "smoothing"),
    [
        (1, 30, 20, Polyharmonic(3), (0, 0)),
        (2, 900, 700, Polyharmonic(3), (0, 0)),
        (2, 900, 700, Polyharmonic(3), (1e-4, 1e-1)),
        (2, 1, 600, Polyharmonic(3), (0, 0)),
        (2, 1_200, 3, Polyharmonic(3), (0, 0)),
        (2, 60, 40, Gaussian(0.1), (0, 0)),
        (3, 700, 400, Polyharmonic(3), (0, 0)),
    ],
)
def test_against_a_dense_solve(
    dimension, values, gradients, kernel, smoothing, tile_size, monkeypatch
):
    tile_size(400)
    monkeypatch.setattr(field, "_DIRECT_PAIRS", dict.fromkeys((1, 2, 3), 0))
    points, heights = scattered(values, dimension)
    # Some are at the points, and the others elsewhere.
    shared = min(values, gradients // 2)
    places = np.vstack([points[:shared], scattered(gradients - shared, dimension, seed=1)[0]])
    given, targets = (places, slopes_of(places)), targets_in(600, dimension)
    model = rbfdask.fit(
        points,
        heights,
        kernel,
        1,
        smoothing[0],
        1e-9,
        gradients=given,
        gradient_smoothing=smoothing[1],
    )
    expected = dense_hermite(kernel, points, heights, *given, targets, 1, smoothing)
    np.testing.assert_allclose(model(targets), expected[0], atol=1e-6)
    np.testing.assert_allclose(model.gradient(targets), expected[1], atol=1e-5)
    assert model.report.iterations <= 60


def test_units_anisotropy_repeats_and_a_store(tmp_path):
    (points, values), scales, targets = scattered(300), np.array([400.0, 50.0]), targets_in(100)
    places, slopes, offset = points[:99] + 0.01, slopes_of(points[:99] + 0.01), [5e5, 6e6]
    twice = np.tile(offset + scales * places, (2, 1)), np.vstack([slopes + 1, slopes - 1]) / scales
    options = {"anisotropy": scales, "gradient_smoothing": 0.2, "tol": 1e-9, "smoothing": 1e-3}
    model = rbfdask.fit(
        offset + scales * points, values, gradients=twice, store=tmp_path / "m", **options
    )
    expected = dense_hermite(
        Polyharmonic(3), points, values, places, slopes, targets, 1, (1e-3, 0.1)
    )
    np.testing.assert_allclose(model(offset + scales * targets), expected[0], atol=1e-6)
    np.testing.assert_allclose(
        model.gradient(offset + scales * targets) * scales, expected[1], atol=1e-5
    )
    assert (model.report.points_read, model.report.merged) == (498, 99)
    with pytest.raises(InputError, match="gradients has changed"):
        rbfdask.fit(
            offset + scales * points,
            values,
            "cubic",
            store=tmp_path / "m",
            tol=1e-9,
            smoothing=1e-3,
            anisotropy=scales,
        )
    with pytest.raises(InputError, match="no second derivatives, std"):
        model.std(targets)


@pytest.mark.parametrize("kernel", ["cubic", "sobolev(nu=1.5, scale=0.05)", "wendland(scale=0.1)"])
@pytest.mark.slow
def test_many_are_met_in_few_iterations(kernel):
    (points, values), places = scattered(30_000), scattered(30_000, seed=1)[0]
    model = rbfdask.fit(points, values, kernel, gradients=(places, slopes := slopes_of(places)))
    assert model.report.iterations <= 40
    assert np.linalg.norm(model(points) - values) < 1e-6 * np.linalg.norm(values - values.mean())
    assert np.linalg.norm(model.gradient(places) - slopes) < 1e-6 * np.linalg.norm(slopes)


@pytest.mark.slow
def test_normals_on_a_surface_take_few_iterations(tile_size):
    tile_size(2_000)
    points, normals = cases.torus(6_000)
    model = rbfdask.fit(points, np.zeros(6_000), gradients=(points, normals))
    assert model.report.iterations <= 25
    np.testing.assert_allclose(model.gradient(points), normals, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "thin_plate_spline"}, "too rough.*Use cubic"),
        ({"kernel": "sobolev(nu=1, scale=1)"}, "too rough"),
        ({"kernel": "auto"}, "gradients cannot be used with a kernel, scale"),
        ({"log": True}, "gradients cannot be used with log"),
        ({"solver": "cholesky"}, "gradients cannot be used with solver"),
        ({"faults": [[[0, 0], [1, 1]]]}, "gradients cannot be used with faults"),
        ({"gradients": (np.eye(2), np.ones(2))}, "their places' shape"),
        ({"gradients": None, "gradient_smoothing": 1}, "Give those too"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        rbfdask.fit(*scattered(50), **{"gradients": (np.eye(2), np.eye(2))} | options)
