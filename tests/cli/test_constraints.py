"""Constraints and contours, from files and to files."""

import json
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely
import xarray
from commands import run
from oracles import scattered, targets_in
from places import STORED

import rbfdask
from rbfdask._io.constraint_tables import read_gradients
from rbfdask._io.lines import read_lines

pytestmark = pytest.mark.usefixtures("in_a_folder")

OFFSET, CRS = np.array([500_000.0, 6_000_000.0]), "EPSG:32633"
POINTS, TARGETS = OFFSET + 1000 * scattered(400)[0], OFFSET + 1000 * targets_in(200)
VALUES = cases.faulted(scattered(400)[0])
TRACES = [
    OFFSET + 1000 * cases.curved_fault(),
    OFFSET + np.array([[100, 100], [300, 150], [330, 240]]),
]


@pytest.fixture(autouse=True)
def _survey(in_a_folder):
    pd.DataFrame(POINTS, columns=["x", "y"]).assign(z=VALUES).to_csv("survey.csv", index=False)


def fitted(options):
    run(f"fit survey.csv -o model.zarr --crs {CRS} --overwrite {options}")
    return rbfdask.load("model.zarr")(TARGETS)


def write_lines(name, lines):
    rows = [[" ".join(map(repr, vertex)) for vertex in line.tolist()] for line in lines]
    if name.endswith(".csv"):
        head = ",".join(["Fault name", *"xyz"[: lines[0].shape[1]]])
        body = [f"F{i},{row.replace(' ', ',')}" for i, own in enumerate(rows) for row in own]
        Path(name).write_text("\n".join([head, *body]))
    elif name.endswith((".txt", ".bln")):
        marks = [">" if name.endswith(".txt") else f"{len(own)},0" for own in rows]
        Path(name).write_text(
            "".join("\n".join([m, *own, ""]) for m, own in zip(marks, rows, strict=True))
        )
    else:
        crs = "EPSG:4326" if name.endswith(".geojson") else CRS
        convert = pyproj.Transformer.from_crs(CRS, crs, always_xy=True).transform
        shapes = [shapely.LineString(np.column_stack(convert(*line.T))) for line in lines]
        kind = "LineString Z" if lines[0].shape[1] == 3 else "LineString"
        pyogrio.raw.write(name, shapely.to_wkb(shapes), [], [], geometry_type=kind, crs=crs)


@pytest.mark.parametrize("name", ["f.csv", "f.txt", "f.bln", "f.shp", "f.gpkg", "f.geojson"])
def test_faults_from_any_file(name):
    write_lines(name, TRACES)
    expected = rbfdask.fit(POINTS, VALUES, faults=TRACES)(TARGETS)
    np.testing.assert_allclose(fitted(f"--faults {name}"), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["b.csv", "b.txt", "b.gpkg"])
def test_breaklines_need_their_heights(name):
    write_lines(
        name, lines := [np.column_stack([TRACES[1], cases.faulted((TRACES[1] - OFFSET) / 1000)])]
    )
    expected = rbfdask.fit(POINTS, VALUES, breaklines=lines)(TARGETS)
    np.testing.assert_allclose(fitted(f"--breaklines {name}"), expected, atol=1e-6)
    write_lines(f"flat{name}", TRACES)
    assert "no height" in run(f"fit survey.csv -o m.zarr --breaklines flat{name}", 2).stderr


@pytest.mark.parametrize(
    "columns",
    [
        {"dzdy": 0.0, "dzdx": -1e-3},
        {"z": 5, "nx": 1e-3, "ny": 0, "nz": 1},
        {"dip_deg": np.degrees(np.arctan(1e-3)), "azimuth_deg": 90},
        {"dip": np.degrees(np.arctan(1e-3)), "Dip direction": 90},
    ],
)
def test_gradients_as_slopes_or_dips(columns):
    pd.DataFrame(TARGETS[:9], columns=["x", "y"]).assign(**columns).to_csv("g.csv", index=False)
    fitted("--gradients g.csv")
    np.testing.assert_allclose(
        rbfdask.load("model.zarr").gradient(TARGETS[:9]), [[-1e-3, 0]] * 9, atol=1e-7
    )
    assert "Use grid" in run("map survey.csv -o m.tif --kernel cubic --gradients g.csv", 2).stderr


def test_tables_are_not_misread():
    Path("f.csv").write_text("x,y,id,fault_type\n0,0,1,a\n0,4,1,a\n9,9,2,a\n9,6,2,a\n")
    Path("v.csv").write_text("x,y,id,line\n0,0,1,a\n0,4,2,a\n9,9,3,b\n9,6,4,b\n")
    assert [len(read_lines(name, None, False)[0]) for name in ("f.csv", "v.csv")] == [2, 2]
    Path("g.csv").write_text("x,y,z,dip,azimuth,polarity\n0,0,0,0,0,\n1,0,0,0,0,-1\n2,0,0,0,0,1\n")
    assert read_gradients("g.csv", ("x", "y", "z"), 3)[1][:, 2].tolist() == [1, -1, 1]
    for rest in ("strike,dip\n1,1,30,5", "dip,azimuth,polarity\n1,1,30,5,overturned"):
        Path("g.csv").write_text(f"x,y,{rest}\n")
        run("fit survey.csv -o m.zarr --gradients g.csv", 2)


