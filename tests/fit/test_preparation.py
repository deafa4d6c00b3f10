"""What is done to the values before and after a fit, and cases that trouble other gridders."""

import json
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray
from commands import run
from expected_findings import warns_of
from oracles import scattered, targets_in

import rbfdask
from rbfdask import Grid, InputError
from rbfdask._fit.ingest import blocks
from rbfdask.findings import CoordinatesRounded, UnlikeExtents

pytestmark = pytest.mark.usefixtures("in_a_folder")

(POINTS, VALUES), TARGETS = scattered(400), targets_in(50)
FRAME = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": VALUES})


@pytest.mark.parametrize("method", ["mean", "median"])
@pytest.mark.parametrize("group", [37, 10**6])
def test_blocks_are_reduced_as_pandas_would(monkeypatch, method, group):
    monkeypatch.setattr(blocks, "_ROWS_PER_GROUP", group)
    frame = pd.concat([FRAME - 0.5, pd.DataFrame({"x": [np.nan]})], ignore_index=True)
    model = rbfdask.fit(frame[["x", "y"]], frame.z, block_size=0.1, block_method=method)
    reduced = frame.groupby([frame.x // 0.1, frame.y // 0.1]).agg(method)
    expected = rbfdask.fit(reduced[["x", "y"]], reduced.z)
    np.testing.assert_allclose(model(TARGETS - 0.5), expected(TARGETS - 0.5), atol=1e-9)
    report = model.report
    assert (report.points_used, report.merged, report.dropped) == (
        len(reduced),
        400 - len(reduced),
        1,
    )


def test_a_point_on_a_blocks_edge_belongs_above_it():
    points = np.arange(10) / 10
    assert rbfdask.fit(points, points**2, block_size=0.1).report.points_used == 10


def test_weights_and_errors_divide_the_smoothing():
    errors = np.linspace(0.1, 2, 400)
    expected = rbfdask.fit(POINTS, VALUES, smoothing=0.01 * errors**2)(TARGETS)
    for weights in (errors**-2, dask.array.from_array(errors**-2, chunks=99)):
        model = rbfdask.fit(POINTS, VALUES, smoothing=0.01, weights=weights)
        np.testing.assert_allclose(model(TARGETS), expected, atol=1e-9)
    FRAME.assign(s=errors).to_csv("a.csv", index=False)
    FRAME.assign(w=errors**-2).reindex([*range(400), 0]).pipe(with_last_unweighted).to_csv(
        "b.csv", index=False
    )
    for options, dropped in (("a.csv --errors s", 0), ("b.csv --weights w", 1)):
        run(f"fit {options} --smoothing 0.01 -o m.zarr --overwrite")
        np.testing.assert_allclose((model := rbfdask.load("m.zarr"))(TARGETS), expected, atol=1e-9)
        assert model.report.dropped == dropped
    assert "exact fit" in run("fit a.csv --errors s --smoothing 0 -o n.zarr", status=2).stderr
    with pytest.raises(InputError, match="must not be negative"):
        rbfdask.fit(POINTS, VALUES, smoothing=1, weights=-errors)


def with_last_unweighted(frame):
    return frame.assign(w=[*frame.w[:-1], 0])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_errors_choose_the_smoothing_in_any_unit(unit):
    errors = np.where(np.arange(400) % 2, 0.01, 1.0)
    noisy = VALUES + errors * np.random.default_rng(1).standard_normal(400)
    FRAME.assign(z=noisy, s=unit * errors).to_csv("a.csv", index=False)
    run("fit a.csv --errors s -o m.zarr")
    assert np.std(rbfdask.load("m.zarr")(POINTS) - VALUES) < 0.03
    scores = json.loads(run("validate a.csv --errors s --json").stdout)["scores"]
    assert scores[0]["rmse"] == pytest.approx(np.std(noisy - VALUES), rel=0.02)


def test_the_logarithm_is_fitted_and_undone():
    plain, model = rbfdask.fit(POINTS, VALUES), rbfdask.fit(POINTS, np.exp(VALUES), log=True)
    model.save("m.zarr")
    model, values = rbfdask.load("m.zarr"), np.exp(plain(TARGETS))
    np.testing.assert_allclose(model(TARGETS), values)
    np.testing.assert_allclose(
        model.gradient(TARGETS), values[:, None] * plain.gradient(TARGETS), 1e-6
    )
    np.testing.assert_allclose(model.std(TARGETS), values * plain.std(TARGETS), 1e-6)
    errors = rbfdask.cross_validate(POINTS, VALUES).errors
    found = rbfdask.cross_validate(POINTS, np.exp(VALUES), log=True).errors
    np.testing.assert_allclose(found, np.exp(VALUES) - np.exp(VALUES - errors), atol=1e-9)
    with pytest.raises(InputError, match=r"above zero.*limits="):
        rbfdask.fit(POINTS, VALUES, log=True)


def test_limits_cut_the_surface_off():
    plain, model = rbfdask.fit(POINTS, VALUES), rbfdask.fit(POINTS, VALUES, limits=(0, None))
    np.testing.assert_array_equal(model(TARGETS), np.maximum(plain(TARGETS), 0))
    np.testing.assert_array_equal(model.gradient(TARGETS).any(axis=1), plain(TARGETS) > 0)
    model.save("m.zarr")
    for options, (low, high) in (("", (0, 1)), ("--limits ,0.5", (-0.5, 0.5))):
        run(f"evaluate m.zarr -o g.zarr --overwrite --shape 20,20 {options}")
        found = xarray.open_zarr("g.zarr")["values"].values
        assert (found.min() == low, found.max() == high) == (not options, bool(options))
    assert "low and a higher" in run("evaluate m.zarr -o h.zarr --limits 2,1", status=2).stderr


@pytest.mark.parametrize("marker", [-9999, -9999.99, -32768, 1.70141e38])
def test_a_likely_marker_is_dropped_with_a_warning_until_it_is_named(marker):
    FRAME.assign(z=(1e3 * FRAME.z).mask(FRAME.index < 3, marker)).to_csv("a.csv", index=False)
    result = run("fit a.csv -o a.zarr -q --json")
    assert (f"are {marker:.8g}," in result.stderr, json.loads(result.stdout)["dropped"]) == (
        True,
        3,
    )
    result = run(f"fit a.csv -o b.zarr -q --json --nodata {marker}")
    assert (result.stderr, json.loads(result.stdout)["dropped"]) == ("", 3)


def test_a_real_value_that_looks_like_a_marker_is_not_warned_of():
    assert rbfdask.fit(POINTS, np.linspace(-999, 0, 400)).report.points_used == 400


def test_points_on_a_line_or_at_one_height_are_fitted():
    line = rbfdask.fit([[0, 5], [1, 5], [3, 5]], [1, 4, 2])
    np.testing.assert_allclose(line([[0, 5], [1, 5], [3, 5]]), [1, 4, 2])
    assert line([1, 6]) == pytest.approx(line([1, 4]))
    level = np.column_stack([POINTS, np.full(400, 120.0)])
    for kernel in (None, "thin_plate_spline"):
        np.testing.assert_allclose(rbfdask.fit(level, VALUES, kernel)(level), VALUES, atol=1e-8)


def test_one_place_in_two_files_is_merged_once():
    Path("a.csv").write_text("x,y,z\n0,0,0\n2,0,5\n1,1,1\n")
    Path("b.csv").write_text("x,y,z\n0,2,7\n1,1,3\n")
    assert "1 merged" in run("grid a.csv b.csv -o g.zarr --spacing 1").stdout
    assert xarray.open_zarr("g.zarr").z.sel(x=1, y=1).values == pytest.approx(2)


@pytest.mark.parametrize("values", [[23.4, 23.7, 23.7, 23.4], [23.4, 23.4, 23.4, 23.7]])
def test_the_centre_of_four_corners_lies_between_them(values):
    assert 23.4 < rbfdask.fit([[0, 0], [1, 0], [0, 1], [1, 1]], values)([0.5, 0.5]) < 23.7


def test_single_precision_far_from_zero_is_warned_of():
    points = (POINTS * 15 + [5e5, 5e6]).astype(np.float32)
    with warns_of(CoordinatesRounded, dtype="float32", size=pytest.approx(5e6, abs=20), step=0.5):
        rbfdask.fit(points, VALUES)
    rbfdask.fit((POINTS * 1e4 + [5e5, 5e6]).astype(np.float32), VALUES)


def test_axes_in_two_units_are_warned_of():
    with warns_of(UnlikeExtents):
        rbfdask.fit(POINTS[:50] * [1, 1e6], VALUES[:50], "linear")
    rbfdask.fit(POINTS * [1, 1e6], VALUES, anisotropy=[1, 1e6])


def test_the_rounding_rule_and_snapping():
    assert Grid([(0, 0.3)], 0.1).shape == (4,)
    assert Grid([(0, 0.3)], 0.1, registration="cell").shape == (3,)
    assert Grid([(0, 10)], 3).axes[0].tolist() == [0, 3, 6, 9, 12]
    assert Grid([(0.1 + 0.2, 1.01), (-7, -1)], (0.1, 3), snap=True).bounds == ((0.3, 1.1), (-9, 0))


def test_a_window_is_a_slice_of_the_whole_grid():
    model = rbfdask.fit(*scattered(3_000))
    whole = model.grid(Grid([(0, 1), (0, 1)], 0.004))["values"][50:101, 25:176]
    window = model.grid(Grid([(0.1, 0.7), (0.2, 0.4)], 0.004))["values"]
    xarray.testing.assert_allclose(window, whole, rtol=0, atol=1e-9)
