"""The cubic kernel in 1-D, after Schaback's Radial Basis Functions Viewed From Cubic Splines."""

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline, RBFInterpolator, make_smoothing_spline

import rbfdask
from rbfdask._geometry import centres
from rbfdask._solvers.spline import pieces


def uneven(count):
    generator = np.random.default_rng(0)
    return np.cumsum(generator.exponential(size=count) + 1e-4), generator.standard_normal(count)


@pytest.mark.parametrize("count", [2, 3, 700, 1_000_000])
@pytest.mark.slow
def test_it_is_scipys_natural_spline_even_through_noise(count):
    x, values = uneven(count)
    shuffled = np.random.default_rng(1).permutation(count)
    model, spline = (
        rbfdask.fit(x[shuffled], values[shuffled], "cubic" if count == 700 else None),
        CubicSpline(x, values, bc_type="natural"),
    )
    targets = np.random.default_rng(2).uniform(x[0], x[-1], 20_000)
    assert (model.report.solver, model.report.merged) == ("banded", 0)
    for order, found in enumerate(
        [model(targets), model.gradient(targets), model.laplacian(targets)]
    ):
        np.testing.assert_allclose(found.ravel(), spline(targets, order), rtol=1e-5, atol=1e-5)
    beyond = spline(x[[0, -1]]) + spline(x[[0, -1]], 1) * [-5, 9]
    np.testing.assert_allclose(model(x[[0, -1]] + [-5, 9]), beyond, rtol=1e-6)


@pytest.mark.parametrize("smoothing", [1e-6, 1.0, 1e6, 1e14])
@pytest.mark.slow
def test_smoothing_over_many_tiles_and_chunks(
    smoothing, tile_size, stored_in_small_chunks, monkeypatch, tmp_path
):
    tile_size(300)
    for module in (centres, pieces):
        monkeypatch.setattr(module, "CENTRES_AT_ONCE", 1_000)
    x, noise = uneven(2_500)
    values, targets = (
        np.column_stack([np.sin(x / 90) + noise / 9, x]),
        np.linspace(x[0], x[-1], 999),
    )
    each = smoothing * np.random.default_rng(0).choice([0.5, 3.0], len(x))
    model = rbfdask.fit(x, values, smoothing=each, store=tmp_path / "model.zarr")
    assert model.report.solver == "banded"
    if smoothing > 1:
        expected = RBFInterpolator(x[:, None], values, kernel="cubic", smoothing=each)(
            targets[:, None]
        )
    else:
        splines = [make_smoothing_spline(x, column, 1 / each, lam=1 / 12) for column in values.T]
        expected = np.column_stack([spline(targets) for spline in splines])
    np.testing.assert_allclose(model(targets), expected, atol=1e-5)


def test_the_spline_and_the_kernel_sum_agree_on_norm_and_error():
    x, values = uneven(40)
    spline, summed = (rbfdask.fit(x, values, smoothing=0.1, solver=s) for s in ("auto", "cholesky"))
    assert spline.native_norm() == pytest.approx(summed.native_norm(), rel=1e-7)
    np.testing.assert_allclose(spline.std(x + 0.1), summed.std(x + 0.1), rtol=1e-7)


def test_the_native_norm_is_the_bending_energy_over_twelve():
    x, values = uneven(30)
    fine, spline = np.linspace(x[:-1], x[1:], 3).T, CubicSpline(x, values, bc_type="natural")
    energy = simpson(spline(fine, 2) ** 2, x=fine).sum()
    assert rbfdask.fit(x, values, "cubic").native_norm() ** 2 == pytest.approx(
        energy / 12, rel=1e-10
    )


@pytest.mark.parametrize("count", [30, 5_000])
def test_the_error_bound_of_theorem_11_with_the_whole_domains_norm(count):
    x = uneven(count)[0]
    x, waves = (x - x[0]) / (x[-1] - x[0]), np.pi * (count // 5)
    model, targets = rbfdask.fit(x, np.sin(waves * x)), np.random.default_rng(1).random(2_000)
    right = np.searchsorted(x, targets)
    linear = (
        (x[right] - targets) * (targets - x[right - 1]) / np.sqrt(3 * (x[right] - x[right - 1]))
    )
    power = model.power(targets) / np.sqrt(12)
    assert (power <= linear * (1 + 1e-6)).all()
    assert (np.abs(model(targets) - np.sin(waves * targets)) <= power * waves**2 / np.sqrt(2)).all()


@pytest.mark.parametrize(("power", "order"), [(1.5, 1.5), (3.5, 3.5)])
def test_orders_of_convergence(power, order):
    """|x|^power is at the edge of having power + 1/2 derivatives that are square integrable."""

    def error(count):
        x, targets = np.linspace(-1, 1, count), np.linspace(-0.5, 0.5, 20_001)
        return np.abs(rbfdask.fit(x, np.abs(x) ** power)(targets) - np.abs(targets) ** power).max()

    assert np.log(error(100) / error(400)) / np.log(399 / 99) == pytest.approx(order, abs=0.02)
