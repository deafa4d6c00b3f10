"""Text in the encoding that is stated, or else in Unicode or Excel's code page."""

import codecs
import gzip
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyogrio
import pyproj
import pytest
import shapely
from exchange import drawn

from rbfdask import InputError, read_points
from rbfdask._io.formats.text import spans

pytestmark = pytest.mark.usefixtures("in_a_folder")

FOUND = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
MINUS = "\N{EN DASH}"


def read(content, **options):
    Path("a.csv").write_bytes(content)
    return read_points("a.csv", **options)


@pytest.mark.parametrize("encoding", FOUND)
def test_a_short_file_with_one_odd_letter(encoding):
    for name in ("°", "é", "µg", "€", "Höhe"):
        for rows in ("\r\n9,6,7\r\n", "\n9,6,7\n1,2,3", "\n9,6,7\n\x1a"):
            found = read(f"x,y,{name}{rows}".encode(encoding))
            assert (found.names, found.values[0]) == ((name,), 7)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_long_file_whose_only_odd_byte_comes_last(encoding, pack, monkeypatch):
    monkeypatch.setattr(spans, "SPAN_BYTES", 300_000)
    text = "x,y,z\n" + "1000.5,2000.5,3\n" * 35_000 + f"1,2,{MINUS}4\n"
    assert read(pack(text.encode(encoding))).values[-2:].tolist() == [3, -4]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Ã©", "cp1252"),  # which is UTF-8 too
        ("Рё", "cp1251"),
        ("標高", "shift_jis"),
        ("標高", "iso2022_jp"),
        ("標高", "utf-16-be"),
        ("Höhe", "cp500"),
    ],
)
def test_a_stated_encoding_is_the_one_used(name, encoding):
    found = read(f"x,y,{name}\n1,2,3\n".encode(encoding), encoding=encoding)
    assert (found.names, found.values.tolist()) == ((name,), [3])


def test_a_mark_is_no_part_of_a_name_when_utf8_is_stated():
    found = read("x,y,é\n1,2,3\n".encode("utf-8-sig"), encoding="utf-8")
    assert (*found.coordinate_names, *found.names) == ("x", "y", "é")


@pytest.mark.parametrize("rows", [2, 30_000])
@pytest.mark.parametrize(
    ("encoding", "wrong"),
    [("utf-8", b"\xe9"), ("ascii", b"\xc3\xa9"), ("cp1252", b"\x81"), ("utf-16-le", b"\0\xdc")],
)
def test_bytes_that_are_wrong_for_a_stated_encoding(encoding, wrong, rows, monkeypatch):
    monkeypatch.setattr(spans, "SPAN_BYTES", 100_000)
    before = "x,y,z,note\r\n" + "1,2,3,a\r\n" * rows + "1,2,3,"
    with pytest.raises(InputError, match=f"line {rows + 2}: .* in {encoding}. Give the file's own"):
        read(before.encode(encoding) + wrong + "\r\n".encode(encoding), encoding=encoding)


@pytest.mark.parametrize(
    ("written", "stated"), [("utf-16", "cp1252"), ("utf-16-le", "utf-8"), ("utf-8", "utf-16")]
)
def test_a_stated_encoding_of_the_wrong_width(written, stated):
    with pytest.raises(InputError, match=f"not text in {stated}"):
        read("x,y,z\n1,2,3\n".encode(written), encoding=stated)


def test_a_zero_byte_is_named_with_its_line():
    with pytest.raises(InputError, match="line 3 has a zero byte"):
        read(b"x,y,z,note\n1,2,3,a\n1,2,3,b\0\n")


def test_the_numbers_of_an_unstated_code_page_are_read():
    assert read("x,y,高度、\n1,2,3\n".encode("shift_jis")).values.tolist() == [3]


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16"])
def test_a_workbook_has_no_encoding_to_state(encoding):
    book = openpyxl.Workbook()
    for row in (["x", "y", "Höhe"], [1, 2, 3]):
        book.active.append(row)
    book.save("a.xlsx")
    assert read_points("a.xlsx", encoding=encoding).names == ("Höhe",)


@pytest.mark.parametrize("encoding", FOUND)
def test_a_prj_in_any_of_them(encoding):
    grid = "ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n"
    Path("a.asc").write_text(grid, "utf-8-sig")
    wkt = pyproj.CRS(32633).to_wkt("WKT1_GDAL").replace("WGS 84 / UTM zone 33N", "Système")
    Path("a.prj").write_text(wkt, encoding)
    assert read_points("a.asc").crs.name == "Système"


@pytest.mark.parametrize("encoding", ["cp1252", "cp1250", "shift_jis"])
def test_a_mark_does_not_hide_the_first_name_from_a_stated_code_page(encoding):
    found = read(codecs.BOM_UTF8 + b"lat,lon,z\n50,10,3\n", encoding=encoding)
    assert found.points.tolist() == [[10, 50]]


@pytest.mark.parametrize("written", ["utf-16", "utf-16-le", "utf-16-be"])
def test_utf16_is_stated_without_its_order(written):
    assert read("x,y,Höhe\n1,2,3\n".encode(written), encoding="utf-16").names == ("Höhe",)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Výšě", "cp1250"), ("Výšě", "latin2"), ("標高", "shift_jis")]
)
@pytest.mark.parametrize("declared", ["", "UTF-8"])
def test_a_stated_encoding_holds_for_a_shapefile(name, encoding, declared):
    points = shapely.to_wkb(shapely.points([[1, 2]]))
    options = {"geometry_type": "Point", "crs": "EPSG:32633", "encoding": encoding}
    pyogrio.raw.write("a.shp", points, [np.array([3.0])], [name], **options)
    Path("a.cpg").write_text(declared)
    assert read_points("a.shp", encoding=encoding).names == (name,)


def test_a_stated_encoding_holds_for_a_drawing_and_a_kmz():
    with drawn(version="R2000") as space:
        space.add_point((1, 2, 3), dxfattribs={"layer": "MYOWN"})
    Path("a.dxf").write_bytes(Path("a.dxf").read_bytes().replace(b"MYOWN", "Měř".encode("cp1250")))
    mark = "<Placemark><Point><coordinates>1,2,3</coordinates></Point></Placemark>"
    with zipfile.ZipFile("a.kmz", "w") as archive:
        archive.writestr("doc.kml", f"<Folder><name>Měř</name>{mark}</Folder>".encode("cp1250"))
    for name in ("a.dxf", "a.kmz"):
        assert read_points(name, sheet="Měř", encoding="cp1250").values.tolist() == [3]
