"""GeoTIFF and Surfer's binary grids, through rasterio."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from rbfdask._base.crs import are_alike, as_wkt, convert, crs_of, describe_crs
from rbfdask._base.errors import InputError, ignoring, warn_of_accuracy
from rbfdask._base.locations import Location
from rbfdask._io.formats.sidecars import crs_beside, sidecar
from rbfdask._io.raster import (
    Raster,
    Window,
    cut_into_windows,
    flipped,
    is_marker,
    meaning_of_values,
)
from rbfdask.findings import CRSNotStored

# No other driver is tried, since some read the files or URLs that theirs name.
_DRIVERS = {
    re.compile(rb"II[*+]\0|MM\0[*+]"): "GTiff",
    re.compile(rb"DSBB"): "GSBG",
    re.compile(rb"DSRB"): "GS7BG",
}
# The last has GDAL report the vertical keys of GeoTIFF 1.0, as it does those of 1.1.
_SETTINGS = {"GDAL_CACHEMAX": 64_000_000, "GDAL_PAM_ENABLED": "NO", "GTIFF_REPORT_COMPD_CS": "YES"}
_TILE, _WRITTEN_AT_ONCE = 256, (1024, 4096)
_MOST_NODES_ON_AN_AXIS = 10**7


class _Source(NamedTuple):
    file: Location
    driver: str
    # The positions of its alpha bands.
    alphas: tuple[int, ...]
    # The TIFF beside it in which GDAL may keep its mask.
    mask: Location | None


def open_raster(file: Location, start: bytes) -> Raster | None:
    driver = next((name for mark, name in _DRIVERS.items() if mark.match(start)), None)
    if driver is None:
        return None
    with _opened(file, driver) as dataset:
        matrix, shape, chunks = dataset.transform, dataset.shape, dataset.block_shapes[0]
        labels, crs = dataset.descriptions, dataset.crs.to_wkt() if dataset.crs else None
        dtype = "float32" if set(dataset.dtypes) == {"float32"} else "float64"
        is_node = driver != "GTiff" or dataset.tags().get("AREA_OR_POINT") == "Point"
        is_node &= min(shape) > 1
        units = [own or dataset.tags(p + 1).get("units") for p, own in enumerate(dataset.units)]
        alphas = tuple(p for p, kind in enumerate(dataset.colorinterp) if kind.name == "alpha")
        tags = [meaning_of_values(dataset.tags(band)) for band in dataset.indexes]
    alphas = alphas if len(alphas) < len(labels) else ()
    if crs and crs.startswith('LOCAL_CS["unnamed",UNIT["unknown"'):  # GDAL's words for none
        crs = None
    crs, remark = (as_wkt(crs), None) if crs else crs_beside(file)
    if matrix.is_identity:
        raise InputError(f"{file} is a picture with no place on the ground. Georeference it first.")
    if (
        matrix.b
        or matrix.d
        or not matrix.a > 0
        or not matrix.e
        or max(shape) > _MOST_NODES_ON_AN_AXIS
    ):
        raise InputError(f"{file} is rotated, mirrored or damaged. Warp it to north-up first.")
    spacing, inset = [matrix.a, abs(matrix.e)], 0.5 * is_node
    x = matrix.c + matrix.a * (np.arange(shape[1]) + 0.5)
    y = np.sort(matrix.f + matrix.e * (np.arange(shape[0]) + 0.5))
    ends = (matrix.c, matrix.a, shape[1]), (matrix.f, matrix.e, shape[0])
    edges = [(first + inset * step, first + (n - inset) * step) for first, step, n in ends]
    unnamed = ["values"] if len(labels) == 1 else [f"band_{i + 1}" for i in range(len(labels))]
    variables = [label or other for label, other in zip(labels, unnamed, strict=True)]
    # GDAL gives the unit of a CRS's heights to every band that has none, whatever it holds.
    implied = [axis.unit_name for axis in crs_of(crs).axis_info[2:]] if crs else []
    stated = zip(variables, units, tags, strict=True)
    return Raster(
        source=str(file),
        variables=variables,
        attributes={
            name: own | ({"units": unit} if unit and unit not in implied else {})
            for name, unit, own in stated
        },
        axes={"y": y, "x": x},
        chunks=chunks,
        dtype=dtype,
        read=partial(
            _read,
            _Source(file, driver, alphas, sidecar(file, PurePosixPath(file.name).suffix + ".msk")),
        ),
        crs=crs,
        registration="node" if is_node else "cell",
        bounds=[(min(pair), max(pair)) for pair in edges],
        spacing=spacing,
        remark=remark,
        masks=alphas,
    )


def write_geotiff(raster: Raster, path: Path) -> None:
    """Write it tiled, compressed and north-up, with a band for each variable."""
    import rasterio

    assert raster.bounds
    assert raster.spacing
    ((west, _), (_, north)), (east_step, north_step) = raster.bounds, raster.spacing
    margin, (height, width) = 0.5 * (raster.registration == "node"), raster.shape
    corner = west - margin * east_step, north + margin * north_step
    profile = {
        "driver": "GTiff",
        "height": height,
        "width": width,
        "count": len(raster.variables),
        "dtype": raster.dtype,
        "nodata": np.nan,
        "crs": raster.crs,
        "transform": rasterio.Affine(east_step, 0, corner[0], 0, -north_step, corner[1]),
    }
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
    packing = {"compress": "deflate", "predictor": 3, "zlevel": 1, "bigtiff": "if_safer"}
    with rasterio.Env(**_SETTINGS):
        with _open_quietly(path, "w", **profile, **layout, **packing) as dataset:
            dataset.update_tags(AREA_OR_POINT="Point" if margin else "Area", **raster.provenance)
            dataset.descriptions = raster.variables
            dataset.units = [
                raster.attributes.get(v, {}).get("units", "") for v in raster.variables
            ]
            for band, variable in enumerate(raster.variables):
                dataset.update_tags(
                    band + 1, **meaning_of_values(raster.attributes.get(variable, {}))
                )
                for rows, columns in cut_into_windows(raster.shape, _WRITTEN_AT_ONCE):
                    block = raster.read(band, (flipped(rows, height), columns))[::-1]
                    window = (rows.start, rows.stop), (columns.start, columns.stop)
                    dataset.write(block.astype(raster.dtype), band + 1, window=window)
        _check_whole(path)
        if raster.crs and not _holds_crs(path, raster.crs, corner, east_step):
            warn_of_accuracy(CRSNotStored(crs=describe_crs(raster.crs)))


def crs_in_geotiff(content: bytes) -> str | None:
    """Return the CRS in a GeoTIFF's keys, with any vertical part."""
    import rasterio

    with (
        rasterio.Env(**_SETTINGS),
        _open_quietly(io.BytesIO(content), driver="GTiff") as dataset,
    ):
        return as_wkt(dataset.crs.to_wkt()) if dataset.crs else None


