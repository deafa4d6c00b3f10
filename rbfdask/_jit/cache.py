"""Numba's cache on disk, made safe against damaged files and against other processors."""

import hashlib
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _CheckedFiles(IndexDataCacheFile):
    """Cache files with checksums. What cannot be read counts as absent, and is compiled again."""

    def save(self, key: Any, data: Any) -> None:
        # Numba numbers its files. Two processes that compile at once then take the same number,
        # and the index can give one the code for the other's processor or arguments.
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:12], 16))
        content = self._dump((key, self._source_stamp, data))
        with suppress(OSError):  # a full disk costs only the next run's time
            self._save_data(name, (zlib.crc32(content), content))
            self._save_index(self._load_index() | {key: name})

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            checksum, content = super().load(key)
            if zlib.crc32(content) == checksum:
                own_key, stamp, data = pickle.loads(content)
                return data if (own_key, stamp) == (key, self._source_stamp) else None
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}


def checked_cache(function: Callable[..., Any]) -> FunctionCache:
    """Make a function's cache, or raise RuntimeError if no folder is writable."""
    cache = FunctionCache(function)
    locator, name = cache._impl.locator, cache._impl.filename_base
    cache._cache_file = _CheckedFiles(cache.cache_path, name, locator.get_source_stamp())
    return cache
