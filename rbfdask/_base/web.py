"""Files on web servers, and local copies of remote files for what cannot read them in place."""

import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Self

from rbfdask._base.errors import RBFDaskError
from rbfdask._base.locations import LocalPath, Location, Url

_COPYING = threading.Lock()


@dataclass(frozen=True)
class WebUrl(Url):
    """A file on a web server, which may list no folders and serve no ranges.

    Any query, such as a signature, is in the address alone, and so never in a message.
    """

    def __truediv__(self, name: str) -> Self:
        return self._with_query(Url.__truediv__(self._without_query(), name))

    @property
    def name(self) -> str:
        return Path(self.shown).name

    def sibling(self, name: str) -> Self:
        return self._with_query(Url.sibling(self._without_query(), name))

    def is_file(self) -> bool:
        # A server's page for a folder is a file to fsspec.
        return self.suffix != ".zarr" and super().is_file()

    def children(self) -> list[str]:
        with suppress(RBFDaskError):
            return super().children()
        return []

    def open(self) -> BinaryIO:
        return super().open() if _serves_ranges(self) else local_copy(self).open()

    def read_bytes(self, start: int = 0, stop: int | None = None) -> bytes:
        is_direct = (not start and stop is None) or _serves_ranges(self)
        return (
            super().read_bytes(start, stop)
            if is_direct
            else local_copy(self).read_bytes(start, stop)
        )

    def _without_query(self) -> Self:
        return replace(self, address=self.shown)

    def _with_query(self, other: Any) -> Self:
        return replace(other, address=other.address + self.address.removeprefix(self.shown))


@lru_cache(maxsize=1024)
def _serves_ranges(file: WebUrl) -> bool:
    return len(Url.read_bytes(file, 0, 1)) <= 1


def local_copy(file: Location) -> LocalPath:
    """The file itself, or a download that serves until it changes or others displace it."""
    if isinstance(file, LocalPath):
        return file
    with _COPYING:
        path = str(_downloaded(file, file.stamp()).path)
    return LocalPath(path, file.shown)


class _Download:
    """Its file goes when it does, or when the process ends."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="rbfdask-"), "copy")
        weakref.finalize(self, shutil.rmtree, self.path.parent, ignore_errors=True)


@lru_cache(maxsize=16)
def _downloaded(file: Url, stamp: tuple[int, str]) -> _Download:
    download = _Download()
    file._call("get_file", str(download.path))
    return download
