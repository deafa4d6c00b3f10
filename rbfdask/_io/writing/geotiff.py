"""Writing a cloud-optimised GeoTIFF, in bounded memory."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from rbfdask._base.crs import are_alike, convert, crs_of, describe_crs
from rbfdask._base.errors import InputError, warn_of_accuracy
from rbfdask._io.formats.gdal import SETTINGS, STACK_AXES, STACK_VARIABLES, open_quietly
from rbfdask._io.raster import Raster, cut_into_windows, flipped, meaning_of_values
from rbfdask.findings import CRSNotStored

_TILE, _WRITTEN_AT_ONCE = 256, (1024, 4096)
_LAYOUT = {
    "driver": "GTiff",
    "tiled": True,
    "blockxsize": _TILE,
    "blockysize": _TILE,
    "interleave": "band",
    "bigtiff": "if_safer",
}
_PACKING = {"compress": "deflate", "predictor": 3, "zlevel": 1}
# The draft is read only once, so its packing need only be quick.
_DRAFTS_PACKING = {"compress": "zstd", "zstd_level": 1}


def write_geotiff(raster: Raster, path: Path) -> None:
    """Write it tiled, compressed and north-up, with a band for each variable, and overviews."""
    import rasterio
    import rasterio.shutil

    assert raster.bounds
    assert raster.spacing
    ((west, _), (_, north)), (east_step, north_step) = raster.bounds, raster.spacing
    margin = 0.5 * (raster.registration == "node")
    corner = west - margin * east_step, north + margin * north_step
    matrix = rasterio.Affine(east_step, 0, corner[0], 0, -north_step, corner[1])
    levels = max(math.ceil(math.log2(max(raster.shape) / _TILE)), 0)
    with rasterio.Env(**SETTINGS):
        if not levels:
            with _created(raster, path, matrix, _PACKING) as dataset:
                _fill(dataset, raster)
        else:  # Only in a copy can GDAL put the overviews first.
            draft = path.with_name(f"{path.name}-draft")
            try:
                # The draft is copied while it is open. Read afresh, it could gain a CRS.
                with _created(raster, draft, matrix, _DRAFTS_PACKING) as dataset:
                    _fill(dataset, raster)
                    dataset.build_overviews([2 << k for k in range(levels)], _resampling(raster))
                    layout = _LAYOUT | _PACKING
                    rasterio.shutil.copy(dataset, path, copy_src_overviews=True, **layout)
                _check_whole(draft, levels)
            except rasterio._err.CPLE_BaseError as error:
                raise OSError(f"the GeoTIFF is incomplete: {error}") from None
            finally:
                draft.unlink(missing_ok=True)
        _check_whole(path, levels)
        if raster.crs and not _holds_crs(path, raster.crs, corner, east_step):
            warn_of_accuracy(CRSNotStored(crs=describe_crs(raster.crs)))


def _created(raster: Raster, path: Path, matrix: Any, packing: dict[str, Any]) -> Any:
    (height, width), count = raster.shape, len(raster.variables)
    profile = {"height": height, "width": width, "count": count, "dtype": raster.dtype}
    place = {"nodata": np.nan, "crs": raster.crs, "transform": matrix}
    return open_quietly(path, "w+", **profile, **place, **_LAYOUT, **packing)


def _fill(dataset: Any, raster: Raster) -> None:
    tags = {"AREA_OR_POINT": "Point" if raster.registration == "node" else "Area"}
    if raster.stack:  # No variable's name has a slash, as each names a folder in zarr.
        tags |= {STACK_AXES: raster.stack[0], STACK_VARIABLES: "/".join(raster.stack[1])}
    stated = [raster.attributes.get(name, {}) for name in raster.variables]
    dataset.update_tags(**tags, **raster.provenance)
    dataset.descriptions = raster.variables
    dataset.units = [own.get("units", "") for own in stated]
    for band, own in enumerate(stated):
        dataset.update_tags(band + 1, **meaning_of_values(own))
        for rows, columns in cut_into_windows(raster.shape, _WRITTEN_AT_ONCE):
            block = raster.read(band, (flipped(rows, raster.shape[0]), columns))[::-1]
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            dataset.write(block.astype(raster.dtype), band + 1, window=window)


def _resampling(raster: Raster) -> Any:
    """The mean of two codes or of two angles would be a value of neither cell."""
    from rasterio.enums import Resampling

    is_coded = any(map(meaning_of_values, raster.attributes.values()))
    return Resampling.nearest if is_coded else Resampling.average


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


def _check_whole(path: Path, levels: int) -> None:
    """Check that every tile is in the file. GDAL is silent if the disk fills as it closes one."""
    length = path.stat().st_size
    for level in (None, *range(levels)):
        with open_quietly(path, overview_level=level) as dataset:
            tiles = [tile for tile, _ in dataset.block_windows(1)]
            for band, (row, column) in itertools.product(dataset.indexes, tiles):
                keys = (f"BLOCK_{key}_{column}_{row}" for key in ("OFFSET", "SIZE"))
                offset, size = (int(dataset.get_tag_item(k, "TIFF", bidx=band) or 0) for k in keys)
                if not size or offset + size > length:
                    raise OSError("the GeoTIFF is incomplete")
