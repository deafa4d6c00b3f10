"""Contours within a mask: of a model, of a stored grid, and beside a map."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import trimesh
from commands import run

import rbfdask
from rbfdask._model.isosurface import extraction

pytestmark = pytest.mark.usefixtures("in_a_folder")

LAND = shapely.box(39.5, 19.5, 200, 60.5)
NODES = "--bounds 0,100,0,100 --spacing 2"


@pytest.fixture(autouse=True)
def _a_sloping_plane_in_several_tiles(in_a_folder, monkeypatch):
    monkeypatch.setattr(extraction, "TILE_CELLS", {2: 16, 3: 4})
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 90))
    table = pd.DataFrame({"x": x, "y": y, "depth (m)": x / 10 + 0.05, "day": np.arange(90) % 2})
    table.to_csv("a.csv", index=False)
    geopandas.GeoSeries([LAND], crs=32633).to_file("land.gpkg")


def lengths_in(path):
    lines = geopandas.read_file(path)
    assert not lines.intersects(LAND).any()
    np.testing.assert_allclose(
        lines.bounds[["minx", "maxx"]].T, [10 * lines.level - 0.5] * 2, atol=1e-4
    )
    return lines.length.groupby(lines.level).sum().round(6).to_dict()


def test_a_run_a_model_and_a_grid_give_the_same_masked_lines():
    fitting, land = "a.csv --values 3 --crs EPSG:32633", "--exclude-polygon land.gpkg"
    run(f"grid {fitting} {NODES} {land} -o g.tif --model m.zarr --contours run.gpkg --interval 3")
    run(f"contour m.zarr {NODES} {land} --interval 3 -o model.gpkg")
    run("contour g.tif --interval 3 -o masked.gpkg")
    run(f"grid {fitting} {NODES} -o whole.nc")
    run(f"contour whole.nc {land} --levels 3,6,9 -o whole.gpkg")
    # The land takes the cells from y = 18 to 62.
    for name in ("run", "model", "masked", "whole"):
        assert lengths_in(f"{name}.gpkg") == {3: 100, 6: 56, 9: 56}
    assert geopandas.read_file("run.gpkg").crs.to_epsg() == 32633


def test_a_maps_contours_end_where_its_own_mask_does():
    options = {"kernel": "linear", "degree": 1, "bounds": [0, 100, -300, 400], "spacing": 2}
    result = rbfdask.make_map("a.csv", values=3, contours="c.gpkg", levels=5, **options)
    [name] = result.dataset
    kept = result.dataset[name].sel(x=[48, 50]).dropna("y").y
    _, south, _, north = geopandas.read_file("c.gpkg").total_bounds
    assert (south, north) == (kept.min(), kept.max())
    assert north < 200


def test_the_lines_of_a_stack_name_their_maps():
    run(f"grid a.csv --values 3 --by day {NODES} -o g.nc --contours run.geojson --levels 5")
    run("contour g.nc -o again.geojson --levels 5")
    for name in ("run", "again"):
        lines = geopandas.read_file(f"{name}.geojson")
        assert [each[-2:] for each in lines["map"]] == ["_0", "_1"]


def test_a_mesh_of_a_masked_volume():
    points = np.random.default_rng(0).uniform(0, 10, (80, 3))
    table = pd.DataFrame(points, columns=["x", "y", "z"]).assign(grade=points[:, 2])
    half = shapely.box(-1, -1, 11, 6.5)
    options = {"bounds": [0, 10] * 3, "spacing": 1, "degree": 1, "plain": True}
    result = rbfdask.make_map(
        table, "g.zarr", mask_polygon=half, contours="c.ply", levels=4.5, **options
    )
    assert trimesh.load("c.ply").area == pytest.approx(60)
    grid = rbfdask.Grid([(0, 10)] * 3, 1)
    mesh = result.model.isosurface(grid, 4.5, mask=rbfdask.Mask(polygon=half))
    assert trimesh.Trimesh(mesh.vertices, mesh.faces).area == pytest.approx(60)
    assert len(np.unique(mesh.faces)) == len(mesh.vertices)


def test_a_stored_grid_refuses_what_only_a_model_can_do():
    run(f"grid a.csv --values 3 {NODES} -o g.tif")
    assert "Leave --mask-hull out" in run("contour g.tif --mask-hull -o c.gpkg", status=2).stderr
    assert "no --variable w" in run("contour g.tif --variable w -o c.gpkg", status=2).stderr


def test_columns_without_names_each_have_their_lines():
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 40))
    options = {"coords": [1, 2], "values": [3, 4], "bounds": [0, 10, 0, 10], "layers": "slope"}
    rbfdask.make_map(
        np.column_stack([x, y, x, y]),
        "g.nc",
        contours="c.geojson",
        levels=4.01,
        plain=True,
        **options,
    )
    np.testing.assert_allclose(
        geopandas.read_file("c.geojson").bounds,
        [[4.01, 0, 4.01, 10], [0, 4.01, 10, 4.01]],
        atol=1e-5,
    )
