"""Opening a file, or an object in its place, as a table or as a raster, by its content."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from rbfdask._base.errors import AccuracyWarning, InputError, RBFDaskError, warn_of_accuracy
from rbfdask._base.locations import Location, locate
from rbfdask._io.columns.choosing import horizontal_pair, select
from rbfdask._io.formats import gdal
from rbfdask._io.formats.binary import read_npy, read_parquet, read_zarr
from rbfdask._io.formats.cf import grids as cf_grids
from rbfdask._io.formats.cf import tables as cf_tables
from rbfdask._io.formats.cf.datasets import HeldDataset
from rbfdask._io.formats.cf.files import Opening, opening_of
from rbfdask._io.formats.cf.tables import CurvilinearGrid
from rbfdask._io.formats.clouds import read_cloud
from rbfdask._io.formats.frames import as_pandas, read_array, read_frame, with_geometries_decoded
from rbfdask._io.formats.ply import read_ply
from rbfdask._io.formats.text.ascii_grids import open_ascii_grid
from rbfdask._io.formats.text.delimited import read_text
from rbfdask._io.formats.unread import refuse_by_members, refuse_by_start
from rbfdask._io.formats.vector import features
from rbfdask._io.formats.vector.geoparquet import geoparquet_parts
from rbfdask._io.formats.vector.recognising import Sniffer
from rbfdask._io.in_memory import InMemory, Input, as_input, is_frame, is_path, is_xarray
from rbfdask._io.options import ReadOptions
from rbfdask._io.raster import Raster, as_table
from rbfdask._io.table import Table
from rbfdask._io.units import with_units
from rbfdask.findings import IndicesAsCoordinates

_PARQUET_SUFFIXES = (".parquet", ".pq", ".geoparquet")


def find_files(items: Sequence[object]) -> list[Any]:
    """Locate the paths, and pass other objects through.

    A name that is no file but has wildcards stands for its matches, in sorted order.
    """
    found: list[Any] = []
    for item in items:
        if not is_path(item):
            found.append(item)
            continue
        file = locate(item)
        matches = file.matches() if glob.has_magic(file.shown) and not file.exists() else []
        found += [locate(match) for match in sorted(matches)] or [file]
    return found


@contextmanager
def opened_table(given: object, options: ReadOptions) -> Iterator[Table]:
    """Open a table. Whatever a parser refuses within the block becomes an InputError."""
    with reading_file(file := as_input(given)):
        if isinstance(file, Location) and file.is_file() and file.read_bytes(0, 4) == b"LASF":
            yield read_cloud(file, options.classes)
        elif options.classes:
            raise InputError(f"``classes`` is for LAS and LAZ files, which {file} is not.")
        else:
            yield _table_in(file, options)


def raster_in(given: object) -> Raster | None:
    """Open a file or an object as a raster if its content is one, whatever its name."""
    with reading_file(file := as_input(given)):
        if opening := _opening_of(file):
            with opening() as dataset:
                is_placed = cf_tables.place_names(dataset)
                return None if is_placed else cf_grids.raster_of(str(file), dataset, opening)
        return _plain_raster(file)


def _opening_of(file: Input) -> Opening | None:
    if isinstance(file, InMemory):
        return HeldDataset.of(file.data) if is_xarray(file.data) else None
    return opening_of(file)


def _plain_raster(file: Input) -> Raster | None:
    if isinstance(file, InMemory) or not file.is_file():
        return None
    return gdal.open_raster(file, file.read_bytes(0, 16)) or open_ascii_grid(file)


def curvilinear_in(given: object) -> CurvilinearGrid | None:
    with reading_file(file := as_input(given)):
        if not (opening := _opening_of(file)):
            return None
        with opening() as dataset:
            places = cf_tables.place_names(dataset)
            return cf_tables.curvilinear_of(str(file), dataset, places) if places else None


def open_raster(given: object) -> Raster:
    if (raster := raster_in(file := as_input(given))) is not None:
        return raster
    if curvilinear_in(file):
        raise InputError(
            f"The grid in {file} is curvilinear, and a regular one is needed here. It can be an "
            "input, or the ``like`` of a command."
        )
    if isinstance(file, InMemory):
        raise InputError(
            f"A grid is needed here, and {file} is none. Give an xarray Dataset or DataArray with "
            "coordinates along its dimensions, or a raster's path."
        )
    problem = f"{file} is not a grid in GeoTIFF, NetCDF, zarr, or Esri's or Surfer's format."
    try:
        with reading_file(file):
            refuse_by_members(file)
            start = file.read_bytes(0, 4096) if file.is_file() else b""
            refuse_by_start(file, start, start)
    except InputError as named:
        raise InputError(f"{problem} {named}") from None
    raise InputError(problem)


def warn_of_indices(raster: Raster) -> None:
    """Warn of axes that only count, under names that do not say they are places."""
    counting = [
        name
        for name, nodes in list(raster.axes.items())[-2:]
        if name not in {*raster.meanings, "x", "y"} and not raster.attributes.get(name)
        if nodes[0] in (0, 1) and (np.diff(nodes) == 1).all()
    ]
    if counting and len(raster.axes) > 1:
        warn_of_accuracy(IndicesAsCoordinates(files=(raster.source,), axes=tuple(counting)))


def _table_in(file: Input, options: ReadOptions) -> Table:
    if opening := _opening_of(file):
        with opening() as dataset:
            places = cf_tables.place_names(dataset, options.coords, options.values)
            raster = None if places else cf_grids.raster_of(str(file), dataset, opening)
            if not raster and (places or isinstance(file, InMemory) or file.is_file()):
                return cf_tables.table_of(str(file), dataset, opening, places, options.keeps_gaps)
    else:
        raster = _plain_raster(file)
    if raster:
        if options.coords is None:
            warn_of_indices(raster)
        return as_table(raster, options.keeps_gaps)
    if isinstance(file, InMemory):
        return _object_table(file, options)
    if file.is_zarr():
        return read_zarr(file)
    if not file.is_file() or file.suffix in _PARQUET_SUFFIXES or _is_parquet(file):
        return _parquet_table(file, options)
    if file.suffix == ".npy":
        return read_npy(file)
    if read := (sniffer := Sniffer(file, options)).features_reader():
        return features.table_of(str(file), [(0, read)], options)
    if content := sniffer.ply_reader():
        return read_ply(file, content)
    if read := sniffer.wkt_reader():
        with suppress(InputError):
            if _has_coordinates(table := read_text(file, options), options):
                return table
        return features.table_of(str(file), [(0, read)], options)
    return read_text(file, options)


def _object_table(given: InMemory, options: ReadOptions) -> Table:
    if not is_frame(given.data):
        return read_array(str(given), given.data, options.nondetects)
    table = read_frame(str(given), frame := as_pandas(given.data), options)
    if table.roles or _has_coordinates(table, options):
        return table
    decoded = with_geometries_decoded(frame)
    return table if decoded is frame else read_frame(str(given), decoded, options)


def _is_parquet(file: Location) -> bool:
    return file.read_bytes(0, 5) == b"PAR1\x15"


def _parquet_table(file: Location, options: ReadOptions) -> Table:
    if not file.is_file() and not any(name.endswith(".parquet") for name in file.files()):
        refuse_by_members(file)
        raise InputError(f"{file} is a folder, but not zarr or Parquet. Name the files.")
    table = read_parquet(file)
    if _has_coordinates(table, options) or not (parts := geoparquet_parts(file)):
        return table
    stated = {table.names[position]: own for position, own in table.attributes.items()}
    return with_units(features.table_of(str(file), parts, options), stated)


def _has_coordinates(table: Table, options: ReadOptions) -> bool:
    """Tell whether plain columns hold the coordinates, and so replace the geometries."""
    if options.coords is None:
        return bool(horizontal_pair(table, [p for p, is_own in enumerate(table.numeric) if is_own]))
    with suppress(InputError):
        return all(table.numeric[p] for p in select(table, options.coords, "coords"))
    return False


@contextmanager
def reading_file(file: Input) -> Iterator[None]:
    """Turn a library's own error for damaged data into an InputError.

    Rust's panics count too, though they are no Exception.
    """
    try:
        yield
    except BaseException as error:
        is_damage = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if not is_damage or isinstance(error, RBFDaskError | MemoryError | AccuracyWarning):
            raise
        number = error.errno if isinstance(error, OSError) else None
        reason = os.strerror(number) if number else str(error)[:200]
        remedy = (
            "Check its cells and its attributes."
            if isinstance(file, InMemory)
            else "Check that it is whole, and in the format that its name says."
        )
        raise InputError(f"{file} cannot be read ({reason}). {remedy}") from error
