"""The files that belong with another, and have its name with a suffix of their own."""

import os
import re
from pathlib import PurePosixPath

from rbfdask._base.crs import as_known, as_wkt, crs_of
from rbfdask._base.errors import InputError
from rbfdask._base.locations import LocalPath, Location
from rbfdask._io.formats.text.decoding import decoded

LARGEST_PRJ = 1 << 16

_ARC_INFO = re.compile(r"projection\s+\w", re.I)
_ONE_CELL = b"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0\n"


def sidecar(file: Location, suffix: str) -> Location | None:
    """A link is never followed, since it could lead out of a service's root."""
    for ending in (suffix, suffix.upper()):
        found = file.sibling(PurePosixPath(file.name).stem + ending)
        is_link = isinstance(found, LocalPath) and os.path.islink(found.address)
        if not is_link and found.is_file():
            return found
    return None


def crs_beside(file: Location) -> tuple[str | None, str | None]:
    prj = sidecar(file, ".prj")
    return crs_in_prj(prj.read_bytes(0, LARGEST_PRJ), file) if prj else (None, None)


def crs_in_prj(content: bytes, file: Location) -> tuple[str | None, str | None]:
    """The CRS, or else a remark."""
    text = decoded(content).strip()
    try:
        return _from_keywords(text) if _ARC_INFO.match(text) else as_wkt(text or None), None
    except InputError:
        return None, unusable_crs(file)


def unusable_crs(file: Location) -> str:
    return f"The CRS of {file} cannot be read, so it has none; ``crs=`` gives one"


def _from_keywords(text: str) -> str:
    """GDAL knows Arc/Info's old form, but only as a grid's sidecar."""
    import uuid

    from rasterio.io import MemoryFile

    folder = uuid.uuid4().hex
    with (
        MemoryFile(text.encode() + b"\n", folder, "cell.prj"),
        MemoryFile(_ONE_CELL, folder, "cell.asc") as grid,
        grid.open(driver="AAIGrid") as dataset,
    ):
        wkt = dataset.crs.to_wkt() if dataset.crs else None
    if not wkt or crs_of(str(as_wkt(wkt))).is_engineering:
        raise InputError("it names no projection that is known")
    return as_known(crs_of(wkt))
