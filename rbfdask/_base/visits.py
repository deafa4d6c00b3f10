"""One run's view of the web. It sees each file in one version, and the next run looks afresh.

No copy serves a later run, since a server need not show that a file has changed.
"""

import hashlib
import math
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._base.locations import LocalPath

# A smaller file costs less to download once than to read in ranges.
SMALLEST_READ_IN_PLACE = 16 << 20
# Nothing on a worker holds a visit between its tasks, so the latest are kept.
_KEPT_VISITS = 8


class Version(NamedTuple):
    size: int
    # The digest of the copy, or else the server's validator.
    tag: str
    is_copied: bool


class Visit:
    """The versions of the files that a run has met. Its processes on one machine share copies."""

    def __init__(self, most_bytes: float = math.inf, id: str | None = None) -> None:
        self._most_bytes, self._id = most_bytes, id or uuid.uuid4().hex
        self._folder = Path(tempfile.gettempdir(), f"rbfdask-web-{self._id}")
        # By address. None stands for a file that is absent.
        self.versions: dict[str, Version | None] = {}
        self._locks: dict[str, threading.Lock] = {}
        _LIVING[self._id] = self
        if id is None:
            self._remove_folder_at_end()

    def __reduce__(self) -> tuple[Any, ...]:
        return _joined, (self._most_bytes, self._id)

    def version_of(self, address: str) -> Version | None:
        with self._locks.setdefault(address, threading.Lock()):
            if address not in self.versions:
                self.versions[address] = self._meet(address)
            return self.versions[address]

    def copy_of(self, address: str) -> Path:
        """Return the path of a whole copy, of the version that the run first met."""
        if (version := self.version_of(address)) is None:
            raise FileNotFoundError(address.partition("?")[0])
        with self._locks[address]:
            if not self._path_of(address).exists():
                self._download_again(address, version)
        return self._path_of(address)

    def _meet(self, address: str) -> Version | None:
        """Download the file, unless it is large and can safely be read on its server."""
        from rbfdask._base import web_requests as web

        if (path := self._path_of(address)).exists():
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            return Version(path.stat().st_size, digest, is_copied=True)
        with web.requested(address) as response:
            if response is None:
                return None
            size = web.stated_size(response) or 0
            if size < SMALLEST_READ_IN_PLACE or not web.reveals_changes(response):
                return self._save(address, web.body_of(response, self._most_bytes))
            version = Version(size, web.validator_of(response), is_copied=False)
        with web.requested(address, range(1)) as part:
            if part and web.is_range_of(part, version.size, version.tag):
                return version
        with web.requested(address) as response:
            if response is None:
                return None
            return self._save(address, web.body_of(response, self._most_bytes))

    def _download_again(self, address: str, version: Version) -> None:
        from rbfdask._base import web_requests as web

        with web.requested(address) as response:
            if not response or not (version.is_copied or web.validator_of(response) == version.tag):
                raise changed_error(address)
            pieces = web.body_of(response, self._most_bytes)
            self._save(address, pieces, version.tag if version.is_copied else None)

    def _save(self, address: str, pieces: Iterator[bytes], expected: str | None = None) -> Version:
        digest, path = hashlib.sha256(), self._path_of(address)
        with LocalPath(str(path), address).writing() as file:
            for piece in pieces:
                digest.update(piece)
                file.write(piece)
            if expected not in (None, digest.hexdigest()):
                raise changed_error(address)
            return Version(file.tell(), digest.hexdigest(), is_copied=True)

    def _path_of(self, address: str) -> Path:
        with suppress(FileExistsError):
            self._folder.mkdir(0o700)
            self._remove_folder_at_end()
        if os.name == "posix" and self._folder.lstat().st_uid != os.geteuid():
            # Another account's copies can be neither read nor trusted.
            self._folder = Path(tempfile.mkdtemp(prefix="rbfdask-web-"))
            self._remove_folder_at_end()
        return self._folder / hashlib.sha256(address.encode(errors="replace")).hexdigest()

    def _remove_folder_at_end(self) -> None:
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)


_LIVING: weakref.WeakValueDictionary[str, Visit] = weakref.WeakValueDictionary()
_JOINED: deque[Visit] = deque(maxlen=_KEPT_VISITS)
_JOINING = threading.Lock()
_current: ContextVar[Visit | None] = ContextVar("visit", default=None)


def _joined(most_bytes: float, id: str) -> Visit:
    with _JOINING:
        if (visit := _LIVING.get(id)) is None:
            _JOINED.append(visit := Visit(most_bytes, id))
        return visit


def current_visit() -> Visit:
    """Return the visit of the run that this thread drives, or else a new one."""
    return _current.get() or Visit()


@contextmanager
def visiting(visit: Visit | None = None) -> Iterator[None]:
    """Make one visit of all the URLs that this thread locates within the block."""
    token = _current.set(visit or current_visit())
    try:
        yield
    finally:
        _current.reset(token)


def changed_error(address: str) -> InputError:
    return InputError(f"{address.partition('?')[0]} changed while it was read. Run this again.")
