import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray
import zarr
from commands import run
from faults import assert_read_or_refused
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfdask import InputError, read_points
from rbfdask._base.remarks import recording
from rbfdask._io.formats import archives

TABLE = np.array([[1.5, 20.25, -3.0], [2.5, 21.0, 4.125], [3.0, 22.5, 5e-3], [4.5, 23.75, 6.0]])
ROWS = "1.5,20.25,-3\n2.5,21,4.125\n3,22.5,5e-3\n4.5,23.75,6\n"
CSV = "x,y,z\n" + ROWS
FRAME = pd.DataFrame(TABLE, columns=["x", "y", "z"])


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **columns):
        path = tmp_path / "points.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_points(path, **columns)

    return write_and_read


def assert_is_table(found):
    np.testing.assert_array_equal(np.column_stack([found.points, found.values]), TABLE)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name.replace("_", ".")), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SPACED, CELLS = ROWS.replace(",", "  "), [["x", "y", "z"], *TABLE.tolist()]
TEXTS = {
    "plain": CSV,
    "no header": ROWS,
    "no last line end": CSV.rstrip(),
    "Windows": CSV.replace("\n", "\r\n"),
    "old Mac": CSV.replace("\n", "\r"),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "mark and no header": ROWS.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "code page": CSV.replace("z", "Höhe").encode("cp1252"),
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", "   ").replace("\n", " \n  "),
    "spaces after commas": CSV.replace(",", ", "),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted": '"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1],
    "title": "Survey of 2020\n\n" + CSV,
    "spreadsheet title": "Survey,,\n,,\n" + CSV + ",,\n",
    "comments": "# made today\n" + CSV.replace("\n3,", "\n# 9,9,9\n  \n3,"),
    "commented header": "# z,y,x\n" + FRAME[["z", "y", "x"]].to_csv(index=False, header=False),
    "trailing commas": CSV.replace("\n", ",\n"),
    "trailing commas in rows only": "x,y,z\n" + ROWS.replace("\n", ",\n"),
    "pandas index": FRAME.to_csv(),
    "pandas numbered columns": pd.DataFrame(TABLE).to_csv(index=False),
    "identifier and text": FRAME.assign(ID=range(4), note="a, b").to_csv(index=False),
    "latitude first": FRAME[["y", "x", "z"]].to_csv(index=False, header=["Lat", "LON", "h"]),
    "units": FRAME[["z", "y", "x"]].to_csv(index=False, header=["v", "Northing (m)", "easting_m"]),
    "other names": CSV.replace("x,y,z", "a,b,c"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "xz": lzma.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode(), 1),
    "zip": zipped(a_csv=CSV, README_txt="Our survey", _hidden="", a_prj=""),
    "UTF-16 without a mark": CSV.encode("utf-16-le"),
    "Fortran": re.sub(r"(\.\d+)", r"\1D+00", SPACED).replace("5e-3", "0.5d-2"),
    "plus signs and padding": CSV.replace("\n2.5,", "\n +2.5  ,  +"),
    "a long header": "# a remark\n" * 3_000 + CSV,
    "GMT": "# tracks\n> 107\n" + SPACED.replace("\n3 ", "\n>\n> -Z5 -L2 1\n>108\n3 "),
    "Geosoft": "/ export\n/ Y X Z\n/== == ==\n//Flight 3\nLine 10.1\r\n"
    + FRAME[["y", "x", "z"]]
    .to_csv(index=False, header=False, sep=" ")
    .replace("\n22", "\nTie 9\n22"),
    "GeoEAS": "A survey of 2\n3\nHeight   m\nXloc\nYloc\n"
    + FRAME[["z", "x", "y"]].to_csv(index=False, header=False, sep=" "),
    "xlsx": workbook(Notes=[["By us"]], Data=[["Survey"], [], *([None, *row] for row in CELLS)]),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(read, form):
    assert_is_table(read(TEXTS[form]))


@pytest.mark.slow
def test_every_form_gives_the_grid_of_the_clean_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grids = {}
    for form, content in TEXTS.items():
        (tmp_path / "in").write_bytes(content.encode() if isinstance(content, str) else content)
        line = "grid in -o out.csv --shape 4,3 --overwrite --no-geographic --kernel linear"
        run(line)
        grids[form] = (tmp_path / "out.csv").read_text().partition("\n")[2]
    assert {form for form in grids if grids[form] != grids["plain"]} == set()


def test_a_code_page_and_a_sheet_can_be_named(read):
    found = read(CSV.replace("z", "Высота").encode("cp1251"), encoding="cp1251", values="высота")
    assert found.names == ("Высота",)
    book = workbook(Old=[[1, 2, 3]], New=CELLS)
    assert_is_table(read(book, sheet="new"))
    assert_is_table(read(book, sheet=2))


