"""Files on web servers, and local copies of remote files for what cannot read them in place."""

import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Self

from rbfdask._base.errors import RBFDaskError
from rbfdask._base.locations import DeniedError, LocalPath, Location, Url
from rbfdask._base.visits import Version, Visit, changed_error, current_visit

_COPYING = threading.Lock()


@dataclass(frozen=True)
class WebUrl(Url):
    """A file on a web server, which may list no folders and serve no ranges.

    Any query, such as a signature, is in the address alone, and so never in a message.
    """

    visit: Visit = field(default_factory=current_visit, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker must read the version that the driver met.
        known = self.visit.versions.get(self.address)
        return _rejoined, (self.address, self.shown, self.visit, known)

    def __truediv__(self, name: str) -> Self:
        return self._with_query(Url.__truediv__(self._without_query(), name))

    @property
    def name(self) -> str:
        return Path(self.shown).name

    def sibling(self, name: str) -> Self:
        return self._with_query(Url.sibling(self._without_query(), name))

    @property
    def is_listed(self) -> bool:
        return False

    def is_file(self) -> bool:
        # A server's page for a folder cannot be told from a file.
        return self.suffix != ".zarr" and self.visit.version_of(self.address) is not None

    def is_zarr(self) -> bool:
        # Some servers answer with the same file to any path below its own.
        is_data = self.is_file() and not self.read_bytes(0, 256).lstrip().startswith(b"<")
        return not is_data and super().is_zarr()

    def children(self) -> list[str]:
        with suppress(RBFDaskError):
            return super().children()
        return []

    def stamp(self) -> tuple[int, str]:
        return self._version.size, self._version.tag

    def open(self) -> BinaryIO:
        return local_copy(self).open() if self._version.is_copied else self.open_detached()

    def read_bytes(self, start: int = 0, stop: int | None = None) -> bytes:
        if (version := self._version).is_copied:
            return local_copy(self).read_bytes(start, stop)
        from rbfdask._base.web_requests import is_range_of, requested

        if not (span := range(version.size)[start:stop]):
            return b""
        with requested(self.address, span) as part:
            if not (part and is_range_of(part, version.size, version.tag)):
                raise changed_error(self.address)
            content = part.read()
        if len(content) != len(span):
            raise RBFDaskError(f"The server sent other bytes of {self} than were asked for.")
        return content

    @property
    def _version(self) -> Version:
        if (version := self.visit.version_of(self.address)) is None:
            raise FileNotFoundError(self.shown)
        return version

    def _hides_absence(self) -> bool:
        try:
            self._unused_name()._call("cat_file", start=0, end=1)
        except (FileNotFoundError, RBFDaskError) as error:
            return isinstance(error, DeniedError)
        return False

    def _without_query(self) -> Self:
        return replace(self, address=self.shown)

    def _with_query(self, other: Any) -> Self:
        return replace(other, address=other.address + self.address.removeprefix(self.shown))


def _rejoined(address: str, shown: str, visit: Visit, version: Version | None) -> WebUrl:
    if version:
        visit.versions.setdefault(address, version)
    return WebUrl(address, shown, visit)


def local_copy(file: Location) -> LocalPath:
    """Return the file itself, or a download of it."""
    if isinstance(file, LocalPath):
        return file
    if isinstance(file, WebUrl):
        return LocalPath(str(file.visit.copy_of(file.address)), file.shown)
    with _COPYING:
        return _downloaded(file, file.stamp())


@lru_cache(maxsize=16)
def _downloaded(file: Url, stamp: tuple[int, str]) -> LocalPath:
    """Download a file. The copy is removed once nothing holds it, or when the process ends."""
    copy = LocalPath(str(Path(tempfile.mkdtemp(prefix="rbfdask-"), "copy")), file.shown)
    weakref.finalize(copy, shutil.rmtree, copy.path.parent, ignore_errors=True)
    file._call("get_file", copy.address)
    return copy