def _holds_crs(path: Path, crs: str, corner: tuple[float, float], step: float) -> bool:
    """Tell whether the stored CRS leaves a place where it was. Its names may be lost."""
    with _open_quietly(path) as dataset:
        stored = dataset.crs.to_wkt() if dataset.crs else None
    if stored is None or are_alike(crs, stored):
        return stored is not None
    try:
        moved = convert(crs, stored, np.array(corner[:1]), np.array(corner[1:]), is_quiet=True)
    except InputError:
        return crs_of(crs).is_engineering
    return bool(np.abs(np.ravel(moved) - corner).max() < 0.01 * step)


def _check_whole(path: Path) -> None:
    """Check that every tile is in the file. GDAL is silent if the disk fills as it closes one."""
    with _open_quietly(path) as dataset:
        for band in dataset.indexes:
            for (row, column), _ in dataset.block_windows(band):
                keys = (f"BLOCK_{key}_{column}_{row}" for key in ("OFFSET", "SIZE"))
                offset, size = (int(dataset.get_tag_item(k, "TIFF", bidx=band) or 0) for k in keys)
                if not size or offset + size > path.stat().st_size:
                    raise OSError("the GeoTIFF is incomplete")


def _read(source: _Source, variable: int, window: Window) -> np.ndarray:
    file, band = source.file, variable + 1
    with _opened(file, source.driver) as dataset:
        is_north_up, shape = dataset.transform.e < 0, dataset.shape
        rows = flipped(window[0], shape[0]) if is_north_up else window[0]
        ranges = rows.indices(shape[0])[:2], window[1].indices(shape[1])[:2]
        cells = dataset.read(band, window=ranges, masked=True)
        if cells.dtype.kind == "c":
            raise InputError(f"{file} holds complex numbers. Save the part that is to be used.")
        cells = cells.astype(np.float64).filled(np.nan)
        # GDAL heeds only the first of a mask, a marker and an alpha band, and few alpha bands.
        if (nodata := dataset.nodatavals[variable]) is not None:
            cells[is_marker(cells, nodata)] = np.nan
        for alpha in source.alphas if variable not in source.alphas else ():
            cells[~(dataset.read(alpha + 1, window=ranges) > 0)] = np.nan
        cells = cells * dataset.scales[variable] + dataset.offsets[variable]
    if source.mask:
        with _opened(source.mask, "GTiff") as mask:
            if mask.shape != shape:
                raise InputError(
                    f"{source.mask} is not of the size of {file}. Remove or remake it."
                )
            cells[mask.read(min(band, mask.count), window=ranges) == 0] = np.nan
    return cells[::-1] if is_north_up else cells


@contextmanager
def _opened(file: Location, driver: str) -> Iterator[Any]:
    import rasterio

    own = "raster.tif"

    def opener(name: str, mode: str = "rb") -> IO[bytes]:
        """GDAL gets the file and its world file, and nothing else that it may look for."""
        if (name := PurePosixPath(name).name) == own:
            return file.open()
        if name != "raster.tfw" or not (world := sidecar(file, ".tfw")):
            raise FileNotFoundError(name)
        return world.open()

    with (
        rasterio.Env(**_SETTINGS, GDAL_DISABLE_READDIR_ON_OPEN="TRUE"),
        _open_quietly(own, driver=driver, opener=opener) as dataset,
    ):
        yield dataset


def _open_quietly(*arguments: Any, **options: Any) -> Any:
    """Open a dataset without rasterio's warning of a corner at zero with steps of one."""
    import rasterio

    with ignoring(rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(*arguments, **options)
