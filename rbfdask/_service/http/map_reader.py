"""What runs in the process that reads maps. It imports little, so that it starts quickly."""

import ctypes
import platform
from collections.abc import Callable
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

from rbfdask._base.locations import locate
from rbfdask._figures.tiles import TiledMap
from rbfdask._io.opening import open_raster, reading_file
from rbfdask._store.formats import refuse_unfinished
from rbfdask._store.receipts import signature_of

_OPEN_MAPS = 8
# This is the number of that parameter in glibc's malloc.h.
_M_ARENA_MAX = -8


def load_libraries() -> None:
    for name in ("matplotlib", "pyproj", "rasterio", "xarray"):
        import_module(name)


def of_map(address: str, function: Callable[..., Any], *arguments: Any) -> Any:
    _share_one_heap()
    with reading_file(place := locate(address)):
        return function(_opened(address, signature_of(place)), *arguments)


@cache
def _share_one_heap() -> None:
    """Keep each of zarr's threads from holding its own heap of freed chunks, 70 MB in all."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


@lru_cache(_OPEN_MAPS)
def _opened(address: str, _signature: str | None) -> TiledMap:
    refuse_unfinished(place := locate(address))
    return TiledMap(open_raster(place))
