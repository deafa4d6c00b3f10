"""Each loop's twin in NumPy gives what the loop gives."""

import numpy as np
import pytest

from rbfdask._fmm import p2p, p2p_single
from rbfdask._fmm.single_forms import single_form
from rbfdask._geometry import curve, repeats
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.frame import oblique_heights
from rbfdask._geometry.polynomials import graded_exponents
from rbfdask._jit.simd import WIDE
from rbfdask._local import kriging, likelihood
from rbfdask._local.surroundings import Stencils
from rbfdask.kernels import _composite, _profile
from rbfdask.kernels._names import read_kernel

KERNELS = [
    "linear",
    "thin_plate_spline",
    "cubic",
    "polyharmonic(power=4)",
    "polyharmonic(power=1.3)",
    "gaussian(scale=0.2)",
    "multiquadric(scale=0.2)",
    "multiquadric(power=-1, scale=0.2)",
    "sobolev(nu=0.5, scale=0.2)",
    "sobolev(nu=2.5, scale=0.002)",
    "sobolev(nu=1, scale=0.2)",
    "wendland(smoothness=2, scale=0.4)",
]
SUM = "sobolev(nu=1.5, scale=0.3) + 0.02 * linear"


def profile_of(name):
    return read_kernel(name, 2)._profile(2, 1.0)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("slopes", [0, 1, 2])
def test_kernels_and_their_slopes(name, slopes):
    profile = profile_of(name)
    for _ in range(slopes):
        profile = profile.slope()
    squares = np.append(np.geomspace(1e-12, 1e4, 500), [0.0, 0.16, 1.0])
    buffer = np.append(squares, np.zeros(WIDE))
    assert _profile._evaluate.twin(profile.packed, buffer, len(squares)) is None
    expected, is_apart = profile(squares), (squares > 0) | (slopes == 0)
    assert np.isfinite(buffer).all()
    np.testing.assert_allclose(
        buffer[: len(squares)][is_apart], expected[is_apart], rtol=1e-12, atol=1e-40
    )


