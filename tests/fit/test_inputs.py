"""What fit makes of users' arrays and options."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import zarr
from expected_findings import warns_of
from oracles import relative_residual, scattered, targets_in, wavy
from scipy.interpolate import RBFInterpolator

import rbfdask
from rbfdask import InputError
from rbfdask._fit import pipeline
from rbfdask.findings import DetailMerged, UnlikeExtents
from rbfdask.kernels import Gaussian, Polyharmonic
from rbfdask.kernels._names import NAMED_KERNELS

POINTS, VALUES = scattered(200)
TARGETS = targets_in(50)
each_solver = pytest.mark.parametrize("solver", ["cg", "cholesky"])


def counts(model):
    report = model.report
    return report.points_read, report.points_used, report.merged, report.dropped


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": POINTS[:, :, None]}, r"shape \(n, d\)"),
        ({"points": POINTS.T}, "Transpose"),
        ({"values": VALUES[:-1]}, "one row for each point"),
        ({"values": 3.0}, "one row for each point"),
        ({"values": None}, "one row for each point"),
        ({"points": POINTS[:0], "values": VALUES[:0]}, "nothing to fit"),
        ({"values": np.empty((200, 0))}, "nothing to fit"),
        ({"points": [[0, 1], [2]]}, "rectangular"),
        ({"values": VALUES.astype(str)}, "must be numbers"),
        ({"values": VALUES + 1j}, "real"),
        ({"values": VALUES * np.nan}, "All 200 rows"),
        ({"values": VALUES * 1e300}, "too large"),
        ({"points": POINTS * 1e300}, "too large"),
        ({"points": POINTS[:2], "values": VALUES[:2]}, "at least 3 points"),
        ({"points": POINTS * 0}, "only 1 of 200 are distinct"),
        ({"degree": 19}, "at least 210 points"),
        ({"degree": 100}, "at least"),
        ({"degree": 10**9}, "less than or equal to 100"),
        ({"degree": 0}, "degree 1 or more"),
        ({"degree": 1.5}, "whole number"),
        ({"kernel": "thinplate_spline"}, "Did you mean 'thin_plate_spline'"),
        ({"kernel": Gaussian}, "must be an instance"),
        ({"kernel": 3}, "kernel must be a string"),
        ({"kernel": [3]}, "kernel must be one of"),
        ({"kernel": Gaussian(1e-200)}, "out of all proportion"),
        ({"smoothing": -1}, "not negative"),
        ({"smoothing": np.nan}, "finite"),
        ({"smoothing": [1, 2]}, r"shape \(200,\)"),
        ({"smoothing": "some"}, "or 'auto'"),
        ({"tol": 0}, "greater than 0"),
        ({"tol": 1}, "less than 1"),
        ({"solver": "lu"}, "solver must be one of"),
        ({"duplicates": "last"}, "duplicates must be one of"),
        ({"anisotropy": [1, 2, 3]}, "2 length scales"),
        ({"anisotropy": [1, 0]}, "positive"),
        ({"anisotropy": [[1, 2], [2, 4]]}, "singular"),
        ({"groups": ["a", "b"]}, "a label for each point"),
        ({"store": "nonsense://bucket/model.zarr"}, "no known kind of store"),
        ({"client": "localhost"}, "Client"),
    ],
    ids=lambda each: each if isinstance(each, str) else "-".join(each),
)
def test_bad_input_is_named_before_any_solve(arguments, message, monkeypatch):
    monkeypatch.setattr(pipeline, "solve", lambda *_: pytest.fail("the solver was reached"))
    with pytest.raises(InputError, match=message) as caught:
        rbfdask.fit(**{"points": POINTS, "values": VALUES} | arguments)
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, rbfdask.RBFDaskError)


def test_a_direct_solve_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"'cg'.*4,0\d\d.\d GB"):
        rbfdask.fit(np.arange(1e6), np.zeros(10**6), "linear", solver="cholesky")


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: dask.array.from_array(a, chunks=64),
        zarr.array,
        lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
    ],
)
def test_every_kind_of_array(convert):
    found = rbfdask.fit(convert(POINTS), convert(VALUES))(convert(TARGETS))
    np.testing.assert_allclose(np.asarray(found), rbfdask.fit(POINTS, VALUES)(TARGETS), atol=1e-12)


@each_solver
@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64, np.float32, np.float64])
def test_integer_and_read_only_arrays_are_left_untouched(dtype, solver):
    arrays = [(250 * a).astype(dtype) for a in (POINTS, np.abs(VALUES) / 2, POINTS[:, 0], TARGETS)]
    copies = [array.astype(float) for array in arrays]
    for array in arrays:
        array.flags.writeable = False
    found, expected = (
        rbfdask.fit(points, values, smoothing=smoothing, solver=solver)(targets)
        for points, values, smoothing, targets in (arrays, copies)
    )
    np.testing.assert_array_equal(found, expected)
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)


def test_the_model_does_not_share_memory_with_its_input():
    points, values = POINTS.copy(), VALUES.copy()
    model = rbfdask.fit(points, values)
    expected = model(TARGETS)
    points[:], values[:] = 0, 0
    np.testing.assert_array_equal(model(TARGETS), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_nan_infinite_and_masked_rows_are_dropped_and_counted(lazy):
    points, values = np.ma.array(POINTS, copy=True), np.ma.array(VALUES, copy=True)
    points[0, 1], points[1, 0], values[2], values[3] = np.nan, np.ma.masked, np.inf, np.ma.masked
    model = rbfdask.fit(
        *(dask.array.from_array(a, asarray=False) if lazy else a for a in (points, values))
    )
    assert counts(model) == (200, 196, 0, 4)
    np.testing.assert_allclose(model(TARGETS), rbfdask.fit(POINTS[4:], VALUES[4:])(TARGETS))


def test_pandas_missing_values_are_dropped():
    frame = pd.DataFrame(
        {"x": POINTS[:, 0], "y": POINTS[:, 1], "z": np.arange(200)}
    ).convert_dtypes()
    frame.loc[0, "x"] = frame.loc[1, "z"] = pd.NA
    assert counts(rbfdask.fit(frame[["x", "y"]], frame["z"])) == (200, 198, 0, 2)


@pytest.mark.parametrize("distance", [0.0, 1e-10])
@pytest.mark.parametrize(("rule", "expected"), [("mean", 3.0), ("first", 1.0)])
def test_repeats_follow_the_rule(rule, expected, distance):
    points = np.vstack([[[0.5, 0.5], [0.5 + distance, 0.5]], POINTS, [[0.5, 0.5 - distance]]])
    model = rbfdask.fit(points, np.concatenate([[1, 2], VALUES, [6]]), duplicates=rule)
    assert counts(model) == (203, 201, 2, 0)
    assert model([0.5, 0.5]) == pytest.approx(expected)


def test_repeats_can_be_refused_with_their_rows():
    points = np.vstack([[np.nan, 0], POINTS, POINTS[7]])
    with pytest.raises(InputError, match="row 201, a repeat of row 8"):
        rbfdask.fit(points, np.arange(202), duplicates="error")


def test_a_rough_kernel_separates_what_a_smooth_one_cannot():
    points, values = np.vstack([POINTS, POINTS[0] + 1e-9]), np.append(VALUES, VALUES[0] + 1e-3)
    assert rbfdask.fit(points, values, "linear").report.merged == 0
    assert rbfdask.fit(points, values, "thin_plate_spline").report.merged == 1


def test_merging_smoothed_repeats_does_not_change_the_fit():
    generator = np.random.default_rng(0)
    points = np.vstack([POINTS, POINTS[:50], POINTS[:20]])
    values, smoothing = generator.standard_normal(270), generator.uniform(0.01, 1, 270)
    smoothing[:5] = 0
    expected = RBFInterpolator(points, values, smoothing=smoothing)(TARGETS)
    np.testing.assert_allclose(rbfdask.fit(points, values, smoothing=smoothing)(TARGETS), expected)


@pytest.mark.parametrize("distance", [3e5, 1e12])
def test_a_stray_point_that_merges_the_survey_is_not_silent(distance):
    points = np.vstack([POINTS, [distance, 0], [0, distance]])
    with warns_of(DetailMerged):
        rbfdask.fit(points, np.append(VALUES, [0, 0]), smoothing=1e9)


def test_an_axis_in_tiny_units_is_neither_merged_nor_flattened_in_silence():
    stations = np.column_stack([np.repeat(np.arange(20), 10) * 1e6, POINTS[:, 1]])
    with warns_of(UnlikeExtents), warns_of(DetailMerged, count=180):
        rbfdask.fit(stations, stations[:, 1], "thin_plate_spline")
    assert rbfdask.fit(stations, stations[:, 1]).report.merged == 0
    units = [3e7, 1]
    with warns_of(UnlikeExtents):
        model = rbfdask.fit(POINTS * units, POINTS.sum(axis=1))
    np.testing.assert_allclose(model(TARGETS * units), TARGETS.sum(axis=1))


def test_an_outlier_costs_the_polynomial_no_terms():
    points = np.vstack([POINTS, [30, 20]])
    model = rbfdask.fit(
        points, (points**4).sum(axis=1) - points[:, 0] ** 3 * points[:, 1], degree=4
    )
    expected = (TARGETS**4).sum(axis=1) - TARGETS[:, 0] ** 3 * TARGETS[:, 1]
    np.testing.assert_allclose(model(TARGETS), expected, atol=1e-6)


@each_solver
@pytest.mark.parametrize("kernel", ["thin_plate_spline", "cubic", "quintic"])
@pytest.mark.parametrize(
    ("origin", "axes"),
    [
        ([0, 3], [[1, 0]]),
        ([5e6, 4e5], [[60, 80]]),
        ([1, 2, 3], [[2 / 3, 1 / 3, 2 / 3]]),
        ([0, 0, 120], [[1, 0, 0], [0, 1, 0]]),
        ([5e6, 0, 7], [[60, 80, 0], [0, 0, 100]]),
    ],
    ids=["horizontal", "oblique", "line-in-space", "level", "wall"],
)
def test_points_in_a_line_or_plane_give_the_fit_within_it(origin, axes, kernel, solver):
    axes = np.array(axes)
    within = np.linspace(0, 1, 40)[:, None] if len(axes) == 1 else POINTS
    model = rbfdask.fit(origin + within @ axes, wavy(within), kernel, tol=1e-8, solver=solver)
    targets = targets_in(30, len(axes))
    expected = RBFInterpolator(within, wavy(within), kernel=kernel)(targets)
    np.testing.assert_allclose(model(origin + targets @ axes), expected, atol=1e-5)
    across = 0.1 * np.linalg.norm(axes[0]) * np.linalg.svd(axes)[2][-1]
    sides = [model(origin + targets @ axes + sign * across) for sign in (1, -1)]
    np.testing.assert_allclose(*sides, atol=1e-4)


@pytest.mark.parametrize(
    "rounded", [lambda x: x.astype(np.float32), lambda x: x.round(6)], ids=["float32", "text"]
)
def test_a_line_with_rounded_coordinates_has_no_steep_side(rounded):
    t = np.linspace(0, 100, 50)
    model = rbfdask.fit(rounded(np.column_stack([300 + t * 0.6, 200 + t * 0.8])), np.sin(t / 9))
    assert abs(model([330 + 0.8, 240 - 0.6]) - np.sin(50 / 9)) < 0.1


@each_solver
@pytest.mark.parametrize(
    ("points", "values", "target", "expected"),
    [
        ([[0, 0], [1, 0], [2, 0]], [1, 2, 3], [0.5, 9], 1.5),
        ([[0, 0], [1, 0], [0, 1]], [1, 2, 3], [1, 1], 4),
        ([[1, 2, 3]], [5], [9, 9, 9], 5),
        ([0, 2], [0, 4], 3, 6),
    ],
)
def test_the_fewest_points(points, values, target, expected, solver):
    assert rbfdask.fit(points, values, solver=solver)(target) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("dimension", "power", "degree"), [(1, 3, 1), (2, 2, 1), (3, 1, 0), (70, 1, 0)]
)
def test_default_kernel_and_degree(dimension, power, degree):
    model = rbfdask.fit(*scattered(100, dimension), solver="cg")
    assert (model.kernel, model.degree, model.dimension) == (Polyharmonic(power), degree, dimension)


@pytest.mark.parametrize("name", NAMED_KERNELS)
@pytest.mark.parametrize(("count", "dimension"), [(300, 1), (300, 2), (5_000, 2), (3_000, 3)])
@pytest.mark.slow
def test_every_name_fits_with_its_automatic_scale(name, count, dimension):
    points, values = scattered(count, dimension)
    model = rbfdask.fit(points, values, name)
    assert relative_residual(model, points, values) <= 1.1e-6
    assert getattr(model.kernel, "scale", None) != "auto"


def test_with_nothing_to_go_by_the_scale_follows_the_spacing_and_ignores_repeats():
    lattice = 5.0 * np.indices((20, 20)).reshape(2, -1).T
    model = rbfdask.fit(np.tile(lattice, (5, 1)), np.ones(2_000), "gaussian")
    assert model.kernel == Gaussian(5.0)


@pytest.mark.parametrize(
    "word", ["no", "False", "", [False, True], np.array([True, False])], ids=repr
)
def test_only_true_or_false_sets_a_switch(word, tmp_path):
    points, values = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]), np.arange(1.0, 5)
    model = rbfdask.fit(points, values, log=np.False_, geographic=0)
    for name, call in [
        ("log", lambda: rbfdask.fit(points, values, log=word)),
        ("log", lambda: rbfdask.cross_validate(points, values, log=word)),
        ("geographic", lambda: rbfdask.fit(points, values, geographic=word)),
        ("snap", lambda: rbfdask.Grid([(0, 1)], 0.3, snap=word)),
        ("hull", lambda: rbfdask.Mask(hull=word)),
        ("overwrite", lambda: model.save(tmp_path / "model.zarr", overwrite=word)),
    ]:
        with pytest.raises(InputError, match=f"^{name} must be True or False"):
            call()
