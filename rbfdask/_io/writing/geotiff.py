"""Writing a cloud-optimised GeoTIFF in bounded memory, with its tiles packed by tasks."""

import math
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from rbfdask._base.crs import are_alike, convert, crs_of, describe_crs
from rbfdask._base.errors import InputError, ignoring, warn_of_accuracy
from rbfdask._io.formats.gdal import SETTINGS, STACK_AXES, STACK_VARIABLES, open_quietly
from rbfdask._io.raster import Raster, Window, cut_into_windows, flipped, meaning_of_values
from rbfdask._io.writing.tiff_layout import TILE, Level, packed_tile, tags_in, write_tiff
from rbfdask.findings import CRSNotStored

# Works as ``map`` does on a list, wherever it likes.
Mapper = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]
# A band, and a window of it whose rows count from the north.
_Piece = tuple[int, Window]
# A piece's packed tiles by level, row and column, and its cells at the next level.
_Packed = tuple[dict[tuple[int, int, int], bytes], np.ndarray]

# A piece gives whole tiles of so many levels.
_LEVELS_AT_ONCE = 3
_PIECE = TILE << _LEVELS_AT_ONCE - 1
_STORAGE = {
    "driver": "GTiff",
    "tiled": True,
    "blockxsize": TILE,
    "blockysize": TILE,
    "interleave": "band",
    "compress": "deflate",
    "predictor": 3,
    "endianness": "little",
    "nodata": np.nan,
}


def write_geotiff(raster: Raster, path: Path, each: Mapper = map) -> None:
    """Write it tiled, compressed and north-up, with a band for each variable, and overviews."""
    import rasterio

    assert raster.bounds
    assert raster.spacing
    ((west, _), (_, north)), (east_step, north_step) = raster.bounds, raster.spacing
    margin = 0.5 * (raster.registration == "node")
    corner = west - margin * east_step, north + margin * north_step
    matrix = rasterio.Affine(east_step, 0, corner[0], 0, -north_step, corner[1])
    with rasterio.Env(**SETTINGS):
        tags = tags_in(_template(raster, matrix))
        with tempfile.TemporaryFile(dir=path.parent) as spool, path.open("wb") as file:
            write_tiff(tags, _spooled(raster, each, spool, path.parent), spool, file)
        if raster.crs and not _holds_crs(path, raster.crs, corner, east_step):
            warn_of_accuracy(CRSNotStored(crs=describe_crs(raster.crs)))


def _template(raster: Raster, matrix: Any) -> bytes:
    """Have GDAL write all the tags, for a file of one cell."""
    import rasterio

    tags = {"AREA_OR_POINT": "Point" if raster.registration == "node" else "Area"}
    if raster.stack:  # No variable's name has a slash, as each names a folder in zarr.
        tags |= {STACK_AXES: raster.stack[0], STACK_VARIABLES: "/".join(raster.stack[1])}
    stated = [raster.attributes.get(name, {}) for name in raster.variables]
    size = {"height": 1, "width": 1, "count": len(stated), "dtype": raster.dtype, "sparse_ok": True}
    with rasterio.MemoryFile() as file, ignoring(rasterio.errors.NotGeoreferencedWarning):
        with file.open(**size, **_STORAGE, crs=raster.crs, transform=matrix) as dataset:
            dataset.update_tags(**tags, **raster.provenance)
            dataset.descriptions = raster.variables
            dataset.units = [own.get("units", "") for own in stated]
            for band, own in enumerate(stated, 1):
                dataset.update_tags(band, **meaning_of_values(own))
        return file.read()


