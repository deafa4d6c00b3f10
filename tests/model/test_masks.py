import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray
from commands import run
from expected_findings import warns_of
from matplotlib.path import Path as Outline
from oracles import scattered
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import rbfdask
from rbfdask import Grid, InputError, Mask
from rbfdask._model import costs as model_costs
from rbfdask._model.grid import nearness, recipe
from rbfdask.findings import EmptyMask

pytestmark = pytest.mark.usefixtures("in_a_folder")

TURNS, RADII = np.random.default_rng(0).uniform([0.7, 3], [5.6, 4], (1_500, 2)).T
C_SHAPE = np.column_stack([np.cos(TURNS), np.sin(TURNS)]) * RADII[:, None] + [100, 20]
GRID = Grid([(94, 106), (15, 25)], 0.2)
NODES = np.stack(np.meshgrid(*GRID.axes), axis=-1).reshape(-1, 2)
STAR = np.array([[96.13, 16.1], [100.05, 19.3], [104.7, 16.33], [101.1, 24.52], [99.9, 20.51]])
BRUTE_FORCE = {
    "distance": ({"distance": 0.47}, cdist(NODES, C_SHAPE).min(axis=1) <= 0.47),
    "hull": ({"hull": True}, Delaunay(C_SHAPE).find_simplex(NODES) >= 0),
    "polygon": ({"polygon": STAR}, Outline(STAR).contains_points(NODES)),
}
BRUTE_FORCE["all"] = (
    {key: value for options, _ in BRUTE_FORCE.values() for key, value in options.items()},
    np.all([kept for _, kept in BRUTE_FORCE.values()], axis=0),
)


@pytest.fixture(scope="module")
def model():
    return rbfdask.fit(C_SHAPE, TURNS, anisotropy=[[2, 1], [0, 1]])


def kept_by(model, grid, **options):
    return model.grid(grid, mask=Mask(**options))["values"].notnull().values


@pytest.mark.parametrize("tile", [90, 700, 10**6])
@pytest.mark.parametrize("name", BRUTE_FORCE)
@pytest.mark.slow
def test_each_mask_is_the_brute_force_one_under_any_tiling(model, monkeypatch, name, tile):
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", tile)
    monkeypatch.setattr(nearness, "_POINTS_PER_BOX", 16)
    options, kept = BRUTE_FORCE[name]
    model.write_grid(GRID, "g.zarr", mask=Mask(**options))
    found = xarray.open_zarr("g.zarr")["values"].values.ravel()
    np.testing.assert_allclose(found, np.where(kept, model(NODES), np.nan), atol=1e-8)


def test_a_masked_tile_is_neither_evaluated_nor_stored(model, monkeypatch):
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 100)
    counts, evaluate = [], recipe.evaluate_layers
    monkeypatch.setattr(
        recipe, "evaluate_layers", lambda *a: counts.append(len(a[1])) or evaluate(*a)
    )
    options, kept = BRUTE_FORCE["distance"]
    model.write_grid(GRID, "g.zarr", mask=Mask(**options))
    chunks = list(Path("g.zarr/values").glob("[0-9]*"))
    assert sum(counts) == kept.sum()
    assert len(chunks) == len(counts) < 42 * 0.7
    run("info g.zarr")
    chunks[0].unlink()
    assert "missing" in run("info g.zarr", status=2).stderr
    with warns_of(EmptyMask):
        model.write_grid(GRID, "h.zarr", mask=Mask(polygon=STAR + 100))


def test_nodes_on_the_boundary_are_kept():
    corners = np.array([[0, 0], [3, 0], [3, 3], [0, 3]]) * 0.1 + [5e5, 6e6]
    model = rbfdask.fit(corners, [1, 2, 3, 5])
    grid = Grid([(5e5 - 0.1, 5e5 + 0.4), (6e6 - 0.1, 6e6 + 0.4)], 0.1)
    assert kept_by(model, grid, hull=True).sum() == 16
    assert kept_by(model, grid, distance=0.1).sum() == 20
    line = rbfdask.fit([[0, 0], [1, 1], [2, 2]], [1, 2, 4])
    np.testing.assert_array_equal(
        kept_by(line, Grid([(0, 3)] * 2, 1), hull=True), np.diag([1, 1, 1, 0])
    )