def test_markers_of_no_data(read):
    rows = "0,0,0\n1,2,-9999.99\n1,2,-9999.990234375\n-9999.99,2,3\n1,2,*\n"
    found = read(rows, nodata=[0, -9999.99])
    assert np.isnan(found.values).tolist() == [True, True, True, False, True]
    assert np.argwhere(np.isnan(found.points)).tolist() == [[3, 0]]


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(a_csv=content)])
def test_a_file_that_unpacks_to_too_much_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(archives, "ALWAYS_UNPACKED", 100_000)
    with pytest.raises(InputError, match="200 times its size"):
        read(pack(b"1,2,3\n" * 100_000))


BINARIES = {
    "a.parquet": lambda path: FRAME.set_axis([5, 7, 6, 9]).to_parquet(path),
    "a.npy": lambda path: np.save(path, TABLE),
    "records.npy": lambda path: np.save(path, FRAME[["z", "x", "y"]].to_records(index=False)),
    "array.zarr": lambda path: zarr.save_array(path, TABLE),
    "columns.zarr": lambda path: zarr.save_group(path, **dict(zip("xyz", TABLE.T, strict=True))),
    "pair.zarr": lambda path: zarr.save_group(path, points=TABLE[:, :2], values=TABLE[:, 2]),
    "xarray.zarr": lambda path: FRAME.to_xarray().to_zarr(path, zarr_format=2),
}


@pytest.mark.parametrize("name", BINARIES)
def test_binary_tables(tmp_path, name):
    BINARIES[name](tmp_path / name)
    assert_is_table(read_points(tmp_path / name))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packed_zarr_columns_are_decoded(tmp_path, zarr_format):
    dataset = xarray.Dataset({name: ("row", [1.5, np.nan, 2.5]) for name in "xyz"})
    encoding = {"z": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -9999}}
    dataset.to_zarr(
        tmp_path / "a.zarr", zarr_format=zarr_format, encoding=encoding, consolidated=False
    )
    np.testing.assert_array_equal(read_points(tmp_path / "a.zarr").values, [1.5, np.nan, 2.5])


