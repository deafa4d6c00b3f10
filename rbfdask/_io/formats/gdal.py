"""Reading GeoTIFF and Surfer's binary grids, through rasterio."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from rbfdask._base.crs import as_wkt, crs_of
from rbfdask._base.errors import InputError, ignoring
from rbfdask._base.locations import Location
from rbfdask._io.formats.sidecars import crs_beside, sidecar
from rbfdask._io.raster import (
    Raster,
    Window,
    flipped,
    is_marker,
    meaning_of_values,
)

# No other driver is tried, since some read the files or URLs that theirs name.
_DRIVERS = {
    re.compile(rb"II[*+]\0|MM\0[*+]"): "GTiff",
    re.compile(rb"DSBB"): "GSBG",
    re.compile(rb"DSRB"): "GS7BG",
}
# The last has GDAL report the vertical keys of GeoTIFF 1.0, as it does those of 1.1.
SETTINGS = {"GDAL_CACHEMAX": 64_000_000, "GDAL_PAM_ENABLED": "NO", "GTIFF_REPORT_COMPD_CS": "YES"}
# The tags by which the bands of a stack are known again.
STACK_AXES, STACK_VARIABLES = "rbfdask_stack_axes", "rbfdask_stack_variables"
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
        file_tags, has_overviews = dataset.tags(), bool(dataset.overviews(1))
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
    source = _Source(file, driver, alphas, sidecar(file, PurePosixPath(file.name).suffix + ".msk"))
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
        read=partial(_read_one, source),
        read_many=partial(_read, source),
        has_overviews=has_overviews,
        stack=_stack_in(file_tags, variables),
        crs=crs,
        registration="node" if is_node else "cell",
        bounds=[(min(pair), max(pair)) for pair in edges],
        spacing=spacing,
        remark=remark,
        masks=alphas,
    )


def crs_in_geotiff(content: bytes) -> str | None:
    """Return the CRS in a GeoTIFF's keys, with any vertical part."""
    import rasterio

    with (
        rasterio.Env(**SETTINGS),
        open_quietly(io.BytesIO(content), driver="GTiff") as dataset,
    ):
        return as_wkt(dataset.crs.to_wkt()) if dataset.crs else None


def _stack_in(tags: dict[str, str], bands: list[str]) -> tuple[str, list[str]] | None:
    """Other programs keep the tags as they pick bands, so those must still match."""
    if STACK_AXES not in tags:
        return None
    names = tags.get(STACK_VARIABLES, "").split("/")
    labels = [band.removeprefix(f"{names[0]}_") for band in bands[: len(bands) // len(names)]]
    is_whole = bands == [f"{name}_{label}" for name in names for label in labels]
    return (tags[STACK_AXES], names) if is_whole else None


def _read_one(source: _Source, variable: int, window: Window) -> np.ndarray:
    return _read(source, [variable], window, 1)[0]


def _read(source: _Source, variables: Sequence[int], window: Window, step: int) -> np.ndarray:
    file, bands = source.file, [variable + 1 for variable in variables]
    with _opened(file, source.driver) as dataset:
        is_north_up, shape = dataset.transform.e < 0, dataset.shape
        rows = flipped(window[0], shape[0]) if is_north_up else window[0]
        ranges = rows.indices(shape[0])[:2], window[1].indices(shape[1])[:2]
        sides = tuple(math.ceil((stop - start) / step) for start, stop in ranges)
        where = {"window": ranges, "out_shape": sides if step > 1 else None}
        sheets = dataset.read(bands, masked=True, **where)
        if sheets.dtype.kind == "c":
            raise InputError(f"{file} holds complex numbers. Save the part that is to be used.")
        sheets = sheets.astype(np.float64).filled(np.nan)
        markers, scales, offsets = dataset.nodatavals, dataset.scales, dataset.offsets
        for variable, cells in zip(variables, sheets, strict=True):
            # GDAL heeds only the first of a mask, a marker and an alpha band, and few alpha bands.
            if markers[variable] is not None:
                cells[is_marker(cells, markers[variable])] = np.nan
            for alpha in source.alphas if variable not in source.alphas else ():
                cells[~(dataset.read(alpha + 1, **where) > 0)] = np.nan
            cells[...] = cells * scales[variable] + offsets[variable]
    if source.mask:
        with _opened(source.mask, "GTiff") as mask:
            if mask.shape != shape:
                raise InputError(
                    f"{source.mask} is not of the size of {file}. Remove or remake it."
                )
            sheets[mask.read([min(band, mask.count) for band in bands], **where) == 0] = np.nan
    return sheets[:, ::-1] if is_north_up else sheets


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
        rasterio.Env(**SETTINGS, GDAL_DISABLE_READDIR_ON_OPEN="TRUE"),
        open_quietly(own, driver=driver, opener=opener) as dataset,
    ):
        yield dataset


def open_quietly(*arguments: Any, **options: Any) -> Any:
    """Open a dataset without rasterio's warning of a corner at zero with steps of one."""
    import rasterio

    with ignoring(rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(*arguments, **options)
