"""Opening a file as a table or as a raster, by its content."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from rbfdask._base.errors import AccuracyWarning, InputError, RBFDaskError, warn_of_accuracy
from rbfdask._base.locations import Location, existing, locate
from rbfdask._io import cf_grids, cf_tables, features, gdal
from rbfdask._io.ascii_grids import open_ascii_grid
from rbfdask._io.binary import read_npy, read_parquet, read_zarr
from rbfdask._io.cf_files import opening_of
from rbfdask._io.cf_tables import Mesh
from rbfdask._io.clouds import read_cloud
from rbfdask._io.columns import horizontal_pair, select
from rbfdask._io.options import ReadOptions
from rbfdask._io.raster import Raster, as_table
from rbfdask._io.table import Table
from rbfdask._io.text import read_text
from rbfdask._io.vectors import features_reader, geoparquet_parts, wkt_reader


def find_files(paths: Sequence[object]) -> list[Location]:
    """A name that is no file but has wildcards stands for its matches, in sorted order."""
    files: list[Location] = []
    for file in map(locate, paths):
        matches = []
        if glob.has_magic(file.shown) and not file.exists():
            matches = file.matches()
        files += [locate(match) for match in sorted(matches)] or [file]
    return files


@contextmanager
def opened_table(file: Location, options: ReadOptions) -> Iterator[Table]:
    """The table in a file. Whatever a parser refuses within the block becomes an InputError."""
    with reading_file(existing(file)):
        is_cloud = file.is_file() and file.read_bytes(0, 4) == b"LASF"
        if options.classes and not is_cloud:
            raise InputError(f"``classes`` is for LAS and LAZ files, which {file} is not.")
        yield read_cloud(file, options.classes) if is_cloud else _table_in(file, options)


def raster_in(file: Location) -> Raster | None:
    """Open the file as a raster if its content is one, whatever its name."""
    with reading_file(existing(file)):
        if opening := opening_of(file):
            with opening() as dataset:
                is_placed = cf_tables.place_names(dataset)
                return None if is_placed else cf_grids.raster_of(str(file), dataset, opening)
        return _plain_raster(file)


def _plain_raster(file: Location) -> Raster | None:
    if not file.is_file():
        return None
    return gdal.open_raster(file, file.read_bytes(0, 16)) or open_ascii_grid(file)


def mesh_in(file: Location) -> Mesh | None:
    with reading_file(existing(file)):
        if not (opening := opening_of(file)):
            return None
        with opening() as dataset:
            places = cf_tables.place_names(dataset)
            return cf_tables.mesh_of(str(file), dataset, places) if places else None


def open_raster(path: object) -> Raster:
    if (raster := raster_in(file := locate(path))) is not None:
        return raster
    if mesh_in(file):
        raise InputError(
            f"The grid in {path} is curvilinear, and a regular one is needed here. It can be an "
            "input, or the ``like`` of a command."
        )
    raise InputError(
        f"{path} is not a grid in GeoTIFF, NetCDF, zarr, or Esri's or Surfer's format."
    )


def warn_of_indices(raster: Raster) -> None:
    """Axes that only count, under names that do not say they are places."""
    counting = [
        name
        for name, nodes in list(raster.axes.items())[-2:]
        if name not in {*raster.meanings, "x", "y"} and not raster.attributes.get(name)
        if nodes[0] in (0, 1) and (np.diff(nodes) == 1).all()
    ]
    if counting and len(raster.axes) > 1:
        warn_of_accuracy(
            f"{raster.source} says nothing of where its cells are, so the indices along "
            f"{' and '.join(counting)} are taken as coordinates. Give it variables of longitude "
            "and latitude, or of x and y."
        )


def _table_in(file: Location, options: ReadOptions) -> Table:
    if opening := opening_of(file):
        with opening() as dataset:
            places = cf_tables.place_names(dataset, options.coords, options.values)
            raster = None if places else cf_grids.raster_of(str(file), dataset, opening)
            if not raster and (places or file.is_file()):
                return cf_tables.table_of(str(file), dataset, opening, places, options.keeps_gaps)
    else:
        raster = _plain_raster(file)
    if raster:
        if options.coords is None:
            warn_of_indices(raster)
        return as_table(raster, options.keeps_gaps)
    if file.is_zarr():
        return read_zarr(file)
    if file.suffix in (".parquet", ".pq", ".geoparquet") or not file.is_file():
        return _parquet_table(file, options)
    if file.suffix == ".npy":
        return read_npy(file)
    if read := features_reader(file, options):
        return features.table_of(str(file), read(), [(0, read)], options.nondetects)
    if read := wkt_reader(file, options):
        with suppress(InputError):
            if _has_coordinates(table := read_text(file, options), options):
                return table
        return features.table_of(str(file), read(), [(0, read)], options.nondetects)
    return read_text(file, options)


def _parquet_table(file: Location, options: ReadOptions) -> Table:
    if not file.is_file() and not any(name.endswith(".parquet") for name in file.files()):
        raise InputError(f"{file} is a folder, but not zarr or Parquet. Name the files.")
    table = read_parquet(file)
    if _has_coordinates(table, options) or not (parts := geoparquet_parts(file)):
        return table
    return features.table_of(str(file), parts[0][1](), parts, options.nondetects)


def _has_coordinates(table: Table, options: ReadOptions) -> bool:
    """Whether it has them in plain columns, which then serve in place of its geometries."""
    if options.coords is None:
        return bool(horizontal_pair(table, [p for p, is_own in enumerate(table.numeric) if is_own]))
    with suppress(InputError):
        return all(table.numeric[p] for p in select(table, options.coords, "coords"))
    return False


@contextmanager
def reading_file(file: Location) -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and Rust's panics are no Exception."""
    try:
        yield
    except BaseException as error:
        is_damage = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if not is_damage or isinstance(error, RBFDaskError | MemoryError | AccuracyWarning):
            raise
        number = error.errno if isinstance(error, OSError) else None
        reason = os.strerror(number) if number else str(error)[:200]
        raise InputError(
            f"{file} cannot be read ({reason}). Check that it is whole, and in the format that its "
            "name says."
        ) from error