@pytest.mark.parametrize("dimension", [1, 3])
def test_masks_in_one_and_three_dimensions(dimension):
    points, values = scattered(30, dimension)
    grid, model = Grid([(-0.1, 1.1)] * dimension, 0.07), rbfdask.fit(points, values)
    nodes = np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1).reshape(-1, dimension)
    near = cdist(nodes, points).min(axis=1) <= 0.05
    inside = (
        Delaunay(points).find_simplex(nodes) >= 0
        if dimension > 1
        else (points.min() <= nodes[:, 0]) & (nodes[:, 0] <= points.max())
    )
    np.testing.assert_array_equal(kept_by(model, grid, distance=0.05).T.ravel(), near)
    np.testing.assert_array_equal(kept_by(model, grid, hull=True).T.ravel(), inside)


def test_masks_on_the_sphere_cross_the_date_line(monkeypatch):
    monkeypatch.setattr(model_costs, "TARGETS_PER_TILE", 400)
    points, grid = (
        np.array([[150.5, 50.5], [-150.5, 50.5], [180, 10.5]]),
        Grid([(-180, 177), (-90, 90)], 3),
    )
    model, nodes = rbfdask.fit(points, [1, 2, 3], geographic=True), np.meshgrid(*grid.axes)
    globe = pyproj.Geod(a=180 / np.pi, f=0)
    arcs = [globe.inv(*nodes, *(np.full_like(nodes[0], c) for c in point))[2] for point in points]
    np.testing.assert_array_equal(kept_by(model, grid, distance=25), np.min(arcs, axis=0) <= 25)
    # The great circle between the northern two reaches 54.4 degrees.
    hull = kept_by(model, grid, hull=True)
    assert (nodes[1][hull].min(), nodes[1][hull].max(), np.abs(nodes[0][hull]).min()) == (
        12,
        54,
        153,
    )
    boxed = kept_by(model, grid, polygon=shapely.box(175, 1, 185, 5))
    assert sorted(nodes[0][boxed]) == [-180, -177, 177]


def test_a_polygon_from_each_kind_of_file():
    pd.DataFrame(C_SHAPE * 1e3 + [4e5, 6e6], columns=["x", "y"]).assign(z=TURNS)[:50].to_csv(
        "a.csv"
    )
    run("fit a.csv -o m.zarr --crs 32633")
    ring = shapely.box(497_100, 6_017_100, 502_900, 6_022_900) - shapely.Point(5e5, 6.02e6).buffer(
        1_200
    )
    to_degrees = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform
    degrees = shapely.transform(ring, to_degrees, interleaved=False)
    named = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}
    feature = {"type": "Feature", "geometry": ring.__geo_interface__}
    files = {
        "a.wkt": ring.wkt,
        "a.geojson": json.dumps({"type": "FeatureCollection", "crs": named, "features": [feature]}),
        "degrees.geojson": shapely.to_geojson(degrees),
        "a.gmt": "".join(
            ">\n" + "".join(f"{x} {y}\n" for x, y in each.coords)
            for each in shapely.get_rings(ring)
        ),
    }
    for name, text in files.items():
        Path(name).write_text(text)
        run(f"evaluate m.zarr -o g.zarr --overwrite --spacing 1000 --mask-polygon {name}")
        assert xarray.open_zarr("g.zarr").z.count().compute() == 25 - 5, name
    for text in ('{"type": "Point", "coordinates": [1, 2]}', "{}", "POLYGON ((", "1 2\n3 4\n", ""):
        Path("bad").write_text(text)
        with pytest.raises(InputError):
            Mask(polygon="bad")
