"""Shapefiles, GeoPackage and FlatGeobuf, through pyogrio.

GDAL opens whatever lies beside a file, and whatever a database names. So it sees only a private
copy: of the files that we choose, under names that we give them.
"""

import re
import shutil
import sqlite3
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np
import pyarrow

from rbfdask._base.crs import as_wkt
from rbfdask._base.errors import InputError, ignoring
from rbfdask._base.locations import Location
from rbfdask._io.formats.archives import check_unpacked_size, choose_named, zip_in
from rbfdask._io.formats.sidecars import LARGEST_PRJ, crs_in_prj, sidecar, unusable_crs
from rbfdask._io.formats.vector.features import Features, Purpose

LARGEST_COPY = 4 * 10**9

_SUFFIXES = {b"\0\0\x27\x0a": ".shp", b"SQLite format 3\0": ".gpkg", b"fgb\x03fgb": ".fgb"}
_PARTS = {".shp": (".shx", ".dbf", ".cpg", ".prj"), ".gpkg": (".gpkg-wal",), ".fgb": ()}
_GEOPACKAGE_TABLES = ("gpkg_contents", "gpkg_geometry_columns", "gpkg_spatial_ref_sys")
_PLAIN_TYPE = re.compile(r"\w+ ?(\(\d+\))?")
# By suffix: a file's size, and what opens it.
_Members = dict[str, tuple[int, Callable[[], IO[bytes]]]]


def is_ogr_file(file: Location, archive: zipfile.ZipFile | None) -> bool:
    if archive is None:
        return file.read_bytes(0, 16).startswith(tuple(_SUFFIXES))
    suffixes = {PurePosixPath(name).suffix.lower() for name in archive.namelist()}
    return bool(suffixes & set(_PARTS)) and not suffixes & {".csv", ".tsv", ".xyz"}


def read_ogr(
    file: Location, encoding: str | None, layer: str | int | None, purpose: Purpose
) -> Features:
    """Only a shapefile's fields have an encoding to state. The other formats are in UTF-8."""
    import pyogrio
    import shapely

    archive = zip_in(file)
    members, layer = _zipped(file, archive, layer) if archive else (_beside(file), layer)
    if sum(size for size, _ in members.values()) > LARGEST_COPY:
        raise InputError(f"{file} is over the limit of 4 GB for its format. Save it as GeoParquet.")
    with tempfile.TemporaryDirectory(prefix="rbfdask-") as folder, ignoring(Warning):
        path = _copied(file, members, Path(folder))
        layers = {name: kind for name, kind in pyogrio.list_layers(path) if kind}
        name, remark = _chosen_layer(file, layers, layer, purpose)
        facts, _, geometries, columns = pyogrio.raw.read(
            path,
            layer=name,
            encoding=encoding if path.suffix == ".shp" else None,
            datetime_as_string=True,
        )
    crs, trouble = _crs_of(file, members, facts["crs"])
    fields = {
        str(name): pyarrow.chunked_array([pyarrow.array(column, from_pandas=True)])
        for name, column in zip(facts["fields"], columns, strict=True)
    }
    with np.errstate(invalid="ignore"):
        return Features(shapely.from_wkb(geometries), fields, crs, trouble or remark)


def _beside(file: Location) -> _Members:
    start = file.read_bytes(0, 16)
    suffix = next(suffix for mark, suffix in _SUFFIXES.items() if start.startswith(mark))
    found = {suffix: file} | {part: own for part in _PARTS[suffix] if (own := sidecar(file, part))}
    return {part: (own.stamp()[0], own.open) for part, own in found.items()}


def _zipped(
    file: Location, archive: zipfile.ZipFile, layer: str | int | None
) -> tuple[_Members, str | int | None]:
    """Also return the layer that is still to be chosen."""
    entries = {PurePosixPath(each.filename.lower()): each for each in archive.infolist()}
    mains = [n for n in entries if n.suffix in _PARTS and not n.name.startswith(".")]
    if len(mains) > 1:
        mains, layer = [choose_named(file, {n.stem: n for n in mains}, layer, "layer")], None
    main = mains[0]
    parts = {part: main.with_suffix(part) for part in (main.suffix, *_PARTS[main.suffix])}
    found = {part: entries[name] for part, name in parts.items() if name in entries}
    check_unpacked_size(file, file.stamp()[0], sum(each.file_size for each in found.values()))
    members: _Members = {p: (e.file_size, partial(archive.open, e)) for p, e in found.items()}
    return members, None if main.suffix == ".shp" else layer


