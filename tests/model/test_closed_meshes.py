"""A mesh can be closed at its grid's edge and its mask, and then has a volume."""

import numpy as np
import pytest
import shapely
from commands import run
from oracles import scattered

import rbfdask
from rbfdask._model.isosurface import extraction

POINTS = scattered(40, 3)[0]
SLOPE = rbfdask.fit(POINTS, POINTS.sum(axis=1), degree=1)
CUBE = rbfdask.Grid([(0, 1)] * 3, spacing=0.025)


def signed_volume(mesh):
    return np.linalg.det(mesh.vertices[mesh.faces]).sum() / 6


@pytest.fixture(params=["one tile", "many tiles"])
def tiles(request, monkeypatch):
    if request.param == "many tiles":
        monkeypatch.setattr(extraction, "TILE_CELLS", {2: 16, 3: 16})
        monkeypatch.setattr(extraction, "COARSE_NODES", 300)


def test_either_side_is_closed_and_faces_outwards(tiles):
    assert SLOPE.isosurface(CUBE, 0.81).volume is None
    for side, volume in {"below": 0.81**3 / 6, "above": 1 - 0.81**3 / 6}.items():
        mesh = SLOPE.isosurface(CUBE, 0.81, close=side)
        assert mesh.volume == pytest.approx(volume, rel=0.01)
        assert signed_volume(mesh) == pytest.approx(mesh.volume)
        assert np.abs(mesh.vertices - 0.5).max() == pytest.approx(0.5, abs=1e-6)


def test_a_level_that_the_surface_never_meets_encloses_all_or_nothing(tiles):
    slab = rbfdask.Grid([(0, 1), (0, 1), (0, 0.05)], spacing=0.025)
    assert SLOPE.isosurface(slab, -1, close="above").volume == pytest.approx(0.05, rel=1e-4)
    assert SLOPE.isosurface(slab, -1, close="below").volume == 0


def test_a_level_beyond_the_limits_encloses_all_or_nothing():
    model = rbfdask.fit(POINTS, POINTS.sum(axis=1), degree=1, limits=(1, 2))
    for level, side, volume in [(0.5, "above", 1), (2.5, "below", 1), (2.5, "above", 0)]:
        assert model.isosurface(CUBE, level, close=side).volume == pytest.approx(volume, abs=1e-4)


@pytest.mark.parametrize("side", ["above", "below"])
def test_closed_multiples_of_an_interval_come_to_an_end(side, in_a_folder):
    SLOPE.write_grid(CUBE, "grid.zarr")
    told = run(f"contour grid.zarr --interval 0.7 --close {side} -o a.ply").stderr
    assert 4 <= told.count("encloses") <= 6


def test_a_mask_closes_it_too(tiles):
    mask = rbfdask.Mask(polygon=shapely.box(0.249, 0.249, 0.751, 0.751))
    mesh = SLOPE.isosurface(CUBE, 1.5, mask=mask, close="above")
    assert mesh.volume == pytest.approx(0.125, rel=0.02)


def test_lines_become_rings_with_the_inside_on_their_left(tiles):
    model = rbfdask.fit(POINTS[:, :2], POINTS[:, 0])
    for side, area in {"above": 0.69, "below": 0.31}.items():
        [ring] = model.isosurface(rbfdask.Grid([(0, 1)] * 2, 0.02), 0.31, close=side).lines
        assert shapely.LinearRing(ring).is_ccw
        assert shapely.Polygon(ring).area == pytest.approx(area, rel=1e-3)


@pytest.mark.parametrize("source", ["model.zarr --bounds 0,1,0,1,0,1 --spacing 0.025", "grid.zarr"])
def test_the_command_reports_the_volume_of_a_model_or_a_grid(source, tiles, in_a_folder):
    SLOPE.save("model.zarr")
    SLOPE.write_grid(CUBE, "grid.zarr")
    assert "is open" in run(f"contour {source} --levels 0.81 -o open.obj").stderr
    told = run(f"contour {source} --levels 0.81 --close above -o closed.obj").stderr
    with open("closed.obj") as file:
        [stated] = [float(line.split()[-1]) for line in file if "volume_at_0.81" in line]
    assert stated == pytest.approx(1 - 0.81**3 / 6, rel=0.01)
    assert f"encloses a volume of {stated:.7g}" in told