@pytest.mark.parametrize(
    ("header", "options", "coordinates", "values"),
    [
        ("t,v", {}, "t", "v"),
        ("x,y,z,grade", {}, "x,y,z", "grade"),
        ("Pt,x,y,z", {}, "x,y", "z"),
        ("Easting,Northing,Z,Code", {}, "Easting,Northing", "Z"),
        ("value,x,y,z", {}, "x,y,z", "value"),
        ("id,x,y,z", {}, "x,y", "z"),
        ("x,y,u,v", {"values": "v,U"}, "x,y", "v,u"),
        ("x,y,z,w", {"values": ["z", "w"]}, "x,y", "z,w"),
        ("a,b,c,d", {"coords": "3,1", "values": 4}, "c,a", "d"),
        ("a,b,c", {"coords": ["c", 2]}, "c,b", "a"),
        ("x,y,2019,2020", {"values": "2020"}, "x,y", "2020"),
    ],
)
def test_columns_chosen(read, header, options, coordinates, values):
    names = header.split(",")
    found = read(header + "\n" + ",".join(f"{i}.5" for i in range(len(names))), **options)
    assert (",".join(found.coordinate_names), ",".join(found.names)) == (coordinates, values)
    expected = [names.index(name) + 0.5 for name in f"{coordinates},{values}".split(",")]
    assert np.column_stack([found.points, found.values]).tolist() == [expected]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("x,y,z\n", {}, "no rows"),
        ("x,y,u,v\n1,2,3,4\n", {}, "values=.*1 x, 2 y, 3 u, 4 v"),
        ("1,2,3,4\n5,6,7,8\n", {}, "coords="),
        ("tag,x,y,z\n1,2,3,4\n", {}, "values="),
        ("1,2,3m\n4,5,6m\n", {}, r"coords=.*3 \(not numbers\)"),
        ("z,a,b\n1,2,3\n", {}, "coords="),
        ("lon,lat\n1,2\n", {}, "coords= and values="),
        (CSV, {"values": "height"}, "no column 'height'.*1 x, 2 y, 3 z"),
        (CSV, {"coords": "0,1"}, "no column '0'"),
        (CSV, {"coords": "x,x"}, "each once"),
        (CSV, {"coords": "x,y", "values": "y"}, "both"),
        ("x,y,z,z\n1,2,3,4\n", {"values": "z"}, "several columns"),
        (CSV + "\n7,8,high\n", {}, "line 7: 'high' in z"),
        ("1,oops,3\n" + ROWS, {}, "line 1: 'oops'"),
        ("name,x,y,z\na,1,2,3\nb,4,5,6\nTotal,5,7,9\n", {}, "line 4: 'Total'"),
        (CSV + "7,8\n", {}, "line 6: 2 fields"),
        ("x,y,z\n7,8\n" + ROWS, {}, "line 2: 2 fields"),
        ("7,8\n" + ROWS, {}, "line 1: 2 fields"),
        ("z,x\n" + ROWS, {}, "line 1: 2 fields"),
        (CSV + '7,8,"12,34.5"\n', {}, "line 6: '12,34.5'"),
        ("x\ty\tz\n1\t2\t1,234\n", {}, "decimals or thousands"),
        ('x,y,z,note\n1,2,3,a\n4,5,6,"open\n7,8,9,b\n', {}, "line 3: a quotation mark"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], {}, "cannot be read"),
        (b"PK\x03\x04\x00\x00", {}, "cannot be read"),
        (b"\x01\x02\x00\x00", {}, "not text"),
        (CSV + ">100,2,3\n", {}, "line 6: '>100' in x"),
        (SPACED + ">100 2 3\n", {}, "line 5: '>100'"),
        (CSV + "1,2,3d\n", {}, "line 6: '3d'"),
        (CSV + "1,2,1 000\n", {}, "line 6: '1 000'"),
        (CSV + "1,2," + "3" * 100_000, {}, "line 6, is longer than the limit"),
        ("1," * 6_000, {}, "limit is 5,000"),
        (zipped(a_csv=CSV, b_csv=CSV), {}, "2 files"),
        (workbook(A=[*CELLS, [1, 2, "high"]]), {}, "line 6: 'high' in z"),
        (workbook(A=CELLS), {"sheet": "B"}, "no sheet 'B'"),
        (CSV, {"encoding": "base64"}, "not an encoding"),
        (CSV, {"classes": 2}, "LAS and LAZ"),
        (CSV, {"to_crs": 32633}, "no CRS to convert from"),
        (CSV, {"crs": "EPSG:0"}, "not a known CRS"),
    ],
    ids=lambda argument: argument[-30:] if isinstance(argument, str) else "",
)
def test_what_cannot_be_read_says_where_and_why(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_missing_cells_are_nan(read):
    found = read(CSV + "1,2,\n1,NaN,3\nNA,2,3\n")
    assert np.isnan(np.column_stack([found.points, found.values])).sum(axis=0).tolist() == [1, 1, 1]


@pytest.mark.parametrize("name", ["a.parquet", "a.npy"])
def test_truncated_binary_files(tmp_path, name):
    BINARIES[name](tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    for size in (0, 20, len(whole) - 9):
        (tmp_path / name).write_bytes(whole[:size])
        with pytest.raises(InputError, match="cannot be read"):
            read_points(tmp_path / name)


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", TABLE.astype(object))
    with pytest.raises(InputError, match="cannot be read"):
        read_points(tmp_path / "a.npy")


def test_several_files_are_joined_by_name(tmp_path):
    FRAME[:1].to_csv(tmp_path / "a.csv", index=False)
    FRAME[1:][["z", "y", "x"]].to_parquet(tmp_path / "b.parquet")
    assert_is_table(read_points([tmp_path / "a.csv", tmp_path / "b.parquet"]))
    FRAME.rename(columns={"z": "gravity"}).to_csv(tmp_path / "c.csv", index=False)
    with pytest.raises(InputError, match="same columns"):
        read_points([tmp_path / "a.csv", tmp_path / "c.csv"])


PIECES = st.sampled_from(
    [
        *',;\t |\n\r"#.-e19xyz\xa0é>/*D\0',
        "NaN",
        "1,2,3\n",
        "x,y,z\n",
        "4;5,5;6\n",
        "Line 1\n",
        "\n2\na\nb\n",
    ]
)


@settings(max_examples=500)
@given(st.lists(PIECES, max_size=30))
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes("".join(pieces).encode())
    try:
        with recording():
            found = read_points(path)
    except InputError as error:
        message = str(error)
    else:
        assert len(found.points) == len(found.values) > 0
        return
    assert "fuzzed.csv" in message


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?"])
@pytest.mark.parametrize(("cell", "line"), [("\n1.5", 2), ("\n4.5", 5)])
def test_a_spreadsheets_error_in_the_first_column_is_no_comment(read, error, cell, line):
    with pytest.raises(InputError, match=f"line {line}: '#.* in x"):
        read(CSV.replace(cell, f"\n{error}"))


@settings(max_examples=150)
@given(st.sampled_from(["zip", "xlsx", "xz", "UTF-16", "GeoEAS", "Geosoft"]), st.data())
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, form, data):
    content = TEXTS[form]
    assert_read_or_refused(
        tmp_path_factory, content.encode() if isinstance(content, str) else content, data
    )
