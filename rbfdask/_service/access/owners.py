"""Whose each file and folder is: theirs who uploaded it, or sent the job that wrote it.

What came by another way is nobody's, and only an admin may change it.
"""

import glob
import itertools
import json
import os
import posixpath
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from rbfdask._base.locations import LocalPath, Location, locate
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.access.tokens import OPERATOR, Caller, Tokens
from rbfdask._service.queue.database import Database
from rbfdask._service.refusals import ForbiddenError
from rbfdask._service.settings import ServiceSettings, output_keys
from rbfdask._store.outputs import is_working_name

# After a file's stem or its whole name, these are read with it, and so are its owner's.
SIDECARS = {".prj", ".dbf", ".shx", ".cpg", ".tfw", ".tifw", ".wld", ".hdr", ".gpkg-wal", ".msk"}
# "0" is the character after "/".
_AT_OR_BELOW = "path = ?1 OR (path > ?1 || '/' AND path < ?1 || '0')"


class Owners:
    """Paths are kept from the root on, so that it can be moved.

    A folder has one owner, unless several senders wrote in it before folders had any.
    """

    def __init__(
        self,
        settings: ServiceSettings,
        database: Database,
        confinement: Confinement,
        tokens: Tokens,
    ) -> None:
        self._database, self._confinement, self._tokens = database, confinement, tokens
        # The root, and the allowed URLs, take everyone's files.
        self._tops = {"", *(url.rstrip("/") for url in settings.allowed_urls)}
        self._shared = set(map(self._folder_name, settings.shared_folders))
        self._claiming = threading.Lock()

    def owner_of(self, place: Location) -> str | None:
        """Return the owner of a file or a folder, or else of the store that it is in."""
        name = self._name(place)
        if owner := self._writer_of(name):
            return owner
        owners = self._owners_of_folder(name)
        return owners.pop() if len(owners) == 1 else None

    def check(self, caller: Caller, place: Location, replaces: bool) -> None:
        """Refuse to write among another's files, or to replace what is another's."""
        name, is_there = self._name(place), place.exists()
        if any(map(is_working_name, name.split("/"))):
            raise ForbiddenError(f"{name} is a name for a job's unfinished work. Choose another.")
        if not is_there:
            self.check_sidecars(caller, place)
        if caller.is_admin:
            return
        if place.suffix in SIDECARS and not is_there:
            for main in _files_read_with(place):
                self.check_removal(caller, main)
        if is_there and (replaces or not place.is_file()):
            self.check_removal(caller, place)
        if not (is_there and self.owner_of(place)):
            self._check_adding(caller, name)

    def check_removal(self, caller: Caller, place: Location) -> None:
        if caller.is_admin:
            return None
        name = self._name(place)
        owner = self._writer_of(name)
        if place.is_file():
            return caller.check_owns(owner, name)
        if any(f"{shared}/".startswith(f"{name}/") for shared in self._shared):
            caller.check_owns(None, name)
        for folder in (name, *(path for path, _ in self._at_or_below("folders", name))):
            if (owners := self._owners_of_folder(folder)) and caller.name not in owners:
                caller.check_owns(min(owners), folder)
        writers = dict(self._at_or_below("owners", name))
        if name in writers:
            caller.check_owns(owner, name)
        for within in map(PurePosixPath, place.files()):
            above = (f"{name}/{each}" for each in (within, *within.parents[:-1]))
            writer = next((writers[path] for path in above if path in writers), owner)
            # A failed job's work goes with its folder.
            if writer or not any(map(is_working_name, within.parts)):
                caller.check_owns(writer, name)
        return None

    def check_sidecars(self, caller: Caller, place: Location) -> None:
        """Refuse a file that would be read with a sidecar from another sender than its own."""
        for name in map(self._name, _sidecars_of(place)):
            own = self._writer_of(self._name(place)) if place.exists() else None
            if (sender := self._writer_of(name)) != own and self.is_stranger(sender, caller):
                raise ForbiddenError(
                    f"{name} is {sender}'s, and would be read as a part of {self._name(place)}. "
                    "Choose another name, or ask them or an admin to delete it."
                )

    def strangers_among(
        self, caller: Caller, folder: str, addresses: Iterable[str]
    ) -> dict[str, str]:
        """Return the senders of the files that a reader of the folder would not expect in it."""
        name = self._folder_name(folder)
        if name in self._shared or len(self._owners_of_folder(name)) == 1:
            return {}
        senders = {each: self.owner_of(locate(each)) for each in addresses}
        strangers = {each for each in set(senders.values()) if self.is_stranger(each, caller)}
        return {each: str(sender) for each, sender in senders.items() if sender in strangers}

    def written_within(self, folder: Location) -> list[str]:
        """List the addresses of what senders have put below a folder."""
        places = (self._place(path) for path, _ in self._at_or_below("owners", self._name(folder)))
        return [place.address for place in places if place.exists()]

    def is_stranger(self, sender: str | None, caller: Caller) -> bool:
        """Say whether this is another sender than the caller, and no admin."""
        if sender in (None, caller.name, OPERATOR.name):
            return False
        found = self._tokens.named(str(sender))
        return not (found and found.is_admin)

    def claim_output(
        self, caller: Caller, place: Location, replaces: bool, schedule: str | None = None
    ) -> None:
        """Check an output, and record it before it is written: a crash would leave it nobody's."""
        # A transaction keeps uploads out, but must not wait for an object store.
        with self._database.writing() if isinstance(place, LocalPath) else self._claiming:
            self.check(caller, place, replaces)
            if not place.exists():
                self.claim_folders(caller, place, schedule)
                self.record(caller, [place])
            if isinstance(place, LocalPath) and place.existing_parent.is_dir():
                place.path.parent.mkdir(parents=True, exist_ok=True)

    def claim_folders(self, caller: Caller, place: Location, schedule: str | None = None) -> None:
        """Give the caller the folders that are about to be made for this file."""
        missing = self._missing_folders(self._name(place))
        with self._database.writing() as sql:
            for folder in reversed(missing):
                self._forget(folder)
                # Otherwise the first schedule of each day would shut out the other senders'.
                if not (schedule and self._is_dated(folder, schedule) and self._is_common(folder)):
                    sql.execute("INSERT INTO folders VALUES (?, ?)", [folder, caller.name])

    def record(self, caller: Caller, places: Iterable[Location], is_upload: bool = False) -> None:
        with self._database.writing() as sql:
            for name in map(self._name, places):
                self._forget(name)
                sql.execute("INSERT INTO owners VALUES (?, ?, ?)", [name, caller.name, is_upload])

    def forget(self, place: Location) -> None:
        self._forget(self._name(place))

    def uploads(self) -> list[str]:
        """List the uploaded files. Those from before that was noted are all but jobs' outputs."""
        with self._database.writing() as sql:
            if sql.execute("SELECT 1 FROM owners WHERE is_upload IS NULL").fetchone():
                jobs = sql.execute("SELECT document FROM jobs WHERE state = 'succeeded'")
                outputs = [(name,) for (text,) in jobs for name in _outputs_in(json.loads(text))]
                unknown = "UPDATE owners SET is_upload = {} WHERE is_upload IS NULL"
                sql.executemany(f"{unknown.format(0)} AND path = ?", outputs)
                sql.execute(unknown.format("instr(path, '://') = 0"))
            return [name for (name,) in sql.execute("SELECT path FROM owners WHERE is_upload")]

    def _folder_name(self, given: str) -> str:
        if "://" in given:
            name = given.rstrip("/")
            return name if name in self._tops else self._confinement.address(name)
        if os.path.realpath(self._confinement.root / given) == str(self._confinement.root):
            return ""
        return self._name(locate(self._confinement.address(given)))

    def _check_adding(self, caller: Caller, name: str) -> None:
        """Go up to the first folder that has an owner, past any that is nobody's and unused."""
        there = itertools.dropwhile(self._is_missing, self._folders_above(name))
        for height, folder in enumerate(there):
            writer = self._writer_of(folder)
            owners = {writer} if writer else self._owners_of_folder(folder)
            if folder in self._shared or caller.name in owners:
                return
            if owners or (not height and self._holds_nobodys_files(self._place(folder))):
                whose = f"is {min(owners)}'s" if owners else "is not yours"
                raise ForbiddenError(
                    f"{folder} {whose}. Only its owner or an admin may add to it. Choose a new "
                    "folder, or ask the service's operator to make that one a --shared-folder."
                )

    def _is_dated(self, folder: str, schedule: str) -> bool:
        """Say whether the schedule names this folder of its outputs by the time of the run."""
        rows = self._database.read("SELECT document FROM schedules WHERE id = ?", [schedule])
        names = [name for (text,) in rows for name in _outputs_in(json.loads(text)["job"])]
        return bool(names) and not any(name.startswith(f"{folder}/") for name in names)

    def _is_common(self, name: str) -> bool:
        """Say whether this is within a shared folder, or one that has several owners."""
        for folder in self._folders_above(name):
            if owners := self._owners_of_folder(folder):
                return len(owners) > 1
            if folder in self._shared:
                return True
        return any(name.startswith(f"{top}/") if top else "://" not in name for top in self._shared)

    def _holds_nobodys_files(self, folder: Location) -> bool:
        names = (name for name in folder.children() if not name.endswith(".partial"))
        inside = (folder / name for name in names if not name.startswith("."))
        nobodys = (each for each in inside if not self.owner_of(each))
        return folder.is_zarr() or any(
            each.is_file() or (each.files() and self._holds_nobodys_files(each)) for each in nobodys
        )

    def _missing_folders(self, name: str) -> list[str]:
        """List the folders that a new file needs made, the nearest first."""
        return list(itertools.takewhile(self._is_missing, self._folders_above(name)))

    def _is_missing(self, folder: str) -> bool:
        # A job's store, and a prefix in a bucket, are claimed before they are there.
        is_store = folder.lower().endswith(".zarr") and self._writer_of(folder)
        is_prefix = "://" in folder and self._rows("folders", folder)
        return not (is_store or is_prefix or folder in self._shared or self._place(folder).exists())

    def _owners_of_folder(self, name: str) -> set[str]:
        return set() if name in self._shared or name in self._tops else self._rows("folders", name)

    def _writer_of(self, name: str) -> str | None:
        for each in (name, *self._folders_above(name)):
            if owners := self._rows("owners", each):
                return owners.pop()
        return None

    def _folders_above(self, name: str) -> Iterator[str]:
        """Yield the folders below the root or an allowed URL, the nearest first."""
        while name not in self._tops and (name := name.rpartition("/")[0]) not in self._tops:
            yield name

    def _rows(self, table: str, name: str) -> set[str]:
        rows = self._database.read(f"SELECT owner FROM {table} WHERE path = ?", [name])
        return {owner for (owner,) in rows}

    def _at_or_below(self, table: str, name: str) -> list[tuple[str, str]]:
        query = f"SELECT path, owner FROM {table} WHERE {_AT_OR_BELOW}"
        return [(path, owner) for path, owner in self._database.read(query, [name])]

    def _forget(self, name: str) -> None:
        with self._database.writing() as sql:
            for table in ("owners", "folders"):
                sql.execute(f"DELETE FROM {table} WHERE {_AT_OR_BELOW}", [name])

    def _name(self, place: Location) -> str:
        name = self._confinement.without_root(place.address)
        return name.replace(os.sep, "/")

    def _place(self, name: str) -> Location:
        return locate(name if "://" in name else self._confinement.root / name)


