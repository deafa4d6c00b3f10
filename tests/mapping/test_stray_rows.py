"""Neither a stray row nor a second site changes the map of the rest."""

import numpy as np
import pandas as pd
import pytest
import xarray
from commands import run
from fields import matern_field, rms

import rbfdask

pytestmark = pytest.mark.usefixtures("in_a_folder")
FIELD = matern_field(1.5, 150.0)
POINTS = np.random.default_rng(0).uniform(0, 1000, (250, 2))


def table_at(*groups):
    points = np.vstack(groups)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": FIELD(points)})


def chosen(result):
    report = result.report
    return report.kernel, report.smoothing, report.anisotropy, result.dataset.attrs["spacing"]


@pytest.mark.slow
def test_the_rest_keeps_its_model_and_its_nodes():
    alone = rbfdask.make_map(table_at(POINTS))
    strayed = rbfdask.make_map(table_at(POINTS, [[3e5, -2e5]]))
    assert (chosen(strayed), strayed.report.points_used) == (chosen(alone), 251)
    xarray.testing.assert_allclose(
        strayed.dataset, alone.dataset, atol=alone.report.validated_error
    )
    two = rbfdask.make_map(table_at(POINTS, POINTS[:60] / 2 + [6000, 0]))
    assert chosen(two) == chosen(alone)
    assert two.dataset.z.sel(x=[500, 3500, 6250], y=250).notnull().values.tolist() == [1, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "others", [POINTS[:100] + np.array([8000, 0]), [[3e4, 0]]], ids=["site", "stray"]
)
def test_rows_at_another_level_do_not_pull_at_the_rest(others):
    field, targets = matern_field(0.5, 150.0), np.random.default_rng(1).uniform(0, 1000, (2000, 2))
    points = np.vstack([POINTS, others])
    values = field(points) + 200 * (points[:, 0] > 2000)
    models = rbfdask.fit(POINTS, field(POINTS), "auto"), rbfdask.fit(points, values, "auto")
    alone, together = (rms(model(targets) - field(targets)) for model in models)
    assert together < 1.05 * alone


def test_a_plan_has_the_nodes_of_the_run():
    table_at(POINTS, POINTS[:60] + 4000).to_csv("a.csv", index=False)
    assert "spacing 2.5 " in run("map a.csv -o a.zarr --dry-run").stderr


def test_sites_too_far_apart_for_one_grid_are_asked_about():
    with pytest.raises(rbfdask.InputError, match=r"2 sites.*bounds=.* or bounds="):
        rbfdask.make_map(table_at(POINTS, POINTS[:60] + 4e5))


def test_a_stored_models_default_grid_leaves_out_a_stray_too():
    table_at(POINTS, [[3e4, 2e4]]).to_csv("a.csv", index=False)
    assert "left off the grid: 1" in run("grid a.csv -o a.zarr --model m.zarr").stderr
    run("evaluate m.zarr -o b.zarr")
    for name in ("a.zarr", "b.zarr"):
        assert xarray.open_zarr(name).x.max() <= 1005
