"""The table in a zip archive, and the limit on what any file may unpack to."""

import zipfile
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import IO, TypeVar

from rbfdask._base.errors import InputError
from rbfdask._base.locations import Location

Part = TypeVar("Part")

# A file may unpack to so many times its size, and always to so many bytes.
MOST_EXPANSION, ALWAYS_UNPACKED = 200, 256 * 10**6

ZIP_MARK = b"PK\x03\x04"
_TABLE_SUFFIXES = {".csv", ".tsv", ".xyz", ".dat", ".txt"}
_SHAPE_SUFFIXES = {".geojson", ".gpx", ".dxf", ".ply"}


def check_unpacked_size(file: Location, packed: int, unpacked: int) -> None:
    if unpacked > max(MOST_EXPANSION * packed, ALWAYS_UNPACKED):
        raise InputError(
            f"{file} unpacks to over {MOST_EXPANSION} times its size, which is the limit. "
            "If it is a real table, unpack it yourself."
        )


def choose_named(file: Location, parts: Mapping[str, Part], key: object, kind: str) -> Part:
    """One of a file's parts, by its name or its 1-based number."""
    by_key = {str(number): part for number, part in enumerate(parts.values(), start=1)}
    by_key |= {name.casefold(): part for name, part in parts.items()}
    if key is None or str(key).casefold() not in by_key:
        problem = f"has {len(parts)} {kind}s" if key is None else f"has no {kind} {key!r}"
        raise InputError(f"{file} {problem}. Give one with ``sheet``: {', '.join([*parts][:40])}.")
    return by_key[str(key).casefold()]


def zip_in(file: Location) -> zipfile.ZipFile | None:
    return zipfile.ZipFile(file.open_detached()) if file.read_bytes(0, 4) == ZIP_MARK else None


def is_workbook(archive: zipfile.ZipFile | None) -> bool:
    return archive is not None and "xl/workbook.xml" in archive.namelist()


def open_only_table(archive: zipfile.ZipFile, file: Location) -> IO[bytes]:
    """Open its one table. Nothing is written to disk, so the members' names lead nowhere."""
    names = _files_in(archive)
    shapes = [name for name in names if name.suffix.lower() in _SHAPE_SUFFIXES]
    if len(chosen := tables_in(archive) or shapes or names) != 1:
        raise InputError(
            f"{file} holds {len(chosen)} files ({', '.join(map(str, chosen[:5]))}), and not one "
            "table. Unpack it, and name those to read."
        )
    return archive.open(next(n for n in archive.namelist() if PurePosixPath(n) == chosen[0]))


def tables_in(archive: zipfile.ZipFile) -> list[PurePosixPath]:
    names = _files_in(archive)
    return [n for n in names if n.suffix.lower() in _TABLE_SUFFIXES and n.stem.lower() != "readme"]


def _files_in(archive: zipfile.ZipFile) -> list[PurePosixPath]:
    names = [PurePosixPath(each.filename) for each in archive.infolist() if not each.is_dir()]
    return [name for name in names if not name.name.startswith(".")]