def is_sidecar_of(path: Path, main: Path) -> bool:
    is_alike = path.parent == main.parent and path.stem in (main.stem, main.name)
    return is_alike and path.suffix.lower() in SIDECARS and main.suffix.lower() not in SIDECARS


def _files_read_with(sidecar: Location) -> list[Location]:
    if not isinstance(sidecar, LocalPath):
        return []
    beside = sidecar.path.parent.glob(f"{glob.escape(sidecar.path.stem)}*")
    return [locate(each) for each in beside if is_sidecar_of(sidecar.path, each) and each.is_file()]


def _sidecars_of(place: Location) -> list[Location]:
    """List those that are there. Looking for each name is quicker than listing a large folder."""
    if not isinstance(place, LocalPath) or place.suffix in (*SIDECARS, ".zarr"):
        return []
    suffixes = [own for suffix in SIDECARS for own in (suffix, suffix.upper())]
    names = {start + suffix for start in (place.path.stem, place.name) for suffix in suffixes}
    beside = (place.path.parent / name for name in sorted(names))
    return [locate(each) for each in beside if os.path.isfile(each)]


def _outputs_in(job: dict[str, Any]) -> list[str]:
    names = (job[key] for key in output_keys(job))
    return [name if "://" in name else posixpath.normpath(name) for name in names]
