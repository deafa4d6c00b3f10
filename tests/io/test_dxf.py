"""DXF's entities, blocks and layers."""

from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from exchange import ROWS, drawn, write_shape
from expected_findings import warns_of
from surveys import assert_rows

from rbfdask import InputError, read_points
from rbfdask._io.lines import read_lines
from rbfdask._io.polygons import read_polygon
from rbfdask.findings import AllLayersAsFaults, ShapesAtZero

pytestmark = pytest.mark.usefixtures("in_a_folder")

SQUARE = np.array([(0, 0), (4, 0), (4, 4), (0, 4)])


def lines():
    return read_lines("a.dxf", None, True)[0]


@pytest.mark.parametrize("header", ["", "0|SECTION|2|HEADER|9|$ACADVER|1|AC1015|0|ENDSEC|"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "  \n"])
def test_a_contour_as_simple_programs_write_it(header, ending):
    polyline = "0|LWPOLYLINE|8|CONTOUR|90|3|70|1|38|12.5|10|0|20|1|10|4|20|1|10|4|20|5|"
    text = f"{header}0|SECTION|2|ENTITIES|{polyline * 2}0|ENDSEC|0|EOF|"
    Path("a.dxf").write_bytes(text.replace("|", ending).encode())
    assert_rows(
        read_points("a.dxf", sheet="contour"), [0, 4, 4, 0] * 2, [1, 1, 5, 1] * 2, [12.5] * 8
    )


@pytest.mark.parametrize("bulge", [1, -1])
@pytest.mark.parametrize("version", ["R12", "R2010"])
def test_a_bulge_is_an_arc_in_the_entitys_own_plane(bulge, version):
    corners, mirrored = [(8, 0, bulge), (12, 0, 0)], {"extrusion": (0, 0, -1)}
    with drawn(version=version) as space:
        if version == "R12":
            space.add_polyline2d(corners, "xyb", dxfattribs=mirrored | {"elevation": (0, 0, -5)})
        else:
            space.add_lwpolyline(corners, "xyb", dxfattribs=mirrored | {"elevation": -5})
    (line,) = lines()
    np.testing.assert_allclose(np.hypot(line[:, 0] + 10, line[:, 1]), 2)
    np.testing.assert_allclose(line[[0, 45, -1]], [[-8, 0, 5], [-10, -2 * bulge, 5], [-12, 0, 5]])


def test_arcs_circles_ellipses_and_splines():
    with drawn() as space:
        space.add_arc((1, 2, 3), 2, 270, 90)
        space.add_ellipse((0, 0, 4), (6, 0), 0.5)
        space.add_open_spline([(0, 0, 5), (1, 2, 5), (2, 0, 5)], degree=2)
    arc, ellipse, parabola = lines()
    np.testing.assert_allclose(arc[[0, 45, -1]], [[1, 0, 3], [3, 2, 3], [1, 4, 3]], atol=1e-12)
    np.testing.assert_allclose(np.hypot(ellipse[:, 0] / 6, ellipse[:, 1] / 3), 1)
    np.testing.assert_allclose(parabola[:, 1], parabola[:, 0] * (4 - 2 * parabola[:, 0]) / 2)
    with drawn() as space:
        space.add_circle((500_000.1, 6_000_000.7), 100)
    assert read_polygon("a.dxf").geometry.area == pytest.approx(np.pi * 1e4, rel=3e-4)


@pytest.mark.parametrize("kind", ["faces", "polyface", "mesh"])
def test_a_surface_gives_each_corner_once(kind):
    corners = [(10, 10, 1), (10, 14, 2), (14, 10, 3), (14, 14, 5)]
    with drawn() as space:
        if kind == "polyface":
            space.add_polyface().append_faces([corners[:3], corners[1:]])
        elif kind == "mesh":
            with space.add_mesh().edit_data() as mesh:
                mesh.vertices, mesh.faces = corners, [(0, 1, 2), (1, 2, 3)]
        else:
            space.add_3dface(corners[:3])
            space.add_3dface(corners[1:])
    assert_rows(read_points("a.dxf"), corners)


def test_blocks_are_moved_turned_and_scaled():
    with drawn() as space:
        space.doc.blocks.new("inner", base_point=(1, 0, 0)).add_line((1, 0, 1), (3, 0, 2))
        space.doc.blocks.new("outer").add_blockref("inner", (0, 0, 10), {"rotation": 90})
        insert = space.add_blockref("outer", (100, 200, 0), {"yscale": 3, "layer": "bank"})
        insert.grid((1, 2), (0, 50))
    found = read_points("a.dxf", sheet="bank")
    assert_rows(found, [100, 100, 150, 150], [200, 206] * 2, [11, 12] * 2)


@pytest.mark.parametrize("has_heights", [True, False])
def test_a_surveyors_symbol_is_its_point(has_heights):
    with drawn() as space:
        (cross := space.doc.blocks.new("cross")).add_line((-1, 0), (1, 0))
        cross.add_circle((0, 0), 0.5)
        for number, (x, y, z) in enumerate(ROWS):
            insert = space.add_blockref("cross", (x, y, z * has_heights))
            insert.add_attrib("ELEV", str(z))
            insert.add_attrib("POINT", str(number))
    assert_rows(read_points("a.dxf"), ROWS)


