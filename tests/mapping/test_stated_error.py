"""A map has values where the survey is, and the error that it states is that of those values."""

import numpy as np
import pandas as pd
import pytest
from expected_findings import warns_of
from fields import matern_field, rms

import rbfdask
from rbfdask import findings

FIELD = matern_field(0.5, 300.0)
NODES = {"bounds": [0, 1000, 0, 1000], "spacing": 5}
AREAS = {
    "square": lambda x, y: x > -1,
    "corridor": lambda x, y: np.abs(y - 500 - 300 * np.sin(x / 200)) < 40,
    "two sites": lambda x, y: (np.maximum(x, y) < 200) | (np.minimum(x, y) > 800),
}


def survey(area, count=1500, seed=0):
    points = np.random.default_rng(seed).uniform(0, 1000, (30 * count, 2))
    points = points[AREAS[area](*points.T)][:count]
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": FIELD(points)})


def places_of(grid):
    return np.stack(np.meshgrid(grid.x, grid.y), axis=-1).reshape(-1, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("area", "options"),
    [
        *((area, {}) for area in AREAS),
        ("corridor", {"kernel": "linear"}),
        ("square", {"log": True}),
    ],
)
def test_a_map_follows_its_survey_and_states_its_true_error(area, options):
    table, restored = survey(area), np.exp if "log" in options else np.asarray
    result = rbfdask.make_map(table.assign(z=restored(table.z)), **NODES, **options)
    found, places = result.dataset.z.values.ravel(), places_of(result.dataset)
    has_value, is_surveyed = np.isfinite(found), AREAS[area](*places.T)
    assert has_value[is_surveyed].mean() > 0.97
    assert has_value.sum() < 1.5 * is_surveyed.sum()
    true_error = rms(found[has_value] - restored(FIELD(places[has_value])))
    assert 0.8 < result.report.validated_error / true_error < 1.25
    assert result.dataset.attrs["validated_error"] == result.report.validated_error


@pytest.mark.slow
def test_a_stack_states_the_error_of_all_its_maps():
    days = pd.concat([survey("square", count, count).assign(day=count) for count in (100, 400)])
    result = rbfdask.make_map(days, by="day", values="z", **NODES)
    few, many = (model.report.validated_error for model in result.model.values())
    assert few > many
    assert result.dataset.attrs["validated_error"] == pytest.approx(rms(np.array([few, many])))


@pytest.mark.slow
def test_a_single_track_does_not_fall_between_the_nodes():
    along = np.linspace(0, 1000, 2000)
    track = np.column_stack([along, 0.7 * along + 3 * np.sin(along / 9)])
    table = pd.DataFrame({"x": track[:, 0], "y": track[:, 1], "z": FIELD(track)})
    kept = rbfdask.make_map(table, spacing=20).dataset.z.notnull().sum("y").values
    assert 1 <= kept.min() <= kept.max() <= 4


@pytest.mark.slow
def test_a_map_of_noise_says_that_it_predicts_no_better_than_the_mean():
    noise = survey("square", 300).assign(z=np.random.default_rng(1).normal(size=300))
    with warns_of(findings.NoBetterThanMean, column="z"):
        rbfdask.make_map(noise, spacing=50)


def test_every_file_states_the_error_of_its_own_nodes(tmp_path):
    import rasterio
    import xarray

    x, y = np.random.default_rng(0).uniform(0, 100, (2, 300))
    table = pd.DataFrame({"x": x, "y": y, "z": np.sin(x / 6) * np.cos(y / 9)})
    result = rbfdask.make_map(table, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert float(file.tags()["validated_error"]) == result.report.validated_error
    result.model.write_grid(rbfdask.Grid([(100, 150), (0, 100)], spacing=2), tmp_path / "b.zarr")
    beyond = xarray.open_zarr(tmp_path / "b.zarr").attrs["validated_error"]
    assert beyond > 3 * result.report.validated_error


def test_a_map_of_cross_sections_ends_where_they_do():
    x, y = np.meshgrid(np.arange(0, 601.0, 50), np.arange(-30, 30.1, 0.5))
    noise = np.random.default_rng(0).normal(0, 0.02, x.size)
    table = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "z": y.ravel() ** 2 / 150 - 3 + noise})
    bed = rbfdask.make_map(table, bounds=[0, 600, -50, 50], spacing=1).dataset.z.compute()
    assert bed.sel(y=slice(-24, 24)).notnull().all()
    assert bed.where(abs(bed.y) > 32).isnull().all()
