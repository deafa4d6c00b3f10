"""GPX, KML, LandXML and PLY, and what they share with DXF."""

import gzip
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
import xarray
from commands import run
from exchange import (
    CRS,
    NAMES,
    ROWS,
    fixes,
    in_degrees,
    north_first,
    placemark,
    surface,
    write_ply,
    write_shape,
    write_xml,
)
from expected_findings import warns_of
from faults import assert_read_or_refused
from hypothesis import given, settings
from hypothesis import strategies as st
from served import Served
from surveys import DEPTH, EAST, NORTH, assert_rows, depth_at, quietly_gridded, write_table

from rbfdask import InputError, read_points
from rbfdask._io.formats.vector import recognising as vectors
from rbfdask._io.lines import read_lines
from rbfdask._io.options import ReadOptions
from rbfdask._io.points import open_points, read_all
from rbfdask._io.polygons import read_polygon
from rbfdask._mapping.constraints import read_constraints
from rbfdask.findings import HeightsInOtherUnit, LinksNotRead, ShapesAtZero

in_a_folder = pytest.mark.usefixtures("in_a_folder")
BASIN = np.insert(shapely.box(500_199, 6_650_099, 500_801, 6_650_501).exterior.coords, 2, 7, axis=1)
DEGREES = in_degrees(ROWS)


def placed(name):
    return {"to_crs" if name.endswith((".gpx", ".kml", ".kmz")) else "crs": CRS}


@in_a_folder
@pytest.mark.parametrize("name", NAMES)
def test_points_are_read_by_any_process(name):
    write_shape(name)
    files = pickle.loads(pickle.dumps(open_points([name], ReadOptions(**placed(name)))))
    np.testing.assert_allclose(np.hstack(read_all(files)), ROWS, rtol=0, atol=1e-6)
    assert '"rows": 60' in run(f"info {name} --json").stdout


@in_a_folder
@pytest.mark.parametrize("name", NAMES)
def test_each_serves_as_targets_mask_faults_and_breaklines(name):
    write_table("a.csv", x=EAST, y=NORTH, depth=DEPTH)
    write_shape(name, BASIN, is_line=True)
    grid = quietly_gridded(f"a.csv --crs {CRS} --spacing 5 --mask-polygon {name}")
    assert grid.depth.count() == 121 * 81
    files = open_points(["a.csv"], ReadOptions(crs=CRS))
    for key, width in [("faults", 2), ("breaklines", 3)]:
        (line,) = read_constraints({key: name}, files)[key]
        gaps = np.linalg.norm(line[:, None] - BASIN[:, :width], axis=2)
        assert gaps.min(axis=0).max() < 1e-6
    run(f"fit a.csv --crs {CRS} -o m.zarr")
    run(f"evaluate m.zarr --at {name} -o at.csv")
    found = np.loadtxt("at.csv", delimiter=",", skiprows=1)[:, -1]
    np.testing.assert_allclose(found, depth_at(*BASIN.T[:2]), atol=1e-6)


@pytest.mark.slow
def test_each_is_read_by_the_services_workers(tmp_path, monkeypatch):
    (root := tmp_path / "root").mkdir()
    monkeypatch.chdir(root)
    for name in NAMES:
        write_shape(name)
    write_shape("basin.kml", BASIN, is_line=True)
    grid = {"spacing": 5, "mask_polygon": "basin.kml"}
    with Served(root, "--workers", 1) as served:
        for name in NAMES:
            job = {"kind": "grid", "inputs": [name], "output": f"{name}.nc", "grid": grid}
            status = served.run(job | placed(name))
            assert status["state"] == "succeeded", status
            with xarray.open_dataset(f"{name}.nc") as found:
                assert found.z.count() == 121 * 81
                assert np.abs(found.z - depth_at(found.x, found.y)).max() < 1e-5