def test_a_repeated_block_is_a_symbol_only_if_it_is_small():
    with drawn() as space:
        space.doc.blocks.new("ring").add_lwpolyline(SQUARE - 2)
        for row in ROWS:
            space.add_blockref("ring", row)
    assert_rows(read_points("a.dxf"), ROWS)
    with drawn() as space:
        space.doc.blocks.new("ring").add_lwpolyline(SQUARE - 2)
        for level in (1, 2, 3):
            space.add_blockref("ring", (0, 0, level)).set_scale(level)
    assert [line[2].tolist() for line in lines()] == [[2, 2, 1], [4, 4, 2], [6, 6, 3]]


def test_layers_are_chosen_for_each_purpose():
    with drawn() as space:
        space.doc.layers.add("old").off()
        for row in ROWS:
            space.add_point(row, dxfattribs={"layer": "spots"})
        space.add_point((1, 2, 3), dxfattribs={"layer": "OLD"})
        space.add_text("North")
        space.doc.layout().add_line((0, 0, 9), (1, 1, 9))
        space.add_lwpolyline(9 * SQUARE, close=True, dxfattribs={"layer": "frame"})
        space.add_lwpolyline(SQUARE, close=True, dxfattribs={"layer": "Site-Boundary"})
        space.add_line((0, 0), (1, 2), dxfattribs={"layer": "faults"})
    with warns_of(ShapesAtZero, are_kept=False) as caught:
        assert_rows(read_points("a.dxf"), ROWS)
    assert "the lines of frame" in caught[0].message.shapes
    assert_rows(read_points("a.dxf", sheet="old"), [1], [2], [3])
    assert read_polygon("a.dxf").geometry.area == 16
    assert [line.tolist() for line in read_lines("a.dxf", None, False)[0]] == [[[0, 0], [1, 2]]]


def test_a_shore_at_zero_stays_and_two_outlines_are_no_mask():
    with drawn() as space:
        for depth in range(3):
            own = {"layer": f"depth {depth}", "elevation": -0.1 - 5 * (depth - 1) if depth else 0}
            space.add_lwpolyline(SQUARE * (3 - depth), close=True, dxfattribs=own)
    with warns_of(ShapesAtZero, are_kept=True):
        assert set(read_points("a.dxf").values) == {0, -0.1, -5.1}
    with pytest.raises(InputError, match="closed outlines on 3 layers"):
        read_polygon("a.dxf")
    with warns_of(AllLayersAsFaults):
        assert len(read_lines("a.dxf", None, False)[0]) == 3


def test_another_drawing_is_named_and_not_opened():
    write_shape("other.dxf")
    with drawn() as space:
        space.doc.add_xref_def("other.dxf", "survey")
        space.add_blockref("survey", (0, 0))
    with pytest.raises(InputError, match=r"refers to other drawings \(survey\)"):
        read_points("a.dxf")


@pytest.mark.parametrize(("innermost", "cause"), [("b9", "holds itself"), (None, "over the limit")])
def test_blocks_cannot_multiply_without_end(innermost, cause):
    with drawn() as space:
        blocks = [space.doc.blocks.new(f"b{level}") for level in range(10)]
        blocks[0].add_line((0, 0, 1), (1, 1, 2))
        if innermost:
            blocks[0].add_blockref(innermost, (0, 0))
        for level, block in enumerate([*blocks[1:], space]):
            block.add_blockref(f"b{level}", (0, 0)).grid((3, 3), (5, 5))
    with pytest.raises(InputError, match=cause):
        read_points("a.dxf")


@pytest.mark.parametrize("levels", [(0, -2, -4), (0, 5, 10, 15)])
def test_the_contour_at_zero_stays_on_a_layer_of_its_own(levels):
    with drawn() as space:
        for level in levels:
            own = {"layer": f"C{level}", "elevation": level}
            space.add_lwpolyline(SQUARE * (20 + level), dxfattribs=own)
    with warns_of(ShapesAtZero, are_kept=True):
        assert set(read_points("a.dxf").values) == set(levels)


def test_a_frame_on_the_contours_layer_is_left_out():
    with drawn() as space:
        for level in (0, 300, 301, 302):
            space.add_lwpolyline(SQUARE * (310 - level), dxfattribs={"elevation": level})
    with warns_of(ShapesAtZero, shapes=("1 of the lines of 0",), are_kept=False):
        assert set(read_points("a.dxf").values) == {300, 301, 302}
    assert read_points("a.dxf", sheet="0").values.min() == 0


@pytest.mark.parametrize("has_points", [True, False])
def test_small_circles_mark_their_centres(has_points):
    with drawn() as space:
        for row in ROWS:
            space.add_circle(row, 0.5)
            if has_points:
                space.add_point(row)
    assert_rows(read_points("a.dxf"), ROWS)
    assert read_polygon("a.dxf").geometry.area == pytest.approx(len(ROWS) * np.pi / 4, rel=1e-3)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_polygon_that_gdal_writes_as_a_hatch_is_a_mask():
    area = shapely.Polygon(SQUARE * 3 + ROWS[0, :2], [SQUARE + ROWS[0, :2] + 2])
    pyogrio.raw.write("a.dxf", shapely.to_wkb([area]), [], [], geometry_type="Polygon")
    assert read_polygon("a.dxf").geometry.symmetric_difference(area).area < 1e-6


def test_a_hatch_may_have_arcs():
    with drawn() as space:
        space.add_hatch().paths.add_edge_path().add_arc((500_000, 6_000_000), 100)
    assert read_polygon("a.dxf").geometry.area == pytest.approx(np.pi * 1e4, rel=1e-3)
