"""Cross-validation, and the commands that judge kernels."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray
from click.testing import CliRunner
from expected_findings import warns_of
from oracles import dense_interpolant, scattered

import rbfdask
from rbfdask import InputError, cross_validate
from rbfdask._analysis.folds import blocked_folds, random_folds
from rbfdask._cli.main import main
from rbfdask._local import power
from rbfdask.findings import CoordinatesRounded, ValuesDropped
from rbfdask.kernels import Gaussian, Polyharmonic, Sobolev


@pytest.mark.parametrize(
    ("kernel", "degree", "smoothing"),
    [(Polyharmonic(2), 1, 0.0), (Sobolev(1.5, 0.3), -1, 0.01)],
    ids=str,
)
def test_leave_one_out_is_refitting_without_each_point(kernel, degree, smoothing):
    points, values = scattered(60, noise=0.05)
    expected = [
        values[i]
        - dense_interpolant(kernel, points[others], values[others], points[[i]], degree, smoothing)[
            0
        ]
        for i, others in enumerate(~np.eye(60, dtype=bool))
    ]
    found = cross_validate(points, values, kernel, degree, smoothing)
    np.testing.assert_allclose(found.errors, expected, atol=1e-9)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(np.square(expected))))


@pytest.mark.parametrize("smoothing", [0.0, 1e-3])
def test_local_solves_come_near_the_exact_errors(smoothing, monkeypatch):
    points, values = scattered(1_500, noise=0.05)
    exact = cross_validate(points, values, smoothing=smoothing)
    monkeypatch.setattr(power, "MOST_EXACT_POINTS", 0)
    local = cross_validate(points, values, smoothing=smoothing)
    assert 0 < np.std(local.errors - exact.errors) < 0.08 * exact.rmse
    assert local.rmse == pytest.approx(exact.rmse, rel=0.01)


@pytest.mark.parametrize("method", ["loo", "kfold", "blocked"])
def test_repeats_do_not_give_each_other_away_and_missing_rows_keep_their_place(method):
    points, _ = scattered(300)
    noise = np.random.default_rng(5).standard_normal((300, 2))
    points, values = np.vstack([points, points + 1e-12]), np.vstack([noise, noise])
    values[4, 0] = np.nan
    with warns_of(ValuesDropped, count=1, rows=1):
        found = cross_validate(points, values, method=method)
    assert np.flatnonzero(np.isnan(found.errors).any(axis=1)).tolist() == [4]
    assert (found.rmse > 1).all()
    np.testing.assert_allclose(found.errors[5:300], found.errors[305:], atol=1e-8)


def test_a_fold_is_predicted_by_a_fit_to_the_others():
    points, values = scattered(400, noise=0.05)
    found = cross_validate(points, values, smoothing="auto", method="kfold", folds=4, seed=3)
    held = random_folds(points, 4, 3) == 2
    model = rbfdask.fit(points[~held], values[~held], smoothing=found.best.smoothing)
    assert held.sum() == 100
    np.testing.assert_allclose(found.errors[held], values[held] - model(points[held]), atol=1e-9)


def test_blocks_stay_whole_and_are_harder_to_predict():
    points, values = scattered(1_000)
    labels, side = blocked_folds(points, 5, None, 0)
    cells = (points - points.min(axis=0)) // side
    assert (
        len(np.unique(np.column_stack([cells, labels]), axis=0))
        == len(np.unique(cells, axis=0))
        >= 45
    )
    assert np.ptp(np.bincount(labels)) < 50
    at_random, blocked = (
        cross_validate(points, values, method=m).rmse for m in ("kfold", "blocked")
    )
    assert blocked > 2 * at_random


def test_kernels_are_ranked_and_one_that_fails_spoils_no_other():
    found = cross_validate(*scattered(300), [Gaussian(50.0), "linear", "cubic"], method="kfold")
    assert [score.kernel for score in found.scores] == [
        Polyharmonic(3),
        Polyharmonic(1),
        Gaussian(50.0),
    ]
    assert "gaussian(scale=50) failed" in str(found)


def test_a_kernel_too_flat_to_fit_gets_no_leave_one_out_score():
    with pytest.raises(rbfdask.ConvergenceError, match="too flat"):
        cross_validate(*scattered(300), Gaussian(50.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "random"}, "loo, kfold, blocked"),
        ({"method": "kfold", "folds": 30}, "only 20 distinct points"),
        ({"method": "blocked", "fold_size": 2}, "smaller blocks"),
        ({"fold_size": 0.1}, "needs method='blocked'"),
        ({"kernel": []}, "empty"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        cross_validate(*scattered(20), **options)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, values = scattered(300, noise=0.05)
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values}).to_csv("a.csv", index=False)

    def run(line, status=0):
        result = CliRunner().invoke(main, line)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in line else result.output

    return run


def test_the_validate_command(command):
    line = "validate a.csv --kernel 'linear,sobolev(nu=2),cubic' --smoothing auto --method blocked"
    kernels = ["linear", Sobolev(2), "cubic"]
    expected = cross_validate(
        *scattered(300, noise=0.05), kernels, smoothing="auto", method="blocked"
    )
    assert str(expected) in command(line)
    scores = command(f"{line} --json")["scores"]
    assert [score["rmse"] for score in scores] == pytest.approx([s.rmse for s in expected.scores])


def test_the_compare_command(command):
    table = np.array(command("compare a.csv --json")["powers"])
    assert table.argmin(axis=0).tolist() == list(range(5))
    found = command(
        "compare a.csv --coords x,y --kernel linear,cubic --degree 0 --at 0.5,0.4 --json"
    )
    expected = rbfdask.power_function(scattered(300)[0], [0.5, 0.4], "cubic", space="linear")
    assert found["powers"][0][1] is None
    assert found["powers"][1][0] == pytest.approx(expected)
    assert "[2] thin_plate_spline" in command("compare a.csv")


def test_choices_layers_norm_and_transform_from_the_command_line(command):
    report = command(
        "fit a.csv -o m.zarr --kernel 'sobolev(2)' --smoothing auto --degree -1 --json"
    )
    model, points = rbfdask.load("m.zarr"), scattered(300)[0]
    assert (report["scale"], report["smoothing"]) == (model.kernel.scale, model.report.smoothing)
    described = command("info m.zarr --norm --integral --json")
    assert (described["native_norm"], described["integral"]) == (
        model.native_norm(),
        model.integral(),
    )
    command("evaluate m.zarr --at a.csv -o at.csv --layers std,gradient")
    expected = np.column_stack([points, model(points), model.std(points), model.gradient(points)])
    np.testing.assert_allclose(
        pd.read_csv("at.csv")[["x", "y", "z", "z_std", "z_dx", "z_dy"]], expected
    )
    command("evaluate m.zarr --at a.csv -o waves.csv --fourier")
    waves = pd.read_csv("waves.csv")
    np.testing.assert_allclose(waves.z_real + 1j * waves.z_imag, model.fourier(points))
    command("grid a.csv -o g.zarr --kernel bspline --layers slope,laplacian,std --shape 9,9")
    assert set(xarray.open_zarr("g.zarr")) == {"z", "z_slope", "z_laplacian", "z_std"}
    assert "Did you mean 'std'" in command("grid a.csv -o h.zarr --layers stdd", status=2)
    assert "rbfdask validate" in command("fit a.csv -o h.zarr --kernel linear,cubic", status=2)


def test_a_short_kernel_is_not_flattered_by_local_solves():
    points, values = scattered(2_049, noise=0.01)
    kernel = rbfdask.kernels.Wendland(2, 0.03)
    exact, local = (rbfdask.cross_validate(points[:n], values[:n], kernel) for n in (2_048, 2_049))
    assert local.rmse == pytest.approx(exact.rmse, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_point_that_the_polynomial_depends_on_is_left_out_by_a_fit(seed):
    x = np.random.default_rng(seed).random(60)
    points, values = (
        np.vstack([np.column_stack([x, 0 * x]), [0.5, 0.5]]),
        np.append(np.sin(5 * x), 2),
    )
    expected = 2 - rbfdask.fit(points[:-1], values[:-1])(points[-1])
    assert rbfdask.cross_validate(points, values).errors[-1] == pytest.approx(expected)


@pytest.mark.parametrize("names", [["lon", "lat"], ["lat", "lon"]])
def test_named_degrees_are_validated_on_the_sphere_in_either_order(names):
    points, values = scattered(30)
    frame = pd.DataFrame(40 * points, columns=["lon", "lat"])
    expected = cross_validate(40 * points, values, geographic=True).best.errors
    np.testing.assert_allclose(cross_validate(frame[names], values).best.errors, expected)


def test_validation_warns_of_rounded_coordinates_as_a_fit_does():
    points, values = scattered(300)
    with warns_of(CoordinatesRounded, dtype="float32"):
        cross_validate((6e6 + 30 * points).astype(np.float32), values, "linear")