@pytest.mark.parametrize("name", [*KERNELS, SUM])
def test_near_sums(name):
    generator, profile = np.random.default_rng(0), profile_of(name)
    sources, weights = generator.random((300, 2)), generator.random((300, 2))
    targets = np.vstack([sources[:50], generator.random((150, 2))])
    blocks = p2p.NearBlocks.from_pairs(
        np.array([[0, 120, 0, 90], [0, 120, 200, 300], [150, 200, 5, 9]])
    )
    out = np.zeros((200, 2, 1))
    p2p._p2p.twin(profile.packed, *blocks, targets, sources, weights, False, 0, out)
    expected = p2p.p2p_sum(profile, blocks, targets, sources, weights)
    np.testing.assert_allclose(out, expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("is_mutual", [False, True])
@pytest.mark.parametrize(
    "name",
    ["linear", "thin_plate_spline", "sobolev(nu=0.5, scale=0.8)", "sobolev(nu=1.5, scale=0.8)"],
)
@pytest.mark.parametrize("columns", [1, 3])
def test_near_sums_in_single_precision(name, is_mutual, columns):
    points = np.random.default_rng(0).random((700, 2))
    weights = np.cos(np.outer(np.arange(700.0), np.arange(1, columns + 1)))
    blocks = p2p.NearBlocks.from_pairs(
        np.array([[0, 50, 50, 90], [0, 50, 100, 700], [50, 60, 95, 99]])
    )
    form, (found, expected) = single_form(profile_of(name), 2, 1.6), np.zeros((2, *weights.shape))
    squares = np.linspace(0, 1.6, 99) ** 2
    np.testing.assert_allclose(form(squares), profile_of(name)(squares), rtol=1e-7)
    p2p_single._p2p_single.twin(form[:5], *blocks, points, points, weights, is_mutual, found)
    p2p_single._p2p_single(form[:5], *blocks, points, points, weights, is_mutual, expected)
    assert np.count_nonzero(found) == columns * (694 if is_mutual else 60)
    np.testing.assert_allclose(found, expected, atol=2e-5)


def test_a_sum_of_kernels():
    steps, profile = np.random.default_rng(0).normal(size=(100, 2)), profile_of(SUM)
    steps[0] = 0.0
    found = _composite._evaluate.twin(profile.packed, steps)
    np.testing.assert_allclose(found, profile.at(steps), rtol=1e-12, atol=1e-15)


def test_stencils_and_derivatives_are_left_to_the_loops():
    others = [profile_of("bspline(base=multiquadric(scale=0.1), spacing=0.1)")]
    others += [_composite.derivative_of(profile_of("cubic"), 2, axes) for axes in [(0,), (1, 1)]]
    assert not any(_composite.plain_kernel(each.packed, 2) for each in others)


def both_ways(monkeypatch, loop, call):
    """By the loop and by its twin; the latter is None if the twin declines."""
    expected, outcomes = call(), []
    monkeypatch.setitem(loop._dispatchers, False, lambda *args: outcomes.append(loop.twin(*args)))
    found = call()
    monkeypatch.undo()
    return expected, found if outcomes == [None] else None


def local_case(name, degree, layout="scattered"):
    generator = np.random.default_rng(0)
    points, values = generator.random((150, 2)), generator.normal(size=(150, 2))
    if layout == "line":
        points[:, 1] = 0.5
    elif layout == "repeats":
        points[1::2] = points[::2]
    smoothing = generator.random(150) * 1e-4 * (layout != "repeats")
    scheme = kriging.Scheme(profile_of(name), np.eye(2), graded_exponents(2, degree))
    return scheme, HeldCentres(points, values, smoothing)


LOCAL_CASES = [
    (("thin_plate_spline", 1), True),
    (("linear", 0), True),
    (("sobolev(nu=0.5, scale=0.2)", -1), True),
    ((SUM, 2), True),
    (("thin_plate_spline", 1, "line"), False),
    (("linear", 0, "repeats"), False),
]


@pytest.mark.parametrize(("case", "is_taken"), LOCAL_CASES)
def test_likelihoods(monkeypatch, case, is_taken):
    scheme, centres = local_case(*case)
    layout = np.arange(150) % 3 > 0, np.array([60, 90]), np.ones(2), np.ones(2, dtype=bool)
    given = scheme, likelihood.Patches(*centres, *layout), 1.0, likelihood.Scatter()
    with np.errstate(all="ignore"):
        expected, found = both_ways(
            monkeypatch, likelihood._score_patches, lambda: likelihood.score(*given)
        )
    assert (found is not None) == is_taken
    if is_taken:
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-8)


@pytest.mark.parametrize(("case", "is_taken"), LOCAL_CASES)
def test_kriging(monkeypatch, case, is_taken):
    scheme, centres = local_case(*case)
    stencils = Stencils(np.array([0, 40, 80, 150]), np.zeros(3, dtype=np.int64), np.arange(150))
    targets = np.random.default_rng(1).random((45, 2))
    given = scheme, centres, stencils, targets, np.array([0, 1, 40, 45]), scheme.profile
    expected, found = both_ways(monkeypatch, kriging._solve_at, lambda: kriging.solve_at(*given))
    assert (found is not None) == is_taken
    if is_taken:
        np.testing.assert_allclose(found.values, expected.values, atol=1e-8)
        np.testing.assert_allclose(found.power_squares, expected.power_squares, rtol=1e-7)
        assert not expected.is_degenerate.any()


@pytest.mark.parametrize("dimension", [1, 2, 3, 5, 63])
def test_the_curve(dimension):
    points = np.random.default_rng(0).uniform(-0.1, 1.1, (400, dimension)).round(1)
    keys = curve.curve_keys(points)
    twins = curve._interleave.twin(points, curve.curve_depth(dimension))
    np.testing.assert_array_equal(twins, keys)
    curve._sort.twin(twins, rows := np.arange(len(keys)))
    np.testing.assert_array_equal(rows, curve.sort_keys(keys))
    np.testing.assert_array_equal(twins, keys)


@pytest.mark.parametrize("radius", [0.0, 0.03])
def test_repeats(radius):
    points = np.random.default_rng(0).random((500, 2)).round(2) ** 3
    points = points[np.argsort(oblique_heights(points))]
    given = points, oblique_heights(points), radius
    labels = repeats._sweep.twin(*given)
    assert labels.max() < len(points) - 1
    np.testing.assert_array_equal(labels, repeats._sweep(*given))
