"""Kernels from users' functions, and kernels written as text."""

import numpy as np
import pytest
from oracles import scattered, targets_in

import rbfdask
from rbfdask import InputError
from rbfdask.kernels import BSpline, Gaussian, Multiquadric, Polyharmonic, Radial, Sobolev, Wendland
from rbfdask.kernels._names import choose_kernel, describe_kernel, split_kernels

TWINS = [
    (lambda z: (1 + z) * np.exp(-z), 0, Sobolev(1.5, 0.1)),
    (lambda z: np.maximum(1 - z / 3, 0) ** 4 * (1 + 4 * z / 3), 0, Wendland(2, 0.3)),
    (lambda z: -np.sqrt(1 + 64 * z * z), 1, Multiquadric(0.0125)),
    (lambda z: np.exp(-64 * z * z), 0, Gaussian(0.0125)),
    (lambda z: z * z * np.log(z / 10) / 100, 2, Polyharmonic(2)),
]


@pytest.mark.parametrize(("function", "order", "twin"), TWINS, ids=[repr(t[2]) for t in TWINS])
@pytest.mark.slow
def test_a_function_fits_like_its_family_and_is_stored_without_code(
    function, order, twin, tmp_path
):
    kernel, r = Radial(function, 0.1, order), np.append(0, np.geomspace(1e-12, 1e3, 500))
    np.testing.assert_allclose(kernel(r), twin(r), rtol=1e-12, atol=1e-14)
    assert (kernel._cusp == np.inf) == (twin._cusp == np.inf)
    (points, values), targets = scattered(4_000), targets_in(3_000)
    rbfdask.fit(points, values, kernel, tol=1e-8, store=tmp_path / "model.zarr")
    model, expected = (
        rbfdask.load(tmp_path / "model.zarr"),
        rbfdask.fit(points, values, twin, tol=1e-8),
    )
    assert model.kernel == kernel
    np.testing.assert_allclose(model(targets), expected(targets), atol=1e-6)
    beside = np.vstack([targets[:200], points[:20], points[:20] + 1e-13])
    np.testing.assert_allclose(model.gradient(beside), expected.gradient(beside), atol=1e-3)


def test_a_bare_function_takes_distances_in_the_points_units():
    (points, values), targets = scattered(200), 5e3 * targets_in(50)
    model = rbfdask.fit(5e3 * points, values, lambda r: np.exp(-r / 700))
    expected = rbfdask.fit(5e3 * points, values, Sobolev(0.5, 700))
    np.testing.assert_allclose(model(targets), expected(targets), atol=1e-10)


def test_a_compact_kernel_is_valid_only_up_to_a_dimension():
    def hat(z):
        return np.maximum(1 - z, 0)

    assert rbfdask.fit(*scattered(50, 1), Radial(hat, 0.3)).report.residual < 1e-10
    with pytest.raises(InputError, match="not conditionally positive definite of order 0 in 2-D"):
        rbfdask.fit(*scattered(50), Radial(hat, 0.3))
    with pytest.raises(InputError, match="1-D only"):
        rbfdask.fit(*scattered(50), Radial(hat, 0.3, max_dimension=1))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda z: np.sqrt(1 + z * z), "Check its sign"),
        (lambda z: np.exp(-z) + np.exp(-np.abs(z - 0.77)), r"kink.*z = 0\.7"),
        (lambda z: np.sinc(z), "fast waves"),
        (lambda z: 1 / z, "no limit at zero"),
        (lambda z: np.sqrt(2 - z), "not finite near z = 2"),
        (lambda z: 0 * z, "zero everywhere"),
        (lambda z: 1 if z < 1 else 0, "NumPy array"),
        (lambda z: np.exp(1j * z), "complex"),
        (Sobolev, "instance"),
    ],
)
def test_functions_that_cannot_serve_are_refused(function, message):
    with pytest.raises(InputError, match=message):
        rbfdask.fit(*scattered(50), function)


@pytest.mark.parametrize(
    "kernel",
    [
        Polyharmonic(2.5),
        Sobolev(0.8),
        Multiquadric(3.0, -1.5),
        BSpline(),
        BSpline(Polyharmonic(2), ([(0, 0), (1, 2)], [1, -1]), "separation", 2),
    ],
    ids=repr,
)
def test_a_kernel_is_read_as_it_is_printed(kernel):
    text = describe_kernel(kernel)
    assert choose_kernel(text, 2) == kernel
    assert [choose_kernel(each, 2) for each in split_kernels(f"{text},cubic")] == [
        kernel,
        Polyharmonic(3),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sobolev(nu=", "is not a kernel"),
        ("sobolev(order=2)", "takes nu, scale"),
        ("sobolev(1 + 1)", "plain numbers"),
        ("sobolev(-1)", "greater than zero"),
        ("sobolef(2)", "Did you mean 'sobolev'"),
        ("print(2).real", "is not a kernel"),
        ("(" * 5_000, "is not a kernel"),
    ],
    ids=lambda text: text[:20],
)
def test_text_that_is_no_kernel_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        choose_kernel(text, 2)


def test_a_jump_at_zero_is_refused_and_a_constant_changes_nothing():
    with pytest.raises(rbfdask.InputError, match="jumps at zero"):
        rbfdask.kernels.Radial(lambda z: np.exp(-z) + 0.5 * (z == 0))
    points, values = scattered(100)
    raised = rbfdask.fit(points, values, rbfdask.kernels.Radial(lambda z: 3 + np.exp(-z)))
    plain = rbfdask.fit(points, values, rbfdask.kernels.Sobolev(0.5, raised.report.scale))
    np.testing.assert_allclose(raised(points + 0.01), plain(points + 0.01), atol=1e-7)


class Steeper(Gaussian):
    def __call__(self, r, dimension=2):
        return np.exp(-np.abs(r))


class Inherited(Steeper):
    pass


class FromScratch(rbfdask.kernels.Kernel):
    def __call__(self, r):
        return np.exp(-np.abs(r))


@pytest.mark.parametrize("kernel", [Steeper(0.1), Inherited(0.1), FromScratch()])
@pytest.mark.parametrize(
    "use",
    [
        rbfdask.fit,
        rbfdask.cross_validate,
        lambda points, _, kernel: rbfdask.kernel_matrix(points, kernel),
        lambda points, _, kernel: rbfdask.power_function(points, points, "linear", space=kernel),
    ],
)
def test_a_subclass_with_its_own_formula_is_refused(kernel, use):
    with pytest.raises(InputError, match=r"overrides __call__.*Radial"):
        use(*scattered(20), kernel)


def test_a_subclass_with_its_own_formula_is_no_base_of_a_b_spline():
    with pytest.raises(InputError, match="overrides __call__"):
        BSpline(Steeper(0.1))


def test_a_subclass_that_keeps_the_formula_is_fitted_and_stored_as_its_family(tmp_path):
    class Labelled(Sobolev):
        def __init__(self, label):
            super().__init__(0.5, 0.2)
            vars(self)["label"] = label

    rbfdask.fit(*scattered(20), Labelled("rough")).save(tmp_path / "model.zarr")
    assert rbfdask.load(tmp_path / "model.zarr").kernel == Sobolev(0.5, 0.2)