def _copied(file: Location, members: _Members, folder: Path) -> Path:
    for suffix, (_, opener) in members.items():
        if suffix != ".prj":
            with opener() as source, (folder / f"copy{suffix}").open("wb") as copy:
                shutil.copyfileobj(source, copy)
    path = folder / f"copy{next(iter(members))}"
    with path.open("rb") as copy:
        start = copy.read(16)
    # GDAL goes by content, and with other content might choose a driver that follows references.
    if not any(start.startswith(mark) and s == path.suffix for mark, s in _SUFFIXES.items()):
        raise ValueError(f"it is not what {path.suffix} stands for")
    if path.suffix == ".shp" and (missing := {".shx", ".dbf"} - set(members)):
        raise InputError(
            f"{file} needs its {' and '.join(sorted(missing))} beside it, as files and not as "
            "links. A shapefile has several parts."
        )
    if path.suffix == ".gpkg":
        return _plain_tables_of(path, file)
    return path


def _plain_tables_of(path: Path, file: Location) -> Path:
    """Copy the rows of a GeoPackage's layers to a new one, and return its path.

    Views, triggers and virtual tables run code, which could read other files. They cannot be struck
    from the schema, since SQLite's defensive mode forbids that.
    """
    plain = path.with_name("plain.gpkg")
    with closing(sqlite3.connect(plain, isolation_level=None)) as database:
        database.execute("PRAGMA trusted_schema = OFF")
        database.execute("PRAGMA synchronous = OFF")
        database.execute("ATTACH ? AS given", [str(path)])
        listed = "SELECT name FROM given.sqlite_master WHERE sql LIKE 'create table%'"
        tables = {name.lower(): name for (name,) in database.execute(listed)}
        if "gpkg_contents" not in tables:
            raise InputError(
                f"{file} is an SQLite database, such as SpatiaLite's, but no GeoPackage. Convert "
                "it to GeoPackage, as QGIS and ogr2ogr can, or export its table as CSV."
            )
        if "gpkg_geometry_columns" not in tables:
            raise InputError(f"{file} has no vector layers. Save a raster as GeoTIFF.")
        layers = database.execute("SELECT lower(table_name) FROM given.gpkg_geometry_columns")
        wanted = {*_GEOPACKAGE_TABLES, *(name for (name,) in layers)}
        for name in (name for key, name in tables.items() if key in wanted):
            _copy_table(database, name)
        for mark in ("application_id", "user_version"):
            (number,) = database.execute(f"PRAGMA given.{mark}").fetchone()
            database.execute(f"PRAGMA main.{mark} = {int(number)}")
    return plain


def _copy_table(database: sqlite3.Connection, name: str) -> None:
    """Copy its stored columns. A generated one is code too, and is not among those listed."""
    table = _quoted(name)
    columns = database.execute(f"PRAGMA given.table_info({table})").fetchall()
    declared = [
        f"{_quoted(own)} {kind if _PLAIN_TYPE.fullmatch(kind) else ''}"
        for _, own, kind, *_ in columns
    ]
    if keys := [_quoted(own) for _, own, *_, is_key in columns if is_key]:
        declared.append(f"PRIMARY KEY ({', '.join(keys)})")
    names = ", ".join(_quoted(column[1]) for column in columns)
    database.execute(f"CREATE TABLE main.{table} ({', '.join(declared)})")
    database.execute(f"INSERT INTO main.{table} SELECT {names} FROM given.{table}")


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _chosen_layer(
    file: Location, layers: dict[str, str], layer: str | int | None, purpose: Purpose
) -> tuple[str, str | None]:
    areas = [name for name, kind in layers.items() if "Polygon" in kind]
    lines = [name for name, kind in layers.items() if "Line" in kind]
    others = [name for name in layers if name not in areas]
    suited = {"points": others, "mask": areas or lines}.get(purpose, lines or areas)
    if not layers:
        raise InputError(f"{file} has no layer of geometries. Save a view or a raster on its own.")
    if layer is None and len(layers) == 1:
        return next(iter(layers)), None
    if layer is None and len(suited) == 1:
        choice = "; ``sheet=`` picks another" if purpose == "points" else f" of {file}"
        return suited[0], f"Reading the layer {suited[0]!r}{choice}"
    if purpose != "points":
        raise InputError(
            f"{file} has {len(suited)} layers that could be the {purpose}. Save that one alone."
        )
    return choose_named(file, {name: name for name in layers}, layer, "layer"), None


def _crs_of(file: Location, members: _Members, stated: str | None) -> tuple[str | None, str | None]:
    if ".prj" in members:
        with members[".prj"][1]() as prj:
            return crs_in_prj(prj.read(LARGEST_PRJ), file)
    try:
        return as_wkt(None if not stated or '["Undefined' in stated[:30] else stated), None
    except InputError:
        return None, unusable_crs(file)
