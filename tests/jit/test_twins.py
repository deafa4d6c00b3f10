"""Each loop's twin in NumPy gives what the loop gives."""

import numpy as np
import pytest

from rbfdask._fmm import p2p
from rbfdask._geometry import curve, repeats
from rbfdask._geometry.frame import oblique_heights
from rbfdask._jit.simd import WIDE
from rbfdask.kernels import _profile
from rbfdask.kernels._names import read_kernel

FORMULAS = [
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
    "wendland(smoothness=2, scale=0.4)",
]


def profile_of(name):
    return read_kernel(name, 2)._profile(2, 1.0)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("slopes", [0, 1, 2])
def test_formulas_and_their_slopes(name, slopes):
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


@pytest.mark.parametrize("name", FORMULAS)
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


@pytest.mark.parametrize("name", ["sobolev(nu=0.8, scale=0.2)", "linear + gaussian(scale=0.1)"])
def test_tables_and_sums_are_left_to_the_loops(name):
    assert not _profile.has_formula(profile_of(name).packed)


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