def _spooled(raster: Raster, each: Mapper, spool: IO[bytes], folder: Path) -> list[Level]:
    """Put the tiles of all the levels in the spool, in the order in which they come."""
    are_coded = [bool(meaning_of_values(raster.attributes.get(n, {}))) for n in raster.variables]
    (height, width), levels = raster.shape, []
    for level in range(1 + max(math.ceil(math.log2(max(raster.shape) / TILE)), 0)):
        shape = -(-height >> level), -(-width >> level)
        counts = (-(-size // TILE) for size in shape)
        levels.append(Level(shape, np.zeros((len(are_coded), *counts, 2), dtype=np.int64)))
    read: Callable[[int, Window], np.ndarray] = partial(_from_north, raster.read, height)
    for first in range(0, len(levels), _LEVELS_AT_ONCE):
        own, later = levels[first:][:_LEVELS_AT_ONCE], levels[first + _LEVELS_AT_ONCE :]
        coarser = (
            _on_disk((len(are_coded), *later[0].shape), raster.dtype, folder) if later else None
        )
        batches = _batches(own[0].shape, len(are_coded))
        found = each(partial(_pack, read, raster.dtype, are_coded, len(own)), batches)
        for batch, results in zip(batches, found, strict=True):
            for (band, window), (tiles, cells) in zip(batch, results, strict=True):
                for (level, row, column), tile in tiles.items():
                    own[level].spans[band, row, column] = spool.tell(), spool.write(tile)
                if coarser is not None:
                    top, left = (part.start >> _LEVELS_AT_ONCE for part in window)
                    coarser[band, top : top + len(cells), left : left + cells.shape[1]] = cells
        # What is left has a sixty-fourth of the cells, and is in this process.
        read, each = partial(_of_bands, coarser), map
    return levels


def _on_disk(shape: tuple[int, ...], dtype: str, folder: Path) -> np.ndarray:
    with tempfile.TemporaryFile(dir=folder) as file:
        # A mapping of a sparse file would crash the process if the disk filled.
        file.writelines([np.zeros(shape[-1], dtype).tobytes()] * math.prod(shape[:-1]))
        file.flush()
        return np.memmap(file, dtype, "r+", shape=shape)


def _batches(shape: tuple[int, int], bands: int) -> list[list[_Piece]]:
    windows = list(cut_into_windows(shape, (_PIECE, _PIECE)))
    pieces = [(band, window) for band in range(bands) for window in windows]
    step = _PIECE**2 // math.prod(np.clip(shape, TILE, _PIECE).tolist())
    return [pieces[start : start + step] for start in range(0, len(pieces), step)]


def _from_north(
    read: Callable[[int, Window], np.ndarray], height: int, band: int, window: Window
) -> np.ndarray:
    return read(band, (flipped(window[0], height), window[1]))[::-1]


def _of_bands(bands: Any, band: int, window: Window) -> np.ndarray:
    return bands[band][window]


def _pack(
    read: Callable[[int, Window], np.ndarray],
    dtype: str,
    are_coded: list[bool],
    levels: int,
    pieces: list[_Piece],
) -> list[_Packed]:
    found = []
    for band, window in pieces:
        cells, tiles = np.asarray(read(band, window), dtype), {}
        for level in range(levels):
            top, left = (part.start >> level for part in window)
            for rows, columns in cut_into_windows(cells.shape, (TILE, TILE)):
                place = level, (top + rows.start) // TILE, (left + columns.start) // TILE
                tiles[place] = packed_tile(cells[rows, columns])
            # The mean of two codes or of two angles would be a value of neither cell.
            cells = cells[::2, ::2].copy() if are_coded[band] else _halved(cells)
        found.append((tiles, cells))
    return found


def _halved(cells: np.ndarray) -> np.ndarray:
    """Return the mean of what is known of each four cells."""
    cells = np.pad(cells, [(0, size % 2) for size in cells.shape], "edge")
    is_known = ~np.isnan(cells)
    sums, counts = (
        each[::2, ::2] + each[::2, 1::2] + each[1::2, ::2] + each[1::2, 1::2]
        for each in (np.where(is_known, cells / 4, 0), is_known / cells.dtype.type(4))
    )
    with np.errstate(invalid="ignore"):
        return sums / counts


def _holds_crs(path: Path, crs: str, corner: tuple[float, float], step: float) -> bool:
    """Tell whether the stored CRS leaves a place where it was. Its names may be lost."""
    with open_quietly(path) as dataset:
        stored = dataset.crs.to_wkt() if dataset.crs else None
    if stored is None or are_alike(crs, stored):
        return stored is not None
    try:
        moved = convert(crs, stored, np.array(corner[:1]), np.array(corner[1:]), is_quiet=True)
    except InputError:
        return crs_of(crs).is_engineering
    return bool(np.abs(np.ravel(moved) - corner).max() < 0.01 * step)
