"""The files under the root: listing them, taking uploads, and deleting them."""

import errno
import fnmatch
import glob
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path, PurePath
from typing import Literal

from rbfdask._base.errors import InputError
from rbfdask._base.locations import LocalPath, locate
from rbfdask._jobs.description import AnyJob, outputs_of, sources_of
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.owners import Owners, is_sidecar_of
from rbfdask._service.access.privacy import Privacy, create_private
from rbfdask._service.access.tokens import Caller
from rbfdask._service.http.views import FilePage, FileStatus, JobStatus
from rbfdask._service.queue.database import Database
from rbfdask._service.queue.jobs import Queue
from rbfdask._service.refusals import (
    ConflictError,
    ForbiddenError,
    NoRoomError,
    UnknownError,
)
from rbfdask._service.settings import ServiceSettings
from rbfdask._service.uploads import Upload, Uploads
from rbfdask._store.outputs import is_working_name
from rbfdask._store.receipts import named_signature


class Files:
    def __init__(
        self,
        settings: ServiceSettings,
        confinement: Confinement,
        database: Database,
        queue: Queue,
        owners: Owners,
        privacy: Privacy,
    ) -> None:
        self._confinement, self._database = confinement, database
        self._queue, self._owners = queue, owners
        self._privacy, self.uploads = privacy, Uploads(settings)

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

    def changed_outputs(self, job: JobStatus) -> dict[str, Literal["replaced", "deleted"]]:
        """Find those of a job's outputs in the root that are no longer as it left them."""
        changed: dict[str, Literal["replaced", "deleted"]] = {}
        kept = self._queue.signatures(job.id)
        for name in job.outputs:
            with suppress(InputError, OSError):
                if not self.place_of(name).exists():
                    changed[name] = "deleted"
                elif kept and named_signature(locate(self._confinement.address(name))) not in kept:
                    changed[name] = "replaced"
        return changed

    def page(self, folder: str, limit: int, cursor: str | None) -> FilePage:
        with explained(folder):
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
        self.uploads.check(length)

    @contextmanager
    def receiving(self, name: str, length: int) -> Iterator[Upload]:
        with explained(name), self.uploads.receiving(length) as upload:
            yield upload

    def publish(self, caller: Caller, name: str, upload: Upload, overwrite: bool) -> bool:
        """Put it in place, and say whether it replaced a file."""
        os.fsync(upload.file.fileno())
        upload.file.close()
        # No job is queued or started within a transaction, so none can come between.
        with self._database.writing():
            place = self._check_writing(caller, name, overwrite)
            was_there = place.exists()
            self._owners.claim_folders(caller, place)
            self._privacy.make_folder(place.path.parent)
            self._move(Path(upload.file.name), place.path)
            self._owners.record(caller, [place], is_upload=True)
        LocalPath(str(place.path.parent), name).sync(with_contents=False)
        return was_there

    def delete(self, caller: Caller, name: str, recursive: bool) -> None:
        discarded = self.uploads.transit / uuid.uuid4().hex
        with explained(name), self._database.writing():
            kind, place = self.status(name).kind, self._unlinked(name)
            self._owners.check_removal(caller, place)
            self._check_unused(place)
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
        with explained(name):
            self._owners.check(caller, place := self._unlinked(name), replaces=overwrite)
            self._check_unused(place)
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

    def _unlinked(self, name: str) -> LocalPath:
        place = self.place_of(name)
        if (self._confinement.root / name).is_symlink():
            raise ConflictError(f"{name} is a link, which only the service's operator can change.")
        return place

    def _check_unused(self, place: LocalPath) -> None:
        for id, job, expanded in self._queue.unfinished():
            if self._is_used(place, job, expanded):
                raise ConflictError(f"The job {id} uses {place}. Wait for it to end, or cancel it.")

    def _is_used(self, place: LocalPath, job: AnyJob, expanded: list[str] | None) -> bool:
        """A job may be sent before its input, so a new file is in nobody's way as one."""
        path, is_there = place.path, place.exists()
        for output in self._paths(outputs_of(job)):
            if path.is_relative_to(output) or output.is_relative_to(path):
                return True
        for source in self._paths([*sources_of(job), *(expanded or ())]):
            is_pattern = expanded is None and glob.has_magic(str(source))
            if is_there and (
                source.is_relative_to(path)
                or path.is_relative_to(source)
                or is_sidecar_of(path, source)
                or (is_pattern and fnmatch.fnmatchcase(str(path), str(source)))
            ):
                return True
        return False

    def _paths(self, names: list[str]) -> Iterator[Path]:
        for name in names:
            with suppress(InputError):
                yield Path(self._confinement.address(name))

    def _move(self, path: Path, target: Path) -> None:
        self._privacy.close_file(path)
        try:
            path.replace(target)
        except OSError as error:
            if error.errno != errno.EXDEV:  # a folder of the root is on another disk
                raise
            near = target.with_name(f".{uuid.uuid4().hex}.partial")
            try:
                with path.open("rb") as source, create_private(near) as copy:
                    shutil.copyfileobj(source, copy)
                LocalPath(str(near), near.name).sync(with_contents=False)
                self._move(near, target)
            finally:
                near.unlink(missing_ok=True)


@contextmanager
def explained(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise NoRoomError("The service's disk is full. Delete some files.") from None
        raise ConflictError(
            f"{name} cannot be used: {error.strerror}. Choose another name, or tell the operator."
        ) from None