@in_a_folder
@pytest.mark.parametrize("name", ["a.gpx", "a.kml", "a.dxf", "a.xml", "binary.ply"])
def test_each_may_be_packed_and_has_a_limit(name, monkeypatch):
    write_shape(name)
    Path("packed.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    with zipfile.ZipFile("packed.zip", "w") as archive:
        archive.write(name)
    for packed in ("packed.gz", "packed.zip"):
        np.testing.assert_allclose(read_points(packed).values, DEPTH)
    for limit in ("LARGEST_XML", "LARGEST_DXF"):
        monkeypatch.setattr(vectors, limit, 1000)
    monkeypatch.setattr(vectors.whole_bytes, "__defaults__", (1000,))
    with pytest.raises(InputError, match="over the limit"):
        read_points("packed.gz")


@in_a_folder
@pytest.mark.parametrize("name", ["a.gpx", "a.kml", "a.xml", "a.dxf"])
def test_a_truncated_file_is_refused(name):
    write_shape(name)
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: content.index(str(DEPTH[30]).encode())])
    with pytest.raises(InputError, match="Check that it is whole"):
        read_points(name)


@in_a_folder
@pytest.mark.parametrize("name", ["a.gpx", "a.kml", "a.kmz", "a.xml"])
def test_xml_never_leads_to_another_file(name):
    Path("secret").write_text("12.5")
    root = {".gpx": "gpx", ".xml": "LandXML"}.get(name[1:], "kml")
    for entity in (f'SYSTEM "{Path("secret").resolve().as_uri()}"', '"many"'):
        text = f'<?xml version="1.0"?><!DOCTYPE {root} [<!ENTITY e {entity}>]><{root}>&e;</{root}>'
        Path(name).write_text(text)
        if name == "a.kmz":
            with zipfile.ZipFile(name, "w") as archive:
                archive.writestr("doc.kml", text)
        with pytest.raises(InputError, match="declares XML entities"):
            read_points(name)


@in_a_folder
def test_xml_cannot_swell_by_its_defaults():
    Path("a.gpx").write_text('<!DOCTYPE gpx [<!ATTLIST wpt lat CDATA "1">]><gpx><wpt/></gpx>')
    with pytest.raises(InputError, match="could swell it"):
        read_points("a.gpx")


@in_a_folder
@pytest.mark.parametrize(
    ("declared", "encoding"),
    [
        ("windows-1251", "cp1251"),
        ("Shift_JIS", "shift_jis"),
        ("UTF-16", "utf-16"),
        ("utf-16", "utf-8-sig"),
    ],
)
def test_xml_in_the_encoding_that_it_declares(declared, encoding):
    write_xml("a.xml", "LandXML", f"<Surfaces>{surface('земля', ROWS)}</Surfaces>")
    text = Path("a.xml").read_text("utf-8").replace("UTF-8", declared)
    Path("a.xml").write_text(text, encoding)
    assert_rows(read_points("a.xml", sheet="земля"), ROWS)


@in_a_folder
@pytest.mark.parametrize(("ending", "encoding"), [("\r", "ascii"), (" \r\n", "utf-16")])
@pytest.mark.parametrize("name", ["a.ply", "a.dxf"])
def test_text_as_editors_save_it(name, ending, encoding):
    write_shape(name)
    Path(name).write_bytes(Path(name).read_text().replace("\n", ending).encode(encoding))
    assert_rows(read_points(name), ROWS)


@in_a_folder
def test_kmls_links_are_named_and_not_followed():
    write_shape("other.kml")
    link = "<NetworkLink><Link><href>other.kml</href></Link></NetworkLink>"
    write_xml("a.kml", "kml", link)
    with pytest.raises(InputError, match="links to other files"):
        read_points("a.kml")
    write_xml("a.kml", "kml", link + placemark("LineString", ROWS[:3]))
    with warns_of(LinksNotRead):
        assert len(read_points("a.kml").values) == 3


