"""``kernel="auto"``, and the intervals that come with it."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
from fields import matern_field, rms
from oracles import targets_in

import rbfdask
from rbfdask import InputError
from rbfdask._fit.ingest import sampling, sources
from rbfdask.kernels import Sobolev

TARGETS = targets_in(3_000)


def survey(count, field, noise=0.0, seed=1):
    generator = np.random.default_rng(seed)
    points = generator.random((count, 2))
    return points, field(points) + noise * generator.standard_normal(count)


def coverage(model, targets, values, level=0.95):
    low, high = model.interval(targets, level)
    return (low <= values) & (values <= high)


@pytest.fixture(scope="module")
def small():
    points, values = survey(150, matern_field(1.5, 0.1), 0.1)
    return points, values, rbfdask.fit(points, values, "auto")


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "noise"), [(0.5, 0.0), (0.5, 0.3), (1.5, 0.1), (2.5, 0.01)])
def test_it_predicts_like_the_true_kernel_and_its_intervals_hold(nu, noise):
    field = matern_field(nu, 0.1)
    points, values = survey(3_000, field, noise)
    model = rbfdask.fit(points, values, "auto")
    true = rbfdask.fit(points, values, Sobolev(nu, 0.1), smoothing=noise**2)
    assert rms(model(TARGETS) - field(TARGETS)) < 1.05 * rms(true(TARGETS) - field(TARGETS))
    assert np.linalg.cond(model.report.anisotropy or np.eye(2)) < 1.5
    measured = field(TARGETS) + noise * np.random.default_rng(2).standard_normal(len(TARGETS))
    assert 0.92 < coverage(model, TARGETS, measured).mean() < 0.98
    assert 0.44 < coverage(model, TARGETS, measured, 0.5).mean() < 0.58
    assert 0.92 < coverage(true, TARGETS, measured).mean() < 0.98
    assert 0.8 < model.report.validated_error / rms(model(TARGETS) - measured) < 1.4


@pytest.mark.slow
def test_a_local_variance_follows_the_roughness_and_leaves_the_surface_alone():
    plain = matern_field(0.5, 0.05)

    def field(places):
        return plain(places) * 10 ** places[:, 0]

    points, values = survey(6_000, field)
    local, one = (rbfdask.fit(points, values, "linear", variance=v) for v in ("local", "global"))
    np.testing.assert_array_equal(local(TARGETS), one(TARGETS))
    for is_in_fifth in (TARGETS[:, 0] < 0.2, TARGETS[:, 0] > 0.8):
        targets = TARGETS[is_in_fifth]
        assert 0.88 < coverage(local, targets, field(targets)).mean() < 0.995
        assert not 0.88 < coverage(one, targets, field(targets)).mean() < 0.995


def test_the_report_repeats_the_fit(small):
    points, values, model = small
    report = model.report
    options = {"smoothing": report.smoothing, "anisotropy": report.anisotropy, "variance": "local"}
    again = rbfdask.fit(points, values, report.kernel, **options)
    assert again.kernel == model.kernel
    np.testing.assert_allclose(again.interval(TARGETS[:50]), model.interval(TARGETS[:50]))
    assert "variation on a scale of" in report.choice


def test_the_choice_depends_on_neither_units_nor_order(small):
    points, values, model = small
    order = np.random.default_rng(0).permutation(len(points))
    other = rbfdask.fit(1000 * points[order] + 5e5, 1e-3 * values[order] - 7, "auto")
    low, high = other.interval(1000 * TARGETS[:50] + 5e5)
    np.testing.assert_allclose(
        1e3 * (np.array([low, high]) + 7), model.interval(TARGETS[:50]), atol=2e-3
    )


@pytest.mark.slow
def test_of_many_rows_the_sample_depends_on_neither_order_nor_tiles(monkeypatch, tile_size):
    for name, rows in {"MOST_ROWS": 3_000, "_THIN_ROWS": 2_000, "_WINDOW_ROWS": 2_000}.items():
        monkeypatch.setattr(sampling, name, rows)
    field = matern_field(1.5, 0.05)
    points, values = survey(12_000, field, 0.1)
    first = rbfdask.fit(points, values, "auto")
    monkeypatch.setattr(sources, "ROWS_PER_PART", 1_700)
    tile_size(2_500)
    second = rbfdask.fit(points[::-1], values[::-1], "auto")
    assert (first.kernel, first.report.smoothing) == (second.kernel, second.report.smoothing)
    np.testing.assert_allclose(first.interval(TARGETS), second.interval(TARGETS), atol=1e-4)
    measured = field(TARGETS) + 0.1 * np.random.default_rng(2).standard_normal(len(TARGETS))
    assert 0.92 < coverage(first, TARGETS, measured).mean() < 0.98


def test_what_is_given_is_kept(small):
    points, values, _ = small
    exact = rbfdask.fit(points, values, "auto", degree=1, smoothing=0.0, anisotropy=[1, 2])
    np.testing.assert_allclose(exact(points), values, atol=1e-5)
    assert (exact.degree, exact.report.smoothing, exact.report.anisotropy) == (1, 0.0, None)


@pytest.mark.parametrize("count", [1, 3, 10])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_few_points_give_a_tame_surface(count, dimension):
    points = np.random.default_rng(0).random((count, dimension))
    values = points.sum(axis=1)
    found = rbfdask.fit(points, values, "auto")(targets_in(50, dimension))
    assert -0.5 < found.min() <= found.max() < dimension + 0.5


def test_constant_values_give_the_constant_and_no_doubt(small):
    model = rbfdask.fit(small[0], np.column_stack([np.full(150, 4.5), np.zeros(150)]), "auto")
    np.testing.assert_allclose(
        model.interval(TARGETS[:5]), np.full((2, 5, 2), [4.5, 0]), atol=1e-12
    )


def test_points_in_a_line_with_repeats():
    x = np.repeat(np.linspace(0, 1, 40), 2)
    values = np.sin(5 * x) + 0.05 * np.random.default_rng(0).standard_normal(80)
    model = rbfdask.fit(np.column_stack([x, 2 * x]), values, "auto")
    assert rms(model(np.column_stack([x, 2 * x])) - np.sin(5 * x)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["auto", "linear"])
@pytest.mark.parametrize(("dimension", "units"), [(2, [1, 1]), (2, [1e4, 1]), (3, [1, 1, 0.01])])
def test_an_anisotropy_is_found_whatever_the_units(kernel, dimension, units):
    true = np.eye(dimension)
    true[:2, :2] = np.array([[0.8, 0.6], [-0.6, 0.8]]) * [[1], [5]]
    field, targets = matern_field(0.5, 0.5, dimension=dimension), targets_in(1_000, dimension)
    points = np.random.default_rng(1).random((1_500, dimension))
    values, wanted = field(points @ true.T), field(targets @ true.T)
    model = rbfdask.fit(points * units, values, kernel, anisotropy="auto")
    best = rbfdask.fit(points, values, Sobolev(0.5, 0.5), anisotropy=true)
    assert rms(model(targets * units) - wanted) < 1.05 * rms(best(targets) - wanted)
    assert np.linalg.cond(np.array(model.report.anisotropy) * units @ np.linalg.inv(true)) < 1.5


@pytest.mark.slow
def test_between_lines_a_mild_anisotropy_leaves_the_stated_error_true():
    from matplotlib.cbook import get_sample_data
    from scipy.ndimage import map_coordinates

    with get_sample_data("topobathy.npz") as relief:
        heights = relief["topo"].astype(float)
    turn = np.exp(1j * np.radians(5))
    lines = (np.arange(-45, 45, 1.7 / 8) + 1j * np.arange(-45, 45, 1.7)[:, None]).ravel() * turn
    lines = lines[np.maximum(abs(lines.real), abs(lines.imag)) < 22.5] + 42.5 + 42.5j
    x, y = lines.real, lines.imag
    z = map_coordinates(heights, [y, x], order=1) + np.random.default_rng(0).normal(0, 1, len(x))
    result = rbfdask.make_map(pd.DataFrame({"x": 100 * x, "y": 100 * y, "z": z}), spacing=32)
    nodes = result.dataset.z.to_series().dropna().reset_index()
    true = rms(nodes.z - map_coordinates(heights, [nodes.y / 100, nodes.x / 100], order=1))
    assert result.report.anisotropy is not None
    assert result.report.validated_error == pytest.approx(true, rel=0.15)


def test_on_the_sphere_across_the_date_line_with_log_and_weights():
    points, values = survey(300, matern_field(1.5, 0.2), 0.05)
    places = (points * 40 + [160 + 180, 10]) % 360 - [180, 0]
    options = {"geographic": True, "log": True, "weights": np.full(200, 400.0)}
    model = rbfdask.fit(places[:200], np.exp(values[:200]), "auto", **options)
    assert rms(np.log(model(places[200:])) - values[200:]) < 0.13
    assert coverage(model, places[200:], np.exp(values[200:])).mean() > 0.87


def test_intervals_are_stored_pickled_lazy_and_layers(small, tmp_path):
    model, grid = small[2], rbfdask.Grid([(0, 1), (0, 1)], 0.25)
    nodes = np.stack(np.meshgrid(*grid.axes), axis=-1)
    expected = model.interval(nodes)
    model.save(tmp_path / "model.zarr")
    for same in (rbfdask.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(same.interval(nodes), expected)
        assert same.report == model.report
    np.testing.assert_allclose(
        dask.compute(*model.interval(dask.array.from_array(nodes))), expected
    )
    dataset = model.grid(grid, ["lower", "upper"])
    np.testing.assert_allclose([dataset.values_lower, dataset.values_upper], expected)
    assert np.isnan(model.interval([[np.nan, 0]])).all()


def test_it_can_be_cross_validated_beside_a_named_kernel(small):
    points, values, model = small
    scores = rbfdask.cross_validate(points, values, ["cubic", "auto"]).scores
    assert [score.kernel for score in scores] == [model.kernel, rbfdask.kernels.Polyharmonic(3)]
    assert [score.smoothing for score in scores] == [model.report.smoothing, 0.0]


def test_bad_options_are_named(small):
    points, values, model = small
    with pytest.raises(InputError, match="level must be between 0 and 1"):
        model.interval(points, 95)
    with pytest.raises(InputError, match="rule of its own"):
        rbfdask.fit(points, values, "auto", criterion="loo")
    with pytest.raises(InputError, match="anisotropy must be a number, or a list, or 'auto'"):
        rbfdask.fit(points, values, anisotropy="yes")
    with pytest.raises(InputError, match="here there are none"):
        rbfdask.power_function(points, points, "auto")
