"""Vector files as points, as contour lines and as masks."""

import _sqlite3
import ctypes
import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pyogrio.raw
import pyproj
import pytest
import shapely
from expected_findings import warns_of
from faults import assert_read_or_refused
from hypothesis import given, settings
from hypothesis import strategies as st
from surveys import DEPTH, EAST, LAT, LON, NORTH, assert_rows, quietly_gridded, write_table

from rbfdask import InputError, read_points
from rbfdask._io.lines import read_lines
from rbfdask.findings import PolygonsAsPoints

in_a_folder = pytest.mark.usefixtures("in_a_folder")
POINTS = shapely.points(EAST, NORTH)
BASIN = shapely.box(500_200, 6_650_100, 500_800, 6_650_500)
FORMATS = ["a.shp", "a.gpkg", "a.fgb", "a.geojson", "a.zip", "a.parquet", "wkt.csv"]


def write(name, geometries, crs="EPSG:25832", layer=None, **fields):
    fields = {key: np.broadcast_to(cells, len(geometries)).copy() for key, cells in fields.items()}
    if name.endswith(".zip"):
        write("part.shp", geometries, crs, **fields)
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("licence.txt", "Free")
            for part in list(Path().glob("part.*")):
                archive.write(part, f"folder/{part.name.upper()}")
    elif name.endswith(".parquet"):
        column = {"encoding": "WKB", "crs": pyproj.CRS(crs).to_json_dict()}
        geo = json.dumps({"primary_column": "geom", "columns": {"geom": column}})
        table = pyarrow.table(fields | {"geom": shapely.to_wkb(geometries)}, metadata={"geo": geo})
        pyarrow.parquet.write_table(table, name, row_group_size=25)
    elif name.endswith(".csv"):
        cells = [text and f"SRID={crs[5:]};{text}" for text in shapely.to_wkt(geometries)]
        write_table(name, **fields, WKT=cells)
    else:
        kind = geometries[0].geom_type + " Z" * geometries[0].has_z
        options = {"SPATIAL_INDEX": "NO"} if name.endswith(".fgb") else {}
        columns = shapely.to_wkb(geometries), list(fields.values()), list(fields)
        pyogrio.raw.write(name, *columns, layer=layer, geometry_type=kind, crs=crs, **options)


@in_a_folder
@pytest.mark.parametrize("name", FORMATS)
def test_points_take_their_places_from_the_geometry(name):
    write(name, POINTS, ph=LON, clay=LAT, zinc=DEPTH)
    assert_rows(found := read_points(name, values="zinc"), EAST, NORTH, DEPTH, atol=1e-6)
    assert found.crs.to_epsg() == 25832
    with pytest.raises(InputError, match="which column holds the values"):
        read_points(name)


@in_a_folder
@pytest.mark.parametrize("name", FORMATS)
def test_points_with_heights_in_the_geometry(name):
    write(name, shapely.points(EAST, NORTH, DEPTH), id=np.arange(60))
    assert_rows(read_points(name), EAST, NORTH, DEPTH, atol=1e-6)


