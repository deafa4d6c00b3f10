"""Inequalities, and beginning from an earlier model."""

import numpy as np
import pytest
from faults import recording
from oracles import bounded_interpolant, scattered, targets_in, wavy

import rbfdask
from rbfdask import InputError
from rbfdask._base.events import Iteration, listening
from rbfdask.kernels import Polyharmonic

TARGETS = targets_in(300)


def bounds_near(places, seed=2):
    """Lower, upper and two-sided ones, of which about half cut the true surface."""
    generator = np.random.default_rng(seed)
    middle, kinds = wavy(places) + generator.normal(0, 0.1, len(places)), np.arange(len(places)) % 3
    return (
        places,
        np.where(kinds == 0, -np.inf, middle),
        np.where(kinds == 1, np.inf, middle + 0.05),
    )


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
@pytest.mark.parametrize(("power", "smoothing"), [(2, 0.0), (1, 0.0), (2, 1e-2)])
def test_bounds_give_the_quadratic_programmes_minimum(solver, power, smoothing):
    (points, values), kernel = scattered(150), Polyharmonic(power)
    places = scattered(120, seed=1)[0]
    bounds = bounds_near(np.vstack([places, points[:30]]) if smoothing else places)
    model = rbfdask.fit(points, values, kernel, 1, smoothing, solver=solver, inequalities=bounds)
    if smoothing:  # the oracle's system takes no place twice
        bounds = (bounds[0] + 1e-9, *bounds[1:])
    expected = bounded_interpolant(kernel, points, values, bounds, TARGETS, 1, smoothing)
    np.testing.assert_allclose(model(TARGETS), expected, atol=1e-5)
    assert 30 < model.report.active_bounds < len(bounds[0])


def test_bounds_hold_with_logarithms_a_chosen_scale_and_a_store(tmp_path):
    (points, values), places = scattered(300), scattered(50, seed=1)[0]
    bounds = (places, *np.exp(bounds_near(places)[1:]))
    model = rbfdask.fit(
        points, np.exp(values), "sobolev", log=True, inequalities=bounds, store=tmp_path / "m"
    )
    np.testing.assert_allclose(np.clip(found := model(places), *bounds[1:]), found, rtol=1e-5)
    assert model.kernel == rbfdask.fit(points, np.exp(values), "sobolev", log=True).kernel


def test_bounds_go_with_gradients_and_with_faults():
    (points, values), bounds = scattered(200), bounds_near(scattered(40, seed=1)[0])
    for options in ({"gradients": (points[:9], np.ones((9, 2)))}, {"faults": [[[0, 0], [1, 1]]]}):
        model = rbfdask.fit(points, values, inequalities=bounds, **options)
        np.testing.assert_allclose(
            np.clip(found := model(bounds[0]), *bounds[1:]), found, atol=1e-5
        )
        np.testing.assert_allclose(model(points), values, atol=1e-5)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (([[0.5, 0.5], [0, 1]], [0, 7], np.inf), r"row 1 \(.*contradicts the data, which have 3 "),
        (([[0.5, 0.5]] * 2, [0, 2], [1, 3]), "row 0 .*like 1.* contradicts another"),
        (([[0.5, 0.5]], 2, 1), "row 0 .* no value within"),
        (([[0.5, 0.5]], np.nan, 1), "open end is infinite"),
        (([[0.5, 0.5]], 1), r"\(places, lower, upper\)"),
    ],
)
def test_contradictions_are_named(bounds, message):
    with pytest.raises(InputError, match=message):
        rbfdask.fit([[0, 0], [1, 0], [0, 1], [1, 1]], [1, 2, 3, 5], inequalities=bounds)


@pytest.mark.parametrize("change", ["added", "removed", "changed", "grown"])
@pytest.mark.slow
def test_a_start_reaches_the_same_answer_sooner(change, tile_size, tmp_path):
    tile_size(5_000)
    points, values = scattered(15_000)
    old = slice(150, None) if change in ("added", "grown") else slice(None)
    earlier = rbfdask.fit(points[old], values[old], store=tmp_path / "yesterday")
    if change == "grown":  # beyond the frame
        points[:150] *= 1.05
    values = wavy(points) + 1e-5 * (np.arange(len(points)) < 150) * (change == "changed")
    new = slice(150, None) if change == "removed" else slice(None)
    cold, warm = (rbfdask.fit(points[new], values[new], start=start) for start in (None, earlier))
    np.testing.assert_allclose(warm(TARGETS), cold(TARGETS), atol=1e-5)
    assert warm.report.iterations <= cold.report.iterations + (1 if change == "grown" else -2)


def test_a_useless_start_does_no_harm():
    points, values = scattered(4_000)
    cold = rbfdask.fit(points, values)
    others = rbfdask.fit(*scattered(3_000, seed=1, noise=50)), rbfdask.fit(points, values, "linear")
    with recording() as said:
        for other in others:
            warm = rbfdask.fit(points, values, start=other)
            np.testing.assert_allclose(warm(TARGETS), cold(TARGETS), atol=1e-5)
            assert warm.report.iterations <= cold.report.iterations + 1
    assert any("begins afresh" in each for each in said)
    with pytest.raises(InputError, match="start is 1-D"):
        rbfdask.fit(points, values, start=rbfdask.fit([0, 1, 2], [0, 1, 0]))


@pytest.mark.slow
def test_new_points_are_mended_before_the_first_residual():
    points, values = scattered(30_000, noise=0.01)
    earlier = rbfdask.fit(points[300:], values[300:])
    residuals = []
    with listening(lambda event: isinstance(event, Iteration) and residuals.append(event)):
        warm = rbfdask.fit(points, values, start=earlier)
    np.testing.assert_allclose(warm(TARGETS), rbfdask.fit(points, values)(TARGETS), atol=1e-5)
    assert residuals[0].number == 0
    assert residuals[0].residual < np.std(earlier(points) - values) / values.std()
