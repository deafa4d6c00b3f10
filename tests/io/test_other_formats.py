"""A format that is not read is named, wherever it is given."""

import gzip
import io
import json
import pickle
import sqlite3
import tarfile
import zipfile
from contextlib import closing
from pathlib import Path

import matplotlib.figure
import numpy as np
import pyarrow.ipc
import pyogrio.raw
import pytest
import scipy.io
import shapely
from surveys import assert_rows

from rbfdask import InputError, Mask, read_points
from rbfdask._io.opening import open_raster

pytestmark = pytest.mark.usefixtures("in_a_folder")

PADDING = bytes(600)


def assert_named(name, words):
    for read in (read_points, lambda path: Mask(polygon=path)):
        with pytest.raises(InputError, match=f"{name} is [^.]*{words}"):
            read(name)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a", b"AC1032" + PADDING, "DWG"),
        ("a.dgn", b"\xd0\xcf\x11\xe0" + PADDING, "DGN"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + PADDING, "xls"),
        ("a", b"ASTM-E57" + PADDING, "E57"),
        ("a", b"GRIB\0\0\0\x02" + PADDING, "GRIB"),
        ("a", b"\x0e\x03\x13\x01" + PADDING, "HDF4"),
        ("a", "C 1 CLIENT".ljust(3200).encode("cp037") + PADDING, "SEG-Y"),
        ("a.sgy", b"C 1 CLIENT".ljust(3200) + PADDING, "SEG-Y"),
        ("a.gdb", b"!CBD" + PADDING, "Geosoft database"),
        ("a.grd", b"\x04" + PADDING, "Geosoft grid"),
        ("a.stl", b"a mesh" + PADDING, "STL"),
        ("a", b"solid s\n facet normal 0 0 1\n", "STL"),
        ("a", b"# made\nmtllib a.mtl\nv 1 2 3\nf 1 1 1\n", "OBJ"),
        ("a", b"7z\xbc\xaf\x27\x1c" + PADDING, "7z"),
        ("a", b"Rar!\x1a\x07" + PADDING, "RAR"),
        ("a", b"<!DOCTYPE html>\n<html><body>1 2 3", "web page"),
        ("a", b'<?xml version="1.0"?>\n<rows/>', "XML, but not"),
        ("a", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a", json.dumps({"type": "Topology"}).encode(), "TopoJSON"),
        ("a", json.dumps({"geometryType": "esriGeometryPoint"}).encode(), "Esri JSON"),
        ("a", pickle.dumps(np.ones((3, 3))), "pickle"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_by_its_first_bytes_or_its_suffix(name, content, words):
    Path(name).write_bytes(content)
    assert_named(name, words)
    with pytest.raises(InputError, match=words):
        open_raster(name)


@pytest.mark.parametrize(
    ("name", "driver", "words"),
    [
        ("a.gml", "GML", "GML"),
        ("a.tab", "MapInfo File", "MapInfo"),
        ("a.mif", "MapInfo File", "MapInfo"),
        ("a.gdb", "OpenFileGDB", "File Geodatabase"),
        ("a.ods", "ODS", "ods"),
        ("a.dgn", "DGN", "DGN"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_gdal_writes(name, driver, words):
    points = None if driver == "ODS" else shapely.to_wkb(shapely.points([[1, 2], [3, 4]]))
    fields = ([], []) if driver == "DGN" else ([np.ones(2)], ["depth"])
    pyogrio.raw.write(name, points, *fields, driver=driver, geometry_type="Point", crs="EPSG:4326")
    assert_named(name, words)


def test_what_python_writes():
    scipy.io.savemat("a.mat", {"a": np.ones((3, 3))})
    np.savez("a.npz", np.ones((3, 3)))
    with pyarrow.ipc.new_file("a.feather", pyarrow.schema([("x", pyarrow.float64())])):
        pass
    with closing(sqlite3.connect("a.db")) as database:
        database.execute("CREATE TABLE wells (x, y, z)")
    with tarfile.open("a.tgz", "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"), io.BytesIO())
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("site.gdb/a00000001.gdbtable", "")
    for suffix in ("png", "jpg", "pdf"):
        matplotlib.figure.Figure((1, 1)).savefig(f"a.{suffix}")
    named = {"mat": "MATLAB", "npz": "npz", "feather": "Feather", "db": "SQLite", "tgz": "tar"}
    named |= {"zip": "File Geodatabase", "png": "PNG", "jpg": "JPEG", "pdf": "PDF"}
    for suffix, words in named.items():
        assert_named(f"a.{suffix}", words)


@pytest.mark.parametrize("name", ["a.xls", "a.tab", "a.grd", "a.map"])
@pytest.mark.parametrize("first", ["GRIB", "<x>", "BM", "v"])
def test_a_table_under_such_a_name_is_still_read(name, first):
    Path(name).write_text(f"{first}\ty\tz\n1\t2\t3\n4\t5\t6\n")
    assert_rows(read_points(name, [1, 2], 3), [1, 4], [2, 5], [3, 6])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"II*\0\x08\0\0\0", "a GeoTIFF"),
        (b"CDF\x01\0\0\0\0", "NetCDF"),
        (b"LASF" + bytes(20) + b"\x01\x04", "a LAS"),
        (b"ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n", "an Esri grid"),
    ],
)
def test_a_format_that_must_be_unpacked(content, words):
    Path("a.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("dem", content)
    for name in ("a.gz", "a.zip"):
        with pytest.raises(InputError, match=f"holds {words}.* Unpack it"):
            read_points(name)