@in_a_folder
@pytest.mark.parametrize("name", FORMATS)
def test_contour_lines_give_each_vertex_their_height(name):
    lines = shapely.linestrings(EAST, NORTH, indices=np.arange(60) // 20)
    write(name, lines, interval=5, ELEV=[50, 55, 60], Shape_Leng=7.5)
    assert_rows(read_points(name), EAST, NORTH, np.repeat([50, 55, 60], 20), atol=1e-6)


@in_a_folder
@pytest.mark.parametrize("name", FORMATS)
def test_a_mask_in_another_crs(name):
    to_degrees = pyproj.Transformer.from_crs(25832, 4258, always_xy=True).transform
    outline = shapely.transform(
        BASIN.buffer(0.5, join_style="mitre"), to_degrees, interleaved=False
    )
    write(name, np.array([outline]), "EPSG:4258", id=1)
    write_table(x=EAST, y=NORTH, depth=DEPTH)
    grid = quietly_gridded(f"a.csv --crs EPSG:25832 --spacing 5 --mask-polygon {name}")
    assert grid.depth.count() == 121 * 81


@in_a_folder
def test_plain_geojson_is_in_degrees_and_its_numbers_may_be_strings():
    shapes = [{"type": "Point", "coordinates": [a, b]} for a, b in zip(LON, LAT, strict=True)]
    features = [
        {"type": "Feature", "geometry": shape, "properties": {"t": str(t), "lat": 0}}
        for shape, t in zip([None, *shapes[1:]], DEPTH, strict=True)
    ]
    Path("a.json").write_text("\n".join(map(json.dumps, features)))
    assert_rows(found := read_points("a.json"), [np.nan, *LON[1:]], [np.nan, *LAT[1:]], DEPTH)
    assert found.crs.to_epsg() == 4326


@in_a_folder
@pytest.mark.parametrize("name", ["a.parquet", "wkt.csv"])
def test_plain_columns_of_coordinates_still_serve(name):
    write(name, POINTS, lon=LON, lat=LAT, t=DEPTH)
    assert_rows(found := read_points(name), LON, LAT, DEPTH)
    assert found.crs is None


@in_a_folder
def test_numbers_in_a_field_of_text_and_a_field_named_n():
    cells = np.array(["<0,5", *(f"{depth:.4f}".replace(".", ",") for depth in DEPTH[1:])], object)
    write("a.gpkg", POINTS, OBJECTID_1=np.arange(60), N=cells)
    assert_rows(read_points("a.gpkg", nondetects="zero"), EAST, NORTH, [0, *DEPTH[1:]], atol=1e-4)


@in_a_folder
def test_a_closed_line_is_a_mask():
    write("a.shp", np.array([shapely.LineString(BASIN.exterior)]), id=1)
    write_table(x=EAST, y=NORTH, depth=DEPTH)
    assert quietly_gridded("a.csv --spacing 5 --mask-polygon a.shp").depth.count() == 121 * 81


@in_a_folder
def test_the_vertices_of_areas_are_questioned():
    write("a.gpkg", np.array([BASIN]), people=5)
    with warns_of(PolygonsAsPoints, files=("a.gpkg",)):
        read_points("a.gpkg")


@in_a_folder
def test_layers_are_chosen_by_their_kind_or_asked_for():
    write("a.gpkg", np.array([BASIN]), layer="basin", id=1)
    write("a.gpkg", POINTS, layer="old", depth=DEPTH)
    assert quietly_gridded("a.gpkg --spacing 5 --mask-polygon a.gpkg").depth.count() == 121 * 81
    write("a.gpkg", POINTS, layer="new", depth=DEPTH + 1)
    with pytest.raises(InputError, match=r"3 layers.*sheet"):
        read_points("a.gpkg")
    assert_rows(read_points("a.gpkg", sheet="NEW"), EAST, NORTH, DEPTH + 1)


@in_a_folder
def test_nothing_but_a_files_own_parts_is_read():
    write("other.shp", POINTS, depth=DEPTH)
    write("a.shp", POINTS, depth=DEPTH)
    Path("a.dbf").unlink()
    Path("a.dbf").symlink_to("other.dbf")
    with pytest.raises(InputError, match=r"needs its \.dbf"):
        read_points("a.shp")
    virtual = (
        '<OGRVRTDataSource><OGRVRTLayer name="other"><SrcDataSource>'
        f"{Path('other.shp').resolve()}</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )
    Path("v.shp").write_text(virtual)
    with zipfile.ZipFile("v.zip", "w") as archive:
        archive.writestr("v.gpkg", virtual)
    for name in ("v.shp", "v.zip"):
        with pytest.raises(InputError, match=name):
            read_points(name)


@in_a_folder
def test_a_geopackages_views_are_not_run():
    write("a.gpkg", POINTS, layer="wells", depth=DEPTH)
    with closing(sqlite3.connect("a.gpkg")) as database, database:
        database.execute("CREATE VIEW seen AS SELECT * FROM wells")
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            database.execute(f"UPDATE {table} SET table_name = 'seen'")
    before = Path("a.gpkg").read_bytes()
    with pytest.raises(InputError, match=r"a\.gpkg"):
        read_points("a.gpkg", sheet="seen")
    assert Path("a.gpkg").read_bytes() == before


@pytest.fixture
def defensive_sqlite(monkeypatch):
    """Put each new connection in the mode that Apple's SQLite has by default."""
    defensive, connect = 1010, sqlite3.connect
    if hasattr(sqlite3.Connection, "setconfig"):

        def connected(*arguments, **options):
            (database := connect(*arguments, **options)).setconfig(defensive, True)
            return database

        monkeypatch.setattr(sqlite3, "connect", connected)
        yield
        return
    library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
    configure = library.sqlite3_db_config
    configure.argtypes = [ctypes.c_void_p, ctypes.c_int]
    hook = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)(
        lambda database, *_: configure(database, defensive, 1, None)
    )
    library.sqlite3_auto_extension(hook)
    yield
    library.sqlite3_cancel_auto_extension(hook)


@in_a_folder
@pytest.mark.usefixtures("defensive_sqlite")
def test_a_geopackage_opens_in_sqlites_defensive_mode():
    write("a.gpkg", POINTS, layer='the "old" wells', depth=DEPTH)
    with closing(sqlite3.connect("a.gpkg")) as database:
        database.execute("PRAGMA writable_schema = ON")
        with pytest.raises(sqlite3.OperationalError, match="may not be modified"):
            database.execute("DELETE FROM sqlite_master")
    assert_rows(found := read_points("a.gpkg"), EAST, NORTH, DEPTH)
    assert found.crs.to_epsg() == 25832


@in_a_folder
def test_faults_come_from_a_geopackages_one_layer_of_lines():
    write("a.gpkg", POINTS, layer="wells", depth=DEPTH)
    write("a.gpkg", np.array([BASIN]), layer="basin", id=1)
    write("a.gpkg", np.array([shapely.LineString([(0, 1), (2, 3)])]), layer="faults", id=1)
    assert read_lines("a.gpkg", None, False)[0][0].tolist() == [[0, 1], [2, 3]]


def write_geoarrow(encoding, shapes, kind, **options):
    geo = {"primary_column": "g", "columns": {"g": {"encoding": encoding, "crs": None}}}
    columns = {"depth": np.arange(len(shapes)) + 0.5, "g": pyarrow.array(shapes, kind)}
    table = pyarrow.table(columns, metadata={"geo": json.dumps(geo)})
    pyarrow.parquet.write_table(table, "a.parquet", **options)


@in_a_folder
@pytest.mark.filterwarnings("ignore::rbfdask.findings.PolygonsAsPoints")
@pytest.mark.parametrize("axes", ["xy", "xym"])
@pytest.mark.parametrize(
    ("encoding", "depth"),
    [
        ("point", 0),
        ("multipoint", 1),
        ("linestring", 1),
        ("multilinestring", 2),
        ("polygon", 2),
        ("multipolygon", 3),
    ],
)
def test_geoarrows_null_and_empty_geometries_are_missing(encoding, depth, axes):
    kind = pyarrow.struct([pyarrow.field(axis, pyarrow.float64(), False) for axis in axes])
    places = [(1, 2), (5, 2), (5, 7), (1, 2)] if depth else [(1, 2)]
    shape = [dict(zip(axes, (*place, 99), strict=False)) for place in places]
    shape, empty = (shape, []) if depth else (shape[0], dict.fromkeys(axes, np.nan))
    for level in range(depth):
        kind, shape = pyarrow.list_(kind), [shape] if level else shape
    write_geoarrow(encoding, [None, None, empty, shape, None], kind, row_group_size=2)
    gap = [np.nan, np.nan]
    expected = [gap, gap, gap, *places, gap], [0.5, 1.5, 2.5, *[3.5] * len(places), 4.5]
    assert_rows(read_points("a.parquet"), *expected)


@in_a_folder
@pytest.mark.parametrize("name", FORMATS)
def test_null_and_empty_geometries_are_missing_in_every_format(name):
    shapes = np.array([shapely.Point(), None, *POINTS[2:]])
    write(name, shapes, depth=DEPTH)
    found = read_points(name, values="depth")
    is_placed = np.isfinite(found.points).all(axis=1)
    rows = np.column_stack([found.points, found.values])[is_placed]
    np.testing.assert_allclose(rows, np.column_stack([EAST, NORTH, DEPTH])[2:], rtol=0, atol=1e-6)


@in_a_folder
@pytest.mark.parametrize(
    "geometry",
    [
        {"type": "MultiPoint", "coordinates": [[1, 2, 3, 1e9], [], [4, 5, 6, 1e9, 7]]},
        {"type": "LineString", "coordinates": [[1, 2, 3, None], [4, 5, 6]]},
        {
            "type": "GeometryCollection",
            "geometries": [
                {"type": "Point", "coordinates": place}
                for place in ([1, 2, 3, 9], [None, None], [4, 5, 6, 9])
            ],
        },
    ],
)
def test_geojsons_measures_are_passed_over(geometry):
    Path("a.json").write_text(json.dumps(geometry))
    assert_rows(read_points("a.json"), [1, 4], [2, 5], [3, 6])


@in_a_folder
@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.fgb", "a.parquet", "wkt.csv"])
@pytest.mark.parametrize("axes", ["M", "ZM"])
def test_a_measure_is_never_a_height(name, axes):
    heights = DEPTH if axes == "ZM" else [""] * 60
    rows = zip(EAST, NORTH, heights, range(60), strict=True)
    shapes = shapely.from_wkt([f"POINT {axes} ({x} {y} {z} {m})" for x, y, z, m in rows])
    fields = {"id": np.arange(60)} if axes == "ZM" else {"depth": DEPTH}
    if name.endswith((".parquet", ".csv")):
        write(name, shapes, **fields)
    else:
        wkb = shapely.to_wkb(shapes, flavor="iso")
        kind = "Measured 3D Point" if axes == "ZM" else "PointM"
        options = {"SPATIAL_INDEX": "NO"} if name.endswith(".fgb") else {}
        columns = wkb, list(fields.values()), list(fields)
        pyogrio.raw.write(name, *columns, geometry_type=kind, crs="EPSG:25832", **options)
    assert_rows(read_points(name), EAST, NORTH, DEPTH, atol=1e-6)


@in_a_folder
@pytest.mark.parametrize(
    "cell",
    [
        "SRID=25832;POINTM(1 2 99)",
        shapely.to_wkb(
            shapely.set_srid(shapely.from_wkt("POINT M (1 2 99)"), 25832),
            hex=True,
            include_srid=True,
        ),
    ],
)
def test_a_table_as_postgis_writes_it(cell):
    Path("a.csv").write_text(f"geom,depth\n,1\n\\N,2\n{cell},3\n")
    assert_rows(found := read_points("a.csv"), [np.nan, np.nan, 1], [np.nan, np.nan, 2], [1, 2, 3])
    assert found.crs.to_epsg() == 25832


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("vectors"))
        for name in (names := ["a.gpkg", "a.fgb", "a.geojson", "a.zip", "wkt.csv"]):
            write(name, POINTS[:5], depth=DEPTH[:5])
        grids = b"nrows 2\nncols 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n3 4\n"
        surfer = b"DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n"
        return [grids, surfer, *(Path(name).read_bytes() for name in names)]


@settings(max_examples=150)
@given(st.data())
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, samples, data):
    assert_read_or_refused(tmp_path_factory, samples[data.draw(st.integers(0, 6))], data)
