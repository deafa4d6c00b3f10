"""Offsets of lines, ships and stations, against the dense mixed model and the truth."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray
from commands import run
from expected_findings import warns_of
from oracles import between, monomials

import rbfdask
from rbfdask import InputError, findings, kernels

pytestmark = pytest.mark.usefixtures("in_a_folder")

TARGETS = np.random.default_rng(1).uniform(0.05, 0.95, (300, 2))


def field(points):
    x, y = points.T
    return 40 * np.sin(5 * x) * np.cos(4 * y) + 10 * np.sin(11 * x + 7 * y)


def flights(lines=14, ties=3, steps=40, spread=4.0, noise=0.3, seed=0):
    """Lines and ties on one lattice, so that rows of two groups share each crossing."""
    generator, along = np.random.default_rng(seed), np.linspace(0, 1, steps)
    at = along[np.linspace(0, steps - 1, lines).astype(int)]
    across = along[np.linspace(3, steps - 4, ties).astype(int)]
    parts = [np.c_[np.full(steps, x), along] for x in at] + [
        np.c_[along, np.full(steps, y)] for y in across
    ]
    points, groups = np.vstack(parts), np.repeat(np.arange(len(parts)), steps)
    offsets = generator.normal(0, spread, len(parts))
    return (
        points,
        field(points) + offsets[groups] + generator.normal(0, noise, len(points)),
        groups,
        offsets,
    )


class Dense:
    """The same kernel, smoothing and variance of the offsets, by one dense solve."""

    def __init__(self, model, points, values, groups, covariates=None):
        record, self.model, self.points = model._record, model, points
        self.variance = record.offset_fit.variance * record.power_unit**2
        self.unit = record.deviations[0] / record.power_unit
        self.members = (groups[:, None] == np.unique(groups)).astype(float)
        terms = monomials(points, model.degree)
        terms = terms if covariates is None else np.c_[terms, covariates]
        own = between(model.kernel, points, points) + model.report.smoothing * np.eye(len(points))
        own += self.variance * self.members @ self.members.T
        self.inverse = np.linalg.inv(
            np.block([[own, terms], [terms.T, np.zeros([terms.shape[1]] * 2)]])
        )
        self.weights = self.inverse[:, : len(points)] @ values
        self.offsets = self.variance * self.members.T @ self.weights[: len(points)]

    def rows(self, targets):
        return np.c_[
            between(self.model.kernel, targets, self.points), monomials(targets, self.model.degree)
        ]

    def covariance(self, targets):
        rows = self.rows(targets)
        return self.unit**2 * (
            between(self.model.kernel, targets, targets) - rows @ self.inverse @ rows.T
        )

    def offset_errors(self):
        own = self.members.T @ self.inverse[: len(self.points), : len(self.points)] @ self.members
        return self.unit * np.sqrt(self.variance - self.variance**2 * own.diagonal())


@pytest.mark.parametrize(
    ("kernel", "smoothing", "tile"),
    [
        ("thin_plate_spline", 1e-5, None),
        ("linear", 0.01, 150),
        (kernels.Sobolev(1.5, 0.3), 1e-4, 150),
        (kernels.Sobolev(0.5, 0.3), 50.0, 150),  # So much noise needs the coarse correction.
    ],
)
def test_the_fit_is_the_dense_mixed_models(kernel, smoothing, tile, tile_size):
    if tile:
        tile_size(tile)
    points, values, groups, _ = flights(
        noise=0.3 if smoothing < 1 else 30, spread=4 if smoothing < 1 else 40
    )
    model = rbfdask.fit(points, values, kernel, smoothing=smoothing, groups=groups, tol=1e-10)
    dense = Dense(model, points, values, groups)
    assert model.report.iterations < 40
    np.testing.assert_allclose(model(TARGETS), dense.rows(TARGETS) @ dense.weights, atol=1e-5)
    np.testing.assert_allclose([*model.offsets.values()], dense.offsets, atol=1e-5)
    np.testing.assert_allclose([*model.offset_errors.values()], dense.offset_errors(), rtol=0.03)
    np.testing.assert_allclose(
        model.std(TARGETS), dense.covariance(TARGETS).diagonal() ** 0.5, rtol=0.03
    )


def test_totals_and_realisations_allow_for_the_offsets_errors():
    points, values, groups, _ = flights(lines=8, ties=1, steps=30)
    model = rbfdask.fit(points, values, kernels.Sobolev(1.5, 0.3), smoothing=1e-4, groups=groups)
    dense, side = Dense(model, points, values, groups), (np.arange(30) + 0.5) / 60
    nodes = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    exact = dense.covariance(nodes).mean() ** 0.5 / 4
    assert model.total([0, 0.5, 0, 0.5]).std == pytest.approx(exact, rel=0.03)
    draws = model.simulate(nodes[::7], 400)
    assert draws.mean(axis=1).std() / 4 == pytest.approx(exact, rel=0.15)


def test_covariates_and_several_columns_share_the_offsets_system():
    points, values, groups, _ = flights()
    height = np.random.default_rng(2).normal(size=len(points))
    table = np.c_[values + 2 * height, -values]
    model = rbfdask.fit(
        points, table, "linear", smoothing=0.01, groups=groups, covariates=height, tol=1e-9
    )
    dense = Dense(model, points, table, groups, height)
    np.testing.assert_allclose([*model.offsets.values()], dense.offsets, atol=1e-5)
    np.testing.assert_allclose(model.report.covariates["covariate_1"], dense.weights[-1], atol=1e-6)


@pytest.mark.parametrize("kernel", ["auto", None])
def test_the_surface_is_free_of_the_offsets_and_they_are_found(kernel):
    points, values, groups, offsets = flights()
    model = rbfdask.fit(points, values, kernel, groups=[f"L{each:02}" for each in groups])
    assert np.std(model(TARGETS) - field(TARGETS)) < 0.35
    assert np.std(rbfdask.fit(points, values, "auto")(TARGETS) - field(TARGETS)) > 2
    assert list(model.offsets) == [f"L{each:02}" for each in range(17)]
    assert np.std([*model.offsets.values()] - offsets) < 0.25


def test_known_groups_add_their_offsets_and_unknown_ones_widen_the_interval():
    points, values, groups, _ = flights()
    model = rbfdask.fit(points, values, groups=groups)
    labels, places = np.array([3, 3.0, "3", 99, None], object), np.tile(points[130], (5, 1))
    added = model(places, groups=labels) - model(places)
    np.testing.assert_allclose(added, [model.offsets[3]] * 3 + [0, 0], atol=1e-9)
    widths = np.subtract(*model.interval(places, groups=labels)[::-1])
    assert widths[0] < np.ptp(model.interval(places[0])) < 6 < 10 < widths[3]
    with pytest.raises(InputError, match="without groups"):
        rbfdask.fit(points[:80], values[:80])(places, groups=labels)


def test_rows_without_a_label_are_a_group_and_one_label_is_none():
    points, values, groups, offsets = flights()
    model = rbfdask.fit(points, values, groups=pd.Series(groups).mask(groups == 4))
    assert model.offsets[None] - model.offsets[5] == pytest.approx(offsets[4] - offsets[5], abs=0.5)
    alone = rbfdask.fit(points, values, smoothing=1e-3, groups=0 * groups)
    assert alone.offsets == {}
    np.testing.assert_allclose(
        alone(TARGETS), rbfdask.fit(points, values, smoothing=1e-3)(TARGETS), atol=1e-3
    )


def test_a_few_rows_without_a_label_are_dropped():
    points, values, groups, _ = flights()
    with warns_of(findings.RowsWithoutLabel, count=7):
        model = rbfdask.fit(
            points, values, groups=pd.Series(groups).mask(lambda own: own.index % 99 == 0)
        )
    assert (len(model.offsets), model.report.dropped) == (17, 7)
    assert np.std(model(TARGETS) - field(TARGETS)) < 0.35


@pytest.mark.parametrize(
    ("labels", "asked"),
    [
        (pd.date_range("2024-05-01", periods=17), pd.Timestamp("2024-05-04")),
        (np.arange(17, dtype="float32") + np.float32(0.1), 3.1),
    ],
)
def test_a_label_is_known_in_another_type(labels, asked):
    points, values, groups, _ = flights()
    model = rbfdask.fit(points, values, "linear", smoothing=0.01, groups=labels[groups])
    assert model(TARGETS[0], groups=asked) - model(TARGETS[0]) == pytest.approx(
        [*model.offsets.values()][3]
    )


def test_offsets_far_above_the_noise_keep_their_errors():
    points, groups = np.random.default_rng(0).random((300, 2)), np.arange(300) % 6
    model = rbfdask.fit(points, np.sin(2 * points[:, 0]) + groups, "auto", groups=groups)
    np.testing.assert_allclose(
        [*model.offset_errors.values()], np.std(range(6), ddof=1) / 6**0.5, rtol=0.1
    )


def test_a_column_named_like_lines_may_be_the_only_values():
    pd.DataFrame({"x": TARGETS[:, 0], "y": TARGETS[:, 1], "track": field(TARGETS)}).to_csv(
        "a.csv", index=False
    )
    assert rbfdask.read_points("a.csv").names == ("track",)


@pytest.mark.slow
def test_features_that_run_along_the_lines_are_not_taken_for_offsets():
    points, _, groups, _ = flights(lines=30, ties=0, steps=60)
    noise = np.random.default_rng(3).normal(0, 8, len(points))

    def crop(places):
        return 15 * np.sin(9 * places[:, 0]) + 30 * np.sin(40 * places[:, 1])

    errors = [
        np.std(
            rbfdask.fit(points, crop(points) + noise, "auto", groups=own)(TARGETS) - crop(TARGETS)
        )
        for own in (groups, None)
    ]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"smoothing": 0}, "share places"), ({"solver": "cholesky"}, "conjugate gradients")],
)
def test_what_cannot_be_done_is_refused(options, message):
    points, values, groups, _ = flights()
    with pytest.raises(InputError, match=message):
        rbfdask.fit(points, values, groups=groups, **options)


def test_a_label_for_each_row_is_refused_quickly():
    points = np.random.default_rng(0).random((20_000, 2))
    with pytest.raises(InputError, match="over 10,000 labels"):
        rbfdask.fit(points, points[:, 0], groups=np.arange(20_000))


@pytest.mark.slow
def test_validation_holds_out_whole_groups():
    points, values, groups, offsets = flights()
    found = rbfdask.cross_validate(points, values, groups=groups, method="kfold", folds=17)
    assert found.method == "17 folds of whole groups"
    means = np.bincount(groups, found.best.errors) / np.bincount(groups)
    assert np.corrcoef(means, offsets)[0, 1] > 0.9


def write(values=None, name="Line_No", **layout):
    points, usual, groups, _ = flights(**layout)
    values = usual if values is None else values(points)
    table = {name: 100 + groups, "x": points[:, 0], "y": points[:, 1], "mag": values}
    pd.DataFrame(table).to_csv("a.csv", index=False)


def test_a_map_uses_a_column_of_lines_that_helps_and_says_so():
    write()
    result = run("map a.csv -o a.nc --shape 30,30 --json")
    assert "Each Line_No gets an offset" in result.stderr
    report, grid = json.loads(result.stdout), xarray.load_dataset("a.nc")
    nodes = np.stack(np.meshgrid(grid.x, grid.y), axis=-1).reshape(-1, 2)
    error = np.std(grid.mag.values.ravel() - field(nodes))
    assert error < report["validated_error"] < 0.7
    assert [each["group"] for each in report["offsets"]] == list(range(100, 117))
    assert not json.loads(run("map a.csv -o b.nc --shape 9,9 --json --groups none").stdout)[
        "offsets"
    ]


@pytest.mark.parametrize(
    "values", [None, lambda points: 50 * np.round(points[:, 0], 2) ** 2], ids=["level", "contours"]
)
def test_a_map_passes_over_a_column_of_lines_that_does_not_help(values):
    write(values, spread=0, ties=0)
    found, plain = (rbfdask.make_map("a.csv", shape=[9, 9], groups=own) for own in (None, "none"))
    assert found.model.offsets == {}
    np.testing.assert_allclose(found.dataset.mag, plain.dataset.mag, atol=1e-9)


def test_the_offsets_are_written_and_added_by_the_commands():
    write(name="=ship")
    run("fit a.csv -o m.zarr --groups =ship --offsets offsets.csv")
    model, listed = rbfdask.load("m.zarr"), pd.read_csv("offsets.csv", index_col="group")
    assert listed.mag_offset.to_dict() == pytest.approx(model.offsets)
    assert listed.mag_offset_std.to_dict() == pytest.approx(model.offset_errors)
    run("evaluate m.zarr --at a.csv --groups =ship -o at.csv")
    assert np.std(pd.read_csv("at.csv").mag - pd.read_csv("a.csv").mag) < 0.35
