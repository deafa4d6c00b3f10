"""Contour lines and meshes."""

import cases
import numpy as np
import pytest
from oracles import scattered

import rbfdask
from rbfdask import Grid, InputError
from rbfdask._model.isosurface import extraction, refining


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(extraction, "TILE_CELLS", {2: 16, 3: 16})
    monkeypatch.setattr(extraction, "COARSE_NODES", 200)


def edges_of(faces):
    return np.vstack([faces[:, [0, 1]], faces[:, [1, 2]], faces[:, [2, 0]]])


def is_closed_and_oriented(mesh):
    edges = edges_of(mesh.faces) @ [len(mesh.vertices), 1]
    backwards = edges_of(mesh.faces) @ [1, len(mesh.vertices)]
    return len(np.unique(edges)) == len(edges) and np.isin(backwards, edges).all()


def volume_of(mesh):
    return np.linalg.det(mesh.vertices[mesh.faces]).sum() / 6


def test_a_torus_from_its_normals_is_closed_outward_and_of_genus_one(small_tiles):
    points, normals = cases.torus(600)
    model = rbfdask.fit(points, np.zeros(600), gradients=(points, normals))
    mesh = model.isosurface(Grid([(-1.6, 1.6), (-1.6, 1.6), (-0.6, 0.6)], 0.05))
    assert is_closed_and_oriented(mesh)
    assert len(mesh.vertices) - len(mesh.faces) / 2 == 0
    assert volume_of(mesh) == pytest.approx(2 * np.pi**2 * 0.4**2, rel=0.01)


def test_a_rough_surface_has_no_cracks_where_the_coarse_look_misses_parts(small_tiles, monkeypatch):
    monkeypatch.setattr(refining, "_MARGINS", dict.fromkeys((1, 2, 4, 8, 16), 0.0))
    points = np.random.default_rng(0).random((900, 3))
    values = (
        np.random.default_rng(1).standard_normal(900)
        + 30 * np.abs(points - 0.5).max(axis=1) ** 3
        - 1
    )
    model = rbfdask.fit(points, values)
    mesh = model.isosurface(Grid([(-0.2, 1.2)] * 3, shape=(60, 55, 50)))
    assert is_closed_and_oriented(mesh)
    assert np.median(np.abs(model(mesh.vertices))) < 0.02


@pytest.mark.parametrize("dimension", [2, 3])
def test_it_is_the_whole_grids_from_a_fraction_of_its_nodes(dimension, monkeypatch):
    model, side = rbfdask.fit(*scattered(300, dimension)), {2: 300, 3: 60}[dimension]
    grid, counts, evaluate = (
        Grid([(0, 1)] * dimension, shape=[side] * dimension),
        [],
        extraction.quantity_at,
    )
    whole = model.isosurface(grid, 0.4)
    monkeypatch.setattr(extraction, "TILE_CELLS", {2: 64, 3: 16})
    monkeypatch.setattr(extraction, "COARSE_NODES", 800)
    monkeypatch.setattr(
        extraction, "quantity_at", lambda *a: counts.append(len(a[-1])) or evaluate(*a)
    )
    tiled = model.isosurface(grid, 0.4)
    np.testing.assert_allclose(tiled.vertices, whole.vertices, atol=1e-6)
    assert len(tiled.faces) == len(whole.faces)
    assert sum(counts) < {2: 0.06, 3: 0.25}[dimension] * side**dimension


def test_lines_are_whole_with_the_higher_ground_on_their_left(small_tiles):
    points = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    hill = rbfdask.fit(points, -(points**2).sum(axis=1))
    [ring] = hill.isosurface(Grid([(-1, 1)] * 2, 0.02), -0.25).lines
    assert (ring[0] == ring[-1]).all()
    area = np.linalg.det(np.stack([ring[:-1], ring[1:]], axis=1)).sum() / 2
    assert area == pytest.approx(np.pi / 4, rel=0.01)
    assert hill.isosurface(Grid([(-1, 1)] * 2, 0.02), 5.0).lines == []


def test_a_spike_between_the_coarse_nodes_and_a_level_through_nodes(small_tiles):
    lattice = np.indices((40, 40)).reshape(2, -1).T.astype(float)
    spiked = rbfdask.fit(lattice, 1.0 * (lattice == [19, 21]).all(axis=1), "linear")
    assert len(spiked.isosurface(Grid([(0, 39)] * 2, 0.5), 0.8).lines) == 1
    [line] = rbfdask.fit(lattice, lattice[:, 0]).isosurface(Grid([(0, 39)] * 2, 0.5), 8.0).lines
    np.testing.assert_allclose(line[:, 0], 8, atol=1e-5)


def test_a_contour_at_a_limit_is_where_the_cutting_begins():
    points, grid = scattered(50)[0], Grid([(0, 1)] * 2, 0.1)
    model = rbfdask.fit(points, points[:, 0], limits=(0.25, 0.55))
    assert [len(model.isosurface(grid, level).lines) for level in (0.2, 0.25, 0.55, 0.6)] == [
        0,
        1,
        1,
        0,
    ]


def test_what_has_no_contours_is_refused():
    points, values = scattered(50)
    with pytest.raises(InputError, match="one value column"):
        rbfdask.fit(points, np.column_stack([values, values])).isosurface(Grid([(0, 1)] * 2, 0.1))
    with pytest.raises(InputError, match="both 2-D or both 3-D"):
        rbfdask.fit(points, values).isosurface(Grid([(0, 1)] * 3, 0.1))