@in_a_folder
@pytest.mark.parametrize(("name", "driver"), [("a.kml", "KML"), ("a.dxf", "DXF")])
def test_what_gdal_writes_is_read(name, driver):
    lines = shapely.to_wkb(shapely.linestrings(DEGREES, indices=np.arange(60) // 20))
    pyogrio.raw.write(name, lines, [], [], driver=driver, geometry_type="LineString Z", crs="WGS84")
    assert_rows(read_points(name), DEGREES)


@in_a_folder
def test_a_kmz_may_have_a_document_for_each_layer():
    write_shape("wells.kml")
    write_xml("a.kmz", "kml", "<NetworkLink><Link><href>in/w.kml</href></Link></NetworkLink>")
    with zipfile.ZipFile("a.kmz", "a") as archive:
        archive.write("wells.kml", "in/w.kml")
    assert_rows(read_points("a.kmz"), DEGREES)


@in_a_folder
@pytest.mark.parametrize(
    "data",
    [
        '<Data name="zinc"><displayName>Zn</displayName><value>{}</value></Data>',
        '<SchemaData schemaUrl="other.kml#s"><SimpleData name="zinc">{}</SimpleData></SchemaData>',
    ],
)
def test_kmls_fields_serve_where_it_has_no_heights(data):
    more = f"<name>7</name><ExtendedData>{data}</ExtendedData>"
    marks = [placemark("Point", [row * [1, 1, 0]], more.format(row[2])) for row in ROWS]
    write_xml("a.kml", "kml", "".join(marks))
    assert_rows(found := read_points("a.kml"), DEGREES)
    assert found.names == ("zinc",)


@in_a_folder
def test_kmls_folders_tracks_and_holes():
    coords = "".join(f"<gx:coord>{x} {y} {z}</gx:coord>" for x, y, z in DEGREES)
    track = f'<Placemark><gx:Track xmlns:gx="urn:gx">{coords}</gx:Track></Placemark>'
    outer, inner = (
        f"<{side}BoundaryIs><LinearRing><coordinates>{a}, {a},0 {b},{a},0\n\t{b},{b},0 {a},{b},0"
        f"</coordinates></LinearRing></{side}BoundaryIs>"
        for side, a, b in [("outer", 0, 4), ("inner", 1, 2)]
    )
    site = (
        f"<Placemark><MultiGeometry><Polygon>{outer}{inner}</Polygon></MultiGeometry></Placemark>"
    )
    folders = f"<Folder><name>walk</name>{track}</Folder><Folder><name>site</name>{site}</Folder>"
    write_xml("a.kml", "kml", f"<Document>{folders}</Document>")
    assert read_polygon("a.kml").geometry.area == 15
    assert_rows(read_points("a.kml", sheet="Walk"), DEGREES)
    with warns_of(ShapesAtZero, shapes=("the polygons of site",)):
        assert_rows(read_points("a.kml"), DEGREES)


@in_a_folder
def test_kml_that_is_clamped_to_the_ground_gives_no_map_of_zeros():
    write_shape("a.kml", ROWS * [1, 1, 0])
    with pytest.raises(InputError, match="no column is left for the values"):
        read_points("a.kml")


@in_a_folder
@pytest.mark.parametrize("text", ["15,5,45,5,7,1", "15 45 7", "45,120,7", "15,4x5"])
def test_kmls_bad_coordinates_are_refused(text):
    mark = f"<Placemark><Point><coordinates>{text}</coordinates></Point></Placemark>"
    write_xml("a.kml", "kml", mark)
    with pytest.raises(InputError, match=r"Mend it|off the Earth"):
        read_points("a.kml")


@in_a_folder
def test_gpxs_waypoints_routes_and_tracks():
    segments = "".join(f"<trkseg>{fixes('trkpt', ROWS[i : i + 20])}</trkseg>" for i in (20, 40))
    body = f"{fixes('wpt', ROWS[:5])}<rte>{fixes('rtept', ROWS[5:20])}</rte><trk>{segments}</trk>"
    more = "</ele><name>001</name><sat>9</sat><extensions><a><hr>120</hr></a></extensions>"
    write_xml("a.gpx", "gpx", body.replace("</ele>", more))
    assert_rows(found := read_points("a.gpx"), DEGREES)
    assert found.crs.to_epsg() == 4326
    assert_rows(read_points("a.gpx", sheet="waypoints,routes"), DEGREES[:20])
    assert set(read_points("a.gpx", values="hr").values) == {120}
    assert list(map(len, read_lines("a.gpx", None, True)[0])) == [15, 20, 20]


@in_a_folder
def test_a_sounders_depth_is_not_passed_over_for_the_boats_height():
    depth = "<extensions><depth>4</depth></extensions></wpt>"
    write_xml("a.gpx", "gpx", fixes("wpt", ROWS).replace("</wpt>", depth))
    with pytest.raises(InputError, match="which column holds the values"):
        read_points("a.gpx")


@in_a_folder
def test_landxmls_surfaces_are_never_mixed():
    points = "".join(
        f'<CgPoint name="{n}">{north_first([r])}</CgPoint>' for n, r in enumerate(ROWS)
    )
    points = f'<CgPoints>{points}<CgPoints><CgPoint pntRef="1"/></CgPoints></CgPoints>'
    write_xml("a.xml", "LandXML", points)
    assert_rows(read_points("a.xml"), ROWS)
    old, new = surface("old", ROWS[:9]), surface("new", ROWS[9:])
    write_xml("a.xml", "LandXML", f"{points}<Surfaces>{old}</Surfaces>")
    assert_rows(read_points("a.xml"), ROWS[:9])
    write_xml("a.xml", "LandXML", f"{points}<Surfaces>{old}{new}</Surfaces>")
    with pytest.raises(InputError, match=r"2 surfaces.*old, new, CgPoints"):
        read_points("a.xml")
    assert_rows(read_points("a.xml", sheet="new"), ROWS[9:])


@in_a_folder
def test_landxmls_units_and_crs():
    feet = ROWS * [3937 / 1200, 3937 / 1200, 1]
    body = '<Units><Imperial linearUnit="USSurveyFoot"/></Units>'
    body += f"<Surfaces>{surface('s', feet)}</Surfaces>"
    write_xml("a.xml", "LandXML", f'<CoordinateSystem epsgCode="25832"/>{body}')
    write_xml("bare.xml", "LandXML", body)
    assert_rows(read_points("a.xml"), feet)
    for name, options in {"a.xml": {"to_crs": CRS}, "bare.xml": {"crs": CRS}}.items():
        with warns_of(HeightsInOtherUnit, unit=pytest.approx(0.3048, rel=1e-5)):
            assert_rows(read_points(name, **options), ROWS, atol=1e-6)


@in_a_folder
def test_landxmls_source_data():
    rings = {"outer": "0 0 0 8 4 8 4 0", "void": "1 1 1 2 2 2 2 1"}
    bounds = "".join(
        f'<Boundary bndType="{kind}"><PntList2D>{ring}</PntList2D></Boundary>'
        for kind, ring in rings.items()
    )
    source = (
        f"<Boundaries>{bounds}</Boundaries><DataPoints><PntList3D>1 2 3</PntList3D></DataPoints>"
        '<Contours><Contour elev="9"><PntList2D>4 5 6 7</PntList2D></Contour></Contours>'
    )
    body = f"<Surfaces><Surface><SourceData>{source}</SourceData></Surface></Surfaces>"
    write_xml("a.xml", "LandXML", body)
    assert_rows(read_points("a.xml"), [2, 5, 7], [1, 4, 6], [3, 9, 9])
    outline = read_polygon("a.xml")
    assert (outline.geometry.bounds, outline.blanked.bounds) == ((0, 0, 8, 4), (1, 1, 2, 2))
    with pytest.raises(InputError, match="has no lines"):
        read_lines("a.xml", None, True)


@in_a_folder
@pytest.mark.parametrize("form", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_plys_other_properties_are_columns(form):
    write_ply("a.ply", np.column_stack([DEPTH * 2, ROWS]), form, extra=["scalar_heat"])
    assert_rows(read_points("a.ply"), ROWS)
    assert_rows(read_points("a.ply", "x,y,z", "scalar_heat"), ROWS, DEPTH * 2)
    Path("a.ply").write_bytes(Path("a.ply").read_bytes()[:-200])
    with pytest.raises(InputError, match="truncated"):
        read_points("a.ply")


@in_a_folder
def test_plys_text_is_not_rounded_to_its_declared_type():
    write_ply("a.ply", ROWS, "ascii", "float")
    assert_rows(read_points("a.ply"), ROWS)
    write_ply("a.ply", ROWS, "binary_big_endian", "float")
    assert read_points("a.ply").points.dtype == np.float32


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("exchange"))
        for name in NAMES:
            write_shape(name, ROWS[:5], is_line=True)
        return [Path(name).read_bytes() for name in NAMES]


@settings(max_examples=300)
@given(st.data())
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, samples, data):
    assert_read_or_refused(tmp_path_factory, data.draw(st.sampled_from(samples)), data)


@in_a_folder
def test_prefixes_need_no_declaration():
    body = placemark("LineString", ROWS, "<gx:balloonVisibility>1</gx:balloonVisibility>")
    write_xml("a.kmz", "kml", f'<Document xsi:schemaLocation="urn:x kml22.xsd">{body}</Document>')
    assert_rows(read_points("a.kmz"), DEGREES)


@in_a_folder
def test_the_definition_that_a_doctype_names_is_not_opened():
    Path("a.dtd").write_text('<!ATTLIST wpt lat CDATA "45">')
    fix = '<wpt lon="1"><ele>3</ele></wpt><wpt lon="1" lat="2"><ele>3</ele></wpt>'
    Path("a.gpx").write_text(f'<!DOCTYPE gpx SYSTEM "{Path("a.dtd").resolve()}"><gpx>{fix}</gpx>')
    assert 45 not in read_points("a.gpx").points


@in_a_folder
@pytest.mark.parametrize("name", ["a.gpx", "a.kml", "a.dxf"])
def test_a_mark_at_zero_far_below_the_rest_was_set_in_2d(name):
    rows = np.column_stack([ROWS[:, :2], 300 + np.arange(len(ROWS)) / 10])
    write_shape(name, np.vstack([rows, [*rows[0, :2] + 5, 0]]))
    with warns_of(ShapesAtZero, are_kept=False) as caught:
        np.testing.assert_allclose(read_points(name).values, rows[:, 2])
    assert caught[0].message.shapes[0].startswith("1 of the points")
    rows[:, 2] = np.arange(len(ROWS)) % 4
    write_shape(name, rows)
    np.testing.assert_allclose(read_points(name).values, rows[:, 2])


@in_a_folder
@pytest.mark.parametrize(("form", "order"), [("little", "<"), ("big", ">")])
def test_every_type_of_plys_after_another_element(form, order):
    kinds = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
    kinds |= {"float": "f4", "double": "f8", "int8": "i1", "uint16": "u2", "float32": "f4"}
    for name, code in kinds.items():
        rows = np.array([[1, 2, 3], [4, 5, 100]]) * (1 if code[0] == "u" else -1)
        header = f"ply\nformat binary_{form}_endian 1.0\nelement camera 2\nproperty {name} f\n"
        header += "element vertex 2\n" + "".join(f"property {name} {axis}\n" for axis in "xyz")
        body = np.append([7, 7], rows).astype(order + code).tobytes()
        Path("a.ply").write_bytes(f"{header}end_header\n".encode() + body)
        assert_rows(read_points("a.ply"), rows)
