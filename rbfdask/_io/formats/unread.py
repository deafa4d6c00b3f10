"""Formats that are known but not read, so that a refusal names the format and a remedy."""

import re
from typing import NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location
from rbfdask._io.formats.archives import tables_in, zip_in

_TABLE, _SHEET = "Export its points as CSV or Parquet", "Save it as xlsx or CSV"
_VECTOR = "Convert it to GeoPackage, as QGIS and ogr2ogr can"
_RASTER = "Convert it to GeoTIFF, as QGIS and gdal_translate can"
_NETCDF = "Convert it to NetCDF, as gdal_translate can"
_DXF, _CLOUD = "Export it as DXF", "Export its points as LAS, LAZ or PLY"
_UNPACK = "Unpack it, and name the files to read"
_PICTURE = "If its cells are measurements, georeference it and save it as GeoTIFF"


class _Format(NamedTuple):
    name: str
    remedy: str
    # What its first bytes match.
    start: bytes | None = None
    # Its suffixes. They count only if it is not text, since tables are saved under any name.
    suffixes: str = ""
    # What a name within it matches, if it is a zip archive or a folder.
    member: str | None = None


_FORMATS = (
    _Format("an AutoCAD DWG drawing", _DXF, rb"AC10\d\d\0", "dwg"),
    _Format("a MicroStation DGN drawing", _DXF, rb"[\x08\xc8]\x09\xfe\x02", "dgn"),
    _Format("an E57 point cloud", _CLOUD, rb"ASTM-E57"),
    _Format("a PCD point cloud", _CLOUD, rb"# \.PCD v.*\nDATA binary"),
    _Format("a scanner's point cloud", _CLOUD, None, "rcp rcs rxp fls zlas pod"),
    _Format("an STL mesh", _CLOUD, rb"\s*solid\b[^\n]*\s+facet\s+normal", "stl"),
    _Format(
        "a Wavefront OBJ mesh", _CLOUD, rb"(?:(?:[#og]|mtllib |usemtl )[^\n]*\n|\s)*+v [-\d .]"
    ),
    _Format("a glTF or VTK mesh", _CLOUD, rb"glTF\x02|# vtk DataFile|.{0,200}<VTKFile"),
    _Format("an Excel 97-2003 workbook (xls)", _SHEET, None, "xls"),
    _Format("an Excel binary workbook (xlsb)", _SHEET, member=r"xl/workbook\.bin"),
    _Format("an Excel XML workbook", _SHEET, rb"\s*<.*office:spreadsheet"),
    _Format("an OpenDocument file (ods)", _SHEET, member=r"META-INF/manifest\.xml"),
    _Format("a Word document", _TABLE, member=r"word/document\.xml"),
    _Format("an old or encrypted Office file, such as xls", _SHEET, rb"\xd0\xcf\x11\xe0"),
    _Format("GRIB", _NETCDF, rb"(?:[^\0]{0,80}\n)?GRIB...[\x01\x02]", "grb grib grb2 grib2"),
    _Format("BUFR", _TABLE, rb"BUFR...[\x02-\x04]"),
    _Format("HDF4", _NETCDF, rb"\x0e\x03\x13\x01"),
    _Format(
        "SEG-Y seismic data", "Export a horizon as x, y, z", rb"\xc3[\x40\xf0]\xf1", "sgy segy"
    ),
    _Format("an Esri File Geodatabase", _VECTOR, None, "gdbtable", r".*\.gdbtable"),
    _Format("a Geosoft database (GDB)", "Export it as Geosoft XYZ or CSV", rb"!CBD", "gdb"),
    _Format("a Geosoft grid (GRD), or another that is not Surfer's", _RASTER, None, "grd"),
    _Format("a Geosoft GXF grid", _RASTER, rb"(?:.*\n)?#POINTS\s+\d+\s+#ROWS"),
    _Format("a ZMAP+ grid", _RASTER, rb"(?:![^\n]*\n)*+@[^\n]*,\s*GRID\s*,"),
    _Format("an Arc/Info binary grid", _RASTER, None, "adf", r"(.*/)?hdr\.adf"),
    _Format("an Erdas Imagine raster", _RASTER, rb"EHFA_HEADER_TAG"),
    _Format("a raster with a header of its own", _RASTER, rb"ENVI\s+\w+ *=|DatasetHeader Begin"),
    _Format(
        "a raw or compressed raster", _RASTER, None, "bil bsq bip flt hgt sdat dt1 dt2 ecw sid"
    ),
    _Format(
        "a GDAL VRT, which refers to other files",
        "Give those themselves",
        rb"\s*<.*?(?:VRTData|OGRVRT)",
    ),
    _Format("a MapInfo file", _VECTOR, rb"(?i)!table\s|version \d+\s+charset ", "map"),
    _Format("GML", _VECTOR, rb"\s*<.*opengis\.net/gml"),
    _Format("OpenStreetMap data", _VECTOR, rb".{0,200}<osm\s|.{4,8}OSMHeader"),
    _Format("TopoJSON", _VECTOR, rb'\s*\{\s*"type"\s*:\s*"Topology"'),
    _Format("Esri JSON", _VECTOR, rb'\s*\{(?!.*"coordinates").*"esriGeometry'),
    _Format("a list in JSON, and not GeoJSON", "Save it as GeoJSON or CSV", rb"\s*\[\s*[\[{]"),
    _Format("a part of a shapefile", "Name the .shp file", None, "dbf shx sbn qix"),
    _Format("an Access database", _TABLE, rb"\0\x01\0\0Standard (?:Jet|ACE)"),
    _Format("a MATLAB file (MAT)", _TABLE, rb"MATLAB \d\.\d MAT-file", "mat"),
    _Format("Feather, or Arrow's IPC format", "Save it as Parquet", rb"ARROW1\0|FEA1.\0", "arrows"),
    _Format("a NumPy archive (npz)", "Save the one array as .npy", member=r"[^/]*\.npy"),
    _Format("a Python pickle, which could run code", _TABLE, rb"\x80[\x04\x05]\x95", "pkl pickle"),
    _Format("a file of R, Stata, SPSS or SAS", _TABLE, None, "rds rda rdata dta sav sas7bdat"),
    _Format(
        "a Garmin FIT or TCX log", "Export it as GPX", rb"[\f\x0e].{7}\.FIT|.{0,200}<TrainingCenter"
    ),
    _Format("a PDF document", "Ask for the data that it was made from", rb"%PDF-"),
    _Format("a PNG picture", _PICTURE, rb"\x89PNG"),
    _Format("a JPEG picture", _PICTURE, rb"\xff\xd8\xff|\0\0\0\x0cjP  "),
    _Format("a GIF, BMP or WebP picture", _PICTURE, rb"GIF8[79]a|BM.{4}\0{4}|RIFF.{4}WEBP"),
    _Format("a 7z archive", _UNPACK, rb"7z\xbc\xaf"),
    _Format("a RAR archive", _UNPACK, rb"Rar!\x1a\x07"),
    _Format("a tar archive", _UNPACK, rb".{257}ustar[\0 ]"),
    _Format("packed with Zstandard or LZ4", _UNPACK, rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18"),
    _Format(
        "a pointer of Git LFS", "Fetch the file with git lfs pull", rb"version https://git-lfs"
    ),
    _Format("a web page", "Download the data that it shows", rb"(?i)\s*<(?:!doctype )?html"),
    _Format("XML, but not GPX, KML or LandXML", _TABLE, rb"\s*<\?xml\s"),
)


# These are read, but only as they stand, since their readers seek within them.
_SEEKING = {
    "a GeoTIFF": rb"II[*+]\0|MM\0[*+]",
    "NetCDF or HDF5": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a LAS or LAZ cloud": rb"LASF.{20}\x01[\0-\x04]",
    "Parquet": rb"PAR1\x15",
    "a NumPy array": rb"\x93NUMPY",
    "a GeoPackage": rb"SQLite format 3\0",
    "an Esri grid": rb"(?i)\s*ncols\s+\d+\s+nrows\s",
    "a Surfer grid": rb"DSAA\s+\d|DSBB.*\0|DSRB\x04\0",
}


def refuse_packed(file: Location, start: bytes) -> None:
    """Refuse a format that cannot be read from a stream, given its first unpacked bytes."""
    for name, pattern in _SEEKING.items():
        if re.match(pattern, start, re.S):
            raise InputError(f"{file} holds {name}, which is not read while packed. {_UNPACK}.")


def refuse_by_start(file: Location, binary: bytes, text: bytes) -> None:
    """Refuse a file of one of these formats, given its first bytes as they are and as text."""
    starts = {binary, text}
    for each in _FORMATS:
        is_named = b"\0" in text and file.suffix[1:] in each.suffixes.split()
        if is_named or (each.start and any(re.match(each.start, own, re.S) for own in starts)):
            raise _refusal(file, each)


def refuse_by_members(file: Location) -> None:
    """Refuse a folder or a zip archive of one of these formats."""
    if not file.is_file():
        names = file.children()
    elif archive := zip_in(file):
        names = [] if tables_in(archive) else archive.namelist()
    else:
        return
    for each in _FORMATS:
        if each.member and any(re.fullmatch(each.member, name) for name in names):
            raise _refusal(file, each)


def _refusal(file: Location, known: _Format) -> InputError:
    return InputError(f"{file} is {known.name}. That is not read. {known.remedy}.")
