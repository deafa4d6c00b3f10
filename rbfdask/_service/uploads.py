"""Uploads under way, and the room on the disk that they hold."""

import shutil
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from rbfdask._runtime.planning import size
from rbfdask._service.access.privacy import create_private
from rbfdask._service.refusals import NoRoomError, TooLargeError
from rbfdask._service.settings import ServiceSettings

# An upload's pace is measured over so long. Until then it holds all that it promised.
_PACE_SECONDS = 5.0
# After that it holds only the room that it would fill in so long.
_HELD_SECONDS = 600.0


class Upload:
    """A file on its way in, which is out of every job's sight until it is whole."""

    def __init__(self, file: BinaryIO, promised: int, clock: Callable[[], float]) -> None:
        self.file, self.promised, self.written, self._clock = file, promised, 0, clock
        self._measured_at, self._written_then = clock(), 0
        self._reach = float(promised)

    def write(self, content: bytearray) -> None:
        self.file.write(content)
        self.file.flush()
        self.written += len(content)
        self._measure_pace()

    def held_bytes(self) -> float:
        self._measure_pace()
        return max(min(self.promised - self.written, self._reach), 0)

    def _measure_pace(self) -> None:
        if (seconds := self._clock() - self._measured_at) >= _PACE_SECONDS:
            self._reach = (self.written - self._written_then) / seconds * _HELD_SECONDS
            self._measured_at, self._written_then = self._clock(), self.written


class Uploads:
    def __init__(
        self, settings: ServiceSettings, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._settings, self._clock = settings, clock
        self._under_way: set[Upload] = set()
        self._lock = threading.RLock()
        self.transit = settings.state / "transit"
        shutil.rmtree(self.transit, ignore_errors=True)
        self.transit.mkdir(0o700, exist_ok=True)

    def check(self, length: int) -> None:
        self._check_length(length)
        self._check_room(length, self._held_bytes())

    @contextmanager
    def receiving(self, length: int) -> Iterator[Upload]:
        path = self.transit / uuid.uuid4().hex
        try:
            with create_private(path) as file:
                with self._lock:
                    self.check(length)
                    self._under_way.add(upload := Upload(file, length, self._clock))
                try:
                    yield upload
                finally:
                    with self._lock:
                        self._under_way.remove(upload)
        finally:
            path.unlink(missing_ok=True)

    def write(self, upload: Upload, content: bytearray) -> None:
        self._check_length(total := upload.written + len(content))
        # Room that a slow upload promised may since have gone to another.
        self._check_room(len(content), self._held_bytes() if total > upload.promised else 0)
        upload.write(content)

    def _held_bytes(self) -> float:
        with self._lock:
            return sum(upload.held_bytes() for upload in self._under_way)

    def _check_length(self, length: int) -> None:
        if length > (most := self._settings.limits.file_bytes):
            raise TooLargeError(
                f"An upload may have {most:,} bytes at most. Split the file, or ask the service's "
                "operator to raise the limit."
            )

    def _check_room(self, length: int, held: float) -> None:
        room = shutil.disk_usage(self.transit).free - held - self._settings.spare_bytes
        if length > room:
            raise NoRoomError(
                f"The service's disk has room for {size(max(room, 0))} of uploads. Delete some "
                "files, or ask its operator for more."
            )
