import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
from oracles import between, monomials, scattered, targets_in
from scipy.spatial.distance import cdist

import rbfdask
from rbfdask import InputError

POINTS, VALUES = scattered(300)
COLUMNS = (VALUES[:, None] * np.arange(1, 7)).reshape(-1, 2, 3)


@pytest.fixture(scope="module")
def model():
    return rbfdask.fit(POINTS, COLUMNS)


@pytest.mark.parametrize("leading", [(), (0,), (1,), (5,), (4, 5)])
def test_shapes(model, leading):
    targets = np.full((*leading, 2), 0.5)
    assert model(targets).shape == (*leading, 2, 3)
    assert model.gradient(targets).shape == (*leading, 2, 3, 2)


@pytest.mark.parametrize("targets", [np.zeros((4, 3)), np.zeros(5), 1.0, dask.array.zeros((4, 1))])
def test_targets_of_the_wrong_dimension(model, targets):
    with pytest.raises(InputError, match=r"\(m, 2\)"):
        model(targets)


def test_missing_targets_give_nan_and_spoil_no_others():
    model, targets = rbfdask.fit(*scattered(10_000)), np.ma.array(targets_in(20_000))
    expected = model(targets)
    targets[0, 0], targets[1, 1], targets[2, 0] = np.nan, np.inf, np.ma.masked
    found = model(targets)
    assert np.isnan(found[:3]).all()
    np.testing.assert_allclose(found[3:], expected[3:], atol=1e-9)


@pytest.mark.parametrize("method", ["__call__", "gradient"])
def test_dask_targets_stay_lazy(model, method):
    targets, loaded = targets_in(100), []
    lazy = dask.array.from_array(targets, chunks=(30, 1))
    lazy = lazy.map_blocks(lambda block: loaded.append(1) or block, meta=np.empty((0, 0)))
    result = getattr(model, method)(lazy)
    assert isinstance(result, dask.array.Array)
    assert not loaded
    expected = getattr(model, method)(targets)
    assert result.shape == expected.shape
    np.testing.assert_allclose(result.compute(), expected, atol=1e-12)


@pytest.mark.parametrize(
    "kernel", ["thin_plate_spline", "cubic", "sobolev", "wendland", "gaussian"]
)
@pytest.mark.parametrize(("count", "dimension"), [(50, 1), (6_000, 2), (6_000, 3), (300, 4)])
@pytest.mark.slow
def test_gradient_against_finite_differences(kernel, count, dimension):
    points, values = scattered(count, dimension)
    model = rbfdask.fit(40 * points + 1e3, values, kernel, degree=2)
    targets, step = 40 * targets_in(4_000, dimension) + 1e3, 1e-4
    few = targets[:100]
    expected = [(model(few + h) - model(few - h)) / (2 * step) for h in step * np.eye(dimension)]
    np.testing.assert_allclose(model.gradient(targets)[:100], np.transpose(expected), atol=1e-5)
    assert np.isfinite(model.gradient(40 * points[:5] + 1e3)).all()


def test_many_targets_agree_with_a_few_at_a_time():
    model = rbfdask.fit(*scattered(30_000, noise=0.01))
    targets = 3 * targets_in(300_000) - 1
    np.testing.assert_allclose(model(targets)[:200], model(targets[:200]), rtol=0, atol=1e-7)


def test_data_frames_are_read_by_name():
    frame = pd.DataFrame(POINTS, columns=["east", "north"])
    model = rbfdask.fit(frame, VALUES)
    np.testing.assert_allclose(model(frame[["north", "east"]]), VALUES, atol=1e-9)


def test_a_model_travels_by_pickle(model):
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy(POINTS), model(POINTS))
    assert copy.report == model.report
    assert "300 points in 2-D, thin_plate_spline" in repr(copy)


@pytest.mark.parametrize(
    ("dimension", "options"),
    [
        (1, {}),
        (1, {"smoothing": 50.0, "anisotropy": [[-2.0]]}),
        (2, {}),
        (2, {"kernel": "sobolev(nu=1.5, scale=20)", "anisotropy": [[1, 2], [-1, 3]]}),
        (3, {"kernel": "cubic", "smoothing": 5.0}),
    ],
)
def test_centres_and_coefficients_solve_the_documented_system(dimension, options):
    points, values = scattered(40, dimension, noise=0.01)
    points, values = 90 * points + 7, np.stack([values, values**2], axis=1)
    model = rbfdask.fit(points, values, tol=1e-8, **options)
    centres, alpha = model.centres, model.coefficients
    order = cdist(centres, points).argmin(axis=1)
    np.testing.assert_allclose(centres, points[order], rtol=1e-13)
    assert sorted(order) == list(range(40))

    moved = centres @ np.transpose(options.get("anisotropy", np.eye(dimension)))
    terms, smoothing = monomials(centres / 100, model.degree), options.get("smoothing", 0.0)
    matrix = between(model.kernel, moved, moved) + smoothing * np.eye(40)
    system = np.block([[matrix, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    expected = np.linalg.solve(system, np.pad(values[order], [(0, terms.shape[1]), (0, 0)]))[:40]
    np.testing.assert_allclose(alpha, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.usefixtures("stored_in_small_chunks")
def test_centres_and_coefficients_are_read_only_and_survive_storage(model, tmp_path):
    model.save(tmp_path / "model.zarr")
    for name, shape in [("centres", (300, 2)), ("coefficients", (300, 2, 3))]:
        array = getattr(model, name)
        assert (array.shape, array.flags.writeable) == (shape, False)
        np.testing.assert_array_equal(getattr(rbfdask.load(tmp_path / "model.zarr"), name), array)
        with pytest.raises(AttributeError):
            setattr(model, name, array)


def test_centres_on_the_sphere_are_in_degrees():
    points = POINTS[:30] * [300, 160] - [150, 80]
    centres = rbfdask.fit(points, VALUES[:30], geographic=True).centres
    np.testing.assert_allclose(np.sort(centres, axis=0), np.sort(points, axis=0), atol=1e-9)
