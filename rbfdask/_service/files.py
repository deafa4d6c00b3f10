"""The files under the root: listing them, taking uploads, and deleting them."""

import errno
import fnmatch
import glob
import os
import shutil
import stat
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path, PurePath
from typing import BinaryIO, Literal

from rbfdask._base.errors import InputError
from rbfdask._base.locations import LocalPath
from rbfdask._jobs.description import AnyJob, outputs_of, sources_of
from rbfdask._runtime.planning import size
from rbfdask._service.confinement import Confinement
from rbfdask._service.database import Database
from rbfdask._service.owners import SIDECARS, Owners
from rbfdask._service.queue import Queue
from rbfdask._service.refusals import (
    ConflictError,
    ForbiddenError,
    NoRoomError,
    TooLargeError,
    UnknownError,
)
from rbfdask._service.settings import ServiceSettings
from rbfdask._service.tokens import Caller
from rbfdask._service.views import FilePage, FileStatus
from rbfdask._store.outputs import is_working_name


class Upload:
    """A file on its way in, which is out of every job's sight until it is whole."""

    def __init__(self, file: BinaryIO, promised: int) -> None:
        self.file, self.promised, self.written = file, promised, 0


class Files:
    def __init__(
        self,
        settings: ServiceSettings,
        confinement: Confinement,
        database: Database,
        queue: Queue,
        owners: Owners,
    ) -> None:
        self._settings, self._confinement, self._database = settings, confinement, database
        self._queue, self._owners = queue, owners
        self._uploads: set[Upload] = set()
        self._uploads_lock = threading.Lock()
        self._transit = settings.state / "transit"
        shutil.rmtree(self._transit, ignore_errors=True)
        self._transit.mkdir(exist_ok=True)

    def place_of(self, name: str) -> LocalPath:
        if "://" in name or "::" in name:
            raise ForbiddenError(f"{name} is like a URL. Give a path within the service's root.")
        address = self._confinement.address(name)
        if any(map(is_working_name, Path(address).relative_to(self._confinement.root).parts)):
            raise ForbiddenError(f"{name} is a name for a job's unfinished work. Choose another.")
        return LocalPath(address, name)

    def status(self, name: str) -> FileStatus:
        place = self.place_of(name)
        try:
            facts = place.path.stat()
        except OSError:
            raise UnknownError(f"There is no {name}. Paths start at the service's root.") from None
        kind: Literal["file", "store", "folder"] = "file"
        if stat.S_ISDIR(facts.st_mode):
            kind = "store" if place.suffix == ".zarr" and place.is_zarr() else "folder"
        elif not stat.S_ISREG(facts.st_mode):
            raise ConflictError(f"{name} is neither a file nor a folder, and so is not served.")
        shown = PurePath(name.encode(errors="replace").decode())
        return FileStatus(
            path=shown.as_posix(),
            name=shown.name,
            kind=kind,
            bytes=facts.st_size if kind == "file" else None,
            modified_at=datetime.fromtimestamp(facts.st_mtime, UTC),
            owner=self._owners.owner_of(place),
        )

    def page(self, folder: str, limit: int, cursor: str | None) -> FilePage:
        with _explained(folder):
            names = os.listdir(self.place_of(folder).path if folder else self._confinement.root)
        found: list[FileStatus] = []
        for name in sorted(name for name in names if cursor is None or name > cursor):
            with suppress(InputError):  # what cannot be fetched is not listed
                status = self.status(PurePath(folder, name).as_posix())
                if len(found) == limit:
                    return FilePage(files=found, next=found[-1].name)
                found.append(status)
        return FilePage(files=found, next=None)

    def check_upload(self, caller: Caller, name: str, length: int, overwrite: bool) -> None:
        self._check_writing(caller, name, overwrite)
        self._check_room(length, length)

    @contextmanager
    def receiving(self, name: str, length: int) -> Iterator[Upload]:
        path = self._transit / uuid.uuid4().hex
        try:
            with _explained(name), path.open("wb", buffering=0) as file:
                with self._uploads_lock:
                    self._uploads.add(upload := Upload(file, length))
                try:
                    yield upload
                finally:
                    with self._uploads_lock:
                        self._uploads.remove(upload)
        finally:
            path.unlink(missing_ok=True)

    def write(self, upload: Upload, content: bytearray) -> None:
        total = upload.written + len(content)
        if total > upload.promised:  # its length was not stated
            self._check_room(total, len(content))
        view = memoryview(content)
        while view:
            view = view[upload.file.write(view) :]
        upload.written = total

    def publish(self, caller: Caller, name: str, upload: Upload, overwrite: bool) -> bool:
        """Put it in place, and say whether it replaced a file."""
        os.fsync(upload.file.fileno())
        upload.file.close()
        # No job is queued or started within a transaction, so none can come between.
        with self._database.writing():
            place = self._check_writing(caller, name, overwrite)
            was_there = place.exists()
            place.path.parent.mkdir(parents=True, exist_ok=True)
            _move(Path(upload.file.name), place)
            self._owners.record(caller, [place])
        LocalPath(str(place.path.parent), name).sync(with_contents=False)
        return was_there

    def delete(self, caller: Caller, name: str, recursive: bool) -> None:
        discarded = self._transit / uuid.uuid4().hex
        with _explained(name), self._database.writing():
            kind, place = self.status(name).kind, self._changeable(caller, name, replaces=True)
            if kind == "folder" and place.children() and not recursive:
                raise ConflictError(f"{name} is not empty. To delete it all, give ``recursive``.")
            try:
                place.path.rename(discarded)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                place.remove()
            self._owners.forget(place)
        LocalPath(str(discarded), name).remove()

    def _check_writing(self, caller: Caller, name: str, overwrite: bool) -> LocalPath:
        with _explained(name):
            place = self._changeable(caller, name, replaces=overwrite)
            if name.endswith("/") or place.path.is_dir():
                raise ConflictError(f"{name} names a folder. Give the file's own name.")
            if not place.existing_parent.is_dir():
                raise ConflictError(f"{name} is within a file, not a folder. Choose another name.")
            if place.exists() and not overwrite:
                raise ConflictError(
                    f"{name} already exists. Choose another name, or replace it with "
                    "``overwrite=True``."
                )
        return place

    def _changeable(self, caller: Caller, name: str, replaces: bool) -> LocalPath:
        place = self.place_of(name)
        if (self._confinement.root / name).is_symlink():
            raise ConflictError(f"{name} is a link, which only the service's operator can change.")
        self._owners.check(caller, place, replaces)
        for id, job, expanded in self._queue.unfinished():
            if self._is_used(place, job, expanded):
                raise ConflictError(f"The job {id} uses {name}. Wait for it to end, or cancel it.")
        return place

    def _is_used(self, place: LocalPath, job: AnyJob, expanded: list[str] | None) -> bool:
        """A job may be sent before its input, so a new file is in nobody's way as one."""
        path, is_there = place.path, place.exists()
        for output in self._paths(outputs_of(job)):
            if path.is_relative_to(output) or output.is_relative_to(path):
                return True
        for source in self._paths([*sources_of(job), *(expanded or ())]):
            is_pattern = expanded is None and glob.has_magic(str(source))
            is_sidecar = path.suffix.lower() in SIDECARS and path.stem == source.stem
            if is_there and (
                source.is_relative_to(path)
                or path.is_relative_to(source)
                or (is_sidecar and path.parent == source.parent)
                or (is_pattern and fnmatch.fnmatchcase(str(path), str(source)))
            ):
                return True
        return False

    def _paths(self, names: list[str]) -> Iterator[Path]:
        for name in names:
            with suppress(InputError):
                yield Path(self._confinement.address(name))

    def _check_room(self, length: int, to_come: int) -> None:
        if length > (most := self._settings.limits.file_bytes):
            raise TooLargeError(
                f"An upload may have {most:,} bytes at most. Split the file, or ask the service's "
                "operator to raise the limit."
            )
        with self._uploads_lock:
            promised = sum(max(each.promised - each.written, 0) for each in self._uploads)
        room = shutil.disk_usage(self._transit).free - promised - self._settings.spare_bytes
        if to_come > room:
            raise NoRoomError(
                f"The service's disk has room for {size(max(room, 0))} of uploads. Delete some "
                "files, or ask its operator for more."
            )


def _move(path: Path, place: LocalPath) -> None:
    try:
        path.replace(place.path)
    except OSError as error:
        if error.errno != errno.EXDEV:  # a folder of the root is on another disk
            raise
        with path.open("rb") as source, place.writing(is_durable=True) as target:
            shutil.copyfileobj(source, target)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise NoRoomError("The service's disk is full. Delete some files.") from None
        raise ConflictError(
            f"{name} cannot be used: {error.strerror}. Choose another name, or tell the operator."
        ) from None
