"""CG's later products are looser than its first, and the fit is as exact."""

import numpy as np
import pytest
from oracles import clustered, scattered, wavy
from problems import applied, tiled_problem

import rbfdask
from rbfdask._fmm import plan, single_forms
from rbfdask._fmm.expansion import Expansion
from rbfdask._fmm.tiled.product import build_top_tree, plan_product
from rbfdask._solvers.cg import iteration


@pytest.fixture(autouse=True)
def slacks(monkeypatch):
    """Those of the products taken, with loosening allowed on any number of points."""
    monkeypatch.setattr(iteration, "_LEAST_POINTS_TO_LOOSEN", 0)
    found, upward_pass = [], plan.upward_pass

    def recorded(expansion, *args):
        found.append(expansion.slack)
        return upward_pass(expansion, *args)

    monkeypatch.setattr(plan, "upward_pass", recorded)
    return found


def noisy(points):
    return wavy(points) + 0.01 * np.random.default_rng(0).standard_normal(len(points))


def misfit(model, points, values):
    return np.linalg.norm(model(points) - values) / np.linalg.norm(values - values.mean())


@pytest.mark.parametrize(
    ("points", "kernel"),
    [
        (scattered(12_000)[0], None),
        (scattered(12_000)[0], "linear"),
        (scattered(8_000, 3)[0], None),
        (clustered(12_000, 2), "linear"),
        (scattered(12_000)[0], rbfdask.kernels.Sobolev(1.5, 0.05)),
    ],
)
def test_loose_sums_cost_no_accuracy_and_no_iteration(points, kernel, slacks, monkeypatch):
    model = rbfdask.fit(points, noisy(points), kernel, solver="cg")
    assert slacks[0] == 1
    assert max(slacks) >= 16
    assert misfit(model, points, noisy(points)) < 1e-6
    monkeypatch.setattr(iteration, "_LEAST_POINTS_TO_LOOSEN", np.inf)
    strict = rbfdask.fit(points, noisy(points), kernel, solver="cg")
    assert model.report.iterations == strict.report.iterations


def test_columns_of_any_size_share_the_loose_sums(slacks):
    points = scattered(12_000)[0]
    values = np.column_stack([noisy(points), 1e-9 * noisy(points[:, ::-1]), points[:, 0]])
    model = rbfdask.fit(points, values, solver="cg")
    assert max(slacks) >= 16
    errors = np.linalg.norm(model(points) - values, axis=0)
    assert (errors < 1e-6 * np.linalg.norm(values - values.mean(axis=0), axis=0)).all()


def test_a_run_that_loose_sums_spoil_is_repeated_without_them(slacks, monkeypatch):
    monkeypatch.setattr(iteration, "_PATIENCE", 5)
    monkeypatch.setattr(
        iteration._Run, "loosened_tolerance", lambda run, _: 1.0 if run.may_loosen else 0.0
    )
    points = scattered(12_000)[0]
    model = rbfdask.fit(points, noisy(points), solver="cg")
    assert slacks[0] > 1e4
    assert slacks[-1] == 1
    assert model.report.solver == "cg"
    assert misfit(model, points, noisy(points)) < 1e-6


def test_the_sums_are_strict_again_once_progress_slows(slacks, monkeypatch):
    monkeypatch.setattr(iteration, "_LOOSE_PATIENCE", 0)
    points = scattered(12_000)[0]
    rbfdask.fit(points, noisy(points), solver="cg")
    assert max(slacks) > 1
    assert slacks[-1] == 1


def test_very_close_points_keep_their_blocks_in_double_precision(monkeypatch):
    """Two such points have large opposite weights, whose sum single precision would drown."""
    points, weights = scattered(6_000)[0], np.zeros((6_000, 1))
    points[1] = points[0] + 1e-6
    with tiled_problem(points, wavy(points), 0.0, 2) as (problem, framed, _):
        pair = np.argmin(np.linalg.norm(np.diff(framed, axis=0), axis=1))
        weights[pair : pair + 2, 0] = 1e6, -1e6
        tiling, expansion = problem.tiling, Expansion.within(problem.system.profile, 2, 1e-13)

        def error():
            product = plan_product(tiling, build_top_tree(tiling, 2), expansion)
            loose = applied(product.loosened(1e-8), tiling, weights)
            return np.linalg.norm(loose - applied(product, tiling, weights))

        guarded = error()
        monkeypatch.setitem(single_forms._CLOSEST, 2, 0.0)
        assert guarded < error() / 100