@pytest.mark.parametrize("vertex", [",2", "1,n/a", "inf,2"])
def test_half_a_vertex_does_not_open_a_gap_in_a_fault(vertex):
    Path("f.csv").write_text(f"x,y\n0,0\n0,1\n{vertex}\n0,3\n0,4\n")
    with pytest.raises(rbfdask.InputError, match="lacks a coordinate"):
        read_lines("f.csv", None, False)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("rows", "counts"),
    [
        ("x,y|0,0|0,1||0,3|0,4|0,5|", [2, 3]),
        ("x,y|0,0|0,1|,|0,3|0,4|0,5|,", [2, 3]),
        ("x,y|0,0|0,1|NaN,NaN|0,3|0,4||1,5|1,6", [2, 2, 2]),
        ("0 0|0 1|> next|0 3|0 4|||1 5|1 6", [2, 2, 2]),
        ("x,y||0,0||0,1||0,3||0,4", [4]),
    ],
)
def test_empty_rows_part_lines_unless_they_only_space_the_file(rows, counts, ending):
    Path("f.csv").write_bytes(rows.replace("|", ending).encode())
    assert [len(line) for line in read_lines("f.csv", None, False)[0]] == counts


def test_bounds_with_empty_ends_and_a_nightly_start():
    ends = {"lower": [2.0, None], "upper_bound": [None, -1.0]}
    pd.DataFrame(TARGETS[:2], columns=["x", "y"]).assign(**ends).to_csv("b.csv", index=False)
    np.testing.assert_allclose(fitted("--inequalities b.csv")[:2], [2, -1], atol=1e-6)
    first = fitted("--solver cg")
    np.testing.assert_allclose(fitted("--solver cg --start model.zarr"), first, atol=1e-5)
    assert rbfdask.load("model.zarr").report.iterations == 0


@pytest.mark.slow
def test_a_faulted_map_on_workers_is_that_on_threads():
    write_lines("f.csv", TRACES)
    for name, options in (("a", ""), ("b", "--workers 2")):
        run(f"grid survey.csv -o {name}.zarr --faults f.csv --solver cg --spacing 20 {options}")
    xarray.testing.assert_allclose(*map(xarray.open_zarr, ("a.zarr", "b.zarr")), atol=1e-5)


@pytest.mark.parametrize("name", ["lines.gpkg", "lines.geojson"])
@pytest.mark.slow
def test_contour_lines_keep_their_crs_and_levels(name):
    fitted("")
    run(f"contour model.zarr -o {name} --levels 0.25,0.5")
    facts, _, shapes, [levels] = pyogrio.raw.read(name)
    expected_crs = "EPSG:4326" if name.endswith(".geojson") else CRS  # as RFC 7946 requires
    assert (facts["crs"], set(levels)) == (expected_crs, {0.25, 0.5})
    places, owners = shapely.get_coordinates(shapely.from_wkb(shapes), return_index=True)
    back = pyproj.Transformer.from_crs(expected_crs, CRS, always_xy=True)
    places = np.column_stack(back.transform(*places.T))
    assert np.median(np.abs(rbfdask.load("model.zarr")(places) - levels[owners])) < 1e-4
    assert "every 0.1" in run(f"contour model.zarr -o {name} --overwrite").stderr
    assert (
        "none of the --levels" in run(f"contour model.zarr -o {name} --levels 9 --overwrite").stderr
    )
    assert ".gpkg or .geojson" in run("contour model.zarr -o mesh.ply", 2).stderr


def test_a_mesh_as_ply_and_as_obj():
    points = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    (model := rbfdask.fit(points, np.linalg.norm(points, axis=1))).save("ball.zarr")
    inner, outer = (
        model.isosurface(rbfdask.Grid([(-1, 1)] * 3, 0.1), level) for level in (0.5, 0.8)
    )
    vertices = np.vstack([inner.vertices, outer.vertices])
    faces = np.vstack([inner.faces, outer.faces + len(inner.vertices)])
    for name in ("m.ply", "m.obj"):
        grid = {"bounds": [-1, 1] * 3, "spacing": 0.1}
        job = {
            "kind": "contour",
            "model": "ball.zarr",
            "output": name,
            "levels": [0.8, 0.5],
            "grid": grid,
        }
        Path("job.json").write_text(json.dumps(job))
        run("run job.json")
    header, body = Path("m.ply").read_bytes().split(b"end_header\n")
    assert f"element face {len(faces)}".encode() in header
    np.testing.assert_array_equal(
        np.frombuffer(body, "<f8", 4 * len(vertices)).reshape(-1, 4)[:, :3], vertices
    )
    np.testing.assert_array_equal(
        np.frombuffer(body, "u1,3<i4", offset=32 * len(vertices))["f1"], faces
    )
    rows = [line.split() for line in Path("m.obj").read_text().splitlines()]
    np.testing.assert_array_equal(np.array([r[1:] for r in rows if r[0] == "v"], float), vertices)
    np.testing.assert_array_equal(np.array([r[1:] for r in rows if r[0] == "f"], int) - 1, faces)


@pytest.mark.parametrize("name", ["lines", "gradients"])
def test_stored_models_of_format_5(name):
    expected = np.load(STORED / "constrained-v5" / f"{name}.npy")
    model = rbfdask.load(STORED / "constrained-v5" / name)
    np.testing.assert_allclose(model(expected[:, :2]), expected[:, 2], rtol=1e-9)
